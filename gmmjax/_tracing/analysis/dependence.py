"""Read from a program how its outputs depend on its first argument."""

import enum
from collections.abc import Callable, Iterable, Sequence
from typing import cast

import jax
from jax.extend import core

from gmmjax._errors import InputError
from gmmjax._tracing.jaxprs import (
    CALLED,
    AnyJaxpr,
    Atom,
    callee,
    downstream,
    inner_jaxpr,
    is_complex,
    is_float,
    is_precise_float,
    primitive_names,
    scan_layout,
    while_layout,
)
from gmmjax._tracing.origins import is_continuous_function, is_from_jax, is_in_continuous_function
from gmmjax._tracing.primitives import Kind, kind_of, known_name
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


# The position of the one result that is continuous, in operations whose others may jump.
_CONTINUOUS_RESULT = {"sort": 0, "top_k": 0, "svd": 0, "eigh": 1}
# Of complex operands, other smooth functions may cross a branch cut, as the logarithm does.
_WITHOUT_BRANCH_CUTS = {
    *("conj", "real", "imag", "div", "square", "integer_pow", "fft", "reduce_prod", "cumprod"),
    *("exp", "expm1", "sin", "cos", "sinh", "cosh", "stop_gradient", "triangular_solve"),
}


def _join(parts: Iterable[Dependence]) -> Dependence:
    """That of a value which is made from values like these."""
    kinds = set(parts) - {Dependence.NONE}
    if Dependence.JUMPING in kinds and len(kinds) > 1:
        return Dependence.MAY_JUMP
    return max(kinds, default=Dependence.NONE)


def _at_least(least: Dependence, found: Dependence) -> Dependence:
    return max(least, found) if found else found


def _is_rounded(equation: core.JaxprEqn) -> bool:
    """Whether it turns floats into integers, booleans or floats with very few digits."""
    return any(map(is_float, equation.invars)) and not any(map(is_precise_float, equation.outvars))


def _kind_here(equation: core.JaxprEqn, inputs: Sequence[Dependence]) -> Kind:
    """The kind of an operation, given the types of its operands and which of them depend on θ."""
    name, kind = known_name(equation), kind_of(equation)
    if name in ("eq", "ne") and not all(inputs) and max(inputs) <= Dependence.SMOOTH:
        return Kind.KINK  # a smooth value equals a constant only at single points
    if kind in (Kind.OPAQUE, Kind.UNKNOWN, Kind.NESTED):
        return Kind.PIECEWISE_SMOOTH if any(map(is_float, equation.outvars)) else Kind.STEP
    if _is_rounded(equation):
        return Kind.STEP
    if kind is Kind.STEP and not any(map(is_float, equation.invars)):
        return Kind.KINK  # logic adds no jump to those of its operands
    if name == "select_n" and inputs[0]:
        return Kind.KINK
    if kind is Kind.BILINEAR:
        return Kind.SMOOTH if all(inputs) else Kind.LINEAR
    if name == "div" and not inputs[1]:
        return Kind.LINEAR
    if kind is Kind.SMOOTH and name not in _WITHOUT_BRANCH_CUTS:
        return Kind.PIECEWISE_SMOOTH if any(map(is_complex, equation.invars)) else kind
    return kind


def _of_operation(
    equation: core.JaxprEqn, inputs: list[Dependence], is_continuous: Callable[[], bool]
) -> list[Dependence]:
    """For an operation that holds no function to look into."""
    name, kind, given = known_name(equation), _kind_here(equation, inputs), _join(inputs)
    count, kinked = len(equation.outvars), max(given, Dependence.KINKED)
    if kind in (Kind.MOVE, Kind.LINEAR):
        return [given] * count
    if kind is Kind.SMOOTH:
        return [max(given, Dependence.SMOOTH)] * count
    # `slogdet` and `logsumexp` return a sign beside their continuous result.
    if kind is Kind.KINK or (name != "sign" and is_continuous()):
        return [kinked] * count
    if kind is Kind.STEP or given == Dependence.JUMPING:
        return [Dependence.JUMPING] * count
    is_order_alone = kind is Kind.SORT and not any(inputs[1:])
    results = [
        Dependence.MAY_JUMP if is_float(x) and not is_order_alone else Dependence.JUMPING
        for x in equation.outvars
    ]
    if name in _CONTINUOUS_RESULT:
        results[_CONTINUOUS_RESULT[name]] = kinked
    return results


def _outputs(
    called: AnyJaxpr, inputs: Sequence[Dependence], in_continuous: bool
) -> list[Dependence]:
    jaxpr = inner_jaxpr(called)
    known = _propagate(jaxpr, inputs, in_continuous or is_continuous_function(jaxpr))
    return [lookup(known, x) for x in jaxpr.outvars]


def _fixed_point(
    advance: Callable[[list[Dependence]], list[Dependence]], state: list[Dependence]
) -> list[Dependence]:
    """The dependence of a loop's state after any number of rounds."""
    while (new := list(map(_join, zip(state, advance(state), strict=True)))) != state:
        state = new
    return state


def _of_while(
    equation: core.JaxprEqn, inputs: list[Dependence], in_continuous: bool
) -> list[Dependence]:
    first, last = while_layout(equation)
    test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
    state = _fixed_point(
        lambda x: _outputs(body, [*inputs[first:last], *x], in_continuous), inputs[last:]
    )
    (rounds,) = _outputs(test, [*inputs[:first], *state], in_continuous)
    if rounds and rounds > Dependence.KINKED:
        rounds = Dependence.JUMPING
    return [_at_least(Dependence.SMOOTH, _join([x, rounds])) for x in state]


def _of_scan(
    equation: core.JaxprEqn, inputs: list[Dependence], in_continuous: bool
) -> list[Dependence]:
    constants, carried = scan_layout(equation)

    def results(state: list[Dependence]) -> list[Dependence]:
        given = [*inputs[:constants], *state, *inputs[constants + carried :]]
        return _outputs(equation.params["jaxpr"], given, in_continuous)

    state = _fixed_point(lambda x: results(x)[:carried], inputs[constants : constants + carried])
    return [_at_least(Dependence.SMOOTH, x) for x in (*state, *results(state)[carried:])]


def _of_linear_solve(
    equation: core.JaxprEqn, inputs: list[Dependence], in_continuous: bool
) -> list[Dependence]:
    """Its operands are the constants of each of its four functions, and then the right side."""
    lengths = equation.params["const_lengths"]
    first = lengths.matvec + lengths.vecmat
    given = [*inputs[first : first + lengths.solve], *inputs[sum(lengths) :]]
    outputs = _outputs(equation.params["jaxprs"].solve, given, in_continuous)
    return [max(x, Dependence.SMOOTH) for x in outputs]


def _of_equation(
    equation: core.JaxprEqn, inputs: list[Dependence], is_continuous: Callable[[], bool]
) -> list[Dependence]:
    name, parameters = known_name(equation), equation.params
    if name in CALLED:
        return _outputs(parameters[CALLED[name]], inputs, is_continuous())
    if (called := callee(equation)) is not None:  # its rule need not be that of an affine function
        return [_at_least(Dependence.SMOOTH, x) for x in _outputs(called, inputs, is_continuous())]
    if name == "cond":
        branches = [_outputs(x, inputs[1:], is_continuous()) for x in parameters["branches"]]
        either = (_join([inputs[0], *x]) for x in zip(*branches, strict=True))
        return [_at_least(Dependence.SMOOTH, x) for x in either]
    if name == "while":
        return _of_while(equation, inputs, is_continuous())
    if name == "scan":
        return _of_scan(equation, inputs, is_continuous())
    if name == "custom_linear_solve":
        return _of_linear_solve(equation, inputs, is_continuous())
    return _of_operation(equation, inputs, is_continuous)


def _is_sign(equation: core.JaxprEqn, magnitudes: dict[core.Var, Atom]) -> bool:
    """Whether it is u / |u| or |u| / u, which jumps although it holds no comparison."""
    if known_name(equation) != "div" or not all(isinstance(x, core.Var) for x in equation.invars):
        return False
    numerator, divisor = cast(list[core.Var], equation.invars)
    return magnitudes.get(divisor) is numerator or magnitudes.get(numerator) is divisor


def _magnitudes(jaxpr: core.Jaxpr) -> dict[core.Var, Atom]:
    """For each variable that is |u| or √(u²), the variable u."""
    squares: dict[Atom, Atom] = {}
    magnitudes: dict[core.Var, Atom] = {}
    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, equation.invars
        is_product = name == "mul" and operands[0] is operands[1]
        if is_product or name == "square" or (name == "integer_pow" and equation.params["y"] == 2):
            squares[equation.outvars[0]] = operands[0]
        elif name == "abs":
            magnitudes[equation.outvars[0]] = operands[0]
        elif name == "sqrt" and isinstance(operands[0], core.Var) and operands[0] in squares:
            magnitudes[equation.outvars[0]] = squares[operands[0]]
    return magnitudes


def _propagate(
    jaxpr: core.Jaxpr, inputs: Sequence[Dependence], in_continuous: bool
) -> dict[core.Var, Dependence]:
    """The dependence of each variable, given that of the inputs.

    Args:
        in_continuous: Whether this is part of a function that is known not to jump.
    """
    known, knows_callers = dict(zip(jaxpr.invars, inputs, strict=True)), not is_from_jax(jaxpr)
    magnitudes = _magnitudes(jaxpr)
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
        if _is_sign(equation, magnitudes):
            known[equation.outvars[0]] = Dependence.JUMPING
            continue

        def is_continuous(equation: core.JaxprEqn = equation) -> bool:
            return in_continuous or (knows_callers and is_in_continuous_function(equation))

        known.update(
            zip(equation.outvars, _of_equation(equation, given, is_continuous), strict=True)
        )
    return known


def lookup(known: dict[core.Var, Dependence], atom: Atom) -> Dependence:
    return Dependence.NONE if isinstance(atom, core.Literal) else known.get(atom, Dependence.NONE)


def of_variables(program: Program) -> dict[core.Var, Dependence]:
    jaxpr = program.code.jaxpr
    inputs = [Dependence.NONE] * len(jaxpr.invars)
    inputs[len(program.constants)] = Dependence.AFFINE
    return _propagate(jaxpr, inputs, False)


def of_outputs(program: Program) -> Dependence:
    """That of all outputs together, for a program as it was first traced. Up to `KINKED` it
    has no jump, except perhaps where some part of it divides by zero."""
    known = of_variables(program)
    return _join(lookup(known, x) for x in program.code.jaxpr.outvars)


def has_inner_solver(program: Program) -> bool:
    """Whether its first argument reaches a loop of unknown length."""
    jaxpr = program.code.jaxpr
    moving = downstream(jaxpr, [jaxpr.invars[len(program.constants)]])
    late = [x for x in jaxpr.eqns if not moving.isdisjoint(x.outvars)]
    return "while" in primitive_names(jaxpr.replace(eqns=late))
