"""Python functions as pytrees that compare by what they compute.

`jit` keys its cache on a function's identity, so it compiles again for each fresh lambda and keeps
the old value of a changed global. A `Program` is traced on every call instead. Its arrays are
leaves, and the rest is compared by structure.
"""

import functools
import math
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TypeAlias, cast

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.extend import core
from jax.interpreters import partial_eval
from jax.typing import ArrayLike, DTypeLike

from gmmjax._numerics.arrays import is_traced
from gmmjax._numerics.precision import precise

#: An input of an operation: a variable, or a constant written in place.
Atom: TypeAlias = core.Var | core.Literal
AnyJaxpr: TypeAlias = core.Jaxpr | core.ClosedJaxpr
#: A function from arrays to arrays, as a jaxpr computes.
FlatFunction: TypeAlias = Callable[..., list[Array]]

#: The names that versions of JAX give to the call of a compiled function.
CALLS = ("jit", "pjit")

_MOST_COMPARED = 2**20  # numbers; a larger array is taken to differ from all others

_NESTED_KEYS: weakref.WeakKeyDictionary[AnyJaxpr, Hashable] = weakref.WeakKeyDictionary()


def _array_key(value: ArrayLike) -> Hashable:
    if is_traced(value):
        return object()  # equal to nothing, so the program is never taken from the cache
    if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        value = jax.random.key_data(cast(Array, value))
    array = np.asarray(value)
    return array.dtype.str, array.shape, array.tobytes()


def same_values(arrays: Sequence[Array], others: Sequence[Array]) -> bool:
    """Whether they are equal to the last bit, random keys and NaN included."""
    return list(map(_array_key, arrays)) == list(map(_array_key, others))


def first_equals(arrays: Sequence[Array]) -> tuple[int, ...]:
    """For each array, the position of the first one that has the same type and values."""
    first: dict[Hashable, int] = {}
    return tuple(
        first.setdefault((jax.typeof(x), _array_key(x) if x.size <= _MOST_COMPARED else i), i)
        for i, x in enumerate(arrays)
    )


def _parameter_key(value: object) -> Hashable:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        if value not in _NESTED_KEYS:
            _NESTED_KEYS[value] = structure(value)
        return _NESTED_KEYS[value]
    if isinstance(value, tuple | list):
        return tuple(map(_parameter_key, value))
    if isinstance(value, np.ndarray | Array):
        return _array_key(value)
    return value if isinstance(value, Hashable) else object()


def _is_rule(equation: core.JaxprEqn, value: object) -> bool:
    """Whether a parameter is a Python callback holding a custom derivative or batching rule."""
    return equation.primitive.name.startswith("custom_") and (
        callable(value) or hasattr(value, "call_wrapped")
    )


def opened(jaxpr: AnyJaxpr) -> core.Jaxpr:
    """The jaxpr inside a closed one. From JAX 0.12 the two are one class."""
    return cast(core.Jaxpr, getattr(jaxpr, "jaxpr", jaxpr))


def shape_of(atom: Atom) -> jax.ShapeDtypeStruct:
    """The shape and type of a variable that holds an array."""
    aval = cast(jax.core.ShapedArray, atom.aval)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype)


def signature(equation: core.JaxprEqn, name: Callable[[core.Var], Hashable]) -> Hashable:
    """A key that is equal for two operations only if they compute the same values, given a name
    for each variable."""
    parameters = tuple(
        (label, _parameter_key(value))
        for label, value in equation.params.items()
        if not _is_rule(equation, value)
    )
    return equation.primitive, tuple(_atom_key(x, name) for x in equation.invars), parameters


def _atom_key(atom: Atom, name: Callable[[core.Var], Hashable]) -> Hashable:
    return (atom.aval, _array_key(atom.val)) if isinstance(atom, core.Literal) else name(atom)


def structure(jaxpr: AnyJaxpr) -> Hashable:
    """A key that is equal for two jaxprs only if they compute the same values."""
    constants = tuple(map(_array_key, getattr(jaxpr, "consts", ())))
    jaxpr = opened(jaxpr)
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbers = {variable: i for i, variable in enumerate(inputs)}

    equations = []
    for equation in jaxpr.eqns:
        equations.append(signature(equation, numbers.__getitem__))
        numbers.update({x: len(numbers) + i for i, x in enumerate(equation.outvars)})
    shapes = tuple(x.aval for x in inputs)
    outputs = tuple(_atom_key(x, numbers.__getitem__) for x in jaxpr.outvars)
    return constants, shapes, tuple(equations), outputs


def primitives(jaxpr: AnyJaxpr) -> Iterator[str]:
    """The names of all operations, nested ones included."""
    for equation in opened(jaxpr).eqns:
        yield equation.primitive.name
        for inner in core.jaxprs_in_params(equation.params):
            yield from primitives(inner)


def downstream(jaxpr: core.Jaxpr, sources: Sequence[core.Var]) -> set[core.Var]:
    """These variables, and all that are computed from them."""
    reached = set(sources)
    for equation in jaxpr.eqns:
        if any(isinstance(x, core.Var) and x in reached for x in equation.invars):
            reached.update(equation.outvars)
    return reached


def evaluate(jaxpr: core.Jaxpr, *args: ArrayLike) -> list[Array]:
    return jax.core.eval_jaxpr(jaxpr, (), *args)


class Code:
    """A jaxpr without constants. `extra` holds whatever else must match for two to be equal."""

    def __init__(self, jaxpr: core.Jaxpr, run: FlatFunction | None = None, extra: Hashable = None):
        self.jaxpr = jaxpr
        self.run: FlatFunction = run or functools.partial(evaluate, jaxpr)
        self.key = (structure(jaxpr), extra)
        self._hash = hash(self.key)

    @property
    def outputs(self) -> list[jax.ShapeDtypeStruct]:
        """The shape and type of each output."""
        return [shape_of(x) for x in self.jaxpr.outvars]

    @functools.cached_property
    def work(self) -> float:
        """Roughly how many numbers one call computes; infinite if it has a loop of its own."""
        if {"while", "scan"}.intersection(primitives(self.jaxpr)):
            return float("inf")
        return sum(getattr(x.aval, "size", 0) for e in self.jaxpr.eqns for x in e.outvars)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and self._hash == other._hash and self.key == other.key

    def __repr__(self) -> str:
        return f"<{len(self.jaxpr.eqns)} operations>"


class Program(eqx.Module):
    """A function from arrays to a list of arrays, with the arrays it closed over as leaves."""

    constants: tuple[Array, ...]
    code: Code = eqx.field(static=True)

    def __call__(self, *args: ArrayLike) -> list[Array]:
        return self.code.run(*self.constants, *args)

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
    """Trace `function`, and drop those arguments after the first `required` that it ignores.

    Returns the program and, for each of those later arguments, whether it is used.
    """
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
        # JAX shares the memory of an aligned array whatever `may_alias` says, so it gets a copy.
        return jax.device_put(np.array(array, dtype, order="C"))
