"""`Instrumented(WholeSample(...))` against the same moments written for one observation."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gmmjax as gj

pytestmark = pytest.mark.long

RNG = np.random.default_rng(0)
Z, (U, V) = RNG.normal(size=(240, 3)), RNG.normal(size=(2, 240))
TABLE = pd.DataFrame(Z, columns=["a", "b", "c"]).assign(x=Z.sum(axis=1) / 2 + V)
TABLE["y"] = np.exp(0.3 * TABLE["x"]) + U + V / 2
NAMES, START = ["1", "a", "b", "c"], [0.0, 0.1]


def residual(p, d):
    """It suits one row, or all."""
    return d["y"] - p[0] - jnp.exp(p[1] * d["x"])


WHOLE, BY_ROW = gj.Instrumented(gj.WholeSample(residual), NAMES), gj.Instrumented(residual, NAMES)


def assert_same(result, expected):
    assert_allclose(result.estimates, expected.estimates, rtol=1e-7)
    assert_allclose(result.vcov, expected.vcov, rtol=1e-6)
    assert_allclose(result.j_test.stat, expected.j_test.stat, rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "onestep", "cov": gj.Homoskedastic()},
        {"method": "cue", "cov": gj.Cluster(np.arange(240) // 4)},
        {"cov": gj.HAC(), "weights": 1 + np.arange(240) % 2},
        {"method": "el"},
    ],
    ids=["two-step", "2SLS", "clusters", "HAC", "EL"],
)
def test_every_covariance_and_the_first_step_are_those_of_the_rows(options):
    result, expected = (gj.fit(m, TABLE, START, **options) for m in (WHOLE, BY_ROW))
    assert_same(result, expected)
    assert result.moment_names == tuple(NAMES)


def test_the_functions_of_a_result_are_those_of_the_rows():
    def figures(moments):
        result = gj.fit(moments, TABLE, START, cov=gj.Homoskedastic())
        weak = gj.weak_id_test(result, {"theta[1]": 0.2}, statistic="k")
        resampled = gj.bootstrap(result, key=0, reps=5).draws["estimates"]
        return [weak.stat, gj.rank_test(result).stat, *resampled.ravel()]

    assert_allclose(figures(WHOLE), figures(BY_ROW), rtol=1e-6)


def test_a_market_has_a_row_for_each_of_its_products():
    markets = {name: column.to_numpy().reshape(60, 4) for name, column in TABLE.items()}
    markets["c"] = markets["c"][:, 0]  # one for the whole market
    moments = gj.Instrumented(gj.WholeSample(lambda p, d: residual(p, d).ravel()), NAMES)
    table = TABLE.assign(c=np.repeat(markets["c"], 4))
    assert_same(gj.fit(moments, markets, START), gj.fit(BY_ROW, table, START))


def test_a_shorter_residual_takes_instruments_of_the_whole_sample():
    later = gj.WholeSample(lambda p, d: residual(p, d)[1:])
    lags = gj.WholeSample(
        lambda d: jnp.column_stack([jnp.ones(239), d[["a", "b"]][1:], d["c"][:-1]])
    )
    table = TABLE.assign(c=TABLE["c"].shift()).dropna()
    assert_same(gj.fit(gj.Instrumented(later, lags), TABLE, START), gj.fit(BY_ROW, table, START))
    with pytest.raises(gj.InputError, match=r"239 rows and the data has 240.*gj.WholeSample"):
        gj.fit(gj.Instrumented(later, NAMES), TABLE, START)
    with pytest.raises(gj.InputError, match="the residual must be one too"):
        gj.fit(gj.Instrumented(residual, lags), TABLE, START)


def test_equations_keep_their_own_instruments_and_their_order():
    def both(p, d):
        return {"outcome": residual(p, d), "first": d["x"] - p[2] * d["a"]}

    instruments = {"outcome": NAMES, "first": ["a", "1"]}
    result, expected = (
        gj.fit(gj.Instrumented(f, instruments), TABLE, [*START, 0])
        for f in (gj.WholeSample(both), both)
    )
    assert_same(result, expected)
    assert result.moment_names == expected.moment_names


def test_it_can_be_simulated():
    def noisy(p, d, key):
        return residual(p, d) + 1e-9 * jax.random.normal(key, d["y"].shape)

    result = gj.simulated_moments(
        gj.Instrumented(gj.WholeSample(noisy), NAMES), TABLE, START, key=0
    )
    assert_same(result, gj.fit(BY_ROW, TABLE, START))


def test_a_one_step_summary_shows_the_criterion():
    result = gj.fit(WHOLE, TABLE, START, method="onestep")
    z = np.column_stack([np.ones(240), Z])
    u = residual(np.asarray(result.estimates), {k: x.to_numpy() for k, x in TABLE.items()})
    assert f"n ḡ'Wḡ = {u @ z @ np.linalg.solve(z.T @ z, z.T @ u):.6g}" in result.summary()
