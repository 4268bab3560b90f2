"""Lags and differences in a table whose rows have a time, and perhaps a unit."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd

from gmmjax._errors import InputError, listing
from gmmjax._inputs import labels
from gmmjax._inputs.missing_values import missing_rows
from gmmjax._inputs.tables import Dataset, check_shape
from gmmjax._numerics.arrays import is_traced, namespace
from gmmjax._typing import ColumnSource
from gmmjax.models import _formula
from gmmjax.models._formula import Terms
from gmmjax.models._formulas import matrices
from gmmjax.models._formulas.matrices import Variable
from gmmjax.models._panel.operators import Operated, operated


class Timing(NamedTuple):
    time: ColumnSource
    unit: ColumnSource | None = None

    def _cells(self, table: Dataset, drop: bool) -> tuple[np.ndarray, np.ndarray]:
        """Each row's unit and period. One that lacks either has a unit of its own."""
        periods, label = labels.read(table, self.time, are_times=True)
        check_shape(periods, label, table.rows)
        is_unplaced, units = missing_rows(labels.with_nan(periods), label, drop), 0 * periods
        if self.unit is not None:
            column, label = table.resolve(self.unit, "units")
            units = labels.as_codes(column, label)
            if is_traced(units):
                raise InputError(f"{label} is traced. Pass `unit` as a NumPy array.")
            check_shape(units, label, table.rows)
            is_unplaced = is_unplaced | missing_rows(labels.with_nan(units), label, drop)
        return np.where(is_unplaced, -1 - np.arange(table.rows), units), np.asarray(periods)

    def with_lags(self, table: Dataset, terms: Terms, drop: bool) -> tuple[Dataset, list[str]]:
        """The table with a column for each lag or difference in the terms, and their names."""
        wanted = _formula.variables(terms, table.spellings)
        names = [x for x in wanted if x not in table.spellings and operated(x) != Operated(x)]
        units, periods = self._cells(table, drop)
        if not names:
            return table, []
        cells = pd.MultiIndex.from_arrays([units, periods])
        if not cells.is_unique:
            raise InputError(
                f"Rows {listing(np.flatnonzero(cells.duplicated()), 5)} repeat the time and unit "
                "of earlier ones, so lags are not defined. In a panel, pass `unit`."
            )

        def lagged(values: Variable, lag: int) -> Variable:
            rows = cells.get_indexer(pd.MultiIndex.from_arrays([units, periods - lag]))
            if isinstance(values, pd.Series):
                return values.astype("category").reindex(rows).reset_index(drop=True)
            return namespace(values).where(rows >= 0, values[rows].T, np.nan).T

        def made(name: str) -> Variable:
            column, lag, differences = operated(name)
            values = (
                table.floats(column)
                if differences
                else matrices.read_variable(table, column, wanted[name])
            )
            matrices.absent_rows(values, column, drop)
            for _ in range(differences):
                values = values - lagged(values, 1)
            return lagged(values, lag)

        longer = dataclasses.replace(
            table,
            columns=[*table.columns, *map(made, names)],
            labels=[*table.labels, *names],
            names=[*table.names, *names],
        )
        return longer, names
