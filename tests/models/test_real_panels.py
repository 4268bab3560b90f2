"""Dynamic panels with gaps, odd identifiers and awkward options."""

import pickle

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import gmmjax as gj
from gmmjax._fit.fit import model_of
from gmmjax._inference.refit import refit

pytestmark = pytest.mark.long

UNITS, PERIODS = 90, 7
OPTIONS = {"gmm": {"y": (2, 3)}, "iv": ["x"], "time_effects": False}


def simulate(rng, units, periods, persistence=0.5):
    effect, y, panel = rng.normal(size=units), 0, []
    for _ in range(20 + periods):
        x = rng.normal(size=units)
        y = persistence * y + x + effect + rng.normal(size=units)
        panel.append((y, x))
    return dict(zip("yx", np.transpose(panel[20:], (1, 2, 0)), strict=True))


@pytest.fixture(scope="module")
def wide():
    rng = np.random.default_rng(0)
    gaps = rng.random((UNITS, PERIODS)) < 0.1
    gaps[:, :3] &= gaps[:, 4:].sum(axis=1, keepdims=True) == 0  # every unit keeps some rows
    gaps[:, 3] = False
    return {k: np.where(gaps, np.nan, v) for k, v in simulate(rng, UNITS, PERIODS).items()}


@pytest.fixture(scope="module")
def table(wide):
    ids, years = np.indices((UNITS, PERIODS)).reshape(2, -1)
    columns = {"id": ids, "year": 2000 + years, "region": ids % 30}
    return pd.DataFrame(columns | {k: v.ravel() for k, v in wide.items()}).dropna()


def fit(data, formula="y ~ L.y + x", **options):
    return gj.models.dynamic_panel(
        formula, data, **{"unit": "id", "time": "year"} | OPTIONS | options
    )


@pytest.fixture(scope="module")
def clean(table):
    return fit(table)


def assert_same(result, expected):
    np.testing.assert_allclose(result.estimates, expected.estimates, rtol=1e-9)
    np.testing.assert_allclose(result.vcov, expected.vcov, rtol=1e-7)
    for name, test in expected.tests.items():
        np.testing.assert_allclose(result.tests[name].stat, test.stat, rtol=1e-7, err_msg=name)
        assert result.tests[name].df == test.df


def by_hand(wide, groups, orthogonal=False):
    """Two-step GMM and AR(1) without Windmeijer's correction, from each unit's own matrices."""
    y, x, parts = wide["y"], wide["x"], []
    for i in range(UNITS):
        levels = {t: np.array([y[i, t], y[i, t - 1], x[i, t]]) for t in range(1, PERIODS)}
        levels = {t: row for t, row in levels.items() if np.isfinite(row).all()}
        changes, rows, z = np.zeros((PERIODS, 3)), np.zeros((PERIODS, 3)), np.zeros((PERIODS, 15))
        for t in range(2, PERIODS):
            later = [row for s, row in levels.items() if s >= t]
            if t in levels and t - 1 in levels:
                changes[t] = rows[t] = levels[t] - levels[t - 1]
            if orthogonal and t - 1 in levels and later:
                rows[t] = (levels[t - 1] - np.mean(later, axis=0)) * np.sqrt(
                    1 - 1 / (len(later) + 1)
                )
            if rows[t].any():
                z[t, [2 * t, 2 * t + 1, 14]] = y[i, t - 2], y[i, t - 3] if t > 2 else 0, rows[t, 2]
        parts.append((changes, rows, np.nan_to_num(z)))
    changes, rows, z = map(np.array, zip(*parts, strict=True))
    z, member = z[..., z.any(axis=(0, 1))], groups == np.unique(groups)[:, None]
    h = (
        np.eye(PERIODS)
        if orthogonal
        else 2 * np.eye(PERIODS) - np.eye(PERIODS, k=1) - np.eye(PERIODS, k=-1)
    )
    zy, zx = np.split(np.einsum("itm,itk->mk", z, rows), [1], axis=1)
    weight = np.linalg.inv(np.einsum("itm,ts,isl->ml", z, h, z))
    for step in (1, 2):
        vcov = np.linalg.inv(zx.T @ weight @ zx)
        theta = vcov @ zx.T @ weight @ zy[:, 0]
        sums = member @ np.einsum("itm,it->im", z, rows @ np.append(1, -theta))
        weight = np.linalg.inv(sums.T @ sums) if step == 1 else weight
    d = changes @ np.append(1, -theta)
    c, q = (
        member @ (d[:, 1:] * d[:, :-1]).sum(axis=1),
        np.einsum("it,itk->k", d[:, :-1], changes[:, 1:, 1:]),
    )
    variance = c @ c - 2 * q @ vcov @ zx.T @ weight @ sums.T @ c + q @ vcov @ q
    return theta, vcov, c.sum() / np.sqrt(variance)


def test_a_lag_never_crosses_a_gap(wide, clean):
    np.testing.assert_allclose(clean.estimates, by_hand(wide, np.arange(UNITS))[0], rtol=1e-9)


def test_orthogonal_deviations_with_gaps_and_clusters(wide, table):
    result = fit(table, cov=gj.Cluster("region"), transform="orthogonal", se="weight")
    theta, vcov, ar1 = by_hand(wide, np.arange(UNITS) % 30, orthogonal=True)
    np.testing.assert_allclose(result.estimates, theta, rtol=1e-9)
    np.testing.assert_allclose(result.vcov, vcov, rtol=1e-8)
    np.testing.assert_allclose(result.tests["ar1"].stat, ar1, rtol=1e-8)


def dates(t, pattern):
    return pd.to_datetime(t["year"].map(pattern.format))


FORMS = {
    "shuffled": lambda t: t.sample(frac=1, random_state=1),
    "string ids": lambda t: t.assign(id="firm " + t["id"].astype(str)),
    "categorical ids": lambda t: t.assign(id=pd.Categorical(t["id"], range(200, -1, -1))),
    "huge ids": lambda t: t.assign(id=t["id"] + 2**62),
    "multiindex": lambda t: t.set_index(["id", "year"]),
    "float times": lambda t: t.astype({"year": "float32", "id": "int8"}),
    "text times": lambda t: t.astype({"year": str}),
    "five-yearly": lambda t: t.assign(year=5 * t["year"]),
    "dates": lambda t: t.assign(year=dates(t, "{}-12-31")),
    "python dates": lambda t: t.assign(year=dates(t, "{}-06-30").dt.date),
    "periods": lambda t: t.assign(year=dates(t, "{}-01-01").dt.to_period("Y")),
    "month ends": lambda t: t.assign(
        year=pd.date_range("2020", periods=9, freq="BME")[t["year"] - 2000]
    ),
    "weeks": lambda t: t.assign(
        year=pd.date_range("2020-03-10", periods=9, freq="W", tz="CET")[t["year"] - 2000]
    ),
    "nullable": lambda t: t.convert_dtypes(),
    "numbers as text": lambda t: t.assign(x=t["x"].map(" {!r}".format), note="unused", empty=None),
    "polars": lambda t: pl.from_pandas(t.assign(year=dates(t, "{}-01-01"), id=t["id"].astype(str))),
    "arrow": pa.Table.from_pandas,
    "structured": lambda t: t.to_records(index=False),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_form_of_the_table_changes_nothing(form, table, clean):
    assert_same(fit(FORMS[form](table)), clean)


def test_an_unnamed_two_level_index_identifies_rows(table, clean):
    indexed = table.set_index(["id", "year"]).rename_axis([None, None])
    assert_same(fit(indexed, unit=None, time=None), clean)


def test_missing_values_are_gaps_on_request(table, clean):
    index = pd.MultiIndex.from_product(
        [range(UNITS), range(2000, 2000 + PERIODS)], names=["id", "year"]
    )
    padded = table.set_index(["id", "year"]).reindex(index)
    with pytest.raises(gj.InputError, match=r"Column 'y' is missing.*missing=\"drop\""):
        fit(padded)
    assert_same(fit(padded, missing="drop"), clean)


def test_arrays_under_vmap_agree_with_tables(wide, clean):
    batch = {name: np.stack([values, 2 * values, np.nan * values]) for name, values in wide.items()}
    results = jax.jit(jax.vmap(lambda d: fit(d, unit=None, time=None)))(batch)
    results = jax.device_get(results)
    assert results.status.tolist()[:2] == [0, 0] and results.status[2] != 0
    assert np.isnan(results.tests["ar2"].stat[2])
    for lane in (0, 1):
        assert_same(jax.tree.map(lambda x: x[lane], results), clean)  # noqa: B023


def test_integer_weights_repeat_units(table):
    weighted = fit(table.assign(w=1 + (table["id"] < 20)), weights="w")
    copies = table[table["id"] < 20].assign(id=lambda t: t["id"] + 1000)
    assert_same(weighted, fit(pd.concat([table, copies])))


def test_collinear_terms_are_dropped_and_reported(table, clean):
    extra = table.assign(twice=2 * table["x"], size=table["id"] / 7, z=3 * table["y"])
    gmm = {"y": (2, 3), "z": (2, 2)}
    result = fit(extra, "y ~ L.y + x + twice + size", iv=["x", "twice", "size"], gmm=gmm)
    np.testing.assert_allclose(result.estimates, clean.estimates, rtol=1e-9)
    assert result.j_test.df == clean.j_test.df == 8
    text = " ".join(result.summary().split())
    assert "no variation is left: size" in text and "they are collinear: twice" in text
    assert "always zero (1): iv:size" in text and "collinear (6): gmm(z):L2:2002" in text


def test_a_short_panel_with_a_trend_prints_its_summary(table):
    short = table[table["year"] < 2004].assign(trend=lambda t: t["year"])
    result = fit(short, "y ~ L.y + x + trend", iv=["x", "trend"], time_effects=True)
    assert result.names == ("L1.y", "x", "trend", "year[2002]")
    assert result.j_test.df == 2  # three lags, x and two deterministic terms, less four
    assert np.isfinite(result.tests["ar1"].pvalue)
    assert "AR(2) test: not available" in result.summary()


def test_anderson_hsiao_is_simple_iv_on_differences(wide, table):
    result = fit(table, "y ~ L.y", gmm={"y": (2, 2)}, iv=(), collapse=True)
    y, change = wide["y"], np.diff(wide["y"])
    live = np.isfinite(change[:, 1:] + change[:, :-1])
    z = y[:, :-2][live]
    np.testing.assert_allclose(
        result.estimates, z @ change[:, 1:][live] / (z @ change[:, :-1][live])
    )


def test_residuals_and_long_run_effects(table, clean):
    shuffled = table.sample(frac=1, random_state=2)
    result = pickle.loads(pickle.dumps(fit(shuffled)))
    lagged = shuffled.assign(year=shuffled["year"] + 1)[["id", "year", "y"]]
    earlier = shuffled[["id", "year"]].merge(lagged, how="left")["y"].to_numpy()
    rho, beta = np.asarray(clean.estimates)
    np.testing.assert_allclose(
        result.model.predict(), rho * earlier + beta * shuffled["x"], atol=1e-9
    )
    np.testing.assert_allclose(result.model.long_run(result.params)["x"], beta / (1 - rho))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: pd.concat([t, t.iloc[[0]]]), {}, r"more than once: \(0, 2000\)"),
        (
            lambda t: t[t["id"] < 9],
            {"gmm": {"y": (2, None), "x": "exogenous"}},
            "instruments for 9 units.*collapse=True.*lag limits",
        ),
        (lambda t: t[t["year"] < 2002], {}, "two periods in a row"),
        (lambda t: t.assign(year=t["year"] + 0.5), {}, "'year' must hold whole numbers"),
        (lambda t: t.assign(year=t["year"] ** 2), {}, "not evenly spaced"),
        (lambda t: t.assign(id=t["id"].where(t["id"] > 0)), {}, "'id' is missing"),
        (lambda t: t.assign(x=t["x"].astype(str).str.replace(".", ",")), {}, "'x' is not numeric"),
        (lambda t: t, {"formula": "y ~ L.y + log(x)"}, r"log\(x\) is missing"),
        (lambda t: t, {"formula": "y ~ L.yy"}, "Did you mean 'y'"),
        (lambda t: t, {"formula": "y ~ L.log(y)"}, r"log\(L1.x\)"),
        (lambda t: t, {"cov": gj.Cluster("year")}, "'year' changes over time"),
        (lambda t: t.assign(one=1), {"cov": gj.Cluster("one")}, "single cluster"),
        (lambda t: t, {"cov": gj.HAC()}, "takes cov=gj.Robust"),
        (lambda t: t.assign(w=-1), {"weights": "w"}, "'w' is negative"),
        (lambda t: t, {"colapse": True}, "Did you mean 'collapse'"),
        (lambda t: t, {"transform": "diference"}, "Did you mean 'difference'"),
        (lambda t: t, {"gmm": {"y": (1, None)}}, "below 2"),
        (lambda t: t, {"gmm": {"y": 2}}, r"must be \(first, last\)"),
        (lambda t: t, {"gmm": {}}, "1 instruments for 2 regressors"),
        (lambda t: t, {"iv": {"x": "levels"}}, "needs system=True"),
        (lambda t: t, {"ahn_schmidt": True, "system": True}, "not both"),
        (lambda t: t, {"ahn_schmidt": True, "method": "onestep"}, "no weight"),
    ],
)
def test_refusals(table, change, options, message):
    with pytest.raises(gj.InputError, match=message):
        fit(change(table), **options)


def test_functions_of_a_result_agree_with_the_model(clean):
    np.testing.assert_allclose(gj.c_test(clean, "iv").stat, clean.tests["hansen:iv"].stat)
    rho, beta = np.asarray(clean.estimates)
    slope = np.array([beta / (1 - rho) ** 2, 1 / (1 - rho)])
    effect = gj.delta_method(clean, clean.model.long_run)
    np.testing.assert_allclose(
        effect.std_errors[0], np.sqrt(slope @ np.asarray(clean.vcov) @ slope)
    )


@pytest.mark.slow
def test_one_step_warns_of_more_instruments_than_units(table):
    with pytest.warns(gj.GMMWarning, match="collapse=True"):
        result = fit(table[table["id"] < 8], method="onestep")
    assert np.isfinite(result.vcov).all()
    assert np.isnan([result.j_test.stat, result.tests["hansen:iv"].stat]).all()


def test_a_resample_with_misspecification_errors_is_a_fit_of_the_drawn_units(table):
    options = {"method": "onestep", "se": "misspecification"}
    fitted = model_of(fit(table, **options))
    counts = np.random.default_rng(1).multinomial(UNITS, np.full(UNITS, 1 / UNITS))
    drawn = refit(fitted, fitted.problem.moments.drawn(counts.astype(float)))
    units = np.repeat(np.arange(UNITS), counts)
    copies = pd.concat(table[table.id == unit].assign(id=i) for i, unit in enumerate(units))
    expected = fit(copies, **options)
    np.testing.assert_allclose(drawn.estimates, expected.estimates, rtol=1e-8)
    np.testing.assert_allclose(drawn.flat_std_errors, expected.flat_std_errors, rtol=1e-8)


def test_lags_beyond_the_panel_are_noted(table):
    result = fit(table, gmm={"y": (2, 3), "x": (PERIODS + 2, None)})
    assert "No instrument comes from 'x'" in str(result.summary())
