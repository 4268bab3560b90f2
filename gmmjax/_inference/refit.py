"""The same estimator on another sample."""

import jax.numpy as jnp

from gmmjax._estimators.capabilities import for_rows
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
        method = for_rows(method, moments.mass)
    refitted = run(problem, method, fitted.se)
    valid = problem_setup.is_valid(problem, ())
    figures = report(refitted, jnp.zeros_like(start), valid, fixed=(), small_sample=small_sample)
    return figures, refitted.estimate.screen


_compiled_refit = compiling.jit(_refit, "small_sample")


def refit(fitted: Fitted, moments: Moments, small_sample: bool = False) -> Report:
    """The report for the free parameters, from a fit that starts at the estimate."""
    flags = rerun_flags.active_flags()
    if flags is None:
        return _compiled_refit(fitted, moments, small_sample=small_sample)[0]
    # In a batch, a sample with degenerate moments is only flagged, and is run again afterwards.
    batched = replace(fitted, problem=rerun_flags.in_batch(fitted.problem))
    figures, screen = _compiled_refit(batched, moments, small_sample=small_sample)
    flags.add(fitted.problem, screen)
    return figures
