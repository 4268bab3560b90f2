"""Sampling weights in the ready models: free of scale, counting rows, and right by hand."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gmmjax as gj

pytestmark = pytest.mark.long

N, T = 120, 5
IV = "y ~ c + [x ~ z1 + z2]"
PANEL = {"unit": "id", "time": "t"}


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    c, z1, z2, u, v = rng.normal(size=(5, N))
    x = z1 + z2 + u + v
    weights = rng.lognormal(0, 0.6, N) * (np.arange(N) % 30 > 0)
    table = {"y": x + c + u * (1 + z1**2), "x": x, "c": c, "z1": z1, "z2": z2, "w": weights}
    return pd.DataFrame(table)


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(1)
    effect, x = rng.normal(size=(N, 1)), rng.normal(size=(N, T))
    y = effect + x + rng.normal(size=(N, T))
    for t in range(1, T):
        y[:, t] += 0.4 * y[:, t - 1]
    unit, t = np.indices((N, T)).reshape(2, -1)
    weights = rng.lognormal(0, 0.6, N)[unit]
    table = pd.DataFrame({"id": unit, "t": t, "y": y.ravel(), "x": x.ravel(), "w": weights})
    return table[(unit % 4 > 0) | (t < T - 1)].assign(group=lambda d: d["id"] % 3)


def assert_same(result, expected, apart_from=None):
    assert_allclose(result.estimates, expected.estimates, rtol=1e-7)
    assert_allclose(result.vcov, expected.vcov, rtol=1e-6, atol=1e-12)
    for name, test in expected.tests.items():
        assert_allclose(result.tests[name].stat, test.stat, rtol=1e-6, err_msg=name)
        assert_allclose(result.tests[name].pvalue, test.pvalue, rtol=1e-5, err_msg=name)
    for name, value in expected.details.items():
        if not isinstance(value, str) and name != apart_from:
            assert_allclose(result.details[name], value, rtol=1e-7, err_msg=name)


def test_first_stages_by_hand(rows):
    result = gj.models.iv(IV, rows, weights=gj.SamplingWeights(rows["w"] * 1e-4))
    used = rows[rows["w"] > 0]
    n, root = len(used), np.sqrt(used[["w"]].to_numpy())
    z = np.column_stack([np.ones(n), used[["c", "z1", "z2"]]]) * root
    x = used["x"].to_numpy() * root[:, 0]
    inverse = np.linalg.pinv(z)
    slopes, errors = (inverse @ x)[2:], x - z @ inverse @ x
    classical = inverse[2:] @ inverse[2:].T * (errors @ errors) / (n - 4)
    robust = inverse[2:] * errors**2 @ inverse[2:].T * n / (n - 4)
    for name, vcov in {"first_stage:x": classical, "first_stage_robust:x": robust}.items():
        assert_allclose(result.tests[name].stat, slopes @ np.linalg.solve(vcov, slopes) / 2)
        assert_allclose(result.tests[name].df_denominator, n - 4)


def test_homoskedastic_errors_are_those_of_rescaled_rows(rows):
    used = rows[rows["w"] > 0]
    options = {"cov": gj.Homoskedastic(), "method": "fuller"}
    result = gj.models.iv(IV, used, weights=gj.SamplingWeights("w"), **options)
    rescaled = used.assign(one=1.0).mul(np.sqrt(used["w"] / used["w"].mean()), axis=0)
    expected = gj.models.iv("y ~ 0 + one + c + [x ~ z1 + z2]", rescaled, **options)
    assert_same(result, expected, apart_from="R²")  # which is uncentred without an intercept


def sur(rows, weights):
    equations = {"y": lambda p, d: d["y"] - p["a"] * d["x"], "x": "x ~ z1"}
    return gj.models.system(equations, rows, start={"a": 0.0}, method="sur", weights=weights)


def distance(rows, weights):
    returns = ["y", "x", "z1"]
    return gj.models.discount_factor("c", rows, returns=returns, method="hj", weights=weights)


@pytest.mark.parametrize("fit", [sur, distance])
def test_scale_has_no_effect(rows, fit):
    result = fit(rows, gj.SamplingWeights(rows["w"] / rows["w"].sum()))
    assert_same(result, fit(rows, gj.SamplingWeights(rows["w"] * 1e6)))
    assert result.nobs == (rows["w"] > 0).sum()


@pytest.mark.parametrize(
    "fit", [sur, lambda rows, weights: gj.models.iv(IV, rows, weights=weights)]
)
def test_fractions_get_one_warning(rows, fit):
    with pytest.warns(gj.GMMWarning, match="not whole numbers") as caught:
        fit(rows, "w")
    assert len(caught) == 1


def rescaled_arrays(panel):
    wide = {name: panel.pivot(index="id", columns="t", values=name).to_numpy() for name in "yxw"}
    return wide["y"], wide["x"], wide["w"][:, :1]


@pytest.mark.parametrize("options", [{}, {"method": "onestep", "se": "weight"}], ids=str)
def test_a_panel_is_as_if_each_unit_were_rescaled(panel, options):
    """Its moments are quadratic in the data, so a weight of w multiplies the data by √w."""
    options = options | {"iv": "x", "time_effects": False}
    weights = gj.SamplingWeights(panel["w"] * 1e-3)
    result = gj.models.dynamic_panel("y ~ L.y + x", panel, weights=weights, **PANEL, **options)
    y, x, w = rescaled_arrays(panel)
    rescaled = {"y": y * np.sqrt(w), "x": x * np.sqrt(w)}
    assert_same(result, gj.models.dynamic_panel("y ~ L.y + x", rescaled, **options))
    assert result.details["Units"] == N


@pytest.mark.slow
def test_a_traced_panel_counts_only_the_units_with_rows(panel):
    y, x, w = rescaled_arrays(panel)
    y = np.where(np.arange(N)[:, None] < 3, np.nan, y)

    def fit(y, w):
        weights = gj.SamplingWeights(w)
        return gj.models.dynamic_panel("y ~ L.y + x", {"y": y, "x": x}, iv="x", weights=weights)

    assert_same(jax.jit(fit)(y, w[:, 0]), fit(y, 7 * w[:, 0]))


def test_hausman_taylor_counts_units_and_rows(panel):
    def fit(scale):
        weights = gj.SamplingWeights(panel["w"] * scale)
        return gj.models.hausman_taylor(
            "y ~ x + group", panel, endogenous="group", weights=weights, **PANEL
        )

    result = fit(1e-3)
    assert_same(result, fit(1e3))
    assert (result.details["Units"], result.nobs) == (N, len(panel))
