"""Keys that are equal for two jaxprs only if they compute the same values."""

import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, cast

import jax
import numpy as np
from jax import Array
from jax.extend import core
from jax.typing import ArrayLike

from gmmjax._numerics.arrays import is_traced
from gmmjax._tracing.jaxprs import (
    HIGH_LEVEL,
    WITH_RULES,
    AnyJaxpr,
    Atom,
    expansion,
    inner_jaxpr,
    is_of_equinox,
)
from gmmjax._tracing.origins import has_users_batching_rule
from gmmjax._tracing.primitives import known_name, package_of

_MAX_COMPARED = 2**20  # numbers; a larger array is taken to differ from all others


class Structure:
    """The key of a jaxpr. It is hashed once, since it is large and can be part of many others."""

    def __init__(self, parts: Hashable) -> None:
        self.parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Structure) or self._hash != other._hash:
            return False
        return self is other or self.parts == other.parts


_NESTED_KEYS: weakref.WeakKeyDictionary[AnyJaxpr, Hashable] = weakref.WeakKeyDictionary()


def as_numpy(value: ArrayLike) -> np.ndarray:
    """A random key becomes its integers."""
    if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        value = jax.random.key_data(cast(Array, value))
    return np.asarray(value)


def array_key(value: ArrayLike) -> Hashable:
    if is_traced(value):
        return object()  # equal to nothing, so the program is never taken from the cache
    array = as_numpy(value)
    return array.dtype.str, array.shape, array.tobytes()


def same_values(arrays: Sequence[Array], others: Sequence[Array]) -> bool:
    """Whether they are equal to the last bit, random keys and NaN included."""
    return list(map(array_key, arrays)) == list(map(array_key, others))


def first_equals(arrays: Sequence[Array]) -> tuple[int, ...]:
    """For each array, the position of the first one that has the same type and values."""
    first: dict[Hashable, int] = {}
    return tuple(
        first.setdefault((jax.typeof(x), array_key(x) if x.size <= _MAX_COMPARED else i), i)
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
        return array_key(value)
    callback: Any = getattr(value, "callback_func", None)
    if getattr(callback, "__module__", None) == "equinox._errors":
        return callback.__code__  # it only raises an error, and is made anew in each trace
    return value if isinstance(value, Hashable) else object()


def _is_rule(equation: core.JaxprEqn, value: object) -> bool:
    """Whether a parameter is a Python callback holding a custom derivative or batching rule."""
    return equation.primitive.name in WITH_RULES and (
        callable(value) or hasattr(value, "call_wrapped")
    )


def has_key(equation: core.JaxprEqn) -> bool:
    """Whether its parameters say what it computes. A primitive of the user's own is compiled by
    Python code, which may read anything, and so is a `custom_vmap` rule for each size of batch."""
    if has_users_batching_rule(equation):
        return False
    return package_of(equation.primitive) is not None or is_of_equinox(equation)


def parameters_key(equation: core.JaxprEqn) -> Hashable:
    """All that an operation depends on, other than its primitive and its operands."""
    if not has_key(equation):
        return object()
    if is_of_equinox(equation) or known_name(equation) == HIGH_LEVEL:
        return structure(expansion(equation))
    parameters = tuple(
        (label, _parameter_key(value))
        for label, value in equation.params.items()
        if not _is_rule(equation, value)
    )
    # The context says, for one, which random numbers a key gives.
    return parameters, equation.ctx


def signature(equation: core.JaxprEqn, name: Callable[[core.Var], Hashable]) -> Hashable:
    """The key of an operation, given a name for each variable."""
    operands = tuple(_atom_key(x, name) for x in equation.invars)
    return equation.primitive, operands, parameters_key(equation)


def _atom_key(atom: Atom, name: Callable[[core.Var], Hashable]) -> Hashable:
    return (atom.aval, array_key(atom.val)) if isinstance(atom, core.Literal) else name(atom)


def structure(jaxpr: AnyJaxpr) -> Structure:
    constants = tuple(map(array_key, getattr(jaxpr, "consts", ())))
    jaxpr = inner_jaxpr(jaxpr)
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbers = {variable: i for i, variable in enumerate(inputs)}

    equations = []
    for equation in jaxpr.eqns:
        equations.append(signature(equation, numbers.__getitem__))
        numbers.update({x: len(numbers) + i for i, x in enumerate(equation.outvars)})
    shapes = tuple(x.aval for x in inputs)
    outputs = tuple(_atom_key(x, numbers.__getitem__) for x in jaxpr.outvars)
    return Structure((constants, shapes, tuple(equations), outputs))
