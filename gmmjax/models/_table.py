"""Named columns from any container, converted and checked only when a model reads them."""

from collections.abc import Mapping
from typing import Any

import jax
import narwhals
import numpy as np
import pandas as pd

import gmmjax as gj
from gmmjax.models._checks import is_traced, listing, namespace, unknown

_NUMBER_AS_TEXT = r"\s*[+-]?(?:\d[\d,. ]*|[.,]\d*)(?:[eE][+-]?\d+)?\s*"


def _pairs(data: Any) -> list[tuple[Any, Any]]:
    if isinstance(data, pd.DataFrame):
        levels = [name for name in data.index.names if name is not None and name not in data]
        return [*data.items(), *((name, data.index.get_level_values(name)) for name in levels)]
    if isinstance(data, Mapping):
        return list(data.items())
    if isinstance(data, np.ndarray) and data.dtype.names:
        return [(name, data[name]) for name in data.dtype.names]
    if hasattr(data, "column_names"):  # Arrow, which allows a name to repeat
        return list(zip(data.column_names, data.columns, strict=True))
    frame = narwhals.from_native(data, pass_through=True)
    frame = frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame
    if isinstance(frame, narwhals.DataFrame):
        return [(series.name, series.to_native()) for series in frame.iter_columns()]
    raise gj.InputError(
        "`data` takes a pandas, Polars or Arrow table, or a dict of arrays keyed by name, not "
        f"{type(data).__name__}."
    )


def _series(column: Any) -> pd.Series:
    """One column in pandas, indexed by position."""
    foreign = narwhals.from_native(column, series_only=True, pass_through=True)
    if isinstance(foreign, narwhals.Series) and not isinstance(column, pd.Series):
        if foreign.dtype.is_float() or (foreign.dtype.is_integer() and not foreign.null_count()):
            return pd.Series(foreign.to_numpy())
        labelled = foreign.dtype in (narwhals.Categorical, narwhals.Enum)
        column = pd.Series(foreign.to_list(), dtype=object)
        return column.astype("category") if labelled else column
    if isinstance(column, list):  # as floats, huge integers next to `None` would collide
        return pd.Series(column, dtype=object)
    column = np.asarray(column) if isinstance(column, jax.Array) else column
    return pd.Series(column).reset_index(drop=True)


def is_text(series: pd.Series) -> bool:
    """Whether a column holds words, as opposed to numbers, however those are stored."""
    if series.dtype.kind not in "OSU":
        return False
    values = pd.Series(series.dropna().unique(), dtype=object)
    if not len(values) or not all(isinstance(value, str) for value in values):
        return False
    return bool(series.dropna().str.fullmatch(_NUMBER_AS_TEXT).mean() < 0.5)


def as_numbers(series: pd.Series, label: str) -> np.ndarray:
    if series.dtype.kind in "biuf":
        return series.to_numpy(float, na_value=np.nan)
    objects = series.astype(object).where(series.notna(), np.nan)
    numbers = pd.to_numeric(
        objects.astype(str) if series.dtype.kind in "Mmc" else objects, "coerce"
    )
    bad = np.flatnonzero(numbers.isna() & series.notna())
    if len(bad):
        examples = listing(dict.fromkeys(map(repr, objects.iloc[bad[:50]].astype(str))), 3)
        raise gj.InputError(
            f"{label} is not numeric: rows {listing(bad, 5)} hold {examples}. If these are "
            "numbers, tell the reader of the file how they are written, as with decimal=',' or "
            "na_values='.' in pandas. If they are categories, write C(name) in the formula."
        )
    return numbers.to_numpy(float)


def absent(values: Any, label: str, drop: bool) -> Any:
    """The rows with a missing value, which are an error unless they may be dropped."""
    xp, values = namespace(values), values.reshape(len(values), -1)
    missing = xp.isnan(values).any(axis=1)
    if xp is not np:
        return missing
    if np.isinf(values).any():
        rows = listing(np.flatnonzero(np.isinf(values).any(axis=1)), 5)
        raise gj.InputError(
            f"{label} is infinite in rows {rows} (counting from 0). Look for a logarithm of zero "
            "or a division by zero."
        )
    if missing.any() and not drop:
        raise gj.InputError(
            f"{label} is missing (NaN) in {missing.sum()} of {len(missing)} rows: "
            f'{listing(np.flatnonzero(missing), 5)} (counting from 0). Pass missing="drop" to '
            "go on without them."
        )
    return missing


class Table:
    """The user's data.

    Attributes:
        is_arrays: Whether some column is traced or has several dimensions, so that pandas
            cannot hold it.
    """

    def __init__(self, data: Any) -> None:
        self.pairs = _pairs(data)
        self.names = [str(name) for name, _ in self.pairs]
        values = [column for _, column in self.pairs]
        lengths = {_length(column): name for name, column in self.pairs}
        if len(lengths) > 1 or -1 in lengths:
            counts = listing(f"{name!r} has {max(n, 1)}" for n, name in lengths.items())
            raise gj.InputError(f"Each column needs the same number of rows, but {counts}.")
        self.rows = next(iter(lengths), 0)
        if not self.rows:
            raise gj.InputError("The data has 0 rows. Check the filter that selected the sample.")
        self.is_arrays = any(isinstance(x, jax.core.Tracer) or _rank(x) > 1 for x in values)
        self.index = next((x.index for x in values if isinstance(x, pd.Series)), None)
        for name, column in self.pairs:
            self._check_index(column, f"Column {name!r}")

    def _check_index(self, column: Any, label: str) -> None:
        indexed = self.index is not None and isinstance(column, pd.Series)
        if indexed and not column.index.equals(self.index):
            raise gj.InputError(
                f"{label} has another index than the rest of the data, so its rows cannot be "
                "matched. Reindex it, or use `.to_numpy()` to go by position."
            )

    def raw(self, source: Any, role: str = "values") -> tuple[Any, str]:
        """A column that is given by name or as an array, and how messages refer to it."""
        if not isinstance(source, str | int):
            label = f"The array of {role}"
            if _length(source) != self.rows:
                raise gj.InputError(f"{label} needs one value for each of {self.rows} rows.")
            self._check_index(source, label)
            return source, label
        count = self.names.count(str(source))
        if not count:
            raise unknown("column", source, self.names)
        if count > 1:
            raise gj.InputError(f"{count} columns are named {source!r}. Rename or drop one.")
        return self.pairs[self.names.index(str(source))][1], f"Column {source!r}"

    def series(self, source: Any, role: str = "values") -> pd.Series:
        return _series(self.raw(source, role)[0])

    def numbers(self, source: Any, role: str = "values") -> Any:
        """The column as floats, with NaN where a value is missing."""
        column, label = self.raw(source, role)
        if isinstance(column, jax.core.Tracer):
            return column.astype(float)
        if _rank(column) > 1:
            return np.ma.filled(np.ma.asarray(column, float), np.nan)
        return as_numbers(_series(column), label)

    def codes(self, source: Any, role: str) -> Any:
        """Labels of any type as whole numbers, with NaN where one is missing."""
        column, _ = self.raw(source, role)
        if isinstance(column, jax.core.Tracer):
            return column
        flat = np.asarray(column).ravel() if _rank(column) > 1 else column
        codes = pd.factorize(_series(flat))[0].reshape(
            np.shape(column) if _rank(column) > 1 else -1
        )
        return np.where(codes < 0, np.nan, codes)

    def as_dict(self) -> dict[Any, Any]:
        """The columns for a user's function, as they are. A name that repeats is left out."""
        return {name: x for name, x in self.pairs if self.names.count(str(name)) == 1}

    def weights(self, source: Any) -> Any:
        weights = self.numbers(source, "weights")
        if not is_traced(weights) and ((weights < 0).any() or not (weights > 0).any()):
            negative = listing(np.flatnonzero(weights < 0), 5)
            fault = f"negative in rows {negative}" if negative else "zero in every row"
            raise gj.InputError(
                f"{self.raw(source, 'weights')[1]} is {fault}. Weights count how often a row "
                "occurs: none may be negative, and some must be positive."
            )
        return weights


def _rank(column: Any) -> int:
    return np.ndim(column) if isinstance(column, list) else getattr(column, "ndim", 1)


def _length(column: Any) -> int:
    """The number of rows, or -1 for a single value."""
    sized = hasattr(column, "__len__") and not isinstance(column, str) and _rank(column) > 0
    return len(column) if sized else -1
