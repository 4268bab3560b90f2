"""Missing and infinite values: which rows have them, and whether that is an error."""

import jax.numpy as jnp
import numpy as np

from gmmjax._errors import InputError, choose, listing
from gmmjax._numerics.arrays import is_traced, namespace
from gmmjax._typing import AnyArray


def are_dropped(missing: str) -> bool:
    """Whether the option `missing` asks for incomplete rows to be dropped."""
    return choose("value of `missing`", missing, ["raise", "drop"]) == "drop"


def _any_in_row(flags: AnyArray) -> AnyArray:
    return namespace(flags).any(flags, axis=tuple(range(1, flags.ndim)))


def nan_rows(values: AnyArray) -> AnyArray:
    """A mask of the rows that hold a NaN."""
    xp = namespace(values)
    return _any_in_row(xp.isnan(xp.asarray(values)))


def check_finite(values: AnyArray, label: str, *, allow_missing: bool = False) -> None:
    """Refuse infinite values, and NaN unless `allow_missing`, naming the rows."""
    if not jnp.issubdtype(values.dtype, jnp.floating):
        return
    values = np.asarray(values)
    with np.errstate(all="ignore"):
        if np.isfinite(values.sum()):
            return
    infinite, missing = _any_in_row(np.isinf(values)), nan_rows(values)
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


def missing_rows(values: AnyArray, label: str, drop: bool) -> AnyArray:
    """A mask of the rows with a missing value. Any is an error unless `drop`."""
    if not is_traced(values):
        check_finite(values, label, allow_missing=drop)
    return nan_rows(values)


def require_rows(complete: AnyArray) -> None:
    """Refuse a sample with no complete row."""
    if not is_traced(complete) and not complete.any():
        raise InputError(
            f"All {len(complete)} rows have a missing value in a column that the model reads, "
            "so no rows are left."
        )
