"""Structural stability."""

import numpy as np
import pytest

import gmmjax as gj
from gmmjax._inference.hypothesis.supremum import supremum_tail

SERIES = np.random.default_rng(1).normal(size=100) + 0.7 * (np.arange(100) >= 40)


def two_sample_statistic(before, after):
    variance = before.var() / len(before) + after.var() / len(after)
    return (before.mean() - after.mean()) ** 2 / variance


def test_sup_wald_is_the_largest_two_sample_statistic(fit_mean):
    outcome = gj.stability_test(fit_mean(SERIES))
    expected = [two_sample_statistic(SERIES[:t], SERIES[t:]) for t in range(15, 86)]
    np.testing.assert_allclose(outcome.stats, expected)
    assert outcome.date == 15 + np.argmax(expected)
    np.testing.assert_allclose(
        outcome.critical_value(float(outcome.pvalue)), max(expected), rtol=1e-6
    )


def test_a_known_date_with_weights(fit_mean):
    counts = np.arange(100) % 3
    outcome = gj.stability_test(fit_mean(SERIES, weights=counts), 40)
    halves = np.split(np.repeat(SERIES, counts), [counts[:40].sum()])
    np.testing.assert_allclose(outcome.stat, two_sample_statistic(*halves))
    np.testing.assert_allclose(outcome.critical_value(), 3.841459, rtol=1e-6)


@pytest.mark.parametrize(("df", "steps"), [(1, 100), (4, 100), (2, 20)])
def test_p_values_match_simulated_brownian_bridges(df, steps):
    walks = np.random.default_rng(df).normal(size=(20_000, df, steps)).cumsum(axis=2) / steps**0.5
    dates = np.arange(3 * steps // 20, 17 * steps // 20 + 1)
    shares = dates / steps
    bridges = walks[..., dates - 1] - shares * walks[..., -1:]
    largest = ((bridges**2).sum(axis=1) / (shares * (1 - shares))).max(axis=1)
    for size in (0.5, 0.1, 0.05, 0.01):
        tail = supremum_tail(np.quantile(largest, 1 - size), float(df), shares)
        assert abs(tail - size) < 4 * np.sqrt(size * (1 - size) / 20_000)


def test_bad_dates_are_refused(fit_mean):
    result = fit_mean(SERIES)
    for date in (0, 100, 0.5, "1990"):
        with pytest.raises(gj.InputError, match="position of a row"):
            gj.stability_test(result, date)
    with pytest.raises(gj.InputError, match="unknown date"):
        gj.stability_test(result, 50, trim=0.1)
    with pytest.raises(gj.InputError, match="`trim`"):
        gj.stability_test(result, trim=0.5)
