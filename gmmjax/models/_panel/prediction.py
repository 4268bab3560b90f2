"""The regressors of a fitted panel, made again from other data. Stored results name this module."""

import dataclasses
from typing import Self

import numpy as np

from gmmjax._errors import InputError, listing
from gmmjax._numerics.arrays import namespace
from gmmjax._typing import AnyArray, ColumnSource, Data
from gmmjax.models._formula import INTERCEPT, Recipe
from gmmjax.models._formulas.matrices import Design
from gmmjax.models._panel.grid import Panel
from gmmjax.models._panel.prepared import PreparedPanel


@dataclasses.dataclass(frozen=True)
class Predictor:
    """What is needed to build a fitted panel's regressors from new data. It is static under `jit`.

    Attributes:
        names: The parameters.
        unit: The name of the column of units, if it had one.
        time: The name of the column of times, if it had one.
        periods: The periods whose time effect is known, or `None` without time effects.
    """

    names: tuple[str, ...]
    outcome: Recipe
    regressors: Recipe
    unit: str | None
    time: str | None
    time_label: str
    periods: tuple[str, ...] | None

    @classmethod
    def of(cls, model: PreparedPanel, unit: ColumnSource | None, time: ColumnSource | None) -> Self:
        panel = model.panel
        return cls(
            names=tuple(model.names),
            outcome=model.outcome.recipe,
            regressors=model.regressors.recipe,
            unit=unit if isinstance(unit, str) else None,
            time=time if isinstance(time, str) else None,
            time_label=panel.time,
            periods=panel.periods[model.first_period :] if model.settings.time_effects else None,
        )

    def of_design(self, panel: Panel, design: Design) -> AnyArray:
        """A column for each parameter along the last axis, arranged as the panel's data is."""
        grids = dict(zip(design.names, design.values.swapaxes(0, 1), strict=True))
        is_known = np.ones(len(panel.periods), bool)
        if self.periods is not None:
            is_known = np.isin(panel.periods, self.periods)
        ones = np.where(is_known, np.ones(panel.present.shape), np.nan)
        dummies = {
            f"{self.time_label}[{x}]": np.equal(panel.periods, x) for x in self.periods or ()
        }
        grids = {
            INTERCEPT: ones,
            **{name: ones * x for name, x in dummies.items() if name in self.names},
            **grids,
        }
        if absent := [name for name in self.names if name not in grids]:
            raise InputError(
                f"The new data does not make the columns {listing(absent)}. Give its variables "
                "the types that they had in the fit."
            )
        columns = [panel.by_row(grids[name] * ones) for name in self.names]
        return namespace(columns).stack(columns, axis=-1)

    def _panel(self, data: Data) -> Panel:
        return Panel(data, self.unit, self.time, drop=True)

    def columns(self, data: Data) -> AnyArray:
        """The regressors of new data, with a column for each parameter."""
        panel = self._panel(data)
        return self.of_design(panel, panel.design(self.regressors.terms, like=self.regressors))

    def outcome_of(self, data: Data) -> AnyArray:
        """The dependent variable of new data."""
        panel = self._panel(data)
        return panel.by_row(
            panel.design(self.outcome.terms, single=True, like=self.outcome).values[:, 0]
        )
