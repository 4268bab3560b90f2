"""Trace a user's function as it is now.

JAX remembers what it traced of a loop's body, a branch or a compiled function, by the identity of
the Python function. It would go on using the old value of a global that one of them reads.
"""

import contextlib
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
from jax import Array
from jax.extend import core
from jax.typing import ArrayLike

from gmmjax._tracing.origins import is_from_user, is_installed, outside_libraries, source_file
from gmmjax._tracing.programs import Program, Rules, trace
from gmmjax._tracing.surroundings import fingerprint
from gmmjax._tracing.transforms.literals import numbers_as_data

# Its value is part of the key of all that JAX remembers.
_OCCASION = jax.make_user_context(default_value=None)
_OCCASIONS = itertools.count()


def as_usual() -> contextlib.AbstractContextManager[object]:
    """For gmmjax's own functions, which are long to trace and read no global."""
    return _OCCASION(None)


def _occasion(jaxpr: core.Jaxpr, written: object) -> Hashable | None:
    """The occasion on which to trace again, or `None` if nothing can have been remembered."""
    nested = (core.jaxprs_in_params(equation.params) for equation in outside_libraries(jaxpr))
    files = {source_file(x) for x in itertools.chain.from_iterable(nested) if is_from_user(x)}
    if not files:
        return None
    # The solvers of optimistix and diffrax take half a second to trace from nothing. They are
    # traced again only if a value that they may read has changed.
    return (fingerprint(written),) if all(map(is_installed, files)) else next(_OCCASIONS)


class Traced(NamedTuple):
    program: Program
    used: list[bool]
    as_written: Program  # with its floats in place, and the origin of each operation known


def trace_afresh(
    function: Callable[..., Sequence[Array]],
    shapes: Sequence[ArrayLike | jax.ShapeDtypeStruct],
    required: int,
    written: object,
    rules_of: Callable[[core.Jaxpr], Rules] = lambda jaxpr: (),
) -> Traced:
    """`trace`, followed by `numbers_as_data`. JAX's memory makes tracing several times faster, so
    it is set aside only for a function that may have drawn on it.

    Args:
        written: What the user wrote, which `function` calls.
    """
    program, used = trace(function, shapes, required)
    if (occasion := _occasion(program.code.jaxpr, written)) is None:
        return Traced(numbers_as_data(program, rules_of), used, program)
    with _OCCASION(occasion):
        program, used = trace(function, shapes, required)
        return Traced(numbers_as_data(program, rules_of), used, program)
