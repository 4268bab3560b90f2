"""The GMM criterion for a given weight."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from gmmjax._moments.base import Moments
from gmmjax._numerics.arrays import matmul, matvec, vecmat
from gmmjax._numerics.subspaces import principal_directions
from gmmjax._problem import Problem
from gmmjax._solvers.criterion import Expansion, LeastSquares
from gmmjax._typing import PyTree


class Quadratic(LeastSquares):
    """(n/2) ḡ(θ)' W ḡ(θ), with W = root' root."""

    moments: Moments
    root: Array

    @property
    def size(self) -> Array:
        return self.moments.nobs

    @property
    def equations(self) -> int:
        return len(self.root)

    def in_one_pass(self) -> LeastSquares:
        return _InOnePass(self.moments, self.root)

    @property
    def is_quadratic(self) -> bool:
        return self.moments.is_affine

    def value(self, x: Array) -> Array:
        return self.size * jnp.sum(matvec(self.root, self.moments.mean(x)) ** 2) / 2

    def local(self, x: Array, carry: PyTree, count: Array) -> Expansion:
        return self._expansion(*self.moments.mean_and_jacobian(x))

    def _expansion(self, mean: Array, jacobian: Array) -> Expansion:
        root = jnp.sqrt(self.size) * self.root
        residual = matvec(root, mean)
        zero = jnp.zeros(())
        return Expansion(
            value=jnp.sum(residual**2) / 2,
            root=matmul(root, jacobian),
            residual=residual,
            slope=jnp.zeros(jacobian.shape[1]),
            pending=zero,
            carry=None,
        )

    def _curvature_term(self, x: Array, residual: Array) -> Callable[[Moments, Array], Array]:
        coefficients = vecmat(residual, self.root) / jnp.sqrt(self.size)
        return lambda block, mass: block.curvature(x, coefficients, mass)

    def curvature(self, x: Array, local: Expansion) -> Array:
        if self.moments.is_affine:
            return jnp.zeros((len(x), len(x)))
        return self.moments.total(self._curvature_term(x, local.residual))

    def variance(self, x: Array, local: Expansion, combinations: Array) -> Array:
        # Dependence between rows is ignored, since a test of convergence needs only a rough scale.
        return self.moments.mean_square(x, matmul(combinations, self.root))

    def curvature_and_variance(
        self, x: Array, local: Expansion, residual: Array, combinations: Array
    ) -> tuple[Array, Array]:
        """Both from one pass over the rows."""
        term, rows = self._curvature_term(x, residual), matmul(combinations, self.root)
        curvature, squares = self.moments.total(
            lambda block, mass: (term(block, mass), block.squares(x, rows, mass))
        )
        return curvature, squares / self.size

    def conditions(self, x: Array, inner: None) -> tuple[Array, None]:
        if self.moments.plane is not None:
            return super().conditions(x, inner)
        coefficients = vecmat(matvec(self.root, self.moments.mean(x)), self.root)

        def term(block: Moments, mass: Array) -> Array:
            return jax.grad(lambda theta: block.combined(theta, coefficients) @ mass)(x)

        return self.moments.total(term), None

    def frame(self, x: Array) -> Array | None:
        return principal_directions(matmul(self.root, self.moments.mean_and_jacobian(x)[1])).basis


class _InOnePass(Quadratic):
    """The criterion for moments that are costly to evaluate. One pass gives their mean, Jacobian
    and mean outer product, which is kept in `carry` for `variance`."""

    def first_carry(self, x: Array) -> Array:
        return jnp.zeros((self.moments.count,) * 2)

    def local(self, x: Array, carry: PyTree, count: Array) -> Expansion:
        def term(block: Moments, mass: Array) -> tuple[Array, Array, Array]:
            def sums(theta: Array) -> tuple[Array, Array]:
                values = block.contributions(theta)
                return values @ mass, values

            jacobian, values = jax.jacfwd(sums, has_aux=True)(x)
            return values @ mass, jacobian, (values * mass) @ values.T

        mean, jacobian, gram = (total / self.size for total in self.moments.total(term))
        return self._expansion(mean, jacobian)._replace(carry=gram)

    def variance(self, x: Array, local: Expansion, combinations: Array) -> Array:
        rows = combinations @ self.root
        return jnp.abs(jnp.sum(rows @ local.carry * rows, axis=1))


def overidentification(
    problem: Problem, theta: Array, mean: Array, jacobian: Array, efficient_root: Array
) -> Array:
    """A J statistic that is valid whatever weight gave θ (Newey, 1985): the part of n ḡ'S⁻¹ḡ
    that no move in θ could remove. It equals n ḡ'(P S P')⁺ḡ for P = I - G M."""
    residual, whitened = efficient_root @ mean, efficient_root @ jacobian
    residual -= whitened @ (problem.whitened_influence(theta, whitened) @ residual)
    return problem.moments.nobs * residual @ residual
