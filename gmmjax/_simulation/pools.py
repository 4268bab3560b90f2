"""Where batches run, how large they are there, and how degenerate replications are run again."""

import contextlib
import functools
import math
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Protocol

import numpy as np

from gmmjax._errors import InputError
from gmmjax._numerics.machine import Target
from gmmjax._simulation.job import Draws, Finished, Job, Span
from gmmjax._simulation.stopping import StopFlag

MIN_BATCHES_PER_WORKER = 4  # so that all the workers finish at about the same time
_RERUN_BATCHES_PER_WORKER = 2  # flagged batches wait until there are this many
_MAX_VECTORISED_BATCH = 4096  # replications; a cap keeps progress and checkpoints frequent


class Pool(Protocol):
    """Runs the batches of one job, and yields them as they finish."""

    workers: int

    def map(
        self, spans: Sequence[Span], stop: StopFlag
    ) -> Generator[tuple[Span, Draws], None, None]:
        """Yield each batch with its draws. Once a stop is requested, no batch starts."""


class Site(Protocol):
    """This machine, or a cluster."""

    target: Target  # its memory is what one batch may use
    min_batches: int  # needed to keep all of its devices at work

    def working_bytes(self, job: Job) -> int: ...

    def pool(self, job: Job) -> Pool: ...


def check_batch_fits(need: int, memory: float) -> None:
    if need > memory:
        raise InputError(
            f"A batch of replications needs {need / 1e9:,.1f} GB and the device has "
            f"{memory / 1e9:,.1f} GB. Lower `batch_size`, or simulate less data."
        )


def widen_to_memory(job: Job, reps: int, site: Site) -> Job:
    """Give a vectorised job as many replications in a batch as fit in a third of the memory."""
    if not job.batch.vectorize:
        return job
    share = math.ceil(reps / site.min_batches)
    if share <= job.batch.size:
        return job.resized(share)
    bytes_per_replication = max(site.working_bytes(job) / job.batch.size, 1)
    return job.resized(
        int(
            np.clip(
                site.target.memory / 3 / bytes_per_replication, 1, min(share, _MAX_VECTORISED_BATCH)
            )
        )
    )


def equalise_batches(job: Job, reps: int) -> Job:
    """Shrink a vectorised job's batches as far as is possible without adding one.

    A vectorised batch always runs at its full size, so a partly filled last one wastes work.
    """
    if not job.batch.vectorize:
        return job
    return job.resized(math.ceil(reps / math.ceil(reps / job.batch.size)))


class RerunPool:
    """A pool that reruns the replications whose moments may be degenerate.

    The first program only flags them, in its last output. The full one, which handles degeneracy,
    is compiled when it is first needed. See `_fit/rerun_flags.py`.

    Args:
        trace_full_job: Traces the job again as the full program.
    """

    def __init__(self, site: Site, job: Job, trace_full_job: Callable[[], Job]):
        self._pool = site.pool(job)
        self._full_pool = functools.cache(lambda: site.pool(trace_full_job()))
        self.workers, self.batch = self._pool.workers, job.batch

    def map(
        self, spans: Sequence[Span], stop: StopFlag
    ) -> Generator[tuple[int, Finished], None, None]:
        """Yield replications as they finish, each with the index of its point.

        Batches with a flagged replication wait until there are enough to occupy every worker.
        """
        waiting: dict[Span, Draws] = {}
        with contextlib.closing(self._pool.map(spans, stop)) as batches:
            for span, rows in batches:
                if rows[-1].any():
                    waiting[span] = rows
                else:
                    yield span.point, Finished(span.replications, rows[:-1])
                if len(waiting) >= _RERUN_BATCHES_PER_WORKER * self.workers:
                    yield from self._rerun(waiting, stop)
        yield from self._rerun(waiting, stop)
        for span, (*draws, needs_rerun) in waiting.items():  # after a stop, keep what is unflagged
            if not needs_rerun.all():
                yield span.point, Finished(span.replications, draws).taken(~needs_rerun)

    def _rerun(self, waiting: dict[Span, Draws], stop: StopFlag) -> Iterator[tuple[int, Finished]]:
        """Run the waiting batches with the full program, and remove those that finish from
        `waiting`."""
        if not waiting or stop.is_requested:
            return
        with contextlib.closing(self._full_pool().map(list(waiting), stop)) as batches:
            for span, full_draws in batches:
                *draws, needs_rerun = map(np.array, waiting.pop(span))
                # Unflagged replications keep their draws to the last bit, whatever their batch.
                for target, source in zip(draws, full_draws[:-1], strict=True):
                    target[needs_rerun] = source[needs_rerun]
                yield span.point, Finished(span.replications, draws)
