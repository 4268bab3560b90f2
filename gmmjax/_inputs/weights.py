"""The weights of observations, for `fit` and for every ready model."""

from typing import NamedTuple

import numpy as np

from gmmjax._errors import InputError, listing
from gmmjax._inputs import columns
from gmmjax._inputs.tables import Dataset
from gmmjax._numerics.arrays import is_traced
from gmmjax._typing import AnyArray, ColumnSource


class RowWeights(NamedTuple):
    values: AnyArray  # NaN where one is missing
    label: str  # how messages name them


def read_weights(dataset: Dataset, source: ColumnSource) -> RowWeights:
    """The option `weights`, as numbers. The caller knows what shape they must have."""
    column, label = dataset.resolve(source, "weights")
    values = columns.numeric(column, label)
    if is_traced(values):
        return RowWeights(values, label)
    on_host = np.atleast_1d(values)
    negative = np.nonzero(on_host < 0)[0]
    if len(negative):
        raise InputError(
            f"{label} is negative in rows {listing(np.unique(negative), 5)}. A weight counts how "
            "often its row occurs, so it must be zero or more."
        )
    if not (on_host > 0).any():
        raise InputError(f"{label} is zero in every row, which leaves no observations.")
    return RowWeights(values, label)
