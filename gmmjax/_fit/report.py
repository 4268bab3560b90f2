"""Judge a fit, and gather the arrays that its result shows."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gmmjax._errors import Status
from gmmjax._estimators import exact
from gmmjax._fit.fitted import Fitted
from gmmjax._numerics.arrays import all_finite, safe_sqrt, tolerances
from gmmjax._numerics.implicit import valid_if
from gmmjax._numerics.linalg import reflect_negative
from gmmjax._results import diagnostics
from gmmjax._results.diagnostics import Diagnostics
from gmmjax._results.hypothesis import TestResult
from gmmjax._results.tails import chi2_tail
from gmmjax._solvers.criterion import first_failure
from gmmjax._solvers.quadratic_model import in_standard_errors, within_rounding
from gmmjax._tracing.dependence import Dependence


def _remaining_step(fitted: Fitted, root: Array, errors: Array) -> Array:
    """The Gauss-Newton step under a weight, in standard errors."""
    estimate = fitted.estimate
    step = fitted.problem.influence(estimate.theta, estimate.jacobian, root) @ estimate.mean
    settled = within_rounding(estimate.theta, root @ estimate.jacobian, step)
    return jnp.where(settled, 0, in_standard_errors(step, errors))


def _is_saddle(fitted: Fitted) -> Array:
    """Whether the moments are the gradient of a loss that curves downwards at the estimate."""
    if not fitted.problem.moments.is_gradient or fitted.problem.region.constraint is not None:
        return jnp.array(False)
    inside = ~fitted.problem.region.on_bound(fitted.estimate.theta)
    return reflect_negative(fitted.estimate.jacobian * (inside & inside[:, None]))[1]


def _judge(fitted: Fitted, vcov: Array | None, valid: Array) -> tuple[Array, dict[str, Any]]:
    """The status, and the measurements behind it."""
    problem, estimate = fitted.problem, fitted.estimate
    solution, size = estimate.solution, len(estimate.theta)
    found: dict[str, Any] = diagnostics.identification(problem, estimate, fitted.root)
    found |= diagnostics.of_covariance(problem, estimate)
    jumps = problem.moments.dependence == Dependence.JUMPING
    found["has_std_errors"] = ~(solution.polled & (jumps | (found["rank"] < size))) & (
        vcov is not None
    )
    found["optimality"], status = solution.optimality, solution.status

    if vcov is not None:
        errors = safe_sqrt(jnp.diagonal(vcov))
        closed_form = exact.solves_equations(problem) or hasattr(fitted.method, "weight")
        closed_form &= not fitted.method.is_k_class
        if closed_form and problem.moments.is_affine and problem.region.is_everything:
            remaining = _remaining_step(fitted, fitted.root, errors)
            found["optimality"] = jnp.maximum(solution.optimality, remaining)
            inaccurate = (status == Status.CONVERGED) & (remaining > 10 * tolerances().stalled)
            status = first_failure((inaccurate, Status.STALLED), otherwise=status)
        if estimate.first_root is not None and fitted.method.is_efficient:
            found["next_step"] = _remaining_step(fitted, estimate.efficient_root, errors)

    deficient = found["has_std_errors"] & (found["rank"] < size)
    telling = (status == Status.NOT_FINITE) | (status == Status.INFEASIBLE_CONSTRAINT)
    telling |= (status == Status.SINGULAR_COVARIANCE) | (status == Status.OUTSIDE_CONVEX_HULL)
    usable = all_finite(estimate.jacobian, estimate.moment_cov, fitted.root)
    status = first_failure(
        (~valid, Status.INVALID_INPUT),
        (telling, status),
        ((status == Status.UNIDENTIFIED) & ~all_finite(estimate.jacobian), Status.NOT_FINITE),
        (deficient & usable, Status.UNIDENTIFIED),
        (status != Status.CONVERGED, status),
        (_is_saddle(fitted), Status.NOT_A_MINIMUM),
        (~all_finite(estimate.jacobian, estimate.moment_cov), Status.NOT_FINITE),
        (found["has_std_errors"] & ~all_finite(fitted.root), Status.SINGULAR_COVARIANCE),
    )
    return status, found


def report(
    fitted: Fitted,
    values: Array,
    valid: Array,
    *,
    fixed: tuple[int, ...],
    small_sample: bool = False,
) -> dict[str, Any]:
    """The array fields of a `Result`.

    Args:
        values: The parameter vector, for its fixed elements.
        valid: Whether the data passed the checks that could not be made before the fit.
    """
    problem, estimate = fitted.problem, fitted.estimate
    free = np.delete(np.arange(len(values)), list(fixed))

    def embed(array: Any, base: Any = 0) -> Any:
        """From θ to the reported vector, along the last axis."""
        if array is None or not fixed:
            return array
        full = jnp.broadcast_to(base, (*array.shape[:-1], len(values))).astype(array.dtype)
        return full.at[..., free].set(array)

    vcov, df_resid, repaired = None, None, jnp.array(False)
    if problem.moments.count >= problem.dimension:
        vcov = fitted.vcov()
        vcov = (vcov + vcov.T) / 2
        if not estimate.cov.is_definite or fitted.se == "windmeijer":
            vcov, repaired = reflect_negative(vcov)
        if not estimate.cov.is_definite and fitted.method.is_efficient and not problem.is_exact:
            both = estimate.keep & estimate.keep[:, None]
            repaired |= reflect_negative(estimate.moment_cov * both)[1]
        if small_sample:
            factor, df_resid = estimate.cov.small_sample(problem.moments, problem.dimension)
            vcov *= factor
    status, found = _judge(*lax.stop_gradient((fitted, vcov)), valid)
    ok = status == Status.CONVERGED
    defined = ok & found["has_std_errors"]

    df = jnp.maximum(estimate.keep.sum() - problem.dimension, 0)
    df = df if estimate.df is None else estimate.df
    statistic = valid_if(ok, estimate.statistic)
    optima = estimate.solution.optima
    if optima is not None:
        found["stopping_rule"] = ok & ~(chi2_tail(lax.stop_gradient(statistic), df) < 0.05)
        optima = optima._replace(x=embed(optima.x, values))
    errors = jnp.zeros_like(estimate.theta) if vcov is None else safe_sqrt(jnp.diagonal(vcov))
    at_estimate = {
        "estimates": embed(estimate.theta, values),
        "_first_step": embed(estimate.first_step, values),
        "mean_moments": estimate.mean,
        "jacobian": embed(estimate.jacobian),
        "weight": estimate.root.T @ estimate.root,
        "moment_cov": estimate.moment_cov,
        "multipliers": estimate.multipliers,
        "probabilities": estimate.probabilities,
    }
    return valid_if(defined, at_estimate, keep_values=True) | {
        "vcov": None if vcov is None else valid_if(defined, embed(embed(vcov).T)),
        "_std_errors": valid_if(defined, embed(errors)),
        "j_test": TestResult(
            statistic, df, "all the moment conditions hold", name=fitted.method.test_name
        ),
        "nobs": problem.moments.nobs
        if problem.moments.weights is not None
        else jnp.asarray(problem.moments.rows),
        "status": status,
        "df_resid": df_resid,
        "_optima": optima,
        "diagnostics": Diagnostics(
            steps=estimate.solution.steps,
            updates=estimate.updates,
            kappa=estimate.kappa,
            at_bound=embed(problem.region.on_bound(estimate.theta)),
            redundant=~estimate.keep,
            repaired=repaired,
            **found | {"unidentified": embed(found["unidentified"])},
        ),
    }
