"""Let a caller that runs its own batches compile the examination of degenerate moments later.

That part is half of a traced fit's compilation, and few samples need it. The same goes for the fit
by differences, where moments only may jump. While `deferred` is in
force a fit leaves it out, and says whether its sample needs it. The caller must then run that
sample again, from a trace without `deferred`.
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
    """The problem as a fit that has a `active_flags` solves it."""
    # With no moment to spare the estimate needs no screen, and XLA drops one that is not used.
    return replace(
        problem, handles_degeneracy=just_identified.solves_equations(problem), in_study=True
    )


class RerunFlags:
    """What the fits of one trace have noticed."""

    def __init__(self) -> None:
        self.trace = current_trace()
        self._flags: list[Array] = []

    def add(self, problem: Problem, screen: Screen) -> None:
        if just_identified.solves_equations(problem):  # `in_batch` deferred nothing
            return
        # Only the examination can tell whether a redundant moment is merely nearly so.
        self._flags.append(screen.may_be_degenerate | screen.redundant.any())

    def note(self, flag: Array) -> None:
        """For any other reason to run a sample again."""
        self._flags.append(flag)

    def any(self) -> Array:
        return jnp.stack([jnp.array(False), *self._flags]).any()


_DOUBTS: contextvars.ContextVar[RerunFlags | None] = contextvars.ContextVar("doubts", default=None)


@contextlib.contextmanager
def deferred() -> Iterator[RerunFlags]:
    doubts = RerunFlags()
    token = _DOUBTS.set(doubts)
    try:
        yield doubts
    finally:
        _DOUBTS.reset(token)


def active_flags() -> RerunFlags | None:
    """Where a fit can report. One inside the user's own loop or transformation has no way out."""
    doubts = _DOUBTS.get()
    return doubts if doubts is not None and doubts.trace == current_trace() else None
