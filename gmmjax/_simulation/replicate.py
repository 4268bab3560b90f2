"""Run functions of a random key many times."""

import contextlib
import dataclasses
import functools
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax import Array

from gmmjax._errors import InputError, check_count
from gmmjax._inputs.keys import as_key
from gmmjax._simulation import job as jobs
from gmmjax._simulation.checkpoint import Checkpoint
from gmmjax._simulation.dask_pool import Dask
from gmmjax._simulation.job import Draws, Job, Span
from gmmjax._simulation.local import Local
from gmmjax._simulation.points import GridPoint
from gmmjax._simulation.pools import Amending
from gmmjax._tracing.compiling import is_transformed
from gmmjax._typing import FilePath, Key, PyTree

if TYPE_CHECKING:
    import distributed
    from tqdm import tqdm


_BATCHES_EACH = 4  # the fewest for each worker, so that all finish at about the same time
_QUIET_SECONDS = 2
_POOLS_KEPT = 8  # a compiled program holds memory mappings, of which a process has only so many


@dataclasses.dataclass(frozen=True, kw_only=True)
class Schedule:
    """Which replications to run, and how. The fields are options of `monte_carlo`."""

    key: Array
    reps: int
    batch_size: int | None = None
    vectorize: bool | None = None
    progress: bool | None = None
    client: "distributed.Client | None" = None
    checkpoint: FilePath | None = None


def scheduled(*, key: Key, reps: int, batch_size: int | None = None, **options: PyTree) -> Schedule:
    """Check the user's options."""
    reps = check_count("reps", reps)
    batch_size = None if batch_size is None else check_count("batch_size", batch_size)
    if is_transformed(key):
        raise InputError("This function schedules its own batches, so call it outside `jit`.")
    return Schedule(key=as_key(key), reps=reps, batch_size=batch_size, **options)


class Task(NamedTuple):
    """One program, and the points at which it runs."""

    function: Callable[..., PyTree]  # of a key, and of the floats that differ between the points
    job: Job
    points: Sequence[GridPoint]


class Replications(NamedTuple):
    # At each point, the function's output as NumPy arrays with a row for each replication.
    draws: dict[GridPoint, PyTree]
    compile_seconds: float
    run_seconds: float


class _Tally:
    """The draws of one task, as they come in."""

    def __init__(self, task: Task, reps: int) -> None:
        self.task = task
        self.draws = [task.job.empty(reps) for _ in task.points]
        self.missing = np.ones((len(task.points), reps), bool)

    def keep(self, span: Span, rows: Draws) -> None:
        where = slice(span.first, span.first + span.length)
        for target, source in zip(self.draws[span.point], rows, strict=True):
            target[where] = source[: len(target[where])]
        self.missing[span.point, where] = False

    def spans(self, pool: Amending) -> Iterator[Span]:
        """The batches that remain. Those of all points form one queue, so no worker waits."""
        size = pool.batch.size
        if not pool.batch.vectorize:  # a short run is still shared out
            size = min(size, max(int(self.missing.sum()) // (_BATCHES_EACH * pool.workers), 1))
        for point, missing in enumerate(self.missing):
            edges = np.flatnonzero(np.diff(missing, prepend=False, append=False)).reshape(-1, 2)
            for low, high in edges.tolist():
                for first in range(low, high, size):
                    yield Span(first, min(size, high - first), point)


def _start(task: Task, schedule: Schedule) -> Amending:
    client = schedule.client
    job = task.job if schedule.batch_size else jobs.widened(task.job, schedule.reps)
    job = jobs.evened(job, schedule.reps)
    return Amending(
        start=lambda job: Local(job) if client is None else Dask(job, client),
        quick=job,
        thorough=lambda: jobs.made_thorough(job, task.function, schedule.key),
    )


def _progress_bar(tallies: Sequence[_Tally], progress: bool | None) -> "tqdm":
    with warnings.catch_warnings():  # A notebook without widgets gets a text bar, which is fine.
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm

    # By default the bar appears only once a run has lasted long enough to need one.
    return tqdm(
        total=sum(tally.missing.size for tally in tallies),
        initial=sum(int(np.sum(~tally.missing)) for tally in tallies),
        unit="rep",
        disable=progress is False,
        delay=0 if progress else _QUIET_SECONDS,
    )


def run(tasks: Sequence[Task], schedule: Schedule) -> Replications:
    """Each task's `function(jax.random.fold_in(key, i), *floats)`, at each of its points and for
    each i below `reps`. A function that computes the same thing is not compiled again."""
    began, compiling = time.perf_counter(), []
    tallies = [_Tally(task, schedule.reps) for task in tasks]

    @functools.lru_cache(maxsize=_POOLS_KEPT)
    def pool_of(tally: _Tally) -> Amending:
        started = time.perf_counter()
        pool = _start(tally.task, schedule)
        compiling.append(time.perf_counter() - started)
        return pool

    pool_of(tallies[0])  # now, so that compiling does not count as a run that needs a bar
    store = None
    if schedule.checkpoint is not None:
        # Every point is verified before anything is written, so a refused folder is untouched.
        points = [point for task in tasks for point in task.points]
        store = Checkpoint(schedule.checkpoint, tasks[0].job, points)
        for tally in tallies:
            if any(map(store.holds, tally.task.points)):
                for span, rows in store.load(tally.task.job, tally.task.points, pool_of(tally)):
                    tally.keep(span, rows)

    with _progress_bar(tallies, schedule.progress) as bar:
        for tally in (tally for tally in tallies if tally.missing.any()):
            pool = pool_of(tally)
            with contextlib.closing(pool.map(list(tally.spans(pool)))) as batches:
                for span, rows in batches:
                    if store is not None:
                        store.save(tally.task.job, tally.task.points[span.point], span, rows)
                    tally.keep(span, rows)
                    bar.update(span.length)
    draws = {
        point: jax.tree.unflatten(tally.task.job.structure, leaves)
        for tally in tallies
        for point, leaves in zip(tally.task.points, tally.draws, strict=True)
    }
    return Replications(draws, sum(compiling), time.perf_counter() - began - sum(compiling))


def replicate(function: Callable[[Array], PyTree], **options: PyTree) -> PyTree:
    """The draws of one function of a key. The options are the fields of `Schedule`."""
    schedule, point = scheduled(**options), GridPoint({})
    no_floats = np.zeros((1, 0))
    job = jobs.prepare(function, schedule.key, no_floats, schedule.batch_size, schedule.vectorize)
    return run([Task(function, job, [point])], schedule).draws[point]
