"""Decide the part that each moment plays, once a first step has given an estimate.

Nearly every sample passes a quick look that costs one product with a vector. The others are
examined: see `examination`. Nothing here is differentiated.
"""

import jax.numpy as jnp
from jax import Array

from gmmjax._estimators import weight_matrices
from gmmjax._estimators.degeneracy import examination
from gmmjax._estimators.degeneracy.survey import is_quiet
from gmmjax._numerics.arrays import all_finite, epsilon, only_if
from gmmjax._numerics.linalg import among, independent, whitener
from gmmjax._problem import Problem, Repair, Screen


def not_collinear(instruments: Array | None, count: int) -> Screen:
    """What can be told from Z'Z/n, if there are instruments."""
    return Screen.of(jnp.ones(count, bool) if instruments is None else independent(instruments))


def before_any_estimate(problem: Problem) -> Screen:
    instruments = weight_matrices.instrument_matrix(problem.moments, problem.start)
    return not_collinear(instruments, problem.moments.count)


def without_repeats(problem: Problem, theta: Array, screen: Screen) -> Screen:
    """Leave out the moments that are combinations of earlier ones at θ, which is no estimate."""
    gram = among(examination.row_gram(problem, theta), screen.keep)
    return Screen.of(screen.keep & (independent(gram) | ~all_finite(gram)))


def with_room(problem: Problem, screen: Screen) -> Screen:
    """The same screen, in the shape that `screened` returns."""
    if not problem.handles_degeneracy or screen.repair is not None:
        return screen
    count = problem.moments.count
    nothing = Repair(
        augmentation=jnp.zeros((count, min(count, len(problem.start)))),
        imposed=jnp.zeros(count, bool),
        projector=jnp.eye(count),
        scale=jnp.ones(count),
    )
    return screen._replace(repair=nothing)


def _is_doubtful(problem: Problem, theta: Array, keep: Array) -> Array:
    """Whether S may be singular, or some combination of the moments rest on one unit alone.

    Such a unit is fitted perfectly by a regression on the moments, that of a constant included.
    """
    moments, cov = problem.moments, problem.cov
    units, (mean, jacobian) = cov.finest_units(moments), moments.mean_and_jacobian(theta)
    gram = examination.unit_gram(problem, theta)
    root = whitener(gram, keep)
    # The fit below is wrong by more than this where a moment is so small beside its own terms.
    room = epsilon() ** 0.4
    quiet = is_quiet(jnp.diagonal(gram), jacobian, theta, 100 * epsilon() / room)
    doubtful = ~all_finite(root) | jnp.any(keep & quiet)
    if not cov.is_homoskedastic:
        fit = units.collect(lambda block: block.combined(theta, root @ mean @ root))
        # Its error also grows with the condition number of the moments' correlations.
        room += 100 * epsilon() * jnp.sum(root**2 * jnp.diagonal(gram))
        doubtful |= jnp.any((jnp.abs(1 - fit) < room) & (units.mass > 0))
    return doubtful & all_finite(gram, jacobian)


def screened(problem: Problem, theta: Array, earlier: Screen, *, strict: bool = False) -> Screen:
    """The screen at an estimate θ.

    Args:
        earlier: What is known so far.
        strict: Leave out the moments that rest on too few units even if S has an inverse.
    """
    earlier = with_room(problem, earlier)
    # With more moments than rows some repeat others in any sample, and with more parameters than
    # moments no weight is ever estimated.
    if (
        not len(theta) - problem.region.restrictions
        <= problem.moments.count
        <= problem.moments.rows
    ):
        return earlier
    doubtful = earlier.may_be_degenerate | _is_doubtful(problem, theta, earlier.keep)
    if not problem.handles_degeneracy:
        return earlier._replace(may_be_degenerate=doubtful)

    wanted = doubtful | earlier.redundant.any()
    return only_if(wanted, lambda: examination.examined(problem, theta, earlier, strict), earlier)


def own_moments_only(problem: Problem, theta: Array, earlier: Screen) -> Screen:
    """For a weight that needs no inverse, and so leaves no moment out."""
    return examination.with_own_moments(problem, theta, earlier)
