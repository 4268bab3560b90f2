"""Compile with XLA, and keep the result in memory and on disk."""

import contextlib
import functools
import pickle
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.extend import core
from jax.stages import Compiled, Lowered

from gmmjax._tracing import progress
from gmmjax._tracing.cache import disk
from gmmjax._tracing.cache.memory import Recent
from gmmjax._tracing.jaxprs import all_equations
from gmmjax._tracing.primitives import LAPACK, Kind, kind_of

# JAX annotates an option as text or a flag, but it also takes the numbers that XLA wants.
Options: TypeAlias = tuple[tuple[str, Any], ...]

#: For a direct call, which must give the same answer whether NumPy or XLA runs it. XLA's algebraic
#: simplifier would turn log(exp(x)) into x, or a / b / c into a / (b c), which overflow elsewhere.
#: Without the simplifier, the second pass would never settle, and would triple the time to compile.
AS_WRITTEN: Options = (("xla_disable_hlo_passes", "algsimp,reshape-mover"),)
#: For programs that run side by side, one on each core, where more threads only get in the way.
#: The second pass that is left out would drop our barriers before XLA fuses kernels.
FOR_BATCHES: Options = (
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner,cse_barrier_expander"),
    ("xla_cpu_multi_thread_eigen", False),
)

# Compiled code holds up to a memory mapping for every third operation, and Linux allows a process
# 65,530 mappings. Each program also holds a few of its own.
_MAX_OPERATIONS = 60_000
_MIN_OPERATIONS = 50


class _Sized(NamedTuple):
    executable: Compiled
    operations: int
    may_call_lapack: bool


_KEPT: Recent[_Sized] = Recent(_MAX_OPERATIONS, lambda kept: kept.operations + _MIN_OPERATIONS)


def _is_option(name: str, value: Any) -> bool:
    if name == "xla_disable_hlo_passes":  # every version has it, and trying takes a compilation
        return True
    try:
        jax.jit(jax.lax.optimization_barrier).lower(0.0).compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def cpu_options(wanted: Options) -> dict[str, Any]:
    """Those of the options that this version of XLA knows, and none on an accelerator."""
    if jax.default_backend() != "cpu":
        return {}
    return {name: value for name, value in wanted if _is_option(name, value)}


@functools.cache
def initialise_lapack() -> None:
    """JAX does this when it lowers a factorisation. A program that another process lowered would
    crash without it."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), np.float32))


def _may_call_lapack(equation: core.JaxprEqn) -> bool:
    name = equation.primitive.name
    return name in (*LAPACK, "ffi_call", "call_exported") or kind_of(equation) is Kind.UNKNOWN


def working_bytes(executable: Compiled) -> int:
    usage = executable.memory_analysis()
    return 0 if usage is None else usage.temp_size_in_bytes + usage.output_size_in_bytes


def _load(name: str, device: jax.Device) -> _Sized | None:
    if (content := disk.read(name)) is None:
        return None
    try:
        (program, arguments, results), operations, may_call_lapack = pickle.loads(content)
        if may_call_lapack:
            initialise_lapack()
        loaded = serialize_executable.deserialize_and_load(
            program, arguments, results, backend=device.client, execution_devices=[device]
        )
    except Exception:  # XLA may refuse it, as it does some processors' own programs
        return None
    return _Sized(loaded, operations, may_call_lapack)


def _store(name: str, kept: _Sized) -> None:
    # A program that came from JAX's own cache would be written without its machine code.
    if jax.config.values["jax_compilation_cache_dir"]:
        return
    with contextlib.suppress(Exception):  # not every program can be written
        parts = serialize_executable.serialize(kept.executable)
        disk.write(name, pickle.dumps((parts, kept.operations, kept.may_call_lapack)))


def compiled(
    key: Hashable,
    name: Callable[[], str | None],
    source: Callable[[], tuple[Callable[..., Any], Sequence[Any]]],
    device: jax.Device,
    options: Options,
) -> Compiled:
    """A program from memory, or else from the disk, or else from XLA.

    Args:
        key: What identifies it in memory.
        name: Gives what identifies it on disk, or `None` if it must not be stored.
        source: Gives its function, and the shapes of that function's arguments.
    """

    def make() -> _Sized:
        with progress.compiling():
            own = name()
            stored = None if own is None else f"{own} {device.id} {options}"
            if stored is not None and (kept := _load(stored, device)) is not None:
                return kept
            function, shapes = source()
            traced = jax.jit(function).trace(*shapes)
            lowered: Lowered = traced.lower()
            equations = list(all_equations(traced.jaxpr))
            may_call_lapack = any(map(_may_call_lapack, equations))
            kept = _Sized(lowered.compile(cpu_options(options)), len(equations), may_call_lapack)
            if stored is not None:
                _store(stored, kept)
            return kept

    return _KEPT.get((key, device, options), make).executable
