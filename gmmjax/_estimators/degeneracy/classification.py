"""Tell apart the three reasons for which a combination of the moments can have no variance.

- It is *redundant* if it is zero in every row, and so is its Jacobian. It is dropped.
- It is *thin* if some moments rest on fewer units than there are of them. Its zero variance is an
  accident of the sample, so those moments are left out of an efficient weight.
- It is *exact* if the estimate made it zero, as it does with the residual of a row that has its own
  dummy. It then holds exactly, through the augmentation of a `Repair`.

Ranks are judged at a *probe*, a point a little away from the estimate, where nothing is zero merely
because it was fitted. So no decision turns on whether rounding gave exactly zero. The
*augmentation* is the matrix F for which S + FF' has an inverse: see `Repair`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmmjax._covariance.capabilities import is_estimated, is_homoskedastic
from gmmjax._estimators import weight_matrices
from gmmjax._estimators.degeneracy.jacobians import (
    UnitJacobians,
    golden_sequence,
    is_constant,
    unit_jacobians,
)
from gmmjax._moments.base import Moments, Summary
from gmmjax._moments.kinds import as_instrumented
from gmmjax._numerics.arrays import all_finite, diagonal, epsilon, matmul, norm, positive_or_one
from gmmjax._numerics.collinearity import is_nothing
from gmmjax._numerics.linalg import (
    among,
    independent,
    left_inverse,
    residual_maker,
    whitener,
)
from gmmjax._numerics.subroutines import subroutine
from gmmjax._numerics.subspaces import negligible, null_projector, row_projector
from gmmjax._problem import Problem, Repair, Screen


class _Grams(NamedTuple):
    """The estimate and the probe, each with the units' Gram matrix there, and ḡ at the first."""

    theta: Array
    mean: Array
    gram: Array
    probe: Array
    probe_gram: Array


def row_gram(problem: Problem, theta: Array) -> Array:
    """A matrix that is singular at θ only if some moments are combinations of others there."""
    if is_homoskedastic(problem.cov):
        return problem.cov.estimate(problem.moments, theta)
    return problem.moments.gram(theta) / problem.moments.nobs


@subroutine
def _independent_among(matrix: Array, augmentation: Array, chosen: Array) -> Array:
    """The chosen moments that are linearly independent of earlier ones under `matrix` + FF'."""
    return independent(matrix + augmentation @ augmentation.T, chosen)


def _probe_point(problem: Problem, theta: Array, parameter_scale: Array) -> Array:
    """A point about a hundredth of a standard error away, or θ if the moments fail there."""
    count = jnp.minimum(problem.moments.nobs, jnp.sum(problem.moments.mass > 0))
    step = epsilon() ** 0.125 * parameter_scale / jnp.sqrt(count)
    step = step * (2 + golden_sequence(len(theta))) / 2  # unequal, so that no symmetry holds
    if not problem.moments.is_affine:
        # A parameter that has little effect here may have a vast one further away.
        step = jnp.minimum(step, epsilon() ** 0.125 * jnp.maximum(jnp.abs(theta), 1))
    forward, backward = problem.region.clip(theta + step), problem.region.clip(theta - step)
    probe = jnp.where(forward == theta + step, forward, backward)
    return jnp.where(all_finite(problem.moments.mean(probe)), probe, theta)


def _redundant_moments(
    problem: Problem, gram: Array, derivatives: UnitJacobians, known: Array
) -> Array:
    """The moments whose values and Jacobian are both combinations of earlier moments'.

    `gram` is the rows' Gram matrix at the probe, and `known` holds those found so far. For a single
    instrumented equation, the collinear instruments in `known` are all that there are.
    """
    instrumented = as_instrumented(problem.moments)
    if instrumented is not None and instrumented.equation[-1] == 0:
        return known
    slopes = jnp.hstack(derivatives.jacobians * derivatives.parameter_scale)
    return ~_independent_among(gram, slopes, ~known)


def _is_imprecise(problem: Problem, probe: Array, gram: Array, redundant: Array) -> Array:
    """Whether a moment that the Gram matrix called redundant is only nearly so in the rows."""
    moments, instrumented = problem.moments, as_instrumented(problem.moments)
    is_whole = jnp.zeros(moments.count, bool)
    instruments = weight_matrices.instrument_matrix(moments, probe)
    if instrumented is not None and instruments is not None:
        # Repeated equations show in the moments and not in the instruments.
        gram, redundant = instruments, ~independent(instruments)
        moments = weight_matrices.instruments_of(instrumented)
        is_whole = weight_matrices.is_whole(moments, probe)
    mixing = residual_maker(gram, ~redundant)
    residual_size = jnp.sqrt(moments.mean_square(probe, mixing))
    is_nonzero = ~is_nothing(residual_size, mixing, jnp.sqrt(diagonal(gram)), is_whole)
    return jnp.any(redundant & is_nonzero & jnp.isfinite(residual_size))


def _ordinary_units(
    units: Moments, grams: _Grams, single_unit_effects: Array, spanning: Array, nobs: Array
) -> tuple[Array, Array]:
    """The units with a leverage below one, and whether any moment rests on them.

    A unit has a leverage of one if some combination of the moments is zero in every other unit. The
    moments that determine parameters of their own are partialled out first. `spanning` holds
    the moments that are independent at the probe.
    """
    root = whitener(grams.probe_gram + single_unit_effects @ single_unit_effects.T, spanning)
    whitened = root @ single_unit_effects
    root -= whitened @ left_inverse(whitened) @ root

    def leverage(block: Moments) -> Array:
        return block.mass * jnp.sum(block.combined(grams.probe, root) ** 2, axis=0) / nobs

    leverages = units.collect(leverage)
    is_ordinary = leverages < 1 - epsilon() ** 0.25
    # Leverages add up to the rank, which is a whole number.
    return is_ordinary, leverages @ is_ordinary > 0.5


def _exact_directions(
    derivatives: UnitJacobians, gram: Array, augmentation: Array, keep: Array
) -> Array:
    """The projector on the directions that move the combinations which still have no variance."""
    varying = _independent_among(gram, augmentation, keep)
    augmented = among(gram + augmentation @ augmentation.T, keep)
    combinations = residual_maker(augmented, varying) * derivatives.scale
    factors = (keep & ~varying) / positive_or_one(norm(combinations, axis=1))
    return row_projector(factors[:, None] * matmul(combinations, derivatives.orthonormal))


def _make_repair(derivatives: UnitJacobians, augmentation: Array, candidates: Array) -> Repair:
    """The repair that imposes those candidates which the augmentation can satisfy one by one."""
    gram = augmentation @ augmentation.T
    imposed = independent(gram, candidates)
    root = whitener(gram, imposed)
    moves = gram @ root.T @ root
    return Repair(augmentation, imposed, jnp.eye(len(augmentation)) - moves, derivatives.scale)


def _augmentation_strengths(problem: Problem) -> tuple[float, float]:
    """The size of the augmentation in a direction that moves single units, and in any other.

    In a linear model the first has no effect on any estimate, and a large one keeps CUE's criterion
    far from flat. In a nonlinear model the estimate moves with its square, so it is small: about
    0.04 in float64, since 0.1 moves some estimates by 3e-4 standard errors.
    """
    return 1.0 if problem.moments.is_affine else epsilon() ** 0.09, epsilon() ** 0.125


def _drop_thin_units(
    problem: Problem,
    derivatives: UnitJacobians,
    grams: _Grams,
    single_unit_effects: Array,
    keep: Array,
    strict: Array,
) -> tuple[Array, Array, Array]:
    """Set aside the units that thin moments rest on.

    Returns the Gram matrix of the ordinary units, the projector on the directions in θ that affect
    none of them, and whether there are any to estimate a covariance from.
    """
    if is_homoskedastic(problem.cov):
        return grams.probe_gram, jnp.zeros_like(derivatives.single_unit_projector), jnp.array(True)
    units, nobs = problem.cov.sampling.finest_units(problem.moments), problem.moments.nobs
    at_estimate = _independent_among(grams.gram, single_unit_effects, keep)
    at_probe = _independent_among(grams.probe_gram, single_unit_effects, keep)
    is_ordinary, has_ordinary = _ordinary_units(units, grams, single_unit_effects, at_probe, nobs)
    # With no ordinary units there are simply too many moments, which the fit will report.
    must_drop = has_ordinary & (strict | jnp.any(keep & ~(at_estimate & at_probe)))
    is_ordinary |= ~must_drop
    jacobian = units.weighted_jacobian(grams.theta, is_ordinary) * keep[:, None] / nobs
    ordinary_gram = units.gram(grams.probe, is_ordinary) / nobs
    return ordinary_gram, null_projector(derivatives.in_basis(jacobian)), has_ordinary


def _supported_moments(
    ordinary_gram: Array, gram: Array, augmentation: Array, keep: Array
) -> Array:
    """The moments that are not thin: those with a variance in the ordinary units, and as many
    others as the augmentation's directions need.

    The others are taken in order of strength as instruments, which is how far those directions move
    them relative to their size.
    """
    supported = independent(ordinary_gram, keep)
    residuals = residual_maker(ordinary_gram, supported)
    sizes = jnp.sqrt(jnp.abs(jnp.sum(residuals @ gram * residuals, axis=1)))
    strength = norm(residuals @ augmentation, axis=1) / positive_or_one(sizes)
    order = jnp.argsort(jnp.where(supported, -jnp.inf, -strength), stable=True)
    augmented = ordinary_gram + augmentation @ augmentation.T
    chosen = independent(augmented[order[:, None], order], keep[order])
    return jnp.zeros_like(keep).at[order].set(chosen)


def _find_thin_and_exact(
    problem: Problem, derivatives: UnitJacobians, grams: _Grams, screen: Screen, strict: Array
) -> Screen:
    """Sort the moments that are not redundant into thin, exact and ordinary ones."""
    keep, (strong, weak) = screen.keep, _augmentation_strengths(problem)
    # A variance that is negligible beside the one at the probe was fitted away.
    has_no_variance = diagonal(grams.gram) < negligible() * diagonal(grams.probe_gram)
    grams = grams._replace(
        gram=among(grams.gram, keep & ~has_no_variance), probe_gram=among(grams.probe_gram, keep)
    )

    directions = strong * derivatives.single_unit_projector
    single_unit_effects = derivatives.effects(directions) * keep[:, None]
    ordinary_gram, thin_directions, has_ordinary = _drop_thin_units(
        problem, derivatives, grams, single_unit_effects, keep, strict
    )
    directions += weak * thin_directions
    augmentation = derivatives.effects(directions)
    supported = _supported_moments(ordinary_gram, grams.probe_gram, augmentation, keep)
    keep = jnp.where(has_ordinary, supported, keep)

    # An exact moment may also rest on many units, as one does that defines a parameter from others.
    # If it does not hold yet, it shows as a constant.
    varying = grams.gram
    if not is_homoskedastic(problem.cov):
        units, nobs = problem.cov.sampling.finest_units(problem.moments), problem.moments.nobs
        mean = grams.mean * ~has_no_variance
        varying = grams.gram - jnp.outer(mean, mean) * (nobs / units.mass.sum())
        has_no_variance |= has_ordinary & is_constant(diagonal(grams.gram), mean, units, nobs)
    strength = weak * has_ordinary
    varying = among(varying, ~has_no_variance)
    directions += strength * _exact_directions(derivatives, varying, augmentation, keep)
    augmentation = derivatives.effects(directions)
    # If a perfect fit has left no moment any variance, none is thinner than the others.
    varies = has_ordinary & jnp.any(keep & ~has_no_variance)
    keep = jnp.where(varies, _independent_among(grams.gram, augmentation, keep), keep)

    candidates = keep & (derivatives.is_single_unit | has_no_variance)
    repair = _make_repair(derivatives, augmentation, candidates)
    exact = repair.imposed | (varies & keep & ~independent(grams.gram, keep))
    return screen._replace(keep=keep, exact=exact, repair=repair)


def classify(problem: Problem, at: Summary, earlier: Screen, strict: bool) -> Screen:
    """The full screen at an estimate: which moments are redundant, thin and exact."""
    cov, theta = problem.cov, at.theta
    derivatives = unit_jacobians(problem, at, ~earlier.redundant)
    probe = _probe_point(problem, theta, derivatives.parameter_scale)
    probe_row_gram = row_gram(problem, probe)
    redundant = _redundant_moments(problem, probe_row_gram, derivatives, earlier.redundant)
    screen = earlier._replace(
        keep=~redundant,
        redundant=redundant,
        may_be_degenerate=jnp.array(True),
        is_imprecise=_is_imprecise(problem, probe, probe_row_gram, redundant),
    )
    if not is_estimated(cov):
        return screen
    probe_gram = problem.unit_gram(probe) if cov.sampling.has_clusters else probe_row_gram
    grams = _Grams(theta, at.mean, at.gram, probe, probe_gram)
    return _find_thin_and_exact(problem, derivatives, grams, screen, strict | earlier.thin.any())


def classify_single_unit_moments(problem: Problem, at: Summary, earlier: Screen) -> Screen:
    """Find only the moments that rest on one unit and determine a parameter of their own."""
    derivatives = unit_jacobians(problem, at, earlier.keep)
    augmentation = derivatives.effects(derivatives.single_unit_projector)
    repair = _make_repair(derivatives, augmentation, derivatives.is_single_unit)
    return earlier._replace(exact=repair.imposed, repair=repair)
