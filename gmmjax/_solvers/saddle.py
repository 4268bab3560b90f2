"""A cheap start near the saddle point of L(θ, λ), found with matrix-vector products alone.

CUE and the EL family minimise over θ a maximum over λ. A Newton step needs Ω = -∂²L/∂λ∂λ', a Gram
matrix that costs as much as tens of products with a vector. Here the two-step weight stands in for
Ω⁻¹, and BFGS updates correct it (Nocedal and Wright, 2006, section 6.1).

This only supplies a start: Newton's method then checks the point in full. Wherever the steps do
not shrink quickly the attempt is dropped, so hard problems are solved as if it had not been made.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from gmmjax._numerics.arrays import norm, tolerances
from gmmjax._numerics.linalg import whitener

# Lengths are in standard errors.
_MAX_MOVE = 1.5  # of θ in one step
_MAX_DISTANCE = 6  # of θ from its start; further off there may be another minimum on the way
_REFRESH_LENGTH = 0.5  # after a longer step, the second derivatives in θ are computed again
_ACCEPTABLE_LENGTH = 0.01  # a point with this much of a step left is still a better start

# The attempt is dropped if step t is longer than `_LENGTH_BUDGET * _SLOWEST_RATE**t`.
_LENGTH_BUDGET = 200
_SLOWEST_RATE = 0.6  # at a slower rate of convergence, Gram matrices are cheaper

_MAX_UNDAMPED_TILT = 0.3  # the root mean square of a change in λ'g that needs no damping
_MAX_GRADIENT_GROWTH = 4  # a step is rejected if the gradient grows by more than this factor


class Curvatures(NamedTuple):
    """The second derivatives of L that involve θ, and the first that come with them."""

    in_theta: Array  # ∂L/∂θ
    cross: Array  # ∂²L/∂λ∂θ', m × k
    theta_hessian: Array  # ∂²L/∂θ∂θ'


class SaddleFunction(Protocol):
    """L(θ, λ). Its derivatives are NaN outside its domain."""

    def slopes(self, theta: Array, multipliers: Array) -> tuple[Array, Array]:
        """∂L/∂θ and ∂L/∂λ."""

    def curvatures(self, theta: Array, multipliers: Array) -> Curvatures: ...


class _Point(NamedTuple):
    """L's derivatives at one point. The multipliers are whitened, λ = root' μ, so that Ω is near
    the identity."""

    theta: Array
    whitened: Array  # μ
    theta_gradient: Array  # ∂L/∂θ
    mu_gradient: Array  # ∂L/∂μ
    cross: Array  # ∂²L/∂θ∂μ', k × m
    theta_hessian: Array  # ∂²L/∂θ∂θ'


class _State(NamedTuple):
    point: _Point
    inverse: Array  # of Ω
    theta_step: Array  # the next steps
    mu_step: Array
    length: Array  # of the whole step, before it was shortened
    share: Array  # of the step to take
    evaluations: Array


class Approach(NamedTuple):
    """A start for Newton's method."""

    theta: Array
    multipliers: Array


def _bfgs_update(inverse: Array, step: Array, change: Array) -> Array:
    """Update an inverse Hessian for a step and its change in the gradient, keeping it positive
    definite."""
    curvature, mapped = step @ change, inverse @ change
    rate = jnp.where(curvature > 0, 1 / curvature, 0)
    half = (rate * (change @ mapped) + 1) / 2 * step - mapped
    return inverse + rate * (jnp.outer(half, step) + jnp.outer(step, half))


def _newton_step(point: _Point, inverse: Array) -> tuple[Array, Array]:
    """The steps in θ and μ to the saddle of the quadratic model."""
    to_maximum, response = inverse @ point.mu_gradient, point.cross @ inverse
    gauss_newton = response @ point.cross.T
    gradient = point.theta_gradient + point.cross @ to_maximum
    keep = jnp.ones(len(point.theta), bool)
    root = whitener(gauss_newton + point.theta_hessian, keep)
    theta_step = -(root @ gradient) @ root
    return theta_step, to_maximum + theta_step @ response


class Saddle(NamedTuple):
    """L, the root of the two-step weight, and the number of observations."""

    function: SaddleFunction
    root: Array
    size: Array

    def _evaluate(self, theta: Array, whitened: Array, old: _Point, is_stale: Array) -> _Point:
        """L's derivatives for each observation. The second are the old ones, unless `is_stale`."""
        multipliers = whitened @ self.root
        in_theta, in_multipliers = self.function.slopes(theta, multipliers)

        def refreshed() -> tuple[Array, Array]:
            _, cross, theta_hessian = self.function.curvatures(theta, multipliers)
            return (self.root @ cross).T / self.size, theta_hessian / self.size

        cross, theta_hessian = lax.cond(is_stale, refreshed, lambda: (old.cross, old.theta_hessian))
        mu_gradient = self.root @ in_multipliers / self.size
        return _Point(theta, whitened, in_theta / self.size, mu_gradient, cross, theta_hessian)

    def _advance(self, state: _State) -> _State:
        old, is_first = state.point, state.evaluations == 0
        theta_step, mu_step = state.share * state.theta_step, state.share * state.mu_step
        theta, whitened = old.theta + theta_step, old.whitened + mu_step
        # With secant updates alone in θ, a sixth or more of the panel study's fits do not settle.
        new = self._evaluate(theta, whitened, old, is_stale=state.length > _REFRESH_LENGTH)
        # What the move in θ does not explain of the change in the gradient is due to Ω.
        change = old.mu_gradient - new.mu_gradient + theta_step @ (old.cross + new.cross) / 2
        inverse = _bfgs_update(state.inverse, mu_step, jnp.where(is_first, 0, change))
        next_theta_step, next_mu_step = _newton_step(new, inverse)

        shift, tilt = jnp.sqrt(self.size) * norm(next_theta_step @ new.cross), norm(next_mu_step)
        share = jnp.minimum(
            _MAX_MOVE / shift, jnp.where(tilt > _MAX_UNDAMPED_TILT, 1 / (1 + tilt), 1)
        )
        length = jnp.maximum(shift, jnp.sqrt(self.size) * tilt)
        moved = _State(
            new, inverse, next_theta_step, next_mu_step, length, share, state.evaluations + 1
        )
        shortened = state._replace(share=state.share / 2, evaluations=state.evaluations + 1)
        is_better = norm(new.mu_gradient) <= _MAX_GRADIENT_GROWTH * norm(old.mu_gradient)
        is_better &= jnp.isfinite(length)
        return jax.tree.map(lambda a, b: jnp.where(is_better, a, b), moved, shortened)

    def approach(self, theta: Array, mean: Array, max_steps: int) -> Approach:
        """A point near the saddle, or else the two-step estimate θ with -Wḡ for λ."""
        count, parameters, whitened = len(mean), len(theta), -self.root @ mean
        origin = _Point(
            theta=theta,
            whitened=jnp.zeros(count),
            theta_gradient=jnp.zeros(parameters),
            mu_gradient=whitened,
            cross=jnp.zeros((parameters, count)),
            theta_hessian=jnp.zeros((parameters, parameters)),
        )
        first = _State(
            point=origin,
            inverse=jnp.eye(count),
            theta_step=jnp.zeros(parameters),
            mu_step=whitened,
            length=jnp.array(_LENGTH_BUDGET / 2, float),
            share=jnp.ones(()),
            evaluations=jnp.array(0),
        )

        def is_promising(state: _State) -> Array:
            is_on_course = state.length < _LENGTH_BUDGET * _SLOWEST_RATE**state.evaluations
            is_unfinished = state.length > tolerances().converged / 2
            return is_on_course & is_unfinished & (state.evaluations < max_steps)

        end = lax.while_loop(is_promising, self._advance, first)
        distance = jnp.sqrt(self.size) * norm((end.point.theta - theta) @ end.point.cross)
        is_found = (end.length < _ACCEPTABLE_LENGTH) & (distance < _MAX_DISTANCE)
        return Approach(
            theta=jnp.where(is_found, end.point.theta + end.theta_step, theta),
            multipliers=jnp.where(is_found, end.point.whitened + end.mu_step, whitened) @ self.root,
        )
