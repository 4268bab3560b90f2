"""The `Regression` that the models return. Stored results name this module and its classes."""

from collections.abc import Callable, Hashable, Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import gmmjax as gj
from gmmjax._errors import InputError
from gmmjax._inputs import tables
from gmmjax._inputs.tables import Dataset
from gmmjax._typing import AnyArray, Data
from gmmjax.models._coefficients import Start, coefficient_vector
from gmmjax.models._fixed_effects.absorbing import labels_of
from gmmjax.models._formula import Terms
from gmmjax.models._formulas.matrices import Design
from gmmjax.models._formulas.timing import Timing
from gmmjax.models._sample import Regression


class Effects(eqx.Module):
    """The absorbed fixed effects, as linear functions of the slopes b.

    Attributes:
        tables: For each factor, a row (c, d') for each level, whose effect is c - d'b. A level that
            the fit did not use has NaN, as has one more row at the end.
        codes: For each factor, the level of each row of the fit's own data.
    """

    tables: tuple[AnyArray, ...]
    codes: tuple[AnyArray, ...]
    columns: tuple[tuple[str, ...], ...] = eqx.field(static=True)
    levels: tuple[tuple[Hashable, ...], ...] = eqx.field(static=True)

    def at(self, data: Data | None, slopes: Array) -> Array:
        """The sum of each row's fixed effects at these slopes, for new data or the fit's own."""
        codes: Sequence[AnyArray] = self.codes
        if data is not None:
            table = tables.read_table(data)
            # A new level gets the code -1, which selects the last row of NaN.
            codes = [
                pd.Index(levels).get_indexer(labels_of(table, columns))
                for levels, columns in zip(self.levels, self.columns, strict=True)
            ]
        by_factor = zip(self.tables, codes, strict=True)
        rows = np.sum([np.asarray(effects)[levels] for effects, levels in by_factor], axis=0)
        return rows[:, 0] - jnp.asarray(np.nan_to_num(rows[:, 1:])) @ slopes


class FittedEquation(Regression):
    """A `Regression` that also keeps absorbed fixed effects, the columns that define lags,
    first-stage regressions, and the names of its parameters in a system."""

    _effects: Effects | None
    _stages: tuple[gj.Result, ...]  # those of `_stage_names`, and then the reduced form
    _stage_names: tuple[str, ...] = eqx.field(static=True)
    _parameters: tuple[str, ...] = eqx.field(static=True)
    _timing: tuple[str | None, ...] = eqx.field(static=True)  # `None` for what was an array

    def __init__(
        self,
        coefficients: Array,
        outcome: Design,
        regressors: Design,
        mean: Callable[[Array], Array] | None = None,
        *,
        effects: Effects | None = None,
        parameters: Sequence[str] | None = None,
        timing: Timing | None = None,
    ) -> None:
        super().__init__(coefficients, outcome, regressors, mean)
        self._effects, self._parameters = effects, tuple(parameters or regressors.names)
        sources = [] if timing is None else [x for x in timing if x is not None]
        self._timing = tuple(x if isinstance(x, str) else None for x in sources)
        self._stages, self._stage_names = (), ()

    def _table(self, data: Data, terms: Terms) -> Dataset:
        table, names = tables.read_table(data), [x for x in self._timing if x is not None]
        can_make_lags = bool(self._timing) and len(names) == len(self._timing)
        if not can_make_lags:
            return table
        return Timing(*names).with_lags(table, terms, drop=True)[0]

    def _slopes(self, params: Start) -> Array:
        return coefficient_vector(params, self._parameters)

    def _offset(self, data: Data | None, slopes: Array) -> Array | float:
        return 0.0 if self._effects is None else self._effects.at(data, slopes)

    @property
    def first_stage(self) -> Mapping[str, gj.Result]:
        return dict(zip(self._stage_names, self._stored_regressions(), strict=False))

    @property
    def reduced_form(self) -> gj.Result:
        return self._stored_regressions()[-1]

    def _stored_regressions(self) -> tuple[gj.Result, ...]:
        """The first-stage regressions, and then the reduced form."""
        if not self._stages:
            raise InputError(
                "The first stages were not kept. Fit with gj.models.iv(..., first=True)."
            )
        return self._stages
