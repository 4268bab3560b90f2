"""Whether an estimate from the first part of a sample satisfies the moments of the rest."""

import jax.numpy as jnp
from jax import Array

from gmmjax._covariance.capabilities import inverse_root
from gmmjax._fit.fitted import Fitted
from gmmjax._inference.refit import refit
from gmmjax._tracing import compiling


@compiling.jit
def statistic(fitted: Fitted, date: Array) -> tuple[Array, Array]:
    """ḡ₂'(S₂/n₂ + G₂V₁G₂')⁻¹ḡ₂ at the first part's estimate (Ghysels and Hall, 1990), and the
    status of that fit."""
    problem, screen = fitted.problem, fitted.estimate.screen
    is_early = jnp.arange(problem.moments.rows) < date
    early = refit(fitted, problem.moments.scaled(is_early))
    late = problem.moments.scaled(~is_early)
    assert early.vcov is not None
    mean, jacobian = late.mean_and_jacobian(early.estimates)
    cov = problem.cov.tuned(late, early.estimates, screen.varying, unit_free=True)
    variance = cov.estimate(late, early.estimates) / late.nobs + jacobian @ early.vcov @ jacobian.T
    return jnp.sum((inverse_root(cov, variance, screen.keep) @ mean) ** 2), early.status
