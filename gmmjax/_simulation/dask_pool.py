"""Run batches on a Dask cluster.

Workers receive the exported program, not Python source, so they need gmmjax but neither the
user's modules nor any function that can be pickled.
"""

import functools
import hashlib
import threading
from collections.abc import Generator, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.stages import Compiled

from gmmjax._errors import InputError, import_extra
from gmmjax._simulation.job import Draws, Job, Span
from gmmjax._tracing.executables import FOR_BATCHES, cpu_options, initialise_lapack

if TYPE_CHECKING:
    import distributed


_COMPILING = threading.Lock()


@functools.lru_cache(maxsize=8)
def _executable(program: bytes) -> Compiled:
    initialise_lapack()
    exported = jax.export.deserialize(bytearray(program))
    return jax.jit(exported.call).lower(*exported.in_avals).compile(cpu_options(FOR_BATCHES))


def _run(payload: tuple[bytes, list[np.ndarray]], span: Span) -> tuple[Span, Draws]:
    program, (*arrays, floats) = payload
    with _COMPILING:
        executable = _executable(program)
    rows = executable(*arrays, floats[span.point], np.int32(span.first), np.int32(span.length))
    return span, [np.asarray(x)[: span.length] for x in rows]


def _platform() -> tuple[str, bool]:
    return jax.default_backend(), bool(jax.config.read("jax_enable_x64"))


class Dask:
    """The workers of a cluster, each of which compiles the program once."""

    def __init__(self, job: Job, client: "distributed.Client") -> None:
        library = import_extra("distributed", "dask")
        import_extra("flatbuffers", "dask")
        if not isinstance(client, library.Client):
            raise InputError(f"`client` must be a distributed.Client, not {client!r}.")
        platform, double = client.submit(_platform, pure=False).result()
        if double != _platform()[1]:
            raise InputError("The workers use another precision. Set JAX_ENABLE_X64 alike on all.")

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

        platforms = ["cuda" if platform == "gpu" else platform]
        program = bytes(
            jax.export.export(jax.jit(flat), platforms=platforms)(*plain, *rest).serialize()
        )
        arrays = [np.asarray(x) for x in (*plain, job.key_data, job.floats)]
        digest = hashlib.sha256(b"".join([program, *(x.tobytes() for x in arrays)])).hexdigest()
        # A task, unlike scattered data, is run again if the worker that holds it dies.
        self._payload = client.submit(tuple, [program, arrays], key=f"gmmjax-program-{digest}")
        self._client, self._completed = client, library.as_completed
        self.workers = max(sum(client.nthreads().values()), 1)

    def map(self, spans: Sequence[Span]) -> Generator[tuple[Span, Draws], None, None]:
        futures = self._completed(
            [self._client.submit(_run, self._payload, span, pure=False) for span in spans]
        )
        try:
            for future in futures:
                yield future.result()
        finally:
            self._client.cancel(list(futures.futures))
