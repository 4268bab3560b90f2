"""Columns that need not hold numbers, as pandas holds them: for dummies, ids and times."""

import narwhals
import pandas as pd

from gmmjax._inputs import columns
from gmmjax._numerics.host import known
from gmmjax._typing import Column

_NUMBER_AS_TEXT = r"\s*[+-]?(?:\d[\d,. ]*|[.,]\d*)(?:[eE][+-]?\d+)?\s*"


def as_series(column: Column, label: str) -> pd.Series:
    """One column in pandas, indexed by position."""
    if columns.library_of(column) == "pandas":
        return pd.Series(column).reset_index(drop=True)
    series = pd.Series(known(columns.raw_values(column, label)))
    foreign = columns.foreign_series(column)
    if foreign is not None and foreign.dtype in (narwhals.Categorical, narwhals.Enum):
        return series.astype("category")
    return series


def is_categorical(series: pd.Series) -> bool:
    """Whether a column has a categorical type or holds words, as opposed to numbers."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return True
    if series.dtype.kind not in "OSU":
        return False
    present = series.dropna()
    if not len(present) or not all(isinstance(value, str) for value in present.unique()):
        return False
    return bool(present.str.fullmatch(_NUMBER_AS_TEXT).mean() < 0.5)
