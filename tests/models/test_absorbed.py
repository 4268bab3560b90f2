"""Absorbed effects, against dummies and against NumPy."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gmmjax as gj

pytestmark = pytest.mark.long

IV = "y ~ w + [x ~ z1 + z2]"
DUMMIES = " + C(firm) + C(year)"
BOTH = ["firm", "year"]


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    n = 400
    firm, year = rng.integers(20, size=n), rng.integers(5, size=n)
    effect = rng.normal(size=20)[firm] / 2 + rng.normal(size=5)[year] / 2
    w, z1, z2, u, v = rng.normal(size=(5, n))
    x = (z1 + z2 + u + v + effect) / 2
    columns = {"firm": firm, "year": year, "w": w, "z1": z1, "z2": z2, "x": x}
    return pd.DataFrame(columns).assign(
        y=x + w / 2 + effect + u,
        count=rng.poisson(np.exp(1 + 0.3 * x + 0.2 * w + effect)),
        times=rng.integers(1, 4, size=n),
    )


def assert_same_slopes(absorbed, dummies, rtol=1e-7):
    for name in absorbed.names:
        assert_allclose(absorbed.params[name], dummies.params[name], rtol=rtol)
        assert_allclose(absorbed.std_errors[name], dummies.std_errors[name], rtol=rtol)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cov": gj.Homoskedastic()},
        {"cov": gj.Homoskedastic(), "method": "liml"},
        {"cov": gj.Homoskedastic(), "method": "fuller"},
        {"weights": "times"},
        {"weights": gj.SamplingWeights("times")},
    ],
    ids=["robust", "classical", "liml", "fuller", "frequencies", "sampling"],
)
def test_iv_is_as_with_dummies(table, options):
    absorbed = gj.models.iv(IV, table, absorb=BOTH, **options)
    dummies = gj.models.iv(IV + DUMMIES, table, **options)
    assert absorbed.names == ("w", "x")
    assert_same_slopes(absorbed, dummies)
    assert_same_slopes(*(gj.with_se(x, small_sample=True) for x in (absorbed, dummies)))
    for key in ("first_stage:x", "endogeneity", "underidentification"):
        assert_allclose(absorbed.tests[key].pvalue, dummies.tests[key].pvalue, rtol=1e-6)
    for key in ("R²", "RMSE", "Effective F", "Cragg-Donald F"):
        assert_allclose(absorbed.details[key], dummies.details[key])
    assert_allclose(absorbed.model.predict(), dummies.model.predict(), atol=1e-8)


def test_three_sets_and_cells(table):
    table = table.assign(kind=np.arange(len(table)) % 3)
    dummies = gj.models.iv(IV + DUMMIES + " + C(kind)", table)
    assert_same_slopes(gj.models.iv(IV, table, absorb=[*BOTH, "kind"]), dummies)
    dummies = gj.models.iv(IV + " + C(firm) + C(year):C(kind)", table)
    assert_same_slopes(gj.models.iv(IV, table, absorb=["firm", "year:kind"]), dummies)


def test_effects_that_are_also_the_clusters(table):
    options = {"absorb": "firm", "cov": gj.Cluster("firm")}
    within = table - table.groupby("firm").transform("mean")
    y, x, z = within["y"].to_numpy(), within[["w", "x"]], within[["w", "z1", "z2"]]
    first = np.linalg.lstsq(z @ np.linalg.lstsq(z, x)[0], y)[0]
    sums = z.mul(y - x @ first, axis=0).groupby(table["firm"]).sum().to_numpy()
    root = np.linalg.inv(np.linalg.cholesky(sums.T @ sums))
    second, j = np.linalg.lstsq(root @ (z.T @ x), root @ (z.T @ y))[:2]

    result = gj.models.iv(IV, table, method="twostep", **options)
    assert_allclose([*result.estimates, result.j_test.stat], [*second, *j])
    assert gj.models.iv(IV, table, method="cue", **options).converged
    [(low, high)] = gj.confidence_set(result, "x", statistic="s").intervals
    assert low < 1 < high
    draws = gj.bootstrap(result, key=0, reps=199)
    assert_allclose(draws.std_errors["x"], result.std_errors["x"], rtol=0.4)


@pytest.mark.parametrize(("clusters", "cost"), [("firm", 5), ("year", 20), ("times", 24)])
def test_effects_that_are_nested_in_clusters_are_not_counted(table, clusters, cost):
    result = gj.models.iv("y ~ w + x", table, absorb=BOTH, cov=gj.Cluster(clusters))
    n, count = len(table), table[clusters].nunique()
    factor = count / (count - 1) * (n - 1) / (n - 2 - cost)
    assert_allclose(gj.with_se(result, small_sample=True).vcov, factor * result.vcov)


def test_singletons_are_dropped_until_none_is_left(table):
    # Once the first of these is gone, its year has only the second.
    extra = table.head(2).assign(firm=[99, 0], year=[7, 7], y=100.0)
    result = gj.models.iv(IV, pd.concat([table, extra]), absorb=BOTH)
    assert (result.nobs, result.details["Singletons dropped"]) == (len(table), 2)
    assert_same_slopes(result, gj.models.iv(IV, table, absorb=BOTH))


def test_missing_labels_and_values(table):
    holes = table.assign(firm=table["firm"].astype(str).mask(table.index < 3))
    holes.loc[3:5, "z1"] = np.nan
    with pytest.raises(gj.InputError, match="drop"):
        gj.models.iv(IV, holes, absorb=BOTH)
    result = gj.models.iv(IV, holes, absorb=BOTH, missing="drop")
    assert result.diagnostics.dropped == 6
    assert_same_slopes(result, gj.models.iv(IV, table[6:], absorb=BOTH))


def test_a_regressor_that_the_effects_absorb_is_named(table):
    table = table.assign(size=np.sqrt(table["firm"]) + 1e6 * table["year"])
    result = gj.models.iv(IV + " + size", table, absorb=BOTH)
    assert result.names == ("w", "x")
    assert "absorb them: size" in " ".join(result.summary().split())


def test_prediction_on_new_rows_survives_a_pickle(table):
    result = pickle.loads(pickle.dumps(gj.models.iv(IV, table, absorb=BOTH)))
    new = table.head(4).assign(x=2.0, firm=[3, 4, 5, 99])
    expected = gj.models.iv(IV + DUMMIES, table).model.predict(new.head(3))
    assert_allclose(result.model.predict(new), [*expected, np.nan])


def test_system_is_as_with_dummies(table):
    equations = {"one": IV, "two": "count ~ w + z1"}
    absorbed = gj.models.system(equations, table, absorb=BOTH)
    dummies = gj.models.system({k: x + DUMMIES for k, x in equations.items()}, table)
    assert_same_slopes(absorbed, dummies)
    assert_allclose(absorbed.model["two"].predict(), dummies.model["two"].predict(), atol=1e-7)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("count ~ w + x", {}),
        ("count ~ w + x", {"weights": "times"}),
        ("count ~ w + [x ~ z1]", {}),
        ("count ~ w + [x ~ z1]", {"error": "multiplicative"}),
    ],
    ids=["poisson", "weighted", "instrumented", "multiplicative"],
)
def test_exponential_is_as_with_dummies(table, formula, options):
    absorbed = gj.models.exponential(formula, table, absorb=BOTH, **options)
    dummies = gj.models.exponential(formula + DUMMIES, table, **options)
    assert_same_slopes(absorbed, dummies, rtol=1e-6)
    assert_allclose(absorbed.model.predict(), dummies.model.predict(), rtol=1e-6)


def test_separated_rows_are_dropped_and_counted(table):
    # A firm with no counts, and rows that a regressor singles out together with a year's effect.
    is_marked = (table["year"] == 0) & (table.index % 7 == 0)
    is_separated = (table["firm"] == 0) | is_marked
    table = table.assign(count=table["count"].mask(is_separated, 0))
    table["mark"] = 1.0 * ((table["year"] == 0) & ~is_marked)
    result = gj.models.exponential("count ~ w + x + mark", table, absorb=BOTH)
    assert result.details["Separated rows dropped"] == is_separated.sum()
    assert result.names == ("w", "x")
    expected = gj.models.exponential("count ~ w + x", table[~is_separated], absorb=BOTH)
    assert_same_slopes(result, expected)


def test_bootstrap_of_a_poisson_model_solves_for_the_effects_again(table):
    result = gj.models.exponential("count ~ w + x", table, absorb=BOTH, cov=gj.Cluster("firm"))
    draws = gj.bootstrap(result, key=0, reps=99)
    assert_allclose(draws.std_errors["x"], result.std_errors["x"], rtol=0.4)


def test_refusals(table):
    with pytest.raises(gj.InputError, match="firm"):
        gj.models.iv(IV, table, absorb="frim")
    with pytest.raises(gj.InputError, match="No rows are left"):
        gj.models.iv(IV, table.assign(row=table.index), absorb="row")
    arrays = {name: column.to_numpy() for name, column in table.items()}
    with pytest.raises(gj.InputError, match="jit"):
        jax.jit(lambda d: gj.models.iv(IV, d, absorb="firm"))(arrays)


def test_poisson_with_many_dummies_starts_at_its_estimate(table):
    table = table.assign(firm=table.index % 40)
    dummies = gj.models.exponential("count ~ w + x" + DUMMIES, table)
    assert dummies.diagnostics.steps <= 2
    assert_same_slopes(gj.models.exponential("count ~ w + x", table, absorb=BOTH), dummies, 1e-6)


@pytest.mark.parametrize(
    "labels", [lambda x: x - 10, lambda x: x * 10**12, lambda x: x.astype("uint8")]
)
def test_any_integers_serve_as_labels(table, labels):
    options = {"absorb": BOTH, "cov": gj.Cluster("firm")}
    result = gj.models.iv(IV, table.assign(firm=labels(table["firm"])), **options)
    assert_same_slopes(result, gj.models.iv(IV, table, **options))


def test_levels_that_only_a_chain_connects():
    """Each pair of levels shares three rows, and no circle of pairs exists. So each has a mean."""
    rng, row = np.random.default_rng(0), np.arange(12_000)
    x, u = rng.normal(size=(2, len(row)))
    columns = {"a": row // 6, "b": (row + 3) // 6, "pair": row // 3, "x": x, "y": x + u}
    table = pd.DataFrame(columns).assign(count=rng.poisson(np.exp(1 + 0.3 * x)))
    for model, formula in [(gj.models.iv, "y ~ x"), (gj.models.exponential, "count ~ x")]:
        assert_same_slopes(*(model(formula, table, absorb=x) for x in (["a", "b"], "pair")), 1e-6)
