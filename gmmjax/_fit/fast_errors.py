"""The errors, J and status of a fit, without the Gram matrix S at its estimate.

A study keeps nothing else of a fit, so XLA then never forms that matrix. The sandwich M S M' needs
only the k series M g_i. An efficient weight minimises it, so a weight that is off by ε changes it
by ε², which for the solver's last step is rounding error.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmmjax._fit.fitted import Fitted
from gmmjax._moments.base import Block
from gmmjax._numerics.arrays import replace

# With fewer moments, in all or for each parameter, S itself is as cheap.
_FEW_MOMENTS, _MOMENTS_FOR_EACH = 8, 6


class Shortcut(NamedTuple):
    fitted: Fitted  # whose `moment_cov` has only its diagonal
    vcov: Array


def _is_worthwhile(fitted: Fitted) -> bool:
    problem, method = fitted.problem, fitted.method
    if (
        not problem.in_study
        or problem.handles_degeneracy
        or not problem.cov.is_gram_of(problem.moments)
    ):
        return False
    # Where the last weight is S⁻¹ at the estimate, these three forms are one.
    forms = ("sandwich", "efficient", "weight") if method.has_own_criterion else ("sandwich",)
    least = max(_FEW_MOMENTS, _MOMENTS_FOR_EACH * len(problem.start))
    return fitted.se in forms and problem.moments.count >= least


def outline(fitted: Fitted) -> Shortcut | None:
    """`None` if the fit needs S at its estimate, or would gain nothing."""
    estimate = fitted.method.outline(fitted.estimate) if _is_worthwhile(fitted) else None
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
    return Shortcut(replace(fitted, estimate=diagonal), middle / moments.nobs)
