"""A fitted equation, for predictions and residuals. Stored results name this module."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._errors import InputError, listing
from gmmjax._inputs import tables
from gmmjax._inputs.tables import Dataset
from gmmjax._numerics.arrays import is_traced, namespace
from gmmjax._typing import AnyArray, Data
from gmmjax.models._coefficients import Start, coefficient_vector
from gmmjax.models._formula import Recipe, Terms
from gmmjax.models._formulas import matrices, memory
from gmmjax.models._formulas.matrices import Design


class Regression(eqx.Module):
    """A fitted equation whose mean is a function of x'b: x'b itself, exp(x'b) or Φ(x'b).

    It is the `result.model` of `iv`, `exponential` and `probit`, and `system` gives a dict of
    them. It survives pickling with its result, and is not made directly.

    Attributes:
        coefficients: b, in the order of `names`.
        names: The columns of x.
        first_stage: After `iv` with `first=True`, a `Result` for each endogenous regressor.
        reduced_form: With `first=True`, the regression of the outcome on the instruments.

    Example:
        >>> import gmmjax as gj
        >>> result = gj.models.iv("y ~ x", {"y": [1, 3, 5, 7], "x": [0, 0, 1, 1]})
        >>> print(result.model.predict({"x": [0.5, 2]}).round(3))
        [ 4. 10.]
    """

    coefficients: Array
    _outcome: AnyArray
    _regressors: AnyArray
    names: tuple[str, ...] = eqx.field(static=True)
    _recipes: tuple[Recipe, Recipe] = eqx.field(static=True)  # of the outcome and the regressors
    _mean: Callable[[Array], Array] | None = eqx.field(static=True)

    def __init__(
        self,
        coefficients: Array,
        outcome: Design,
        regressors: Design,
        mean: Callable[[Array], Array] | None = None,
    ) -> None:
        self.coefficients = coefficients
        self._outcome = outcome.values[:, 0]
        self._regressors = regressors.values
        self.names = regressors.names
        self._recipes = outcome.recipe, regressors.recipe
        self._mean = mean

    def _table(self, data: Data, terms: Terms) -> Dataset:
        return tables.read_table(data)

    def _slopes(self, params: Start) -> Array:
        return coefficient_vector(params, self.names)

    def _offset(self, data: Data | None, slopes: Array) -> Array | float:
        """The part of the index that is not x'b, such as absorbed fixed effects."""
        return 0.0

    def predict(self, data: Data | None = None, *, params: Start | None = None) -> Array:
        """The fitted mean of each row, or NaN for one that lacks a value.

        Args:
            data: A table or a dict of arrays with the regressors' variables. Categories, and
                the means that `center` subtracts, are those of the fit. The default is the
                fit's own data.
            params: Other values of the parameters, keyed as `result.params` is. With these,
                `gj.delta_method` gives standard errors for predictions and marginal effects.
        """
        regressors = self._regressors
        if data is not None:
            table, recipe = self._table(data, self._recipes[1].terms), self._recipes[1]
            variables, missing = matrices.read_variables(
                table, recipe.terms, True, recipe.categorical
            )
            sizes = matrices.term_sizes(recipe.terms, variables, ~missing, recipe.spec)
            with memory.checked(
                table.rows, [sizes], memory.FEWER_DUMMIES, is_traced=is_traced(variables)
            ):
                design = matrices.build(recipe.terms, variables, ~missing, recipe.spec)
            if absent := [name for name in self.names if name not in design.names]:
                raise InputError(
                    f"The new data does not make the columns {listing(absent)}. Give its "
                    "variables the types and shapes that they had in the fit."
                )
            regressors = design.select(np.isin(design.names, self.names)).values
        slopes = self.coefficients if params is None else self._slopes(params)
        # A row without a value must not spoil the derivatives of the others.
        xp = namespace(regressors)
        offset = self._offset(data, slopes)
        is_missing = xp.isnan(regressors).any(axis=-1) | jnp.isnan(offset)
        index = (slopes[..., None, :] * xp.nan_to_num(regressors)).sum(axis=-1)
        index = index + jnp.nan_to_num(offset)
        return jnp.where(is_missing, jnp.nan, index if self._mean is None else self._mean(index))

    def residuals(self, data: Data | None = None) -> AnyArray:
        """The dependent variable minus `predict(data)`.

        Args:
            data: As in `predict`, with the dependent variable as well.
        """
        outcome = self._outcome
        if data is not None:
            table, recipe = self._table(data, self._recipes[0].terms), self._recipes[0]
            variables = matrices.read_outcome(table, recipe.terms)
            _, missing = matrices.read_variables(table, recipe.terms, True)
            outcome = matrices.build(recipe.terms, variables, ~missing, recipe.spec).values[:, 0]
        return outcome - self.predict(data)
