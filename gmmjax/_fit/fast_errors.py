"""The standard errors, J and status of a fit, without the Gram matrix S at its estimate.

If a study reads only these, XLA never forms that matrix. The sandwich M S M' needs only
the k series M g_i. An efficient weight minimises it, so a weight that is off by ε changes it
by ε², which for the solver's last step is rounding error.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmmjax._covariance.capabilities import is_gram_of
from gmmjax._estimators.base import HasFastErrors
from gmmjax._estimators.capabilities import has_own_criterion
from gmmjax._fit.fitted import Fitted
from gmmjax._moments.base import Block
from gmmjax._numerics.arrays import replace
from gmmjax._tracing.retracing import is_users_class

# With fewer moments, in all or for each parameter, S itself is as cheap.
_MIN_MOMENTS = 8
_MIN_MOMENTS_PER_PARAMETER = 6


class FastErrors(NamedTuple):
    fitted: Fitted  # whose `moment_cov` has only its diagonal
    vcov: Array


def _is_worthwhile(fitted: Fitted) -> bool:
    problem, method = fitted.problem, fitted.method
    if (
        not problem.in_study
        or problem.handles_degeneracy
        or not is_gram_of(problem.cov, problem.moments)
    ):
        return False
    # Where the last weight is S⁻¹ at the estimate, these three forms are one.
    forms = ("sandwich", "efficient", "weight") if has_own_criterion(method) else ("sandwich",)
    least = max(_MIN_MOMENTS, _MIN_MOMENTS_PER_PARAMETER * len(problem.start))
    return fitted.se in forms and problem.moments.count >= least


def fast_errors(fitted: Fitted) -> FastErrors | None:
    """`None` if the fit needs S at its estimate, or would gain nothing."""
    method = fitted.method
    if not isinstance(method, HasFastErrors) or is_users_class(method):
        return None
    if not _is_worthwhile(fitted):
        return None
    estimate = method.with_weight_from_last_step(fitted.estimate)
    if estimate is None:
        return None
    problem = fitted.problem.prepared()
    moments, theta = problem.moments, estimate.theta
    shares = estimate.probabilities
    if shares is None:
        shares = moments.mass / moments.nobs
    influence = problem.influence(theta, estimate.jacobian, estimate.root)

    def term(block: Block) -> tuple[Array, Array]:
        share = block.own * block.cut(shares)
        series = jnp.stack([block.moments.combined(theta, row) for row in influence])
        return block.moments.contributions(theta) ** 2 @ share, (series * share) @ series.T

    variances, middle = moments.add_up(term)
    diagonal = replace(estimate, moment_cov=jnp.diag(variances))
    return FastErrors(replace(fitted, estimate=diagonal), middle / moments.nobs)
