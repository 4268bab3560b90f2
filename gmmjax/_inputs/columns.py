"""One column of data, from any container, as a NumPy or JAX array."""

import datetime
import numbers
import re
import sys
from typing import TYPE_CHECKING

import jax
import numpy as np

from gmmjax._errors import InputError, listing
from gmmjax._inputs import cells
from gmmjax._typing import AnyArray, Column

if TYPE_CHECKING:
    import narwhals

_PLAIN_TYPES = (numbers.Number, str, np.bool_, datetime.date, np.datetime64)


def is_pandas(value: object, *classes: str) -> bool:
    """Whether `value` has one of these pandas classes. It does not import pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, tuple(getattr(pandas, c) for c in classes))


def library_of(value: object) -> str:
    """The name of the package that defines a value's type."""
    return type(value).__module__.partition(".")[0]


def is_leaf(value: object) -> bool:
    """Whether JAX takes a value for one leaf of a pytree, and not for a container."""
    return jax.tree_util.all_leaves([value])


def is_plain_value(value: object) -> bool:
    """Whether a value is one number, word or date, or a marker of a missing one."""
    return isinstance(value, _PLAIN_TYPES) or cells.is_missing(value)


def is_number_list(value: object) -> bool:
    """Whether `value` is a list of plain values, or a list of such lists, and so an array."""
    if not isinstance(value, list) or not value:
        return False
    if isinstance(value[0], list):
        return all(map(is_number_list, value))
    return all(map(is_plain_value, value))


def foreign_series(column: Column) -> "narwhals.Series | None":
    """A Polars or Arrow column as a narwhals series, or `None` for any other column."""
    if library_of(column) == "pandas" and hasattr(getattr(column, "dtype", None), "pyarrow_dtype"):
        column = sys.modules["pyarrow"].array(column)
    if library_of(column) not in ("polars", "pyarrow", "narwhals"):
        return None
    import narwhals

    if library_of(column) == "pyarrow" and not hasattr(column, "chunks"):
        column = sys.modules["pyarrow"].chunked_array([column])
    return narwhals.from_native(column, series_only=True)


def raw_values(column: Column, label: str) -> AnyArray:
    """A column's values without loss: a JAX array, or a NumPy array that may hold objects and
    `None`."""
    if isinstance(column, jax.Array):
        return column
    return cells.markers_to_none(_to_numpy(column, label))


def _to_numpy(column: Column, label: str) -> np.ndarray:
    if (series := foreign_series(column)) is not None:
        is_whole = series.dtype.is_integer() or series.dtype.is_boolean()
        if series.dtype.is_float() or (is_whole and not series.null_count()):
            return series.to_numpy()
        column = series.to_list()
    elif library_of(column) == "pandas" and hasattr(column, "dtype"):
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
            return column.to_numpy()
        if column.dtype.kind == "f":
            return np.asarray(column.to_numpy(na_value=np.nan))
        missing = np.asarray(column.isna())
        if not missing.any():
            return np.asarray(column)
        values = np.array(column.astype(object))
        values[missing] = None
        return values
    if isinstance(column, np.ma.MaskedArray):
        # `astype(object)` would turn dates in nanoseconds into integers.
        values = np.fromiter(column.data.flat, object).reshape(column.shape)
        values[np.ma.getmaskarray(column)] = None
        return values
    if isinstance(column, list):
        try:
            values = np.array(column)
        except ValueError as error:
            raise InputError(f"{label} has rows of different lengths. Pad them.") from error
        is_lossless = values.dtype.kind in "biuf" and not may_merge_integers(values)
        return values if is_lossless else np.array(column, dtype=object)
    return np.asarray(column)


def may_merge_integers(values: np.ndarray) -> bool:
    """Whether the array has floats so large that neighbouring integers round to the same one."""
    if values.dtype.kind != "f":
        return False
    return bool(np.any(np.abs(values) > 2.0 ** (np.finfo(values.dtype).nmant + 1)))


def _nullable_to_floats(column: Column) -> np.ndarray | None:
    """Convert a numeric column with nulls to floats with NaN, without making a Python object for
    each value. Any other column gives `None`."""
    if is_pandas(column, "Series") and column.dtype.kind in "biuf" and column.hasnans:
        return column.to_numpy(float, na_value=np.nan)
    series = foreign_series(column)
    if series is not None and series.dtype.is_numeric() and series.null_count():
        return series.to_numpy().astype(float)
    return None


def numeric(column: Column, label: str) -> AnyArray:
    """The column as booleans, integers or floats, with NaN where a value is missing."""
    values: AnyArray | None = _nullable_to_floats(column)
    if values is None:
        values = raw_values(column, label)
    if np.iscomplexobj(values):
        raise InputError(f"{label} is complex. Give its real and imaginary parts as two columns.")
    if isinstance(values, jax.Array) or values.dtype.kind in "biuf":
        return values
    flat = list(values.ravel())
    parsed = [cells.as_number(value) for value in flat]
    bad = [i for i, number in enumerate(parsed) if number is None]
    if not bad:
        return np.array(parsed, dtype=float).reshape(values.shape)
    rows = dict.fromkeys(i // (values.size // len(values)) for i in bad)
    examples = listing(dict.fromkeys(repr(str(flat[i])) for i in bad), 3)
    remedy = (
        "If these are numbers, say how they are written when you read the file: pandas.read_csv "
        'takes decimal="," for 1,5, thousands="," for 1,500 and na_values for a mark of a missing '
        "value, and read_stata takes convert_categoricals=False. Remove signs such as % and $. If "
        "they are categories, make dummy variables of them, as C(name) does in a formula."
        if isinstance(flat[bad[0]], str)
        else "Convert it to real numbers first."
    )
    raise InputError(f"{label} is not numeric: rows {listing(rows, 5)} hold {examples}. {remedy}")


def floats(column: Column, label: str) -> AnyArray:
    """The column as floats, in a NumPy array of its own unless it is traced."""
    values = numeric(column, label)
    return values.astype(float) if isinstance(values, jax.core.Tracer) else np.array(values, float)


def exact_type(column: Column) -> np.dtype | None:
    """The dtype of a column of booleans, integers or random keys, for a function that cannot take
    it as floats. Any other column gives `None`."""
    dtype = getattr(column, "dtype", getattr(column, "type", None))
    if isinstance(column, jax.Array) and jax.dtypes.issubdtype(column.dtype, jax.dtypes.extended):
        return column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind == "f":
        return None
    categories = getattr(dtype, "categories", None) if library_of(column) == "pandas" else None
    name = str(dtype if categories is None else categories.dtype).lower()
    if name.startswith("bool"):
        return np.dtype(bool)
    if name == "uint32":  # raw random keys
        return np.dtype(np.uint32)
    return jax.dtypes.canonicalize_dtype(int) if re.match(r"u?int\d", name) else None
