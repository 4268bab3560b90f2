"""Columns that may hold labels, read as pandas series: for dummies, unit ids and times."""

import narwhals
import numpy as np
import pandas as pd

from gmmjax._errors import InputError, listing
from gmmjax._inputs import cells, columns, labels
from gmmjax._typing import Column

# "5 mg" and "10 mg" may name the arms of a trial. More distinct amounts than this are measurements.
_MAX_AMOUNTS = 20


def as_series(column: Column, label: str) -> pd.Series:
    """One column, indexed by position, with pandas' own marker in each missing or blank cell.

    Its type is NumPy's, a categorical one or one for times, whichever library it came from.
    """
    if columns.library_of(column) == "pandas" and columns.foreign_series(column) is None:
        series = pd.Series(column).reset_index(drop=True)
        if series.dtype.kind in "mM" or isinstance(series.dtype, pd.PeriodDtype):
            return series
    values = np.asarray(columns.raw_values(column, label))
    if values.ndim != 1:
        raise InputError(f"{label} has shape {values.shape}, but needs one value for each row.")
    if values.dtype.kind in "OSUT":
        is_missing = labels.as_codes(values, label) == labels.MISSING
        series = pd.Series(values, dtype=object).mask(is_missing, None)
    elif values.dtype.kind == "i":  # arithmetic on Stata's bytes would overflow
        series = pd.Series(values, dtype=np.int64)
    else:
        series = pd.Series(values)
    return _with_declared_levels(series, column)


def _has_categorical_type(column: Column) -> bool:
    """Whether the column's type is categorical, in pandas, Polars or Arrow."""
    if (foreign := columns.foreign_series(column)) is not None:
        return foreign.dtype in (narwhals.Categorical, narwhals.Enum)
    return isinstance(getattr(column, "dtype", None), pd.CategoricalDtype)


def _with_declared_levels(series: pd.Series, column: Column) -> pd.Series:
    """Give `series` the categorical type of `column`, if that has one, with any declared order."""
    if not _has_categorical_type(column):
        return series
    foreign = columns.foreign_series(column)
    if foreign is None:
        return pd.Series(column).reset_index(drop=True).mask(series.isna())
    series = series.astype("category")
    order = _declared_order(foreign)
    if order is None:
        return series
    present = set(series.cat.categories)
    return series.cat.reorder_categories([x for x in order if x in present], ordered=True)


def _declared_order(column: narwhals.Series) -> list[object] | None:
    """The ordered levels of a Polars Enum or an ordered Arrow dictionary. Other types give `None`,
    since the order of their levels has no meaning."""
    if isinstance(column.dtype, narwhals.Enum):
        return list(column.dtype.categories)
    native = column.to_native()
    if columns.library_of(native) == "pyarrow" and native.type.ordered:
        return native.unify_dictionaries().chunk(0).dictionary.to_pylist()
    return None


def _are_mostly_numbers(counts: pd.Series) -> bool:
    """Whether a column is mostly numbers, in any notation. `counts` has the count of each distinct
    value."""
    words = [value for value in counts.index if isinstance(value, str)]
    amounts = {word: cells.number_before_unit(word) for word in words}
    amounts = {word: amount for word, amount in amounts.items() if amount is not None}
    has_fractions = not all(str(amount).isdigit() for amount in amounts.values())
    are_measurements = has_fractions or len(amounts) > _MAX_AMOUNTS

    def is_number(value: object) -> bool:
        if not isinstance(value, str):
            return cells.as_number(value) is not None
        return cells.looks_like_number(value) or (are_measurements and value in amounts)

    # "n/a" and "-" are no evidence either way, however many rows have them.
    is_uninformative = [
        isinstance(value, str) and (cells.marks_missing_number(value) or not value.strip("-–—?* "))
        for value in counts.index
    ]
    counts = counts[~np.array(is_uninformative, bool)]
    numbers = np.array([is_number(value) for value in counts.index], bool)
    if not numbers.any():
        return False
    return bool(numbers.mean() > 0.5 or counts[numbers].sum() >= counts.sum() / 2)


def is_categorical(column: Column, label: str) -> bool:
    """Whether a formula makes dummies of a column without `C()`. It does if the column holds words
    or has a categorical type, but never for numbers that are written as text."""
    has_categorical_type = _has_categorical_type(column)
    values = np.asarray(columns.raw_values(column, label))
    has_text = values.dtype.kind in "OUT" and any(isinstance(x, str) for x in values.flat)
    if not (has_categorical_type or has_text):
        return False
    counts = pd.Series(values.ravel(), dtype=object).value_counts(sort=False)
    counts = counts[~np.array([cells.is_blank(value) for value in counts.index], bool)]
    words = [value for value in counts.index if isinstance(value, str)]
    if not has_categorical_type:
        return 0 < len(words) == len(counts) and not _are_mostly_numbers(counts)
    # Polars' categories must be text, so whole numbers among them are codes.
    are_codes = len(words) == len(counts) and all(
        cells.marks_missing_number(word) or word.removeprefix("-").isdigit() for word in words
    )
    if words and not are_codes and _are_mostly_numbers(counts):
        raise InputError(
            f"{label} has a categorical type, but most of its values look like numbers: "
            f"{listing(map(repr, counts.index), 4)}. For dummies, write C(name) in the formula. "
            "Otherwise convert it to numbers, or pass convert_categoricals=False to "
            "pandas.read_stata."
        )
    return True
