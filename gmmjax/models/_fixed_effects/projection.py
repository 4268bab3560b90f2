"""Least squares on the dummies of some factors, without forming them."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, SuperLU, cg, splu

from gmmjax._errors import ConvergenceError
from gmmjax._numerics import tall
from gmmjax._numerics.arrays import ranks

_TOLERANCE = 1e-12  # of the conjugate gradients, beside the sums that they start from
_MAX_ITERATIONS = 1000  # more would be a sign that few rows connect the levels
_RIDGE, _REFINEMENTS = 1e-13, 4  # the effects are not unique, so a factor needs a ridge
_DENSE = 0.25  # the share of cells in use beyond which a full matrix multiplies faster
_ABSORBED = 1e-7  # the share of a column's length that is left when the effects explain all of it


class Dummies:
    """Each row's level of each factor, and the pairs of levels that occur together."""

    def __init__(self, codes: Sequence[np.ndarray], sizes: Sequence[int]) -> None:
        self.codes, self.sizes = codes, sizes
        self._cells: dict[tuple[int, int], tuple[np.ndarray, np.ndarray, np.ndarray]] = {}

    def _pairs(self, i: int, j: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's cell, and the pattern of a sparse matrix with an entry for each cell."""
        keys = self.codes[i].astype(np.int64) * self.sizes[j] + self.codes[j]
        cells = ranks(keys)
        distinct = np.empty(cells.max() + 1, np.int64)
        distinct[cells] = keys
        rows, columns = np.divmod(distinct, self.sizes[j])
        return cells, columns, np.searchsorted(rows, np.arange(self.sizes[i] + 1))

    def cross(self, i: int, j: int, weights: np.ndarray) -> sparse.csr_array:
        """The weighted products of one factor's dummies with another's."""
        if i == j:
            return sparse.diags_array(np.bincount(self.codes[i], weights, self.sizes[i])).tocsr()
        if (i, j) not in self._cells:
            self._cells[i, j] = self._pairs(i, j)
        cells, *pattern = self._cells[i, j]
        return sparse.csr_array(
            (np.bincount(cells, weights), *pattern), shape=(self.sizes[i], self.sizes[j])
        )


class Projection:
    """With some weights. The factor with the most levels is solved for exactly, and the rest by
    conjugate gradients on what it leaves."""

    def __init__(self, dummies: Dummies, weights: np.ndarray) -> None:
        codes, sizes = dummies.codes, dummies.sizes
        self.dummies, self.codes, self.sizes, self.weights = dummies, codes, sizes, weights
        self._factor: SuperLU | None = None
        self._first = int(np.argmax(sizes))
        self._others = [j for j in range(len(sizes)) if j != self._first]
        totals = np.bincount(codes[self._first], weights, sizes[self._first])
        self.total = totals.sum()
        self._inverse = np.divide(1, totals, np.zeros_like(totals), where=totals > 0)
        if self._others:
            shared = sparse.hstack(
                [dummies.cross(self._first, j, weights) for j in self._others], "csr"
            )
            is_dense = shared.nnz > _DENSE * np.prod(shared.shape)
            self._shared = shared.toarray() if is_dense else shared
            self._own = sparse.block_array(
                [[dummies.cross(i, j, weights) for j in self._others] for i in self._others],
                format="csr",
            )

    def _solved(self, sums: np.ndarray, size: float) -> np.ndarray:
        """The other factors' effects, from their sums given the first."""
        shared, diagonal = self._shared, self._own.diagonal()
        scale = np.divide(1, np.sqrt(diagonal), np.zeros_like(diagonal), where=diagonal > 0)

        def product(x: np.ndarray) -> np.ndarray:
            x = scale * x
            return scale * (self._own @ x - (self._inverse * (shared @ x)) @ shared)

        if self._factor is None:
            matrix = LinearOperator((len(sums),) * 2, product, dtype=float)
            limits = {"rtol": 0, "atol": _TOLERANCE * size, "maxiter": _MAX_ITERATIONS}
            x, failed = cg(matrix, scale * sums, **limits)
            if not failed:
                return np.asarray(scale * x)
            # What makes the iterations slow also keeps the factor sparse.
            links = sparse.csr_array(shared)
            left = self._own - (links.T * self._inverse) @ links
            scaling = sparse.diags_array(scale)
            ridged = scaling @ left @ scaling + _RIDGE * sparse.eye_array(len(sums))
            self._factor = splu(ridged.tocsc(), permc_spec="MMD_AT_PLUS_A")
        x = np.zeros(len(sums))
        for _ in range(_REFINEMENTS):
            x += self._factor.solve(scale * sums - product(x))
        if np.linalg.norm(scale * sums - product(x)) > _TOLERANCE**0.75 * size:
            raise ConvergenceError(
                "The absorbed effects could not be solved for, because very few rows connect some "
                "of their levels. Absorb fewer sets, or keep only a well connected part of them."
            )
        return np.asarray(scale * x)

    def effects(self, weighted: np.ndarray) -> list[np.ndarray]:
        """Each factor's effects, from a variable that is already multiplied by the weights."""
        sums = [
            np.bincount(x, weighted, size) for x, size in zip(self.codes, self.sizes, strict=True)
        ]
        effects = list(sums)
        effects[self._first] = first = self._inverse * sums[self._first]
        if self._others:
            left = np.concatenate([sums[j] for j in self._others]) - first @ self._shared
            # The variable's own length, if it is of about the same size in all rows.
            others = self._solved(left, np.abs(weighted).sum() / np.sqrt(self.total))
            effects[self._first] = first - self._inverse * (self._shared @ others)
            edges = list(itertools.accumulate(self.sizes[j] for j in self._others))[:-1]
            for j, part in zip(self._others, np.split(others, edges), strict=True):
                effects[j] = part
        return effects

    def fitted(self, effects: Sequence[np.ndarray]) -> np.ndarray:
        total = np.empty(len(self.weights))
        for block in tall.blocks(len(total)):
            total[block] = sum(own[x[block]] for own, x in zip(effects, self.codes, strict=True))
        return total

    def within(self, columns: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """The columns' residuals, and for each factor a table of their effects. A column that the
        effects explain becomes exactly zero."""
        residuals = np.empty(columns.shape, order="F")
        tables = [np.empty((size, columns.shape[1])) for size in self.sizes]
        for j, column in enumerate(columns.T):
            mean = self.weights @ column / self.total
            left = np.subtract(column, mean, out=residuals[:, j])
            spread, rounding = tall.squares(left, self.weights), 64 * np.finfo(float).eps * mean
            effects = self.effects(self.weights * left)
            left -= self.fitted(effects)
            if tall.squares(left, self.weights) <= _ABSORBED**2 * spread + rounding**2 * self.total:
                left[:] = 0
            effects[0] = effects[0] + mean
            for table, own in zip(tables, effects, strict=True):
                table[:, j] = own
        return residuals, tables
