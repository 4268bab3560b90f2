"""Least squares on the dummies of some factors, without forming them."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, SuperLU, cg, splu

from gmmjax._errors import ConvergenceError
from gmmjax._numerics import tall
from gmmjax._numerics.arrays import ranks

_TOLERANCE = 1e-12  # of the conjugate gradients, relative to the sums that they start from
_MAX_ITERATIONS = 1000  # more would be a sign that few rows connect the levels
_RIDGE = 1e-13  # the effects are not unique, so the LU factorisation needs a ridge
_REFINEMENTS = 4  # steps of iterative refinement, which remove the ridge's error
_DENSE_SHARE = 0.25  # the share of nonzeros above which a dense matrix is faster
_ABSORBED_SHARE = 1e-7  # a column with less than this share of its norm left is absorbed


class Dummies:
    """Each row's level of each factor, and the pairs of levels that occur together."""

    def __init__(self, codes: Sequence[np.ndarray], sizes: Sequence[int]) -> None:
        self.codes, self.sizes = codes, sizes
        self._cells: dict[tuple[int, int], tuple[np.ndarray, np.ndarray, np.ndarray]] = {}

    def _sparsity_pattern(self, i: int, j: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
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
            self._cells[i, j] = self._sparsity_pattern(i, j)
        cells, *pattern = self._cells[i, j]
        return sparse.csr_array(
            (np.bincount(cells, weights), *pattern), shape=(self.sizes[i], self.sizes[j])
        )


class Projection:
    """Weighted least squares on the dummies of some factors.

    The factor with the most levels is eliminated in closed form. The others are solved from the
    Schur complement by conjugate gradients, or by a sparse LU factorisation if those stall.
    """

    def __init__(self, dummies: Dummies, weights: np.ndarray) -> None:
        codes, sizes = dummies.codes, dummies.sizes
        self.dummies, self.codes, self.sizes, self.weights = dummies, codes, sizes, weights
        self._lu: SuperLU | None = None
        self._largest = int(np.argmax(sizes))
        self._others = [j for j in range(len(sizes)) if j != self._largest]
        totals = np.bincount(codes[self._largest], weights, sizes[self._largest])
        self.total = totals.sum()
        self._inverse_totals = np.divide(1, totals, np.zeros_like(totals), where=totals > 0)
        if self._others:
            cross = sparse.hstack(
                [dummies.cross(self._largest, j, weights) for j in self._others], "csr"
            )
            is_dense = cross.nnz > _DENSE_SHARE * np.prod(cross.shape)
            self._cross_with_largest = cross.toarray() if is_dense else cross
            self._gram_of_others = sparse.block_array(
                [[dummies.cross(i, j, weights) for j in self._others] for i in self._others],
                format="csr",
            )

    def _solve_others(self, sums: np.ndarray, size: float) -> np.ndarray:
        """The effects of all factors but the largest, from their sums with the largest partialled
        out. `size` is the scale of the tolerance."""
        cross, diagonal = self._cross_with_largest, self._gram_of_others.diagonal()
        scale = np.divide(1, np.sqrt(diagonal), np.zeros_like(diagonal), where=diagonal > 0)

        def product(x: np.ndarray) -> np.ndarray:
            x = scale * x
            return scale * (self._gram_of_others @ x - (self._inverse_totals * (cross @ x)) @ cross)

        if self._lu is None:
            matrix = LinearOperator((len(sums),) * 2, product, dtype=float)
            limits = {"rtol": 0, "atol": _TOLERANCE * size, "maxiter": _MAX_ITERATIONS}
            x, failed = cg(matrix, scale * sums, **limits)
            if not failed:
                return np.asarray(scale * x)
            # What makes the iterations slow also keeps the LU factors sparse.
            links = sparse.csr_array(cross)
            schur_complement = self._gram_of_others - (links.T * self._inverse_totals) @ links
            scaling = sparse.diags_array(scale)
            ridged = scaling @ schur_complement @ scaling + _RIDGE * sparse.eye_array(len(sums))
            self._lu = splu(ridged.tocsc(), permc_spec="MMD_AT_PLUS_A")
        x = np.zeros(len(sums))
        for _ in range(_REFINEMENTS):
            x += self._lu.solve(scale * sums - product(x))
        if np.linalg.norm(scale * sums - product(x)) > _TOLERANCE**0.75 * size:
            raise ConvergenceError(
                "The absorbed fixed effects could not be solved for, because very few rows connect "
                "some of their levels. Absorb fewer sets, or keep only a well connected part of "
                "them."
            )
        return np.asarray(scale * x)

    def effects(self, weighted: np.ndarray) -> list[np.ndarray]:
        """Each factor's effects, from a variable that is already multiplied by the weights."""
        sums = [
            np.bincount(x, weighted, size) for x, size in zip(self.codes, self.sizes, strict=True)
        ]
        effects = list(sums)
        effects[self._largest] = first = self._inverse_totals * sums[self._largest]
        if self._others:
            remaining_sums = (
                np.concatenate([sums[j] for j in self._others]) - first @ self._cross_with_largest
            )
            # The variable's own length, if it is of about the same size in all rows.
            others = self._solve_others(
                remaining_sums, np.abs(weighted).sum() / np.sqrt(self.total)
            )
            effects[self._largest] = first - self._inverse_totals * (
                self._cross_with_largest @ others
            )
            edges = list(itertools.accumulate(self.sizes[j] for j in self._others))[:-1]
            for j, part in zip(self._others, np.split(others, edges), strict=True):
                effects[j] = part
        return effects

    def fitted(self, effects: Sequence[np.ndarray]) -> np.ndarray:
        """The sum of each row's effects."""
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
            residual = np.subtract(column, mean, out=residuals[:, j])
            variation = tall.squares(residual, self.weights)
            rounding = 64 * np.finfo(float).eps * mean
            effects = self.effects(self.weights * residual)
            residual -= self.fitted(effects)
            negligible = _ABSORBED_SHARE**2 * variation + rounding**2 * self.total
            if tall.squares(residual, self.weights) <= negligible:
                residual[:] = 0
            effects[0] = effects[0] + mean
            for table, own in zip(tables, effects, strict=True):
                table[:, j] = own
        return residuals, tables
