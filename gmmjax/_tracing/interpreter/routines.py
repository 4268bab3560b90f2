"""Programs as lists of NumPy calls. They are plain data, which the cache on disk can hold."""

import dataclasses
import time
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from gmmjax._tracing import progress
from gmmjax._tracing.interpreter import costs, pieces
from gmmjax._tracing.interpreter.operations import Operation, Value, without_subnormals

Executable: TypeAlias = Callable[..., Sequence[jax.Array]]

_STRIDE_SECONDS = 0.05  # how long a compiled loop runs before the host sees it again, at least
_STRIDE_GROWTH = 4


def to_host(array: Value) -> Value:
    is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.extended)
    return array if is_key else without_subnormals(np.asarray(array))


class Run:
    """One call of a program.

    Attributes:
        executable: From the name of a piece to its compiled form.
        compiled_loops: Those that have proved worth compiling, in this call or an earlier one.
    """

    def __init__(
        self, executable: Callable[[Hashable], Executable], compiled_loops: set[Hashable]
    ) -> None:
        self.executable, self.compiled_loops = executable, compiled_loops
        self.cost = 0.0
        self.spent: dict[Hashable, float] = {}  # by loop
        self.strides: dict[Hashable, int] = {}
        self.compiled_whiles = 0  # how many have been run

    def compiled(self, name: Hashable, *operands: Value) -> list[Value]:
        self.cost += costs.DISPATCH
        return list(map(to_host, self.executable(name)(*operands)))

    def should_compile(self, name: Hashable, threshold: float, coming: float) -> bool:
        """Whether a loop that is about to cost this much more is better compiled."""
        if self.spent.get(name, 0.0) + coming > threshold:
            self.compiled_loops.add(name)
        return name in self.compiled_loops

    def threshold_factor(self, since: int) -> float:
        """The factor on a threshold, given an earlier `compiled_whiles`. Around a compiled loop
        there is less to gain, so the host spends the whole price."""
        return 1 / costs.PATIENCE if self.compiled_whiles > since else 1

    def charge(self, name: Hashable, since: float) -> None:
        self.spent[name] = self.spent.get(name, 0.0) + self.cost - since


class Step(NamedTuple):
    operation: Operation
    inputs: tuple[int, ...]
    outputs: int | tuple[int, ...]  # a tuple if the operation returns a list


@dataclasses.dataclass(frozen=True)
class Routine:
    """Steps that read and write numbered slots. The first slots hold the `Run` and the arguments.

    Attributes:
        slots: As they are at first, with the constants in place.
        cost: Of its own steps, without those of its loops and branches.
    """

    slots: list[Value]
    steps: list[Step]
    outputs: tuple[int, ...]
    cost: float

    def __call__(self, run: Run, *arguments: Value) -> list[Value]:
        run.cost += self.cost
        values = [run, *arguments, *self.slots[1 + len(arguments) :]]
        for operation, inputs, outputs in self.steps:
            operands = [values[slot] for slot in inputs]
            try:
                result = operation(*operands)
            except FloatingPointError:  # an underflow: see `interpret`
                with np.errstate(under="ignore"):
                    result = without_subnormals(operation(*operands))
            if isinstance(outputs, int):
                values[outputs] = result
            else:
                for slot, value in zip(outputs, result, strict=True):
                    values[slot] = value
        return [values[slot] for slot in self.outputs]

    def interpret(self, run: Run, *arguments: Value) -> list[Value]:
        """Call it as a whole program. NumPy is silent on overflow and NaN, as XLA is."""
        with np.errstate(all="ignore", under="raise"):
            return self(run, *arguments)


@dataclasses.dataclass(frozen=True)
class InXLA:
    """An operation that is left to XLA."""

    name: Hashable

    def __call__(self, run: Run, *operands: Value) -> list[Value]:
        return run.compiled(self.name, *operands)


@dataclasses.dataclass(frozen=True)
class Branches:
    routines: tuple[Routine, ...]

    def __call__(self, run: Run, index: Value, *operands: Value) -> list[Value]:
        return self.routines[int(index)](run, *operands)


@dataclasses.dataclass(frozen=True)
class Scan:
    """A loop of known length, which is compiled once the host would spend over `threshold` on it.

    Attributes:
        constants: The number of operands before the carried ones.
        carried: The number of those. The rest are read row by row.
    """

    name: Hashable
    threshold: float
    body: Routine
    length: int
    reverse: bool
    constants: int
    carried: int

    def __call__(self, run: Run, *operands: Value) -> list[Value]:
        if run.should_compile(self.name, self.threshold, self.length * self.body.cost):
            return run.compiled(self.name, *operands)
        before, split = run.cost, self.constants + self.carried
        constants, carry = operands[: self.constants], list(operands[self.constants : split])
        order, rows = slice(None, None, -1 if self.reverse else 1), []
        for index in range(self.length)[order]:
            results = self.body(run, *constants, *carry, *(x[index] for x in operands[split:]))
            carry = results[: self.carried]
            rows.append(results[self.carried :])
        run.charge(self.name, before)
        return [*carry, *map(np.stack, zip(*rows[order], strict=True))]


@dataclasses.dataclass(frozen=True)
class While:
    """A loop that goes on in compiled form once the host has spent over `threshold` on it.

    Attributes:
        is_solver: Whether it is a solver's, whose state begins with its steps and criterion.
    """

    name: Hashable
    threshold: float
    test: Routine
    body: Routine
    test_constants: int
    body_constants: int
    is_solver: bool

    def __call__(self, run: Run, *operands: Value) -> list[Value]:
        split = self.test_constants + self.body_constants
        constants, state = operands[:split], list(operands[split:])
        for_test, for_body = constants[: self.test_constants], constants[self.test_constants :]
        inner = run.compiled_whiles
        while (running := self.test(run, *for_test, *state)[0]).any():
            if run.should_compile(
                self.name, self.threshold * run.threshold_factor(inner), self.body.cost
            ):
                return self._in_strides(run, constants, state)
            before = run.cost
            state = pieces.advanced(np, running, self.body(run, *for_body, *state), state)
            run.charge(self.name, before)
            self._report(state)
        return state

    def _in_strides(self, run: Run, constants: Sequence[Value], state: list[Value]) -> list[Value]:
        """The length of a stride changes no result."""
        run.executable(self.name)  # so that compiling is not timed
        run.compiled_whiles += 1
        is_running = True
        while is_running:
            stride, began = run.strides.get(self.name, 1), time.perf_counter()
            is_running, *state = run.compiled(self.name, np.int32(stride), *constants, *state)
            if is_running and time.perf_counter() - began < _STRIDE_SECONDS:
                run.strides[self.name] = min(stride * _STRIDE_GROWTH, 2**30)
            self._report(state)
        return state

    def _report(self, state: list[Value]) -> None:
        if self.is_solver:
            progress.report_step(int(state[0].max()), float(state[1].min()))
