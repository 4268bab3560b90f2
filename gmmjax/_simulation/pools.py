"""Where batches run, how wide they are there, and which need a second, thorough program."""

import contextlib
import functools
import math
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Protocol

import numpy as np

from gmmjax._errors import InputError
from gmmjax._numerics.machine import Target
from gmmjax._simulation.job import Draws, Finished, Job, Span
from gmmjax._simulation.stopping import Stop

BATCHES_EACH = 4  # the fewest for each worker, so that all finish at about the same time
_ROUNDS_WAITING = 2  # batches for each worker
_WIDEST = 4096  # lanes of a `vmap`; a cap keeps progress and checkpoints frequent


class Pool(Protocol):
    """Runs the batches of one job, and yields them as they finish."""

    workers: int

    def map(self, spans: Sequence[Span], stop: Stop) -> Generator[tuple[Span, Draws], None, None]:
        """Once a stop is asked for, no batch starts."""


class Site(Protocol):
    """This machine, or a cluster."""

    target: Target  # its memory is what one batch may use
    fewest_batches: int  # that keep all of its devices at work

    def working_bytes(self, job: Job) -> int: ...

    def pool(self, job: Job) -> Pool: ...


def require_room(need: int, memory: float) -> None:
    if need > memory:
        raise InputError(
            f"A batch of replications needs {need / 1e9:,.1f} GB and the device has "
            f"{memory / 1e9:,.1f} GB. Lower `batch_size`, or simulate less data."
        )


def widened(job: Job, reps: int, site: Site) -> Job:
    """A vectorised job with as many lanes as fit in a third of a device's memory."""
    if not job.batch.vectorize:
        return job
    share = math.ceil(reps / site.fewest_batches)
    if share <= job.batch.size:
        return job.resized(share)
    each = max(site.working_bytes(job) / job.batch.size, 1)
    return job.resized(int(np.clip(site.target.memory / 3 / each, 1, min(share, _WIDEST))))


def evened(job: Job, reps: int) -> Job:
    """A vectorised job no wider than it need be for as many batches. Every lane of a batch runs,
    whether it has a replication or not."""
    if not job.batch.vectorize:
        return job
    return job.resized(math.ceil(reps / math.ceil(reps / job.batch.size)))


class RerunPool:
    """A pool whose draws are final. See `_fit/rerun_flags.py`.

    Args:
        thorough: Traces the job again with nothing deferred.
    """

    def __init__(self, site: Site, quick: Job, thorough: Callable[[], Job]):
        self._quick = site.pool(quick)
        self._thorough = functools.cache(lambda: site.pool(thorough()))
        self.workers, self.batch = self._quick.workers, quick.batch

    def map(self, spans: Sequence[Span], stop: Stop) -> Generator[tuple[int, Finished], None, None]:
        """Replications as they finish, with their point. Batches with a doubtful one wait until
        enough have gathered for every worker."""
        waiting: dict[Span, Draws] = {}
        with contextlib.closing(self._quick.map(spans, stop)) as batches:
            for span, rows in batches:
                if rows[-1].any():
                    waiting[span] = rows
                else:
                    yield span.point, Finished(span.replications, rows[:-1])
                if len(waiting) >= _ROUNDS_WAITING * self.workers:
                    yield from self._amended(waiting, stop)
        yield from self._amended(waiting, stop)
        for span, (*draws, doubtful) in waiting.items():  # after a stop
            if not doubtful.all():
                yield span.point, Finished(span.replications, draws).taken(~doubtful)

    def _amended(self, waiting: dict[Span, Draws], stop: Stop) -> Iterator[tuple[int, Finished]]:
        """It takes the batches that it finishes out of `waiting`."""
        if not waiting or stop.is_asked:
            return
        with contextlib.closing(self._thorough().map(list(waiting), stop)) as batches:
            for span, again in batches:
                *draws, doubtful = map(np.array, waiting.pop(span))
                # The others keep their draws, to the last bit, whichever batch they fall in.
                for target, source in zip(draws, again[:-1], strict=True):
                    target[doubtful] = source[doubtful]
                yield span.point, Finished(span.replications, draws)
