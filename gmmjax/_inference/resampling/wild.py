"""The wild bootstrap, with the null imposed.

The moments are linearised at the estimate under the null, so a replication needs no fit. For least
squares that is no approximation: the test is that of Cameron, Gelbach and Miller (2008).
"""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gmmjax._covariance.base import Covariance
from gmmjax._errors import InputError, check_count
from gmmjax._estimators import just_identified
from gmmjax._estimators.weight_matrices import instrument_matrix
from gmmjax._fit.fit import model_of
from gmmjax._fit.fitted import Fitted
from gmmjax._inference import guards, nulls, outcomes
from gmmjax._inference.hypothesis.delta import free_estimates
from gmmjax._inference.hypothesis.wald import independent_restrictions, wald_statistic
from gmmjax._inference.objective import Objective
from gmmjax._inference.outcomes import Evaluation
from gmmjax._inputs.keys import as_key
from gmmjax._keywords import checks_keywords
from gmmjax._numerics.arrays import epsilon, replace, safe_sqrt
from gmmjax._numerics.implicit import valid_if
from gmmjax._numerics.linalg import gram_whitener, independent, unit_scale, whitener
from gmmjax._numerics.subspaces import principal_directions
from gmmjax._results.hypothesis import TestResult
from gmmjax._results.result import Result
from gmmjax._solvers.region import Region
from gmmjax._tracing import compiling
from gmmjax._tracing.programs import Program
from gmmjax._typing import Key, Restriction

NAME = "Wild bootstrap test"

# With so few units, two signs make too few distinct samples, and Webb's (2023) six values are used.
_MAX_UNITS_FOR_WEBB = 12
_WEBB_WEIGHTS = np.array([-1, -1, -1, 1, 1, 1]) * np.sqrt([1.5, 1, 0.5, 0.5, 1, 1.5])
# A linearisation that divides the Wald statistic by more than this is not trusted.
_MAX_SHRINKAGE = 10
_DRAWS_PER_BATCH = 2**18  # random numbers that are held in memory at once


def _multipliers(key: Array, mass: Array) -> Array:
    """A random sign for each unit or, if there are few units, one of Webb's six weights."""
    values = jnp.asarray(_WEBB_WEIGHTS, mass.dtype)[jax.random.randint(key, mass.shape, 0, 6)]
    return jnp.where(mass.sum() <= _MAX_UNITS_FOR_WEBB, values, jnp.sign(values))


class WildTest(eqx.Module):
    """The wild bootstrap test as a function of the tested values.

    Attributes:
        objective: The criterion with the fit's last weight.
        reestimates_weight: Whether that weight was estimated. It is then estimated again from the
            uncentred moments under the null, which no change of signs can alter.
        vcov: The fit's covariance of θ̂.
    """

    objective: Objective
    vcov: Array
    key: Array
    tested: tuple[int, ...] = eqx.field(static=True)
    reps: int = eqx.field(static=True)
    reestimates_weight: bool = eqx.field(static=True)

    def at(
        self, theta: Array, null_jacobian: Array, is_independent: Array, usual_wald: Array
    ) -> tuple[Array, Array]:
        """The statistic and its p-value, given the estimate under the null, ∂h/∂θ' there, and the
        usual Wald statistic."""
        problem, screen, root = self.objective.problem, self.objective.screen, self.objective.root
        units, nobs = problem.cov.sampling.units(problem.moments), problem.moments.nobs
        if self.reestimates_weight:
            root = whitener(screen.filled(units.gram(theta) / nobs), screen.keep)
        jacobian = problem.moments.mean_and_jacobian(theta)[1]
        influence = problem.influence(theta, jacobian, root) / nobs
        axes = principal_directions(root @ jacobian)
        # Each unit's influence on the estimate and on h, and how the latter changes with θ.
        on_estimate = units.by_row(theta, axes.inverse @ influence)
        on_null = null_jacobian @ axes.basis @ on_estimate
        slopes = jax.jacfwd(
            lambda move: units.by_row(theta + axes.basis @ move, null_jacobian @ influence)
        )(jnp.zeros_like(theta))

        def wald(counts: Array, signs: Array) -> Array:
            residuals = on_null * signs - slopes @ (on_estimate @ counts)
            variance = (residuals * units.mass) @ residuals.T
            return jnp.sum((whitener(variance, is_independent) @ (on_null @ counts)) ** 2)

        def replication(key: Array) -> Array:
            # A row that stands for w observations has the variance of the sum of w signs.
            signs = _multipliers(key, units.mass)
            return wald(signs * safe_sqrt(units.mass), signs)

        stat = wald(units.mass, jnp.ones(units.rows))
        if not problem.moments.is_affine:
            # Far from the estimate one unit can swamp the rest, and the test would lose its power.
            stat = jnp.maximum(stat, usual_wald / _MAX_SHRINKAGE)
        batch_size = min(max(_DRAWS_PER_BATCH // units.rows, 1), self.reps)
        draws = lax.map(replication, jax.random.split(self.key, self.reps), batch_size=batch_size)
        return stat, outcomes.bootstrap_pvalue(stat, draws)

    def __call__(self, values: Array) -> Evaluation:
        theta, value, status = self.objective.concentrated(self.tested, values)
        null_jacobian = jnp.eye(len(theta))[np.array(self.tested)]
        all_rows, differences = (
            jnp.ones(len(null_jacobian), bool),
            null_jacobian @ self.objective.centre - values,
        )
        usual_wald = jnp.sum(
            (whitener(null_jacobian @ self.vcov @ null_jacobian.T, all_rows) @ differences) ** 2
        )
        stat_and_pvalue = self.at(theta, null_jacobian, all_rows, usual_wald)
        return Evaluation(*valid_if(jnp.isfinite(value), stat_and_pvalue), status)


def _root_under_null(fitted: Fitted) -> Array:
    """The root of the weight for the fit under the null.

    A just identified fit has no weight of its own, and an arbitrary one would shrink the residuals
    of a few treated clusters too much. A symmetric Jacobian is the Hessian of some loss, and its
    inverse as the weight gives that loss's restricted minimum, such as restricted least squares.
    """
    moments, estimate = fitted.problem.moments, fitted.estimate
    if not just_identified.solves_equations(fitted.problem):
        return fitted.root
    theta, jacobian = estimate.theta, estimate.jacobian
    gram = instrument_matrix(moments, theta)
    gram = moments.gram(theta) / moments.nobs if gram is None else gram
    if jacobian.shape == gram.shape:
        curvature, scale = jacobian * jnp.sign(jacobian[0, 0]), unit_scale(jacobian)
        asymmetry = jnp.abs((jacobian - jacobian.T) * scale * scale[:, None]).max()
        is_definite = independent(curvature).all() & (jnp.diagonal(curvature) > 0).all()
        gram = jnp.where(is_definite & (asymmetry < epsilon() ** 0.5), curvature, gram)
    root = gram_whitener(gram)  # a moment that the estimate fits exactly is left out of this
    return jnp.where((jnp.diagonal(root) > 0).all(), root, fitted.root)


def _prepare(
    fitted: Fitted, vcov: Array, key: Array, *, tested: tuple[int, ...], reps: int
) -> WildTest:
    problem, estimate = replace(fitted.problem, cov=fitted.estimate.cov).prepared(), fitted.estimate
    objective = Objective(
        problem=problem,
        method=None,
        root=_root_under_null(fitted),
        screen=estimate.screen,
        centre=estimate.theta,
    )
    reestimates_weight = fitted.method.is_efficient and not fitted.has_given_weight
    return WildTest(
        objective=objective,
        vcov=vcov,
        key=key,
        tested=tested,
        reps=reps,
        reestimates_weight=reestimates_weight,
    )


def _evaluate(
    fitted: Fitted,
    restriction: Program,
    values: Array,
    usual_wald: Array,
    vcov: Array,
    key: Array,
    *,
    tested: tuple[int, ...],
    reps: int,
) -> Evaluation:
    test = _prepare(fitted, vcov, key, tested=tested, reps=reps)
    objective = test.objective
    lowest = objective.concentrated(tested, values) if tested else objective.restricted(restriction)
    constraints = Region(constraint=fitted.problem.region.constraint)
    is_independent, _ = independent_restrictions(restriction, constraints, objective.centre, vcov)
    null_jacobian = jax.jacfwd(lambda theta: restriction(theta)[0])(lowest.theta)
    stat_and_pvalue = test.at(lowest.theta, null_jacobian, is_independent, usual_wald)
    return Evaluation(*valid_if(jnp.isfinite(lowest.stat), stat_and_pvalue), lowest.status)


_compiled_prepare = compiling.jit(_prepare, "tested", "reps")
_compiled_evaluate = compiling.jit(_evaluate, "tested", "reps")


def _require_applicable(result: Result, cov: Covariance, reps: int) -> None:
    guards.require_result(result)
    check_count("reps", reps)
    if cov.sampling.is_serial:
        raise InputError(
            "The wild bootstrap needs independent rows or clusters. For a time series, fit with "
            "cov=gj.EWC(), or use gj.bootstrap."
        )
    if not cov.is_definite:
        raise InputError(
            "The wild bootstrap needs independent clusters, in one dimension. Cluster in the one "
            "that has the fewest."
        )


def prepare_for_set(result: Result, tested: tuple[int, ...], key: Key, reps: int) -> WildTest:
    """The test as a function of the tested values, for a confidence set to invert."""
    fitted = model_of(result)
    _require_applicable(result, fitted.problem.cov, reps)
    return _compiled_prepare(
        fitted, free_estimates(result)[1], as_key(key), tested=tested, reps=int(reps)
    )


@checks_keywords
def wild_test(
    result: Result, null: Restriction, *, key: Key, reps: int = outcomes.DEFAULT_REPS
) -> TestResult:
    """The Wald test with a p-value from the wild bootstrap, for few or unequal clusters.

    The model is fitted under the null. Each replication multiplies the moments of each cluster, or
    without clusters of each row, by a random sign, takes one Gauss-Newton step, and forms the Wald
    statistic there. For least squares this is the restricted wild cluster bootstrap (Cameron,
    Gelbach and Miller, 2008). Instruments must be strong. With twelve clusters or fewer, Webb's six
    values replace the signs. `confidence_set(..., statistic="wild")` inverts the test.

    Args:
        result: A fit with `Robust`, `Homoskedastic` or one-way `Cluster`.
        null: The null hypothesis, as in `wald_test`.
        key: A random key, or a seed.
        reps: The number of replications. The p-value is at least 1 / (1 + reps).

    Example:
        >>> import gmmjax as gj, numpy as np
        >>> x, groups = np.sin(np.arange(60.0) ** 2), np.arange(60) // 3
        >>> result = gj.fit(lambda mean, x: x - mean, x, 0, cov=gj.Cluster(groups))
        >>> print(gj.wild_test(result, {"theta": 1.0}, key=0).pvalue)
        0.001
    """
    fitted, layout = model_of(result), result._layout
    _require_applicable(result, fitted.problem.cov, reps)
    program, description = nulls.read_restriction(layout, null)
    tested: tuple[int, ...] = ()
    values = None
    if isinstance(null, Mapping):
        tested, values, _ = nulls.read_point(layout, null, fitted.problem.region)
    usual_wald, df = wald_statistic(result, program)
    vcov = free_estimates(result)[1]
    evaluation = _compiled_evaluate(
        fitted, program, values, usual_wald, vcov, as_key(key), tested=tested, reps=int(reps)
    )
    remedy = "Check that the restrictions can be met, and that the moments are finite there."
    outcomes.raise_if_failed(result, evaluation.status, "The fit under the null", remedy)
    stat, pvalue = valid_if(result.converged, (evaluation.stat, evaluation.pvalue))
    return TestResult(stat, df, description, name=NAME, distribution="Wald", pvalue=pvalue)
