"""Changes that must change nothing."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cases
import gmmjax as gj
from synthetic import FIRMS, METHODS, START, N, assert_same, figures, plain, residual, sample

pytestmark = pytest.mark.long

DATA = sample()
UNIT_FREE = ["iterated", "cue", "el", "et", "hellinger", "etel"]
seeded = settings(max_examples=8, deadline=None, derandomize=True, database=None)


def powers(count):
    return st.lists(st.floats(-6, 6), min_size=count, max_size=count).map(
        lambda x: 10 ** np.array(x)
    )


def fit(method, data=DATA, *, factors=(1.0,) * 4, units=(1.0, 1.0), weights=None, **options):
    """One compiled program for each method: the factors and units are arrays."""
    factors, units = np.array(factors), np.array(units)

    def moments(theta, d):
        a, b = theta * units
        return factors * plain({"a": a, "b": b}, d)

    weights = np.ones(len(data["y"])) if weights is None else weights
    return gj.fit(
        moments, data, np.array([0.1, 0.1]) / units, method=method, weights=weights, **options
    )


@pytest.mark.parametrize("method", UNIT_FREE)
@seeded
@given(factors=powers(4))
def test_units_of_the_moments(method, factors):
    assert_same(fit(method, factors=factors), fit(method))
    assert_same(fit(method, factors=[1e-6, 1e6, 1e6, 1e-6]), fit(method))


@pytest.mark.parametrize("method", ["iterated", "el"])
def test_units_of_the_moments_with_an_automatic_bandwidth(method):
    scaled = fit(method, factors=[1e-6, 1e6, 1.0, 1e3], cov=gj.HAC())
    assert_same(scaled, fit(method, cov=gj.HAC()))


@pytest.mark.parametrize("method", METHODS)
@seeded
@given(units=powers(2))
def test_units_of_the_parameters(method, units):
    scaled = figures(fit(method, units=units)) * np.r_[units, units, 1]
    np.testing.assert_allclose(scaled, figures(fit(method)), rtol=1e-7)


@pytest.mark.parametrize("method", METHODS)
@seeded
@given(rows=st.permutations(range(N)), columns=st.permutations(range(4)))
def test_order_of_rows_and_moments(method, rows, columns):
    shuffled = {name: values[rows] for name, values in DATA.items()}
    shuffled["z"] = shuffled["z"][:, columns]
    assert_same(fit(method, shuffled), fit(method))


@pytest.mark.parametrize("method", METHODS)
@seeded
@given(seed=st.integers(0, 1000))
def test_integer_weights_equal_repeated_rows(method, seed):
    rows = np.random.default_rng(seed).integers(N, size=N)
    repeated = fit(method, {name: values[rows] for name, values in DATA.items()})
    assert_same(fit(method, weights=np.bincount(rows, minlength=N)), repeated)


def test_weights_equal_rows_repeated_within_clusters():
    rows = np.sort(np.r_[np.arange(0, N, 4), np.random.default_rng(1).integers(N, size=N * 3 // 4)])
    repeated = fit("twostep", {k: v[rows] for k, v in DATA.items()}, cov=gj.Cluster(FIRMS[rows]))
    assert_same(
        fit("twostep", weights=np.bincount(rows, minlength=N), cov=gj.Cluster(FIRMS)), repeated
    )


TREES = [
    ((0, 0), lambda p: p),
    ({"z": {"a": 0}, "b": [0]}, lambda p: (p["z"]["a"], p["b"][0])),
    (np.zeros((2, 1), int), lambda p: p[:, 0]),
]


@settings(seeded, max_examples=3)
@given(tree=st.sampled_from(TREES))
def test_equivalent_parameter_trees(tree):
    start, read = tree
    result = gj.fit(lambda p, d: plain(dict(zip("ab", read(p), strict=True)), d), DATA, start)
    assert_same(result, fit("twostep"))
    np.testing.assert_array_equal(np.array(read(result.params)), result.estimates)


def test_the_three_forms_of_a_moment_function_agree():
    whole = gj.WholeSample(lambda p, d: d["z"] * residual(p, d)[:, None])
    instrumented = gj.Instrumented(residual, lambda d: d["z"])
    assert_same(gj.fit(whole, DATA, START), fit("twostep"))
    assert_same(gj.fit(instrumented, DATA, START, method=gj.TwoStep("identity")), fit("twostep"))


@pytest.mark.parametrize("factors", [[1e-6, 1.0, 1e6, 1.0], [1e6, 1.0, 1.0, 1.0], [1e-6] * 4])
def test_two_step_survives_badly_scaled_moments(factors):
    """The identity first step is not invariant, but it is consistent whatever the scales."""
    result, reference = fit("twostep", factors=factors), fit("iterated")
    assert np.all(np.abs(result.estimates - reference.estimates) < cases.errors(reference))


def test_a_start_at_the_solution_stays_there():
    def moments(theta, d):
        return plain({"a": theta[0], "b": theta[1]}, d)

    first = gj.fit(moments, DATA, jnp.zeros(2), method="onestep")
    assert_same(gj.fit(moments, DATA, first.params, method="onestep"), first)
