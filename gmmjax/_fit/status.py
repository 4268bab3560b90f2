"""Decide whether a fit succeeded, from measurements at its estimate."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmmjax._errors import Status
from gmmjax._estimators import just_identified
from gmmjax._estimators.capabilities import is_stepwise
from gmmjax._fit.fitted import Fitted
from gmmjax._numerics.arrays import (
    all_finite,
    diagonal,
    epsilon,
    matmul,
    matvec,
    norm,
    positive_or_one,
    safe_sqrt,
    tolerances,
    vecmat,
)
from gmmjax._numerics.linalg import among, reflect_negative, scaled_svd, svd
from gmmjax._solvers.criterion import first_failure
from gmmjax._solvers.quadratic_model import in_standard_errors, within_rounding

_MIN_INVOLVEMENT = 1e-4  # the squared length in the null space that gets a parameter named

# These are reported before a low rank, which is often only their consequence.
_BEFORE_RANK = (
    Status.NOT_FINITE,
    Status.INFEASIBLE_CONSTRAINT,
    Status.SINGULAR_COVARIANCE,
    Status.OUTSIDE_CONVEX_HULL,
    Status.NEARLY_COLLINEAR,
    Status.FLAT_CRITERION,
)


class Identification(NamedTuple):
    rank: Array
    condition: Array
    unidentified: Array  # the parameters that the null space involves


class Judgement(NamedTuple):
    """The status, and the measurements behind it. `Diagnostics` explains them."""

    status: Array
    identification: Identification
    has_std_errors: Array
    optimality: Array
    no_variance: Array


def _rank_of(fitted: Fitted, jacobian: Array) -> Identification:
    region = fitted.problem.region
    if region.constraint is None:
        _, (_, values, inverse_values, right) = scaled_svd(jacobian)
    else:
        scale = positive_or_one(norm(jacobian, axis=0))
        normals = region.normals(fitted.estimate.theta) / scale
        normals /= positive_or_one(norm(normals, axis=1))[:, None]
        _, values, inverse_values, right = svd(jnp.concatenate([jacobian / scale, normals]))
    is_nonzero = inverse_values > 0
    involved = 1 - vecmat(is_nonzero, right**2) > _MIN_INVOLVEMENT
    least = values[-1] if region.padding is None else values[len(values) - 1 - region.padding]
    return Identification(is_nonzero.sum(), values[0] / least, involved)


def _identification(fitted: Fitted) -> Identification:
    """The Jacobian must have full rank both when freed of units and as the weight sees it."""
    estimate = fitted.estimate
    kept = jnp.where(estimate.screen.redundant[:, None], 0, estimate.jacobian)
    plain = _rank_of(fitted, kept / estimate.row_scale[:, None])
    weighted = _rank_of(fitted, matmul(fitted.root, estimate.jacobian))
    involved = jnp.where(plain.rank <= weighted.rank, plain.unidentified, weighted.unidentified)
    return Identification(jnp.minimum(plain.rank, weighted.rank), plain.condition, involved)


def _remaining_step(fitted: Fitted, root: Array, errors: Array) -> Array:
    """The Gauss-Newton step under a weight, in standard errors."""
    estimate = fitted.estimate
    step = matvec(fitted.problem.influence(estimate.theta, estimate.jacobian, root), estimate.mean)
    whitened = matmul(root, estimate.jacobian)
    settled = within_rounding(estimate.theta, whitened, matvec(whitened, step))
    return jnp.where(settled, 0, in_standard_errors(step, errors))


def _is_least_squares(fitted: Fitted) -> bool:
    """Whether the estimate must leave no Gauss-Newton step under its own weight."""
    problem, method = fitted.problem, fitted.method
    least_squares = is_stepwise(method) or just_identified.is_solved(method, problem)
    return least_squares and problem.region.lower is None


def _is_linear_solve(fitted: Fitted) -> bool:
    return fitted.problem.moments.is_affine and fitted.problem.region.is_unrestricted


def _least_scale(fitted: Fitted) -> Array:
    """The least length against which a step is measured.

    Where a standard error is zero, as it is for a parameter that a constraint or an exact
    moment fixes, a step is judged beside the parameter itself.
    """
    return epsilon() ** 0.5 * jnp.abs(fitted.estimate.theta)


def _rounding_in_errors(fitted: Fitted) -> Array:
    """The size below which each standard error is only rounding error. Sums within clusters can
    cancel wholly, so the limit is set by the rows."""
    problem, estimate = fitted.problem, fitted.estimate
    if not problem.cov.sampling.has_clusters:
        return jnp.zeros_like(estimate.theta)
    influence = problem.influence(estimate.theta, estimate.jacobian, fitted.root)
    variances = problem.moments.mean_square(estimate.theta, influence) / problem.moments.nobs
    return epsilon() ** 0.25 * jnp.sqrt(variances)


def _is_saddle(fitted: Fitted) -> Array:
    """Whether the moments are the gradient of a loss that curves downwards at the estimate."""
    if not fitted.problem.moments.is_gradient or fitted.problem.region.constraint is not None:
        return jnp.array(False)
    inside = ~fitted.problem.region.on_bound(fitted.estimate.theta)
    return reflect_negative(among(fitted.estimate.jacobian, inside))[1]


def _fits_perfectly(fitted: Fitted) -> Array:
    """Whether no moment varies, in a fit that needs their variance for its weight."""
    screen = fitted.estimate.screen
    if not fitted.method.is_efficient or just_identified.solves_equations(fitted.problem):
        return jnp.array(False)
    return jnp.all(screen.exact | ~screen.keep)


def next_step(fitted: Fitted, vcov: Array | None) -> Array | None:
    """How far one more reweighting would move a two-step estimate, in standard errors."""
    if vcov is None or fitted.estimate.first_root is None or not fitted.method.is_efficient:
        return None
    errors = jnp.maximum(safe_sqrt(diagonal(vcov)), _rounding_in_errors(fitted))
    return _remaining_step(fitted, fitted.estimate.efficient_root, errors)


def judge(fitted: Fitted, vcov: Array | None, valid: Array) -> Judgement:
    estimate, solution = fitted.estimate, fitted.estimate.solution
    identification = _identification(fitted)
    padding = fitted.problem.region.padding
    low_rank = identification.rank < len(estimate.theta) - (0 if padding is None else padding)
    has_std_errors = ~solution.is_coarse & (vcov is not None)

    status, optimality = solution.status, solution.optimality
    no_variance = jnp.zeros(len(estimate.theta), bool)
    if vcov is not None:
        errors, least = safe_sqrt(diagonal(vcov)), _rounding_in_errors(fitted)
        no_variance, errors = errors < least, jnp.maximum(errors, least)
        if _is_least_squares(fitted):
            # Nothing has measured a linear solve. A solver's own measure can be blind to a moment
            # that has all but vanished, as one does when an estimate runs off to infinity.
            remaining = _remaining_step(
                fitted, fitted.root, jnp.maximum(errors, _least_scale(fitted))
            )
            was_measured = solution.is_nonsmooth | (optimality > tolerances().stalled)
            if _is_linear_solve(fitted):
                optimality = jnp.maximum(optimality, remaining)
            inaccurate = ~was_measured & (remaining > 10 * tolerances().stalled)
            status = first_failure(
                ((status == Status.CONVERGED) & inaccurate, Status.STALLED), otherwise=status
            )

    usable = all_finite(estimate.jacobian, estimate.moment_cov, fitted.root)
    status = first_failure(
        (~valid, Status.INVALID_INPUT),
        *((status == failure, failure) for failure in _BEFORE_RANK),
        ((status == Status.UNIDENTIFIED) & ~all_finite(estimate.jacobian), Status.NOT_FINITE),
        (has_std_errors & low_rank & usable, Status.UNIDENTIFIED),
        (status != Status.CONVERGED, status),
        (_fits_perfectly(fitted), Status.UNIDENTIFIED),
        (solution.is_flat, Status.FLAT_CRITERION),
        (_is_saddle(fitted), Status.NOT_A_MINIMUM),
        (~all_finite(estimate.jacobian, estimate.moment_cov), Status.NOT_FINITE),
        (has_std_errors & ~all_finite(fitted.root), Status.SINGULAR_COVARIANCE),
    )
    return Judgement(status, identification, has_std_errors, optimality, no_variance)
