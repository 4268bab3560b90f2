"""The GMM criterion for a given weight."""

import jax
import jax.numpy as jnp
from jax import Array

from gmmjax._moments.base import Moments
from gmmjax._numerics.subspaces import principal_directions
from gmmjax._problem import Problem
from gmmjax._solvers.criterion import Criterion, Expansion


class Quadratic(Criterion):
    """(n/2) ḡ(θ)' W ḡ(θ), with W = root' root."""

    moments: Moments
    root: Array

    @property
    def size(self) -> Array:
        return self.moments.nobs

    @property
    def is_quadratic(self) -> bool:
        return self.moments.is_affine

    def value(self, x: Array) -> Array:
        return self.size * jnp.sum((self.root @ self.moments.mean(x)) ** 2) / 2

    def local(self, x: Array, carry: None, count: Array) -> Expansion:
        mean, jacobian = self.moments.mean_and_jacobian(x)
        root = jnp.sqrt(self.size) * self.root
        residual = root @ mean
        zero = jnp.zeros(())
        return Expansion(
            value=residual @ residual / 2,
            root=root @ jacobian,
            residual=residual,
            slope=jnp.zeros_like(x),
            pending=zero,
            carry=None,
        )

    def curvature(self, x: Array, local: Expansion) -> Array:
        if self.moments.is_affine:
            return jnp.zeros((len(x), len(x)))
        pull = local.residual @ self.root / jnp.sqrt(self.size)
        return self.moments.total(lambda block, mass: block.curvature(x, pull, mass))

    def variance(self, x: Array, local: Expansion, combinations: Array) -> Array:
        # Dependence between rows is ignored: a yardstick for convergence need not be exact.
        return self.moments.mean_square(x, combinations @ self.root)

    def conditions(self, x: Array, inner: None) -> tuple[Array, None]:
        if self.moments.plane is not None:
            return super().conditions(x, inner)
        pull = self.root @ self.moments.mean(x) @ self.root

        def term(block: Moments, mass: Array) -> Array:
            return jax.grad(lambda theta: block.combined(theta, pull) @ mass)(x)

        return self.moments.total(term), None

    def frame(self, x: Array) -> Array | None:
        return principal_directions(self.root @ self.moments.mean_and_jacobian(x)[1]).basis


def overidentification(
    problem: Problem, theta: Array, mean: Array, jacobian: Array, efficient_root: Array
) -> Array:
    """A J statistic that is valid whatever weight gave θ (Newey, 1985): the part of n ḡ'S⁻¹ḡ
    that no move in θ could remove. It equals n ḡ'(P S P')⁺ḡ for P = I - G M."""
    residual, whitened = efficient_root @ mean, efficient_root @ jacobian
    residual -= whitened @ (problem.whitened_influence(theta, whitened) @ residual)
    return problem.moments.nobs * residual @ residual
