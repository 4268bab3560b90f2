"""Run replications by a quick program, and the few that need it again by a thorough one."""

import contextlib
import functools
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Protocol

import numpy as np

from gmmjax._simulation.job import Draws, Job, Span

_ROUNDS_WAITING = 2  # batches for each worker


class Pool(Protocol):
    """Runs the batches of one job, and yields them as they finish."""

    workers: int

    def map(self, spans: Sequence[Span]) -> Generator[tuple[Span, Draws], None, None]: ...


class Amending:
    """A pool whose draws are final. See `_fit/deferring.py`.

    Args:
        start: Makes a pool for a job.
        thorough: Traces the job again with nothing deferred.
    """

    def __init__(self, start: Callable[[Job], Pool], quick: Job, thorough: Callable[[], Job]):
        self._quick = start(quick)
        self._thorough = functools.cache(lambda: start(thorough()))
        self.workers, self.batch = self._quick.workers, quick.batch

    def map(self, spans: Sequence[Span]) -> Generator[tuple[Span, Draws], None, None]:
        """Batches with a doubtful replication wait until enough have gathered for every worker."""
        waiting: dict[Span, Draws] = {}
        with contextlib.closing(self._quick.map(spans)) as batches:
            for span, rows in batches:
                if rows[-1].any():
                    waiting[span] = rows
                else:
                    yield span, rows[:-1]
                if len(waiting) >= _ROUNDS_WAITING * self.workers:
                    yield from self._amended(waiting)
                    waiting = {}
        yield from self._amended(waiting)

    def _amended(self, waiting: dict[Span, Draws]) -> Iterator[tuple[Span, Draws]]:
        if not waiting:
            return
        with contextlib.closing(self._thorough().map(list(waiting))) as batches:
            for span, again in batches:
                *draws, doubtful = map(np.array, waiting[span])
                # The others keep their draws, to the last bit, whichever batch they fall in.
                for target, source in zip(draws, again[:-1], strict=True):
                    target[doubtful] = source[doubtful]
                yield span, draws
