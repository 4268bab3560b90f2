"""Time in any model: `HAC(time=...)`, and lags in `iv`."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gmmjax as gj

pytestmark = pytest.mark.long

IV = "y ~ [x ~ z]"


@pytest.fixture(scope="module")
def panel():
    """Five units and 40 years, in no order, and with two years missing."""
    rng = np.random.default_rng(0)
    z, u, v = rng.normal(size=(3, 200))
    unit, year = np.divmod(np.arange(200), 40)
    table = pd.DataFrame({"unit": unit, "year": 1980 + year, "z": z, "x": z + u + v, "w": v})
    table["y"] = 2 * table["x"] + u + np.sin(year / 3)
    return table[~table["year"].isin([1990, 2001])].sample(frac=1, random_state=0)


def kernel_sandwich(table, bandwidth):
    x, z = (np.column_stack([np.ones(len(table)), table[name]]) for name in "xz")
    bread, y, year = np.linalg.inv(z.T @ x), table["y"].to_numpy(), table["year"].to_numpy()
    scores = z * (y - x @ bread @ z.T @ y)[:, None]
    kernel = np.maximum(0, 1 - abs(np.subtract.outer(year, year)) / bandwidth)
    return bread @ scores.T @ kernel @ scores @ bread.T


@pytest.mark.parametrize("units", [1, 5])
def test_pairs_of_rows_are_weighted_by_their_distance_in_time(panel, units):
    table = panel[panel["unit"] < units]
    result = gj.models.iv(IV, table, cov=gj.HAC(lags=3, time="year"))
    assert_allclose(result.vcov, kernel_sandwich(table, 4))


@pytest.mark.parametrize("method", ["twostep", "cue", "el"])
@pytest.mark.parametrize("bandwidth", [3, "andrews"])
def test_it_is_plain_hac_on_the_sorted_series(panel, method, bandwidth):
    series = panel.query("unit == 0 and year > 2001")
    moments = gj.Instrumented(lambda p, d: d["y"] - p["b"] * d["x"], ["z", "w"])
    dated = series.assign(year=pd.to_datetime(series["year"].astype(str), format="%Y"))
    result = gj.fit(
        moments, dated, {"b": 2}, method=method, cov=gj.HAC(bandwidth=bandwidth, time="year")
    )
    expected = gj.fit(
        moments,
        series.sort_values("year"),
        {"b": 2},
        method=method,
        cov=gj.HAC(bandwidth=bandwidth),
    )
    assert_allclose(result.estimates, expected.estimates, rtol=1e-6)
    assert_allclose(result.vcov, expected.vcov, rtol=1e-6)


def test_dropped_rows_weights_and_jit(panel):
    cov = gj.HAC(lags=3, time="year")
    holes = panel.assign(z=panel["z"].mask((panel["year"] == 1985) | (panel.index % 9 == 0)))
    result = gj.models.iv(IV, holes, cov=cov, missing="drop")
    assert_allclose(result.vcov, kernel_sandwich(holes.dropna(), 4))

    table = panel.assign(times=1 + panel.index % 2)
    result = gj.models.iv(IV, table, cov=cov, weights="times")
    assert_allclose(result.vcov, kernel_sandwich(table.loc[table.index.repeat(table["times"])], 4))

    cov, arrays = (
        gj.HAC(lags=3, time=panel["year"].to_numpy()),
        {x: panel[x].to_numpy() for x in "xyz"},
    )
    assert_allclose(
        jax.jit(lambda d: gj.models.iv(IV, d, cov=cov).vcov)(arrays), kernel_sandwich(panel, 4)
    )


def test_the_bootstrap_draws_blocks_of_periods(panel):
    result = gj.models.iv(IV, panel, cov=gj.HAC(lags=3, time="year"))
    draws = gj.bootstrap(result, key=0, reps=299)
    assert_allclose(draws.std_errors["Intercept"], result.std_errors["Intercept"], rtol=0.3)


def test_lags_stay_within_a_unit_and_do_not_cross_a_gap(panel):
    def earlier(lag):
        moved = panel.assign(year=panel["year"] + lag)[["unit", "year", "x", "z"]]
        return panel[["unit", "year"]].merge(moved, how="left").set_index(panel.index)

    table = panel.assign(
        change=panel["x"] - earlier(1)["x"], old=earlier(2)["z"], last=earlier(1)["z"]
    )
    expected = gj.models.iv("y ~ old + [change ~ last]", table.dropna())
    result = gj.models.iv("y ~ L2.z + [D.x ~ L.z]", panel, time="year", unit="unit")
    assert result.nobs == expected.nobs
    assert_allclose(result.estimates, expected.estimates)
    assert_allclose(result.model.predict(panel), expected.model.predict(table))


def test_refusals(panel):
    with pytest.raises(gj.InputError, match="unit"):
        gj.models.iv("y ~ L.x", panel, time="year")
    with pytest.raises(gj.InputError, match="time"):
        gj.models.iv("y ~ L.x", panel)
    with pytest.raises(gj.InputError, match="whole numbers"):
        gj.models.iv(IV, panel, cov=gj.HAC(time="w"))
