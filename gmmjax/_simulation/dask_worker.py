"""How a worker of a Dask cluster describes itself, and loads a program.

Workers receive the exported program, not Python source, so they need gmmjax but neither the
user's modules nor any function that can be pickled.
"""

import functools
import itertools
import threading
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax.stages import Compiled

from gmmjax._errors import InputError
from gmmjax._numerics.machine import available_bytes
from gmmjax._tracing.cache.executables import (
    FOR_BATCHES,
    cpu_options,
    initialise_lapack,
    working_bytes,
)

if TYPE_CHECKING:
    import distributed

_COMPILING = threading.Lock()
_THREAD = threading.local()  # holds the device that each thread uses
_THREAD_NUMBERS = itertools.count()


class Software(NamedTuple):
    """What a worker must have in common with the client."""

    is_double: bool
    jax_version: str

    @classmethod
    def here(cls) -> "Software":
        return cls(jax.config.values["jax_enable_x64"], jax.__version__)

    def check_worker(self, worker: "Software", name: str) -> None:
        """Refuse a worker that has another precision, or an older JAX, than this client."""
        if worker.is_double != self.is_double:
            theirs, ours = ("float64", "float32") if worker.is_double else ("float32", "float64")
            raise InputError(
                f"{name} uses another precision, {theirs}, and this process uses {ours}. Set "
                "JAX_ENABLE_X64 alike on all."
            )
        # JAX promises that a later version runs an exported program, and not an earlier one.
        if _release(worker.jax_version) < _release(self.jax_version):
            raise self.version_error(worker, name)

    def version_error(self, worker: "Software", name: str) -> InputError:
        return InputError(
            f"{name} has JAX {worker.jax_version}, which cannot run the programs of this "
            f"process's JAX {self.jax_version}. Install the same version on all."
        )


def _release(version: str) -> list[int]:
    return [int(part) for part in itertools.takewhile(str.isdigit, version.split("."))]


class Description(NamedTuple):
    software: Software
    platform: str
    threads: int
    memory: float  # in bytes, for each thread


class Payload(NamedTuple):
    """A job in the form that is sent to the workers."""

    program: bytes
    arrays: list[np.ndarray]  # its first arguments
    floats: np.ndarray
    client: Software


def describe(dask_worker: "distributed.Worker") -> Description:
    platform, threads = jax.export.default_export_platform(), dask_worker.state.nthreads
    if platform == "cpu":
        memory = (dask_worker.memory_manager.memory_limit or available_bytes()) / threads
    else:
        memory = available_bytes() * min(jax.local_device_count() / threads, 1)
    return Description(Software.here(), platform, threads, memory)


def can_load(program: bytes) -> bool:
    try:
        exported = jax.export.deserialize(bytearray(program))
        jax.jit(exported.call).lower(*exported.in_avals)
    except Exception:  # each layer of the format raises an exception of its own
        return False
    return True


@functools.lru_cache(maxsize=8)
def _executable(program: bytes, device: jax.Device) -> Compiled:
    initialise_lapack()
    exported = jax.export.deserialize(bytearray(program))
    sharding = jax.sharding.make_single_device_sharding(device)
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding) for x in exported.in_avals]
    return jax.jit(exported.call).lower(*shapes).compile(cpu_options(FOR_BATCHES))


def compiled(payload: Payload) -> Compiled:
    """The payload's program, compiled for this thread's device.

    The software is checked again, since the worker may have joined after the client's check.
    """
    payload.client.check_worker(Software.here(), "A worker that joined the cluster")
    with _COMPILING:
        if not hasattr(_THREAD, "device"):
            _THREAD.device = jax.local_devices()[next(_THREAD_NUMBERS) % jax.local_device_count()]
        return _executable(payload.program, _THREAD.device)


def measure(payload: Payload) -> int:
    """The working memory of one batch, in bytes."""
    return working_bytes(compiled(payload))
