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
from gmmjax._moments.base import Moments, Summary
from gmmjax._numerics.arrays import all_finite, diagonal, epsilon, matvec, only_if, select, vecmat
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


def _may_be_degenerate(problem: Problem, at: Summary, keep: Array) -> Array:
    """The quick check: whether S may be singular, or a combination of moments rest on one unit.

    A regression of a constant on the moments fits such a unit perfectly.
    """
    root, variances = whitener(at.gram, keep), diagonal(at.gram)
    # The regression's rounding error exceeds this tolerance where a moment is tiny beside the terms
    # that it is computed from.
    tolerance = epsilon() ** 0.4
    is_tiny = is_negligible(variances, at.jacobian, at.theta, 100 * epsilon() / tolerance)
    needs_check = ~all_finite(diagonal(root)) | jnp.any(keep & is_tiny)
    if not is_homoskedastic(problem.cov):
        units = problem.cov.sampling.finest_units(problem.moments)
        coefficients = vecmat(matvec(root, at.mean), root)
        # That error also grows with the condition number of the moments' correlations.
        tolerance += 100 * epsilon() * jnp.sum(matvec(root**2, variances))

        def perfect_fits(block: Moments, mass: Array) -> Array:
            gaps = jnp.abs(1 - block.combined(at.theta, coefficients))
            return jnp.where(gaps < tolerance, 1.0, 0) @ mass

        needs_check |= units.total(perfect_fits) > 0
    return needs_check & all_finite(variances, at.jacobian)


def screened(
    problem: Problem,
    at: Summary,
    earlier: Screen,
    *,
    is_due: Array | bool = True,
    strict: bool = False,
) -> Screen:
    """Screen the moments at an estimate θ, or only flag them if the program cannot classify.

    Args:
        earlier: The screen so far.
        is_due: Whether to screen at all. If not, the screen stays as it is.
        strict: Leave out the moments that rest on too few units even if S has an inverse.
    """
    earlier = with_empty_repair(problem, earlier)
    # With more moments than rows, some are combinations of others in any sample. With more
    # parameters than moments, no weight is ever estimated.
    has_too_many_moments = problem.moments.count > problem.moments.rows
    is_underidentified = problem.moments.count < len(at.theta) - problem.region.restrictions
    if has_too_many_moments or is_underidentified:
        return earlier
    is_suspect = is_due & _may_be_degenerate(problem, at, earlier.keep)
    if not problem.handles_degeneracy:
        return earlier._replace(may_be_degenerate=earlier.may_be_degenerate | is_suspect)

    is_suspect |= is_due & (earlier.may_be_degenerate | earlier.redundant.any())
    return only_if(
        is_suspect, lambda: classification.classify(problem, at, earlier, strict), earlier
    )


def own_moments_only(
    problem: Problem, at: Summary, earlier: Screen, *, is_due: Array | bool = True
) -> Screen:
    """The screen for a weight that inverts nothing, and so drops no moment. It finds only the
    moments that rest on one unit and determine a parameter of their own."""
    found = classification.classify_single_unit_moments(problem, at, earlier)
    return select(jnp.asarray(is_due), found, earlier)
