"""The rows of a cross-section or time series that a model with formulas can use."""

import dataclasses
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager

import numpy as np

from gmmjax._covariance.capabilities import label_sources
from gmmjax._errors import listing
from gmmjax._inputs import columns, labels, missing_values, tables
from gmmjax._inputs.missing_values import missing_rows
from gmmjax._inputs.tables import check_shape
from gmmjax._inputs.weights import read_weights
from gmmjax._numerics.arrays import is_traced, namespace
from gmmjax._numerics.least_squares import straightened
from gmmjax._typing import AnyArray, ColumnSource, Data
from gmmjax.models import _formula
from gmmjax.models._fixed_effects.absorbing import Grouping, read_factor
from gmmjax.models._formula import Terms
from gmmjax.models._formulas import matrices, memory
from gmmjax.models._formulas.matrices import Design, Variable
from gmmjax.models._formulas.timing import Timing
from gmmjax.models._options import FitOptions, Strings, as_list


class ModelFrame:
    """Reads the variables of some terms, with the weights and clusters of a fit.

    Incomplete rows stay in place as NaN. `fit` drops and counts them, and keeps the distance
    between the others under `HAC`.

    Attributes:
        keep: The complete rows.
        options: Those given, with the weights and the cluster labels as arrays.
        notes: Notes for the summary, such as which columns were dropped as collinear.
        factors: The sets of fixed effects to absorb.
        absorbed_df: The degrees of freedom that the fixed effects use, set when they are absorbed.
    """

    def __init__(
        self,
        data: Data,
        terms: Terms,
        options: FitOptions,
        absorb: Strings | None = None,
        timing: Timing | None = None,
        *,
        can_absorb: bool = False,
    ) -> None:
        self._remedy_for_dummies = memory.ABSORB_DUMMIES if can_absorb else memory.FEWER_DUMMIES
        self.table = tables.read_table(data)
        self.timing = timing
        self.drop = options.drops_missing
        self.notes: list[str] = []
        lags: list[str] = []
        if timing is not None:
            self.table, lags = timing.with_lags(self.table, terms, self.drop)
        if lags:  # the first periods have no lags, and are dropped whatever `missing` says
            options = dataclasses.replace(options, missing="drop")
        self.variables, missing = matrices.read_variables(self.table, terms, self.drop, lags=lags)
        self.keep = self._has_variables = ~missing
        self.weights = None if options.weights is None else self._read_weights(options.weights)
        are_times = options.cov.sampling.is_serial
        self.clusters = [
            self._read_clusters(source, are_times) for source in label_sources(options.cov)
        ]
        self.factors = [self._read_factor(name) for name in as_list(absorb)]
        self.absorbed_df = 0
        self.options = options.for_rows(self.weights, self.clusters)
        missing_values.require_rows(self.keep)

    def _drop_missing_rows(self, values: AnyArray, label: str) -> None:
        check_shape(values, label, self.table.rows)
        self.keep = self.keep & ~missing_rows(values, label, self.drop)

    def _read_weights(self, source: ColumnSource) -> AnyArray:
        values, label = read_weights(self.table, source)
        weights = columns.floats(values, label)
        self._drop_missing_rows(weights, label)
        return weights

    def _read_factor(self, name: str) -> Grouping:
        factor = read_factor(self.table, name)
        self._drop_missing_rows(labels.with_nan(factor.codes), f"Column {factor.name!r}")
        return factor

    def _read_clusters(self, source: ColumnSource, are_times: bool) -> AnyArray:
        codes, label = labels.read(self.table, source, are_times)
        codes = labels.with_nan(codes)
        self._drop_missing_rows(codes, label)
        # A row without a label has no weight, so any cluster will do for it.
        return codes if is_traced(codes) else np.nan_to_num(codes).astype(int)

    def _drop_undefined_rows(self, design: Design) -> Design:
        """Exclude the rows in which a transformation, such as a logarithm, is not defined."""
        if is_traced((design.values, self.keep)):
            self.keep = self.keep & ~missing_values.nan_rows(design.values)
        elif not np.isfinite(self.filled(design.values)).all():
            for name, values in zip(design.names, design.values.T, strict=True):
                self._drop_missing_rows(self.filled(values), f"The term {name}")
            missing_values.require_rows(self.keep)
        return design

    def _build(self, terms: Terms, variables: Mapping[str, Variable]) -> Design:
        # A lag may come from a row that some other term has ruled out.
        rows = self._has_variables if _formula.uses_row_order(terms) else self.keep
        return matrices.build(terms, variables, rows)

    def _within_memory(
        self, designs: Sequence[Terms], variables: Mapping[str, Variable]
    ) -> AbstractContextManager[None]:
        sizes = {terms: matrices.term_sizes(terms, variables, self.keep) for terms in set(designs)}
        return memory.checked(
            self.table.rows,
            [sizes[terms] for terms in designs],
            self._remedy_for_dummies,
            is_traced=is_traced((variables, self.keep)),
        )

    def designs(self, *term_lists: Terms) -> list[Design]:
        """Build the design matrix of each list of terms, if all of them fit in memory together."""
        with self._within_memory(term_lists, self.variables):
            return [self._design(terms) for terms in term_lists]

    def _design(self, terms: Terms) -> Design:
        design = self._build(terms, self.variables)
        for term in terms:
            note = f"{term} makes no column: it has one level, or other terms cover it."
            if term not in design.column_terms and note not in self.notes:
                self.notes.append(note)
        return self._drop_undefined_rows(design)

    def outcome(self, terms: Terms) -> Design:
        """Build the dependent variable, which must be one numeric column."""
        variables = matrices.read_outcome(self.table, terms)
        with self._within_memory([terms], variables):
            return self._drop_undefined_rows(
                matrices.require_one_column(self._build(terms, variables))
            )

    @property
    def row_weights(self) -> AnyArray:
        """Each row's weight, which is zero for an incomplete row. The weights add up to the number
        of observations. Building a design can exclude more rows, so read this after the last."""
        weights = 1.0 if self.weights is None else self.weights
        return self.options.normalised(namespace((self.keep, weights)).where(self.keep, weights, 0))

    def filled(self, values: AnyArray, fill: float = 0) -> AnyArray:
        """The values, with `fill` in the incomplete rows."""
        if not is_traced(self.keep) and self.keep.all():
            return values
        return namespace((values, self.keep)).where(self.keep, values.T, fill).T

    def with_nan_rows(self, values: AnyArray) -> AnyArray:
        """The values, with NaN in the incomplete rows, which tells `fit` to drop those."""
        return self.filled(values, np.nan)

    def without_collinear(self, design: Design, role: str) -> Design:
        """Drop the columns that earlier ones span, with a note. Traced columns all stay."""
        if is_traced((design.values, self.row_weights)):
            return design
        keep = straightened(self.filled(design.values), self.row_weights).keep
        if not keep.all():
            dropped = listing(np.array(design.names)[~keep])
            self.notes.append(f"Dropped from the {role}, as collinear with the others: {dropped}.")
        return design.select(keep)
