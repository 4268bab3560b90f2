"""Confidence sets: their end points, shapes and failures."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gmmjax as gj
from gmmjax._inference.weak_id import inversion

LINE = inversion.Axis(0.0, 1.0, -np.inf, np.inf)


def invert(statistic, axis=LINE):
    """Where a function is below 4."""

    def evaluate(points):
        values = statistic(points[:, 0])
        return values, stats.chi2.sf(values, 1)

    return inversion.invert(evaluate, axis, stats.chi2.sf(4, 1), 101)


def test_pieces_and_gaps_narrower_than_the_grid_are_found():
    accepted = invert(lambda x: np.minimum(x**2, (5 * (x - 20)) ** 2)).accepted()
    np.testing.assert_allclose(accepted, [(-2, 2), (19.6, 20.4)])
    accepted = invert(lambda x: 8 / (1 + (10 * (x - 7)) ** 2)).accepted()
    np.testing.assert_allclose(accepted, [(-np.inf, 6.9), (7.1, np.inf)])


def test_an_end_far_from_the_estimate_is_solved_for():
    np.testing.assert_allclose(invert(lambda x: (x / 2000) ** 2).accepted(), [(-4000, 4000)])


def test_a_bound_ends_a_set():
    accepted = invert(np.square, inversion.Axis(0.0, 1.0, -1.0, np.inf)).accepted()
    np.testing.assert_allclose(accepted, [(-1, 2)])


def test_a_failure_is_never_an_end_point():
    curve = invert(lambda x: np.where((x < -1) | (x > 50), np.nan, x**2))
    np.testing.assert_allclose(curve.accepted(), [(-np.inf, 2)])
    assert [np.isinf(stretch).tolist() for stretch in curve.failed()] == [[1, 0], [0, 1]]


def test_linear_distance_sets_are_wald_ellipses_with_their_projections(mroz):
    result = gj.with_se(mroz, "weight")
    region = gj.confidence_set(result, [0, 3], statistic="distance", level=0.9, points=9)
    reach = np.sqrt(stats.chi2.ppf(0.9, 2)) * np.asarray(result.std_errors)
    for i, name in zip([0, 3], region.names, strict=True):
        expected = result.estimates[i] + np.array([[-1, 1]]) * reach[i]
        np.testing.assert_allclose(region.projections[name], expected, rtol=1e-6)
    gap = np.array([region.grid[0][2], region.grid[1][5]]) - region.estimates
    expected = gap @ np.linalg.solve(np.asarray(result.vcov)[::3, ::3], gap)
    np.testing.assert_allclose(region.stats[2, 5], expected, rtol=1e-7)
    with pytest.raises(gj.InputError, match="projections"):
        _ = region.intervals


def test_likelihood_ratio_interval_matches_statsmodels(fit_mean):
    from statsmodels.emplike.descriptive import DescStat

    x = np.random.default_rng(0).exponential(size=100)
    region = gj.confidence_set(fit_mean(x, method="el"), "theta", statistic="lr")
    np.testing.assert_allclose(region.intervals, [DescStat(x).ci_mean()], rtol=1e-6)
    assert region.undetermined == {"theta": []}


def test_a_rejected_model_has_an_empty_set(fit_mean):
    x = np.random.default_rng(0).normal(size=(100, 2)) + np.array([[0, 2]])
    region = gj.confidence_set(fit_mean(x), "theta", statistic="s")
    assert region.is_empty
    assert region.intervals == []
    assert "empty" in repr(region)


@pytest.mark.slow
def test_where_the_model_is_undefined_the_set_says_so():
    x = np.random.default_rng(0).normal(0.1, size=100)
    result = gj.fit(lambda v, x: x - jnp.sqrt(v), x, 1.0)
    with pytest.warns(gj.GMMWarning, match="could not be computed"):
        region = gj.confidence_set(result, "theta", statistic="s")
    assert region.intervals[0][0] == -np.inf
    bounded = gj.fit(lambda v, x: x - jnp.sqrt(v), x, 1.0, bounds={"theta": (0, None)})
    expected = [(0, region.intervals[0][1])]
    np.testing.assert_allclose(gj.confidence_set(bounded, 0, statistic="s").intervals, expected)


def test_bad_requests_are_refused(mroz):
    with pytest.raises(gj.InputError, match="one or two"):
        gj.confidence_set(mroz, "theta")
    with pytest.raises(gj.InputError, match="no likelihood ratio"):
        gj.confidence_set(mroz, 3, statistic="lr")
    with pytest.raises(gj.InputError, match="`level`"):
        gj.confidence_set(mroz, 3, level=95)
