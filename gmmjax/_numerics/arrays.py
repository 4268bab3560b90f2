"""Small helpers for arrays and pytrees, and the tolerances of the working precision."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._typing import AnyArray, PyTree

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

T = TypeVar("T")
Values = TypeVar("Values", bound=AnyArray)
Record = TypeVar("Record", bound="DataclassInstance")

_MAX_SMALL_PRODUCT = 2048  # multiplications, which take as long as a call to a library
_MIN_PADDED_SIZE = 64  # the smallest standard size, when those are the powers of two


def float_type() -> np.dtype:
    """float64, or float32 when JAX's 64-bit mode is off."""
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def epsilon() -> float:
    return float(np.finfo(float_type()).eps)


class Tolerances(NamedTuple):
    """The working precision's tolerances. The first three are step lengths, in standard errors."""

    converged: float  # the last step is still taken, so the error left is about its square
    stalled: float  # enough when no step can lower the criterion any more
    noise: float  # what rounding alone can produce
    rank: float  # relative singular values below this are zero


def tolerances() -> Tolerances:
    if float_type() == np.float64:
        return Tolerances(1e-5, 1e-3, 1e-7, 256 * epsilon())
    return Tolerances(1e-3, 5e-2, 1e-2, 8 * epsilon())


def holds_floats(array: AnyArray | jax.ShapeDtypeStruct) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.floating))


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is abstract, as under `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def namespace(tree: PyTree) -> ModuleType:
    """NumPy for concrete values, which avoids a compilation, and `jax.numpy` otherwise."""
    return jnp if is_traced(tree) else np


def replace(module: Record, **fields: object) -> Record:
    """A copy of an immutable object with some fields changed, without running `__init__`."""
    known = {field.name for field in dataclasses.fields(module)}
    if unknown := fields.keys() - known:
        raise TypeError(f"{type(module).__name__} has no field {', '.join(sorted(unknown))}.")
    # Not `copy.copy`: Equinox holds on to a module made by its `__new__` until `__init__` ends.
    changed = object.__new__(type(module))
    vars(changed).update(vars(module), **fields)
    return changed


def rounded_up(count: int, sizes: int = 1) -> int:
    """Round a count up to a standard size, of which there are `sizes` to each doubling."""
    step = max((1 << (count - 1).bit_length()) // (2 * sizes), 1)
    return max(-(-count // step) * step, _MIN_PADDED_SIZE // sizes)


def extended(array: AnyArray, length: int, fill: AnyArray | int = 0, axis: int = 0) -> Any:
    """Pad a concrete array to this length along an axis. The result is a NumPy array, and is typed
    loosely so that it can stand in for a JAX array."""
    array = np.asarray(array)
    shape = (*array.shape[:axis], length - array.shape[axis], *array.shape[axis + 1 :])
    return np.concatenate([array, np.full(shape, fill, array.dtype)], axis)


def select(condition: Array, if_true: T, if_false: T) -> T:
    """Choose between two pytrees. `jnp.where` would compile the condition again for each leaf."""
    return jax.lax.cond(condition, lambda: if_true, lambda: if_false)


def only_if(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if the condition holds, and else `otherwise`. It has no reverse derivative.

    It is a loop that runs at most once. Unlike a `cond`, that is skipped under `vmap` if no lane
    needs it.
    """

    def once(_: tuple[Array, T]) -> tuple[Array, T]:
        return jnp.array(False), compute()

    return jax.lax.while_loop(lambda state: state[0], once, (condition, otherwise))[1]


def all_finite(*arrays: Array) -> Array:
    return functools.reduce(operator.and_, (jnp.isfinite(array).all() for array in arrays))


def diagonal(matrix: Values) -> Values:
    """The diagonal of a square matrix. `jnp.diagonal` gathers it, which takes two more kernels."""
    if isinstance(matrix, np.ndarray):
        return cast(Values, matrix.diagonal())
    size = len(matrix)
    return cast(Values, jax.lax.slice(matrix.ravel(), (0,), (size * size,), (size + 1,)))


def matvec(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector` for a matrix that has no axis of observations. XLA merges this form with
    the arithmetic around it, where `@` is a kernel of its own or a call to a library."""
    return jnp.sum(matrix * vector, axis=1)


def vecmat(vector: Array, matrix: Array) -> Array:
    """`vector @ matrix`, in the form of `matvec`."""
    return jnp.sum(vector[:, None] * matrix, axis=0)


def matmul(left: Array, right: Array) -> Array:
    """`left @ right`, in the form of `matvec` if both are small."""
    if left.size * right.shape[1] > _MAX_SMALL_PRODUCT:
        return left @ right
    return jnp.sum(left[:, :, None] * right, axis=1)


def positive_or_one(x: Array) -> Array:
    """x where it is positive and one elsewhere, for use as a divisor."""
    return jnp.where(x > 0, x, 1)


def safe_sqrt(x: Array) -> Array:
    """A square root that is zero, with a zero derivative, at and below zero. It keeps NaN."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def norm(x: Array, axis: int | None = None) -> Array:
    return jnp.sqrt(jnp.sum(x * x, axis=axis))


def ranks(integers: np.ndarray) -> np.ndarray:
    """Each value's position among the distinct ones, in order."""
    if integers.size and integers.min() >= 0 and integers.max() < 4 * integers.size:
        # Counting is ten times as fast as sorting.
        integers = integers.astype(np.intp, copy=False)
        return np.asarray((np.cumsum(np.bincount(integers.ravel()) > 0) - 1)[integers])
    return np.unique(integers, return_inverse=True)[1].reshape(integers.shape)
