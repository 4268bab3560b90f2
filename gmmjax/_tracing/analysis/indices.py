"""Find indices past the end of the parameters, which JAX would silently clamp."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend import core
from jax.interpreters import partial_eval
from jax.typing import ArrayLike

from gmmjax._errors import InputError
from gmmjax._numerics.arrays import is_traced
from gmmjax._tracing import compiling
from gmmjax._tracing.analysis import dependence
from gmmjax._tracing.jaxprs import Atom, shape_of
from gmmjax._tracing.primitives import known_name
from gmmjax._tracing.programs import Code, Program
from gmmjax._typing import PyTree


class _Lookup(NamedTuple):
    """The indexing of one axis of an array."""

    positions: Atom
    column: int | None  # of `positions`, where it holds those on several axes
    axis: int


def _lookups(equation: core.JaxprEqn) -> list[_Lookup]:
    """The unchecked lookups that an operation makes in its first input."""
    if known_name(equation) == "dynamic_slice":
        return [_Lookup(index, None, axis) for axis, index in enumerate(equation.invars[1:])]
    unchecked = jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS
    if known_name(equation) == "gather" and equation.params["mode"] == unchecked:
        axes = equation.params["dimension_numbers"].start_index_map
        return [_Lookup(equation.invars[1], column, axis) for column, axis in enumerate(axes)]
    return []


@compiling.jit_with("code", "axes")
def _evaluated(args: list[Array], *, code: Code, axes: tuple[int | None, ...]) -> Array:
    return (jax.vmap(code.run, axes) if 0 in axes else code.run)(*args)[0]


def _values(program: Program, index: Atom, data: Sequence[Array], whole: bool) -> ArrayLike | None:
    """The values that an index takes, or `None` if they depend on something traced."""
    if isinstance(index, core.Literal):
        return index.val
    jaxpr, used = partial_eval.dce_jaxpr(program.code.jaxpr.replace(outvars=[index]), [True])
    axes = [None] * (len(program.constants) + 1) + [None if whole else 0] * len(data)
    inputs: list[PyTree] = [*program.constants, None, *data]  # no index here depends on θ
    args = [x for x, keep in zip(inputs, used, strict=True) if keep]
    axes = [axis for axis, keep in zip(axes, used, strict=True) if keep]
    if is_traced(args):
        return None

    with jax.ensure_compile_time_eval():
        return _evaluated(args, code=Code(jaxpr), axes=tuple(axes))


def check_indices(
    program: Program, data: Sequence[Array], subject: str, whole: bool = False
) -> None:
    equations = [e for e in program.code.jaxpr.eqns if _lookups(e)]
    known = dependence.of_variables(program) if equations else {}
    for equation in equations:
        operand = equation.invars[0]
        if not dependence.lookup(known, operand):
            continue
        for index, column, axis in _lookups(equation):
            if dependence.lookup(known, index):  # it moves with the parameters
                continue
            taken = _values(program, index, data, whole)
            if taken is None or not getattr(taken, "is_fully_addressable", True):
                continue
            values = np.asarray(taken) if column is None else np.asarray(taken)[..., column]
            length = shape_of(operand).shape[axis]
            outside = (values < 0) | (values > length - equation.params["slice_sizes"][axis])
            if outside.any():
                first = int(values[outside].flat[0])
                bad = first - length if first < 0 else max(first, length)
                raise InputError(
                    f"{subject} reads element {bad} of a parameter "
                    f"array of length {length}. Indices run from 0 to {length - 1}: correct the "
                    "index, or give `start` more values."
                )
