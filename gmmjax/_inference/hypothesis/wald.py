"""The Wald test."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._errors import InputError
from gmmjax._inference import guards, nulls, outcomes
from gmmjax._inference.hypothesis.delta import free_estimates, value_and_cov
from gmmjax._keywords import checks_keywords, renamed
from gmmjax._numerics.arrays import is_traced
from gmmjax._numerics.implicit import valid_if
from gmmjax._numerics.linalg import unit_scale, whitener
from gmmjax._results.hypothesis import TestResult
from gmmjax._results.result import Result
from gmmjax._solvers.region import Region
from gmmjax._tracing import compiling
from gmmjax._tracing.programs import Program
from gmmjax._typing import Restriction


class _WaldStatistic(NamedTuple):
    stat: Array
    df: Array
    is_contradictory: Array


def independent_restrictions(
    restriction: Program, constraints: Region, theta: Array, vcov: Array
) -> tuple[Array, Array]:
    """Which restrictions do not follow from earlier ones or from the fit's constraints, and whether
    the remaining restrictions contradict them."""
    if restriction.output_size == 1 and constraints.constraint is None:
        return jnp.ones(1, bool), jnp.array(False)
    under_null = constraints.with_constraint(restriction, theta)
    theta, scale = jax.lax.stop_gradient((theta, unit_scale(vcov)))
    # Nonlinear restrictions may follow from one another only where they hold.
    nearest = under_null.project(theta, scale)
    is_met = under_null.satisfied(nearest, scale)
    is_independent = under_null.binding(jnp.where(is_met, nearest, theta))[
        constraints.restrictions :
    ]
    return is_independent, ~is_met & ~is_independent.all()


@compiling.jit
def _wald(restriction: Program, constraints: Region, theta: Array, vcov: Array) -> _WaldStatistic:
    value, cov = value_and_cov(restriction, theta, vcov)
    is_independent, is_contradictory = independent_restrictions(
        restriction, constraints, theta, vcov
    )
    stat = jnp.sum((whitener(cov, is_independent) @ value) ** 2)
    is_testable = is_independent.any() & ~is_contradictory
    return _WaldStatistic(valid_if(is_testable, stat), is_independent.sum(), is_contradictory)


def wald_statistic(result: Result, restriction: Program) -> tuple[Array, Array]:
    """h'(H V H')⁻¹h on the restrictions that do not follow from others, and their number."""
    constraint = None if result._fit is None else result._fit.problem.region.constraint
    theta, vcov = free_estimates(result)
    stat, df, is_contradictory = _wald(restriction, Region(constraint=constraint), theta, vcov)
    if is_traced((stat, vcov)):
        return stat, df
    # A failed fit gives NaN too, through no fault of the restrictions.
    is_untestable = np.isnan(stat) and np.isfinite(vcov).all()
    if not is_untestable:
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
