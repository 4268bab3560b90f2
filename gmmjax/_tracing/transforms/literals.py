"""Turn the Python floats in a user's function into data, so that they can change at no cost.

A *template* is a jaxpr in which each float is replaced by its place in a vector, counted as -1, -2
and so on. Functions that differ only in their floats have equal templates, and so share one program
that reads that vector.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from gmmjax._numerics.arrays import float_type
from gmmjax._tracing.cache.memory import Recent
from gmmjax._tracing.jaxprs import (
    AnyJaxpr,
    Atom,
    FlatFunction,
    bind,
    inner_jaxpr,
    scan_layout,
    shape_of,
    while_layout,
)
from gmmjax._tracing.keys import signature
from gmmjax._tracing.origins import is_library_call
from gmmjax._tracing.primitives import known_name
from gmmjax._tracing.programs import Code, Program, Rules, as_call, owned, trace
from gmmjax._tracing.switch import shortcuts_are_on

# The parameters that hold the functions of each operation that can be built again.
_FUNCTIONS: dict[str, tuple[str, ...]] = dict.fromkeys(("jit", "remat2", "scan"), ("jaxpr",))
_FUNCTIONS |= {"while": ("cond_jaxpr", "body_jaxpr"), "cond": ("branches",)}
# A square or a root is part of a formula, and many times faster than a general power.
_FIXED_EXPONENTS = (2.0, 0.5)

_GENERAL: Recent[Program] = Recent(64)


def _functions(equation: core.JaxprEqn) -> tuple[str, ...]:
    """The floats inside a library's function are its own, such as a polynomial's coefficients."""
    if is_library_call(equation) or equation.effects or "branches_platforms" in equation.params:
        return ()
    return _FUNCTIONS.get(known_name(equation), ())


def _is_number(atom: Atom) -> TypeGuard[core.Literal]:
    if not isinstance(atom, core.Literal):
        return False
    return not shape_of(atom).shape and shape_of(atom).dtype in (np.float32, float_type())


class _Templates:
    """Makes templates, and collects the floats that they lose."""

    def __init__(self) -> None:
        self.numbers: list[float] = []
        self.has_constants = False  # arrays that a nested function holds
        self._done: dict[int, Any] = {}

    def _blank(self, atom: Atom) -> Atom:
        if not _is_number(atom):
            return atom
        self.numbers.append(float(atom.val))
        return core.Literal(np.array(-len(self.numbers), shape_of(atom).dtype), atom.aval)

    def _nested(self, value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(self._nested, value))
        if id(value) not in self._done:
            self.has_constants |= bool(getattr(value, "consts", ()))
            inner = self.of(inner_jaxpr(value))
            self._done[id(value)] = (
                inner if inner_jaxpr(value) is value else value.replace(jaxpr=inner)
            )
        return self._done[id(value)]

    def _operands(self, equation: core.JaxprEqn) -> list[Atom]:
        if equation.primitive.name == "pow":
            base, exponent = equation.invars
            if isinstance(exponent, core.Literal) and np.isin(exponent.val, _FIXED_EXPONENTS).all():
                return [self._blank(base), exponent]
        return list(map(self._blank, equation.invars))

    def of(self, jaxpr: core.Jaxpr) -> core.Jaxpr:
        """An operation that repeats another gets the same places, so that it still does."""
        same_as: dict[core.Var, core.Var] = {}
        firsts: dict[Hashable, core.JaxprEqn] = {}
        equations = []
        for equation in jaxpr.eqns:
            key = signature(equation, lambda variable: same_as.get(variable, variable))
            if key in firsts:
                pairs = zip(firsts[key].invars, equation.invars, strict=True)
                operands = [old if isinstance(old, core.Literal) else own for old, own in pairs]
                same_as.update(zip(equation.outvars, firsts[key].outvars, strict=True))
            else:
                operands = self._operands(equation)
            nested = {x: self._nested(equation.params[x]) for x in _functions(equation)}
            equations.append(equation.replace(invars=operands, params=equation.params | nested))
            firsts.setdefault(key, equations[-1])
        return jaxpr.replace(eqns=equations, outvars=list(map(self._blank, jaxpr.outvars)))


def _filled(template: AnyJaxpr, numbers: Sequence[Array], *args: Array) -> list[Array]:
    """Run a template. What its nested functions close over, JAX passes to them as arguments."""
    jaxpr = inner_jaxpr(template)
    inputs = (*getattr(template, "consts", ()), *args)
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))

    def read(atom: Atom) -> Array:
        if not isinstance(atom, core.Literal):
            return values[atom]
        if _is_number(atom) and atom.val < 0:
            return numbers[-int(atom.val) - 1].astype(shape_of(atom).dtype)
        return atom.val

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        if _functions(equation):
            results = _rebuilt(equation, numbers, operands)
        else:
            results = bind(equation, operands)
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _rebuilt(
    equation: core.JaxprEqn, numbers: Sequence[Array], operands: list[Array]
) -> list[Array]:
    name, parameters = equation.primitive.name, equation.params

    def function(template: AnyJaxpr) -> Callable[..., list[Array]]:
        return lambda *args: _filled(template, numbers, *args)

    if name == "cond":
        return lax.switch(operands[0], list(map(function, parameters["branches"])), *operands[1:])
    if name == "while":
        return _looped(
            equation,
            function(parameters["cond_jaxpr"]),
            function(parameters["body_jaxpr"]),
            operands,
        )
    if name == "scan":
        return _scanned(equation, function(parameters["jaxpr"]), operands)
    if name == "remat2":
        saving = {"prevent_cse": parameters["prevent_cse"] is True, "policy": parameters["policy"]}
        return jax.checkpoint(function(parameters["jaxpr"]), **saving)(*operands)
    return _called(parameters["jaxpr"], numbers, operands)


def _looped(
    equation: core.JaxprEqn, test: FlatFunction, body: FlatFunction, operands: list[Array]
) -> list[Array]:
    """`lax.while_loop` would refuse the test of a loop under `vmap`, which has many lanes."""
    first, last = while_layout(equation)
    state = operands[last:]
    of_test, _ = trace(lambda *x: test(*operands[:first], *x), state, len(state))
    of_body, _ = trace(lambda *x: body(*operands[first:last], *x), state, len(state))
    parameters = {
        "cond_jaxpr": core.ClosedJaxpr(of_test.code.jaxpr, ()),
        "cond_nconsts": len(of_test.constants),
        "body_jaxpr": core.ClosedJaxpr(of_body.code.jaxpr, ()),
        "body_nconsts": len(of_body.constants),
    }
    constants = (*of_test.constants, *of_body.constants)
    return bind(
        equation.replace(params=equation.params | parameters), [*constants, *operands[last:]]
    )


def _scanned(
    equation: core.JaxprEqn, body: Callable[..., list[Array]], operands: list[Array]
) -> list[Array]:
    constants, carried = scan_layout(equation)

    def step(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        results = body(*operands[:constants], *carry, *row)
        return results[:carried], results[carried:]

    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    split = constants + carried
    carry, stacked = lax.scan(step, operands[constants:split], operands[split:], **options)
    return [*carry, *stacked]


def _called(template: AnyJaxpr, numbers: Sequence[Array], operands: list[Array]) -> list[Array]:
    """The call stays one, so that JAX transforms it once. Its arrays become arguments."""
    program, _ = trace(lambda *args: _filled(template, numbers, *args), operands, len(operands))
    return as_call(program.code.run)(*program.constants, *operands)


def numbers_as_data(
    program: Program, rules_of: Callable[[core.Jaxpr, int], Rules] = lambda *_: ()
) -> Program:
    """The same program, with its floats and all arrays of its nested functions among its constants.

    Args:
        rules_of: Gives the `Code.rules` of a jaxpr, from it and the position of θ.
    """
    if not shortcuts_are_on():
        return program
    templates = _Templates()
    jaxpr = templates.of(program.code.jaxpr)
    template = Code(jaxpr, rules=rules_of(jaxpr, len(program.constants)))
    if not templates.numbers and not templates.has_constants:
        return Program(program.constants, template)
    numbers = owned(np.array(templates.numbers), float_type())

    def general() -> Program:
        def function(vector: Array, *args: Array) -> list[Array]:
            return _filled(jaxpr, jnp.unstack(vector), *args)

        shapes: list[Any] = [numbers, *(x.aval for x in jaxpr.invars)]
        traced, _ = trace(function, shapes, len(shapes))
        return Program(traced.constants, Code(traced.code.jaxpr, rules=template.rules))

    shared = _GENERAL.get(template, general)
    return Program((*shared.constants, numbers, *program.constants), shared.code)
