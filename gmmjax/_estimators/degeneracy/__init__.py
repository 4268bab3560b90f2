"""Screen the moments for degeneracy, once a first step has given an estimate.

A `Screen` records which moments are redundant, thin or exact. Nearly every sample passes a quick
check, which costs one matrix-vector product. The others go through `classification`, which defines
those terms. Nothing here is differentiated.
"""

import jax.numpy as jnp
from jax import Array

from gmmjax._covariance.capabilities import is_homoskedastic
from gmmjax._estimators import weight_matrices
from gmmjax._estimators.degeneracy import classification
from gmmjax._estimators.degeneracy.jacobians import is_negligible
from gmmjax._numerics.arrays import all_finite, diagonal, epsilon, only_if
from gmmjax._numerics.linalg import among, independent, whitener
from gmmjax._problem import Problem, Repair, Screen


def not_collinear(instruments: Array | None, count: int) -> Screen:
    """The screen that drops collinear instruments, given Z'Z/n. Without it, all are kept."""
    return Screen.of(jnp.ones(count, bool) if instruments is None else independent(instruments))


def before_any_estimate(problem: Problem) -> Screen:
    """The screen that needs no estimate, and so drops collinear instruments only."""
    instruments = weight_matrices.instrument_matrix(problem.moments, problem.start)
    return not_collinear(instruments, problem.moments.count)


def without_collinear(problem: Problem, theta: Array, screen: Screen) -> Screen:
    """Drop the moments that are linear combinations of earlier ones at any given θ."""
    gram = among(classification.row_gram(problem, theta), screen.keep)
    return Screen.of(screen.keep & (independent(gram) | ~all_finite(gram)))


def with_empty_repair(problem: Problem, screen: Screen) -> Screen:
    """Give a screen an empty `Repair`, to match the pytree structure that `screened` returns."""
    if not problem.handles_degeneracy or screen.repair is not None:
        return screen
    count = problem.moments.count
    empty = Repair(
        augmentation=jnp.zeros((count, min(count, len(problem.start)))),
        imposed=jnp.zeros(count, bool),
        projector=jnp.eye(count),
        scale=jnp.ones(count),
    )
    return screen._replace(repair=empty)


def _may_be_degenerate(problem: Problem, theta: Array, keep: Array) -> Array:
    """The quick check: whether S may be singular, or a combination of moments rest on one unit.

    A regression of a constant on the moments fits such a unit perfectly.
    """
    moments, cov = problem.moments, problem.cov
    units, (mean, jacobian) = cov.sampling.finest_units(moments), moments.mean_and_jacobian(theta)
    gram = classification.unit_gram(problem, theta)
    root = whitener(gram, keep)
    # The regression's rounding error exceeds this tolerance where a moment is tiny beside the terms
    # that it is computed from.
    tolerance = epsilon() ** 0.4
    is_tiny = is_negligible(diagonal(gram), jacobian, theta, 100 * epsilon() / tolerance)
    needs_check = ~all_finite(root) | jnp.any(keep & is_tiny)
    if not is_homoskedastic(cov):
        fitted = units.collect(lambda block: block.combined(theta, root @ mean @ root))
        # That error also grows with the condition number of the moments' correlations.
        tolerance += 100 * epsilon() * jnp.sum(root**2 * diagonal(gram))
        needs_check |= jnp.any((jnp.abs(1 - fitted) < tolerance) & (units.mass > 0))
    return needs_check & all_finite(gram, jacobian)


def screened(problem: Problem, theta: Array, earlier: Screen, *, strict: bool = False) -> Screen:
    """Screen the moments at an estimate θ, or only flag them if the program cannot classify.

    Args:
        earlier: The screen so far.
        strict: Leave out the moments that rest on too few units even if S has an inverse.
    """
    earlier = with_empty_repair(problem, earlier)
    # With more moments than rows, some are combinations of others in any sample. With more
    # parameters than moments, no weight is ever estimated.
    has_too_many_moments = problem.moments.count > problem.moments.rows
    is_underidentified = problem.moments.count < len(theta) - problem.region.restrictions
    if has_too_many_moments or is_underidentified:
        return earlier
    may_be_degenerate = earlier.may_be_degenerate | _may_be_degenerate(problem, theta, earlier.keep)
    if not problem.handles_degeneracy:
        return earlier._replace(may_be_degenerate=may_be_degenerate)

    must_classify = may_be_degenerate | earlier.redundant.any()
    return only_if(
        must_classify, lambda: classification.classify(problem, theta, earlier, strict), earlier
    )


def own_moments_only(problem: Problem, theta: Array, earlier: Screen) -> Screen:
    """The screen for a weight that inverts nothing, and so drops no moment. It finds only the
    moments that rest on one unit and determine a parameter of their own."""
    return classification.classify_single_unit_moments(problem, theta, earlier)
