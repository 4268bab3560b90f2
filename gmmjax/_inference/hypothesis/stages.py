"""The criterion of one stage of a sequential fit, for distance tests (Hansen, 2007, 4.2).

The other stages' parameters stay at their estimates. The stage's weight allows for their sampling
error.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from gmmjax._errors import InputError
from gmmjax._estimators import just_identified
from gmmjax._estimators.capabilities import stages_of
from gmmjax._fit.fitted import Fitted
from gmmjax._inference import guards
from gmmjax._inference.objective import Objective, bounds_of, lowest_value, own_objective
from gmmjax._numerics.arrays import is_traced, namespace, replace
from gmmjax._numerics.implicit import valid_if
from gmmjax._solvers.region import Region
from gmmjax._typing import AnyArray


def _needs_stage_criterion(fitted: Fitted) -> bool:
    """Whether the fit is sequential and overidentified. Stages that are all just identified solve
    one system of equations, and the test uses that system's criterion."""
    if not stages_of(fitted.method):
        return False
    return not just_identified.is_solved(fitted.method, fitted.problem)


def _stage_of_parameters(fitted: Fitted) -> np.ndarray:
    """The stage of each element of θ."""
    sizes = [size for size, _ in stages_of(fitted.method)]
    return np.repeat(np.arange(len(sizes)), sizes)


def _tested_stage(fitted: Fitted, involved: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The last stage that estimates an `involved` parameter, whether it estimates all of them, and
    whether its weight is efficient."""
    xp, stage_of = namespace(involved), _stage_of_parameters(fitted)
    stage = xp.max(xp.where(involved, stage_of, 0))
    are_efficient = xp.array([is_efficient for _, is_efficient in stages_of(fitted.method)])
    return stage, xp.all(~involved | (stage_of == stage)), are_efficient[stage]


def require_criterion(fitted: Fitted, involved: AnyArray, what: str) -> None:
    """Refuse a fit without a chi-square criterion for the `involved` elements of θ."""
    if not _needs_stage_criterion(fitted):
        guards.require_efficient(fitted, what)
        return
    if is_traced(involved):
        return
    stage, is_one_stage, is_efficient = _tested_stage(fitted, np.asarray(involved))
    if not is_one_stage:
        raise InputError(
            f"{what} uses the criterion of one stage, but the null has parameters of several. "
            "Use gj.wald_test."
        )
    if not is_efficient:
        raise InputError(
            f"{what} needs the efficient weight, which stage {stage + 1} does not use. Fit it "
            'with "twostep" or "iterated", or use gj.wald_test.'
        )


def criterion(fitted: Fitted, involved: Array) -> tuple[Objective, Array]:
    """The objective that a distance test minimises, and its value at the estimate. Unless the fit
    is sequential, it is the fit's own objective."""
    if not _needs_stage_criterion(fitted):
        return own_objective(fitted), lowest_value(fitted)
    problem, estimate = fitted.problem, fitted.estimate
    stage, is_one_stage, is_efficient = _tested_stage(fitted, involved)
    is_free, theta = _stage_of_parameters(fitted) == stage, estimate.theta
    lower, upper = (jnp.where(is_free, side, theta) for side in bounds_of(problem.region, theta))
    root = block_diag(
        *(jnp.where(i == stage, own, 0) for i, own in enumerate(estimate.stage_roots))
    )
    objective = Objective(
        problem=replace(problem, region=Region(lower, upper)).prepared(),
        method=None,
        root=root,
        screen=estimate.screen,
        centre=theta,
    )
    return objective, valid_if(jnp.asarray(is_one_stage & is_efficient), objective.value(theta))
