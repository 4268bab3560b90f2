"""Run a function of a random key many times."""

import contextlib
import time
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax import Array

from gmmjax._errors import InputError, check_count
from gmmjax._simulation import job as jobs
from gmmjax._simulation.checkpoint import Checkpoint
from gmmjax._simulation.dask_pool import Dask
from gmmjax._simulation.job import Span
from gmmjax._simulation.local import Local
from gmmjax._simulation.pools import Amending
from gmmjax._tracing.compiling import is_transformed
from gmmjax._typing import FilePath, Key, PyTree

if TYPE_CHECKING:
    import distributed


_BATCHES_EACH = 4  # the fewest for each worker, so that all finish at about the same time
_QUIET_SECONDS = 2


class Replications(NamedTuple):
    draws: PyTree  # the function's output, as NumPy arrays with a row for each replication
    compile_seconds: float
    run_seconds: float


def _spans(missing: np.ndarray, size: int) -> Iterator[Span]:
    edges = np.flatnonzero(np.diff(missing, prepend=False, append=False)).reshape(-1, 2)
    for low, high in edges.tolist():
        yield from (Span(first, min(size, high - first)) for first in range(low, high, size))


def replicate(
    function: Callable[[Array], PyTree],
    *,
    key: Key,
    reps: int,
    batch_size: int | None = None,
    vectorize: bool | None = None,
    progress: bool | None = None,
    client: "distributed.Client | None" = None,
    checkpoint: FilePath | None = None,
) -> Replications:
    """`function(jax.random.fold_in(key, i))` for each i below `reps`. The options are those of
    `monte_carlo`. A function that computes the same thing is not compiled again."""
    with warnings.catch_warnings():  # A notebook without widgets gets a text bar, which is fine.
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm

    began = time.perf_counter()
    reps = check_count("reps", reps)
    batch_size = None if batch_size is None else check_count("batch_size", batch_size)
    if is_transformed(key):
        raise InputError("This function schedules its own batches, so call it outside `jit`.")
    job = jobs.prepare(function, key, reps, batch_size, vectorize)
    pool = Amending(
        start=lambda job: Local(job) if client is None else Dask(job, client),
        quick=job,
        thorough=lambda: jobs.made_thorough(job, function, key),
    )
    compiled = time.perf_counter()

    draws, missing = job.empty(reps), np.ones(reps, bool)

    def keep(span: Span, rows: jobs.Draws) -> None:
        where = slice(span.first, span.first + span.length)
        for target, source in zip(draws, rows, strict=True):
            target[where] = source[: len(target[where])]
        missing[where] = False

    def run_one(span: Span) -> jobs.Draws:
        ((_, rows),) = pool.map([span])
        return rows

    store = None
    if checkpoint is not None:
        paths = jax.tree.flatten_with_path(jax.tree.unflatten(job.structure, draws))[0]
        store = Checkpoint(checkpoint, job, [jax.tree_util.keystr(path) for path, _ in paths])
        for span, rows in store.load(run_one, job.batch.size):
            keep(span, rows)

    size = job.batch.size
    if not job.batch.vectorize:  # a short run is still shared out
        size = min(size, max(int(missing.sum()) // (_BATCHES_EACH * pool.workers), 1))
    # By default the bar appears only once a run has lasted long enough to need one.
    bar = tqdm(
        total=reps,
        initial=reps - int(missing.sum()),
        unit="rep",
        disable=progress is False,
        delay=0 if progress else _QUIET_SECONDS,
    )
    with bar, contextlib.closing(pool.map(list(_spans(missing, size)))) as batches:
        for span, rows in batches:
            if store is not None:
                store.save(span, rows)
            keep(span, rows)
            bar.update(span.length)
    tree = jax.tree.unflatten(job.structure, draws)
    return Replications(tree, compiled - began, time.perf_counter() - compiled)
