"""A function of a random key, compiled to run a batch of replications."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.stages import Compiled
from jax.tree_util import PyTreeDef

from gmmjax._errors import InputError
from gmmjax._fit.rerun_flags import RerunFlags, deferred
from gmmjax._inputs.functions import explained
from gmmjax._numerics.arrays import float_type
from gmmjax._numerics.machine import on_cpu
from gmmjax._tracing import compiling
from gmmjax._tracing.analysis import randomness
from gmmjax._tracing.cache import executables
from gmmjax._tracing.cache.digests import digest
from gmmjax._tracing.cache.executables import FOR_BATCHES
from gmmjax._tracing.jaxprs import FlatFunction, all_equations, evaluate
from gmmjax._tracing.keys import first_equals, has_key, same_values
from gmmjax._tracing.optimise import barriers, cse, threefry
from gmmjax._tracing.programs import Code, Program, trace
from gmmjax._tracing.switch import shortcuts_are_on
from gmmjax._tracing.transforms import meshes
from gmmjax._tracing.transforms.custom_rules import with_fresh_rules
from gmmjax._tracing.transforms.literals import numbers_as_data
from gmmjax._tracing.workarounds import lapack_deadlock
from gmmjax._typing import PyTree

Draws = list[np.ndarray]  # one array for each output, with a row for each replication

_SEQUENTIAL_SIZE = 32  # enough to hide the cost of a call, and little to lose in an interruption


class Span(NamedTuple):
    """The replications of one batch."""

    first: int
    length: int
    point: int = 0  # a row of the job's `floats`

    @property
    def replications(self) -> np.ndarray:
        return np.arange(self.first, self.first + self.length)


def spans_of(replications: np.ndarray, size: int, point: int) -> Iterator[Span]:
    """Batches of at most this size, for replications in ascending order."""
    for run in np.split(replications, np.flatnonzero(np.diff(replications) != 1) + 1):
        for start in range(0, len(run), size):
            yield Span(int(run[start]), min(size, len(run) - start), point)


class Finished(NamedTuple):
    """Some replications at one point, in any order, and their draws."""

    replications: np.ndarray
    draws: Draws

    def taken(self, rows: np.ndarray) -> "Finished":
        return Finished(self.replications[rows], [x[rows] for x in self.draws])


def united(parts: Sequence[Finished]) -> Finished:
    """All of their replications in ascending order, and each once."""
    replications = np.concatenate([part.replications for part in parts])
    draws = [np.concatenate(x) for x in zip(*(part.draws for part in parts), strict=True)]
    return Finished(replications, draws).taken(np.unique(replications, return_index=True)[1])


@dataclasses.dataclass(frozen=True)
class Batch:
    """Runs replications `first` to `first + count`, and returns `size` rows of each output."""

    code: Code
    equal_constants: tuple[int, ...]  # see `first_equals`
    generator: str
    size: int
    vectorize: bool

    def __call__(
        self, constants: Sequence[Array], key_data: Array, floats: Array, first: Array, count: Array
    ) -> list[Array]:
        key = jax.random.wrap_key_data(key_data, impl=self.generator)
        jaxpr = self.code.jaxpr
        if shortcuts_are_on():
            jaxpr = cse.without_repeats(jaxpr, self.equal_constants)
            if on_cpu():
                jaxpr = barriers.computed_once(threefry.unrolled(jaxpr))
        if self.vectorize:
            jaxpr = with_fresh_rules(jaxpr)
        if lapack_deadlock.needs_guards(jaxpr):
            jaxpr = lapack_deadlock.guarded(jaxpr, rules=False)

        def replication(index: Array) -> list[Array]:
            return evaluate(jaxpr, *constants, jax.random.fold_in(key, first + index), *floats)

        if self.vectorize:
            return jax.vmap(replication)(jnp.arange(self.size, dtype=first.dtype))

        def step(index: Array, rows: list[Array]) -> list[Array]:
            return [x.at[index].set(row) for x, row in zip(rows, replication(index), strict=True)]

        empty = [jnp.zeros((self.size, *x.shape), x.dtype) for x in self.code.outputs]
        return lax.fori_loop(0, count, step, empty)


@dataclasses.dataclass(frozen=True)
class Job:
    """Replication i is `function(fold_in(key, i), *floats)`, on any batch or device.

    The program has one output more than the function: whether the replication must be run again.
    """

    batch: Batch
    constants: tuple[Array, ...]
    key_data: np.ndarray
    floats: np.ndarray  # a row for each point of a grid that this program serves
    structure: PyTreeDef  # of the function's output

    @property
    def reads_key(self) -> bool:
        return randomness.reads_key(Program(self.constants, self.batch.code))

    def arguments(
        self, span: Span
    ) -> tuple[tuple[Array, ...], np.ndarray, np.ndarray, np.int32, np.int32]:
        first, count = np.int32(span.first), np.int32(span.length)
        return self.constants, self.key_data, self.floats[span.point], first, count

    @property
    def outputs(self) -> dict[str, jax.ShapeDtypeStruct]:
        """The shape and type of the function's outputs in one replication, by name."""
        leaves = jax.tree.leaves_with_path(self.structure.unflatten(self.batch.code.outputs[:-1]))
        return {jax.tree_util.keystr(path): x for path, x in leaves}

    def empty(self, reps: int) -> Draws:
        return [np.zeros((reps, *x.shape), x.dtype) for x in self.batch.code.outputs[:-1]]

    def compiled(self, device: jax.Device) -> Compiled:
        batch, sharding = self.batch, jax.sharding.make_single_device_sharding(device)
        arguments = self.arguments(Span(0, 0))
        key = (batch, tuple(map(jax.typeof, jax.tree.leaves(arguments))), compiling.settings())

        def source() -> tuple[FlatFunction, Sequence[PyTree]]:
            def shape(x: Array) -> jax.ShapeDtypeStruct:
                return jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding)

            return functools.partial(Batch.__call__, batch), jax.tree.map(shape, arguments)

        return executables.compiled(key, lambda: digest(key), source, device, FOR_BATCHES)

    def runner(self, device: jax.Device) -> Callable[[Span], Draws]:
        """A function from a span to its replications' draws."""
        executable, constants = self.compiled(device), jax.device_put(self.constants, device)

        def run(span: Span) -> Draws:
            rows = executable(constants, *self.arguments(span)[1:])
            return [np.asarray(x)[: span.length] for x in rows]

        return run

    def resized(self, size: int) -> "Job":
        return dataclasses.replace(self, batch=dataclasses.replace(self.batch, size=size))


def traced(function: FlatFunction, key: Array, floats: int) -> Program:
    """Trace a function of a key and this many floats, for one device."""
    # Weakly typed, as Python's floats are, so that tracing one changes no array's precision.
    scalars = [jax.ShapeDtypeStruct((), float_type(), weak_type=True)] * floats
    with explained("The simulation"):
        program = numbers_as_data(trace(function, [key, *scalars], 1 + floats)[0])
    jaxpr = meshes.for_one_device(program.code.jaxpr)
    code = program.code if jaxpr is program.code.jaxpr else Code(jaxpr)
    return Program(tuple(map(meshes.on_one_device, program.constants)), code)


def prepare(
    function: Callable[..., PyTree],
    key: Array,
    floats: np.ndarray,
    size: int | None,
    vectorize: bool | None,
    *,
    defers: bool = True,
) -> Job:
    """Trace `function(key, *floats[point])`, and choose the kind of batch that suits the hardware.

    On a CPU, replications run one after another, because a wide `vmap` leaves the cache and
    waits for its slowest lane. So do those anywhere whose draws a `vmap` would change.
    """
    seen: list[PyTreeDef] = []
    defers = defers and shortcuts_are_on()

    def flat(key: Array, *floats: Array) -> list[Array]:
        with deferred() if defers else contextlib.nullcontext(RerunFlags()) as flags:
            leaves, structure = jax.tree.flatten(function(key, *floats))
        seen.append(structure)
        return [*map(jnp.asarray, leaves), flags.any()]

    program = traced(flat, key, floats.shape[1])
    vectorize = not on_cpu() if vectorize is None else vectorize
    batch = Batch(
        code=program.code,
        equal_constants=first_equals(program.constants),
        generator=str(jax.random.key_impl(key)),
        size=size or _SEQUENTIAL_SIZE,
        vectorize=vectorize and not randomness.changes_under_vmap(program.code.jaxpr),
    )
    return Job(
        batch=batch,
        constants=program.constants,
        key_data=np.asarray(jax.random.key_data(key)),
        floats=floats.astype(float_type()),
        structure=seen[-1],
    )


def with_nothing_deferred(job: Job, function: Callable[..., PyTree], key: Array) -> Job:
    """The job of the same function, with nothing deferred."""
    size, vectorize = job.batch.size, job.batch.vectorize
    again = prepare(function, key, job.floats, size, vectorize)
    # A function that is called back may be a new object in each trace.
    equations = all_equations(job.batch.code.jaxpr)
    is_comparable = all(has_key(x) and "callback" not in x.params for x in equations)
    has_other_code = is_comparable and again.batch != job.batch
    if has_other_code or not same_values(again.constants, job.constants):
        raise InputError(
            "The simulation gave another program when it was traced again, for the replications "
            "that must be run again. It may draw from NumPy or change a global. Make such values "
            "once, outside the simulator and the estimators."
        )
    return prepare(function, key, job.floats, size, vectorize, defers=False)
