"""Fixed effects to absorb: their levels, singletons and degrees of freedom."""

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
    """One set of fixed effects: the levels of a column, or the combinations of several.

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
    """Each row's label in one column, or its tuple of labels in several."""
    parts = []
    for name in columns:
        column, label = table.resolve(name, "absorbed effects")
        require_concrete(column)
        parts.append(categories.as_series(column, label))
    return pd.Index(parts[0]) if len(parts) == 1 else pd.MultiIndex.from_arrays(parts)


def require_concrete(arrays: object) -> None:
    if is_traced(arrays):
        raise InputError(
            "`absorb` needs data that is known, so it cannot run under `jit`, `vmap` or `grad`. "
            "There, subtract the group means yourself, or pass the dummies as a matrix."
        )


def read_factor(table: Dataset, name: object) -> Grouping:
    """Read one entry of `absorb`, such as `"firm"` or `"sector:year"`."""
    if not isinstance(name, str):
        raise InputError('`absorb` takes the names of columns, as in absorb=["firm", "year"].')
    columns = (name,) if name in table.spellings else tuple(map(str.strip, name.split(":")))
    index = labels_of(table, columns)
    codes, levels = index.factorize()
    if isinstance(index, pd.MultiIndex):
        codes = np.where((np.array(index.codes) < 0).any(axis=0), -1, codes)
    return Grouping(columns, codes, tuple(levels.tolist()))


def singletons(factors: Sequence[Grouping], counts: np.ndarray) -> np.ndarray:
    """A mask of the singletons: observations that are alone in a level, or become so when other
    singletons are dropped. They say nothing about the slopes, and would only inflate the counts
    (Correia, 2015).

    Args:
        counts: How many observations each row stands for.
    """
    rows, is_singleton = np.flatnonzero(counts > 0), np.zeros(len(counts), bool)
    while True:
        found, at_least_one = np.zeros(len(rows), bool), np.maximum(counts[rows], 1)
        for factor in factors:
            codes = factor.codes[rows]
            found |= (np.bincount(codes, at_least_one) < 2)[codes]
        if not found.any():
            return is_singleton
        is_singleton[rows[found]], rows = True, rows[~found]


def _is_nested(codes: np.ndarray, clusters: np.ndarray) -> bool:
    """Whether every level lies inside one cluster."""
    cluster_of_level = np.zeros(codes.max() + 1, clusters.dtype)
    cluster_of_level[codes] = clusters
    return bool(np.all(cluster_of_level[codes] == clusters))


def _count_connected_groups(left: np.ndarray, right: np.ndarray) -> int:
    """The number of connected components in the graph that joins two factors' levels by rows."""
    size, offset = left.max() + right.max() + 2, left.max() + 1
    graph = sparse.csr_array((np.ones(len(left)), (left, right + offset)), shape=(size, size))
    unused = size - np.count_nonzero(np.bincount(left)) - np.count_nonzero(np.bincount(right))
    return int(connected_components(graph, directed=False, return_labels=False) - unused)


def degrees_of_freedom(codes: Sequence[np.ndarray], clusters: Sequence[np.ndarray]) -> int:
    """The degrees of freedom that the fixed effects use, as reghdfe counts them.

    Those that are nested in clusters cost one in all, since clustering allows for them. Each other
    set loses one for every connected group that it forms with an earlier one, which is right for
    two sets and errs towards larger standard errors for more.
    """
    not_nested = [x for x in codes if not any(_is_nested(x, own) for own in clusters)]
    redundant_levels = (
        max((_count_connected_groups(x, y) for y in not_nested[:i]), default=1)
        for i, x in enumerate(not_nested)
    )
    return (
        1 + sum(int(np.count_nonzero(np.bincount(x))) for x in not_nested) - sum(redundant_levels)
    )
