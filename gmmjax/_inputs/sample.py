"""The rows that enter a fit: converted, checked, and with incomplete ones dropped."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._errors import InputError
from gmmjax._inputs import columns, labels, missing_values
from gmmjax._inputs.functions import TracedMoments
from gmmjax._inputs.tables import Dataset, check_shape
from gmmjax._inputs.weights import Weights, are_sampled, read_weights
from gmmjax._numerics.arrays import float_type, holds_floats, is_traced, namespace
from gmmjax._tracing.programs import owned
from gmmjax._tracing.transforms.meshes import with_automatic_axes
from gmmjax._typing import AnyArray, ColumnSource


@dataclasses.dataclass(frozen=True)
class Sample:
    """The arrays of the rows that enter a fit."""

    data: tuple[Array, ...]
    unchecked: tuple[Array, ...]  # columns that were on a device, and are checked there
    labels: tuple[str, ...]  # how messages name the `unchecked` columns
    weights: Array | None
    is_sampled: bool  # whether `weights` are sampling weights
    groups: tuple[AnyArray, ...]  # cluster labels as integers
    kept: np.ndarray | None  # the positions of these rows in the user's data, if some are gone
    dropped: AnyArray | int  # the number of rows with a missing value
    given_rows: int  # before any were dropped

    @property
    def mask(self) -> np.ndarray | None:
        """A mask of the user's rows that are in the sample, or `None` if all are."""
        return None if self.kept is None else np.isin(np.arange(self.given_rows), self.kept)


def _with_automatic_sharding(values: AnyArray) -> AnyArray:
    """The same array on a mesh with automatic axes, so that the compiler shards what is computed
    from it. Explicit axes, which are JAX's default, would have to be named in every sum over
    rows."""
    if is_traced(values) or not isinstance(values, Array):
        return values
    if jax.sharding.get_abstract_mesh().explicit_axes:  # no operation would accept the result
        return values
    sharding = values.sharding
    if not isinstance(sharding, jax.NamedSharding) or not sharding.mesh.explicit_axes:
        return values
    mesh = jax.sharding.Mesh(sharding.mesh.devices, sharding.mesh.axis_names)
    pieces = [shard.data for shard in values.addressable_shards]
    return jax.make_array_from_single_device_arrays(
        values.shape, jax.NamedSharding(mesh, sharding.spec), pieces
    )


class _RowArrays(NamedTuple):
    """Everything that has one entry for each row."""

    values: list[AnyArray]
    weights: AnyArray | None
    codes: list[AnyArray]


def read(
    dataset: Dataset,
    traced: TracedMoments,
    weights: Weights | None,
    groups: Sequence[ColumnSource],
    *,
    drop: bool,
    are_times: bool,
    keep_gaps: bool,
    rows: int,
) -> Sample:
    """Convert the columns that the model reads.

    Args:
        are_times: Whether the `groups` are periods, whose distances matter.
        keep_gaps: Keep dropped rows in the middle of the sample, with zero weight, so that the
            distance between the others does not change.
        rows: The number of rows that the moments have, which weights and groups must match.
    """
    column_labels = [dataset.labels[i] for i in traced.used]
    values = [
        _with_automatic_sharding(columns.numeric(dataset.columns[i], dataset.labels[i]))
        for i in traced.used
    ]
    labelled = list(zip(values, column_labels, strict=True))
    row_weights = None
    if weights is not None:
        row_weights, label = read_weights(dataset, weights)
        check_shape(row_weights, label, rows)
        row_weights = _with_automatic_sharding(row_weights)
        labelled.append((row_weights, label))
    codes = []
    for source in groups:
        group_codes, label = labels.read(dataset, source, are_times)
        check_shape(group_codes, label, rows)
        codes.append(group_codes)
        labelled.append((labels.with_nan(group_codes), label))

    for array, label in labelled:
        if not isinstance(array, Array):
            missing_values.check_finite(array, label, allow_missing=drop)

    arrays = _RowArrays(values, row_weights, codes)
    kept = None
    dropped: AnyArray | int = 0
    floats = [array for array, _ in labelled if holds_floats(array)]
    if drop and floats:
        if rows != dataset.rows:
            raise InputError(
                'missing="drop" cannot match rows, because this WholeSample function returns '
                f"{rows} rows for {dataset.rows} rows of data. Remove incomplete rows first."
            )
        xp = namespace(floats)
        missing = xp.stack([missing_values.nan_rows(array) for array in floats]).any(axis=0)
        dropped = missing.sum()
        if xp is jnp or dropped:
            arrays, kept = _drop_rows(missing, arrays, keep_gaps, traced.whole)

    values, row_weights, codes = arrays
    has_known_weights = row_weights is not None and not is_traced(row_weights)
    if has_known_weights and not traced.whole:
        has_zero_weight = np.asarray(row_weights) == 0
        if has_zero_weight.any():
            values = [_overwrite_unused_rows(array, has_zero_weight) for array in values]
    named = [*zip(values, column_labels, strict=True), *((c, "A cluster label") for c in codes)]
    on_device = [(x, label) for x, label in named if isinstance(x, Array) and holds_floats(x)]
    return Sample(
        data=tuple(map(owned, values, traced.dtypes)),
        unchecked=tuple(array for array, _ in on_device),
        labels=tuple(label for _, label in on_device),
        weights=None if row_weights is None else owned(row_weights, float_type()),
        is_sampled=are_sampled(weights),
        groups=tuple(codes),
        kept=kept,
        dropped=dropped,
        given_rows=rows,
    )


def _take_rows(values: AnyArray, rows: AnyArray) -> AnyArray:
    if not isinstance(values, Array):
        return values[rows]
    return with_automatic_axes(lambda x, index: x[index], [values, jnp.asarray(rows)])


def _overwrite_unused_rows(values: AnyArray, unused: AnyArray) -> AnyArray:
    """Overwrite the rows of zero weight with a row that is used, so that their moments are
    finite."""
    xp = jnp if isinstance(values, Array) else namespace(unused)
    source = xp.where(unused, xp.argmin(unused), xp.arange(len(unused)))
    return _take_rows(xp.asarray(values), source)


def _drop_rows(
    missing: AnyArray, arrays: _RowArrays, keep_gaps: bool, whole: bool
) -> tuple[_RowArrays, np.ndarray | None]:
    """Remove the rows with missing values, or give zero weight to those that must stay in place.
    Also return the positions of the remaining rows, unless they are traced."""
    kept = None
    if not is_traced(missing):
        missing_values.require_rows(~missing)
        kept = np.flatnonzero(~missing)
        if keep_gaps:
            kept = np.arange(kept[0], kept[-1] + 1)
        arrays, missing = jax.tree.map(lambda x: _take_rows(x, kept), (arrays, missing))
        if not missing.any():
            return arrays, kept
    if whole:
        raise InputError(
            'missing="drop" cannot leave a gap in the data of a WholeSample function, as it would '
            "have to under HAC or inside jit, vmap or grad. Handle those rows in the function."
        )
    values, weights, codes = arrays
    xp = namespace((missing, weights))
    weights = xp.where(missing, 0.0, 1.0 if weights is None else weights)
    values, codes = jax.tree.map(lambda x: _overwrite_unused_rows(x, missing), (values, codes))
    return _RowArrays(values, weights, codes), kept
