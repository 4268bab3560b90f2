"""From a statistic and the status of the fits behind it to a test, or to an error."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gmmjax._errors import ConvergenceError, IdentificationError, InputError, Status
from gmmjax._fit.fitted import Fitted
from gmmjax._numerics.arrays import epsilon, is_traced
from gmmjax._results.hypothesis import TestResult, chi2_or_hotelling
from gmmjax._results.result import Result
from gmmjax._typing import AnyArray, Key, Scalar

DEFAULT_REPS = 999  # bootstrap replications, so that (1 + reps) times a usual size is whole


class Evaluation(NamedTuple):
    """A test at one value of the parameters, with the status of the fit under that null."""

    stat: AnyArray
    pvalue: AnyArray
    status: Array
    df: int | Array | None = None
    df_denominator: Scalar | None = None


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
    """Whether any element of a condition is true. A traced one is unknown, so this is false."""
    return not is_traced(condition) and bool(np.any(condition))


def chi2_or_f(result: Result, stat: Array, df: Array | int, null: str, name: str) -> TestResult:
    """A chi-square test, or after a small-sample correction its F form."""
    if result.df_resid is None or result.diagnostics.cov_df is not None:
        return chi2_or_hotelling(stat, df, result.df_resid, null, name)
    return TestResult(stat / df, df, null, name=name, df_denominator=result.df_resid)


def bootstrap_pvalue(stat: Array, draws: Array) -> Array:
    """The share of draws that are at least `stat`, with the sample counted as one more draw. A tie
    up to rounding counts as larger, and so does a failed draw, which is conservative."""
    exceeding = jnp.sum(~(lax.stop_gradient(draws) < stat * (1 - epsilon() ** 0.5)))
    return jnp.where(jnp.isnan(stat), jnp.nan, (1.0 + exceeding) / (1 + len(draws)))


def refuse_reps_without_key(key: Key | None, reps: int) -> None:
    if key is None and reps != DEFAULT_REPS:
        raise InputError("`reps` is the number of bootstrap draws, which need `key`. Pass key=0.")


def variance_factor(result: Result, fitted: Fitted) -> float | Array:
    """The small-sample factor that is in the result's covariance."""
    return 1.0 if result.df_resid is None else fitted.small_sample()[0]
