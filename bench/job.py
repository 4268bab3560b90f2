"""What a benchmark is made of."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

SUBJECT = "gmmjax"

# Estimates and their standard errors.
Answer = tuple[ArrayLike, ArrayLike]


class NotInstalled(Exception):
    """A peer is missing from this machine. It is reported and skipped."""


@dataclass(frozen=True)
class Task:
    """One program's work, with its imports done and its data made.

    Attributes:
        run: The call that is timed. It must wait for its results.
        answer: From the output of `run`, the numbers to compare. It is not timed.
        count: Replications in one call. Times are divided by it.
        first_seconds: From the output of the first call, a time to use in place of the clock's.
        repeat_seconds: The same for later calls.
    """

    run: Callable[[], Any]
    answer: Callable[[Any], Answer]
    count: int = 1
    first_seconds: Callable[[Any], float] | None = None
    repeat_seconds: Callable[[Any], float] | None = None


@dataclass(frozen=True)
class Job:
    """One problem, solved by gmmjax and by any number of peers.

    Attributes:
        title: The job's name in the table.
        programs: For each program, a function that imports it and prepares its task. Ratios are
            taken against the one named `"gmmjax"`.
        repeats: Calls after the first. Their median time is reported.
        tolerance: The largest gap between two answers that counts as agreement: in standard
            errors for estimates, and relative for standard errors.
        in_processor_time: Add up the time of all threads, and not the time that passes.
    """

    title: str
    programs: dict[str, Callable[[], Task]]
    repeats: int = 3
    tolerance: float = 1e-5
    in_processor_time: bool = False
