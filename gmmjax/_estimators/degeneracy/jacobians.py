"""Find the moments and the directions in θ that involve a single independent unit.

A unit is a row, or a cluster. Give unit i an arbitrary number ω_i, and write G(ω) for the Jacobian
of the mean of ω_i g_i. If a direction d moves unit i alone, G(ω) d = ω_i G d. Three Jacobians
therefore find all such directions, however they are coded, with no pass for each unit.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gmmjax._covariance.capabilities import is_estimated, is_homoskedastic
from gmmjax._moments.base import Moments
from gmmjax._numerics.arrays import diagonal, epsilon, norm, positive_or_one
from gmmjax._numerics.linalg import orthonormaliser
from gmmjax._numerics.subspaces import negligible, null_projector
from gmmjax._problem import Problem

_GOLDEN_RATIO = (5**0.5 - 1) / 2


def golden_sequence(count: int) -> Array:
    """Multiples of the golden ratio, wrapped into (-1, 1), which are spread evenly."""
    return 2 * (jnp.arange(1, count + 1) * _GOLDEN_RATIO % 1) - 1


def is_negligible(variances: Array, jacobian: Array, theta: Array, share: float) -> Array:
    """The moments whose standard deviation is at most this share of the size of their terms."""
    return jnp.sqrt(jnp.abs(variances)) <= share * (jnp.abs(jacobian) @ jnp.abs(theta))


def centre_gram(gram: Array, mean: Array, units: Moments, nobs: Array) -> tuple[Array, Array]:
    """The units' Gram matrix about their mean, and which moments are constant across units."""
    about_mean = gram - jnp.outer(mean, mean) * nobs / units.mass.sum()
    return about_mean, diagonal(about_mean) < epsilon() ** 0.8 * diagonal(gram)


class UnitJacobians(NamedTuple):
    """The Jacobians G, G(ω) and G(ω²), and what they show about single units.

    Attributes:
        scale: The usual size of each moment, even of one that has no variance at the estimate.
        parameter_scale: The change in each parameter that moves the moments by about that much.
        jacobians: G, G(ω) and G(ω²).
        basis: Directions within the constraints, whose scaled Jacobian has orthonormal columns.
        single_unit_projector: In that basis, projects on the directions that move single units.
        is_single_unit: The moments that rest on a single unit.
    """

    scale: Array
    parameter_scale: Array
    jacobians: Array
    basis: Array
    single_unit_projector: Array
    is_single_unit: Array

    def in_basis(self, jacobian: Array) -> Array:
        """A Jacobian of the scaled moments, along the directions in `basis`."""
        return jacobian / self.scale[..., None] @ self.basis

    def effects(self, directions: Array) -> Array:
        """The change in the mean moments along some directions, which are given in `basis`.

        Rounding error in a moment that they do not move is set to zero, or it would pass for
        variance.
        """
        orthonormal = self.in_basis(self.jacobians[0])
        effects = orthonormal @ directions
        is_moved = norm(effects, axis=1) > negligible() * norm(orthonormal, axis=1)
        return effects * (self.scale * is_moved)[:, None]


def _scales(
    deviations: Array, has_no_variance: Array, jacobian: Array, theta: Array
) -> tuple[Array, Array]:
    """The scale of each moment and of each parameter.

    The moments that have a variance set the parameters' scales, which set those of the others.
    """
    has_variance = ~has_no_variance & (deviations > 0)
    lengths = norm(jacobian * (has_variance / positive_or_one(deviations))[:, None], axis=0)
    parameter_scale = jnp.where(
        lengths > 0, 1 / positive_or_one(lengths), jnp.maximum(jnp.abs(theta), 1)
    )
    scale = jnp.where(has_variance, deviations, jnp.abs(jacobian) @ parameter_scale)
    return positive_or_one(scale), parameter_scale


def unit_jacobians(
    problem: Problem, units: Moments, theta: Array, gram: Array, included: Array
) -> UnitJacobians:
    """Measure the `included` moments at θ, given the units' Gram matrix there."""
    variances = diagonal(gram)
    omega = golden_sequence(units.rows)
    factors = jnp.stack([jnp.ones_like(omega), omega, omega**2])
    jacobians = lax.map(lambda factor: units.weighted_jacobian(theta, factor), factors)
    jacobians = jnp.where(included[:, None], jacobians / problem.moments.nobs, 0)
    jacobian, by_omega, by_omega_squared = jacobians

    # G G(ω²) = G(ω)² if ω takes one value wherever a moment's derivative is not zero, as in the
    # equality case of the Cauchy-Schwarz inequality.
    gap = jnp.abs(jacobian * by_omega_squared - by_omega**2)
    has_one_omega = jnp.all(gap <= epsilon() ** 0.75 * jacobian**2, axis=1)
    is_single_unit = has_one_omega & jnp.any(jacobian != 0, axis=1)
    _, is_constant = centre_gram(gram, problem.moments.mean(theta), units, problem.moments.nobs)
    is_rounding_error = is_negligible(variances, jacobian, theta, epsilon() ** 0.75)
    has_no_variance = is_single_unit | is_rounding_error
    has_no_variance |= is_constant & (not is_homoskedastic(problem.cov))
    scale, parameter_scale = _scales(jnp.sqrt(variances), has_no_variance, jacobian, theta)

    free = jnp.eye(len(theta))
    if problem.region.constraint is not None:
        free = problem.region.basis(theta, 1 / parameter_scale)
    basis = free @ orthonormaliser(jacobian / scale[:, None] @ free)
    orthonormal, by_omega, by_omega_squared = jacobians / scale[:, None] @ basis
    single_unit_projector = null_projector(by_omega_squared - by_omega @ (orthonormal.T @ by_omega))
    if is_homoskedastic(problem.cov) or not is_estimated(problem.cov):
        # No single unit decides any part of these covariances.
        single_unit_projector = jnp.zeros_like(single_unit_projector)
        is_single_unit = jnp.zeros_like(is_single_unit)
    return UnitJacobians(
        scale, parameter_scale, jacobians, basis, single_unit_projector, is_single_unit
    )
