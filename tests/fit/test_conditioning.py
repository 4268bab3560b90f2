"""Uncentred trends give the results of centred ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gmmjax as gj

pytestmark = pytest.mark.long

N = 330
LINEAR = gj.Instrumented(lambda b, d: d["y"] - d["x"] @ b, lambda d: d["z"])


def plain(b, d):
    return d["z"] * (d["y"] - d["x"] @ b)


def sample(origin, years=11, degree=2, instruments=3):
    """The first coefficient is the one of interest."""
    rng = np.random.default_rng(0)
    t = np.arange(N) % years - years // 2
    z, (u, v) = rng.normal(size=(N, instruments)) + 0.1 * t[:, None] ** 2, rng.normal(size=(2, N))
    x = z.sum(axis=1) + 0.6 * u + v
    trend = np.vander(t + float(origin), degree + 1, increasing=True)
    return {"y": 2 * x + 0.2 * t**2 + u, "x": np.c_[x, trend], "z": np.c_[trend, z]}


def fit(data, moments=LINEAR, **options):
    return gj.fit(moments, data, np.zeros(data["x"].shape[1]), **options)


def assert_same_slope(result, expected, tolerance=1e-5):
    error = expected.std_errors[0]
    assert_allclose(result.estimates[0], expected.estimates[0], rtol=0, atol=tolerance * error)
    assert_allclose(result.std_errors[0], error, rtol=tolerance)
    assert_allclose(result.j_test.stat, expected.j_test.stat, rtol=tolerance)
    assert result.j_test.df == expected.j_test.df


@pytest.mark.parametrize("method", ["twostep", "cue", "el", "liml"])
def test_a_year_and_its_square_are_kept(method):
    for years in (11, 3):
        results = [fit(sample(origin, years), method=method) for origin in (2015, 0)]
        assert_same_slope(*results)


@pytest.mark.parametrize("instruments", [1, 3])
def test_a_cubic_in_years_is_kept(instruments):
    results = [fit(sample(origin, degree=3, instruments=instruments)) for origin in (2015, 0)]
    assert_same_slope(*results, tolerance=1e-4)
    assert_same_slope(*(gj.with_se(result, "windmeijer") for result in results), tolerance=1e-4)


def test_a_plain_function_needs_no_instruments_for_it():
    centred = fit(sample(0), plain, method="iterated")
    for origin in range(2010, 2016):
        assert_same_slope(fit(sample(origin), plain, method="iterated"), centred)


def test_the_result_is_in_the_users_own_moments():
    data = sample(2015)
    result = fit(data)
    rows = data["z"] * (data["y"] - data["x"] @ np.asarray(result.estimates))[:, None]
    assert_allclose(result.jacobian, -data["z"].T @ data["x"] / N, rtol=1e-9)
    assert_allclose(result.moment_cov, rows.T @ rows / N, rtol=1e-6)
    assert_allclose(result.mean_moments[3:], rows.mean(axis=0)[3:], rtol=1e-6)
    assert_allclose(gj.sensitivity(result) @ result.jacobian[:, 0], [-1, 0, 0, 0], atol=1e-2)


@pytest.mark.parametrize("method", ["twostep", pytest.param("cue", marks=pytest.mark.slow)])
def test_tests_agree_with_those_of_a_centred_trend(method):
    results = [fit(sample(origin), method=method) for origin in (2015, 0)]
    assert_allclose(*(gj.c_test(result, 5).stat for result in results), rtol=1e-4)
    assert_allclose(*(gj.moment_tests(result).stat[3:] for result in results), rtol=1e-4)
    assert_allclose(*(gj.rank_test(result).stat for result in results), rtol=1e-5)
    assert_allclose(*(gj.weak_id_test(result, {0: 2.05}).stat for result in results), rtol=1e-4)
    assert_allclose(*(gj.distance_test(result, {0: 2.05}).stat for result in results), rtol=1e-4)


def test_a_repeated_square_is_still_redundant():
    data = sample(2015)
    with pytest.warns(gj.GMMWarning, match=r"redundant.*z\[6\]"):
        result = fit(data | {"z": np.c_[data["z"], 3 * data["z"][:, 2]]})
    assert_same_slope(result, fit(sample(0)))


def test_a_sum_stored_in_single_precision_is_redundant():
    data = sample(0)
    z = data["z"].astype(np.float32)
    with pytest.warns(gj.GMMWarning, match=r"redundant.*z\[6\]"):
        result = fit(data | {"z": np.c_[z, z[:, 3] + z[:, 4]].astype(float)})
    assert_same_slope(result, fit(data), tolerance=1e-4)


def test_a_fit_that_cannot_change_basis_fails_and_does_not_drop_the_square():
    data = sample(2015, years=3)
    assert jax.jit(lambda d: fit(d).status)(jax.tree.map(jnp.asarray, data)) == (
        gj.Status.NEARLY_COLLINEAR
    )
    with pytest.raises(gj.IdentificationError, match="Centre"):
        fit(data, method=gj.Diagonal())
