"""The rows that enter a fit: converted, checked, and with incomplete ones dropped."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._errors import InputError, listing
from gmmjax._inputs import columns
from gmmjax._inputs.functions import TracedMoments
from gmmjax._inputs.tables import Dataset
from gmmjax._numerics.arrays import float_type, is_traced, namespace
from gmmjax._tracing.programs import owned


@dataclasses.dataclass(frozen=True)
class Sample:
    data: tuple[Array, ...]
    unchecked: tuple[Array, ...]  # columns that were on a device, and are checked there
    labels: tuple[str, ...]  # of those
    weights: Array | None
    groups: tuple[Any, ...]  # cluster labels as integers
    kept: np.ndarray | None  # the positions of these rows in the user's data, if some are gone
    dropped: Any
    given_rows: int  # before any were dropped

    @property
    def mask(self) -> np.ndarray | None:
        """Which of the user's rows these are, if some are gone."""
        return None if self.kept is None else np.isin(np.arange(self.given_rows), self.kept)


def _automatic(values: Any) -> Any:
    """Leave it to the compiler to shard what is computed from this array. Explicit mesh axes,
    which are JAX's default, would have to be named in every sum over rows."""
    sharding = None if is_traced(values) else getattr(values, "sharding", None)
    if not isinstance(sharding, jax.NamedSharding) or not sharding.mesh.explicit_axes:
        return values
    mesh = jax.sharding.Mesh(sharding.mesh.devices, sharding.mesh.axis_names)
    pieces = [shard.data for shard in values.addressable_shards]
    return jax.make_array_from_single_device_arrays(
        values.shape, jax.NamedSharding(mesh, sharding.spec), pieces
    )


def _by_row(flags: Any) -> Any:
    return flags.reshape(len(flags), -1).any(axis=1)


def check_finite(values: Any, label: str, *, allow_missing: bool = False) -> None:
    if not jnp.issubdtype(values.dtype, jnp.floating):
        return
    values = np.asarray(values)
    with np.errstate(all="ignore"):
        if np.isfinite(values.sum()):
            return
    infinite, missing = _by_row(np.isinf(values)), _by_row(np.isnan(values))
    if infinite.any():
        raise InputError(
            f"{label} is infinite in rows {listing(np.flatnonzero(infinite), 5)} (counting from "
            "0). Look for a logarithm of zero or a division by zero, and correct or remove them."
        )
    if missing.any() and not allow_missing:
        raise InputError(
            f"{label} is missing (NaN) in {missing.sum()} of {len(missing)} rows: "
            f'{listing(np.flatnonzero(missing), 5)} (counting from 0). Pass missing="drop" to '
            "leave those rows out."
        )


def check_weights(weights: Any, label: str) -> None:
    negative = np.flatnonzero(np.asarray(weights) < 0)
    if len(negative):
        raise InputError(
            f"{label} is negative in rows {listing(negative, 5)}. A weight counts how often its "
            "row occurs, so it must be zero or more."
        )
    if not np.nansum(weights) > 0:
        raise InputError(f"{label} is zero in every row, which leaves no observations.")


def _one_per_row(values: Any, label: str, rows: int) -> Any:
    if values.shape != (rows,):
        raise InputError(
            f"{label} has shape {values.shape}, but needs one value for each of {rows} rows."
        )
    return values


def read(
    dataset: Dataset,
    traced: TracedMoments,
    weights: Any,
    groups: Sequence[Any],
    *,
    drop: bool,
    keep_gaps: bool,
    rows: int,
) -> Sample:
    """Convert the columns that the model reads.

    Args:
        keep_gaps: Keep dropped rows in the middle of the sample, with zero weight, so that the
            distance between the others does not change.
        rows: The number of rows that the moments have, which weights and groups must match.
    """
    labels = [dataset.labels[i] for i in traced.used]
    values = [
        _automatic(columns.numeric(dataset.columns[i], dataset.labels[i])) for i in traced.used
    ]
    checked = list(zip(values, labels, strict=True))
    if weights is not None:
        column, label = dataset.resolve(weights, "weights")
        weights = _one_per_row(_automatic(columns.numeric(column, label)), label, rows)
        checked.append((weights, label))
        if not is_traced(weights):
            check_weights(weights, label)
    codes = []
    for source in groups:
        column, label = dataset.resolve(source, "cluster labels")
        codes.append(_one_per_row(columns.labels_to_codes(column, label), label, rows))
        marked = codes[-1] if is_traced(codes[-1]) else np.where(codes[-1] < 0, np.nan, 0.0)
        checked.append((marked, label))

    for array, label in checked:
        if not isinstance(array, Array):
            check_finite(array, label, allow_missing=drop)

    kept, dropped = None, 0
    floats = [x for x, _ in checked if jnp.issubdtype(x.dtype, jnp.floating)]
    if drop and floats:
        if rows != dataset.rows:
            raise InputError(
                'missing="drop" cannot match rows, because this WholeSample function returns '
                f"{rows} rows for {dataset.rows} rows of data. Remove incomplete rows first."
            )
        xp = namespace(floats)
        missing = xp.any(xp.stack([_by_row(xp.isnan(xp.asarray(x))) for x in floats]), axis=0)
        dropped = missing.sum()
        if xp is jnp or dropped:
            values, weights, codes, kept = _without(
                missing, values, weights, codes, keep_gaps, traced.whole
            )
    if weights is not None and not traced.whole and not is_traced(weights) and not weights.all():
        values = [_fill(x, np.asarray(weights) == 0) for x in values]
    cast = tuple(map(owned, values, traced.dtypes))
    on_device = [
        (x, label)
        for x, label in [
            *zip(values, labels, strict=True),
            *((c, "A cluster label") for c in codes),
        ]
        if isinstance(x, Array) and jnp.issubdtype(x.dtype, jnp.floating)
    ]
    return Sample(
        data=cast,
        unchecked=tuple(x for x, _ in on_device),
        labels=tuple(label for _, label in on_device),
        weights=None if weights is None else owned(weights, float_type()),
        groups=tuple(codes),
        kept=kept,
        dropped=dropped,
        given_rows=rows,
    )


def _fill(values: Any, unused: Any) -> Any:
    """Replace the rows that have no weight by one that has, so that their moments are finite."""
    xp = jnp if isinstance(values, Array) else namespace(unused)
    source = xp.where(unused, xp.argmin(unused), xp.arange(len(unused)))
    return xp.asarray(values)[source]


def _without(
    missing: Any, values: list[Any], weights: Any, codes: list[Any], keep_gaps: bool, whole: bool
) -> tuple[list[Any], Any, list[Any], np.ndarray | None]:
    kept = None
    if not is_traced(missing):
        kept = np.flatnonzero(~missing)
        if not len(kept):
            raise InputError(
                f"All {len(missing)} rows have a missing value in a column that the model reads, "
                "so no rows are left."
            )
        if keep_gaps:
            kept = np.arange(kept[0], kept[-1] + 1)
        values, weights, codes, missing = jax.tree.map(
            lambda x: x[kept], (values, weights, codes, missing)
        )
        if not missing.any():
            return values, weights, codes, kept
    if whole:
        raise InputError(
            'missing="drop" cannot leave a gap in the data of a WholeSample function, as it would '
            "have to under HAC or under a JAX transformation. Handle those rows in the function."
        )
    xp = namespace((missing, weights))
    weights = xp.where(missing, 0.0, 1.0 if weights is None else weights)
    values, codes = jax.tree.map(lambda x: _fill(x, missing), (values, codes))
    return values, weights, codes, kept
