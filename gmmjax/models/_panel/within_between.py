"""A panel's variation within and between units, and instruments that are made of it."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np

from gmmjax._errors import InputError
from gmmjax._numerics import least_squares
from gmmjax._numerics.arrays import is_traced, namespace
from gmmjax._numerics.collinearity import Straightened
from gmmjax._typing import (
    AnyArray,
)
from gmmjax.models._formulas.matrices import Design

InstrumentPeriods: TypeAlias = Literal["adjacent", "past", "all"]
#: Each instrument by its name, with the index of the regressor that it is made of.
_Columns: TypeAlias = dict[str, tuple[np.intp, AnyArray]]


class WithinBetween:
    """Variables as units × periods × columns, and their parts within and between units."""

    def __init__(self, usable: AnyArray, weights: AnyArray) -> None:
        self.usable, self.xp = usable[..., None], namespace((usable, weights))
        self.length = self.xp.maximum(self.usable.sum(axis=1, keepdims=True), 1)
        self.row_weights = (usable * weights[:, None]).ravel()
        self.count, self.units = self.row_weights.sum(), weights @ usable.any(axis=1)

    def filled(self, design: Design) -> AnyArray:
        xp = namespace((design.values, self.usable))
        return xp.where(self.usable, design.values.swapaxes(1, 2), 0)

    def means(self, values: AnyArray) -> AnyArray:
        return values.sum(axis=1, keepdims=True) / self.length * self.usable

    def within(self, values: AnyArray) -> AnyArray:
        return values - self.means(values)

    def is_integer(self, values: AnyArray) -> np.ndarray:
        """A mask of the columns that are known to hold whole numbers."""
        return least_squares.are_whole(flat(values) * (self.row_weights > 0)[:, None], axis=0)

    def straightened(self, values: AnyArray, is_integer: np.ndarray | None = None) -> Straightened:
        if is_traced((values, self.row_weights)):
            return Straightened(np.ones(values.shape[-1], bool), np.eye(values.shape[-1]))
        return least_squares.straightened(flat(values), self.row_weights, is_integer)

    def span(
        self, values: AnyArray, is_integer: np.ndarray | None = None
    ) -> least_squares.ColumnSpace:
        return least_squares.span(flat(values), self.row_weights, is_integer)


def flat(values: AnyArray) -> AnyArray:
    """Reshape units × periods × columns to one row for each unit and period."""
    return values.reshape(values.shape[0] * values.shape[1], values.shape[2])


def between_by_period(
    rows: WithinBetween,
    x: AnyArray,
    names: np.ndarray,
    chosen: np.ndarray,
    periods: Sequence[str],
    first: int,
) -> _Columns:
    """Amemiya and MaCurdy's instruments: the value of each chosen regressor in each period from
    `first`, as a variable that is constant within the unit."""
    usable = rows.usable[..., 0]
    if not is_traced(usable):
        observed_units = usable[usable.any(axis=1)]
        if (observed_units != observed_units[0]).any():
            raise InputError(
                "Amemiya and MaCurdy's instruments need a balanced panel. Keep the units that "
                "have every period, or use amemiya_macurdy=False."
            )
    return {
        f"{names[j]}[{period}]": (j, x[:, t : t + 1, j] * usable)
        for j in np.flatnonzero(chosen)
        for t, period in enumerate(periods[first:], first)
    }


def within_by_period(
    rows: WithinBetween,
    x: AnyArray,
    names: np.ndarray,
    varies: np.ndarray,
    exogenous: np.ndarray,
    periods: Sequence[str],
    first: int,
    reach: InstrumentPeriods,
) -> _Columns:
    """Arellano and Bover's instruments.

    Their moments multiply a regressor by period t's error, less the unit's mean error. That equals
    the error times the within transformation of a column which holds the regressor in period t
    alone, so they can be written as ordinary instruments.
    """
    columns, last = {}, len(periods) - 1
    for t in range(first, last):
        period_deviation = rows.within((np.arange(len(periods)) == t)[:, None] * rows.usable)[
            ..., 0
        ]
        sources = {
            "adjacent": range(max(t - 1, first), t + 1),
            "past": range(first, t + 1),
            "all": range(first, last + 1),
        }
        for j in np.flatnonzero(varies | exogenous):
            for s in sources[reach] if varies[j] else [t]:
                name = f"{names[j]}[{periods[s]}]" if varies[j] else names[j]
                columns[f"{name} in {periods[t]}"] = (j, period_deviation * x[:, s : s + 1, j])
    return columns
