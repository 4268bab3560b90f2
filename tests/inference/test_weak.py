"""Tests and sets that are robust to weak identification."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import cases
import gmmjax as gj
from gmmjax._inference.weak_id.clr import combined_tail, conditional_tail

pytestmark = pytest.mark.long

CONTROLS = ["const", "exper", "expersq", "black", "smsa", "south", "smsa66"]
CONTROLS += [f"region{i}" for i in range(2, 10)]


@functools.cache
def card(*instruments):
    table = cases.data("card").assign(const=1.0, expersq=lambda t: t["exper"] ** 2)
    table = table.assign(**{f"region{i}": 1.0 * (table["region"] == i) for i in range(2, 10)})

    def residual(p, d):
        return d["lwage"] - p["educ"] * d["educ"] - d[CONTROLS] @ p["controls"]

    moments = gj.Instrumented(residual, [*CONTROLS, *instruments])
    return gj.fit(moments, table, {"educ": 0, "controls": np.zeros(15)}, cov=gj.Homoskedastic())


def corrected(*instruments):
    """The reference divides the residual variance by n - m, as `small_sample` does."""
    return gj.with_se(card(*instruments), small_sample=True)


def limits(intervals):
    return [[-np.inf if a is None else a, np.inf if b is None else b] for a, b in intervals]


def test_card_clr_test_and_set():
    case, result = cases.load("card_weak_iv"), corrected("nearc2", "nearc4")
    for row in case["tests"]:
        outcome = gj.weak_id_test(result, {"educ": row["beta0"]})
        np.testing.assert_allclose(
            [outcome.stat, outcome.pvalue], [row["CLR"], row["CLR_pvalue"]], 1e-8
        )
    outcome = gj.confidence_set(result, "educ")
    np.testing.assert_allclose(outcome.intervals, case["sets_95"]["CLR"], rtol=1e-8)
    np.testing.assert_allclose(gj.rank_test(result).stat, case["first_stage_F"], rtol=1e-8)


def test_card_k_set_is_disjoint():
    region = gj.confidence_set(corrected("nearc2", "nearc4"), "educ", statistic="k")
    np.testing.assert_allclose(region.intervals, cases.load("card_weak_iv")["sets_95"]["LM"], 1e-8)
    assert "disjoint" in repr(region)
    assert region.is_bounded


@pytest.mark.parametrize("instrument", ["nearc2", "nearc4"])
def test_card_s_sets_with_one_instrument(instrument):
    expected = limits(cases.load(f"card_weak_iv_{instrument}")["sets_95"]["AR_F"])
    region = gj.confidence_set(corrected(instrument), "educ", statistic="s")
    np.testing.assert_allclose(region.intervals, expected, rtol=1e-8)
    assert region.is_bounded == (instrument == "nearc4") == ("unbounded" not in repr(region))


@pytest.mark.slow
@pytest.mark.parametrize("instruments", [("nearc2", "nearc4"), ("nearc2",), ("nearc4",)])
def test_card_statistics_differ_by_the_degrees_of_freedom_alone(instruments):
    count = len(instruments)
    case = cases.load("card_weak_iv" + (f"_{instruments[0]}" if count == 1 else ""))
    factor, result = 3010 / (3010 - 15 - count), card(*instruments)
    for row in case["tests"]:
        null = {"educ": row["beta0"]}
        for statistic, field in (("s", "AR"), ("k", "LM"), ("clr", "CLR")):
            expected = row.get(field, row["AR"]) * (count if statistic == "s" else 1)
            outcome = gj.weak_id_test(result, null, statistic=statistic)
            np.testing.assert_allclose(outcome.stat, factor * expected, rtol=1e-7)
        outcome = gj.weak_id_test(corrected(*instruments), null, statistic="s")
        np.testing.assert_allclose(
            [outcome.stat, outcome.pvalue], [row["AR"], row["AR_F_pvalue"]], 1e-7
        )
    # The reference's chi-square set is ours at the critical value times the same factor.
    level = stats.chi2.cdf(factor * stats.chi2.ppf(0.95, count), count)
    outcome = gj.confidence_set(result, "educ", statistic="s", level=level)
    np.testing.assert_allclose(outcome.intervals, limits(case["sets_95"]["AR"]), rtol=1e-8)


def test_clustered_weighted_nonlinear_statistics_match_their_formulas():
    rng, value = np.random.default_rng(2), 0.3
    z, error = rng.normal(size=(120, 3)), rng.normal(size=120)
    x = 0.3 * z[:, 0] + error / 2
    data = {"z": z, "x": x, "y": np.exp(0.5 * x) + error}
    weights, groups = rng.integers(0, 3, 120), np.arange(120) // 3
    result = gj.fit(
        lambda b, d: d["z"] * (d["y"] - jnp.exp(b * d["x"])),
        data,
        0.5,
        cov=gj.Cluster(groups),
        weights=weights,
    )
    n, fitted = weights.sum(), np.exp(value * x)
    both = np.hstack([z * (data["y"] - fitted)[:, None], -z * (x * fitted)[:, None]])
    mean, jacobian = np.split(weights @ both / n, 2)

    def purge(values):
        sums = (values * weights[:, None]).reshape(40, 3, 6).sum(axis=1)
        cov = sums.T @ sums / n
        weight = np.linalg.inv(cov[:3, :3])
        left = cov[3:, 3:] - cov[3:, :3] @ weight @ cov[:3, 3:]
        return weight, jacobian - cov[3:, :3] @ weight @ mean, left

    weight, d, _ = purge(both)
    s, k = n * mean @ weight @ mean, n * (mean @ weight @ d) ** 2 / (d @ weight @ d)
    _, d, left = purge(both - weights @ both / n)
    rank = n * d @ np.linalg.solve(left, d)
    clr = (s - rank + np.sqrt((s + rank) ** 2 - 4 * (s - k) * rank)) / 2
    for statistic, expected in {"s": s, "k": k, "clr": clr}.items():
        outcome = gj.weak_id_test(result, {"theta": value}, statistic=statistic)
        np.testing.assert_allclose(outcome.stat, expected, rtol=1e-9)


@pytest.mark.parametrize("rank", [0.0, 3.0, 1e3, 1e12])
def test_conditional_p_values_match_adaptive_quadrature(rank):
    for stat, df_k, df_j in [(0.1, 1, 1), (6.0, 1, 4), (9.0, 2, 50), (40.0, 3, 2)]:

        def integrand(j, stat=stat, df_k=df_k, df_j=df_j):
            return stats.chi2.sf(stat - j * stat / (stat + rank), df_k) * stats.chi2.pdf(j, df_j)

        end = min(stat + rank, 400)
        expected = integrate.quad(integrand, 0, end, epsabs=0)[0] + stats.chi2.sf(end, df_j)
        np.testing.assert_allclose(conditional_tail(stat, rank, df_k, df_j), expected, rtol=1e-6)


def test_the_combined_p_value_is_uniform():
    k, j = np.random.default_rng(0).chisquare([1, 4], (20_000, 2)).T
    assert stats.kstest(np.asarray(combined_tail(k, j, 1, 4)), "uniform").pvalue > 0.01


def test_rank_test_is_the_robust_first_stage_wald_test(mroz, arrays):
    z, inverse = arrays.z, np.linalg.pinv(arrays.z)
    slopes = inverse @ arrays.x[:, 3]
    scores = inverse * (arrays.x[:, 3] - z @ slopes)
    expected = slopes[3:] @ np.linalg.solve((scores @ scores.T)[3:, 3:], slopes[3:])
    outcome = gj.rank_test(mroz)
    assert outcome.df == 3
    np.testing.assert_allclose(outcome.stat, expected, rtol=1e-7)
    with pytest.raises(gj.InputError, match="from 0 to 3"):
        gj.rank_test(mroz, rank=4)


@pytest.mark.slow
@pytest.mark.parametrize("rank", [0, 1, 2])
def test_homoskedastic_rank_test_sums_canonical_roots(rank):
    rng = np.random.default_rng(3)
    z = rng.normal(size=(200, 5))
    x = 0.2 * z[:, :3] + rng.normal(size=(200, 3)) @ rng.normal(size=(3, 3))
    moments = gj.Instrumented(lambda b, d: d["y"] - d["x"] @ b, lambda d: d["z"])
    data = {"y": rng.normal(size=200), "x": x, "z": z}
    outcome = gj.rank_test(gj.fit(moments, data, np.zeros(3), cov=gj.Homoskedastic()), rank=rank)
    fit = z @ np.linalg.lstsq(z, x)[0]
    roots = np.sort(np.linalg.eigvals(np.linalg.solve((x - fit).T @ (x - fit), fit.T @ fit)))
    assert outcome.df == (5 - rank) * (3 - rank)
    np.testing.assert_allclose(outcome.stat, 200 * roots[: 3 - rank].sum(), rtol=1e-8)


@pytest.mark.slow
def test_subset_s_is_the_criterion_of_a_fit_with_the_value_fixed():
    options = {"method": "cue", "cov": gj.HAC(lags=3)}
    result = gj.fit(*cases.hall(), **options)
    held = gj.fit(*cases.hall(), **options, fixed={"alpha": 2.0})
    outcome = gj.weak_id_test(result, {"alpha": 2.0}, statistic="s")
    assert outcome.df == held.j_test.df
    np.testing.assert_allclose(outcome.stat, held.j_test.stat, rtol=1e-8)
    assert gj.weak_id_test(result, result.params, statistic="k").stat < 1e-10


def test_bad_nulls_are_refused(mroz):
    with pytest.raises(gj.InputError, match="Did you mean 'clr'"):
        gj.weak_id_test(mroz, {3: 0}, statistic="clrr")
    with pytest.raises(gj.InputError, match="empty"):
        gj.weak_id_test(mroz, {})
    with pytest.raises(gj.InputError, match="finite"):
        gj.weak_id_test(mroz, {3: np.nan})
    with pytest.raises(gj.InputError, match="takes a dict"):
        gj.weak_id_test(mroz, 0.0)
