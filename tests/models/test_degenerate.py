"""Designs in which a test has less rank than outputs, or an estimate does not exist."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cases
import gmmjax as gj
from gmmjax._numerics import machine
from gmmjax.models import _separation

pytestmark = pytest.mark.long

N = 200


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    a, b, z1, z2, z3, u, v = rng.normal(size=(7, N))
    x, row = z1 + z2 + u + v, np.arange(N)
    table = pd.DataFrame({"y": x + u, "x": x, "a": a, "b": b, "z1": z1, "z2": z2, "z3": z3})
    count = rng.poisson(np.exp(a / 3))
    table = table.assign(count=count, any=1.0 * (count > 0), group=row % 20, lone=1.0 * (row == 7))
    return table.assign(rare=1.0 * ((count == 0) & (row % 4 == 0)))


def test_wu_hausman_counts_independent_residuals():
    """Experience is age less schooling. The value is that of `ivreg` in R's AER."""
    card = cases.data("card").assign(age=lambda d: d["exper"] + d["educ"] + 6)
    formula = (
        "lwage ~ black + smsa + south + [educ + exper + I(exper**2) ~ nearc4 + age + I(age**2)]"
    )
    test = gj.models.iv(formula, card, cov=gj.Homoskedastic()).tests["endogeneity"]
    assert_allclose([test.stat, test.df, test.df_denominator], [0.84059605, 2, 3001], rtol=1e-6)


def test_a_control_for_one_row_only_removes_it(rows):
    result = gj.models.iv("y ~ lone + [x ~ z1 + z2]", rows)
    without = gj.models.iv("y ~ [x ~ z1 + z2]", rows.drop(index=7))
    assert_allclose(result.tests["first_stage:x"].stat, without.tests["first_stage:x"].stat)
    for name in ("first_stage_robust:x", "endogeneity"):  # Stata's factor is n / (n - k)
        assert_allclose(result.tests[name].stat * N, without.tests[name].stat * (N - 1))


@pytest.mark.filterwarnings("ignore::gmmjax.GMMWarning")
@pytest.mark.parametrize(
    ("third", "clusters"),
    [("lone", None), ("I(1 * (group == 3))", 20), ("z3", 3)],
    ids=["one row", "one cluster", "few clusters"],
)
def test_a_robust_first_stage_without_a_covariance(rows, third, clusters):
    cov = gj.Robust() if clusters is None else gj.Cluster(rows["group"] % clusters)
    result = gj.models.iv(f"y ~ [x ~ z1 + z2 + {third}]", rows, cov=cov)
    assert np.isnan(result.tests["first_stage_robust:x"].stat)
    assert result.tests["first_stage:x"].stat > 10
    assert "Not available: Robust first-stage F" in " ".join(result.summary().split())


@pytest.fixture(scope="module")
def returns():
    rng = np.random.default_rng(1)
    factor = rng.normal(size=8)
    table = pd.DataFrame(factor[:, None] + rng.normal(size=(8, 9))).add_prefix("r")
    return table.assign(f=factor, both=table["r0"] + table["r1"])


@pytest.mark.filterwarnings("ignore::gmmjax.GMMWarning")
def test_alphas_count_by_rank(returns):
    plain = gj.models.risk_premia("f", returns, returns=["r0", "r1"]).tests["alpha"]
    wider = gj.models.risk_premia("f", returns, returns=["r0", "r1", "both", "f"]).tests["alpha"]
    assert_allclose([wider.stat, wider.df], [plain.stat, 2])
    result = gj.models.risk_premia("f", returns, returns=list(returns.filter(like="r")))
    assert np.isnan(result.tests["alpha"].stat)
    assert "not available: the covariance of 9 alphas" in " ".join(result.summary().split())


def test_no_distance_with_more_payoffs_than_periods(returns):
    with pytest.raises(gj.InputError, match="9 payoffs but only 8 periods"):
        gj.models.discount_factor("f", returns, returns=list(returns.filter(like="r")), method="hj")


def separated(x, side):
    x = np.column_stack([np.ones(len(side)), *x])
    separation = _separation.find(x, np.asarray(side, float), np.ones(x.shape[1], bool))
    return None if separation is None else np.flatnonzero(separation.columns).tolist()


def test_the_regressors_that_separate_are_found():
    a, b, c, noise = np.random.default_rng(2).normal(size=(4, 3000))
    assert separated([a, b, c], np.sign(a + b + 0.05 * noise)) is None
    assert separated([a, b, c], np.sign(a + b)) == [1, 2]
    assert separated([a, b, c], np.sign(c - 1)) == [0, 3]
    zeros, some = -1.0 * (noise < 0), (noise < 0) & (c > 2)
    assert separated([a, b], zeros) is None
    assert separated([a, some * b], zeros) is None  # of both signs, so it has a finite estimate
    assert separated([a, b, b + some], zeros) == [2, 3]
    assert separated([a, ~some], zeros) == [0, 2]  # the base category has only zeros
    one_overlap = np.sign(a) * np.where(a == a.max(), -1, 1)
    assert separated([a], one_overlap) is None


@pytest.mark.parametrize(
    ("model", "formula", "names"),
    [
        (gj.models.exponential, "count ~ rare + [x ~ z1 + z2]", "rare"),
        (gj.models.probit, "any ~ b + I(b + rare)", r"b, I\(b \+ rare\)"),
        (gj.models.probit, "I(1 * (x > 1)) ~ b + [x ~ z1]", "x"),
    ],
)
def test_separation_is_refused_by_name(rows, model, formula, names):
    with pytest.raises(gj.IdentificationError, match=f"No estimate of {names} exists") as caught:
        model(formula, rows)
    assert not caught.value.result.converged
    result = model(formula, rows, throw=False)
    assert not result.converged and np.isnan(result.flat_std_errors).all()


@pytest.mark.parametrize("options", [{"fixed": {"rare": -2.0}}, {"bounds": {"rare": (-2, 2)}}])
def test_a_restricted_separator_has_an_estimate(rows, options):
    assert_allclose(gj.models.exponential("count ~ rare", rows, **options).params["rare"], -2)


def test_too_many_instruments_are_refused_before_their_matrices():
    data = dict(zip("yabc", np.random.default_rng(3).normal(size=(4, 50, 30)), strict=True))
    tracemalloc.start()
    try:
        with pytest.raises(gj.InputError, match=r"at least \d+ instruments for 50 units"):
            gj.models.dynamic_panel("y ~ L.y + a", data, gmm=dict.fromkeys(data, "endogenous"))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * (4 * 28 * 29 // 2) ** 2 / 4


def simulated_panel(units, periods):
    rng = np.random.default_rng(4)
    x = rng.normal(size=(units, periods))
    y = rng.normal(size=(units, 1)) + x + rng.normal(size=(units, periods))
    for t in range(1, periods):
        y[:, t] += 0.4 * y[:, t - 1]
    return {"y": y, "x": x}


def test_a_one_step_panel_too_large_for_memory_is_refused():
    options = {"gmm": {"y": "endogenous"}, "method": "onestep"}
    with (
        machine.tracing_for(machine.Target(is_cpu=True, memory=1e6)),
        pytest.raises(gj.InputError, match=r"instruments need about.*collapse=True"),
    ):
        gj.models.dynamic_panel("y ~ L.y", simulated_panel(14, 20), **options)


def test_collinear_instruments_do_not_count_against_the_units():
    data = simulated_panel(14, 6)
    gmm = dict.fromkeys(["y", "I(2 * y)", "I(3 * y)"], "endogenous")
    result = gj.models.dynamic_panel("y ~ L.y", data, gmm=gmm, time_effects=False)
    assert result.details["Instruments"] == 10


THIN = [
    (1, "early", {}),
    (2, "late", {"method": "onestep"}),
    *(
        pytest.param(*case, marks=pytest.mark.slow)
        for case in [
            (3, "early", {"system": True}),
            (1, "late", {"system": True, "method": "onestep"}),
            (2, "early", {"system": True, "method": "onestep"}),
            (3, "late", {"transform": "orthogonal"}),
            (1, "early", {"fixed": {"x": 1.0}}),
        ]
    ),
]


@pytest.mark.parametrize(("firms", "end", "options"), THIN, ids=str)
def test_thin_periods_barely_move_the_tests(firms, end, options):
    data, extra = simulated_panel(300, 7), slice(None, 2) if end == "early" else slice(5, None)
    core = {name: np.delete(values, extra, axis=1) for name, values in data.items()}
    for values in data.values():
        values[firms:, extra] = np.nan
    with pytest.warns(gj.GMMWarning) as caught:
        result = gj.models.dynamic_panel("y ~ L.y + x", data, iv="x", **options)
    assert any("too few" in str(w.message) and "gmm(y)" in str(w.message) for w in caught)
    expected = gj.models.dynamic_panel("y ~ L.y + x", core, iv="x", **options)
    for name in expected.tests.keys() - {"sargan"}:
        ours, test = result.tests[name], expected.tests[name]
        if ours.df == test.df:
            assert_allclose(ours.stat, test.stat, rtol=0.1, atol=0.5, err_msg=name)
        else:  # in a system, a thin period can add a moment in levels or take the intercept
            assert ours.df == test.df + 1
            assert_allclose(ours.pvalue, test.pvalue, atol=0.05, err_msg=name)
    # Sargan's test needs no estimate of the thin moments' variance, so it keeps them.
    assert result.tests["sargan"].df == result.details["Instruments"] - len(result.names) + len(
        options.get("fixed", ())
    )
    assert result.tests["sargan"].pvalue > expected.tests["sargan"].pvalue / 5
