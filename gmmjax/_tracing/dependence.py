"""Read from a program how its outputs depend on its first argument."""

import enum
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.extend import core

from gmmjax._errors import InputError
from gmmjax._tracing.jaxprs import CALLS, Atom, opened, primitives
from gmmjax._tracing.programs import Program


class Dependence(enum.IntEnum):
    NONE = 0
    AFFINE = 1
    SMOOTH = 2
    KINKED = 3
    JUMPING = 4


# Linear in the float operands together, provided that any index or predicate is constant.
_LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "copy", "copy_p"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "pad", "tile"),
    *("concatenate", "stack", "unstack", "split", "slice", "select_n", "convert_element_type"),
    *("gather", "dynamic_slice", "dynamic_update_slice", "scatter", "scatter-add", "scatter_add"),
}
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated"}
_KINKS = {"abs", "max", "min", "clamp", "reduce_max", "reduce_min", "sort"}
_JUMPS = {"sign", "floor", "ceil", "round"}


def _is_float(variable: Atom) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.inexact)


def _is_reference(atom: Atom) -> bool:
    return isinstance(atom.aval, jax.ref.AbstractRef)


def _of_equation(equation: core.JaxprEqn, inputs: list[Dependence]) -> Dependence:
    name, worst = equation.primitive.name, max(inputs, default=Dependence.NONE)
    if worst == Dependence.NONE:
        return worst
    floats = [d for d, x in zip(inputs, equation.invars, strict=True) if _is_float(x)]
    makes_float = all(map(_is_float, equation.outvars))
    if name in _JUMPS or (makes_float and not any(floats)):
        return Dependence.JUMPING
    if name in _KINKS or (name == "select_n" and inputs[0]):
        return max(worst, Dependence.KINKED)
    linear = (
        name in _LINEAR
        or (name in _PRODUCTS and not all(inputs))
        or (name == "div" and not inputs[1])
    )
    return worst if linear and makes_float else max(worst, Dependence.SMOOTH)


def propagate(jaxpr: core.Jaxpr, inputs: Sequence[Dependence]) -> dict[core.Var, Dependence]:
    """The dependence of each variable, given that of the inputs."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    for equation in jaxpr.eqns:
        given = [lookup(known, x) for x in equation.invars]
        if equation.primitive.name in CALLS and any(given):
            inner = opened(equation.params["jaxpr"])
            inside = propagate(inner, given)
            outputs = [lookup(inside, x) for x in inner.outvars]
            if {"stop_gradient", "while"}.intersection(primitives(inner)):
                # A solver, such as an inner fit, compares its iterates but has a smooth answer.
                outputs = [min(d, Dependence.SMOOTH) for d in outputs]
        else:
            outputs = [_of_equation(equation, given)] * len(equation.outvars)
        if any(given) and any(map(_is_reference, equation.invars)):
            # A write is no output of its equation, so the reading here would lose track of it.
            raise InputError(
                "The moment function stores a value that depends on the parameters in a jax.Ref, "
                "of which JAX cannot take the Jacobian. Use an array, as in x = x.at[i].set(value)."
            )
        known.update(zip(equation.outvars, outputs, strict=True))
    return known


def lookup(known: dict[core.Var, Dependence], atom: Atom) -> Dependence:
    return Dependence.NONE if isinstance(atom, core.Literal) else known.get(atom, Dependence.NONE)


def of_variables(program: Program) -> dict[core.Var, Dependence]:
    jaxpr = program.code.jaxpr
    inputs = [Dependence.NONE] * len(jaxpr.invars)
    inputs[len(program.constants)] = Dependence.AFFINE
    return propagate(jaxpr, inputs)


def of_outputs(program: Program) -> Dependence:
    """The roughest dependence of any output. `AFFINE` is certain; the later ones are a reading
    of the operations used, and a branch that happens to join smoothly counts as a kink."""
    known = of_variables(program)
    return max(lookup(known, x) for x in program.code.jaxpr.outvars)
