"""Systems of equations."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import cases
import gmmjax as gj

KLEIN = {
    "consump": "consump ~ corpProf + corpProfLag + wages",
    "invest": "invest ~ corpProf + corpProfLag + capitalLag",
    "privWage": "privWage ~ gnp + gnpLag + trend",
}
INSTRUMENTS = ["govExp", "taxes", "govWage", "trend", "capitalLag", "corpProfLag", "gnpLag"]


def klein(equations=KLEIN, **options):
    options = {"instruments": INSTRUMENTS, "missing": "drop"} | options
    return gj.models.system(equations, cases.data("klein"), **options)


def test_three_stage_least_squares():
    case, result = cases.load("klein_3sls"), klein()
    assert [name.replace("Intercept", "const") for name in result.names] == case["param_names"]
    cases.assert_matches(result, case)


@pytest.mark.parametrize("method", ["2sls", "iterated"])
def test_other_steps(method):
    case, result = cases.load("klein_3sls"), klein(method=method, cov=gj.Homoskedastic())
    cases.assert_estimates(result.estimates, case, f"params_{method}", f"se_{method}")
    cases.assert_close(cases.errors(result), case, f"se_{method}")
    if method == "2sls":
        residuals = np.array([result.model[name].residuals()[1:] for name in KLEIN])
        cases.assert_close(residuals @ residuals.T / 21, case, "sigma")


def test_sur_with_a_shared_coefficient_is_feasible_gls():
    table = cases.data("klein").dropna()
    equations = {"c": "consump ~ gnp + wages", "i": "invest ~ gnp"}
    result = gj.models.system(equations, table, method="sur", shared={"b": ["c:gnp", "i:gnp"]})
    blocks = [np.column_stack([np.ones(21), table[x]]) for x in (["gnp", "wages"], ["gnp"])]
    x = scipy.linalg.block_diag(*blocks) @ np.eye(4)[[0, 1, 2, 3, 1]]
    y = np.concatenate([table["consump"], table["invest"]])
    residuals = (y - x @ np.linalg.lstsq(x, y)[0]).reshape(2, 21)
    weight = np.kron(np.linalg.inv(residuals @ residuals.T / 21), np.eye(21))
    assert result.names == ("c:Intercept", "b", "c:wages", "i:Intercept")
    np.testing.assert_allclose(result.vcov, np.linalg.inv(x.T @ weight @ x), rtol=1e-7)
    np.testing.assert_allclose(
        result.estimates, np.asarray(result.vcov) @ x.T @ weight @ y, rtol=1e-7
    )


def test_nonlinear_sur_is_linear_sur_in_other_parameters():
    table = cases.data("klein").dropna()
    linear = gj.models.system({"c": "consump ~ wages", "i": "invest ~ gnp"}, table, method="sur")
    equations = {
        "c": "consump ~ wages",
        "i": lambda p, d: d["invest"] - p["a"] - jnp.sinh(p["s"]) * d["gnp"],
    }
    result = gj.models.system(equations, table, method="sur", start={"a": 0, "s": 0})
    estimates = result.estimates.at[3].apply(jnp.sinh)
    np.testing.assert_allclose(estimates, linear.estimates, rtol=1e-8)


def test_nonlinear_system_gmm_with_own_instruments():
    """A slope written as exp(c) leaves linear system GMM, which has a closed form."""
    table = cases.data("mroz").dropna().assign(one=1.0)
    equations = {
        "wage": lambda p, d: d["lwage"] - p["a"] - jnp.exp(p["c"]) * d["educ"],
        "school": "educ ~ [huseduc ~ motheduc + age]",
    }
    options = {"instruments": {"wage": "motheduc + fatheduc"}, "start": {"a": 0, "c": -2}}
    result = gj.models.system(equations, table, method="twostep", **options)
    z = [table[["one", "motheduc", last]].to_numpy() for last in ("fatheduc", "age")]
    x = [table[["one", name]].to_numpy() for name in ("educ", "huseduc")]
    y = table[["lwage", "educ"]].to_numpy().T
    zx, zy = (
        scipy.linalg.block_diag(z[0].T @ x[0], z[1].T @ x[1]),
        np.append(y[0] @ z[0], y[1] @ z[1]),
    )
    gram = scipy.linalg.block_diag(*(own.T @ own for own in z))
    for _ in range(2):
        pull = np.linalg.solve(gram, zx).T
        b = np.linalg.solve(pull @ zx, pull @ zy).reshape(2, 2)
        moments = np.hstack([z[j] * (y[j] - x[j] @ b[j])[:, None] for j in (0, 1)])
        gram = moments.T @ moments
    p = result.params
    estimates = [p["a"], np.exp(p["c"]), p["school:Intercept"], p["school:huseduc"]]
    np.testing.assert_allclose(estimates, b.ravel(), rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "sur"}, "without instruments"),
        ({"cov": gj.Robust()}, "assumes homoskedastic"),
        ({"shared": {"b": ["consump:wage"]}}, "Did you mean 'consump:wages'"),
        ({"instruments": {"consum": "taxes"}}, "Did you mean 'consump'"),
        ({"equations": {"one": lambda p, d: d["gnp"] - p["a"]}}, "Pass `start`"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(gj.InputError, match=message):
        klein(**options)
