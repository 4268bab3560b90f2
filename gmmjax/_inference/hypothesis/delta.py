"""The delta method: standard errors for functions of the parameters."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._inference import guards
from gmmjax._inputs import functions, outputs
from gmmjax._keywords import checks_keywords
from gmmjax._numerics.arrays import epsilon, safe_sqrt
from gmmjax._results.estimates import Estimates
from gmmjax._results.result import Result
from gmmjax._tracing import compiling
from gmmjax._tracing.programs import Program
from gmmjax._typing import Params, ParamsFunction

_ROUNDING_ALLOWANCE = 64  # in machine epsilons, for the rounding errors that add up in A V A'


def transformed_cov(matrix: Array, cov: Array) -> Array:
    """A V A', with exact zeros for the rows whose variance is only rounding error."""
    product = matrix @ cov @ matrix.T
    upper_bound = (jnp.abs(matrix) @ safe_sqrt(jnp.diagonal(cov))) ** 2
    is_constant = jnp.abs(jnp.diagonal(product)) <= _ROUNDING_ALLOWANCE * epsilon() * upper_bound
    return jnp.where(is_constant | is_constant[:, None], 0, product)


@compiling.jit
def value_and_cov(function: Program, theta: Array, vcov: Array) -> tuple[Array, Array]:
    """h(θ) and its covariance H V H'."""

    def with_value(theta: Array) -> tuple[Array, Array]:
        value = function(theta)[0]
        return value, value

    jacobian, value = jax.jacfwd(with_value, has_aux=True)(theta)
    return value, transformed_cov(jacobian, vcov)


def free_estimates(result: Result) -> tuple[Array, Array]:
    """The estimates of the free parameters, and their covariance matrix."""
    free = result._layout.free
    assert result.vcov is not None
    if not result._layout.fixed:
        return result.estimates, result.vcov
    return result.estimates[free], result.vcov[np.ix_(free, free)]


@checks_keywords
def delta_method(result: Result, function: ParamsFunction) -> Estimates:
    """A function of the parameters with its covariance H V H', where H = ∂h/∂θ'.

    Args:
        result: A fit. V is its `vcov`, so the standard errors follow its `se`.
        function: A JAX function of the parameters that returns a number, an array, or a dict or
            list of those. Dict keys name the quantities.

    Example:
        >>> import gmmjax as gj
        >>> result = gj.fit(lambda mean, x: x - mean, [1.0, 2.0, 6.0], 0)
        >>> square = gj.delta_method(result, lambda mean: {"square": mean**2})
        >>> print(square.names, square.estimates.round(4), square.std_errors.round(4))
        ('square',) [9.] [7.4833]
    """
    guards.require_result(result)
    names: list[str] = []

    def named(params: Params) -> Array:
        vector, labels = outputs.as_vector(function(params), "h")
        names[:] = labels
        return vector

    given = named if callable(function) else function
    program = functions.trace_of_parameters(given, result._layout, "The function")
    value, vcov = value_and_cov(program, *free_estimates(result))
    return Estimates(value, vcov, result.df_resid, tuple(names))
