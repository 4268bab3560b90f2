"""From the options of `dynamic_panel` to a list of instruments."""

from collections.abc import Iterable, Mapping

import numpy as np

from gmmjax._numerics.arrays import namespace
from gmmjax._numerics.least_squares import are_whole
from gmmjax._typing import AnyArray
from gmmjax.models._panel.equations import (
    MINUS_ONE,
    ONE,
    Instrument,
    InstrumentGroup,
    StackedEquations,
)
from gmmjax.models._panel.operators import shifted
from gmmjax.models._panel.settings import Placement

INTERCEPT_GROUP = InstrumentGroup("constant")
STANDARD_GROUP = InstrumentGroup("iv")
NONLINEAR_GROUP = InstrumentGroup("ahn_schmidt")


def without_rounding(transformed: AnyArray, levels: AnyArray) -> AnyArray:
    """Set a transformed variable to zero if it is only rounding error, as it is when the variable
    is constant within units."""
    xp = namespace(transformed)
    noise = (100 * np.finfo(transformed.dtype).eps) ** 2 * xp.sum(levels**2)
    return transformed * (xp.sum(transformed**2) > noise)


class InstrumentBuilder:
    """Collects instruments and the sources that they refer to.

    Args:
        first: The first period in which any equation in levels can be evaluated.
    """

    def __init__(
        self, equations: StackedEquations, usable: AnyArray, first: int, periods: tuple[str, ...]
    ) -> None:
        self.equations, self.usable, self.periods = equations, usable, periods
        count = len(periods)
        self.transformed = {t: t - 1 for t in range(first + 1, count)}  # the row of each period
        self.levels = {t: count - 1 + t for t in range(first, count) if equations.system}
        self.blocks: list[AnyArray] = [np.broadcast_to([0.0, 1.0, -1.0], (len(usable), 3))]
        self.added: list[Instrument] = []

    def _store(self, values: AnyArray) -> int:
        """Append columns to the units' sources, and return the position of the first."""
        xp = namespace(values)
        self.blocks.append(xp.where(xp.isnan(values), 0, values))
        return sum(block.shape[1] for block in self.blocks[:-1])

    def _add(
        self, group: InstrumentGroup, label: str, cells: dict[int, int], is_integer: bool
    ) -> None:
        if cells:
            self.added.append(Instrument(group, label, cells, is_integer))

    def _add_lags(
        self,
        group: InstrumentGroup,
        values: AnyArray,
        depth: int,
        lags: Iterable[int],
        rows: Mapping[int, int],
        collapse: bool,
    ) -> None:
        """Add an instrument for each lag and period or, with `collapse`, for each lag."""
        start, is_integer = self._store(values), bool(are_whole(values))
        for lag in lags:
            dates = [t for t in rows if depth <= t - lag < len(self.periods)]
            label = f"L{lag}" if lag >= 0 else f"F{-lag}"
            if collapse:
                self._add(group, label, {rows[t]: start + t - lag for t in dates}, is_integer)
                continue
            for t in dates:
                cell = {rows[t]: start + t - lag}
                self._add(group, f"{label}:{self.periods[t]}", cell, is_integer)

    def add_gmm(
        self,
        name: str,
        values: AnyArray,
        depth: int,
        lags: range,
        collapse: bool,
        only: Placement | None,
    ) -> None:
        """Add GMM-style instruments: lagged levels for the transformed equation, and the latest
        valid difference for the equation in levels. With `only="levels"`, the `lags` are those of
        the difference."""
        if only != "levels":
            self._add_lags(
                InstrumentGroup("gmm", name), values, depth, lags, self.transformed, collapse
            )
        if self.levels and lags and only != "transformed":
            level_lags = lags if only == "levels" else [max(lags.start - 1, 0)]
            change, group = values - shifted(values, 1), InstrumentGroup("levels", name)
            self._add_lags(group, change, depth + 1, level_lags, self.levels, collapse)

    def _transformed_cells(self, values: AnyArray) -> dict[int, int]:
        transformed = self.equations.transformed(values, self.usable)
        start = self._store(without_rounding(transformed, values * self.usable))
        return {row: start + row for row in self.transformed.values()}

    def add_standard(self, name: str, values: AnyArray, where: Placement) -> None:
        """Add a standard instrument, which is one column for all periods."""
        cells = {} if where == "levels" else self._transformed_cells(values)
        if self.levels and where != "transformed":
            start = self._store(values)
            cells |= {row: start + t for t, row in self.levels.items()}
        self._add(STANDARD_GROUP, name, cells, bool(are_whole(values)))

    def add_deterministic(
        self, group: InstrumentGroup, name: str, dummy: np.ndarray, transformed: bool
    ) -> None:
        """Add the intercept or a time dummy as an instrument, for the transformed equation too if
        `transformed`."""
        cells = {row: ONE for t, row in self.levels.items() if dummy[t]}
        if transformed and self.equations.orthogonal:
            cells |= self._transformed_cells(dummy)
        elif transformed:
            change = np.diff(dummy)
            signs = {
                row: ONE if change[row] > 0 else MINUS_ONE for row in self.transformed.values()
            }
            cells |= {row: sign for row, sign in signs.items() if change[row]}
        self._add(group, name, cells, is_integer=True)

    @property
    def instruments(self) -> list[Instrument]:
        """All the instruments, starting with those that have one cell."""
        return sorted(self.added, key=lambda instrument: len(instrument.cells) > 1)

    @property
    def sources(self) -> AnyArray:
        return namespace(self.blocks).concatenate(self.blocks, axis=1)
