"""Least squares without second derivatives, for residuals that run a solver of their own.

The curvature that Gauss-Newton leaves out is estimated from how the Jacobian changes between
points, by the update of Dennis, Gay and Welsch (1981).
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from gmmjax._numerics.arrays import all_finite, positive_or_one
from gmmjax._solvers.criterion import Criterion, Expansion, LeastSquares
from gmmjax._typing import PyTree


class _LastPoint(NamedTuple):
    """What the secant update needs from the previous evaluation."""

    x: Array
    root: Array
    gradient: Array
    curvature: Array
    inner: PyTree


def _secant_update(old: _LastPoint, x: Array, local: Expansion) -> Array:
    """The curvature at x, corrected so that it explains how the Jacobian changed over the step."""
    step, gradient_change = x - old.x, local.residual @ local.root - old.gradient
    target = local.residual @ (local.root - old.root)
    # The curvature is in proportion to the residual, so what was learnt far away is scaled down.
    sizing = jnp.abs(step @ target) / positive_or_one(jnp.abs(step @ old.curvature @ step))
    curvature = old.curvature * jnp.minimum(sizing, 1)
    error, direction = target - curvature @ step, gradient_change / (gradient_change @ step)
    half = jnp.outer(error - (error @ step) * direction / 2, direction)
    updated = curvature + half + half.T
    return jnp.where((gradient_change @ step > 0) & all_finite(updated), updated, curvature)


class BySecants(Criterion):
    """A least-squares criterion whose curvature is a secant estimate."""

    source: LeastSquares

    knows_curvature: ClassVar[bool] = False

    @property
    def size(self) -> Array:
        return self.source.size

    def value(self, x: Array) -> Array:
        return self.source.value(x)

    def first_carry(self, x: Array) -> _LastPoint:
        root, curvature = jnp.zeros((self.source.equations, len(x))), jnp.zeros((len(x), len(x)))
        return _LastPoint(x, root, jnp.zeros_like(x), curvature, self.source.first_carry(x))

    def local(self, x: Array, carry: _LastPoint, count: Array) -> Expansion:
        local = self.source.local(x, carry.inner, count)
        curvature = _secant_update(carry, x, local)
        return local._replace(
            carry=_LastPoint(x, local.root, local.residual @ local.root, curvature, local.carry)
        )

    def curvature(self, x: Array, local: Expansion) -> Array:
        return local.carry.curvature

    def variance(self, x: Array, local: Expansion, combinations: Array) -> Array:
        return self.source.variance(x, local._replace(carry=local.carry.inner), combinations)

    def inner(self, x: Array, carry: _LastPoint) -> PyTree:
        return self.source.inner(x, carry.inner)
