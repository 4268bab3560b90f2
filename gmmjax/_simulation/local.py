"""Run batches on this machine's devices."""

import concurrent.futures
import itertools
import queue
import threading
from collections.abc import Callable, Generator, Sequence

import jax
import threadpoolctl

from gmmjax._numerics.machine import Target, available_bytes, cores, on_cpu
from gmmjax._simulation.job import Draws, Job, Span
from gmmjax._simulation.pools import check_batch_fits
from gmmjax._simulation.stopping import POLL_SECONDS, StopFlag
from gmmjax._tracing.cache.executables import working_bytes

_MAX_THREADS = 1024  # a process can start only so many, and more than the cores gain nothing


class _OneBlasThread:
    """Limits BLAS to one thread while batches run, since every core already has a batch.

    The limit applies to the whole process, so of several concurrent studies the last restores it.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limits = threadpoolctl.threadpool_limits(1, "blas")
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limits.restore_original_limits()


_ONE_BLAS_THREAD = _OneBlasThread()


class LocalPool:
    """Threads that call compiled code: one for each device, or on a CPU for each core."""

    def __init__(self, job: Job, site: "ThisMachine") -> None:
        needed, memory = site.working_bytes(job), site.target.memory
        check_batch_fits(needed, memory)
        self.workers = site.workers
        if site.target.is_cpu:
            # Half of the memory is left for the draws and for other programs.
            self.workers = max(min(self.workers, int(memory / 2 / max(needed, 1))), 1)
        runners = [job.runner(device) for device in jax.local_devices()[: self.workers]]
        self._idle: queue.SimpleQueue[Callable[[Span], Draws]] = queue.SimpleQueue()
        for worker in range(self.workers):
            self._idle.put(runners[worker % len(runners)])

    def _run(self, span: Span) -> tuple[Span, Draws]:
        runner = self._idle.get()
        try:
            return span, runner(span)
        finally:
            self._idle.put(runner)

    def map(
        self, spans: Sequence[Span], stop: StopFlag
    ) -> Generator[tuple[Span, Draws], None, None]:
        """Yield batches as they finish. One extra batch is queued, so that no worker is idle."""

        def unless_stopped(span: Span) -> tuple[Span, Draws] | None:
            return None if stop.is_requested else self._run(span)

        remaining = itertools.takewhile(lambda _: not stop.is_requested, spans)
        running: set[concurrent.futures.Future[tuple[Span, Draws] | None]] = set()
        with _ONE_BLAS_THREAD:
            pool = concurrent.futures.ThreadPoolExecutor(self.workers)
            try:
                while True:
                    for span in itertools.islice(remaining, self.workers + 1 - len(running)):
                        running.add(pool.submit(unless_stopped, span))
                    if not running:
                        return
                    finished, running = concurrent.futures.wait(
                        running, POLL_SECONDS, "FIRST_COMPLETED"
                    )
                    yield from filter(None, (future.result() for future in finished))
            finally:
                pool.shutdown(cancel_futures=True)


class ThisMachine:
    """The local devices. `workers` is the user's choice of how many batches run at a time."""

    def __init__(self, workers: int | None) -> None:
        devices = jax.local_device_count()
        self.target = Target(on_cpu(), available_bytes())
        if self.target.is_cpu:
            self.workers = min(workers or max(devices, cores()), _MAX_THREADS)
        else:
            self.workers = min(workers or devices, devices)
        self.min_batches = min(self.workers, devices)

    def working_bytes(self, job: Job) -> int:
        return working_bytes(job.compiled(jax.local_devices()[0]))

    def pool(self, job: Job) -> LocalPool:
        return LocalPool(job, self)
