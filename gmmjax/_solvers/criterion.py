"""The interfaces of a criterion and of a minimiser, and the derivatives of a minimum."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._errors import Status
from gmmjax._numerics.arrays import is_traced
from gmmjax._numerics.implicit import implicit_root
from gmmjax._numerics.linalg import inverse
from gmmjax._solvers.region import Region
from gmmjax._typing import AnyArray, PyTree

#: How far apart, in standard errors, two solutions of one nonsmooth problem may be.
SAME_ROUGH_POINT = 0.25


class Expansion(NamedTuple):
    """A criterion near a point. Its gradient is `root' residual + slope`, and its Hessian is
    `root' root` plus the curvature from `Criterion.curvature`.

    The square root is kept because forming `root' root` would square the condition number.
    """

    value: Array
    root: Array
    residual: Array
    slope: Array
    pending: Array  # the step that an inner problem has yet to take, in standard errors
    carry: PyTree  # handed to the next evaluation, as a warm start


class Criterion(eqx.Module):
    """A non-negative function to minimise, possibly with an inner problem solved out."""

    #: Whether `local` already does the work of `curvature`.
    has_curvature: ClassVar[bool] = False
    #: Whether `curvature` is exact, so that it can tell a minimum from a saddle.
    knows_curvature: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def size(self) -> Array:
        """The factor by which the criterion grows with the sample."""

    @property
    def is_quadratic(self) -> bool:
        """Whether the residual is affine in x, so that one step reaches the minimum."""
        return False

    @abc.abstractmethod
    def value(self, x: Array) -> Array:
        """The criterion, differentiable in everything."""

    @abc.abstractmethod
    def local(self, x: Array, carry: PyTree, count: Array) -> Expansion:
        """The criterion near x. `count` is the number of earlier evaluations."""

    @abc.abstractmethod
    def curvature(self, x: Array, local: Expansion) -> Array:
        """The Hessian less `root' root`."""

    @abc.abstractmethod
    def variance(self, x: Array, local: Expansion, combinations: Array) -> Array:
        """The sampling variance of each element of `combinations @ residual`."""

    def curvature_and_variance(
        self, x: Array, local: Expansion, residual: Array, combinations: Array
    ) -> tuple[Array, Array]:
        """`curvature` as if the residual were the given one, and `variance`."""
        curvature = self.curvature(x, local._replace(residual=residual))
        return curvature, self.variance(x, local, combinations)

    def outer(self, x: Array, inner: PyTree) -> Array:
        """`value`, given the solution of the inner problem."""
        return self.value(x)

    def first_carry(self, x: Array) -> PyTree:
        """The warm start to pass to the first call of `local`."""
        return None

    def inner(self, x: Array, carry: PyTree) -> PyTree:
        """The solution of the inner problem at x, which is close to where `carry` was made."""
        return None

    def factor(self, carry: PyTree) -> Array | None:
        """The root of the inverse Gram matrix that `local` formed, if it forms one."""
        return None

    def conditions(self, x: Array, inner: PyTree) -> tuple[Array, PyTree]:
        """The gradient, and the equations that the inner solution satisfies."""
        return jax.grad(self.value)(x), None

    def frame(self, x: Array) -> Array | None:
        """A basis for x, followed by any inner solution, in which the Hessian is well conditioned.
        `None` if there is no cheap one."""
        return None


class LeastSquares(Criterion):
    """Half the squared length of `Expansion.residual`, whose Jacobian is `Expansion.root`."""

    @property
    @abc.abstractmethod
    def equations(self) -> int:
        """The length of the residual."""

    def in_one_pass(self) -> "LeastSquares":
        """A version of this criterion whose `variance` reuses what `local` computed."""
        return self


class Optima(NamedTuple):
    """The end point of each run of a global search, best first."""

    x: Array
    value: Array  # infinite where the run failed
    hits: Array  # how many runs reached this optimum; zero for a repeat or a failure
    lowest: Array  # the lowest value that any run saw, failed ones included


class Solution(NamedTuple):
    """Where a solver stopped, and why."""

    x: Array
    inner: PyTree
    value: Array
    status: Array
    steps: Array
    optimality: Array  # the remaining step, in standard errors
    spread: Array  # the standard errors in which `optimality` is measured
    scale: Array  # the length of each column of `Expansion.root`
    active: Array  # the coordinates held by a bound
    is_nonsmooth: (
        Array  # whether the criterion is not smooth, so that a step remains at its minimum
    )
    is_coarse: Array  # whether its jumps are too large for standard errors
    is_flat: Array  # whether the criterion has no curvature in some direction
    optima: Optima | None = None  # what a global search found
    factor: Array | None = None  # `Criterion.factor` at the last point that was measured

    @classmethod
    def blank(
        cls, x: Array, criterion: Criterion | None = None, carry: PyTree = None
    ) -> "Solution":
        """A placeholder at x. Its inner solution and factor come from an evaluation's `carry`."""
        return cls(
            x=x,
            inner=None if criterion is None else criterion.inner(x, carry),
            value=jnp.zeros(()),
            status=code(Status.MAX_STEPS),
            steps=code(0),
            optimality=jnp.zeros(()),
            spread=jnp.ones_like(x),
            scale=jnp.ones_like(x),
            active=jnp.zeros(x.shape, bool),
            is_nonsmooth=jnp.array(False),
            is_coarse=jnp.array(False),
            is_flat=jnp.array(False),
            factor=None if criterion is None else criterion.factor(carry),
        )


def code(status: AnyArray | int) -> Array:
    """A status or a counter as an int32 array, so that it keeps one type through a loop."""
    return jnp.asarray(status, jnp.int32)


def is_converged(status: Array) -> Array:
    """Whether a status is `CONVERGED`. A concrete one is compared in NumPy, to avoid compiling."""
    if is_traced(status) or not getattr(status, "is_fully_replicated", False):
        return status == int(Status.CONVERGED)
    return jax.device_put(np.asarray(status) == Status.CONVERGED)


def first_failure(
    *checks: tuple[AnyArray | bool, AnyArray | int], otherwise: AnyArray | int = Status.CONVERGED
) -> Array:
    """The status of the first (condition, status) pair whose condition holds."""
    result = code(otherwise)
    for failed, status in reversed(checks):
        result = jnp.where(failed, code(status), result)
    return result


class Minimiser(eqx.Module):
    """A way to minimise a criterion. It is never differentiated."""

    @property
    def is_quick(self) -> bool:
        """Whether it is sure to need few evaluations."""
        return False

    @property
    def allows_more_parameters(self) -> bool:
        """Whether it can minimise with more parameters than equations."""
        return False

    @property
    def uses_secants(self) -> bool:
        """Whether it does without the second derivatives of a least-squares criterion."""
        return False

    def within(self, region: Region) -> "Minimiser | None":
        """This minimiser for another region, or `None` if it cannot stay inside that."""
        return self

    def for_part(self, part: slice) -> "Minimiser":
        """This minimiser for a slice of the coordinates, such as one stage of a sequential fit."""
        return self

    @abc.abstractmethod
    def minimise(self, criterion: Criterion, start: Array, region: Region) -> Solution: ...

    def blank(self, start: Array, criterion: Criterion | None = None) -> Solution:
        """A placeholder with the shapes that `minimise` returns. A criterion with no inner problem
        and no factor need not be given."""
        carry = None if criterion is None else criterion.first_carry(start)
        return Solution.blank(start, criterion, carry)


def hessian(criterion: Criterion, x: Array, inner: Array | None, directions: Array) -> Array:
    """The Hessian in some directions, with the inner solution following x. It is differentiable."""

    def conditions(move: Array, inner: Array | None) -> tuple[Array, PyTree]:
        gradient, equations = criterion.conditions(x + directions @ move, inner)
        return gradient @ directions, equations

    origin = jnp.zeros(directions.shape[1])
    if inner is None:
        return jax.jacfwd(lambda move: conditions(move, None)[0])(origin)
    (in_x, cross), (equations_in_x, equations_in_inner) = jax.jacfwd(conditions, (0, 1))(
        origin, inner
    )
    return in_x - cross @ inverse(equations_in_inner) @ equations_in_x


def _optimality_conditions(
    point: tuple[Array, PyTree], args: tuple[Criterion, Region, Array, Array]
) -> tuple[Array, PyTree]:
    criterion, region, scale, active = args
    gradient, inner = criterion.conditions(*point)
    return region.conditions(point[0], gradient, scale, active), inner


def _frame(
    point: tuple[Array, PyTree], args: tuple[Criterion, Region, Array, Array]
) -> Array | None:
    """The basis in which to invert the Hessian, which would otherwise lose twice as many digits to
    nearly collinear parameters as its root does."""
    x, criterion = point[0], args[0]
    return criterion.frame(x) if len(x) > 1 else None


def follow(criterion: Criterion, region: Region, solution: Solution) -> tuple[Array, PyTree]:
    """The solution's x and inner solution, with the derivatives in the criterion and the region
    that the implicit function theorem gives them."""
    args = (criterion, region, jax.lax.stop_gradient(solution.scale), solution.active)
    return implicit_root(_optimality_conditions, (solution.x, solution.inner), args, frame=_frame)
