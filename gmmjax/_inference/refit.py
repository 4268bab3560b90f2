"""The same estimator on another sample."""

import jax.numpy as jnp

from gmmjax._fit import problem_setup, rerun_flags
from gmmjax._fit.fitted import Fitted, run
from gmmjax._fit.report import Report, report
from gmmjax._moments.base import Moments
from gmmjax._numerics.arrays import replace
from gmmjax._problem import Screen
from gmmjax._tracing import compiling


def _refit(fitted: Fitted, moments: Moments, *, small_sample: bool) -> tuple[Report, Screen]:
    start = fitted.problem.region.clip(fitted.estimate.theta)
    problem = replace(fitted.problem, moments=moments, start=start)
    # Under misspecification an estimated first weight adds to the variance of θ̂ (Lee, 2014).
    method = fitted.method
    if fitted.se == "misspecification":
        method = method.for_rows(moments.mass)
    again, valid = run(problem, method, fitted.se), problem_setup.is_valid(problem, ())
    figures = report(again, jnp.zeros_like(start), valid, fixed=(), small_sample=small_sample)
    return figures, again.estimate.screen


_compiled = compiling.jit(_refit, "small_sample")


def refit(fitted: Fitted, moments: Moments, small_sample: bool = False) -> Report:
    """The report for the free parameters, from a fit that starts at the estimate."""
    doubts = rerun_flags.active_flags()
    if doubts is None:
        return _compiled(fitted, moments, small_sample=small_sample)[0]
    quick = replace(fitted, problem=rerun_flags.in_batch(fitted.problem))
    figures, screen = _compiled(quick, moments, small_sample=small_sample)
    doubts.add(fitted.problem, screen)
    return figures
