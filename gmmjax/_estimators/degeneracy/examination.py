"""Tell apart the three reasons for which a combination of the moments can have no variance.

- It is *redundant* if it is zero in every row, and so is its Jacobian. It is dropped.
- It is *thin* if some moments rest on fewer units than there are of them. Its zero variance is an
  accident of the sample, so those moments are left out of an efficient weight.
- It is *exact* if the estimate made it zero, as it does with the residual of a row that has its own
  dummy. It then holds exactly, through the augmentation of a `Repair`.

Structure is read at a probe a little away from the estimate, where nothing is zero merely because
it was fitted. So no decision turns on whether rounding gave exactly zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gmmjax._estimators import weight_matrices
from gmmjax._estimators.degeneracy.survey import Survey, arbitrary, centred, survey
from gmmjax._moments.base import Moments
from gmmjax._moments.kinds import as_instrumented
from gmmjax._numerics.arrays import all_finite, epsilon, norm, positive_or_one
from gmmjax._numerics.collinearity import is_nothing
from gmmjax._numerics.linalg import among, gram_whitener, independent, left_inverse, residual_maker
from gmmjax._numerics.subspaces import negligible, null_projector, row_projector
from gmmjax._problem import Problem, Repair, Screen


class _Grams(NamedTuple):
    """The estimate and the probe, each with the units' Gram matrix there."""

    theta: Array
    gram: Array
    probe: Array
    probed: Array


def row_gram(problem: Problem, theta: Array) -> Array:
    """A matrix that is singular at θ only if some moments are combinations of others there."""
    if problem.cov.is_homoskedastic:
        return problem.cov.estimate(problem.moments, theta)
    return problem.moments.gram(theta) / problem.moments.nobs


def unit_gram(problem: Problem, theta: Array) -> Array:
    """A matrix that is singular where S is, apart from centring."""
    if problem.cov.is_homoskedastic:
        return row_gram(problem, theta)
    return problem.cov.finest_units(problem.moments).gram(theta) / problem.moments.nobs


def _independent_among(matrix: Array, augmentation: Array, chosen: Array) -> Array:
    return chosen & independent(among(matrix + augmentation @ augmentation.T, chosen))


def _probe(problem: Problem, theta: Array, reach: Array) -> Array:
    """A point about a hundredth of a standard error away, or θ if the moments fail there."""
    units = jnp.minimum(problem.moments.nobs, jnp.sum(problem.moments.mass > 0))
    step = epsilon() ** 0.125 * reach / jnp.sqrt(units) * (2 + arbitrary(len(theta))) / 2
    if not problem.moments.is_affine:
        # A parameter that has little effect here may have a vast one further away.
        step = jnp.minimum(step, epsilon() ** 0.125 * jnp.maximum(jnp.abs(theta), 1))
    forward, backward = problem.region.clip(theta + step), problem.region.clip(theta - step)
    probe = jnp.where(forward == theta + step, forward, backward)
    return jnp.where(all_finite(problem.moments.mean(probe)), probe, theta)


def _redundant(problem: Problem, rows: Array, seen: Survey, known: Array) -> Array:
    """The moments whose values and Jacobian both repeat earlier ones, given the rows' Gram matrix
    at the probe. For one instrumented equation the instruments have already told."""
    products = as_instrumented(problem.moments)
    if products is not None and products.equation[-1] == 0:
        return known
    slopes = jnp.hstack(seen.jacobians * seen.reach)
    return ~_independent_among(rows, slopes, ~known)


def _is_imprecise(problem: Problem, probe: Array, rows: Array, redundant: Array) -> Array:
    """Whether a moment that a Gram matrix took for redundant is not so in the rows themselves."""
    moments, products = problem.moments, as_instrumented(problem.moments)
    is_whole = jnp.zeros(moments.count, bool)
    instruments = weight_matrices.instrument_matrix(moments, probe)
    if products is not None and instruments is not None:
        # Repeated equations show in the moments and not in the instruments.
        rows, redundant = instruments, ~independent(instruments)
        moments = weight_matrices.instruments_of(products)
        is_whole = weight_matrices.is_whole(moments, probe)
    mixing = residual_maker(rows, ~redundant)
    left = jnp.sqrt(moments.mean_square(probe, mixing))
    is_real = ~is_nothing(left, mixing, jnp.sqrt(jnp.diagonal(rows)), is_whole)
    return jnp.any(redundant & is_real & jnp.isfinite(left))


def _unsaturated(
    units: Moments, probe: Array, gram: Array, own: Array, nobs: Array
) -> tuple[Array, Array]:
    """The units that some combination of the moments does not single out, once the moments with
    parameters of their own are partialled out; and whether those units carry any moment."""
    root = gram_whitener(gram + own @ own.T)
    root -= root @ own @ left_inverse(root @ own) @ root

    def leverage(block: Moments) -> Array:
        return block.mass * jnp.sum(block.combined(probe, root) ** 2, axis=0) / nobs

    leverages = units.collect(leverage)
    rest = leverages < 1 - epsilon() ** 0.25
    # Leverages add up to the rank, which is a whole number.
    return rest, jnp.sum(leverages * rest) > 0.5


def _exact_directions(seen: Survey, gram: Array, augmentation: Array, keep: Array) -> Array:
    """The projector on the directions that move the combinations which still have no variance."""
    varying = _independent_among(gram, augmentation, keep)
    combinations = (
        residual_maker(among(gram + augmentation @ augmentation.T, keep), varying) * seen.scale
    )
    combinations *= ((keep & ~varying) / positive_or_one(norm(combinations, axis=1)))[:, None]
    return row_projector(combinations @ seen.in_basis(seen.jacobians[0]))


def _repair(seen: Survey, augmentation: Array, candidates: Array) -> Repair:
    """Impose those of the candidates that the augmentation's directions can satisfy one by one."""
    imposed = _independent_among(jnp.zeros(()), augmentation, candidates)
    moves = augmentation @ left_inverse((augmentation * imposed[:, None]).T).T
    return Repair(augmentation, imposed, jnp.eye(len(augmentation)) - moves, seen.scale)


def _strengths(problem: Problem) -> tuple[float, float]:
    """How strongly to fill in a direction that moves single units, and in any other.

    In a linear model the first has no effect on any estimate, and a strong augmentation keeps CUE's
    criterion far from flat. Otherwise the estimate moves by the augmentation's square, so it
    is weak:
    about 0.04 in float64, since 0.1 moved some estimates by 3e-4 standard errors.
    """
    return 1.0 if problem.moments.is_affine else epsilon() ** 0.09, epsilon() ** 0.125


def _without_thin(
    problem: Problem, seen: Survey, at: _Grams, own: Array, keep: Array, strict: Array
) -> tuple[Array, Array, Array]:
    """The units' Gram matrix without any thin units, the projector on the directions that only
    those units see, and whether any other units are left to estimate a covariance from."""
    if problem.cov.is_homoskedastic:
        return at.probed, jnp.zeros_like(seen.own), jnp.array(True)
    units, nobs = problem.cov.finest_units(problem.moments), problem.moments.nobs
    rest, has_rest = _unsaturated(units, at.probe, at.probed, own, nobs)
    full_rank = lax.map(
        lambda gram: _independent_among(gram, own, keep), jnp.stack([at.gram, at.probed])
    )
    # With no other units there are simply too many moments, which the fit will report.
    rest |= ~(has_rest & (strict | jnp.any(keep & ~full_rank)))
    jacobian = units.weighted_jacobian(at.theta, rest) * keep[:, None] / nobs
    return units.gram(at.probe, rest) / nobs, null_projector(seen.in_basis(jacobian)), has_rest


def _not_thin(rest_gram: Array, gram: Array, augmentation: Array, keep: Array) -> Array:
    """The moments that the other units support, and of the rest as many as the augmentation's
    directions
    need. Those that the directions move most, for their size, are the strongest instruments."""
    supported = keep & independent(among(rest_gram, keep))
    residuals = residual_maker(rest_gram, supported)
    sizes = jnp.sqrt(jnp.abs(jnp.sum(residuals @ gram * residuals, axis=1)))
    strength = norm(residuals @ augmentation, axis=1) / positive_or_one(sizes)
    order = jnp.argsort(jnp.where(supported, -jnp.inf, -strength), stable=True)
    chosen = _independent_among(rest_gram[order][:, order], augmentation[order], keep[order])
    return jnp.zeros_like(keep).at[order].set(chosen)


def _with_variance(
    problem: Problem, seen: Survey, at: _Grams, screen: Screen, strict: Array
) -> Screen:
    """Sort the moments that are not redundant into thin, exact and ordinary ones."""
    keep, (strong, weak) = screen.keep, _strengths(problem)
    # What a move of a tiny fraction of the probe would undo is no variance.
    is_silent = jnp.diagonal(at.gram) < negligible() * jnp.diagonal(at.probed)
    at = at._replace(gram=among(at.gram, keep & ~is_silent), probed=among(at.probed, keep))

    directions = strong * seen.own
    own = seen.effects(directions) * keep[:, None]
    rest_gram, unseen, has_rest = _without_thin(problem, seen, at, own, keep, strict)
    directions += weak * unseen
    augmentation = seen.effects(directions)
    keep = jnp.where(has_rest, _not_thin(rest_gram, at.probed, augmentation, keep), keep)

    # An exact moment may also rest on many units, as one does that defines a parameter from others.
    # If it does not hold yet, it shows as a constant.
    varying = at.gram
    if not problem.cov.is_homoskedastic:
        units, nobs = problem.cov.finest_units(problem.moments), problem.moments.nobs
        mean = problem.moments.mean(at.theta) * ~is_silent
        varying, is_constant = centred(at.gram, mean, units, nobs)
        is_silent |= is_constant & has_rest
    directions += (
        weak * has_rest * _exact_directions(seen, among(varying, ~is_silent), augmentation, keep)
    )
    augmentation = seen.effects(directions)
    # If a perfect fit has silenced every moment, none is any thinner than the others.
    varies = has_rest & jnp.any(keep & ~is_silent)
    keep = jnp.where(varies, _independent_among(at.gram, augmentation, keep), keep)

    repair = _repair(seen, augmentation, keep & (seen.is_lone | is_silent))
    exact = repair.imposed | (varies & keep & ~independent(among(at.gram, keep)))
    return screen._replace(keep=keep, exact=exact, repair=repair)


def examined(problem: Problem, theta: Array, earlier: Screen, strict: bool) -> Screen:
    cov, gram = problem.cov, unit_gram(problem, theta)
    seen = survey(problem, cov.finest_units(problem.moments), theta, gram, ~earlier.redundant)
    probe = _probe(problem, theta, seen.reach)
    rows = row_gram(problem, probe)
    redundant = _redundant(problem, rows, seen, earlier.redundant)
    screen = earlier._replace(
        keep=~redundant,
        redundant=redundant,
        may_be_degenerate=jnp.array(True),
        is_imprecise=_is_imprecise(problem, probe, rows, redundant),
    )
    if not cov.is_estimated:
        return screen
    at = _Grams(theta, gram, probe, unit_gram(problem, probe) if cov.has_clusters else rows)
    return _with_variance(problem, seen, at, screen, strict | earlier.thin.any())


def with_own_moments(problem: Problem, theta: Array, earlier: Screen) -> Screen:
    """Find only the moments that rest on one unit and fix a parameter of their own."""
    units = problem.cov.finest_units(problem.moments)
    seen = survey(problem, units, theta, unit_gram(problem, theta), earlier.keep)
    repair = _repair(seen, seen.effects(seen.own), seen.is_lone)
    return earlier._replace(exact=repair.imposed, repair=repair)
