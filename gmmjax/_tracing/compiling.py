"""`jit` that spends on optimisation only what the job can repay.

A fit to a few hundred rows runs for a millisecond and takes XLA seconds to optimise. With the
optimiser turned down it compiles about three times faster and still runs in a few milliseconds.
The options apply to that one program; no global setting changes.
"""

import functools
from collections.abc import Callable
from typing import Any, Protocol, TypeAlias, TypeVar

import jax
from jax.extend import core

from gmmjax._numerics.arrays import is_traced
from gmmjax._numerics.precision import precise

# JAX annotates an option as text or a flag, but it also takes the numbers that XLA wants.
_Setting: TypeAlias = Any
_Output = TypeVar("_Output")

_QUICK = (("xla_backend_optimization_level", 0), ("xla_cpu_use_fusion_emitters", False))
#: For programs that run side by side, one on each core, where more threads only get in the way.
#: The second pass that is left out would drop the barriers of `storing` before XLA fuses kernels.
FOR_BATCHES = (
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner,cse_barrier_expander"),
    ("xla_cpu_multi_thread_eigen", False),
)


class _Sized(Protocol):
    @property
    def is_small(self) -> bool: ...


@functools.cache
def cpu_options(wanted: tuple[tuple[str, _Setting], ...]) -> dict[str, _Setting]:
    """Those of the options that this version of XLA knows, and none on an accelerator."""
    known: dict[str, _Setting] = {}
    if jax.default_backend() != "cpu":
        return known
    for name, value in wanted:
        try:
            jax.jit(jax.lax.optimization_barrier).lower(0.0).compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


def current_trace() -> object:
    """A value that is equal at two times only if the same transformation is being traced."""
    return core.get_opaque_trace_state()


def is_transformed(tree: object) -> bool:
    """Whether this is no direct call. Inside `jit`, even a constant is traced."""
    return is_traced(tree) or is_traced(jax.device_put(0))


def jit(function: Callable[..., _Output], *static: str) -> Callable[..., _Output]:
    """Compile `function`, whose first argument says by `is_small` whether the job is small.

    Args:
        static: The names of its static keyword arguments.
    """
    function = precise(function)
    thorough = jax.jit(function, static_argnames=static)

    @functools.cache
    def quick() -> Callable[..., _Output]:
        return jax.jit(function, static_argnames=static, compiler_options=cpu_options(_QUICK))

    @functools.wraps(function)
    def call(job: _Sized, *args: object, **kwargs: object) -> _Output:
        outermost = not is_transformed((job, args))  # only such a program can have options
        compiled = quick() if outermost and job.is_small else thorough
        return compiled(job, *args, **kwargs)

    return call
