"""The values that a Python function can read from outside itself, as far as its code shows."""

import functools
import numbers
import types
from collections.abc import Hashable, Iterator

import jax
import numpy as np

from gmmjax._numerics.arrays import is_traced
from gmmjax._tracing.keys import array_key
from gmmjax._tracing.origins import is_installed

_DEEPEST = 12  # references from the function
_MAX_ITEMS = 1000  # of a container


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _of_function(function: types.FunctionType) -> Iterator[object]:
    yield function.__defaults__
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # it has not been assigned yet
            continue
    if is_installed(function.__code__.co_filename):
        return
    names = list(_names(function.__code__))
    for value in map(function.__globals__.get, names):
        # A name may also be that of an attribute, as in `settings.rate`.
        is_namespace = isinstance(value, types.ModuleType | type)
        yield [vars(value).get(name) for name in names] if is_namespace else value


def _references(thing: object) -> list[object]:
    if isinstance(thing, types.FunctionType):
        return list(_of_function(thing))
    if isinstance(thing, types.MethodType):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, dict | list | tuple):
        return list(thing.values() if isinstance(thing, dict) else thing)[:_MAX_ITEMS]
    if isinstance(thing, types.ModuleType | type):
        return []
    return [getattr(thing, "__dict__", None), vars(type(thing)).get("__call__")]


def fingerprint(function: object) -> Hashable:
    """It changes when a number or an array does that the function can reach."""
    values: list[Hashable] = []
    seen: dict[int, object] = {}
    pending = [function]
    for _ in range(_DEEPEST):
        reached, pending = pending, []
        for thing in reached:
            if isinstance(thing, numbers.Number | str):
                values.append(repr(thing))
            elif isinstance(thing, np.ndarray | jax.Array):
                values.append(None if is_traced(thing) else array_key(thing))
            elif id(thing) not in seen:
                seen[id(thing)] = thing
                pending += _references(thing)
    return hash(tuple(values))
