"""Sampling weights count rows, have no scale, and are Stata's pweight and aweight."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gmmjax as gj

pytestmark = pytest.mark.long

N = 120
RNG = np.random.default_rng(0)
Z = np.c_[np.ones(N), RNG.normal(size=(N, 3))]
X = np.c_[np.ones(N), Z[:, 1:].sum(axis=1) + RNG.normal(size=N)]
Y = X.sum(axis=1) + RNG.normal(size=N)
W = RNG.lognormal(0, 0.4, N)
DATA = {"y": Y, "x": X, "z": Z, "w": W / W.mean()}
LINEAR = gj.Instrumented(lambda b, d: d["y"] - d["x"] @ b, lambda d: d["z"])


def fit(weights=W, data=DATA, **options):
    return gj.fit(LINEAR, data, np.zeros(2), weights=gj.SamplingWeights(weights), **options)


def multiplied(**options):
    """The unweighted fit to the moments w g, which is what the weights mean."""
    moments = gj.Instrumented(LINEAR.residual, lambda d: d["w"] * d["z"])
    return gj.fit(moments, DATA, np.zeros(2), **options)


def assert_same(result, expected):
    assert_allclose(result.estimates, expected.estimates, rtol=1e-7)
    assert_allclose(result.vcov, expected.vcov, rtol=1e-6)
    assert_allclose(result.j_test.stat, expected.j_test.stat, rtol=1e-6)
    assert result.nobs == expected.nobs


def test_two_stage_least_squares_has_statas_errors():
    w = W / W.mean()
    fitted = Z @ np.linalg.solve(Z.T * w @ Z, Z.T * w @ X)
    bread = np.linalg.inv(fitted.T * w @ fitted)
    b = bread @ (fitted.T * w @ Y)
    u = Y - X @ b
    scores = fitted * (w * u)[:, None]
    robust, classical = fit(method="onestep"), fit(method="onestep", cov=gj.Homoskedastic())
    assert_allclose(robust.estimates, b)
    assert_allclose(robust.vcov, bread @ scores.T @ scores @ bread)
    assert_allclose(classical.vcov, w @ u**2 / N * bread)
    assert gj.with_se(robust, small_sample=True).df_resid == N - 2
    assert "sampling weights" in " ".join(robust.summary().split())


@pytest.mark.parametrize(
    "options",
    [
        {"method": "cue"},
        {"method": "el"},
        {"method": "etel", "se": "misspecification"},
        {"method": "iterated", "cov": gj.HAC(lags=2)},
        {"method": "et", "cov": gj.Cluster(np.arange(N) // 3)},
    ],
)
def test_a_weighted_row_is_one_observation_of_the_weighted_moments(options):
    for scale in (1e-6, 1e6):
        assert_same(fit(scale * W, **options), multiplied(**options))


def test_the_tests_see_the_weighted_moments():
    result, expected = fit(method="cue"), multiplied(method="cue")
    for test in (
        lambda r: gj.weak_id_test(r, {1: 1.0}, statistic="k"),
        lambda r: gj.distance_test(r, {1: 1.0}),
        lambda r: gj.c_test(r, 3),
        lambda r: gj.stability_test(r, 60),
    ):
        assert_allclose(test(result).stat, test(expected).stat, rtol=1e-6)


def test_the_bootstrap_draws_rows_with_their_weights():
    results = fit(1e-3 * W, method="iterated"), multiplied(method="iterated")
    own, expected = (gj.bootstrap(r, key=0, reps=40, scheme="plain") for r in results)
    assert_allclose(own.draws["estimates"], expected.draws["estimates"], rtol=1e-6)
    assert_allclose(own.draws["std_errors"], expected.draws["std_errors"], rtol=1e-6)


def test_influence_is_the_derivative_in_the_log_of_a_weight():
    step = 1e-5 * (np.arange(N) == 5)
    change = fit(W * np.exp(step)).estimates - fit(W * np.exp(-step)).estimates
    assert_allclose(gj.influence(fit())[5], change / 2e-5, rtol=1e-5)


def test_rows_without_weight_are_not_counted_directly_or_under_jit():
    weights = np.where(np.arange(N) < 20, 0, W)
    expected = fit(W[20:], {name: values[20:] for name, values in DATA.items()})
    assert_same(fit(weights), expected)
    assert_same(jax.jit(fit)(weights), expected)


def test_fractional_frequencies_get_a_warning_that_points_to_sampling_weights():
    with pytest.warns(gj.GMMWarning, match="SamplingWeights"):
        result = gj.fit(LINEAR, DATA, np.zeros(2), weights=W)
    assert_allclose(result.nobs, W.sum())
