"""Products of matrices that have a row for each observation.

NumPy takes them in blocks. A temporary of the full height would leave the cache, and past some tens
of megabytes the operating system clears fresh memory for each, which costs as much as the sums.
"""

from collections.abc import Iterator

import numpy as np

from gmmjax._numerics.arrays import is_traced
from gmmjax._typing import AnyArray, Scalar

_BLOCK_ROWS = 2**14


def blocks(rows: int) -> Iterator[slice]:
    """Slices that cover the rows. There is at least one, so that a sum over them has a shape."""
    return (slice(first, first + _BLOCK_ROWS) for first in range(0, max(rows, 1), _BLOCK_ROWS))


def products(left: AnyArray, weights: Scalar, right: AnyArray) -> AnyArray:
    """left' W right, for a diagonal W. Either may be a vector."""
    if is_traced((left, weights, right)):
        return (left.T * weights) @ right
    left, right, weights = np.asarray(left), np.asarray(right), np.broadcast_to(weights, len(left))
    return np.asarray(sum((left[b].T * weights[b]) @ right[b] for b in blocks(len(left))))[()]


def squares(values: AnyArray, weights: Scalar) -> AnyArray:
    """The weighted sum of a vector's squares."""
    return products(values, weights, values)


def mix_in_place(columns: np.ndarray, mixing: np.ndarray) -> None:
    """Replace the columns by their combinations in the rows of a square matrix."""
    for block in blocks(len(columns)):
        columns[block] = columns[block] @ mixing.T
