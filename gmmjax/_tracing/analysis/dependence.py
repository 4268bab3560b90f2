"""Read from a program how its outputs depend on its first argument."""

import enum
from collections.abc import Callable, Iterable, Sequence

import jax
from jax.extend import core

from gmmjax._errors import InputError
from gmmjax._tracing.jaxprs import (
    CALLED,
    WITH_RULES,
    AnyJaxpr,
    Atom,
    downstream,
    is_float,
    opened,
    primitives,
    scan_layout,
    while_layout,
)
from gmmjax._tracing.origins import is_from_jax, is_in_smooth_function, is_smooth_function
from gmmjax._tracing.programs import Program


class Dependence(enum.IntEnum):
    NONE = 0
    AFFINE = 1
    SMOOTH = 2
    KINKED = 3
    #: Constant between its jumps, or found to have some.
    JUMPING = 4
    #: It has a derivative and may also jump. Only its values can tell, since two branches may
    #: meet, and a loop may stop once its steps no longer matter.
    MAY_JUMP = 5


#: Operations that only move the elements of their float operands, given any index.
MOVES = {
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "pad", "tile", "copy"),
    *("copy_p", "concatenate", "stack", "unstack", "split", "slice", "convert_element_type"),
    *("gather", "dynamic_slice", "dynamic_update_slice", "scatter"),
}
#: Linear in the float operands together, provided that any index or predicate is constant.
LINEAR = MOVES | {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum"),
    *("select_n", "scatter-add", "scatter_add"),
}
PRODUCTS = {"mul", "dot_general", "conv_general_dilated"}
_KINKS = {"abs", "max", "min", "clamp", "reduce_max", "reduce_min", "cummax", "cummin", "is_finite"}
_STEPS = {
    "sign",
    "floor",
    "ceil",
    "round",
    "lt",
    "le",
    "gt",
    "ge",
    "lt_to",
    "le_to",
    "argmax",
    "argmin",
}
_RAMPS = {"rem", "atan2", "bitcast_convert_type"}  # smooth between their jumps
_ORDERINGS = {"sort", "top_k", "approx_top_k"}


def _joined(parts: Iterable[Dependence]) -> Dependence:
    """That of a value which is made from values like these."""
    kinds = set(parts) - {Dependence.NONE}
    if Dependence.JUMPING in kinds and len(kinds) > 1:
        return Dependence.MAY_JUMP
    return max(kinds, default=Dependence.NONE)


def _at_least(least: Dependence, found: Dependence) -> Dependence:
    return max(least, found) if found else found


def _is_step(equation: core.JaxprEqn, inputs: Sequence[Dependence]) -> bool:
    name = equation.primitive.name
    if name in ("eq", "ne"):
        # A smooth value equals a constant at single points, and x != x only looks for NaN.
        left, right = equation.invars
        return left is not right and (all(inputs) or max(inputs) > Dependence.SMOOTH)
    if name == "convert_element_type":
        return is_float(equation.invars[0]) and not is_float(equation.outvars[0])
    return name in _STEPS


def _of_operation(
    equation: core.JaxprEqn, inputs: list[Dependence], is_smooth: Callable[[], bool]
) -> list[Dependence]:
    """For one that holds no function to look into."""
    name, given, count = equation.primitive.name, _joined(inputs), len(equation.outvars)
    if _is_step(equation, inputs):
        return [max(given, Dependence.KINKED) if is_smooth() else Dependence.JUMPING]
    if name in _RAMPS and given != Dependence.JUMPING and not is_smooth():
        return [Dependence.MAY_JUMP]
    if name in _ORDERINGS:  # sorted values are continuous, and whatever follows their order is not
        carried = Dependence.MAY_JUMP if any(inputs[1:]) else Dependence.JUMPING
        return [max(given, Dependence.KINKED), *[carried] * (count - 1)]
    if name in _KINKS or (name == "select_n" and inputs[0]):
        return [max(given, Dependence.KINKED)]
    linear = (
        name in LINEAR
        or (name in PRODUCTS and not all(inputs))
        or (name == "div" and not inputs[1])
    )
    return [given if linear else max(given, Dependence.SMOOTH)] * count


def _outputs(called: AnyJaxpr, inputs: Sequence[Dependence], in_smooth: bool) -> list[Dependence]:
    jaxpr = opened(called)
    known = _propagate(jaxpr, inputs, in_smooth or is_smooth_function(jaxpr))
    return [lookup(known, x) for x in jaxpr.outvars]


def _settled(
    advance: Callable[[list[Dependence]], list[Dependence]], state: list[Dependence]
) -> list[Dependence]:
    """The dependence of a loop's state after any number of rounds."""
    while (new := list(map(_joined, zip(state, advance(state), strict=True)))) != state:
        state = new
    return state


def _of_while(
    equation: core.JaxprEqn, inputs: list[Dependence], in_smooth: bool
) -> list[Dependence]:
    first, last = while_layout(equation)
    test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
    state = _settled(lambda x: _outputs(body, [*inputs[first:last], *x], in_smooth), inputs[last:])
    (rounds,) = _outputs(test, [*inputs[:first], *state], in_smooth)
    if rounds and rounds > Dependence.KINKED:
        rounds = Dependence.JUMPING
    return [_at_least(Dependence.SMOOTH, _joined([x, rounds])) for x in state]


def _of_scan(
    equation: core.JaxprEqn, inputs: list[Dependence], in_smooth: bool
) -> list[Dependence]:
    constants, carried = scan_layout(equation)

    def results(state: list[Dependence]) -> list[Dependence]:
        given = [*inputs[:constants], *state, *inputs[constants + carried :]]
        return _outputs(equation.params["jaxpr"], given, in_smooth)

    state = _settled(lambda x: results(x)[:carried], inputs[constants : constants + carried])
    return [_at_least(Dependence.SMOOTH, x) for x in (*state, *results(state)[carried:])]


def _of_equation(
    equation: core.JaxprEqn, inputs: list[Dependence], is_smooth: Callable[[], bool]
) -> list[Dependence]:
    name, settings = equation.primitive.name, equation.params
    if name in CALLED:
        return _outputs(settings[CALLED[name]], inputs, is_smooth())
    if name in WITH_RULES:  # the rule need not be that of an affine function
        outputs = _outputs(settings[WITH_RULES[name]], inputs, is_smooth())
        return [_at_least(Dependence.SMOOTH, x) for x in outputs]
    if name == "cond":
        branches = [_outputs(x, inputs[1:], is_smooth()) for x in settings["branches"]]
        either = (_joined([inputs[0], *x]) for x in zip(*branches, strict=True))
        return [_at_least(Dependence.SMOOTH, x) for x in either]
    if name == "while":
        return _of_while(equation, inputs, is_smooth())
    if name == "scan":
        return _of_scan(equation, inputs, is_smooth())
    if "jaxpr" in settings and len(opened(settings["jaxpr"]).invars) == len(inputs):
        outputs = _outputs(settings["jaxpr"], inputs, is_smooth())
        return [_at_least(Dependence.SMOOTH, x) for x in outputs]
    return _of_operation(equation, inputs, is_smooth)


def _propagate(
    jaxpr: core.Jaxpr, inputs: Sequence[Dependence], in_smooth: bool
) -> dict[core.Var, Dependence]:
    """The dependence of each variable, given that of the inputs.

    Args:
        in_smooth: Whether this is part of a function that is known not to jump.
    """
    known, knows_callers = dict(zip(jaxpr.invars, inputs, strict=True)), not is_from_jax(jaxpr)
    for equation in jaxpr.eqns:
        given = [lookup(known, x) for x in equation.invars]
        if not any(given):
            continue
        if any(isinstance(x.aval, jax.ref.AbstractRef) for x in equation.invars):
            # A write is no output of its equation, so the reading here would lose track of it.
            raise InputError(
                "The moment function stores a value that depends on the parameters in a jax.Ref, "
                "of which JAX cannot take the Jacobian. Use an array, as in x = x.at[i].set(value)."
            )

        def is_smooth(equation: core.JaxprEqn = equation) -> bool:
            return in_smooth or (knows_callers and is_in_smooth_function(equation))

        known.update(zip(equation.outvars, _of_equation(equation, given, is_smooth), strict=True))
    return known


def lookup(known: dict[core.Var, Dependence], atom: Atom) -> Dependence:
    return Dependence.NONE if isinstance(atom, core.Literal) else known.get(atom, Dependence.NONE)


def of_variables(program: Program) -> dict[core.Var, Dependence]:
    jaxpr = program.code.jaxpr
    inputs = [Dependence.NONE] * len(jaxpr.invars)
    inputs[len(program.constants)] = Dependence.AFFINE
    return _propagate(jaxpr, inputs, False)


def of_outputs(program: Program) -> Dependence:
    """That of all outputs together, for a program as it was first traced. Up to `KINKED` it is
    sure to be no rougher than this says."""
    known = of_variables(program)
    return _joined(lookup(known, x) for x in program.code.jaxpr.outvars)


def has_inner_solver(program: Program) -> bool:
    """Whether its first argument reaches a loop of unknown length."""
    jaxpr = program.code.jaxpr
    moving = downstream(jaxpr, [jaxpr.invars[len(program.constants)]])
    late = [x for x in jaxpr.eqns if not moving.isdisjoint(x.outvars)]
    return "while" in primitives(jaxpr.replace(eqns=late))
