"""Fixed effects that are solved out of a model, and never become columns."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gmmjax._errors import InputError
from gmmjax._inputs import categories
from gmmjax._inputs.tables import Dataset
from gmmjax._numerics.arrays import is_traced


class Grouping(NamedTuple):
    """One set of effects: a column, or the cells of several.

    Attributes:
        codes: Each row's position in `levels`, or -1 if it has no label.
    """

    columns: tuple[str, ...]
    codes: np.ndarray
    levels: tuple[Hashable, ...]

    @property
    def name(self) -> str:
        return ":".join(self.columns)


def labels_of(table: Dataset, columns: Sequence[str]) -> pd.Index:
    parts = []
    for name in columns:
        column, label = table.resolve(name, "absorbed effects")
        require_known(column)
        parts.append(categories.as_series(column, label))
    return pd.Index(parts[0]) if len(parts) == 1 else pd.MultiIndex.from_arrays(parts)


def require_known(arrays: object) -> None:
    if is_traced(arrays):
        raise InputError(
            "`absorb` needs data that is known, so it cannot run under `jit`, `vmap` or `grad`. "
            "There, subtract the group means yourself, or pass the dummies as a matrix."
        )


def read_factor(table: Dataset, name: object) -> Grouping:
    if not isinstance(name, str):
        raise InputError('`absorb` takes the names of columns, as in absorb=["firm", "year"].')
    columns = (name,) if name in table.spellings else tuple(map(str.strip, name.split(":")))
    index = labels_of(table, columns)
    codes, levels = index.factorize()
    if isinstance(index, pd.MultiIndex):
        codes = np.where((np.array(index.codes) < 0).any(axis=0), -1, codes)
    return Grouping(columns, codes, tuple(levels.tolist()))


def singletons(factors: Sequence[Grouping], counts: np.ndarray) -> np.ndarray:
    """The observations that have an effect to themselves, once others of the kind are gone. They
    say nothing about the slopes, and would only inflate the counts (Correia, 2015).

    Args:
        counts: How many observations each row stands for.
    """
    rows, alone = np.flatnonzero(counts > 0), np.zeros(len(counts), bool)
    while True:
        found, at_least_one = np.zeros(len(rows), bool), np.maximum(counts[rows], 1)
        for factor in factors:
            codes = factor.codes[rows]
            found |= (np.bincount(codes, at_least_one) < 2)[codes]
        if not found.any():
            return alone
        alone[rows[found]], rows = True, rows[~found]


def _is_nested(codes: np.ndarray, clusters: np.ndarray) -> bool:
    home = np.zeros(codes.max() + 1, clusters.dtype)
    home[codes] = clusters
    return bool(np.all(home[codes] == clusters))


def _connected_sets(left: np.ndarray, right: np.ndarray) -> int:
    size, offset = left.max() + right.max() + 2, left.max() + 1
    graph = sparse.csr_array((np.ones(len(left)), (left, right + offset)), shape=(size, size))
    unused = size - np.count_nonzero(np.bincount(left)) - np.count_nonzero(np.bincount(right))
    return int(connected_components(graph, directed=False, return_labels=False) - unused)


def degrees_of_freedom(codes: Sequence[np.ndarray], clusters: Sequence[np.ndarray]) -> int:
    """What the effects cost, as reghdfe counts it.

    Those that are nested in clusters cost one in all, since clustering allows for them. Each other
    set loses one for every connected group that it forms with an earlier one, which is exact for
    two sets and errs towards larger errors for more.
    """
    costly = [x for x in codes if not any(_is_nested(x, own) for own in clusters)]
    repeats = (
        max((_connected_sets(x, y) for y in costly[:i]), default=1) for i, x in enumerate(costly)
    )
    return 1 + sum(int(np.count_nonzero(np.bincount(x))) for x in costly) - sum(repeats)
