"""Collinearity among a panel's regressors and instruments, judged on their columns.

The columns are made a few units at a time, and only if their Gram matrix leaves any doubt.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from gmmjax._numerics.collinearity import Straightened, clearly_independent
from gmmjax._numerics.least_squares import are_whole, straighten_fully
from gmmjax._numerics.linalg import gram_root
from gmmjax._typing import AnyArray
from gmmjax.models._panel.equations import StackedEquations, Units


@dataclasses.dataclass(frozen=True)
class PanelColumns:
    """The stacked regressors and instruments of a panel, for tests of collinearity."""

    equations: StackedEquations
    units: Units
    weights: AnyArray

    def _find_collinear(
        self, gram: np.ndarray, columns_of: Callable[[Units], AnyArray], is_integer: np.ndarray
    ) -> Straightened:
        """Find the collinear and nearly collinear columns. `columns_of` gives them for a block of
        units, as units × rows × columns, and `gram` is their Gram matrix."""

        def gram_of(mixing: np.ndarray) -> np.ndarray:
            changed = np.tril(mixing, -1).any(axis=1)
            if not changed.any():
                return gram
            products = np.zeros((changed.sum(), len(gram)))
            for block, row_weights in self.equations.blocks(
                self.units, self.weights, is_dense=True
            ):
                columns = (columns_of(block) * row_weights[:, None, None] ** 0.5).reshape(
                    -1, len(gram)
                )
                mixed = columns @ mixing[changed].T
                cross = mixed.T @ columns
                cross[:, changed] = mixed.T @ mixed
                products += cross / self.weights.sum()
            updated = gram.copy()
            updated[changed], updated[:, changed] = products, products.T
            return updated

        return straighten_fully(gram_of, is_integer)

    def regressors(self, gram: np.ndarray, order: np.ndarray) -> Straightened:
        """Find the collinear regressors among those in `order`. Later ones are dropped first."""

        def columns_of(block: Units) -> AnyArray:
            return self.equations.variables(block)[:, order].swapaxes(1, 2)

        is_integer = np.ones(len(gram), bool)
        is_integer[: self.units.x.shape[1]] = are_whole(self.units.x, axis=(0, 2))
        return self._find_collinear(gram[np.ix_(order, order)], columns_of, is_integer[order])

    def instruments(self, gram: np.ndarray, pattern: np.ndarray) -> Straightened:
        """Find the collinear instruments, given H as `pattern` and Σ Z_i'H Z_i / n as `gram`."""
        root = gram_root(pattern)
        is_integer = np.array([z.is_whole for z in self.equations.instruments], bool)
        return self._find_collinear(
            gram, lambda block: root @ self.equations.dense(block), is_integer
        )

    def combinations(self, mixing: np.ndarray) -> np.ndarray:
        """The linear combinations of the instruments in the rows of `mixing`, as units ×
        combinations × rows."""
        blocks = self.equations.blocks(self.units, self.weights, is_dense=True)
        parts = [self.equations.dense(block) @ mixing.T for block, _ in blocks]
        return np.concatenate(parts).swapaxes(1, 2)

    def min_independent_instruments(self) -> int:
        """A lower bound on the number that are not collinear, without a matrix of them all.

        Instruments that are confined to different transformed rows cannot be collinear.
        """
        exists = self.equations.has_transformed(self.units.usable)
        sources: dict[int, list[int]] = {row: [] for row in range(exists.shape[1])}
        for instrument in self.equations.instruments:
            (row, source), *others = instrument.cells.items()
            if row in sources and not others:
                sources[row].append(source)
        count = 0
        for row, own in sources.items():
            values = np.asarray(self.units.sources[:, own] * exists[:, row, None])
            count += int(clearly_independent(values.T @ values).sum())
        return count
