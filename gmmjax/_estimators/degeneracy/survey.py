"""Measure how the moments and the parameters are spread over the independent units.

Give unit i an arbitrary number ω_i, and write G(ω) for the Jacobian of the mean of ω_i g_i. If a
direction d moves unit i alone, G(ω) d = ω_i G d. Three Jacobians therefore find all such
directions, however they are coded, with no pass for each unit.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gmmjax._moments.base import Moments
from gmmjax._numerics.arrays import epsilon, norm, positive_or_one
from gmmjax._numerics.subspaces import negligible, null_projector, orthonormaliser
from gmmjax._problem import Problem

_GOLDEN_RATIO = (5**0.5 - 1) / 2


def arbitrary(count: int) -> Array:
    """Numbers in (-1, 1) that are as far from one another as any sequence's."""
    return 2 * (jnp.arange(1, count + 1) * _GOLDEN_RATIO % 1) - 1


def is_quiet(variances: Array, jacobian: Array, theta: Array, share: float) -> Array:
    """The moments that are no larger than this share of their own terms."""
    return jnp.sqrt(jnp.abs(variances)) <= share * (jnp.abs(jacobian) @ jnp.abs(theta))


def centred(gram: Array, mean: Array, units: Moments, nobs: Array) -> tuple[Array, Array]:
    """The units' Gram matrix about their mean, and the moments that are the same in all of them."""
    about_mean = gram - jnp.outer(mean, mean) * nobs / units.mass.sum()
    return about_mean, jnp.diagonal(about_mean) < epsilon() ** 0.8 * jnp.diagonal(gram)


class Survey(NamedTuple):
    """The Jacobian in units that suit the moments and the parameters.

    Attributes:
        scale: The usual size of each moment, even of one that has no variance at the estimate.
        reach: The change in each parameter that moves the moments by about that much.
        jacobians: G, G(ω) and G(ω²).
        basis: Directions within the constraints, whose scaled Jacobian has orthonormal columns.
        own: In that basis, the projector on the directions that move single units.
        is_lone: The moments that rest on a single unit.
    """

    scale: Array
    reach: Array
    jacobians: Array
    basis: Array
    own: Array
    is_lone: Array

    def in_basis(self, jacobian: Array) -> Array:
        return jacobian / self.scale[..., None] @ self.basis

    def effects(self, directions: Array) -> Array:
        """What some directions in the basis do to the mean moments. Rounding leaves traces in the
        moments that they do not move, which must not pass for variance."""
        orthonormal = self.in_basis(self.jacobians[0])
        effects = orthonormal @ directions
        is_moved = norm(effects, axis=1) > negligible() * norm(orthonormal, axis=1)
        return effects * (self.scale * is_moved)[:, None]


def _scales(
    deviations: Array, is_silent: Array, jacobian: Array, theta: Array
) -> tuple[Array, Array]:
    """The parameters are measured by the moments that vary, and the other moments by them."""
    is_useful = ~is_silent & (deviations > 0)
    lengths = norm(jacobian * (is_useful / positive_or_one(deviations))[:, None], axis=0)
    reach = jnp.where(lengths > 0, 1 / positive_or_one(lengths), jnp.maximum(jnp.abs(theta), 1))
    return positive_or_one(jnp.where(is_useful, deviations, jnp.abs(jacobian) @ reach)), reach


def survey(problem: Problem, units: Moments, theta: Array, gram: Array, use: Array) -> Survey:
    """The survey of the moments in `use`, given the units' Gram matrix at θ."""
    variances = jnp.diagonal(gram)
    omega = arbitrary(units.rows)
    factors = jnp.stack([jnp.ones_like(omega), omega, omega**2])
    jacobians = lax.map(lambda factor: units.weighted_jacobian(theta, factor), factors)
    jacobians = jnp.where(use[:, None], jacobians / problem.moments.nobs, 0)
    plain, first, second = jacobians

    # By the Cauchy-Schwarz inequality, in effect: ω does not vary where a lone moment rests.
    gap = jnp.abs(plain * second - first**2)
    is_lone = jnp.all(gap <= epsilon() ** 0.75 * plain**2, axis=1) & jnp.any(plain != 0, axis=1)
    _, is_constant = centred(gram, problem.moments.mean(theta), units, problem.moments.nobs)
    is_silent = is_lone | is_quiet(variances, plain, theta, epsilon() ** 0.75)  # rounding error
    is_silent |= is_constant & (not problem.cov.is_homoskedastic)
    scale, reach = _scales(jnp.sqrt(variances), is_silent, plain, theta)

    free = jnp.eye(len(theta))
    if problem.region.constraint is not None:
        free = problem.region.basis(theta, 1 / reach)
    basis = free @ orthonormaliser(plain / scale[:, None] @ free)
    orthonormal, first, second = jacobians / scale[:, None] @ basis
    own = null_projector(second - first @ (orthonormal.T @ first))
    if problem.cov.is_homoskedastic or not problem.cov.is_estimated:
        # No single unit decides any part of these covariances.
        own, is_lone = jnp.zeros_like(own), jnp.zeros_like(is_lone)
    return Survey(scale, reach, jacobians, basis, own, is_lone)
