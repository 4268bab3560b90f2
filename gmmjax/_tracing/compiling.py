"""A `jit` that compiles only what the job can repay, and that remembers between runs.

Under a transformation this is `jax.jit`. A direct call on a CPU is traced and then run in NumPy:
see `interpreter`. Once its calls have taken a share of the time that XLA would need, the whole
program is compiled. What tracing and compiling made is kept on disk.
"""

import functools
import itertools
import time
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from jax.extend import core
from jax.tree_util import PyTreeDef

from gmmjax._numerics.arrays import is_traced
from gmmjax._numerics.machine import on_cpu
from gmmjax._numerics.precision import precise
from gmmjax._tracing import progress
from gmmjax._tracing.cache import cached_traces, digests, executables
from gmmjax._tracing.cache.cached_traces import CachedTrace
from gmmjax._tracing.cache.memory import Recent
from gmmjax._tracing.interpreter import costs, pieces
from gmmjax._tracing.interpreter.routines import Executable, Routine, Run, to_host
from gmmjax._tracing.interpreter.translation import translate
from gmmjax._tracing.jaxprs import FlatFunction
from gmmjax._tracing.origins import CALL_WITH_DATA
from gmmjax._tracing.retracing import engine_generation, reusing_engine_traces
from gmmjax._tracing.switch import shortcuts_are_on
from gmmjax._tracing.transforms.meshes import with_automatic_axes
from gmmjax._typing import PyTree

_Output = TypeVar("_Output")

_MAX_PROGRAMS = 64
# Seconds. A longer fit stays in the interpreter, where it can be shown and stopped.
_MAX_UNINTERRUPTED = 1.0


def current_trace() -> object:
    """A value that is equal at two times only if the same transformation is being traced."""
    return core.get_opaque_trace_state()


def is_transformed(tree: object) -> bool:
    """Whether this is no direct call. Inside `jit`, even a constant is traced."""
    return is_traced(tree) or is_traced(jax.device_put(0))


def settings() -> Hashable:
    """JAX's settings, some of which change what a function computes, and our own."""
    return *jax.config.values.items(), on_cpu(), shortcuts_are_on()


class _Signature(NamedTuple):
    """All that decides what tracing a call gives."""

    function: Callable[..., PyTree]
    static: tuple[tuple[str, Hashable], ...]
    arguments: PyTreeDef
    types: tuple[Any, ...]
    settings: Hashable

    def __call__(self, *leaves: Array) -> PyTree:
        args, kwargs = self.arguments.unflatten(leaves)
        return precise(self.function)(*args, **kwargs, **dict(self.static))

    @property
    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in self.types]


class _Traced(NamedTuple):
    jaxpr: core.ClosedJaxpr
    cached: CachedTrace
    pieces: dict[Hashable, core.JaxprEqn]


class _Specialisation:
    """One function at one signature, in whichever forms it has been needed."""

    def __init__(self, signature: _Signature) -> None:
        self._signature = signature
        self._identity = object()  # for its executables, which must not keep it alive
        self._spent = 0.0  # nominal seconds in the interpreter
        self._was_short = False  # whether its last call took under `_MAX_UNINTERRUPTED`
        self._compiled_loops: set[Hashable] = set()
        self._threshold_factor = 1.0  # a factor on the time after which it is compiled
        self._is_compiled = False
        self._cached: CachedTrace | None = None

    @functools.cached_property
    def _name(self) -> str | None:
        return digests.digest(self._signature)

    @functools.cached_property
    def jitted(self) -> Callable[..., PyTree]:
        """JAX keeps what it makes of this function for as long as the function lives."""
        signature = self._signature

        def call(*leaves: Array) -> PyTree:
            return with_automatic_axes(signature.__call__, leaves)

        call.__name__ = signature.function.__name__ if self._name else CALL_WITH_DATA
        return jax.jit(call)

    def _trace(self) -> _Traced:
        with progress.compiling():
            # NumPy has no weak types, and both ways to run must give the same. The function is
            # a new one each time, or JAX would keep the jaxpr.
            trace = jax.make_jaxpr(
                lambda *leaves: jax.tree.map(_strong, self._signature(*leaves)), return_shape=True
            )
            traced, shapes = trace(*self._signature.shapes)
            numbers = itertools.count()
            result = jax.tree.map(lambda _: next(numbers), shapes)
            if jax.default_backend() != "cpu" or traced.effects or not shortcuts_are_on():
                return _Traced(traced, CachedTrace(result), {})
            routine, contents, parts = translate(traced)
            if contents.is_too_large:
                return _Traced(traced, CachedTrace(result), {})
            cached = CachedTrace(result, routine, contents.steps, contents.has_solver_loop)
            return _Traced(traced, cached, parts)

    def _cached_or_traced(self, trace: Callable[[], _Traced]) -> CachedTrace:
        if self._name is None:
            return trace().cached
        codes = functools.cache(lambda: digests.codes_in(self._signature))
        if (cached := cached_traces.read(self._name, codes)) is None:
            cached = trace().cached
            cached_traces.write(self._name, cached, codes)
        return cached

    def _is_worth_compiling(self, cached: CachedTrace) -> bool:
        """Whether to compile the whole program now."""
        if cached.routine is None:
            return True
        if cached.has_solver_loop and not self._was_short:
            return False
        cost = self._spent + cached.routine.cost
        return cost > costs.threshold(cached.steps) * self._threshold_factor

    def _interpreted(
        self,
        routine: Routine,
        leaves: Sequence[Any],
        trace: Callable[[], _Traced],
        device: jax.Device,
    ) -> list[Array]:
        @functools.cache
        def executable(piece: Hashable) -> Executable:
            def source() -> tuple[FlatFunction, list[jax.ShapeDtypeStruct]]:
                return pieces.as_function(trace().pieces[piece])

            # A number is a place in this program. Any other name says what the piece computes.
            is_numbered = isinstance(piece, int)

            def name() -> str | None:
                if self._name is None or not isinstance(piece, int | str):
                    return None
                scope = self._name if is_numbered else digests.digest(self._signature.settings)
                return f"{scope} {piece}"

            key = (self._identity if is_numbered else self._signature.settings, piece)
            return executables.compiled(key, name, source, device, executables.AS_WRITTEN)

        loops = len(self._compiled_loops)
        run, began = Run(executable, self._compiled_loops), time.perf_counter()
        values = [
            to_host(x if isinstance(x, Array) else np.asarray(x, kind.dtype))
            for x, kind in zip(leaves, self._signature.types, strict=True)
        ]
        results = routine.interpret(run, *values)
        self._threshold_factor = run.threshold_factor(since=0)
        self._was_short = time.perf_counter() - began < _MAX_UNINTERRUPTED
        self._spent += run.cost + costs.RESULT * len(results)
        if len(self._compiled_loops) > loops:  # so earlier time no longer predicts later calls
            self._spent = 0.0
        # A result may be a view of an argument, whose memory JAX would share. Many are repeats.
        distinct = {id(x): x if isinstance(x, Array) else np.array(x) for x in results}
        arrays = jax.device_put(distinct)
        return [arrays[id(x)] for x in results]

    def directly(self, leaves: Sequence[Any], device: jax.Device) -> PyTree:
        trace = functools.cache(self._trace)  # a jaxpr is large, so it lasts for this call only
        if self._cached is None:
            self._cached = self._cached_or_traced(trace)
        self._is_compiled = self._is_compiled or self._is_worth_compiling(self._cached)
        if not self._is_compiled:
            assert self._cached.routine is not None
            results = self._interpreted(self._cached.routine, leaves, trace, device)
        else:
            results = executables.compiled(
                self._identity,
                lambda: self._name,
                lambda: (core.jaxpr_as_fun(trace().jaxpr), self._signature.shapes),
                device,
                executables.AS_WRITTEN,
            )(*leaves)
        return jax.tree.map(results.__getitem__, self._cached.result)


def _strong(array: Any) -> Array:
    kind = jax.typeof(array)
    return jax.lax.convert_element_type(array, kind.dtype) if kind.weak_type else array


_PROGRAMS: Recent[_Specialisation] = Recent(_MAX_PROGRAMS)


def _only_device(leaves: Sequence[Any]) -> jax.Device | None:
    """The default device, if this is a direct call with all of its arrays there."""
    if is_traced(leaves) or is_traced(usual := jax.device_put(0)):
        return None
    if jax.config.values["jax_disable_jit"] or jax.config.values["jax_debug_nans"]:
        return None
    if not jax.sharding.get_abstract_mesh().empty:
        return None
    is_there = all(x.sharding == usual.sharding for x in leaves if isinstance(x, Array))
    return usual.devices().pop() if is_there else None


def jit(function: Callable[..., _Output], *static: str) -> Callable[..., _Output]:
    """`function`, compiled as far as that pays, with its products at full precision.

    Args:
        static: The names of its static keyword arguments.
    """

    @functools.wraps(function)
    def call(*args: object, **kwargs: Any) -> _Output:
        held = tuple((name, kwargs.pop(name)) for name in static if name in kwargs)
        leaves, arguments = jax.tree.flatten((args, kwargs))
        signature = _Signature(
            function, held, arguments, tuple(map(jax.typeof, leaves)), settings()
        )
        program = _PROGRAMS.get(
            (signature, engine_generation()), lambda: _Specialisation(signature)
        )
        device = _only_device(leaves)
        with reusing_engine_traces():
            return program.jitted(*leaves) if device is None else program.directly(leaves, device)

    return call


def jit_with(*static: str) -> Callable[[Callable[..., _Output]], Callable[..., _Output]]:
    """`jit` as a decorator, for a function with static keyword arguments."""
    return lambda function: jit(function, *static)
