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
from gmmjax._typing import AnyArray, ColumnSource
from gmmjax.models import _formula
from gmmjax.models._formula import Terms
from gmmjax.models._formulas import matrices
from gmmjax.models._formulas.matrices import Variable
from gmmjax.models._panel.operators import LaggedColumn, parse_operators


class Timing(NamedTuple):
    """The columns that give each row's time and unit."""

    time: ColumnSource
    unit: ColumnSource | None = None

    def _units_and_periods(self, table: Dataset, drop: bool) -> tuple[np.ndarray, np.ndarray]:
        """The codes of each row's unit and period. A row that lacks either gets a unit of its own,
        so that no lag reads it."""
        periods, label = labels.read(table, self.time, are_times=True)
        check_shape(periods, label, table.rows)
        is_incomplete = missing_rows(labels.with_nan(periods), label, drop)
        units: AnyArray = np.zeros_like(periods)
        if self.unit is not None:
            column, label = table.resolve(self.unit, "units")
            units = labels.as_codes(column, label)
            if is_traced(units):
                raise InputError(f"{label} is traced. Pass `unit` as a NumPy array.")
            check_shape(units, label, table.rows)
            is_incomplete = is_incomplete | missing_rows(labels.with_nan(units), label, drop)
        return np.where(is_incomplete, -1 - np.arange(table.rows), units), np.asarray(periods)

    def with_lags(self, table: Dataset, terms: Terms, drop: bool) -> tuple[Dataset, list[str]]:
        """The table with a column for each lag or difference in the terms, and their names."""
        variables = _formula.variables(terms, table.spellings)
        names = [
            x
            for x in variables
            if x not in table.spellings and parse_operators(x) != LaggedColumn(x)
        ]
        units, periods = self._units_and_periods(table, drop)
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

        def lagged_column(name: str) -> Variable:
            column, lag, differences = parse_operators(name)
            values = (
                table.floats(column)
                if differences
                else matrices.read_variable(table, column, variables[name])
            )
            matrices.missing_rows_of(values, column, drop)
            for _ in range(differences):
                values = values - lagged(values, 1)
            return lagged(values, lag)

        with_lag_columns = dataclasses.replace(
            table,
            columns=[*table.columns, *map(lagged_column, names)],
            labels=[*table.labels, *names],
            names=[*table.names, *names],
        )
        return with_lag_columns, names
