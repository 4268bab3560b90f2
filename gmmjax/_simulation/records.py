"""The few numbers that a study keeps of each output. The rest is never computed."""

from typing import TypeAlias

import jax.numpy as jnp
from jax import Array

from gmmjax._errors import InputError, Status
from gmmjax._results.estimates import Estimates
from gmmjax._results.hypothesis import TestResult
from gmmjax._results.result import Result
from gmmjax._typing import Scalar, Vector

#: What a study can keep of one estimator.
Output: TypeAlias = Result | Estimates | TestResult | Scalar | Vector
Records: TypeAlias = dict[str, dict[str, Array]]


def _of_result(result: Result) -> dict[str, Array]:
    return {
        "estimates": result.estimates,
        "std_errors": result.flat_std_errors,
        "status": result.status,
        "j_stat": result.j_test.stat,
        "j_df": result.j_test.df,
    }


def _of_estimates(value: Estimates) -> dict[str, Array]:
    """The same fields as for a fit, with no test of overidentifying restrictions."""
    # `std_errors` reads a negative variance as zero, which would pass for a valid one.
    std_errors = jnp.sqrt(jnp.diagonal(value.vcov))
    is_finite = jnp.isfinite(value.estimates).all() & jnp.isfinite(std_errors).all()
    return {
        "estimates": value.estimates,
        "std_errors": std_errors,
        "status": jnp.where(is_finite, Status.CONVERGED.value, Status.NOT_FINITE.value),
        "j_stat": jnp.array(jnp.nan),
        "j_df": jnp.array(0),
    }


def record(name: str, value: Output) -> Records:
    """The output under its name, followed by any tests that it carries."""
    if isinstance(value, TestResult):
        return {name: {"stat": value.stat, "pvalue": value.pvalue}}
    if not isinstance(value, Result | Estimates):
        try:
            return {name: {"value": jnp.asarray(value)}}
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{name!r} is a {type(value).__name__}. A study keeps a Result, a TestResult, an "
                "array or gj.Estimates(estimates, std_errors=...) under each name."
            ) from error
    if value.estimates.ndim > 1:
        raise InputError(f"{name!r} is a batch of results. Give each its own name, or use `grid`.")
    if isinstance(value, Estimates) and len(set(value.names)) < len(value.names):
        raise InputError(f"{name!r} has two estimates of the same name. Give each its own.")
    fit = _of_result(value) if isinstance(value, Result) else _of_estimates(value)
    if value.df_resid is not None:
        fit["df_resid"] = value.df_resid
    records = {name: fit}
    if isinstance(value, Result):
        if value.j_test.df_denominator is not None:
            fit["j_pvalue"] = jnp.asarray(value.j_test.pvalue)
        for label, test in value.tests.items():
            records |= record(f"{name}: {label}", test)
    return records
