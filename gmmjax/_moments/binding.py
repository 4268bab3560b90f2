"""Bind a traced moment function to its sample, and choose how to read it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gmmjax._errors import InputError
from gmmjax._inputs.functions import TracedMoments
from gmmjax._inputs.sample import Sample
from gmmjax._moments.base import Moments
from gmmjax._moments.kinds import FunctionMoments, InstrumentedMoments, Series
from gmmjax._numerics.arrays import float_type, is_traced, namespace
from gmmjax._numerics.machine import available_bytes, on_cpu
from gmmjax._tracing.analysis import dependence
from gmmjax._tracing.programs import owned

# Numbers in a block: about a megabyte stays in a CPU's cache; an accelerator wants far more.
_BLOCK_NUMBERS = {"cpu": 2**17, "accelerator": 2**24}
_MIN_BLOCK_ROWS = 1024
# A CPU reads a sample of more numbers than this from main memory, for which a second thread would
# only wait. Blocks of the least size are as fast, and XLA gives each to one thread.
_MAX_CACHED_NUMBERS = 2**22


def _is_sharded(array: Any) -> bool:
    if is_traced(array):
        return any(axis is not None for axis in jax.typeof(array).sharding.spec)
    return isinstance(array, Array) and not array.sharding.is_fully_replicated


def block_rows(rows: int, count: int, data: Any = ()) -> int | None:
    """How many rows to read at a time. Sharded rows are already divided among devices."""
    numbers = _BLOCK_NUMBERS["cpu" if on_cpu() else "accelerator"]
    width = max(count, 16)
    size = max(numbers // width, _MIN_BLOCK_ROWS)
    if rows <= 2 * size or any(map(_is_sharded, jax.tree.leaves(data))):
        return None
    return _MIN_BLOCK_ROWS if on_cpu() and rows * width > _MAX_CACHED_NUMBERS else size


def output_rows(traced: TracedMoments, rows: int) -> int:
    """The number of rows of moments for this many rows of data."""
    return traced.program.output_shape[0] if traced.whole else rows


def _with_mean_one(weights: Array | None) -> Array:
    """Scale weights so that the positive ones average one. Concrete weights are scaled in NumPy,
    which compiles nothing."""
    assert weights is not None
    xp = namespace(weights) if is_traced(weights) or weights.is_fully_replicated else jnp
    values = xp.asarray(weights)
    return owned(values * (xp.sum(values > 0) / xp.abs(values.sum())), float_type())


def bind(traced: TracedMoments, sample: Sample, rows: int) -> FunctionMoments:
    count = len(traced.names)
    shared: dict[str, Any] = {
        "program": traced.program,
        "data": sample.data,
        "weights": _with_mean_one(sample.weights) if sample.is_sampled else sample.weights,
        "is_sampled": sample.is_sampled,
        "rows": output_rows(traced, rows),
        "count": count,
        "is_gradient": traced.is_gradient,
        "dependence": dependence.of_outputs(traced.as_written),
        "is_whole": traced.whole,
    }
    if not traced.whole:
        shared["block_rows"] = block_rows(rows, count, sample.data)
        shared["in_place"] = not is_traced((sample.data, sample.weights))
    if traced.equation is None:
        return FunctionMoments(**shared)
    return InstrumentedMoments(equation=traced.equation, **shared)


def series(values: Array, like: Moments) -> Series:
    """An n × m array as moments, whose rows count as those of `like` do."""
    rows, count = values.shape
    return Series(
        values=values,
        **like.weighting(),
        rows=rows,
        count=count,
        dependence=dependence.Dependence.NONE,
        block_rows=block_rows(rows, count, values),
        in_place=not is_traced((values, like.weighting())),
    )


def check_memory(traced: TracedMoments, rows: int, parameters: int) -> None:
    """Refuse a fit whose working arrays alone would exceed the device's memory."""
    count = len(traced.names)
    rows_held = output_rows(traced, rows) if traced.whole else block_rows(rows, count) or rows
    shares_instruments = traced.equation is not None and not traced.whole
    tangents = 2 if shares_instruments else 1 + min(parameters, count)
    needs = {
        f"{count:,} × {count:,} covariance matrices. Use fewer moments": 10 * count**2,
        f"Jacobians in {parameters:,} parameters. Use fewer parameters": 6 * count * parameters,
        f"{rows_held:,} rows of {count:,} moments with their derivatives. Use fewer moments, or a "
        "function of one observation, which is read in blocks": rows_held * count * tangents,
    }
    size = sum(needs.values()) * float_type().itemsize
    available = available_bytes()
    if size > available:
        largest = max(needs, key=needs.__getitem__)
        raise InputError(
            f"This fit needs about {size / 1e9:,.1f} GB of memory and the device has "
            f"{available / 1e9:,.1f} GB. Most of it is for {largest}."
        )
