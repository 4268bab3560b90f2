"""What the tables of NumPy operations have in common."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from jax.extend import core

from gmmjax._tracing.jaxprs import shape_of

#: A NumPy array or scalar. Random keys, which NumPy cannot hold, stay JAX arrays.
Value: TypeAlias = Any
#: Computes one operation. It must survive pickling, so it is no closure, and it must not change
#: its operands.
Operation: TypeAlias = Callable[..., Value]
#: Gives the NumPy form of an operation, or `None` if its parameters have none here.
Builder: TypeAlias = Callable[[core.JaxprEqn], Operation | None]


def without_subnormals(value: Value) -> Value:
    """An array, or a list of them, with zero for each number below the smallest normal float. XLA
    computes so on a CPU, which makes log(exp(-720)) infinite."""
    if isinstance(value, list):
        return list(map(without_subnormals, value))
    if value.dtype not in (np.float32, np.float64):
        return value
    smallest = np.finfo(value.dtype).smallest_normal
    is_tiny = (value < smallest) & (value > -smallest)
    if not is_tiny.any() or not (is_tiny & (value != 0)).any():  # a mask is slow to index with
        return value
    return np.where(is_tiny, np.copysign(value.dtype.type(0), value), value)


def always(operation: Operation) -> Builder:
    """For an operation that has no parameters to read."""
    return lambda equation: operation


def operand_shape(equation: core.JaxprEqn, index: int = 0) -> tuple[int, ...]:
    return shape_of(equation.invars[index]).shape


def operand_type(equation: core.JaxprEqn, index: int = 0) -> np.dtype:
    return shape_of(equation.invars[index]).dtype


def result_shape(equation: core.JaxprEqn) -> tuple[int, ...]:
    return shape_of(equation.outvars[0]).shape


def result_type(equation: core.JaxprEqn) -> np.dtype:
    return shape_of(equation.outvars[0]).dtype
