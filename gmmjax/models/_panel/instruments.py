"""From the options of `dynamic_panel` to a list of instruments."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

import gmmjax as gj
from gmmjax.models._checks import as_list, choose, namespace, unknown
from gmmjax.models._panel.equations import MINUS_ONE, ONE, Equations, Instrument
from gmmjax.models._panel.grid import shifted

INTERCEPT_GROUP, STANDARD_GROUP, NONLINEAR_GROUP = "constant", "iv", "ahn_schmidt"
_KINDS = {"endogenous": (2, None), "predetermined": (1, None), "exogenous": (None, None)}


def lag_range(name: str, lags: Any, periods: int) -> range:
    if isinstance(lags, str):
        lags = _KINDS[choose(f"kind of variable for {name!r}", lags, _KINDS)]
    is_pair = isinstance(lags, tuple | list) and len(lags) == 2
    if is_pair and all(lag is None or isinstance(lag, Integral) for lag in lags):
        first, last = lags
        if first is None or last is None or first <= last:
            last = periods if last is None else min(last, periods)
            return range(-periods if first is None else max(first, -periods), last + 1)
    raise gj.InputError(
        f"The lags of {name!r} in `gmm` must be (first, last) with first <= last and None for no "
        f'limit, or "endogenous", "predetermined" or "exogenous", not {lags!r}.'
    )


def collapsed(collapse: Any, gmm: Mapping[str, Any]) -> list[str]:
    if isinstance(collapse, bool | np.bool_):
        return list(gmm) if collapse else []
    for name in as_list(collapse):
        if name not in gmm:
            raise unknown("variable in `collapse`", name, gmm)
    return as_list(collapse)


def placements(iv: Any, system: bool) -> dict[str, str]:
    """The equations that each standard instrument enters."""
    given = iv if isinstance(iv, Mapping) else dict.fromkeys(as_list(iv), "both")
    choices = ["both", "transformed", "levels"]
    found = {k: choose(f"equation for {k!r} in `iv`", v, choices) for k, v in given.items()}
    if not system and "levels" in found.values():
        raise gj.InputError('An instrument for the "levels" equation needs system=True.')
    return found


def without_rounding(transformed: Any, levels: Any) -> Any:
    """Exact zeros for a variable that is constant within units, of which the transformation
    leaves only rounding errors."""
    xp = namespace(transformed)
    noise = (100 * np.finfo(transformed.dtype).eps) ** 2 * xp.sum(levels**2)
    return transformed * (xp.sum(transformed**2) > noise)


class Builder:
    """Collects instruments and the sources that they refer to.

    Args:
        first: The first period in which any equation in levels can be evaluated.
    """

    def __init__(self, equations: Equations, usable: Any, first: int, periods: tuple[str, ...]):
        self.equations, self.usable, self.periods = equations, usable, periods
        count = len(periods)
        self.transformed = {t: t - 1 for t in range(first + 1, count)}  # the row of each period
        self.levels = {t: count - 1 + t for t in range(first, count) if equations.system}
        self.blocks = [np.broadcast_to([0.0, 1.0, -1.0], (len(usable), 3))]
        self.found: list[Instrument] = []

    def _store(self, values: Any) -> int:
        self.blocks.append(namespace(values).where(values == values, values, 0))
        return sum(block.shape[1] for block in self.blocks[:-1])

    def _add(self, group: str, label: str, cells: dict[int, int]) -> None:
        if cells:
            self.found.append(Instrument(group, label, cells))

    def _dated(
        self, group: str, values: Any, depth: int, lags: Any, rows: Any, collapse: bool
    ) -> None:
        start = self._store(values)
        for lag in lags:
            dates = [t for t in rows if depth <= t - lag < len(self.periods)]
            label = f"L{lag}" if lag >= 0 else f"F{-lag}"
            for some in [dates] if collapse else [[t] for t in dates]:
                suffix = "" if collapse else f":{self.periods[some[0]]}"
                self._add(group, label + suffix, {rows[t]: start + t - lag for t in some})

    def add_gmm(self, name: str, values: Any, depth: int, lags: range, collapse: bool) -> None:
        """Levels for the transformed rows, and the latest valid difference for those in levels."""
        self._dated(f"gmm({name})", values, depth, lags, self.transformed, collapse)
        if self.levels and lags:
            change, lag = values - shifted(values, 1), max(lags.start - 1, 0)
            self._dated(f"levels({name})", change, depth + 1, [lag], self.levels, collapse)

    def _transformed_cells(self, values: Any) -> dict[int, int]:
        transformed = self.equations.transformed(values, self.usable)
        start = self._store(without_rounding(transformed, values * self.usable))
        return {row: start + row for row in self.transformed.values()}

    def add_standard(self, name: str, values: Any, where: str) -> None:
        cells = {} if where == "levels" else self._transformed_cells(values)
        if self.levels and where != "transformed":
            start = self._store(values)
            cells |= {row: start + t for t, row in self.levels.items()}
        self._add(STANDARD_GROUP, name, cells)

    def add_deterministic(
        self, group: str, name: str, dummy: np.ndarray, transformed: bool
    ) -> None:
        cells = {row: ONE for t, row in self.levels.items() if dummy[t]}
        if transformed and self.equations.orthogonal:
            cells |= self._transformed_cells(dummy)
        elif transformed:
            change = np.diff(dummy)
            signs = {
                row: ONE if change[row] > 0 else MINUS_ONE for row in self.transformed.values()
            }
            cells |= {row: sign for row, sign in signs.items() if change[row]}
        self._add(group, name, cells)

    @property
    def instruments(self) -> list[Instrument]:
        return sorted(self.found, key=lambda instrument: len(instrument.cells) > 1)

    @property
    def sources(self) -> Any:
        return namespace(self.blocks).concatenate(self.blocks, axis=1)
