"""A model's frame once its effects are absorbed: the rows that are left, and their variation."""

import dataclasses
from collections.abc import Sequence

import numpy as np

import gmmjax as gj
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

_MANY_EFFECTS = 0.05  # of the observations; beyond this the errors are over 2.5% too small


class Within:
    """Make it once all of the frame's designs are made. It leaves out the singletons."""

    def __init__(self, frame: ModelFrame, designs: Sequence[Design]) -> None:
        absorbing.require_known(([design.values for design in designs], frame.mass, frame.clusters))
        self.frame, self.factors = frame, frame.factors
        self.dropped = {"Singletons dropped": 0, "Separated rows dropped": 0}
        self.leave_out(np.zeros(frame.table.rows, bool))

    def leave_out(self, separated: np.ndarray) -> None:
        """Drop these rows, and any that are then singletons."""
        frame = self.frame
        frame.keep = frame.keep & ~separated
        alone = absorbing.singletons(
            self.factors, np.asarray(frame.options.frequencies(frame.mass))
        )
        frame.keep = frame.keep & ~alone
        self.dropped["Separated rows dropped"] += int(separated.sum())
        self.dropped["Singletons dropped"] += int(alone.sum())
        self.mass = np.asarray(frame.mass)
        self.rows = np.flatnonzero(self.mass > 0)
        if not len(self.rows):
            raise InputError(
                f"No rows are left: each has an effect of {listing(x.name for x in self.factors)} "
                "to itself, or is fitted perfectly by one. Absorb coarser groups."
            )
        self.codes = [self.taken(factor.codes) for factor in self.factors]
        self.dummies = Dummies(self.codes, [len(factor.levels) for factor in self.factors])
        pairs = zip(self.codes, self.dummies.sizes, strict=True)
        self.is_seen = [np.bincount(codes, minlength=size) > 0 for codes, size in pairs]

    def projection(self, factor: np.ndarray | float = 1.0) -> Projection:
        """On the `rows`, with their weights times a factor."""
        return Projection(self.dummies, self.taken(self.mass) * factor)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Values for the `rows`, with zeros for the table's other rows."""
        if len(self.rows) == len(self.mass):
            return values
        every = np.zeros((len(self.mass), *values.shape[1:]))
        every[self.rows] = values
        return every

    def taken(self, values: AnyArray) -> np.ndarray:
        """The reverse."""
        return np.asarray(values if len(self.rows) == len(self.mass) else values[self.rows])

    def demeaned(
        self, design: Design, projection: Projection, role: str | None = None
    ) -> tuple[Design, list[np.ndarray]]:
        """The design less its effects, and those. Given a `role`, the columns that the effects or
        earlier columns explain are dropped, with a note."""
        design = design if role is None else design.without_intercept()
        residuals, tables = projection.within(self.taken(design.values))
        within = design._replace(values=self.spread(residuals))
        if role is None:
            return within, tables
        varies = np.asarray(residuals.any(axis=0))
        if not varies.all():
            names = listing(np.array(design.names)[~varies])
            self.frame.notes.append(
                f"Dropped from the {role}, as the effects absorb them: {names}."
            )
        within = self.frame.pruned(within.only(varies), role)
        return within, [table[:, np.isin(design.names, within.names)] for table in tables]

    @property
    def degrees_of_freedom(self) -> int:
        clusters = self.frame.clusters if self.frame.options.cov.has_clusters else []
        return absorbing.degrees_of_freedom(self.codes, [self.taken(x) for x in clusters])

    def effects(self, outcome: list[np.ndarray], regressors: list[np.ndarray]) -> Effects:
        """For predictions, from the effects in the outcome and in the regressors."""
        tables = []
        for is_seen, y, x in zip(self.is_seen, outcome, regressors, strict=True):
            table = np.where(is_seen[:, None], np.column_stack([y, x]), np.nan)
            tables.append(np.vstack([table, np.full(table.shape[1], np.nan)]))
        return Effects(
            tables=tuple(tables),
            codes=tuple(factor.codes for factor in self.factors),
            columns=tuple(factor.columns for factor in self.factors),
            levels=tuple(factor.levels for factor in self.factors),
        )

    def _annotated(self, result: gj.Result) -> gj.Result:
        counts = map(np.count_nonzero, self.is_seen)
        sets = ", ".join(
            f"{x.name} ({count:,})" for x, count in zip(self.factors, counts, strict=True)
        )
        dropped = {label: count for label, count in self.dropped.items() if count}
        notes = []
        if self.frame.absorbed > _MANY_EFFECTS * self.mass.sum():
            remedy = " gj.with_se(result, small_sample=True) does, as reghdfe would."
            notes.append(
                f"The effects use {self.frame.absorbed:,} degrees of freedom, which these errors "
                f"do not allow for.{remedy * (not self.frame.options.cov.has_finite_df)}"
            )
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
        """`data` must mark the rows that the frame does not keep."""
        self.frame.absorbed = self.degrees_of_freedom
        options = dataclasses.replace(self.frame.options, missing="drop")
        try:
            result = options.fit(Absorbed(moments, self.frame.absorbed), data, start, method)
        except GMMError as error:
            error.result = None if error.result is None else self._annotated(error.result)
            raise
        return self._annotated(result)
