"""Refuse the fits to which a test or an interval does not apply."""

from gmmjax._errors import InputError, Status
from gmmjax._estimators import just_identified
from gmmjax._fit.fitted import Fitted
from gmmjax._numerics.arrays import float_type
from gmmjax._numerics.machine import available_bytes
from gmmjax._problem import Problem
from gmmjax._results.result import Result

_WORKING_COPIES = 4  # an allowance for a large matrix and the temporaries of its size


def require_result(result: Result) -> None:
    """Refuse anything but a single result with a covariance matrix. It need not hold its data."""
    if not isinstance(result, Result):
        raise InputError(f"This function takes the result of gj.fit, not {type(result)}.")
    if result.status.ndim:
        raise InputError("This is a batch of results. Apply the function to each with jax.vmap.")
    if result.vcov is None:
        raise InputError(
            "This fit has more parameters than moments, so it has no standard errors. Add "
            "moments, or fix some parameters with `fixed`."
        )


def require_converged(result: Result, action: str) -> None:
    """Refuse a failed fit, in a function that is never traced and so need not return NaN."""
    result._require_single(action)
    if not result.converged:
        raise InputError(
            f"{action} starts from an estimate, but this fit ended with the status "
            f"{Status(int(result.status)).name}. Fit it with throw=True to see the remedy."
        )


def require_efficient(fitted: Fitted, what: str) -> None:
    """Refuse a fit whose criterion is not on the chi-square scale."""
    if fitted.method.is_efficient or fitted.se == "weight":
        return
    if not just_identified.is_solved(fitted.method, fitted.problem):
        raise InputError(
            f"{what} needs the efficient weight, which {fitted.method.label} does not use. Fit "
            'with method="twostep", "iterated", "cue" or "el", or pass se="weight" if the weight '
            "that you gave is the inverse of the moments' covariance."
        )


def require_joint_cov(problem: Problem, what: str, instead: str) -> None:
    """Refuse a fit for which the joint covariance of the moments and their derivatives cannot be
    estimated, or would not fit in memory."""
    if not problem.cov.is_bilinear:
        raise InputError(
            f"{what} needs the covariance of the moments' derivatives, which {problem.cov.name} "
            f"does not give. Fit with another `cov`, or use {instead}."
        )
    side = problem.moments.count * (1 + len(problem.start))
    need = _WORKING_COPIES * side**2 * float_type().itemsize
    if need > available_bytes():
        raise InputError(
            f"{what} needs about {need / 1e9:,.1f} GB for the {side:,} × {side:,} covariance of "
            f"the moments and their derivatives. Use fewer of them, or {instead}."
        )
