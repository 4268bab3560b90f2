"""The within transformation, which removes absorbed fixed effects from a model's data."""

import dataclasses
from collections.abc import Sequence

import numpy as np

import gmmjax as gj
from gmmjax._covariance.capabilities import has_finite_df
from gmmjax._details import ABSORBED
from gmmjax._errors import GMMError, InputError, listing
from gmmjax._inputs.wrappers import Absorbed
from gmmjax._numerics.arrays import replace
from gmmjax._typing import AnyArray, Data, MethodName, Params
from gmmjax.models._fitted import Effects
from gmmjax.models._fixed_effects import absorbing
from gmmjax.models._fixed_effects.projection import Dummies, Projection
from gmmjax.models._formulas.frame import ModelFrame
from gmmjax.models._formulas.matrices import Design

# With more fixed effects than this for each observation, standard errors are over 2.5% too small.
_MANY_EFFECTS = 0.05


class Within:
    """The rows and the dummies of a model with absorbed fixed effects.

    Creating it drops the singletons from the frame, so build all the frame's designs first.
    """

    def __init__(self, frame: ModelFrame, designs: Sequence[Design]) -> None:
        absorbing.require_concrete(
            ([design.values for design in designs], frame.row_weights, frame.clusters)
        )
        self.frame, self.factors = frame, frame.factors
        self.dropped = {"Singletons dropped": 0, "Separated rows dropped": 0}
        self.drop_separated(np.zeros(frame.table.rows, bool))

    def drop_separated(self, separated: np.ndarray) -> None:
        """Drop these rows, and any that are then singletons."""
        frame = self.frame
        frame.keep = frame.keep & ~separated
        is_singleton = absorbing.singletons(
            self.factors, np.asarray(frame.options.frequencies(frame.row_weights))
        )
        frame.keep = frame.keep & ~is_singleton
        self.dropped["Separated rows dropped"] += int(separated.sum())
        self.dropped["Singletons dropped"] += int(is_singleton.sum())
        self.row_weights = np.asarray(frame.row_weights)
        self.rows = np.flatnonzero(self.row_weights > 0)
        if not len(self.rows):
            raise InputError(
                f"No rows are left: each has an effect of {listing(x.name for x in self.factors)} "
                "to itself, or is fitted perfectly by one. Absorb coarser groups."
            )
        self.codes = [self.used_rows_of(factor.codes) for factor in self.factors]
        self.dummies = Dummies(self.codes, [len(factor.levels) for factor in self.factors])
        pairs = zip(self.codes, self.dummies.sizes, strict=True)
        self.level_is_used = [np.bincount(codes, minlength=size) > 0 for codes, size in pairs]

    def projection(self, factor: np.ndarray | float = 1.0) -> Projection:
        """The projection on the dummies of the used rows, with their weights times `factor`."""
        return Projection(self.dummies, self.used_rows_of(self.row_weights) * factor)

    def on_all_rows(self, values: np.ndarray) -> np.ndarray:
        """Expand values for the used rows to the whole table, with zeros elsewhere."""
        if len(self.rows) == len(self.row_weights):
            return values
        all_rows = np.zeros((len(self.row_weights), *values.shape[1:]))
        all_rows[self.rows] = values
        return all_rows

    def used_rows_of(self, values: AnyArray) -> np.ndarray:
        """Select the used rows from values for the whole table."""
        return np.asarray(values if len(self.rows) == len(self.row_weights) else values[self.rows])

    def demeaned(
        self, design: Design, projection: Projection, role: str | None = None
    ) -> tuple[Design, list[np.ndarray]]:
        """The design with the fixed effects partialled out, and each factor's table of those
        effects. Given a `role`, which names the columns in a note, absorbed and collinear columns
        are dropped."""
        design = design if role is None else design.without_intercept()
        residuals, tables = projection.within(self.used_rows_of(design.values))
        within = design._replace(values=self.on_all_rows(residuals))
        if role is None:
            return within, tables
        varies = np.asarray(residuals.any(axis=0))
        if not varies.all():
            names = listing(np.array(design.names)[~varies])
            self.frame.notes.append(
                f"Dropped from the {role}, as the fixed effects absorb them: {names}."
            )
        within = self.frame.without_collinear(within.select(varies), role)
        return within, [table[:, np.isin(design.names, within.names)] for table in tables]

    @property
    def degrees_of_freedom(self) -> int:
        clusters = self.frame.clusters if self.frame.options.cov.sampling.has_clusters else []
        return absorbing.degrees_of_freedom(self.codes, [self.used_rows_of(x) for x in clusters])

    def effects(self, outcome: list[np.ndarray], regressors: list[np.ndarray]) -> Effects:
        """The fixed effects for predictions, from those removed from the outcome and the
        regressors."""
        tables = []
        for level_is_used, y, x in zip(self.level_is_used, outcome, regressors, strict=True):
            table = np.where(level_is_used[:, None], np.column_stack([y, x]), np.nan)
            tables.append(np.vstack([table, np.full(table.shape[1], np.nan)]))
        return Effects(
            tables=tuple(tables),
            codes=tuple(factor.codes for factor in self.factors),
            columns=tuple(factor.columns for factor in self.factors),
            levels=tuple(factor.levels for factor in self.factors),
        )

    def _annotate(self, result: gj.Result) -> gj.Result:
        """Add the absorbed factors and the counts of dropped rows to a result."""
        counts = map(np.count_nonzero, self.level_is_used)
        sets = ", ".join(
            f"{x.name} ({count:,})" for x, count in zip(self.factors, counts, strict=True)
        )
        dropped = {label: count for label, count in self.dropped.items() if count}
        notes = []
        if self.frame.absorbed_df > _MANY_EFFECTS * self.row_weights.sum():
            note = (
                f"The fixed effects use {self.frame.absorbed_df:,} degrees of freedom, which these "
                "standard errors do not allow for."
            )
            if not has_finite_df(self.frame.options.cov):
                note += " gj.with_se(result, small_sample=True) does, as reghdfe would."
            notes.append(note)
        missing = result.diagnostics.dropped - sum(dropped.values())
        result = replace(result, diagnostics=replace(result.diagnostics, dropped=missing))
        return result.annotate(details={ABSORBED: sets, **dropped}, notes=notes)

    def fit(
        self,
        moments: gj.Instrumented,
        data: Data,
        start: Params,
        method: gj.Method | MethodName,
    ) -> gj.Result:
        """Fit moments whose fixed effects are solved out. `data` must have NaN in the rows that the
        frame does not keep."""
        self.frame.absorbed_df = self.degrees_of_freedom
        options = dataclasses.replace(self.frame.options, missing="drop")
        try:
            result = options.fit(Absorbed(moments, self.frame.absorbed_df), data, start, method)
        except GMMError as error:
            error.result = None if error.result is None else self._annotate(error.result)
            raise
        return self._annotate(result)
