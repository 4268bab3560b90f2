"""Reference cases, their data and their models, for any test to share.

    result = gj.fit(*cases.hall(), method="cue")
    cases.assert_matches(result, cases.load("hall_cue"))

Every builder starts from naive values, far from the estimate.
"""

import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import gmmjax as gj
from gmmjax import datasets

REFERENCE = Path(__file__).resolve().parent / "reference"
NOT_DISTRIBUTED = {
    "greene_income": "reference/data/greene_income.csv",
    "german_health_1988": "reference/data/german_health_1988.csv",
    "card_with_weights": "stata/card.csv",
}

# In standard errors for estimates; relative for errors and statistics.
TOLERANCE = 1e-5

Case = dict[str, Any]


class Model(NamedTuple):
    """The positional arguments of `gj.fit`."""

    moments: Any
    data: Any
    start: Any


def load(name: str) -> Case:
    """The reference case in `reference/values/<name>.json`."""
    return json.loads((REFERENCE / "values" / f"{name}.json").read_text(encoding="utf-8"))


def data(name: str) -> pd.DataFrame:
    """A data set, named with or without `.csv`. Skips the test if it is not distributed."""
    name = name.removesuffix(".csv")
    path = REFERENCE / "data" / f"{name}.csv"
    if name in NOT_DISTRIBUTED:
        shared = Path(os.environ.get("GMMJAX_SHARED") or REFERENCE.parents[2] / "shared")
        path = shared / NOT_DISTRIBUTED[name]
        if not path.exists():
            pytest.skip(f"{path.name} may not be redistributed; see tests/reference/README.md")
    return pd.read_csv(path) if path.exists() else datasets.load(name)


def tolerance(case: Case, field: str) -> float:
    """The relative tolerance for a field: ours, or the case's own if that is looser."""
    return max(TOLERANCE, case.get("rtol_except", {}).get(field, case.get("rtol", 0.0)))


def assert_close(actual: Any, case: Case, field: str) -> None:
    """Compare errors, a matrix or a number with `case[field]`, in relative terms."""
    np.testing.assert_allclose(actual, case[field], rtol=tolerance(case, field), err_msg=field)


def assert_estimates(actual: Any, case: Case, field: str = "params", se: str = "se") -> None:
    """Compare estimates with `case[field]`, in units of the standard errors `case[se]`."""
    expected, scale = np.asarray(case[field]), np.asarray(case[se])
    own = case.get("rtol_except", {}).get(field, 0.0)
    allowed = np.maximum(TOLERANCE, own * np.abs(expected) / scale)
    assert np.shape(actual) == expected.shape
    gap = np.abs(np.asarray(actual) - expected) / scale
    assert np.all(gap <= allowed), f"{field} is off by {gap} standard errors"


def assert_test(test: Any, case: Case, field: str) -> None:
    """Compare a `gj.TestResult` with the chi-square test in `case[field]`."""
    expected, rtol = case[field], tolerance(case, field)
    assert test.df == expected["df"]
    np.testing.assert_allclose(test.stat, expected["stat"], rtol=rtol, err_msg=field)
    # In the tail, log p moves by about half the change in the statistic.
    rtol *= max(1.0, expected["stat"])
    np.testing.assert_allclose(test.pvalue, expected["pvalue"], rtol=rtol, err_msg=field)


def errors(result: Any) -> np.ndarray:
    """The standard errors as a vector, in the order of `result.names`."""
    return np.sqrt(np.diag(result.vcov))


def assert_matches(result: Any, case: Case, *, se: str | None = None, j: str | None = None) -> None:
    """Compare a fit's estimates, errors and test of overidentification with a case.

    `se` and `j` name the case's fields. By default they are those that a fit with default
    settings reports: the sandwich errors, and the likelihood ratio for the EL family.
    """
    se = se or ("se_sandwich" if "se_sandwich" in case else "se")
    j = j or next((field for field in ("LR", "J") if field in case), None)
    assert result.converged
    if "n" in case:
        assert result.nobs == case["n"]
    assert_estimates(result.estimates, case, se=se)
    assert_close(errors(result), case, se)
    if j is not None:
        assert_test(result.j_test, case, j)


def hall() -> Model:
    """The consumption Euler equation, with two lags of growth and returns as instruments."""
    table = data("hall").assign(const=1.0)
    lags = {f"{x}_{lag}": table[x].shift(lag) for x in ("consrat", "ewr") for lag in (1, 2)}

    def residual(p, d):
        return p["delta"] * d["ewr"] * d["consrat"] ** (p["alpha"] - 1) - 1

    moments = gj.Instrumented(residual, ["const", *lags])
    return Model(moments, table.assign(**lags).iloc[2:], {"alpha": 0.5, "delta": 0.5})


def mroz() -> Model:
    """The linear wage equation, with the family's schooling as instruments for her own."""
    table = data("mroz").query("inlf == 1").assign(const=1.0, expersq=lambda t: t["exper"] ** 2)
    exogenous = ["const", "exper", "expersq"]

    def residual(b, d):
        return d["lwage"] - d[[*exogenous, "educ"]] @ b

    moments = gj.Instrumented(residual, [*exogenous, "motheduc", "fatheduc", "huseduc"])
    return Model(moments, table, np.zeros(4))


def birthweight(error: str = "additive") -> Model:
    """Birth weight with an exponential mean and an "additive" or "multiplicative" error."""
    regressors = ["const", "cigs", "parity", "white", "male"]
    instruments = ["const", "parity", "white", "male", "fatheduc", "motheduc", "faminc", "cigtax"]

    def additive(b, d):
        return d["bwght"] - jnp.exp(d[regressors] @ b)

    def multiplicative(b, d):
        return d["bwght"] * jnp.exp(-d[regressors] @ b) - 1

    residual = {"additive": additive, "multiplicative": multiplicative}[error]
    table = data("birthweight").assign(const=1.0)
    return Model(gj.Instrumented(residual, instruments), table, np.zeros(5))
