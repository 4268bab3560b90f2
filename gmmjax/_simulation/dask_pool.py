"""Run batches on a Dask cluster."""

import hashlib
import pickle
import time
from collections.abc import Generator, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._errors import InputError, import_extra
from gmmjax._numerics.machine import Target
from gmmjax._simulation import dask_worker
from gmmjax._simulation.dask_worker import Description, Payload, Software
from gmmjax._simulation.job import Draws, Job, Span
from gmmjax._simulation.pools import MIN_BATCHES_PER_WORKER, check_batch_fits
from gmmjax._simulation.stopping import POLL_SECONDS, StopFlag

if TYPE_CHECKING:
    import distributed


def _export(job: Job, platforms: Sequence[str]) -> Payload:
    """Serialise a job's program for the workers' platforms, together with its arguments."""
    # Random keys among the constants travel as plain integers.
    constants, *rest = job.arguments(Span(0, 0))
    is_key = [jnp.issubdtype(x.dtype, jax.dtypes.prng_key) for x in constants]
    plain = [jax.random.key_data(x) if k else x for x, k in zip(constants, is_key, strict=True)]

    def flat(*args: Array) -> list[Array]:
        values = [
            jax.random.wrap_key_data(x, impl=jax.random.key_impl(like)) if k else x
            for x, like, k in zip(args, constants, is_key, strict=False)
        ]
        return job.batch(values, *args[len(constants) :])

    program = jax.export.export(jax.jit(flat), platforms=platforms)(*plain, *rest).serialize()
    arrays = [np.asarray(x) for x in (*plain, job.key_data)]
    return Payload(bytes(program), arrays, job.floats, Software.here())


def _run(payload: Payload, span: Span) -> tuple[Span, Draws]:
    """The task for one batch."""
    counts = np.int32(span.first), np.int32(span.length)
    rows = dask_worker.compiled(payload)(*payload.arrays, payload.floats[span.point], *counts)
    return span, [np.asarray(x)[: span.length] for x in rows]


class DaskPool:
    """The workers of a cluster, each of which compiles the program once."""

    def __init__(self, client: "distributed.Client", payload: "distributed.Future") -> None:
        self._client, self._payload = client, payload
        self.workers = max(sum(client.nthreads().values()), 1)

    def map(
        self, spans: Sequence[Span], stop: StopFlag
    ) -> Generator[tuple[Span, Draws], None, None]:
        """Yield batches as they finish. After a stop the running ones are cancelled too, since the
        client cannot tell them from those that are queued."""
        futures = import_extra("distributed", "dask").as_completed(loop=self._client.loop)
        try:
            for span in spans:
                if not stop.is_requested:
                    futures.add(self._client.submit(_run, self._payload, span, pure=False))
            while futures.has_ready() or not (stop.is_requested or futures.is_empty()):
                if ready := futures.next_batch(block=False):
                    yield from (future.result() for future in ready)
                else:
                    time.sleep(POLL_SECONDS)
        finally:
            self._client.cancel(list(futures.futures))


def _describe_workers(client: "distributed.Client") -> dict[str, Description]:
    """Wait until the cluster has a worker, and describe each one by its address."""
    while True:
        client.submit(int, pure=False).result()  # an adaptive cluster starts none without a task
        try:
            workers = client.run(dask_worker.describe)
        except (ImportError, AttributeError) as error:
            raise InputError(
                f"A part of the cluster cannot load this gmmjax ({error}). Install the same "
                "versions of gmmjax and JAX on the scheduler and on every worker."
            ) from error
        if workers:
            return workers


class DaskCluster:
    """A cluster whose workers can all run this process's programs."""

    def __init__(self, client: "distributed.Client") -> None:
        library = import_extra("distributed", "dask")
        import_extra("flatbuffers", "dask")
        if not isinstance(client, library.Client):
            raise InputError(f"`client` must be a distributed.Client, not {client!r}.")
        if client.asynchronous:
            raise InputError(
                "This call would block the event loop of its asynchronous client. Run it in a "
                "thread, as in `await asyncio.to_thread(gj.monte_carlo, ..., client=client)`."
            )
        self._client, self._workers = client, _describe_workers(client)
        for address, worker in self._workers.items():
            Software.here().check_worker(worker.software, f"The worker at {address}")
        workers = self._workers.values()
        self._platforms = sorted({worker.platform for worker in workers})
        self.target = Target(self._platforms == ["cpu"], min(worker.memory for worker in workers))
        self.min_batches = MIN_BATCHES_PER_WORKER * sum(worker.threads for worker in workers)

    def _send(self, job: Job) -> "distributed.Future":
        """Put a job on the cluster, after checking that workers with another JAX can load it."""
        payload, client_software = _export(job, self._platforms), Software.here()
        if others := [
            name for name, worker in self._workers.items() if worker.software != client_software
        ]:
            loaded = self._client.run(dask_worker.can_load, payload.program, workers=others)
            for address in (address for address, can_load in loaded.items() if not can_load):
                raise client_software.version_error(
                    self._workers[address].software, f"The worker at {address}"
                )
        # A task, unlike scattered data, is run again if the worker that holds it dies.
        packed = pickle.dumps(payload)
        name = f"gmmjax-program-{hashlib.sha256(packed).hexdigest()}"
        return self._client.submit(pickle.loads, packed, key=name)

    def _measure(self, payload: "distributed.Future") -> int:
        return self._client.submit(dask_worker.measure, payload).result()

    def working_bytes(self, job: Job) -> int:
        return self._measure(self._send(job))

    def pool(self, job: Job) -> DaskPool:
        payload = self._send(job)
        check_batch_fits(self._measure(payload), self.target.memory)
        return DaskPool(self._client, payload)
