"""Names for programs that are the same in every process.

Only what is sure to mean the same in another process gets one: plain values, and the classes and
functions of gmmjax and JAX, whose versions the cache on disk knows. A user's class may be edited
between two runs, so a program that holds one has no name, and is not stored.
"""

import enum
import hashlib
import io
import pickle
import types
from typing import Any

import jax
import numpy as np
from jax.extend import core

from gmmjax._tracing.keys import Structure
from gmmjax._tracing.primitives import package_of
from gmmjax._tracing.programs import Code

_TRUSTED = ("builtins", "gmmjax", "jax", "jaxlib", "numpy")


class _Nameless(Exception):
    """Something may mean another thing in another process."""


def _package(thing: Any) -> str:
    return (getattr(thing, "__module__", None) or "").partition(".")[0]


def _qualified(thing: type | types.FunctionType) -> str:
    if _package(thing) not in _TRUSTED or "<" in thing.__qualname__:  # a lambda, or a local one
        raise _Nameless
    return f"{thing.__module__}.{thing.__qualname__}"


def _described(thing: Any) -> object:
    """Simpler values that identify it. `pickle` deals with numbers, text and plain containers."""
    if isinstance(thing, type | types.FunctionType):
        return _qualified(thing)
    if isinstance(thing, core.Primitive):
        # Another library's primitive is only a name, and its meaning can change.
        if package_of(thing) not in ("jax", "gmmjax"):
            raise _Nameless
        return thing.name
    if isinstance(thing, Code):
        if thing.may_hold_data:
            raise _Nameless
        return thing.key
    if isinstance(thing, Structure):
        return thing.parts
    if isinstance(thing, jax.tree_util.PyTreeDef):
        return [_qualified(type(thing)), thing.unflatten(range(thing.num_leaves))]
    if (_package(type(thing)), type(thing).__name__) == ("equinox", "_Missing"):
        return None  # stands in a module for a field that was never set
    kind = _qualified(type(thing))
    if isinstance(thing, np.ndarray | np.generic) and not thing.dtype.hasobject:
        return [kind, thing.dtype.str, thing.shape, thing.tobytes()]
    if isinstance(thing, tuple):
        return [kind, *thing]
    if isinstance(thing, enum.Enum | range | slice):
        return [kind, repr(thing)]
    if _package(type(thing)) == "gmmjax":
        return [kind, vars(thing)]
    # What is left are types, shapes and settings of JAX's, which print all that they hold.
    text = repr(thing)
    is_function = callable(thing) and not isinstance(thing, jax.sharding.Mesh)
    if is_function or isinstance(thing, jax.Array) or "0x" in text or "..." in text:
        raise _Nameless
    return [kind, text]


class _KeyWriter(pickle.Pickler):
    """Nothing reads what this writes. `pickle` is only the fastest walk through nested tuples."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, protocol=5)
        self.fast = True  # or equal values would be written in another way when they are one object
        self.seen: dict[int, tuple[object, object]] = {}

    def reducer_override(self, thing: Any) -> Any:
        if thing is str:
            return NotImplemented
        if id(thing) not in self.seen:
            self.seen[id(thing)] = thing, _described(thing)  # kept alive, so its id is not reused
        return str, (self.seen[id(thing)][1],)


def codes_in(key: object) -> list[Code]:
    """The programs in a key that has a digest, in the same order in every process."""
    writer = _KeyWriter(io.BytesIO())
    writer.dump(key)
    return list(dict.fromkeys(x for x, _ in writer.seen.values() if isinstance(x, Code)))


def digest(key: object) -> str | None:
    """A name that equal keys have in every process, or `None` if there can be none."""
    file = io.BytesIO()
    try:
        _KeyWriter(file).dump(key)
    except (_Nameless, pickle.PicklingError, ValueError, TypeError):
        return None
    return hashlib.sha256(file.getbuffer()).hexdigest()
