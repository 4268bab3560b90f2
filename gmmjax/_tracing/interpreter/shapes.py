"""JAX's operations that make, reshape, cut and join arrays, in NumPy."""

import math
from functools import partial
from operator import itemgetter, methodcaller

import numpy as np
from jax.extend import core

from gmmjax._tracing.interpreter.operations import (
    Builder,
    Operation,
    Value,
    operand_shape,
    result_shape,
    result_type,
)
from gmmjax._tracing.jaxprs import reorders_axes

_Shape = tuple[int, ...]


def _repeated(aligned: _Shape, shape: _Shape, x: Value) -> Value:
    # `np.broadcast_to` takes ten times as long, and BLAS cannot read what it returns.
    result = np.empty(shape, x.dtype)
    result[...] = x.reshape(aligned)
    return result


def _broadcast(equation: core.JaxprEqn) -> Operation | None:
    if reorders_axes(equation):
        return None
    shape = result_shape(equation)
    lengths = dict(
        zip(equation.params["broadcast_dimensions"], operand_shape(equation), strict=True)
    )
    aligned = tuple(lengths.get(axis, 1) for axis in range(len(shape)))
    if aligned == shape:
        return methodcaller("reshape", shape)
    return partial(_repeated, aligned, shape)


def _counting(shape: _Shape, axis: int, dtype: np.dtype) -> Value:
    aligned = tuple(length if i == axis else 1 for i, length in enumerate(shape))
    return _repeated(aligned, shape, np.arange(shape[axis]).astype(dtype))


def _iota(equation: core.JaxprEqn) -> Operation:
    axis = equation.params["dimension"]
    return partial(_counting, result_shape(equation), axis, result_type(equation))


def _reshape(equation: core.JaxprEqn) -> Operation | None:
    return None if reorders_axes(equation) else methodcaller("reshape", result_shape(equation))


def _reverse(equation: core.JaxprEqn) -> Operation:
    axes, flipped = range(len(result_shape(equation))), equation.params["dimensions"]
    return itemgetter(tuple(slice(None, None, -1 if axis in flipped else 1) for axis in axes))


def _slice(equation: core.JaxprEqn) -> Operation:
    starts, limits = equation.params["start_indices"], equation.params["limit_indices"]
    strides = equation.params["strides"] or [1] * len(starts)
    return itemgetter(tuple(map(slice, starts, limits, strides)))


def _parts(cuts: list[tuple[slice | int, ...]], x: Value) -> list[Value]:
    return [x[cut] for cut in cuts]


def _split(equation: core.JaxprEqn) -> Operation:
    before = (slice(None),) * equation.params["axis"]
    edges = np.cumsum([0, *equation.params["sizes"]]).tolist()
    return partial(_parts, [(*before, cut) for cut in map(slice, edges, edges[1:])])


def _unstack(equation: core.JaxprEqn) -> Operation:
    before = (slice(None),) * equation.params["axis"]
    return partial(_parts, [(*before, index) for index in range(len(equation.outvars))])


def _joined(join: Operation, axis: int, *arrays: Value) -> Value:
    return join(arrays, axis)


def _padded(
    shape: _Shape, inside: tuple[slice, ...], kept: tuple[slice, ...], x: Value, fill: Value
) -> Value:
    result = np.full(shape, fill, x.dtype)
    result[inside] = x
    return result[kept]


def _pad(equation: core.JaxprEqn) -> Operation:
    """Negative padding cuts the array, once the rest has been added."""
    shape, inside, kept = [], [], []
    config = equation.params["padding_config"]
    for length, (low, high, interior) in zip(operand_shape(equation), config, strict=True):
        first, spread = max(low, 0), length + max(length - 1, 0) * interior
        shape.append(first + spread + max(high, 0))
        inside.append(slice(first, first + spread, interior + 1))
        kept.append(slice(-min(low, 0), shape[-1] + min(high, 0)))
    return partial(_padded, tuple(shape), tuple(inside), tuple(kept))


def _window(shape: _Shape, sizes: _Shape, starts: tuple[Value, ...]) -> tuple[slice, ...]:
    """JAX moves a window that would reach past an end back inside."""
    firsts = (
        min(max(int(start), 0), length - size)
        for start, length, size in zip(starts, shape, sizes, strict=True)
    )
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def _read_window(sizes: _Shape, x: Value, *starts: Value) -> Value:
    return x[_window(x.shape, sizes, starts)]


def _write_window(x: Value, update: Value, *starts: Value) -> Value:
    result = np.array(x)
    result[_window(x.shape, update.shape, starts)] = update
    return result


def is_view(equation: core.JaxprEqn) -> bool:
    """Whether NumPy carries the operation out without touching the elements."""
    name = equation.primitive.name
    if name == "broadcast_in_dim":
        return math.prod(operand_shape(equation)) == math.prod(result_shape(equation))
    return name in ("squeeze", "transpose", "rev", "slice", "dynamic_slice", "split", "unstack")


BUILDERS: dict[str, Builder] = {
    "broadcast_in_dim": _broadcast,
    "iota": _iota,
    "reshape": _reshape,
    "squeeze": _reshape,
    "transpose": lambda equation: methodcaller("transpose", equation.params["permutation"]),
    "rev": _reverse,
    "tile": lambda equation: partial(np.tile, reps=equation.params["reps"]),
    "slice": _slice,
    "split": _split,
    "unstack": _unstack,
    "concatenate": lambda equation: partial(_joined, np.concatenate, equation.params["dimension"]),
    "stack": lambda equation: partial(_joined, np.stack, equation.params["axis"]),
    "pad": _pad,
    "dynamic_slice": lambda equation: partial(_read_window, result_shape(equation)),
    "dynamic_update_slice": lambda equation: _write_window,
}
