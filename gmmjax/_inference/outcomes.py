"""From a statistic and the status of the fits behind it to a test, or to an error."""

import numpy as np
from jax import Array

from gmmjax._errors import ConvergenceError, IdentificationError, Status
from gmmjax._fit.fitted import Fitted
from gmmjax._numerics.arrays import is_traced
from gmmjax._results.hypothesis import TestResult
from gmmjax._results.result import Result
from gmmjax._typing import AnyArray


def raise_if_failed(result: Result, status: Array, what: str, remedy: str) -> None:
    """Raise for a failed inner fit. Under a transformation, or if the result was itself returned
    as a failure, the statistic is NaN instead."""
    if is_traced((status, result.status)) or status == Status.CONVERGED or not result.converged:
        return
    failure = Status(int(status))
    unidentified = failure in (Status.UNIDENTIFIED, Status.SINGULAR_COVARIANCE)
    error = IdentificationError if unidentified else ConvergenceError
    raise error(f"{what} failed with the status {failure.name}. {remedy}")


def is_known_true(condition: bool | np.bool_ | AnyArray) -> bool:
    return not is_traced(condition) and bool(np.any(condition))


def chi2_or_f(result: Result, stat: Array, df: Array | int, null: str, name: str) -> TestResult:
    """A chi-square test, or after a small-sample correction its F form."""
    if result.df_resid is None:
        return TestResult(stat, df, null, name=name)
    return TestResult(stat / df, df, null, name=name, df_denominator=result.df_resid)


def variance_factor(result: Result, fitted: Fitted) -> float | Array:
    """The small-sample factor that is in the result's covariance."""
    if result.df_resid is None:
        return 1.0
    parameters = fitted.problem.dimension_at(fitted.estimate.theta)
    return fitted.estimate.cov.small_sample(fitted.problem.moments, parameters)[0]
