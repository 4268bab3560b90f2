"""Trace a user's function as it is now.

JAX remembers what it traced of a loop's body, a branch or a compiled function, by the identity of
the Python function. It would go on using the old value of a global that one of them reads.
"""

import contextlib
import itertools
from collections.abc import Callable, Sequence

import jax
from jax import Array
from jax.extend import core
from jax.typing import ArrayLike

from gmmjax._tracing.literals import numbers_as_data
from gmmjax._tracing.origins import is_from_user, outside_libraries
from gmmjax._tracing.programs import Program, Rules, trace

# Its value is part of the key of all that JAX remembers.
_OCCASION = jax.make_user_context(default_value=None)
_OCCASIONS = itertools.count()


def as_usual() -> contextlib.AbstractContextManager[object]:
    """For gmmjax's own functions, which are long to trace and read no global."""
    return _OCCASION(None)


def _may_be_stale(jaxpr: core.Jaxpr) -> bool:
    nested = (core.jaxprs_in_params(equation.params) for equation in outside_libraries(jaxpr))
    return any(map(is_from_user, itertools.chain.from_iterable(nested)))


def trace_afresh(
    function: Callable[..., Sequence[Array]],
    shapes: Sequence[ArrayLike | jax.ShapeDtypeStruct],
    required: int,
    rules_of: Callable[[core.Jaxpr], Rules] = lambda jaxpr: (),
) -> tuple[Program, list[bool]]:
    """`trace`, followed by `numbers_as_data`. JAX's memory makes tracing several times faster, so
    it is set aside only for a function that may have drawn on it."""
    program, used = trace(function, shapes, required)
    if not _may_be_stale(program.code.jaxpr):
        return numbers_as_data(program, rules_of), used
    with _OCCASION(next(_OCCASIONS)):
        program, used = trace(function, shapes, required)
        return numbers_as_data(program, rules_of), used
