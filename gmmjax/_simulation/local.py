"""Run batches on this machine's devices."""

import concurrent.futures
import os
import queue
from collections.abc import Callable, Generator, Sequence

import jax
import threadpoolctl

from gmmjax._errors import InputError
from gmmjax._moments.binding import available_bytes
from gmmjax._simulation.job import Draws, Job, Span


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Local:
    """One thread for each device, or on a CPU for each core, all calling compiled code."""

    def __init__(self, job: Job) -> None:
        devices = jax.local_devices()
        need = job.working_bytes(devices[0])
        if need > available_bytes():
            raise InputError(
                f"A batch of replications needs {need / 1e9:,.1f} GB and the device has "
                f"{available_bytes() / 1e9:,.1f} GB. Lower `batch_size`, or simulate less data."
            )
        self.workers = len(devices)
        if jax.default_backend() == "cpu":
            # Half of the memory is left for the draws and for other programs.
            affordable = int(available_bytes() / 2 / max(need, 1))
            self.workers = max(min(max(self.workers, cores()), affordable), 1)
        runners = [job.runner(device) for device in devices[: self.workers]]
        self._idle: queue.SimpleQueue[Callable[[Span], Draws]] = queue.SimpleQueue()
        for worker in range(self.workers):
            self._idle.put(runners[worker % len(runners)])

    def _run(self, span: Span) -> tuple[Span, Draws]:
        runner = self._idle.get()
        try:
            return span, runner(span)
        finally:
            self._idle.put(runner)

    def map(self, spans: Sequence[Span]) -> Generator[tuple[Span, Draws], None, None]:
        """Yield batches as they finish. Few are queued at a time, which bounds the memory."""
        # Every core has its own batch, so LAPACK's threads would only get in the way.
        with (
            threadpoolctl.threadpool_limits(1, "blas"),
            concurrent.futures.ThreadPoolExecutor(self.workers) as pool,
        ):
            running: set[concurrent.futures.Future[tuple[Span, Draws]]] = set()
            for span in spans:
                running.add(pool.submit(self._run, span))
                if len(running) > self.workers:
                    finished, running = concurrent.futures.wait(
                        running, return_when="FIRST_COMPLETED"
                    )
                    yield from (future.result() for future in finished)
            yield from (future.result() for future in concurrent.futures.as_completed(running))
