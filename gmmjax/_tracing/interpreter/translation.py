"""From a jaxpr to a `Routine`.

Calls are inlined, an operation that repeats another is left out, and what needs only constants is
computed now. Nothing is differentiated afterwards, so custom rules no longer matter.
"""

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend import core
from jax.interpreters import partial_eval

from gmmjax._tracing import progress
from gmmjax._tracing.cache import digests
from gmmjax._tracing.interpreter import algebra, costs, elementwise, indexing, shapes
from gmmjax._tracing.interpreter.operations import Operation, Value, without_subnormals
from gmmjax._tracing.interpreter.routines import (
    Branches,
    InXLA,
    Routine,
    Scan,
    Step,
    While,
    to_host,
)
from gmmjax._tracing.jaxprs import (
    AnyJaxpr,
    Atom,
    all_equations,
    callee,
    inner_jaxpr,
    scan_layout,
    shape_of,
)
from gmmjax._tracing.keys import parameters_key
from gmmjax._tracing.origins import is_from_jax
from gmmjax._tracing.primitives import known_name

BUILDERS = elementwise.BUILDERS | shapes.BUILDERS | indexing.BUILDERS | algebra.BUILDERS
_IDENTITIES = {
    *("stop_gradient", "copy", "name", "optimization_barrier", "device_put"),
    "xla_metadata_value",
}
_INTERPRETED = {*BUILDERS, *_IDENTITIES, "cond", "while", "scan", "platform_index"}

_NUMPY_TYPES = {np.dtype(code) for code in "?bhilqBHILQfdFD"}
_MAX_FOLDED = 1024  # numbers; a larger constant is made anew in each call, and not stored
# NumPy stores arrays that XLA would never form. Beyond this many numbers, and twice the size of the
# largest argument, that could exhaust the memory.
_MAX_ARRAY_SIZE = 2**24
_RUN = 0  # the slot of the `Run`


class Contents(NamedTuple):
    """What some operations hold, at every depth."""

    steps: int = 0
    in_xla: int = 0
    has_solver_loop: bool = False  # whether a solver's loop is among them
    is_too_large: bool = False  # for NumPy, outside any loop that can be compiled by itself

    def plus(self, other: "Contents") -> "Contents":
        return Contents(
            steps=self.steps + other.steps,
            in_xla=self.in_xla + other.in_xla,
            has_solver_loop=self.has_solver_loop or other.has_solver_loop,
            is_too_large=self.is_too_large or other.is_too_large,
        )

    @property
    def threshold(self) -> float:
        """For a loop of these operations. One around a solver's stays on the host, which must see
        the solver's steps."""
        if self.is_too_large:
            return -math.inf
        return math.inf if self.has_solver_loop else costs.threshold(self.steps, pieces=self.in_xla)


class Translation(NamedTuple):
    routine: Routine
    contents: Contents
    pieces: dict[Hashable, core.JaxprEqn]  # all that may be compiled by itself, by name


def _is_numpy(atom: Atom) -> bool:
    return getattr(atom.aval, "dtype", None) in _NUMPY_TYPES


def _has_numpy_types(equation: core.JaxprEqn) -> bool:
    return all(map(_is_numpy, equation.invars)) and all(map(_is_numpy, equation.outvars))


def _is_interpreted(equation: core.JaxprEqn) -> bool:
    return known_name(equation) in _INTERPRETED or callee(equation) is not None


def _largest(atoms: Sequence[Atom]) -> int:
    return max((getattr(x.aval, "size", 0) for x in atoms), default=0)


def _platform_index(equation: core.JaxprEqn) -> int:
    """The branch of `lax.platform_dependent` for a CPU. The default one comes last."""
    choices = equation.params["platforms"]
    return next(i for i, names in enumerate(choices) if names is None or "cpu" in names)


def _loop_key(equation: core.JaxprEqn) -> Hashable:
    """What a `while` loop is, for as long as it lives. It is `None` for any other operation."""
    if known_name(equation) != "while":
        return None
    return id(equation.params["cond_jaxpr"]), id(equation.params["body_jaxpr"])


def _without_dead_code(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """JAX does not look inside a `while` loop or a `custom_vmap`, so each function is pruned."""
    return partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0]


class _Translator:
    """Writes one routine. Each value gets a number of its own, and `finish` gives it a slot."""

    def __init__(
        self, arguments: int, pieces: dict[Hashable, core.JaxprEqn], max_size: int
    ) -> None:
        self.arguments, self.pieces, self.max_size = arguments, pieces, max_size
        self.count = 1 + arguments
        self.constants: dict[int, Value] = {}
        self.steps: list[Step] = []
        self.cost, self.contents = 0.0, Contents()
        self._numbers: dict[Hashable, list[int]] = {}  # of what has been computed

    def _fresh(self, count: int) -> list[int]:
        self.count += count
        return list(range(self.count - count, self.count))

    def _constant(self, value: Value) -> int:
        is_small = isinstance(value, np.ndarray | np.generic) and value.size <= _MAX_FOLDED
        key = (value.dtype, value.shape, value.tobytes()) if is_small else object()
        if key not in self._numbers:
            self._numbers[key] = self._fresh(1)
            self.constants[self._numbers[key][0]] = value
        return self._numbers[key][0]

    def _given(self, value: Any, atom: Atom) -> int:
        is_numpy = _is_numpy(atom)
        return self._constant(to_host(np.array(value, shape_of(atom).dtype) if is_numpy else value))

    def call(self, called: AnyJaxpr, operands: Sequence[int]) -> list[int]:
        jaxpr = _without_dead_code(inner_jaxpr(called))
        constants = map(self._given, getattr(called, "consts", ()), jaxpr.constvars)
        numbers = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *operands), strict=True))

        def read(atom: Atom) -> int:
            return self._given(atom.val, atom) if isinstance(atom, core.Literal) else numbers[atom]

        for equation in jaxpr.eqns:
            results = self._operation(equation, tuple(map(read, equation.invars)))
            numbers.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _operation(self, equation: core.JaxprEqn, operands: tuple[int, ...]) -> Sequence[int]:
        name = known_name(equation)
        if name in _IDENTITIES:
            return operands
        if (called := callee(equation)) is not None:
            # A function of JAX's that needs XLA is better compiled whole than in many pieces.
            needs_xla = is_from_jax(called) and not all(map(_is_interpreted, all_equations(called)))
            if not needs_xla:
                return self.call(called, operands)
        if name == "platform_index":
            return [self._given(_platform_index(equation), equation.outvars[0])]
        if name == "cond":
            return self._branches(equation, operands)
        # A solver's loop is too long to read. The user's own are the same objects at each use.
        key = (equation.primitive, operands, _loop_key(equation) or parameters_key(equation))
        if key not in self._numbers:
            self._numbers[key] = self._computed(equation, operands)
        return self._numbers[key]

    def _computed(self, equation: core.JaxprEqn, operands: tuple[int, ...]) -> list[int]:
        name, operation = known_name(equation), None
        if name == "while":
            return self._add(self._while(equation), equation, (_RUN, *operands))
        if name == "scan" and equation.params["length"] and _has_numpy_types(equation):
            return self._add(self._scan(equation), equation, (_RUN, *operands))
        if name in BUILDERS and _has_numpy_types(equation):
            operation = BUILDERS[name](equation)
        if operation is None:
            self.contents = self.contents.plus(Contents(in_xla=1))
            return self._add(InXLA(self._named(equation)), equation, (_RUN, *operands))
        size, is_list = _largest(equation.outvars), equation.primitive.multiple_results
        if size <= _MAX_FOLDED and all(x in self.constants for x in operands):
            result = without_subnormals(operation(*(self.constants[x] for x in operands)))
            return list(map(self._constant, result if is_list else [result]))
        self.cost += costs.in_numpy(equation)
        if size > self.max_size:
            self.contents = self.contents._replace(is_too_large=True)
        return self._add(operation, equation, operands, is_list)

    def _add(
        self,
        operation: Operation,
        equation: core.JaxprEqn,
        operands: tuple[int, ...],
        is_list: bool = True,
    ) -> list[int]:
        results = self._fresh(len(equation.outvars))
        self.steps.append(Step(operation, operands, tuple(results) if is_list else results[0]))
        return results

    def _named(self, equation: core.JaxprEqn) -> Hashable:
        """A piece is named by what it computes, so that equal ones are compiled once."""
        types = tuple(x.aval for x in equation.invars)
        key = (equation.primitive, types, parameters_key(equation))
        name = digests.digest(key) or key
        self.pieces[name] = equation
        return name

    def _nested(self, called: AnyJaxpr) -> tuple[Routine, Contents]:
        return _routine(called, self.pieces, self.max_size)

    def _branches(self, equation: core.JaxprEqn, operands: tuple[int, ...]) -> list[int]:
        branches = equation.params["branches"]
        if operands[0] in self.constants:
            return self.call(branches[int(self.constants[operands[0]])], operands[1:])
        routines, parts = zip(*map(self._nested, branches), strict=True)
        for contents in parts:
            self.contents = self.contents.plus(contents)
        return self._add(Branches(routines), equation, (_RUN, *operands))

    def _scan(self, equation: core.JaxprEqn) -> Scan:
        body, contents = self._nested(equation.params["jaxpr"])
        self.contents = self.contents.plus(contents._replace(is_too_large=False))
        constants, carried = scan_layout(equation)
        return Scan(
            name=self._named(equation),
            threshold=contents.threshold,
            body=body,
            length=equation.params["length"],
            reverse=equation.params["reverse"],
            constants=constants,
            carried=carried,
        )

    def _while(self, equation: core.JaxprEqn) -> While:
        parameters = equation.params
        test, of_test = self._nested(parameters["cond_jaxpr"])
        body, of_body = self._nested(parameters["body_jaxpr"])
        contents, is_solver = of_test.plus(of_body), progress.is_watched(parameters["cond_jaxpr"])
        as_loop = contents._replace(
            has_solver_loop=contents.has_solver_loop or is_solver, is_too_large=False
        )
        self.contents = self.contents.plus(as_loop)
        # Most of these loops are long and never compiled, so a number saves reading them again.
        same = (x for x, piece in self.pieces.items() if _loop_key(piece) == _loop_key(equation))
        name = next(same, len(self.pieces))
        self.pieces[name] = equation
        has_keys = not all(map(_is_numpy, equation.outvars))
        return While(
            name=name,
            threshold=-math.inf if has_keys else contents.threshold,
            test=test,
            body=body,
            test_constants=parameters["cond_nconsts"],
            body_constants=parameters["body_nconsts"],
            is_solver=is_solver,
        )

    def finish(self, outputs: Sequence[int]) -> Routine:
        """A slot is used again once its value has been read for the last time, which frees it."""
        last_reader = {x: index for index, step in enumerate(self.steps) for x in step.inputs}
        last_reader |= dict.fromkeys(outputs, len(self.steps))
        constants = {x: value for x, value in self.constants.items() if x in last_reader}
        slots: list[Value] = [None] * (1 + self.arguments) + list(constants.values())
        slot_of = {x: slot for slot, x in enumerate((*range(1 + self.arguments), *constants))}
        free: list[int] = []

        def place(number: int) -> int:
            if not free:
                free.append(len(slots))
                slots.append(None)
            slot_of[number] = free.pop()
            return slot_of[number]

        steps = []
        for index, (operation, inputs, results) in enumerate(self.steps):
            read = tuple(slot_of[x] for x in inputs)
            free += [slot_of[x] for x in dict.fromkeys(inputs) if last_reader[x] == index]
            written = place(results) if isinstance(results, int) else tuple(map(place, results))
            steps.append(Step(operation, read, written))
        return Routine(slots, steps, tuple(slot_of[x] for x in outputs), self.cost)


def _routine(
    called: AnyJaxpr, pieces: dict[Hashable, core.JaxprEqn], max_size: int
) -> tuple[Routine, Contents]:
    count = len(inner_jaxpr(called).invars)
    translator = _Translator(count, pieces, max_size)
    routine = translator.finish(translator.call(called, range(1, 1 + count)))
    return routine, translator.contents.plus(Contents(steps=len(routine.steps)))


def translate(traced: core.ClosedJaxpr) -> Translation:
    """The routine of a jaxpr that has no effects. Calling it returns NumPy arrays."""
    pieces: dict[Hashable, core.JaxprEqn] = {}
    max_size = max(_MAX_ARRAY_SIZE, 2 * _largest(inner_jaxpr(traced).invars))
    with np.errstate(all="ignore"):
        routine, contents = _routine(traced, pieces, max_size)
    return Translation(routine, contents, pieces)
