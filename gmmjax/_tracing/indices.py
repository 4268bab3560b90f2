"""Find indices past the end of the parameters, which JAX would silently clamp."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.interpreters import partial_eval

from gmmjax._errors import InputError
from gmmjax._numerics.arrays import is_traced
from gmmjax._tracing import dependence
from gmmjax._tracing.programs import Program, evaluate


def _lookups(equation: core.JaxprEqn) -> list[tuple[Any, Any, int]]:
    """(index variable, which of its columns, axis indexed) for an indexing operation."""
    if equation.primitive.name == "dynamic_slice":
        return [(index, ..., axis) for axis, index in enumerate(equation.invars[1:])]
    unchecked = jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS
    if equation.primitive.name == "gather" and equation.params["mode"] == unchecked:
        axes = equation.params["dimension_numbers"].start_index_map
        return [(equation.invars[1], (..., j), axis) for j, axis in enumerate(axes)]
    return []


def _values(program: Program, index: Any, data: Sequence[Any], whole: bool) -> Any:
    """The values that an index takes, or `None` if they depend on something traced."""
    if isinstance(index, core.Literal):
        return index.val
    jaxpr, used = partial_eval.dce_jaxpr(program.code.jaxpr.replace(outvars=[index]), [True])
    axes = [None] * (len(program.constants) + 1) + [None if whole else 0] * len(data)
    inputs = [*program.constants, None, *data]
    args = [x for x, keep in zip(inputs, used, strict=True) if keep]
    axes = [axis for axis, keep in zip(axes, used, strict=True) if keep]
    if is_traced(args):
        return None

    def run(*args: Any) -> Any:
        return evaluate(jaxpr, *args)[0]

    with jax.ensure_compile_time_eval():
        return (jax.vmap(run, tuple(axes)) if 0 in axes else run)(*args)


def check_indices(program: Program, data: Sequence[Any], subject: str, whole: bool = False) -> None:
    equations = [(e, found) for e in program.code.jaxpr.eqns if (found := _lookups(e))]
    known = dependence.of_variables(program) if equations else {}
    for equation, lookups in equations:
        operand = equation.invars[0]
        if not dependence.lookup(known, operand):
            continue
        for index, column, axis in lookups:
            values = (
                None if dependence.lookup(known, index) else _values(program, index, data, whole)
            )
            if values is None or not getattr(values, "is_fully_addressable", True):
                continue
            values, length = np.asarray(values)[column], operand.aval.shape[axis]
            outside = (values < 0) | (values > length - equation.params["slice_sizes"][axis])
            if outside.any():
                bad = int(values[outside].flat[0])
                raise InputError(
                    f"{subject} reads element {bad - length if bad < 0 else bad} of a parameter "
                    f"array of length {length}. Indices run from 0 to {length - 1}: correct the "
                    "index, or give `start` more values."
                )
