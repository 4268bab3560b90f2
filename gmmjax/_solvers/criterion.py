"""What a solver is given and what it returns."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from gmmjax._errors import Status
from gmmjax._numerics.implicit import implicit_root
from gmmjax._solvers.region import Region


class Local(NamedTuple):
    """A criterion near a point. Its gradient is `root' residual + slope`, and its Hessian is
    `root' root` plus the curvature from `Criterion.curvature`.

    The square root is kept because forming `root' root` would square the condition number.
    """

    value: Array
    root: Array
    residual: Array
    slope: Array
    pending: Array  # the step that an inner problem has yet to take, in standard errors
    carry: Any  # handed to the next evaluation, as a warm start


class Criterion(eqx.Module):
    """A non-negative function to minimise, possibly with an inner problem solved out."""

    #: Whether `local` already does the work of `curvature`.
    has_curvature: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def size(self) -> Array:
        """The factor by which the criterion grows with the sample."""

    @property
    def is_quadratic(self) -> bool:
        return False

    @abc.abstractmethod
    def value(self, x: Array) -> Array:
        """The criterion, differentiable in everything."""

    @abc.abstractmethod
    def local(self, x: Array, carry: Any, count: Array) -> Local:
        """The criterion near x. `count` is the number of earlier evaluations."""

    @abc.abstractmethod
    def curvature(self, x: Array, local: Local) -> Array:
        """The Hessian less `root' root`."""

    @abc.abstractmethod
    def variance(self, x: Array, local: Local, combinations: Array) -> Array:
        """The sampling variance of each element of `combinations @ residual`."""

    def first_carry(self, x: Array) -> Any:
        return None

    def inner(self, x: Array, carry: Any) -> Any:
        """The solution of the inner problem at x, which is close to where `carry` was made."""
        return None

    def conditions(self, x: Array, inner: Any) -> tuple[Array, Any]:
        """The gradient, and the equations that the inner solution satisfies."""
        return jax.grad(self.value)(x), None


class Solution(NamedTuple):
    """Where a solver stopped, and why."""

    x: Array
    inner: Any
    value: Array
    status: Array
    steps: Array
    optimality: Array  # the remaining step, in standard errors
    spread: Array  # the standard errors used for that
    scale: Array  # the length of each column of `Local.root`
    active: Array  # the coordinates held by a bound
    polled: Array  # whether the point was judged by values alone, the function being rough
    optima: Any = None  # what a global search found

    @classmethod
    def blank(cls, x: Array, inner: Any = None, optima: Any = None) -> "Solution":
        zero, ones = jnp.zeros(()), jnp.ones_like(x)
        status, steps = code(Status.MAX_STEPS), jnp.zeros((), jnp.int32)
        return cls(x, inner, zero, status, steps, zero, ones, ones, ones < 0, zero < 0, optima)


def code(status: Any) -> Array:
    return jnp.asarray(status, jnp.int32)


def first_failure(*checks: tuple[Any, Any], otherwise: Any = Status.CONVERGED) -> Array:
    """The status of the first (condition, status) pair whose condition holds."""
    result = code(otherwise)
    for failed, status in reversed(checks):
        result = jnp.where(failed, code(status), result)
    return result


class Minimiser(eqx.Module):
    """A way to minimise a criterion. It is never differentiated."""

    @abc.abstractmethod
    def minimise(self, criterion: Criterion, start: Array, region: Region) -> Solution: ...

    def blank(self, start: Array, inner: Any = None) -> Solution:
        """A placeholder with the shapes that `minimise` returns."""
        return Solution.blank(start, inner)


def _optimality_conditions(point: tuple[Array, Any], args: Any) -> tuple[Array, Any]:
    criterion, region, scale, active = args
    gradient, inner = criterion.conditions(*point)
    return region.conditions(point[0], gradient, scale, active), inner


def follow(criterion: Criterion, region: Region, solution: Solution) -> tuple[Array, Any]:
    """The minimiser and its inner solution, differentiable in the criterion and the region."""
    args = (criterion, region, jax.lax.stop_gradient(solution.scale), solution.active)
    return implicit_root(_optimality_conditions, (solution.x, solution.inner), args)
