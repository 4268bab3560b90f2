"""The same estimator on another sample."""

import jax.numpy as jnp

from gmmjax._fit import reading
from gmmjax._fit.fitted import Fitted, run
from gmmjax._fit.report import Report, report
from gmmjax._moments.base import Moments
from gmmjax._numerics.arrays import replace


def refit(fitted: Fitted, moments: Moments, small_sample: bool = False) -> Report:
    """The report for the free parameters, from a fit that starts at the estimate."""
    start = fitted.problem.region.clip(fitted.estimate.theta)
    problem = replace(fitted.problem, moments=moments, start=start)
    again, valid = run(problem, fitted.method, fitted.se), reading.is_valid(problem, ())
    return report(again, jnp.zeros_like(start), valid, fixed=(), small_sample=small_sample)
