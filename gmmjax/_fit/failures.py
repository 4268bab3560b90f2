"""Explain a failed fit, and warn about a repaired one."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._errors import (
    ConvergenceError,
    GMMError,
    IdentificationError,
    InputError,
    Status,
    listing,
    warn,
)
from gmmjax._moments.base import Moments
from gmmjax._moments.views import as_given
from gmmjax._numerics.arrays import epsilon
from gmmjax._problem import Problem
from gmmjax._results import notes
from gmmjax._results.result import Result
from gmmjax._tracing import compiling
from gmmjax._tracing.analysis.dependence import Dependence

_REMEDIES = (
    "Try another start, `bounds` that keep the parameters plausible, or gj.Solver(starts=64)."
)

_MESSAGES = {
    Status.MAX_STEPS: (
        "The solver ran out of steps. A parameter may be running off to infinity. "
        f"{_REMEDIES} To allow more steps, pass solver=gj.Solver(max_steps=...)."
    ),
    Status.STALLED: (
        "The solver could not lower the criterion, at a point that is not a minimum with "
        "identified parameters. The equations may have no solution nearby, or the moments may not "
        f"be smooth. {_REMEDIES}"
    ),
    Status.NOT_A_MINIMUM: f"The solver stopped at a saddle point or a maximum. {_REMEDIES}",
    Status.OUTSIDE_CONVEX_HULL: (
        "Zero is outside the convex hull of the moments at every parameter value that was tried, "
        "so no positive probabilities satisfy them. The model is badly misspecified, or has too "
        'many moments for the sample. Remove moments, or use method="cue" or "twostep".'
    ),
    Status.NEARLY_COLLINEAR: (
        "Some moments are nearly, but not exactly, combinations of others, as those of a calendar "
        "year and its powers are. This kind of fit cannot tell them apart. Centre such variables "
        "before taking their powers or products."
    ),
    Status.CYCLING: (
        "Iterated GMM cycles between estimates and has no limit here, which points to "
        'misspecification or weak identification. Use method="cue" or "twostep".'
    ),
    Status.INFEASIBLE_CONSTRAINT: (
        "No point was found that satisfies the constraint and the bounds and gives finite moments. "
        "Check that they are compatible, and start from a point that satisfies them."
    ),
}


def _first_bad(values: np.ndarray, result: Result, rows: np.ndarray) -> str:
    bad = ~np.isfinite(values)
    moment = np.flatnonzero(bad.any(axis=1))[0]
    return (
        f"moment {result.moment_names[moment]} in {bad[moment].sum()} of {len(rows)} rows: "
        f"{listing(rows[bad[moment]], 5)}"
    )


@compiling.jit
def _contributions(moments: Moments, theta: Array) -> Array:
    return moments.contributions(theta)


@compiling.jit
def _derivatives(moments: Moments, theta: Array, direction: Array) -> Array:
    return jax.jvp(moments.contributions, (theta,), (direction,))[1]


@compiling.jit
def _jacobian(moments: Moments, theta: Array) -> Array:
    return as_given(moments).mean_and_jacobian(theta)[1]


def _not_finite(result: Result, problem: Problem, kept: np.ndarray | None) -> GMMError:
    moments, start = problem.moments, jnp.asarray(problem.start)
    rows = np.arange(moments.rows) if kept is None else kept
    values = np.asarray(_contributions(moments, start))
    if not np.isfinite(values).all():
        return InputError(
            f"The moments are not finite at the start: {_first_bad(values, result, rows)}. Look "
            "for overflow, a division by zero or the logarithm of a negative number, and choose "
            "a start that avoids it.",
            result,
        )
    jacobian = np.asarray(_jacobian(moments, start))
    for i in np.flatnonzero(~np.isfinite(jacobian).all(axis=0)).tolist():
        values = np.asarray(_derivatives(moments, start, np.eye(1, len(start), i, start.dtype)[0]))
        if not np.isfinite(values).all():
            return InputError(
                f"The Jacobian is not finite at the start: {_first_bad(values, result, rows)}. "
                "Look for a square root, power or norm at zero, or an unused branch of jnp.where "
                "that is not finite, and choose a start that avoids it.",
                result,
            )
    return ConvergenceError(
        "The criterion is not finite, although the moments are at the start. They may be so large "
        "that their squares overflow: start closer to the solution. Inside jit, vmap or grad, "
        "check also that the weight matrix is positive semidefinite.",
        result,
    )


def _unidentified(result: Result, problem: Problem) -> str:
    diagnostics = result.diagnostics
    flat = ~np.any(result.jacobian, axis=0) & np.asarray(diagnostics.unidentified)
    left = int(np.sum(~np.asarray(diagnostics.redundant)))
    varying = ~np.asarray(diagnostics.redundant | diagnostics.thin | diagnostics.exact)
    if np.any(diagnostics.exact) and not varying.any():
        return (
            "The model fits the data exactly, so no moment varies and there is no efficient "
            'weight. Use method="onestep".'
        )
    if left < problem.dimension and not flat.any():
        return (
            f"Only {left} of {len(result.moment_names)} moments are left for {problem.dimension} "
            f"parameters. {notes.redundancy_note(result)} Add moments or fix a parameter."
        )
    if flat.any():
        return (
            f"The moments do not identify {notes.flagged_names(result.names, flat)}: the Jacobian "
            "is zero in it at the last iterate. If the model does not use it, remove it or pass it "
            "in `fixed`. If the model is only flat there, try another start."
        )
    involved = notes.flagged_names(result.names, diagnostics.unidentified) or listing(result.names)
    return (
        f"The moments do not identify {involved}: a "
        "combination of them leaves the weighted moments unchanged at the last iterate. Look for "
        "collinear regressors or instruments, or parameters that enter only as a sum or product, "
        "and remove one or pass it in `fixed`. Otherwise try another start, or bring the moments "
        "to similar scales."
    )


def _singular(result: Result, problem: Problem) -> str:
    clusters = result.diagnostics.clusters
    if clusters is not None and np.min(clusters) < problem.moments.count:
        return too_many_moments(problem.moments.count, int(np.min(clusters)), "clusters")
    return (
        "The moments' covariance is singular, so it gives no weight matrix. There may be more "
        "moments than observations or clusters with any weight, or with centring one may be "
        'constant. Remove such moments, or use method="onestep".'
    )


def _flat(result: Result, problem: Problem) -> str:
    units = problem.cov.max_rank(problem.moments)
    return (
        "The criterion is flat: it has the same value along a line of parameter values, so no "
        "estimate exists. CUE's is when there are as many moments as independent units, and there "
        f"are {problem.moments.count} moments for {units[0]} {units[1]}. Use fewer moments, or "
        'method="onestep".'
    )


def _diverged(result: Result, problem: Problem) -> np.ndarray:
    """The parameters whose effect on the moments has all but vanished on the way from the start."""
    free, vanished = result._layout.free, np.zeros(len(result.names), bool)
    if problem.moments.is_affine or problem.moments.count < problem.dimension:
        return vanished
    before = np.abs(np.asarray(_jacobian(problem.moments, jnp.asarray(problem.start))))
    after = np.abs(np.asarray(result.jacobian))[:, free]
    vanished[free] = (after <= epsilon() ** 0.25 * before).all(axis=0) & before.any(axis=0)
    return vanished


def _no_estimate(result: Result, diverged: np.ndarray) -> str:
    return (
        f"No estimate of {notes.flagged_names(result.names, diverged)} was found: the solver "
        "moved it until it had almost no effect on the moments, so the estimate may be infinite "
        "and not exist. That is separation if a regressor predicts the outcome perfectly, as a "
        "dummy does that is 1 only where a count is 0. Then drop the regressor and those rows. "
        f"Otherwise: {_REMEDIES}"
    )


def _stalled_at_jumps(result: Result) -> str:
    return (
        "The moments are discontinuous, and the solver stopped at a point from which a step of "
        f"{float(result.diagnostics.optimality):.2g} standard errors remains. The equations may "
        f"have no solution nearby, or a `tolerance` may be below the size of the jumps. {_REMEDIES}"
    )


def too_many_moments(count: int, rank: int, what: str) -> str:
    last = "more `terms`" if what == "cosines" else "a regularised weight: method=gj.Regularized()"
    return (
        f"There are {count} moments but only {rank} {what}, so their covariance has no inverse. "
        f'Use fewer moments, method="onestep", or {last}.'
    )


def error_for(result: Result, problem: Problem, kept: np.ndarray | None = None) -> GMMError:
    """The exception for a fit that did not converge."""
    status = Status(int(result.status))
    if status == Status.NOT_FINITE:
        return _not_finite(result, problem, kept)
    if status == Status.FLAT_CRITERION:
        return IdentificationError(_flat(result, problem), result)
    if status == Status.NEARLY_COLLINEAR:
        return IdentificationError(_MESSAGES[status], result)
    may_have_diverged = status in (Status.UNIDENTIFIED, Status.STALLED, Status.MAX_STEPS)
    if may_have_diverged and (diverged := _diverged(result, problem)).any():
        error = IdentificationError if status == Status.UNIDENTIFIED else ConvergenceError
        return error(_no_estimate(result, diverged), result)
    if status == Status.UNIDENTIFIED:
        return IdentificationError(_unidentified(result, problem), result)
    if status == Status.SINGULAR_COVARIANCE:
        return IdentificationError(_singular(result, problem), result)
    if status == Status.NOT_A_MINIMUM and problem.moments.is_gradient:
        return ConvergenceError(
            "The score is zero at a saddle point or a maximum of the loss. If the function is a "
            "log-likelihood, pass its negative. Otherwise try another start.",
            result,
        )
    pairs = zip(result.names, np.asarray(result.estimates), strict=True)
    last = listing((f"{name} = {value:.6g}" for name, value in pairs), 6)
    if status == Status.STALLED and problem.moments.dependence == Dependence.JUMPING:
        return ConvergenceError(
            _stalled_at_jumps(result) + f" The last iterate was {last}.", result
        )
    return ConvergenceError(f"{_MESSAGES[status]} The last iterate was {last}.", result)


def jump_note(given: Problem, solved: Problem) -> str | None:
    """Moments that are nothing but jumps are so by design. Others may have one by mistake."""
    if given.moments.dependence != Dependence.MAY_JUMP:
        return None
    if solved.moments.dependence != Dependence.JUMPING:
        return None
    return (
        "The moments have jumps that their derivatives miss, so the Jacobian was taken by "
        "differences. The estimate and its errors allow for that. If the moments should be smooth, "
        "look for branches that do not meet, or an inner solver with a loose tolerance."
    )


def restricted_score_note(result: Result, problem: Problem) -> str | None:
    if not problem.moments.is_gradient:
        return None
    if not (problem.region.restrictions or np.asarray(result.diagnostics.at_bound).any()):
        return None
    return (
        "Under a constraint or on a bound the score cannot be zero, and this is GMM on the score, "
        "not the restricted minimum of the loss. For that, use `fixed` or other parameters."
    )


def warn_of(*messages: str | None) -> None:
    for message in filter(None, messages):
        warn(message)
