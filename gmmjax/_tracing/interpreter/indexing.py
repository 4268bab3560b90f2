"""JAX's `gather` and `scatter`, in NumPy.

Both pair each element of an array of windows with one position in the operand. Some axes of the
windows run along an array of starts, and the others run within a window.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import lax
from jax.extend import core

from gmmjax._tracing.interpreter.operations import (
    Builder,
    Operation,
    Value,
    operand_shape,
    result_shape,
)

_Mode = lax.GatherScatterMode


class _Placing(NamedTuple):
    """How the position along one axis of the operand is found."""

    column: int | None  # of the starts, if they give one for this axis
    last_start: int  # the highest at which a window is still inside
    counted: tuple[int, ...] | None  # the shape of a count that is added, if there is one


class _Windows(NamedTuple):
    shape: tuple[int, ...]
    starts_shape: tuple[int, ...]  # of one column of the starts, among the windows' axes
    axes: tuple[_Placing, ...]

    def positions(self, starts: Value) -> tuple[tuple[Value, ...], Value]:
        """The index along each axis once the windows are moved inside, and which needed no move."""
        index, is_inside = [], np.True_
        for column, last_start, counted in self.axes:
            position: Value = np.zeros((), int)
            if column is not None:
                start = starts[..., column].reshape(self.starts_shape).astype(int, copy=False)
                position = np.minimum(np.maximum(start, 0), last_start)
                is_inside = is_inside & (position == start)
            if counted is not None:
                position = position + np.arange(max(counted)).reshape(counted)
            index.append(position)
        return tuple(index), is_inside


def _windows(
    operand: tuple[int, ...],
    shape: tuple[int, ...],
    within: Sequence[int],
    collapsed: Sequence[int],
    started: Sequence[int],
    batched: dict[int, int],
) -> _Windows:
    """The layout of windows of this shape in an operand.

    Args:
        within: The windows' axes that run within a window.
        collapsed: The operand's axes along which a window is one element, and has no axis.
        started: The operand's axis for each column of the starts.
        batched: For each axis of the operand that is paired with one of the starts, that one.
    """
    along_starts = [axis for axis in range(len(shape)) if axis not in within]
    spanned = [a for a in range(len(operand)) if a not in collapsed and a not in batched]
    counts = dict(zip(spanned, within, strict=True))
    sizes = {axis: shape[own] for axis, own in counts.items()}
    counts |= {axis: along_starts[paired] for axis, paired in batched.items()}

    def only(own: Sequence[int]) -> tuple[int, ...]:
        return tuple(length if axis in own else 1 for axis, length in enumerate(shape))

    axes = tuple(
        _Placing(
            column=started.index(axis) if axis in started else None,
            last_start=length - sizes.get(axis, 1),
            counted=only([counts[axis]]) if axis in counts else None,
        )
        for axis, length in enumerate(operand)
    )
    return _Windows(shape, only(along_starts), axes)


def _gathered(windows: _Windows, fill: Value, x: Value, starts: Value) -> Value:
    index, is_inside = windows.positions(starts)
    result = x[index] if fill is None else np.where(is_inside, x[index], x.dtype.type(fill))
    return result if result.shape == windows.shape else np.full(windows.shape, result)


def _is_plain(equation: core.JaxprEqn, windows: tuple[int, ...]) -> bool:
    """Empty arrays and a scalar operand are left to XLA."""
    operand = operand_shape(equation)
    has_elements = bool(operand) and all(operand) and all(windows)
    return has_elements and equation.params["mode"] != _Mode.ONE_HOT


def _gather(equation: core.JaxprEqn) -> Operation | None:
    numbers, shape = equation.params["dimension_numbers"], result_shape(equation)
    if not _is_plain(equation, shape):
        return None
    pairs = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    windows = _windows(
        operand_shape(equation),
        shape,
        within=numbers.offset_dims,
        collapsed=numbers.collapsed_slice_dims,
        started=numbers.start_index_map,
        batched=dict(pairs),
    )
    fills = equation.params["mode"] == _Mode.FILL_OR_DROP
    return partial(_gathered, windows, equation.params["fill_value"] if fills else None)


def _scattered(
    windows: _Windows, adds: bool, clips: bool, x: Value, starts: Value, updates: Value
) -> Value:
    index, is_inside = windows.positions(starts)
    # NumPy's `at` is several times faster on one axis.
    flat = np.full(windows.shape, np.ravel_multi_index(index, x.shape))
    if not clips and not is_inside.all():
        kept = np.broadcast_to(is_inside, windows.shape)
        flat, updates = flat[kept], updates[kept]
    result = x.flatten()
    if adds and x.dtype == np.float64:  # `at` falls back on a slow loop for some arrays
        result += np.bincount(flat.ravel(), updates.ravel(), x.size)
    elif adds:
        np.add.at(result, flat.ravel(), updates.ravel())
    else:
        result[flat] = updates
    return result.reshape(x.shape)


def _scatter(adds: bool, equation: core.JaxprEqn) -> Operation | None:
    numbers, shape = equation.params["dimension_numbers"], operand_shape(equation, 2)
    # `x.at[i].apply(f)` is a `scatter` too, with f as its way to update.
    if not _is_plain(equation, shape) or (not adds and equation.params["update_jaxpr"] is not None):
        return None
    pairs = zip(numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True)
    windows = _windows(
        operand_shape(equation),
        shape,
        within=numbers.update_window_dims,
        collapsed=numbers.inserted_window_dims,
        started=numbers.scatter_dims_to_operand_dims,
        batched=dict(pairs),
    )
    return partial(_scattered, windows, adds, equation.params["mode"] == _Mode.CLIP)


BUILDERS: dict[str, Builder] = {
    "gather": _gather,
    "scatter": partial(_scatter, False),
    "scatter-add": partial(_scatter, True),
}
