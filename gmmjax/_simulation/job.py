"""A function of a random key, compiled to run a batch of replications."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.stages import Compiled
from jax.tree_util import PyTreeDef

from gmmjax._errors import InputError
from gmmjax._fit.deferring import Doubts, deferred
from gmmjax._inputs.functions import explained
from gmmjax._inputs.keys import as_key
from gmmjax._moments.binding import available_bytes
from gmmjax._tracing.compiling import ONE_THREAD, cpu_options
from gmmjax._tracing.programs import Code, same_values, trace
from gmmjax._typing import Key, PyTree

Draws = list[np.ndarray]  # one array for each output, with a row for each replication

_SEQUENTIAL_SIZE = 32  # enough to hide the cost of a call, and little to lose in an interruption
_WIDEST = 4096  # lanes of a `vmap`; a cap keeps progress and checkpoints frequent


class Span(NamedTuple):
    """The replications of one batch."""

    first: int
    length: int


@dataclasses.dataclass(frozen=True)
class Batch:
    """Runs replications `first` to `first + count`, and returns `size` rows of each output."""

    code: Code
    generator: str
    size: int
    vectorize: bool

    def __call__(
        self, constants: Sequence[Array], key_data: Array, first: Array, count: Array
    ) -> list[Array]:
        key = jax.random.wrap_key_data(key_data, impl=self.generator)

        def replication(index: Array) -> list[Array]:
            return self.code.run(*constants, jax.random.fold_in(key, first + index))

        if self.vectorize:
            return jax.vmap(replication)(jnp.arange(self.size, dtype=first.dtype))

        def step(index: Array, rows: list[Array]) -> list[Array]:
            return [x.at[index].set(row) for x, row in zip(rows, replication(index), strict=True)]

        empty = [jnp.zeros((self.size, *x.shape), x.dtype) for x in self.code.outputs]
        return lax.fori_loop(0, count, step, empty)


@functools.lru_cache(maxsize=32)
def _compile(
    batch: Batch,
    device: jax.Device,
    shapes: tuple[tuple[tuple[int, ...], np.dtype], ...],
    structure: PyTreeDef,
) -> Compiled:
    sharding = jax.device_put(0, device).sharding
    args = [jax.ShapeDtypeStruct(shape, dtype, sharding=sharding) for shape, dtype in shapes]
    lowered = jax.jit(batch.__call__).lower(*jax.tree.unflatten(structure, args))
    return lowered.compile(cpu_options(ONE_THREAD))


@dataclasses.dataclass(frozen=True)
class Job:
    """Replication i is `function(fold_in(key, i))`, whatever batch or device it falls to.

    The program has one output more than the function: whether a fit deferred its examination.
    """

    batch: Batch
    constants: tuple[Array, ...]
    key_data: np.ndarray
    structure: PyTreeDef  # of the function's output

    def arguments(
        self, first: int = 0, count: int = 0
    ) -> tuple[tuple[Array, ...], np.ndarray, np.int32, np.int32]:
        return self.constants, self.key_data, np.int32(first), np.int32(count)

    def empty(self, reps: int) -> Draws:
        return [np.zeros((reps, *x.shape), x.dtype) for x in self.batch.code.outputs[:-1]]

    def compiled(self, device: jax.Device) -> Compiled:
        leaves, structure = jax.tree.flatten(self.arguments())
        return _compile(self.batch, device, tuple((x.shape, x.dtype) for x in leaves), structure)

    def runner(self, device: jax.Device) -> Callable[[int, int], Draws]:
        """A function from (first, count) to those replications' draws."""
        executable, constants = self.compiled(device), jax.device_put(self.constants, device)

        def run(first: int, count: int) -> Draws:
            rows = executable(constants, *self.arguments(first, count)[1:])
            return [np.asarray(x)[:count] for x in rows]

        return run

    def resized(self, size: int) -> "Job":
        return dataclasses.replace(self, batch=dataclasses.replace(self.batch, size=size))

    def working_bytes(self, device: jax.Device) -> int:
        usage = self.compiled(device).memory_analysis()
        return 0 if usage is None else usage.temp_size_in_bytes + usage.output_size_in_bytes


def prepare(
    function: Callable[[Array], PyTree],
    key: Key,
    reps: int,
    size: int | None,
    vectorize: bool | None,
    *,
    thorough: bool = False,
) -> Job:
    """Trace `function`, and choose batches that suit the hardware.

    On a CPU, replications run one after another, because a wide `vmap` leaves the cache and
    waits for its slowest lane. An accelerator gets as many lanes as fit in a third of its memory.
    """
    key = as_key(key)
    seen: list[PyTreeDef] = []

    def flat(key: Array) -> list[Array]:
        with contextlib.nullcontext(Doubts()) if thorough else deferred() as doubts:
            leaves, structure = jax.tree.flatten(function(key))
        seen.append(structure)
        return [*map(jnp.asarray, leaves), doubts.any()]

    with explained("The simulation"):
        program, _ = trace(flat, [key], 1)
    vectorize = jax.default_backend() != "cpu" if vectorize is None else vectorize
    batch = Batch(
        code=program.code,
        generator=str(jax.random.key_impl(key)),
        size=size or _SEQUENTIAL_SIZE,
        vectorize=vectorize,
    )
    job = Job(
        batch=batch,
        constants=program.constants,
        key_data=np.asarray(jax.random.key_data(key)),
        structure=seen[0],
    )
    if vectorize and size is None and reps > batch.size:
        each = max(job.working_bytes(jax.local_devices()[0]) / batch.size, 1)
        share = math.ceil(reps / jax.local_device_count())
        job = job.resized(int(np.clip(available_bytes() / 3 / each, 1, min(share, _WIDEST))))
    return job


def made_thorough(job: Job, function: Callable[[Array], PyTree], key: Key) -> Job:
    """The job of the same function, with nothing deferred."""
    size, vectorize = job.batch.size, job.batch.vectorize
    again = prepare(function, key, size, size, vectorize)
    if again.batch != job.batch or not same_values(again.constants, job.constants):
        raise InputError(
            "The simulation gave another program when it was traced again, for the replications "
            "with degenerate moments. It may draw from NumPy or change a global. Make such values "
            "once, outside the simulator and the estimators."
        )
    return prepare(function, key, size, size, vectorize, thorough=True)
