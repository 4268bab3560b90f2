"""The moments Z_i'u_i of a dynamic panel, without the matrices Z_i.

A unit's rows are its transformed equations for periods 1 to T - 1 and then, in a system, its
equations in levels for periods 0 to T - 1. Each cell of Z_i is zero or one of a few numbers that
the unit carries, its `sources`, so an instrument is a list of (row, source) indices that all
units share. Time is the last axis of every array, and leading axes are free.
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax._numerics.arrays import is_traced, namespace
from gmmjax._typing import AnyArray

# The positions of the constants with which every unit's `sources` start.
ZERO = 0
ONE = 1
MINUS_ONE = 2
_BLOCK_NUMBERS = 2**18  # the size of the arrays made from one block of units
_MIN_BLOCK_UNITS = 16


def differences(values: AnyArray, usable: AnyArray) -> AnyArray:
    """First differences, which are zero where either period is not usable."""
    return (values[..., 1:] - values[..., :-1]) * (usable[..., 1:] * usable[..., :-1])


def orthogonal_deviations(values: AnyArray, usable: AnyArray) -> AnyArray:
    """Forward orthogonal deviations (Arellano and Bover, 1995), each dated one period late."""
    later = np.tri(values.shape[-1], k=-1)[:, :-1]
    count = usable @ later
    safe = namespace(usable).maximum(count, 1)
    means = (values * usable) @ later / safe
    return (values[..., :-1] - means) * (
        usable[..., :-1] * (count > 0) * (safe / (safe + 1)) ** 0.5
    )


class InstrumentGroup(NamedTuple):
    """Moments that come from one option, or from one variable of `gmm`."""

    kind: Literal["gmm", "levels", "iv", "constant", "ahn_schmidt"]
    variable: str | None = None

    def __str__(self) -> str:
        return self.kind if self.variable is None else f"{self.kind}({self.variable})"


class Instrument(NamedTuple):
    """One column of Z_i."""

    group: InstrumentGroup
    label: str
    cells: dict[int, int]  # the source in each row that has one
    is_whole: bool = False  # whether it is made from whole numbers

    @property
    def name(self) -> str:
        return f"{self.group}:{self.label}"


class Units(NamedTuple):
    """The data, with zeros where a value does not exist."""

    y: AnyArray  # units × periods
    x: AnyArray  # units × regressors × periods
    usable: AnyArray  # units × periods: one where the equation in levels can be evaluated
    sources: AnyArray  # units × sources


@dataclasses.dataclass(frozen=True)
class StackedEquations:
    """The structure of the equations and instruments, which all units share.

    Attributes:
        deterministic: The intercept and time effects, as regressors × periods.
        instruments: The columns of Z_i. Those with one nonzero cell come first.
        nonlinear: For each of Ahn and Schmidt's moments, which differences it adds up.
    """

    orthogonal: bool
    system: bool
    deterministic: np.ndarray
    instruments: Sequence[Instrument] = ()
    nonlinear: np.ndarray | None = None

    @property
    def periods(self) -> int:
        return self.deterministic.shape[1]

    @property
    def rows(self) -> int:
        return 2 * self.periods - 1 if self.system else self.periods - 1

    def transformed(self, values: AnyArray, usable: AnyArray) -> AnyArray:
        """Remove the unit's effect, by differences or by orthogonal deviations."""
        return (orthogonal_deviations if self.orthogonal else differences)(values, usable)

    def _with_levels(self, transformed: AnyArray, levels: AnyArray) -> AnyArray:
        if not self.system:
            return transformed
        return namespace(transformed).concatenate([transformed, levels], axis=-1)

    def stacked(self, values: AnyArray, usable: AnyArray) -> AnyArray:
        """A variable's value in each of the unit's rows: transformed, and then in levels in a
        system."""
        return self._with_levels(self.transformed(values, usable), values * usable)

    def has_transformed(self, usable: AnyArray) -> AnyArray:
        """An indicator of the transformed rows that exist."""
        return (self.transformed(np.arange(self.periods, dtype=float), usable) != 0) * 1.0

    def has_rows(self, usable: AnyArray) -> AnyArray:
        """An indicator of the unit's rows that exist."""
        return self._with_levels(self.has_transformed(usable), usable)

    def variables(self, units: Units) -> AnyArray:
        """The regressors and then y in each row, as units × variables × rows."""
        xp = namespace(units)
        shape = (len(units.y), *self.deterministic.shape)
        parts = [units.x, xp.broadcast_to(self.deterministic, shape), units.y[:, None]]
        return self.stacked(xp.concatenate(parts, axis=1), units.usable[:, None])

    def residuals(self, theta: AnyArray, units: Units) -> AnyArray:
        """The residuals in levels, which include the unit's effect."""
        count = units.x.shape[-2]
        fitted = (units.x * theta[:count, None]).sum(axis=-2) + theta[count:] @ self.deterministic
        return (units.y - fitted) * units.usable

    @functools.cached_property
    def _indices(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row and the source of each instrument with one cell, and for the other instruments a
        table of the source in every row."""
        single = [next(iter(z.cells.items())) for z in self.instruments if len(z.cells) == 1]
        rows = range(self.rows)
        source_table = [
            [z.cells.get(row, ZERO) for row in rows] for z in self.instruments[len(single) :]
        ]
        single_rows, single_sources = np.array(single, int).reshape(-1, 2).T
        return single_rows, single_sources, np.array(source_table, int).reshape(-1, len(rows))

    def dense(self, units: Units) -> AnyArray:
        """The matrices Z_i in full, as units × rows × instruments."""
        single_rows, single_sources, source_table = self._indices
        single = np.where(np.arange(self.rows)[:, None] == single_rows, single_sources, ZERO)
        return (
            units.sources[:, np.hstack([single, source_table.T])]
            * self.has_rows(units.usable)[..., None]
        )

    def instrumented(self, rows: AnyArray, units: Units) -> AnyArray:
        """Z_i'v_i, for values that are zero in the rows that do not exist."""
        single_rows, single_sources, source_table = self._indices
        single = _take(units.sources, single_sources) * _take(rows, single_rows)
        summed = (_take(units.sources, source_table) * rows[..., None, :]).sum(axis=-1)
        return namespace((single, summed)).concatenate([single, summed], axis=-1)

    def moments(self, theta: AnyArray, units: Units) -> AnyArray:
        """Z_i'u_i, followed by any of Ahn and Schmidt's moments."""
        levels = self.residuals(theta, units)
        linear = self.instrumented(self.stacked(levels, units.usable), units)
        if self.nonlinear is None:
            return linear
        last = (levels * ~_has_later_period(units.usable)).sum(axis=-1, keepdims=True)
        products = last * (early_differences(levels, units.usable) @ self.nonlinear.T)
        return namespace(linear).concatenate([linear, products], axis=-1)

    def error_covariance(self, first_weight: str) -> np.ndarray:
        """H: the covariance of a unit's rows if the errors in levels are white noise."""
        transformation = np.asarray(self.stacked(np.eye(self.periods), np.ones(self.periods)))
        pattern = transformation.T @ transformation
        if first_weight == "identity":
            return np.eye(len(pattern))
        if first_weight == "block":
            is_level = np.arange(len(pattern)) >= self.periods - 1
            return pattern * (is_level == is_level[:, None])
        return pattern

    def differenced_error_covariances(self, first_weight: str) -> tuple[np.ndarray, np.ndarray]:
        """The covariance of a unit's differenced errors, and their covariance with its rows, if the
        errors in levels are white noise. As in xtabond2, the covariance with the rows in levels is
        set to zero."""
        count = self.periods - 1
        if first_weight == "identity" and not self.orthogonal:
            return np.eye(count), np.eye(count, self.rows)
        identity, ones = np.eye(self.periods), np.ones(self.periods)
        differencing = np.asarray(differences(identity, ones))
        shared = differencing.T @ np.asarray(self.stacked(identity, ones))
        shared[:, count:] = 0
        return differencing.T @ differencing, shared

    def blocks(
        self, units: Units, other: AnyArray, is_dense: bool = False
    ) -> Iterator[tuple[Units, AnyArray]]:
        """Split `units` and `other` into blocks of units, to bound the size of temporary arrays."""
        cells = len(self.instruments) * (self.rows if is_dense else 1) + self._indices[2].size
        size = _BLOCK_NUMBERS // (cells + 1)
        size = len(units.y) if is_traced((units, other)) else max(size, _MIN_BLOCK_UNITS)
        for start in range(0, len(units.y), size):
            yield jax.tree.map(lambda x: x[start : start + size], (units, other))  # noqa: B023

    def cross_products(
        self, units: Units, weights: AnyArray, pattern: np.ndarray
    ) -> list[AnyArray]:
        """Σ Z_i'H Z_i, Σ Z_i'V_i and Σ V_i'V_i, where V holds the regressors and then y."""
        totals: list[AnyArray] = [np.zeros(())] * 3
        for block, row_weights in self.blocks(units, weights):
            terms = self._cross_products(block, row_weights, pattern)
            totals = [total + term for total, term in zip(totals, terms, strict=True)]
        return totals

    def _cross_products(
        self, units: Units, row_weights: AnyArray, pattern: np.ndarray
    ) -> tuple[AnyArray, ...]:
        """The terms of `cross_products` for one block of units."""
        single_rows, single_sources, source_table = self._indices
        count, xp = len(row_weights), namespace((units, row_weights))
        exists = self.has_rows(units.usable)
        single = units.sources[:, single_sources] * exists[:, single_rows]
        summed = units.sources[:, source_table] * exists[:, None]

        def inner(left: AnyArray, right: AnyArray) -> AnyArray:
            return xp.tensordot(left * row_weights[:, None, None], right, ((0, 2), (0, 2)))

        def instrumented(columns: AnyArray) -> AnyArray:
            all_products = (single.T * row_weights) @ columns.reshape(count, -1)
            own = all_products.reshape(len(single_rows), *columns.shape[1:])[
                np.arange(len(single_rows)), :, single_rows
            ]
            return xp.concatenate([own, inner(summed, columns)])

        values = self.variables(units)
        corner = (single.T * row_weights) @ single * pattern[np.ix_(single_rows, single_rows)]
        right = instrumented((summed.reshape(-1, len(pattern)) @ pattern).reshape(summed.shape))
        left = xp.concatenate([corner, right[: len(single_rows)].T])
        return xp.concatenate([left, right], axis=1), instrumented(values), inner(values, values)


def _take(values: AnyArray, index: np.ndarray) -> AnyArray:
    """`values[..., index]`, without the operations that JAX adds for negative indices."""
    if not is_traced(values):
        return values[..., index]
    return jnp.asarray(values).at[..., index].get(wrap_negative_indices=False)


def _has_later_period(usable: AnyArray) -> AnyArray:
    """Whether the unit has a usable period after each period."""
    return usable @ np.tri(usable.shape[-1], k=-1) > 0


def early_differences(values: AnyArray, usable: AnyArray) -> AnyArray:
    """The differences that end before the unit's last usable period."""
    return differences(values, usable) * _has_later_period(usable)[..., 1:]
