"""How the estimates depend on each observation."""

import jax
import jax.numpy as jnp
from jax import Array

from gmmjax._errors import InputError
from gmmjax._estimators.capabilities import for_rows
from gmmjax._fit.fit import model_of
from gmmjax._fit.fitted import Fitted
from gmmjax._keywords import checks_keywords
from gmmjax._numerics.arrays import replace
from gmmjax._numerics.implicit import valid_if
from gmmjax._results.result import Result
from gmmjax._tracing import compiling


def with_scaled_rows(fitted: Fitted, factor: Array) -> Fitted:
    """The model with each row's weight multiplied by its `factor`. A weight of zero, unlike a
    frequency of zero, also takes the row out of its cluster's sum and of the autocovariances."""
    moments = replace(fitted.problem.moments.scaled(factor), in_place=False)
    problem = replace(fitted.problem, moments=moments)
    return replace(fitted, problem=problem, method=for_rows(fitted.method, moments.mass))


def differentiable_fit(fitted: Fitted, factor: Array) -> Fitted:
    """The fit as a differentiable function of `factor`. Evaluate it only at the factor with which
    the estimate was found."""
    return with_scaled_rows(fitted, factor).reweighted(jnp.ones_like(factor))


def in_original_rows(result: Result, values: Array) -> Array:
    """Values for the fitted rows, spread over the user's rows, with zeros for dropped ones."""
    if result._rows is None:
        return values
    rows = jnp.flatnonzero(result._rows, size=len(values))
    return jnp.zeros((len(result._rows), *values.shape[1:]), values.dtype).at[rows].set(values)


def identified_model(result: Result) -> Fitted:
    """The result's model, which must have at least as many moments as parameters."""
    fitted = model_of(result)
    if result.vcov is None:
        raise InputError("Influence is not defined with more parameters than moments.")
    return fitted


@compiling.jit
def _influence(fitted: Fitted, is_valid: Array) -> Array:
    ones = jnp.ones(fitted.problem.moments.rows)
    jacobian = jax.jacrev(lambda factor: differentiable_fit(fitted, factor).estimate.theta)(ones)
    return valid_if(is_valid, jacobian.T)


@checks_keywords
def influence(result: Result) -> Array:
    """The derivative of each estimate in the logarithm of each row's weight (Hampel, 1974).

    Removing row i changes the estimates by about `-influence[i]`, and removing several by about
    minus their sum. The derivative is that of the whole estimator, so it includes the row's
    effect on an estimated weight matrix and on earlier stages.

    Returns:
        A row for each row of the data, zero where it was dropped as missing, and a column for each
        of `result.names`. It is NaN after a failed fit.

    Example:
        >>> import gmmjax as gj
        >>> print(gj.influence(gj.fit(lambda mean, x: x - mean, [1.0, 2.0, 6.0], 0)).ravel())
        [-0.66666667 -0.33333333  1.        ]
    """
    fitted = identified_model(result)
    derivatives = _influence(fitted, result.converged & result.diagnostics.has_std_errors)
    if result._layout.fixed:
        blank = jnp.zeros((len(derivatives), len(result.names)))
        derivatives = blank.at[:, result._layout.free].set(derivatives)
    return in_original_rows(result, derivatives)
