"""Panel data on a grid of units by periods."""

import numpy as np
import pandas as pd

from gmmjax._errors import InputError, listing
from gmmjax._inputs import categories, columns, labels, periods, tables
from gmmjax._inputs.missing_values import missing_rows
from gmmjax._inputs.tables import check_shape
from gmmjax._inputs.weights import read_weights
from gmmjax._numerics.arrays import is_traced, namespace
from gmmjax._typing import AnyArray, ColumnSource, Data
from gmmjax.models import _formula
from gmmjax.models._formula import Recipe, Terms
from gmmjax.models._formulas import matrices, memory
from gmmjax.models._formulas.matrices import Design, Variable
from gmmjax.models._panel.operators import LaggedColumn, parse_operators, shifted


class Panel:
    """Panel data, from a long table or from a dict of units × periods arrays in which NaN marks a
    gap.

    Attributes:
        position: For a long table, the row of each cell of the grid, or -1.
        present: The cells that have a row.
        periods: The name of each period.
    """

    def __init__(
        self, data: Data, unit: ColumnSource | None, time: ColumnSource | None, drop: bool
    ) -> None:
        self.table, self.drop = tables.read_table(data), drop
        self.position: np.ndarray | None = None
        self._sizes: list[list[memory.TermSize]] = []  # of every design so far
        self.time = "period" if not isinstance(time, str) else time
        if self.table.is_arrays:
            self._from_arrays(unit, time)
            return
        index = self.table.index
        if unit is None and time is None and index is not None and index.nlevels == 2:
            unit, time = index.get_level_values(0), index.get_level_values(1)
            self.time = str(index.names[1] or "period")
        if unit is None or time is None:
            raise InputError(
                'Name the columns that identify a row, as in unit="firm", time="year", or index '
                "the table by those two."
            )
        self._from_table(unit, time)

    def _from_arrays(self, unit: ColumnSource | None, time: ColumnSource | None) -> None:
        shapes = {np.shape(x) for x in self.table.columns if np.ndim(x) > 1}
        has_identifiers = unit is not None or time is not None
        has_one_grid = len(shapes) == 1 and len(min(shapes)) == 2
        if has_identifiers or not has_one_grid:
            raise InputError(
                "A panel of arrays takes no `unit` or `time`. Give each variable one row for each "
                "unit and one column for each period, or one value for each unit."
            )
        units, count = shapes.pop()
        self.present: np.ndarray = np.ones((units, count), bool)
        self.periods = tuple(map(str, range(count)))

    def _identifiers(self, source: ColumnSource, role: str) -> tuple[pd.Series, str]:
        column, label = self.table.resolve(source, role)
        series = categories.as_series(column, label)
        check_shape(series, label, self.table.rows)
        return series, label

    def _from_table(self, unit: ColumnSource, time: ColumnSource) -> None:
        units, unit_label = self._identifiers(unit, "units")
        times, time_label = self._identifiers(time, "times")
        is_placed = np.ones(self.table.rows, bool)
        unit_marks = labels.with_nan(labels.as_codes(units, unit_label))
        is_placed &= ~missing_rows(unit_marks, unit_label, self.drop)
        is_placed &= ~missing_rows(np.where(times.isna(), np.nan, 0), time_label, self.drop)
        rows = np.flatnonzero(is_placed)
        if not len(rows):
            raise InputError("No row has both a unit and a time.")
        # Sorted, so that the bootstrap draws the same units whatever the order of the rows.
        codes, names = pd.factorize(units[is_placed], sort=True)
        period_codes, self.periods = periods.read(times[is_placed], time_label)
        self.position = np.full((len(names), len(self.periods)), -1)
        self.position[codes, period_codes] = rows
        if (repeats := self.position[codes, period_codes] != rows).any():
            pairs = zip(names[codes[repeats]], period_codes[repeats], strict=True)
            raise InputError(
                "These unit-time pairs occur more than once: "
                f"{listing(dict.fromkeys(f'({u}, {self.periods[t]})' for u, t in pairs), 5)}. "
                "Keep one row of each, or check `unit` and `time`."
            )
        self.present = self.position >= 0

    def _on_grid(self, values: AnyArray, label: str) -> AnyArray:
        """Arrange a column as units × periods, with NaN in the gaps."""
        check_shape(values, label, self.table.rows, allow_matrix=self.position is None)
        if self.position is None:
            missing_rows(values, label, True)
            values = values.reshape(len(values), -1)
            return namespace(values).broadcast_to(values, self.present.shape)
        missing_rows(values, label, self.drop)
        return np.append(values, np.nan)[self.position]

    def parse_operators(self, name: str) -> LaggedColumn:
        """Split a name such as `L2.x` into its column and operators, unless a column has that very
        name."""
        return LaggedColumn(name) if name in self.table.spellings else parse_operators(name)

    def _columns_read(self, terms: Terms) -> list[LaggedColumn]:
        return [
            self.parse_operators(name) for name in _formula.variables(terms, self.table.spellings)
        ]

    def depth(self, terms: Terms) -> int:
        """How many periods the terms reach back."""
        return max((one.lag + one.differences for one in self._columns_read(terms)), default=0)

    def sources(self, terms: Terms) -> set[str]:
        """The columns that the terms read."""
        return {one.column for one in self._columns_read(terms)}

    def _variable(self, name: str, *, categorical: bool, numeric: bool) -> Variable:
        """Read a variable, with any lags and differences, as one value for each cell of the grid.
        With `numeric`, categories are an error."""
        column, lag, differences = self.parse_operators(name)
        if numeric or differences or self.position is None:
            values = self.table.floats(column)
        else:
            values = matrices.read_variable(self.table, column, categorical)
            if isinstance(values, pd.Series):
                matrices.missing_rows_of(values, column, self.drop)
                rows = shifted(self.position, lag, -1).ravel()
                return values.astype("category").reindex(rows).reset_index(drop=True)
        values = self._on_grid(values, f"Column {column!r}")
        for _ in range(differences):
            values = values - shifted(values, 1)
        return shifted(values, lag).ravel()

    def design(self, terms: Terms, *, single: bool = False, like: Recipe | None = None) -> Design:
        """The design as units × columns × periods, with NaN where a value does not exist.

        Args:
            single: Insist on one numeric column.
            like: The recipe of an earlier design, whose categories and means to use.
        """
        known = set() if like is None else like.categorical
        if _formula.uses_row_order(terms):
            raise InputError(
                "In a panel, lag(), shift() and the like would run from one unit into the next. "
                "Write L1.x for a lag and D.x for a difference."
            )
        variables = {
            name: self._variable(name, categorical=categorical or name in known, numeric=single)
            for name, categorical in _formula.variables(terms, self.table.spellings).items()
        }
        keep: AnyArray = self.present.ravel()
        for name, variable in variables.items():
            keep = keep & ~matrices.missing_rows_of(variable, name, drop=True)
        if not is_traced(keep) and not keep.any():
            raise InputError(
                f"No row has all of {listing(variables)}. The panel has {len(self.periods)} "
                "periods and a lag never crosses a gap: use fewer lags, or check `time`."
            )
        spec = None if like is None else like.spec
        self._sizes.append(matrices.term_sizes(terms, variables, keep, spec))
        with memory.checked(
            len(keep), self._sizes, memory.PANEL_DUMMIES, is_traced=is_traced((variables, keep))
        ):
            design = matrices.build(terms, variables, keep, spec)
        if single:
            matrices.require_one_column(design)
        if not is_traced(design.values) and not np.isfinite(design.values[keep]).all():
            for name, values in zip(design.names, design.values.T, strict=True):
                by_row = self.by_row(np.where(keep, values, 0).reshape(self.present.shape), 0)
                missing_rows(by_row, f"The term {name}", self.drop)
        return design._replace(values=design.values.reshape(*self.present.shape, -1).swapaxes(1, 2))

    def by_row(self, grid: AnyArray, fill: float = np.nan) -> AnyArray:
        """Turn values on the grid back into the layout of the user's data."""
        if self.position is None:
            return grid
        rows = np.full(self.table.rows + 1, fill, float)
        if is_traced(grid):
            return namespace(grid).asarray(rows).at[self.position].set(grid)[:-1]
        rows[self.position] = grid
        return rows[:-1]

    def _one_value_per_unit(self, values: AnyArray, label: str, role: str) -> AnyArray:
        """Each unit's value, or NaN, of a column that must be constant within units."""
        grid = self._on_grid(values, label)
        if is_traced(grid):
            return grid[:, 0]
        low, high = np.fmin.reduce(grid, axis=1), np.fmax.reduce(grid, axis=1)
        if (low < high).any():
            raise InputError(
                f"{label} changes over time within {(low < high).sum()} units, but {role} apply "
                "to whole units here. Give each unit one value, such as its first."
            )
        missing_rows(low, f"{label}, taken by unit,", self.drop)
        return low

    def unit_weights(self, source: ColumnSource | None) -> AnyArray | None:
        """The weight of each unit, with zero for one that is missing."""
        if source is None:
            return None
        values, label = read_weights(self.table, source)
        weights = self._one_value_per_unit(columns.floats(values, label), label, "weights")
        return namespace(weights).nan_to_num(weights)

    def unit_clusters(self, source: ColumnSource) -> AnyArray:
        """The cluster of each unit, with NaN for one that is missing."""
        column, label = self.table.resolve(source, "cluster labels")
        codes = labels.with_nan(labels.as_codes(column, label))
        return self._one_value_per_unit(codes, label, "cluster labels")
