"""From a statistic and the status of the fits behind it to a test, or to an error."""

from typing import Any

import numpy as np

from gmmjax._errors import ConvergenceError, IdentificationError, InputError, Status
from gmmjax._fit.fitted import Fitted
from gmmjax._numerics.arrays import is_traced
from gmmjax._results.hypothesis import TestResult
from gmmjax._results.result import Result


def require_result(result: Any) -> None:
    """Refuse what is not one fit with a covariance matrix. It need not carry its data."""
    if not isinstance(result, Result):
        raise InputError(f"This function takes the result of gj.fit, not {type(result)}.")
    if result.status.ndim:
        raise InputError("This is a batch of results. Apply the function to each with jax.vmap.")
    if result.vcov is None:
        raise InputError(
            "This fit has more parameters than moments, and so no standard errors to infer "
            "from. Add moments, or hold parameters still with `fixed`."
        )


def require_converged(result: Result, action: str) -> None:
    """For the functions that run on the host and cannot answer with NaN."""
    result._require_single(action)
    if not result.converged:
        raise InputError(
            f"{action} starts from an estimate, but this fit ended with the status "
            f"{Status(int(result.status)).name}. Fit it with throw=True to see the remedy."
        )


def raise_if_failed(result: Result, status: Any, what: str, remedy: str) -> None:
    """Raise for a failed inner fit. Under a transformation, or if the result was itself returned
    as a failure, the statistic is NaN instead."""
    if is_traced((status, result.status)) or status == Status.CONVERGED or not result.converged:
        return
    found = Status(int(status))
    unidentified = found in (Status.UNIDENTIFIED, Status.SINGULAR_COVARIANCE)
    error = IdentificationError if unidentified else ConvergenceError
    raise error(f"{what} failed with the status {found.name}. {remedy}")


def is_known_true(condition: Any) -> bool:
    return not is_traced(condition) and bool(np.any(condition))


def chi2_or_f(result: Result, stat: Any, df: Any, null: str, name: str) -> TestResult:
    """A chi-square test, or after a small-sample correction its F form."""
    if result.df_resid is None:
        return TestResult(stat, df, null, name=name)
    return TestResult(stat / df, df, null, name=name, df_denominator=result.df_resid)


def variance_factor(result: Result, fitted: Fitted) -> Any:
    """The small-sample factor that is in the result's covariance."""
    if result.df_resid is None:
        return 1.0
    return fitted.estimate.cov.small_sample(fitted.problem.moments, fitted.problem.dimension)[0]
