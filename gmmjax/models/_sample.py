"""The rows of a cross-section or time series that a model with formulas can use."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd

import gmmjax as gj
from gmmjax.models import _formula, _linalg
from gmmjax.models._checks import drops_missing, is_traced, listing, namespace
from gmmjax.models._formula import Design, Recipe, Terms
from gmmjax.models._table import Table, absent


def read_variables(table: Table, terms: Terms, drop: bool) -> tuple[dict[str, Any], Any]:
    """The variables of some terms, and the rows in which any of them is missing."""
    columns, missing = {}, np.zeros(table.rows, bool)
    for name, categorical in _formula.variables(terms, table.names).items():
        columns[name] = values = _formula.read(table, name, categorical)
        marks = np.where(values.isna(), np.nan, 0) if isinstance(values, pd.Series) else values
        missing = missing | absent(marks, f"Column {name!r}", drop)
    return columns, missing


def _outcome_variables(table: Table, terms: Terms) -> dict[str, Any]:
    """A column that is itself the outcome must be numeric. An expression may compare labels."""
    names = _formula.variables(terms, table.names)
    if terms[0].factors[0].eval_method.value == "lookup":
        return {name: table.numbers(name) for name in names}
    return {name: _formula.read(table, name) for name in names}


class Sample:
    """Reads the variables of some terms, with the weights and clusters of a fit.

    Incomplete rows stay in place as NaN. `fit` drops and counts them, and keeps the distance
    between the others under `HAC`.

    Attributes:
        keep: The complete rows.
        notes: What was left out as collinear.
    """

    def __init__(self, data: Any, terms: Terms, cov: Any, options: Mapping[str, Any]) -> None:
        self.table = table = Table(data)
        self.options, self.drop, self.notes = dict(options), drops_missing(options), list[str]()
        self.columns, missing = read_variables(table, terms, self.drop)
        self.weights, self.cov = None, cov
        if (source := options.get("weights")) is not None:
            self.weights = self.options["weights"] = table.weights(source)
            missing = missing | absent(self.weights, table.raw(source, "weights")[1], self.drop)
        if isinstance(cov, gj.Cluster):
            labels = []
            for source in cov.groups:
                codes = table.codes(source, "cluster labels")
                missing = missing | absent(codes, table.raw(source, "cluster labels")[1], self.drop)
                labels.append(codes if is_traced(codes) else np.nan_to_num(codes))
            self.cov = gj.Cluster(*labels, center=cov.center)
        self.keep = ~missing
        self._require_rows()

    def _require_rows(self) -> None:
        if not is_traced(self.keep) and not self.keep.any():
            raise gj.InputError("Every row has a missing value in a column that the model reads.")

    def _checked(self, design: Design) -> Design:
        """Also leave out the rows in which a transformation is not defined."""
        xp = namespace(design.values, self.keep)
        if xp is not np:
            self.keep = self.keep & ~xp.isnan(design.values).any(axis=1)
        elif not np.isfinite(design.values[self.keep]).all():
            for name, values in zip(design.names, design.values.T, strict=True):
                values = np.where(self.keep, values, 0)
                self.keep = self.keep & ~absent(values, f"The term {name}", self.drop)
            self._require_rows()
        return design

    def design(self, terms: Terms) -> Design:
        return self._checked(_formula.design(terms, self.columns, self.keep))

    def outcome(self, terms: Terms) -> Design:
        columns = _outcome_variables(self.table, terms)
        return self._checked(_formula.one_column(_formula.design(terms, columns, self.keep)))

    @property
    def mass(self) -> Any:
        """Each row's weight, or zero. Read it once all the designs are made."""
        weights = 1.0 if self.weights is None else self.weights
        return namespace(self.keep, weights).where(self.keep, weights, 0)

    def filled(self, values: Any) -> Any:
        return namespace(values, self.keep).where(self.keep, values.T, 0).T

    def pruned(self, design: Design, role: str) -> Design:
        """The design without the columns that earlier ones span, if their values are known."""
        if is_traced((design.values, self.mass)):
            return design
        values = self.filled(design.values)
        keep = _linalg.independent((values.T * self.mass) @ values)
        if not keep.all():
            dropped = listing(np.array(design.names)[~keep])
            self.notes.append(f"Dropped from the {role}, as collinear with the others: {dropped}.")
        return design.only(keep)


class Regression(eqx.Module):
    """A fitted equation whose mean is a function of x'b. It is `result.model`.

    Attributes:
        coefficients: b, in the order of `names`.
    """

    coefficients: Any
    _outcome: Any
    _regressors: Any
    names: tuple[str, ...] = eqx.field(static=True)
    _recipes: tuple[Recipe, Recipe] = eqx.field(static=True)
    _mean: Any = eqx.field(static=True)

    def __init__(self, coefficients: Any, outcome: Design, regressors: Design, mean: Any = None):
        self.coefficients, self.names, self._mean = coefficients, regressors.names, mean
        self._outcome, self._regressors = outcome.values[:, 0], regressors.values
        self._recipes = outcome.recipe, regressors.recipe

    def predict(self, data: Any = None) -> Any:
        """The fitted mean of each row of `data`, or of the fit's own. NaN if it is incomplete."""
        regressors = self._regressors
        if data is not None:
            recipe = self._recipes[1]
            columns, missing = read_variables(Table(data), recipe.terms, True)
            design = _formula.design(recipe.terms, columns, ~missing, recipe.spec)
            if lacking := [name for name in self.names if name not in design.names]:
                raise gj.InputError(
                    f"The new data does not make the columns {listing(lacking)}. Give its "
                    "variables the types and shapes that they had in the fit."
                )
            regressors = design.only(np.isin(design.names, self.names)).values
        index = (regressors * self.coefficients[..., None, :]).sum(axis=-1)
        return index if self._mean is None else self._mean(index)

    def residuals(self, data: Any = None) -> Any:
        """The dependent variable less `predict(data)`."""
        outcome = self._outcome
        if data is not None:
            table, recipe = Table(data), self._recipes[0]
            columns = _outcome_variables(table, recipe.terms)
            _, missing = read_variables(table, recipe.terms, True)
            outcome = _formula.design(recipe.terms, columns, ~missing, recipe.spec).values[:, 0]
        return outcome - self.predict(data)
