"""Find the moments and the directions in θ that involve a single independent unit.

A unit is a row, or a cluster. Give unit i an arbitrary number ω_i, and write G(ω) for the Jacobian
of the mean of ω_i g_i. If a direction d moves unit i alone, G(ω) d = ω_i G d. Three Jacobians
therefore find all such directions, however they are coded, with no pass for each unit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gmmjax._covariance.capabilities import is_estimated, is_homoskedastic
from gmmjax._moments.base import Moments, Summary
from gmmjax._numerics.arrays import diagonal, epsilon, matmul, matvec, norm, positive_or_one
from gmmjax._numerics.linalg import orthonormaliser
from gmmjax._numerics.subroutines import subroutine
from gmmjax._numerics.subspaces import negligible, null_projector
from gmmjax._problem import Problem

_GOLDEN_RATIO = (5**0.5 - 1) / 2


def golden_sequence(count: int) -> Array:
    """Multiples of the golden ratio, wrapped into (-1, 1), which are spread evenly."""
    return 2 * (jnp.arange(1, count + 1) * _GOLDEN_RATIO % 1) - 1


def is_negligible(variances: Array, jacobian: Array, theta: Array, share: float) -> Array:
    """The moments whose standard deviation is at most this share of the size of their terms."""
    return jnp.sqrt(jnp.abs(variances)) <= share * matvec(jnp.abs(jacobian), jnp.abs(theta))


def is_constant(variances: Array, mean: Array, units: Moments, nobs: Array) -> Array:
    """Which moments are the same in every unit, given the diagonal of the units' Gram matrix."""
    about_mean = variances - mean**2 * (nobs / units.mass.sum())
    return about_mean < epsilon() ** 0.8 * variances


class UnitJacobians(NamedTuple):
    """The Jacobians G, G(ω) and G(ω²), and what they show about single units.

    Attributes:
        scale: The usual size of each moment, even of one that has no variance at the estimate.
        parameter_scale: The change in each parameter that moves the moments by about that much.
        jacobians: G, G(ω) and G(ω²).
        basis: Directions within the constraints.
        orthonormal: The Jacobian of the scaled moments along those. Its columns are orthonormal.
        single_unit_projector: In `basis`, projects on the directions that move single units.
        is_single_unit: The moments that rest on a single unit.
    """

    scale: Array
    parameter_scale: Array
    jacobians: Array
    basis: Array
    orthonormal: Array
    single_unit_projector: Array
    is_single_unit: Array

    def in_basis(self, jacobian: Array) -> Array:
        """A Jacobian of the scaled moments, along the directions in `basis`."""
        return _in_basis(jacobian, self.scale, self.basis)

    def effects(self, directions: Array) -> Array:
        """The change in the mean moments along some directions, which are given in `basis`."""
        return _effects(self.orthonormal, directions, self.scale)


@subroutine
def _in_basis(jacobian: Array, scale: Array, basis: Array) -> Array:
    return matmul(jacobian, basis) / scale[:, None]


@subroutine
def _effects(orthonormal: Array, directions: Array, scale: Array) -> Array:
    """Rounding error in a moment that the directions do not move is set to zero, or it would pass
    for variance."""
    effects = matmul(orthonormal, directions)
    is_moved = norm(effects, axis=1) > negligible() * norm(orthonormal, axis=1)
    return jnp.where(is_moved[:, None], effects * scale[:, None], 0)


def _scales(at: Summary, has_no_variance: Array) -> tuple[Array, Array]:
    """The scale of each moment and of each parameter.

    The moments that have a variance set the parameters' scales, which set those of the others.
    """
    variances = jnp.where(has_no_variance, 0, diagonal(at.gram))
    standardised = at.jacobian * jnp.where(variances > 0, lax.rsqrt(variances), 0)[:, None]
    information = jnp.sum(standardised**2, axis=0)
    parameter_scale = jnp.where(
        information > 0, lax.rsqrt(information), jnp.maximum(jnp.abs(at.theta), 1)
    )
    moved = matvec(jnp.abs(at.jacobian), parameter_scale)
    return positive_or_one(jnp.where(variances > 0, jnp.sqrt(variances), moved)), parameter_scale


def unit_jacobians(problem: Problem, at: Summary, included: Array) -> UnitJacobians:
    """Measure the `included` moments at an estimate."""
    units, nobs = problem.cov.sampling.finest_units(problem.moments), problem.moments.nobs
    omega = golden_sequence(units.rows)
    factors = jnp.stack([jnp.ones_like(omega), omega, omega**2])
    jacobians = jax.vmap(lambda factor: units.weighted_jacobian(at.theta, factor))(factors)
    jacobians = jnp.where(included[:, None], jacobians / nobs, 0)
    jacobian, by_omega, by_omega_squared = jacobians

    # G G(ω²) = G(ω)² if ω takes one value wherever a moment's derivative is not zero, as in the
    # equality case of the Cauchy-Schwarz inequality.
    gap = jnp.abs(jacobian * by_omega_squared - by_omega**2)
    has_one_omega = jnp.all(gap <= epsilon() ** 0.75 * jacobian**2, axis=1)
    is_single_unit = has_one_omega & jnp.any(jacobian != 0, axis=1)
    variances = diagonal(at.gram)
    is_rounding_error = is_negligible(variances, jacobian, at.theta, epsilon() ** 0.75)
    has_no_variance = is_single_unit | is_rounding_error
    if not is_homoskedastic(problem.cov):
        has_no_variance |= is_constant(variances, at.mean, units, nobs)
    scale, parameter_scale = _scales(at._replace(jacobian=jacobian), has_no_variance)

    if problem.region.constraint is None:
        basis = orthonormaliser(jacobian / scale[:, None])
    else:
        free = problem.region.basis(at.theta, 1 / parameter_scale)
        basis = free @ orthonormaliser(_in_basis(jacobian, scale, free))
    orthonormal, by_omega, by_omega_squared = (_in_basis(x, scale, basis) for x in jacobians)
    if is_homoskedastic(problem.cov) or not is_estimated(problem.cov):
        # No single unit decides any part of these covariances.
        projector = jnp.zeros((basis.shape[1], basis.shape[1]))
        is_single_unit = jnp.zeros_like(is_single_unit)
    else:
        # The same equality, G(ω²) d = G(ω) G⁺ G(ω) d, holds along a direction that moves one unit.
        applied_twice = matmul(by_omega, matmul(orthonormal.T, by_omega))
        projector = null_projector(by_omega_squared - applied_twice)
    return UnitJacobians(
        scale=scale,
        parameter_scale=parameter_scale,
        jacobians=jacobians,
        basis=basis,
        orthonormal=orthonormal,
        single_unit_projector=projector,
        is_single_unit=is_single_unit,
    )
