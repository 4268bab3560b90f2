"""The outer problem of the EL family: the criterion in θ, with the multipliers solved out.

The multipliers are not solved to the end at each θ. Each evaluation corrects the value and the
gradient for the Newton step in λ that remains, and predicts λ at the next θ. Near the solution
that is Newton's method on θ and λ together, at one Gram matrix for each step.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from gmmjax._estimators.gel.dual import Dual, Iterate
from gmmjax._moments.base import Moments
from gmmjax._numerics.linalg import whitener
from gmmjax._numerics.subspaces import principal_directions
from gmmjax._solvers.criterion import Criterion, Expansion


class _Carry(NamedTuple):
    theta: Array
    multipliers: Array
    response: Array  # ∂λ/∂θ'
    curvature: Array
    mass: Array  # the mean of π
    root: Array  # of Ω⁻¹


class Profile(Criterion):
    """The profile criterion, max_λ L(θ, λ). `guess` is a starting value for λ."""

    dual: Dual
    guess: Array

    has_curvature: ClassVar[bool] = True

    @property
    def size(self) -> Array:
        return self.dual.units.nobs

    def outer(self, theta: Array, multipliers: Array) -> Array:
        """The function that θ minimises, at the multipliers that maximise L."""
        return self.dual.value(theta, multipliers)

    def value(self, x: Array) -> Array:
        multipliers = self.dual.solve(x)
        return jnp.where(jnp.isnan(multipliers).any(), jnp.inf, self.outer(x, multipliers))

    def gradient_scale(self, theta: Array, multipliers: Array) -> Array:
        """The mean of π. The gradient is this times the one that the probabilities would give."""
        dual = self.dual
        total = dual.units.total(lambda b, mass: dual.terms(b, mass, theta, multipliers)[1].sum())
        return total / self.size

    def first_carry(self, x: Array) -> _Carry:
        m, k = len(self.dual.keep), len(x)
        return _Carry(
            theta=x,
            multipliers=self.guess,
            response=jnp.zeros((m, k)),
            curvature=jnp.zeros((k, k)),
            mass=jnp.ones(()),
            root=jnp.zeros((m, m)),
        )

    def factor(self, carry: _Carry) -> Array:
        return carry.root

    def inner(self, x: Array, carry: _Carry) -> Array:
        return carry.multipliers + carry.response @ (x - carry.theta)

    def tolerance(self, count: Array) -> Array:
        """The inner problem's tolerance: loose at first, since θ is about to move, then tighter."""
        return 0.01 * 0.2**count

    def expansion(
        self, theta: Array, iterate: Iterate, jacobian: Array, cross: Array, second: Array
    ) -> tuple[Array, Array, Array]:
        """The value, gradient and Hessian of the criterion."""
        whitened = iterate.root @ cross
        gradient = -iterate.multipliers @ jacobian - iterate.step @ cross
        return iterate.value + iterate.decrement / 2, gradient, whitened.T @ whitened - second

    def local(self, x: Array, carry: _Carry, count: Array) -> Expansion:
        iterate = self.dual.maximise(x, self.inner(x, carry), self.tolerance(count))
        jacobian, cross, second = self.dual.derivatives(x, iterate.multipliers)
        value, gradient, hessian = self.expansion(x, iterate, jacobian, cross, second)
        root, mass = iterate.root @ jacobian, jnp.abs(iterate.mass) / self.size
        response = -iterate.root.T @ (iterate.root @ cross)
        carry = _Carry(
            theta=x,
            multipliers=iterate.multipliers + iterate.step,
            response=response,
            curvature=hessian - root.T @ root,
            mass=mass,
            root=iterate.root,
        )
        value = jnp.where(jnp.isnan(iterate.decrement), jnp.nan, value)
        pending = jnp.sqrt(iterate.decrement / mass)
        return Expansion(
            value=value,
            root=root,
            residual=jnp.zeros(len(root)),
            slope=gradient,
            pending=pending,
            carry=carry,
        )

    def curvature(self, x: Array, local: Expansion) -> Array:
        return local.carry.curvature

    def variance(self, x: Array, local: Expansion, combinations: Array) -> Array:
        return jnp.sum(combinations**2, axis=1) * local.carry.mass

    def frame(self, x: Array) -> Array:
        units, keep = self.dual.units, self.dual.keep
        root = whitener(units.gram(x) + self.dual.penalty, keep)
        directions = principal_directions(root @ units.mean_and_jacobian(x)[1])
        return block_diag(directions.basis, root.T + jnp.diag(jnp.where(keep, 0.0, 1)))

    def conditions(self, x: Array, inner: Array) -> tuple[Array, Array]:
        return jax.grad(self.outer)(x, inner * self.dual.keep), self.dual.score(x, inner)


class TiltedLikelihood(Profile):
    """ℓ = -Σ w log(n p), with the probabilities of exponential tilting (Schennach, 2007).

    Since λ does not optimise ℓ, its effect is carried by an adjoint μ = Ω⁻¹ ∂ℓ/∂λ: the function
    ℓ + μ' ∂L/∂λ is stationary in λ, and has the criterion's gradient in θ.
    """

    def outer(self, theta: Array, multipliers: Array) -> Array:
        def term(block: Moments, mass: Array) -> tuple[Array, Array]:
            v = jnp.where(mass > 0, block.combined(theta, multipliers), 0)
            return mass @ jnp.expm1(v), mass @ v

        excess, index = self.dual.units.total(term)
        likelihood = self.size * jnp.log1p(excess / self.size) - index
        # The penalty keeps an exact moment at zero, which this criterion would not do by itself.
        likelihood += self.dual.penalty_gradient(multipliers) @ multipliers
        # While a ridge leads θ towards the convex hull, only the tilting criterion is of use.
        return jnp.where(
            jnp.any(self.dual.ridge > 0), self.dual.value(theta, multipliers), likelihood
        )

    def gradient_scale(self, theta: Array, multipliers: Array) -> Array:
        return jnp.ones(())  # it is a function of the probabilities themselves

    def tolerance(self, count: Array) -> Array:
        return jnp.zeros(())

    def _lagrangian(self, theta: Array, multipliers: Array, adjoint: Array) -> Array:
        return self.outer(theta, multipliers) + adjoint @ self.dual.score(theta, multipliers)

    def _adjoint(self, theta: Array, multipliers: Array, root: Array) -> Array:
        return root @ jax.grad(self.outer, 1)(theta, multipliers) @ root

    def expansion(
        self, theta: Array, iterate: Iterate, jacobian: Array, cross: Array, second: Array
    ) -> tuple[Array, Array, Array]:
        multipliers = iterate.multipliers + iterate.step
        response = -iterate.root.T @ (iterate.root @ cross)
        adjoint = self._adjoint(theta, multipliers, iterate.root)

        def along(move: Array) -> tuple[Array, tuple[Array, Array]]:
            value, gradient = jax.value_and_grad(
                lambda d: self._lagrangian(theta + d, multipliers + response @ d, adjoint)
            )(move)
            return gradient, (value, gradient)

        hessian, (value, gradient) = jax.jacfwd(along, has_aux=True)(jnp.zeros_like(theta))
        return value, gradient, hessian

    def conditions(self, x: Array, inner: Array) -> tuple[Array, Array]:
        multipliers = inner * self.dual.keep
        root = whitener(self.dual.tilted_gram(x, multipliers) + self.dual.penalty, self.dual.keep)
        adjoint = self._adjoint(x, multipliers, root)
        return jax.grad(self._lagrangian)(x, multipliers, adjoint), self.dual.score(x, inner)
