"""Run functions of a random key many times."""

import contextlib
import functools
import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax import Array

from gmmjax._errors import InputError
from gmmjax._numerics.machine import host_bytes
from gmmjax._simulation import job as jobs
from gmmjax._simulation import pools, stopping
from gmmjax._simulation.checkpoint import Checkpoint, checkpoint_in
from gmmjax._simulation.job import Finished, Span, spans_of
from gmmjax._simulation.points import GridPoint
from gmmjax._simulation.pools import MIN_BATCHES_PER_WORKER, RerunPool
from gmmjax._simulation.tasks import Schedule, Task, scheduled
from gmmjax._tracing.progress import QUIET_SECONDS
from gmmjax._typing import PyTree

if TYPE_CHECKING:
    from tqdm import tqdm

_MAX_CACHED_POOLS = 8  # a compiled program holds memory mappings, and a process has only so many

# What it takes to list the batches that remain, beyond the draws themselves.
_INDEX_BYTES = 17  # for each replication of one point: its index, the gap to the next, and a flag
_SPAN_BYTES = 100  # for each batch: a `Span`, its integers and its place in a list


class Replications(NamedTuple):
    # At each point, the function's output as NumPy arrays with a row for each replication.
    draws: dict[GridPoint, PyTree]
    compile_seconds: float
    run_seconds: float


class _TaskDraws:
    """The draws of one task, as they come in."""

    def __init__(self, task: Task, reps: int) -> None:
        self.task = task
        self.draws = [task.job.empty(reps) for _ in task.points]
        self.missing = np.ones((len(task.points), reps), bool)

    def store_batch(self, point: int, finished: Finished) -> None:
        """Record finished replications, ignoring any beyond `reps` that a checkpoint holds."""
        replications, rows = finished.taken(finished.replications < self.missing.shape[1])
        for target, source in zip(self.draws[point], rows, strict=True):
            target[replications] = source
        self.missing[point, replications] = False

    def spans(self, pool: RerunPool) -> Iterator[Span]:
        """The batches that remain. Those of all points form one queue, so no worker is idle."""
        size = pool.batch.size
        if not pool.batch.vectorize:  # smaller batches, so that a short run uses every worker
            size = min(
                size, max(int(self.missing.sum()) // (MIN_BATCHES_PER_WORKER * pool.workers), 1)
            )
        for point, missing in enumerate(self.missing):
            yield from spans_of(np.flatnonzero(missing), size, point)


def _bytes_per_replication(task: Task) -> float:
    """The memory that one replication takes until the run ends, over all of a task's points."""
    outputs = sum(math.prod(x.shape) * x.dtype.itemsize for x in task.job.outputs.values())
    missing_flag = 1
    return len(task.points) * (outputs + missing_flag + _SPAN_BYTES / task.job.batch.size)


def _check_draws_fit(tasks: Sequence[Task], reps: int) -> None:
    """Refuse a run whose draws exceed the host's memory, where they are gathered."""
    per_replication = sum(map(_bytes_per_replication, tasks)) + _INDEX_BYTES
    needed, available = reps * per_replication, host_bytes()
    if needed <= available:
        return
    points = sum(len(task.points) for task in tasks)
    where = f" at each of {points:,} points" if points > 1 else ""
    fewer_points = ", use a smaller `grid`" if points > 1 else ""
    raise InputError(
        f"The draws of {reps:,} replications{where} need about {needed / 1e9:,.1f} GB of memory, "
        f"and this process may use {available / 1e9:,.1f} GB. Lower `reps` to under "
        f"{int(available / per_replication) + 1:,}{fewer_points}, or keep fewer numbers from "
        "each replication."
    )


def _make_pool(task: Task, schedule: Schedule) -> RerunPool:
    reps, site = schedule.reps, schedule.site
    job = pools.equalise_batches(
        task.job if schedule.batch_size else pools.widen_to_memory(task.job, reps, site), reps
    )
    return RerunPool(
        site, job, lambda: jobs.with_nothing_deferred(job, task.function, schedule.key)
    )


def _progress_bar(all_draws: Sequence[_TaskDraws], progress: bool | None) -> "tqdm":
    with warnings.catch_warnings():  # A notebook without widgets gets a text bar, which is fine.
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm

    # By default the bar appears only once a run has lasted long enough to need one, and tqdm
    # decides whether to disable it, so that TQDM_DISABLE is honoured.
    options: dict[str, Any] = (
        {"delay": QUIET_SECONDS} if progress is None else {"delay": 0, "disable": not progress}
    )
    return tqdm(
        total=sum(collected.missing.size for collected in all_draws),
        initial=sum(int(np.sum(~collected.missing)) for collected in all_draws),
        unit="rep",
        **options,
    )


def _run_missing(
    collected: _TaskDraws, pool: RerunPool, checkpoint: Checkpoint | None, bar: "tqdm"
) -> None:
    """Run a task's missing replications, saving each batch as it finishes."""
    spans, remaining = list(collected.spans(pool)), collected.missing.sum(axis=1)
    with (
        stopping.deferred_interrupt() as stop,
        contextlib.closing(pool.map(spans, stop)) as batches,
    ):
        for point, finished in batches:
            remaining[point] -= len(finished.replications)
            if checkpoint is not None:
                checkpoint.save(
                    collected.task.points[point], finished, is_last=not remaining[point]
                )
            collected.store_batch(point, finished)
            bar.update(len(finished.replications))


def run(tasks: Sequence[Task], schedule: Schedule) -> Replications:
    """Each task's `function(jax.random.fold_in(key, i), *floats)`, at each of its points and for
    each i below `reps`. A function that computes the same thing is not compiled again."""
    _check_draws_fit(tasks, schedule.reps)
    began, compile_times = time.perf_counter(), []
    all_draws = [_TaskDraws(task, schedule.reps) for task in tasks]

    @functools.lru_cache(maxsize=_MAX_CACHED_POOLS)
    def pool_of(collected: _TaskDraws) -> RerunPool:
        started = time.perf_counter()
        pool = _make_pool(collected.task, schedule)
        compile_times.append(time.perf_counter() - started)
        return pool

    with checkpoint_in(schedule.checkpoint, tasks) as checkpoint:
        if checkpoint is not None:
            # Every point is verified before anything is written, so a refused folder is untouched.
            for collected in all_draws:
                for point, finished in checkpoint.load(
                    collected.task, functools.partial(pool_of, collected)
                ):
                    collected.store_batch(point, finished)
        unfinished = [collected for collected in all_draws if collected.missing.any()]
        if unfinished:
            pool_of(unfinished[0])  # compile first, so that this time does not trigger the bar
        with _progress_bar(all_draws, schedule.progress) as bar:
            for collected in unfinished:
                _run_missing(collected, pool_of(collected), checkpoint, bar)
    draws = {
        point: jax.tree.unflatten(collected.task.job.structure, leaves)
        for collected in all_draws
        for point, leaves in zip(collected.task.points, collected.draws, strict=True)
    }
    return Replications(draws, sum(compile_times), time.perf_counter() - began - sum(compile_times))


def replicate(function: Callable[[Array], PyTree], **options: PyTree) -> PyTree:
    """The draws of one function of a key. The options are those of `scheduled`."""
    point, no_floats = GridPoint({}), np.zeros((1, 0))
    with scheduled(**options) as schedule:
        key = schedule.key
        job = jobs.prepare(function, key, no_floats, schedule.batch_size, schedule.vectorize)
        return run([Task(function, job, [point], simulator=lambda: None)], schedule).draws[point]
