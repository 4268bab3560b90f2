"""Make JAX forget what it has traced of the user's functions.

JAX remembers the trace of a loop's body, a branch or a compiled function by the identity of the
Python function. It would go on using the old value of a global that one of them reads, and the old
definition of a function that one of them calls.
"""

import contextlib
import itertools
from collections.abc import Callable, Hashable
from typing import NamedTuple, ParamSpec, TypeVar

import jax

from gmmjax._tracing.workarounds.unbounded_cache import drop_traces

_Arguments = ParamSpec("_Arguments")
_Output = TypeVar("_Output")


class _Generation(NamedTuple):
    """Part of the key of all that JAX remembers, so no two generations share a trace."""

    number: int


_GENERATION = jax.make_user_context(default_value=None)
_NUMBERS = itertools.count()
_GENERATIONS_BETWEEN_CLEANUPS = 100  # their traces take a few megabytes
_engine_generation: _Generation | None = None


def _is_expired(setting: object) -> bool:
    return isinstance(setting, _Generation) and setting != _engine_generation


def _new_generation() -> _Generation:
    number = next(_NUMBERS)
    if number % _GENERATIONS_BETWEEN_CLEANUPS == 0:
        drop_traces(_is_expired)
    return _Generation(number)


def afresh() -> contextlib.AbstractContextManager[object]:
    """Inside, JAX uses no trace that it made before."""
    return _GENERATION(_new_generation())


def traced_afresh(function: Callable[_Arguments, _Output]) -> Callable[_Arguments, _Output]:
    """The function, with each call inside `afresh`."""

    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Output:
        with afresh():
            return function(*args, **kwargs)

    return call


def engine_generation() -> Hashable:
    """A trace of gmmjax's own functions is used again for as long as this stays the same."""
    return _engine_generation


def reusing_engine_traces() -> contextlib.AbstractContextManager[object]:
    """Undo `afresh`, for gmmjax's own functions, which are long to trace and read no global."""
    return _GENERATION(_engine_generation)


def is_users_class(option: object) -> bool:
    """Whether an estimator or a covariance is of a class that was written outside gmmjax."""
    return type(option).__module__.partition(".")[0] != "gmmjax"


def retrace_engine() -> None:
    """Trace gmmjax's own functions again, since they will call methods that the user wrote."""
    global _engine_generation
    _engine_generation = _new_generation()
