"""Panel models against published and independently computed values."""

import numpy as np
import pytest

import cases
import gmmjax as gj

LAGS = "n ~ L(1/2).n + L(0/1).w + L(0/2).k + L(0/2).ys"
AB = {"formula": LAGS, "gmm": {"n": (2, None)}, "iv": ["L(0/1).w", "L(0/2).k", "L(0/2).ys"]}
LIMITED = {
    "formula": "n ~ L1.n + L2.n + w + k",
    "gmm": {"n": (2, 4), "w": (1, 3)},
    "iv": ["k"],
    "time_effects": False,
}
SYSTEM = {
    "formula": "n ~ L.n + w + L.w + k + L.k",
    "gmm": dict.fromkeys(["n", "w", "k"], "endogenous"),
    "system": True,
}
SPECIFICATIONS = {
    "ab_a1": AB | {"method": "onestep"},
    "ab_a2": AB,
    "ab_b": {
        "formula": "n ~ L(1/2).n + L(0/1).w + k + L(0/1).ys",
        "iv": "L(0/1).w + k + L(0/1).ys",
    },
    "diff_collapsed": AB | {"collapse": True},
    "diff_lag_limits": LIMITED,
    "fod": LIMITED | {"transform": "orthogonal"},
    "system_twostep": SYSTEM,
    "system_onestep": SYSTEM | {"method": "onestep"},
    "system_block_h": SYSTEM | {"first_weight": "block"},
    "system_collapsed": SYSTEM | {"collapse": True},
    "system_dummies_both": SYSTEM | {"time_effects": "both"},
    "system_shared_iv": LIMITED | {"system": True},
}
GROUPS = {"standard_instruments": "iv", "level_gmm": "levels", "gmm_n": "gmm(n)", "gmm_w": "gmm(w)"}


def employment(**options):
    table = cases.data("empluk")
    logs = np.log(table[["emp", "wage", "capital", "output"]]).set_axis(
        ["n", "w", "k", "ys"], axis=1
    )
    return gj.models.dynamic_panel(data=table.join(logs), unit="firm", time="year", **options)


@pytest.mark.parametrize("name", SPECIFICATIONS)
def test_employment_equations(name):
    case, result = cases.load(f"empluk_{name}"), employment(**SPECIFICATIONS[name])
    count, errors = len(case["params"]), cases.errors(result)
    assert list(result.names[:count]) == case["param_names"]
    cases.assert_estimates(result.estimates[:count], case)
    cases.assert_close(errors[:count], case, "se")
    others = [
        n.replace("[", "").replace("]", "").replace("Intercept", "const") for n in result.names
    ]
    assert others[count:] == case.get("deterministic_names", [])
    if others[count:]:
        cases.assert_estimates(
            result.estimates[count:], case, "deterministic_params", "deterministic_se"
        )
        cases.assert_close(errors[count:], case, "deterministic_se")
    if "first_step_params" in case:
        first = [result.first_step[term] for term in case["param_names"]]
        cases.assert_estimates(first, case, "first_step_params")
    cases.assert_test(result.j_test, case, "hansen")
    cases.assert_test(result.tests["sargan"], case, "sargan")
    for order in ("ar1", "ar2"):
        cases.assert_close(result.tests[order].stat, case, order)
    for group in case.get("difference_in_hansen", ()):
        cases.assert_test(
            result.tests[f"hansen:{GROUPS[group]}"], case["difference_in_hansen"], group
        )
    if "hansen_at_step_one" in case:
        mean = np.asarray(result.mean_moments)
        statistic = 140 * mean @ np.linalg.solve(result.moment_cov, mean)
        np.testing.assert_allclose(statistic, case["hansen_at_step_one"]["stat"], rtol=1e-7)
    assert result.details["Units"] == result.nobs == case["n_groups"]
    assert result.details["Instruments"] == case["n_instruments"]
    assert result.details["Observations"] == case.get("n_level_rows", case["n_transformed_rows"])


UNCORRECTED = [name for name in SPECIFICATIONS if "se_uncorrected" in cases.load(f"empluk_{name}")]


@pytest.mark.parametrize(
    "name",
    [n if n == "diff_lag_limits" else pytest.param(n, marks=pytest.mark.slow) for n in UNCORRECTED],
)
def test_errors_without_windmeijers_correction(name):
    case, result = cases.load(f"empluk_{name}"), employment(**SPECIFICATIONS[name], se="weight")
    cases.assert_close(cases.errors(result)[: len(case["se"])], case, "se_uncorrected")
    for order in ("ar1", "ar2"):
        cases.assert_close(result.tests[order].stat, case, f"{order}_uncorrected")


KINDS = ["expenditures", "revenues", "grants"]


def municipalities(outcome, **options):
    lags = " + ".join(f"L{lag}.{kind}" for lag in (1, 2, 3) for kind in KINDS)
    options |= {"unit": "municipality", "time": "year", "first_weight": "identity", "se": "weight"}
    return gj.models.dynamic_panel(f"{outcome} ~ {lags}", cases.data("dahlberg"), **options)


def assert_as_in_greene(result, case):
    """His dummies are not differenced, so each is the change in our time effect."""
    change = np.eye(5) - np.eye(5, k=-1)
    mapping = np.block([[np.zeros((5, 9)), change], [np.eye(9), np.zeros((9, 5))]])
    mapping = mapping[: len(case["params"])]
    cases.assert_estimates(mapping @ np.asarray(result.estimates), case)
    cases.assert_close(np.sqrt(np.diag(mapping @ np.asarray(result.vcov) @ mapping.T)), case, "se")


def test_municipal_spending():
    case, result = cases.load("greene_dahlberg_spending"), municipalities("expenditures")
    assert_as_in_greene(result, case)
    cases.assert_test(result.j_test, case, "J")
    assert result.details["Instruments"] == case["n_instruments"]


@pytest.mark.parametrize("outcome", KINDS)
def test_municipal_lag_lengths(outcome):
    expected, full = (
        cases.load("greene_dahlberg_lags")["equations"][outcome],
        municipalities(outcome),
    )
    assert_as_in_greene(full, expected["m3"])
    for length in (2, 1, 0):
        fixed = {f"L{lag}.{kind}": 0 for lag in range(length + 1, 4) for kind in KINDS}
        result = municipalities(outcome, fixed=fixed, method=gj.OneStep(full.weight))
        case, mean = expected[f"m{length}"], np.asarray(result.mean_moments)
        assert_as_in_greene(result, case)
        np.testing.assert_allclose(
            265 * mean @ np.asarray(full.weight) @ mean, case["J"]["stat"], rtol=1e-6
        )
        assert result.j_test.df == result.tests["sargan"].df == case["J"]["df"]


WAGES = "lwage ~ bluecol + south + smsa + ind + exp + I(exp**2) + wks + married + union"
CORRELATED = ["exp", "I(exp**2)", "wks", "married", "union", "ed"]


def wages(table=None, **options):
    table = cases.data("psid_wages") if table is None else table
    options = {"unit": "id", "time": "year", "endogenous": CORRELATED} | options
    return gj.models.hausman_taylor(f"{WAGES} + female + black + ed", table, **options)


@pytest.mark.parametrize("name", ["hausman_taylor", "amemiya_macurdy"])
def test_correlated_random_effects(name):
    case, is_wide = cases.load(f"psid_{name}"), name == "amemiya_macurdy"
    result = wages(amemiya_macurdy=is_wide)
    ours = {"const": "Intercept", "exp2": "I(exp ** 2)"}
    order = [result.names.index(ours.get(term, term)) for term in case["param_names"]]
    cases.assert_estimates(np.asarray(result.estimates)[order], case)
    cases.assert_close(cases.errors(result)[order], case, "se_cluster")
    classical = wages(amemiya_macurdy=is_wide, cov=gj.Homoskedastic())
    cases.assert_close(cases.errors(classical)[order] * np.sqrt(4165 / (4165 - 13)), case, "se")
    labels = {"sigma2_e": "Error variance", "sigma2_u": "Effect variance", "theta": "Mean theta"}
    for field, label in labels.items():
        cases.assert_close(result.details[label], case, field)


def test_hausman_taylor_with_nothing_endogenous_is_gls_on_an_unbalanced_panel():
    table = cases.data("psid_wages").sample(600, random_state=0)
    options = {"unit": "id", "time": "year", "endogenous": []}
    result = gj.models.hausman_taylor("lwage ~ wks + ed", table, **options)
    same = table["id"].to_numpy() == table["id"].to_numpy()[:, None]
    omega = (
        result.details["Error variance"] * np.eye(600) + result.details["Effect variance"] * same
    )
    x = np.column_stack([np.ones(600), table["wks"], table["ed"]])
    weighted = np.linalg.solve(omega, x).T
    expected = np.linalg.solve(weighted @ x, weighted @ table["lwage"])
    np.testing.assert_allclose(result.estimates, expected, rtol=1e-8)


def test_hausman_taylor_refusals():
    with pytest.raises(gj.InputError, match="balanced"):
        wages(cases.data("psid_wages").iloc[1:], amemiya_macurdy=True)
    with pytest.raises(gj.InputError, match="Did you mean 'union'"):
        wages(endogenous=["unions"])
    with pytest.raises(gj.InputError, match=r"constant over time \(ed\)"):
        wages(endogenous=[*CORRELATED, "bluecol", "south", "smsa", "ind"])
