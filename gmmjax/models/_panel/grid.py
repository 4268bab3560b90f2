"""Panel data on a grid of units by periods, with Stata's lag and difference operators."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

import gmmjax as gj
from gmmjax.models import _formula
from gmmjax.models._checks import is_traced, listing, namespace
from gmmjax.models._formula import Design, Terms
from gmmjax.models._panel import periods
from gmmjax.models._table import Table, absent

_OPERATOR = re.compile(
    r"(?<![\w.`])(?=[LD])(?:L(?P<lags>\d*|\(\d+/\d+\)))?\.?(?P<d>D\d*)?\.(?P<name>\w+|`[^`]+`)"
    r"(?P<call>[.(])?|`[^`]*`"
)
_OPERATED = re.compile(r"(?=[LD])(?:L(\d+))?(D\d*)?\.(.+)")


def with_operators(text: Any) -> str:
    """Rewrite `L.x`, `L(1/2).x` and `LD.x` as the quoted names `L1.x`, `L2.x` and `L1D.x`."""

    def quoted(found: re.Match[str]) -> str:
        if found["name"] is None:
            return found[0]
        if found["call"]:
            raise gj.InputError(
                f"In {text!r}, a lag must be applied to a column. Put it inside any function, as "
                "in log(L1.x), and write two lags as L2.x."
            )
        ends = [0] if found["lags"] is None else re.findall(r"\d+", found["lags"]) or [1]
        lags = range(min(map(int, ends)), max(map(int, ends)) + 1)
        prefixes = [f"L{lag}" * (lag > 0) + (found["d"] or "") for lag in lags]
        names = [f"`{p}{'.' * bool(p)}{found['name'].strip('`')}`" for p in prefixes]
        return names[0] if len(names) == 1 else f"({' + '.join(names)})"

    return _OPERATOR.sub(quoted, str(text))


def without_lags(name: str) -> str:
    return re.sub(r"(?<![\w.])L\d+(\.|(?=D\d*\.))", "", name)


def shifted(values: Any, lag: int, fill: Any = np.nan) -> Any:
    """The values of `lag` periods earlier, along the last axis."""
    xp, lag = namespace(values), min(lag, values.shape[-1])
    padding = xp.full((*values.shape[:-1], lag), fill)
    return xp.concatenate([padding, values[..., : values.shape[-1] - lag]], axis=-1)


class Panel:
    """A long table, or a dict of units × periods arrays in which NaN marks a gap.

    Attributes:
        position: For a long table, the row of each cell of the grid, or -1.
        present: The cells that have a row.
        periods: The name of each period.
    """

    def __init__(self, data: Any, unit: Any, time: Any, drop: bool) -> None:
        self.table, self.drop = Table(data), drop
        self.position: Any = None
        self.time = "period" if not isinstance(time, str) else time
        if self.table.is_arrays:
            self._from_arrays(unit, time)
            return
        if unit is None and time is None and getattr(self.table.index, "nlevels", 1) == 2:
            index: Any = self.table.index
            unit, time = index.get_level_values(0), index.get_level_values(1)
            self.time = str(index.names[1] or "period")
        if unit is None or time is None:
            raise gj.InputError(
                'Name the columns that identify a row, as in unit="firm", time="year", or index '
                "the table by those two."
            )
        self._from_table(unit, time)

    def _from_arrays(self, unit: Any, time: Any) -> None:
        shapes = {np.shape(x) for _, x in self.table.pairs if np.ndim(x) > 1}
        if unit is not None or time is not None or len(shapes) != 1 or len(min(shapes)) != 2:
            raise gj.InputError(
                "A panel of arrays takes no `unit` or `time`. Give each variable one row for each "
                "unit and one column for each period, or one value for each unit."
            )
        self.present = np.ones(shapes.pop(), bool)
        self.periods = tuple(map(str, range(self.present.shape[1])))

    def _from_table(self, unit: Any, time: Any) -> None:
        units, times = self.table.series(unit, "units"), self.table.series(time, "times")
        labels = self.table.raw(unit, "units")[1], self.table.raw(time, "times")[1]
        placed = np.ones(self.table.rows, bool)
        for series, label in zip((units, times), labels, strict=True):
            placed &= ~absent(np.where(series.isna(), np.nan, 0), label, self.drop)
        rows = np.flatnonzero(placed)
        if not len(rows):
            raise gj.InputError("No row has both a unit and a time.")
        codes, names = pd.factorize(units[placed], sort=True)
        period_codes, self.periods = periods.read(times[placed], labels[1])
        self.position = np.full((len(names), len(self.periods)), -1)
        self.position[codes, period_codes] = rows
        if (repeats := self.position[codes, period_codes] != rows).any():
            pairs = zip(names[codes[repeats]], period_codes[repeats], strict=True)
            raise gj.InputError(
                "These unit-time pairs occur more than once: "
                f"{listing(dict.fromkeys(f'({u}, {self.periods[t]})' for u, t in pairs), 5)}. "
                "Keep one row of each, or check `unit` and `time`."
            )
        self.present = self.position >= 0

    def _grid(self, values: Any, label: str) -> Any:
        if self.position is None:
            absent(values, label, True)
            values = values.reshape(len(values), -1)
            return namespace(values).broadcast_to(values, self.present.shape)
        absent(values, label, self.drop)
        return np.append(values, np.nan)[self.position]

    def operators(self, name: str) -> tuple[int, int, str]:
        """The lag, the number of differences and the column in a variable's name."""
        found = None if name in self.table.names else _OPERATED.fullmatch(name)
        if found is None:
            return 0, 0, name
        return int(found[1] or 0), int(found[2][1:] or 1) if found[2] else 0, found[3]

    def depth(self, terms: Terms) -> int:
        """How many periods the terms reach back."""
        names = _formula.variables(terms, self.table.names)
        return max((sum(self.operators(name)[:2]) for name in names), default=0)

    def sources(self, terms: Terms) -> set[str]:
        """The columns that the terms read."""
        return {self.operators(name)[2] for name in _formula.variables(terms, self.table.names)}

    def _variable(self, name: str, categorical: bool | None) -> Any:
        """A variable with one row for each cell. `None` insists on numbers."""
        lag, differences, name = self.operators(name)
        numeric = categorical is None or differences
        values = (
            self.table.numbers(name)
            if numeric
            else _formula.read(self.table, name, bool(categorical))
        )
        if isinstance(values, pd.Series):
            absent(np.where(values.isna(), np.nan, 0), f"Column {name!r}", self.drop)
            rows = shifted(self.position, lag, -1).ravel()
            return values.astype("category").reindex(rows).reset_index(drop=True)
        values = self._grid(values, f"Column {name!r}")
        for _ in range(differences):
            values = values - shifted(values, 1)
        return shifted(values, lag).ravel()

    def _columns(self, terms: Terms, numeric: bool = False) -> tuple[dict[str, Any], Any]:
        kinds = _formula.variables(terms, self.table.names)
        columns = {name: self._variable(name, None if numeric else c) for name, c in kinds.items()}
        keep = self.present.ravel()
        for x in columns.values():
            keep = keep & (x.notna().to_numpy() if isinstance(x, pd.Series) else x == x)
        return columns, keep

    def design(self, terms: Terms, *, single: bool = False) -> Design:
        """The design as units × columns × periods, with NaN where a value does not exist."""
        columns, keep = self._columns(terms, single)
        if not is_traced(keep) and not keep.any():
            raise gj.InputError(
                f"No row has all of {listing(columns)}. The panel has {len(self.periods)} periods "
                "and a lag never crosses a gap: use fewer lags, or check `time`."
            )
        found = _formula.design(terms, columns, keep)
        found = _formula.one_column(found) if single else found
        if not is_traced(found.values) and not np.isfinite(found.values[keep]).all():
            for name, values in zip(found.names, found.values.T, strict=True):
                by_row = self.by_row(np.where(keep, values, 0).reshape(self.present.shape), 0)
                absent(by_row, f"The term {name}", self.drop)
        return found._replace(values=found.values.reshape(*self.present.shape, -1).swapaxes(1, 2))

    def by_row(self, grid: Any, fill: float = np.nan) -> Any:
        """Values on the grid, arranged as the data is."""
        if self.position is None:
            return grid
        rows = np.full(self.table.rows + 1, fill, float)
        if is_traced(grid):
            return namespace(grid).asarray(rows).at[self.position].set(grid)[:-1]
        rows[self.position] = grid
        return rows[:-1]

    def by_unit(self, source: Any, role: str, values: Any) -> Any:
        """One value for each unit, or NaN, from `values` that the column `source` gave."""
        label = self.table.raw(source, role)[1]
        grid = self._grid(values, label)
        if is_traced(grid):
            return grid[:, 0]
        low, high = np.fmin.reduce(grid, axis=1), np.fmax.reduce(grid, axis=1)
        if (low < high).any():
            raise gj.InputError(
                f"{label} changes over time within {(low < high).sum()} units, but {role} apply "
                "to whole units here. Give each unit one value, such as its first."
            )
        absent(low, f"{label}, taken by unit,", self.drop)
        return low

    def unit_weights(self, options: Mapping[str, Any]) -> Any:
        """The weight of each unit, with zero for one that is missing, or `None`."""
        if (source := options.get("weights")) is None:
            return None
        weights = self.by_unit(source, "weights", self.table.weights(source))
        return namespace(weights).nan_to_num(weights)

    def unit_clusters(self, cov: Any) -> list[Any]:
        """The cluster of each unit in each dimension, with NaN for one that is missing."""
        role, groups = "cluster labels", cov.groups if isinstance(cov, gj.Cluster) else ()
        return [self.by_unit(group, role, self.table.codes(group, role)) for group in groups]
