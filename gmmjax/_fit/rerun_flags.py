"""Let a study or a bootstrap leave out what few samples need, and rerun those that do.

The handling of degenerate moments is half of a traced fit's compilation, and the fit by differences
of moments that only may jump is as large. Inside `deferred` a fit has neither, and flags a sample
that needs one. The caller must then run that sample again, from a trace without `deferred`.
"""

import contextlib
import contextvars
from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from gmmjax._estimators import just_identified
from gmmjax._numerics.arrays import replace
from gmmjax._problem import Problem, Screen
from gmmjax._tracing.compiling import current_trace


def in_batch(problem: Problem) -> Problem:
    """The problem as a fit inside `deferred` solves it."""
    # A just-identified estimate does not read the screen, and XLA drops one that is not used.
    is_free = just_identified.solves_equations(problem)
    return replace(problem, handles_degeneracy=is_free, in_study=True)


class RerunFlags:
    """The reasons that the fits of one replication have found to run it again."""

    def __init__(self) -> None:
        self.trace = current_trace()
        self._flags: list[Array] = []

    def add(self, problem: Problem, screen: Screen) -> None:
        """Flag a fit whose moments may be degenerate."""
        if just_identified.solves_equations(problem):  # `in_batch` deferred nothing
            return
        # Only the examination can tell whether a redundant moment is merely nearly so.
        self.flag(screen.may_be_degenerate | screen.redundant.any())

    def flag(self, is_needed: Array) -> None:
        self._flags.append(is_needed)

    def any(self) -> Array:
        return jnp.stack([jnp.array(False), *self._flags]).any()


_FLAGS: contextvars.ContextVar[RerunFlags | None] = contextvars.ContextVar("flags", default=None)


@contextlib.contextmanager
def deferred() -> Iterator[RerunFlags]:
    flags = RerunFlags()
    token = _FLAGS.set(flags)
    try:
        yield flags
    finally:
        _FLAGS.reset(token)


def active_flags() -> RerunFlags | None:
    """The enclosing study's record of replications that need the full program.

    It is `None` outside a study, and inside the user's own loop or transformation, from which a
    traced flag cannot escape.
    """
    flags = _FLAGS.get()
    return flags if flags is not None and flags.trace == current_trace() else None
