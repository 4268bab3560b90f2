"""Functions of the parameters: their standard errors, and the Wald test."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._errors import InputError
from gmmjax._inference import guards, nulls, outcomes
from gmmjax._inputs import functions, outputs
from gmmjax._keywords import checks_keywords, renamed
from gmmjax._numerics.arrays import epsilon, is_traced, safe_sqrt
from gmmjax._numerics.implicit import valid_if
from gmmjax._numerics.linalg import unit_scale, whitener
from gmmjax._results.estimates import Estimates
from gmmjax._results.hypothesis import TestResult
from gmmjax._results.result import Result
from gmmjax._solvers.region import Region
from gmmjax._tracing import compiling
from gmmjax._tracing.programs import Program
from gmmjax._typing import Params, ParamsFunction, Restriction

_ROUNDINGS = 64  # an allowance for the rounding errors that add up in A V A'


def transformed_cov(matrix: Array, cov: Array) -> Array:
    """A V A', with exact zeros for the rows whose variance is only rounding error."""
    product = matrix @ cov @ matrix.T
    uncancelled = (jnp.abs(matrix) @ safe_sqrt(jnp.diagonal(cov))) ** 2
    constant = jnp.abs(jnp.diagonal(product)) <= _ROUNDINGS * epsilon() * uncancelled
    return jnp.where(constant | constant[:, None], 0, product)


@compiling.jit
def _propagate(function: Program, theta: Array, vcov: Array) -> tuple[Array, Array]:
    def with_value(theta: Array) -> tuple[Array, Array]:
        value = function(theta)[0]
        return value, value

    jacobian, value = jax.jacfwd(with_value, has_aux=True)(theta)
    return value, transformed_cov(jacobian, vcov)


def free_part(result: Result) -> tuple[Array, Array]:
    free = result._layout.free
    assert result.vcov is not None
    if not result._layout.fixed:
        return result.estimates, result.vcov
    return result.estimates[free], result.vcov[np.ix_(free, free)]


@checks_keywords
def delta_method(result: Result, function: ParamsFunction) -> Estimates:
    """A function of the parameters with its covariance H V H', where H = ∂h/∂θ'.

    Args:
        result: A fit. V is its `vcov`, so the errors follow its `se`.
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
    value, vcov = _propagate(program, *free_part(result))
    return Estimates(value, vcov, result.df_resid, tuple(names))


class _Wald(NamedTuple):
    stat: Array
    df: Array
    is_contradictory: Array


def distinct_restrictions(
    restriction: Program, known: Region, theta: Array, vcov: Array
) -> tuple[Array, Array]:
    """The restrictions that do not follow from earlier ones or from the fit's constraints, and
    whether the others contradict those."""
    if restriction.output_size == 1 and known.constraint is None:
        return jnp.ones(1, bool), jnp.array(False)
    null = known.with_constraint(restriction, theta)
    theta, scale = jax.lax.stop_gradient((theta, unit_scale(vcov)))
    # Nonlinear restrictions may follow from one another only where they hold.
    nearest = null.project(theta, scale)
    is_met = null.satisfied(nearest, scale)
    distinct = null.binding(jnp.where(is_met, nearest, theta))[known.restrictions :]
    return distinct, ~is_met & ~distinct.all()


@compiling.jit
def _wald(restriction: Program, known: Region, theta: Array, vcov: Array) -> _Wald:
    value, cov = _propagate(restriction, theta, vcov)
    distinct, is_contradictory = distinct_restrictions(restriction, known, theta, vcov)
    stat = jnp.sum((whitener(cov, distinct) @ value) ** 2)
    is_test = distinct.any() & ~is_contradictory
    return _Wald(valid_if(is_test, stat), distinct.sum(), is_contradictory)


def wald_statistic(result: Result, restriction: Program) -> tuple[Array, Array]:
    """h'(H V H')⁻¹h on the restrictions that do not follow from others, and their number."""
    constraint = None if result._fit is None else result._fit.problem.region.constraint
    theta, vcov = free_part(result)
    stat, df, is_contradictory = _wald(restriction, Region(constraint=constraint), theta, vcov)
    if is_traced((stat, vcov)) or not np.isnan(stat) or not np.isfinite(vcov).all():
        return stat, df
    if is_contradictory:
        raise InputError(
            "The restrictions contradict one another, the fit's `constraint` or a fixed value, so "
            "no parameters satisfy them. Correct them."
        )
    clusters = result.diagnostics.clusters
    if clusters is not None and df >= np.min(clusters):
        raise InputError(
            f"There are {df} restrictions but only {np.min(clusters)} clusters, so their "
            "covariance is singular. Test fewer at a time."
        )
    raise InputError(
        "The restrictions are not finite at the estimate, or their covariance is singular: one "
        "follows from the fit's `constraint`, involves no free parameter, or rests on too few "
        "observations. Remove it."
    )


@checks_keywords
@renamed(old="restriction", new="null")
def wald_test(result: Result, null: Restriction) -> TestResult:
    """The Wald test of h(θ) = 0: h'(H V H')⁻¹h is chi-square, with H = ∂h/∂θ' and V the result's
    `vcov` (Newey and West, 1987). After `with_se(result, small_sample=True)` it is an F test.
    Restrictions that follow from the others do not count.

    Args:
        result: A fit by any method.
        null: A JAX function h of the parameters that is zero under the null hypothesis, or a dict
            of values such as `{"educ": 0.0}`.

    Example:
        >>> import gmmjax as gj
        >>> result = gj.fit(lambda mean, x: x - mean, [1.0, 2.0, 6.0], 0)
        >>> print(gj.wald_test(result, {"theta": 1}))
        Wald test: chi2(1) = 2.5714, p = 0.1088. Null: theta = 1.
    """
    guards.require_result(result)
    program, description = nulls.read_restriction(result._layout, null)
    stat, df = wald_statistic(result, program)
    return outcomes.chi2_or_f(result, stat, df, description, "Wald test")
