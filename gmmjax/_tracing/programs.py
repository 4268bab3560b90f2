"""Python functions as pytrees that compare by what they compute.

`jit` keys its cache on a function's identity, so it compiles again for each fresh lambda and keeps
the old value of a changed global. A `Program` is traced on every call instead. Its arrays are
leaves, and the rest is compared by structure.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.extend import core
from jax.interpreters import partial_eval
from jax.typing import ArrayLike, DTypeLike

from gmmjax._numerics.precision import precise
from gmmjax._tracing.jaxprs import AnyJaxpr, FlatFunction, evaluate, primitive_names, shape_of
from gmmjax._tracing.keys import structure
from gmmjax._tracing.origins import USERS_CALL, may_hold_data
from gmmjax._tracing.retracing import afresh
from gmmjax._tracing.switch import shortcuts_are_on
from gmmjax._tracing.transforms.meshes import without_explicit_axes

#: The derivatives that show what a program's custom rules compute. `None` is one that JAX cannot
#: take, so that the program equals no other.
Rules: TypeAlias = tuple[AnyJaxpr | None, ...]

_ALIGNMENT = 64  # bytes
_LONG = 100  # operations; below this, a call takes longer to transform than they do


def as_call(function: FlatFunction) -> FlatFunction:
    """A function of the user's, as one operation that is known to be theirs."""

    def call(*args: Array) -> list[Array]:
        return function(*args)

    call.__name__ = USERS_CALL
    return jax.jit(call)


class Code:
    """A jaxpr without constants. `run` computes the same, perhaps in another way."""

    def __init__(self, jaxpr: core.Jaxpr, run: FlatFunction | None = None, rules: Rules = ()):
        self.jaxpr, self.rules = jaxpr, rules
        self.run: FlatFunction = run or functools.partial(evaluate, jaxpr)
        parts = (jaxpr, *rules) if shortcuts_are_on() else (None,)
        self.key = tuple(object() if x is None else structure(x) for x in parts)

    @property
    def outputs(self) -> list[jax.ShapeDtypeStruct]:
        """The shape and type of each output."""
        return [shape_of(x) for x in self.jaxpr.outvars]

    @functools.cached_property
    def call(self) -> FlatFunction:
        """`run`, as the engine should call it. A fit batches and differentiates a function dozens
        of times, and JAX remembers the outcome only for one that is compiled."""
        if sum(1 for _ in primitive_names(self.jaxpr)) < _LONG:
            return self.run
        return as_call(self.run)

    @functools.cached_property
    def work(self) -> float:
        """Roughly how many numbers one call computes; infinite if it has a loop of its own."""
        if {"while", "scan"}.intersection(primitive_names(self.jaxpr)):
            return math.inf
        return sum(getattr(x.aval, "size", 0) for e in self.jaxpr.eqns for x in e.outvars)

    @functools.cached_property
    def may_hold_data(self) -> bool:
        """Whether what is compiled from it may hold some of the user's data."""
        return any(x is None or may_hold_data(x) for x in (self.jaxpr, *self.rules))

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and self.key == other.key

    def __repr__(self) -> str:
        return f"<{len(self.jaxpr.eqns)} operations>"


class Program(eqx.Module):
    """A function from arrays to a list of arrays, with the arrays it closed over as leaves."""

    constants: tuple[Array, ...]
    code: Code = eqx.field(static=True)

    def __call__(self, *args: ArrayLike) -> list[Array]:
        return self.code.call(*self.constants, *args)

    @property
    def output_shape(self) -> tuple[int, ...]:
        """The shape of the first output, which for most programs is the only one."""
        return self.code.outputs[0].shape

    @property
    def output_size(self) -> int:
        """The number of elements in the first output."""
        return math.prod(self.output_shape)


def trace(
    function: Callable[..., Sequence[Array]],
    shapes: Sequence[ArrayLike | jax.ShapeDtypeStruct],
    required: int,
) -> tuple[Program, list[bool]]:
    """Trace `function` as it is now, and drop the arguments after `required` that it ignores.

    Returns the program and, for each of those later arguments, whether it is used.
    """
    with afresh(), without_explicit_axes():
        closed = jax.make_jaxpr(precise(function))(*shapes)
    count = len(closed.consts)
    jaxpr = closed.jaxpr.replace(
        constvars=(),
        invars=[*closed.jaxpr.constvars, *closed.jaxpr.invars],
        debug_info=closed.jaxpr.debug_info.with_unknown_names(),
    )
    needed = [False] * count + [True] * required + [False] * (len(shapes) - required)
    jaxpr, used = partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), needed)
    constants = tuple(owned(x) for x, keep in zip(closed.consts, used, strict=False) if keep)
    return Program(constants, Code(jaxpr)), used[count + required :]


def owned(array: ArrayLike, dtype: DTypeLike | None = None) -> Array:
    """A JAX array that later changes to a NumPy array do not reach."""
    if isinstance(array, Array):
        return array if dtype is None or array.dtype == dtype else array.astype(dtype)
    with jax.ensure_compile_time_eval():
        return jax.device_put(_aligned_copy(np.asarray(array), dtype))


def _aligned_copy(array: np.ndarray, dtype: DTypeLike | None) -> np.ndarray:
    """JAX shares the memory of an aligned array whatever `may_alias` says, and copies any other.
    So this is the only copy that is made."""
    kind = array.dtype if dtype is None else np.dtype(dtype)
    size = array.size * kind.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    first = -memory.ctypes.data % _ALIGNMENT
    copy = memory[first : first + size].view(kind).reshape(array.shape)
    copy[...] = array
    return copy
