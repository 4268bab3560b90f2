"""Errors and first-stage tests of `iv`, against other programs and the formulas of the papers."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels.iv import IV2SLS, IVLIML
from numpy.testing import assert_allclose

import cases
import gmmjax as gj

pytestmark = pytest.mark.long

FORMULA = "y ~ w + [a + b ~ z1 + z2 + z3 + z4]"
CONTROLS, ENDOGENOUS, EXCLUDED = ["one", "w"], ["a", "b"], ["z1", "z2", "z3", "z4"]
ROWS, FIRMS = 90, 12
COVARIANCES = {
    "classical": gj.Homoskedastic(),
    "robust": gj.Robust(),
    "clustered": gj.Cluster("firm"),
}


@pytest.fixture(scope="module")
def table():
    """Few rows and unequal clusters, so that factors count. An instrument is slightly invalid,
    so that LIML is not 2SLS."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(ROWS, 5)), columns=["w", *EXCLUDED])
    firm = np.concatenate([np.arange(FIRMS), rng.integers(FIRMS // 2, size=ROWS - FIRMS)])
    error = rng.normal(size=FIRMS)[firm] + (1 + table.z1.abs()) * rng.normal(size=ROWS)
    a = table.z1 + table.z2 + error / 2 + rng.normal(size=ROWS)
    b = table.z2 + table.z3 + table.w + rng.normal(size=ROWS)
    return table.assign(one=1.0, firm=firm, a=a, b=b, y=1 + a - b + table.z4 / 2 + error)


def blocks(table):
    return table["y"], table[CONTROLS], table[ENDOGENOUS], table[EXCLUDED]


def their_cov(table, name):
    if name == "clustered":
        return {"cov_type": "clustered", "clusters": table["firm"]}
    return {"cov_type": "robust"}


@pytest.mark.parametrize("cov", ["robust", "clustered"])
@pytest.mark.parametrize(("method", "fuller"), [("liml", 0), ("fuller", 1)])
def test_k_class_sandwich_equals_linearmodels(table, method, fuller, cov):
    result = gj.models.iv(FORMULA, table, method=method, cov=COVARIANCES[cov])
    expected = IVLIML(*blocks(table), fuller=fuller).fit(**their_cov(table, cov))
    assert expected.kappa > 1.02
    assert_allclose(result.estimates, expected.params, rtol=1e-8)
    assert_allclose(result.vcov, expected.cov, rtol=1e-8)


def test_the_cluster_factor_of_2sls_equals_linearmodels(table):
    result = gj.with_se(gj.models.iv(FORMULA, table, cov=gj.Cluster("firm")), small_sample=True)
    expected = IV2SLS(*blocks(table)).fit(debiased=True, **their_cov(table, "clustered"))
    assert_allclose(result.vcov, expected.cov, rtol=1e-8)


def test_clustered_least_squares_in_a_small_sample_equals_statsmodels(table):
    plain = gj.models.iv("y ~ w + a + b", table, cov=gj.Cluster("firm"))
    result = gj.with_se(plain, small_sample=True)
    expected = sm.OLS(table["y"], table[CONTROLS + ENDOGENOUS]).fit(
        cov_type="cluster", cov_kwds={"groups": table["firm"]}, use_t=True
    )
    assert_allclose(cases.errors(result), expected.bse, rtol=1e-8)
    assert_allclose(result.conf_int(), expected.conf_int(), rtol=1e-8)

    ours, theirs = gj.wald_test(result, {"w": 0.0, "a": 1.0}), expected.f_test("w = 0, a = 1")
    assert (ours.df, ours.df_denominator) == (2, FIRMS - 1)
    assert_allclose([ours.stat, ours.pvalue], [theirs.fvalue, theirs.pvalue], rtol=1e-8)


@pytest.mark.parametrize("cov", COVARIANCES)
@pytest.mark.parametrize(("name", "other"), [("a", "b"), ("b", "a")])
def test_sanderson_windmeijer_f_follows_their_two_regressions(table, name, other, cov):
    """Regress one endogenous regressor on the other by 2SLS, and its residual on the instruments.
    The F of the excluded ones has a degree of freedom less (Sanderson and Windmeijer, 2016)."""
    residual = IV2SLS(table[name], table[CONTROLS], table[other], table[EXCLUDED]).fit().resids
    options = {
        "classical": {},
        "robust": {"cov_type": "HC1"},
        "clustered": {"cov_type": "cluster", "cov_kwds": {"groups": table["firm"]}},
    }
    second = sm.OLS(residual, table[CONTROLS + EXCLUDED]).fit(**options[cov])
    expected = second.f_test(", ".join(f"{z} = 0" for z in EXCLUDED))

    result = gj.models.iv(FORMULA, table, cov=COVARIANCES[cov])
    test = result.tests[f"first_stage_conditional:{name}"]
    assert (test.df, test.df_denominator) == (3, expected.df_denom)
    assert_allclose(test.stat, expected.fvalue * 4 / 3, rtol=1e-8)
