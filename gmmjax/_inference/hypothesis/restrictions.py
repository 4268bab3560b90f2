"""Tests of restrictions that estimate the restricted model."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import Array

from gmmjax._errors import Status, warn
from gmmjax._estimators.capabilities import is_tilting
from gmmjax._estimators.quadratic import overidentification
from gmmjax._fit.fit import model_of
from gmmjax._fit.fitted import Fitted
from gmmjax._fit.padding import padded
from gmmjax._inference import guards, nulls, outcomes
from gmmjax._inference.hypothesis import stages
from gmmjax._inference.hypothesis.wald import wald_statistic
from gmmjax._inference.objective import constrained
from gmmjax._inference.resampling import likelihood_ratios
from gmmjax._keywords import checks_keywords, renamed
from gmmjax._numerics.arrays import tolerances
from gmmjax._numerics.implicit import valid_if
from gmmjax._results.hypothesis import TestResult
from gmmjax._results.result import Result
from gmmjax._solvers.criterion import first_failure
from gmmjax._tracing import compiling
from gmmjax._tracing.programs import Program
from gmmjax._typing import Key, Restriction


@compiling.jit
def _involved_parameters(restriction: Program, theta: Array) -> Array:
    """The parameters on which the restriction depends."""
    return jnp.any(jax.jacfwd(lambda x: restriction(x)[0])(theta) != 0, axis=0)


def _statistic(
    fitted: Fitted,
    restriction: Program,
    values: Array,
    *,
    tested: tuple[int, ...] | None,
    is_lm: bool,
) -> tuple[Array, Array]:
    """The distance or LM statistic, and the status of the fit under the null. If the null gives
    `values` to the `tested` parameters, they are fixed at them. Otherwise it is a constraint."""
    objective, lowest = stages.criterion(
        fitted, _involved_parameters(restriction, fitted.estimate.theta)
    )
    if tested is None:
        theta, stat, status = objective.restricted(restriction)
    else:
        theta, stat, status = objective.concentrated(tested, values)
    if not is_lm:
        return stat - lowest, status

    problem, root = objective.problem, objective.root
    mean, jacobian = problem.moments.mean_and_jacobian(theta)
    if objective.method is not None:
        moment_cov = problem.cov.estimate(problem.moments, theta)
        root = objective.screen.inverse_root(problem.cov, moment_cov)
    # Removing the part that the restricted model can fit changes nothing at a GMM minimum. For
    # CUE and the EL family, whose first-order conditions differ, it gives Neyman's C(α) form.
    under_null = overidentification(constrained(problem, restriction), theta, mean, jacobian, root)
    without_null = overidentification(problem, theta, mean, jacobian, root)
    outside = (jnp.isinf(stat), Status.OUTSIDE_CONVEX_HULL)
    status = first_failure(outside, otherwise=status)
    return valid_if(jnp.isfinite(stat), under_null - without_null), status


_compiled_statistic = compiling.jit(_statistic, "tested", "is_lm")


def _test_restrictions(
    result: Result,
    null: Restriction,
    name: str,
    is_lm: bool,
    key: Key | None = None,
    reps: int = outcomes.DEFAULT_REPS,
) -> TestResult:
    fitted = model_of(result)
    guards.require_result(result)
    program, description = nulls.read_restriction(result._layout, null)
    if is_lm or not fitted.estimate.stage_roots:
        guards.require_efficient(fitted, f"The {name}")
    else:
        stages.require_criterion(
            fitted, _involved_parameters(program, fitted.estimate.theta), f"The {name}"
        )
    tested, values = None, None
    if isinstance(null, Mapping):
        tested, values, _ = nulls.read_point(result._layout, null, fitted.problem.region)
    wald, df = wald_statistic(result, program)
    is_testable = ~result.diagnostics.has_std_errors | ~jnp.isnan(wald)
    stat, status = _compiled_statistic(padded(fitted), program, values, tested=tested, is_lm=is_lm)
    outcomes.raise_if_failed(
        result,
        status,
        "The fit under the null",
        "Check that the restrictions can be met and that the moments are finite there, or use "
        "gj.wald_test, which needs no second fit.",
    )
    stat = valid_if(result.converged & is_testable, stat)
    if outcomes.is_known_true(stat < -tolerances().stalled):
        warn(
            f"The criterion is lower by {-stat:.3g} under the null than at the estimate, which is "
            "therefore a local minimum. Fit again with solver=gj.Solver(starts=...)."
        )
    stat, name = jnp.maximum(stat, 0), name[0].upper() + name[1:]
    if key is None:
        stat /= outcomes.variance_factor(result, fitted)
        return outcomes.chi2_or_f(result, stat, df, description, name)
    draws = likelihood_ratios.resample(fitted, key, reps, tested or (), program)
    pvalue = outcomes.bootstrap_pvalue(stat, draws)
    return TestResult(stat, df, description, name=name, distribution="bootstrap", pvalue=pvalue)


@checks_keywords
@renamed(old="restriction", new="null")
def distance_test(
    result: Result, null: Restriction, *, key: Key | None = None, reps: int = outcomes.DEFAULT_REPS
) -> TestResult:
    """The rise in the criterion when h(θ) = 0 is imposed (Newey and West, 1987).

    After two-step or iterated GMM it is n ḡ(θ̃)'Wḡ(θ̃) - n ḡ(θ̂)'Wḡ(θ̂), with the result's own
    weight in both terms. After CUE it is the rise in that criterion. For the EL family it is the
    likelihood ratio, which is infinite if no probabilities satisfy the null. Unlike the Wald test
    it does not depend on how h is written. After `sequential` it uses the criterion of the stage
    whose parameters are tested, with a weight that allows for the earlier ones (Hansen, 2007).

    Args:
        result: A fit with an efficient weight.
        null: The null hypothesis, as in `wald_test`.
        key: For the EL family in a small sample, a random key or a seed. The p-value then comes
            from the ratios in samples that are drawn with the implied probabilities.
        reps: The number of those samples.

    Example:
        >>> import gmmjax as gj
        >>> result = gj.fit(lambda mean, x: x - mean, [1.0, 2.0, 6.0], 0)
        >>> print(gj.distance_test(result, {"theta": 1}))
        Distance test: chi2(1) = 2.5714, p = 0.1088. Null: theta = 1.
    """
    name = "likelihood-ratio test" if is_tilting(model_of(result).method) else "distance test"
    outcomes.refuse_reps_without_key(key, reps)
    return _test_restrictions(result, null, name, is_lm=False, key=key, reps=reps)


@checks_keywords
@renamed(old="restriction", new="null")
def lm_test(result: Result, null: Restriction) -> TestResult:
    """The score test of h(θ) = 0: n ḡ'WG (G'WG)⁻¹ G'Wḡ at the restricted estimate (Newey and West,
    1987). W is the result's own weight; for CUE and the EL family it is S⁻¹ under the null.

    Args:
        result: A fit with an efficient weight.
        null: The null hypothesis, as in `wald_test`.

    Example:
        >>> import gmmjax as gj
        >>> result = gj.fit(lambda mean, x: x - mean, [1.0, 2.0, 6.0], 0)
        >>> print(gj.lm_test(result, {"theta": 1}))
        LM test: chi2(1) = 2.5714, p = 0.1088. Null: theta = 1.
    """
    return _test_restrictions(result, null, "LM test", is_lm=True)
