"""What tracing a function gave, as plain data that the cache on disk can hold."""

import contextlib
import io
import pickle
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx

from gmmjax._numerics.arrays import replace
from gmmjax._tracing.cache import disk
from gmmjax._tracing.interpreter.routines import Routine
from gmmjax._tracing.programs import Code
from gmmjax._typing import PyTree

#: Gives the programs among a function's arguments. A result that holds one refers to it by number.
Codes: TypeAlias = Callable[[], list[Code]]


class CachedTrace(NamedTuple):
    """What is needed to run a function again without tracing it.

    Attributes:
        result: Its result, with a number in place of each array.
        routine: `None` if the interpreter cannot run it.
        steps: How many the routine has, at every depth.
        has_solver_loop: Whether it has a solver's loop.
    """

    result: PyTree
    routine: Routine | None = None
    steps: int = 0
    has_solver_loop: bool = False


def _module(kind: type[Any], fields: dict[str, object]) -> object:
    return replace(object.__new__(kind), **fields)


def _code(number: int) -> Code:
    raise pickle.UnpicklingError("Only `read` knows the programs that a cached trace refers to.")


def read(name: str, codes: Codes) -> CachedTrace | None:
    class Reader(pickle.Unpickler):
        def find_class(self, module: str, name: str) -> Any:
            found = super().find_class(module, name)
            return codes().__getitem__ if found is _code else found

    if (content := disk.read(name)) is not None:
        with contextlib.suppress(Exception):  # it is then traced again
            return Reader(io.BytesIO(content)).load()
    return None


def write(name: str, cached: CachedTrace, codes: Codes) -> None:
    class Writer(pickle.Pickler):
        def reducer_override(self, thing: Any) -> Any:
            if isinstance(thing, eqx.Module):  # `replace` says why it is not left to `pickle`
                return _module, (type(thing), vars(thing))
            return (_code, (codes().index(thing),)) if isinstance(thing, Code) else NotImplemented

    with contextlib.suppress(Exception):  # its result may hold a function
        file = io.BytesIO()
        Writer(file).dump(cached)
        disk.write(name, file.getvalue())
