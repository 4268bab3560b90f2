"""Parts of a fit as differentiable functions, for use inside larger models."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._covariance.base import Covariance
from gmmjax._covariance.robust import Robust
from gmmjax._errors import ConvergenceError, InputError, Status
from gmmjax._estimators import degeneracy
from gmmjax._estimators.base import Method
from gmmjax._estimators.capabilities import is_tilting
from gmmjax._estimators.gel.family import Tilting
from gmmjax._estimators.names import as_method
from gmmjax._fit import problem_setup
from gmmjax._fit.padding import padded_problem
from gmmjax._fit.problem_setup import MomentModel
from gmmjax._inputs.weights import Weights
from gmmjax._keywords import checks_keywords
from gmmjax._numerics.arrays import is_traced
from gmmjax._numerics.implicit import valid_if
from gmmjax._problem import Problem
from gmmjax._solvers.criterion import first_failure, is_converged
from gmmjax._tracing import compiling
from gmmjax._typing import Data, MethodName, Missing, Observation, Params, PyTree


@compiling.jit_with("finite")
def _objective(
    problem: Problem, method: Method, unchecked: tuple[Array, ...], *, finite: bool
) -> Array:
    objective = method.finite_objective if finite and is_tilting(method) else method.objective
    value = objective(problem, problem.start)
    return valid_if(problem_setup.is_valid(problem, unchecked), value)


@checks_keywords
def criterion(
    moments: MomentModel,
    data: Data,
    params: Params,
    *,
    method: Method | MethodName = "cue",
    cov: Covariance = Robust(),  # noqa: B008 (immutable)
    weights: Weights | None = None,
    missing: Missing = "raise",
    finite: bool = False,
) -> Array:
    """The objective of an estimator at `params`, on the chi-square scale, as a loss.

    It is n ḡ'Wḡ for `"onestep"`, n ḡ'S⁻¹ḡ for `"cue"` and the likelihood ratio for the EL family.
    It is differentiable in the parameters, the data and whatever the moment function closes over.
    Its gradient forms no Jacobian, so `params` may be a large network. The other arguments are
    those of `fit`.

    Args:
        finite: The likelihood ratio is infinite when zero is outside the convex hull of the
            moments, as it often is for an untrained network. If true, n (4 - log(1 - ḡ'S⁻¹ḡ))
            takes its place wherever that is less. The gradient outside the hull is that of this
            function in either case, and leads inside.

    Example:
        >>> import gmmjax as gj
        >>> print(f"{gj.criterion(lambda mean, x: x - mean, [1.0, 2.0, 6.0], 2.0):.4f}")
        0.5294
    """
    method = as_method(method)
    given = problem_setup.read(moments, data, params, cov=cov, weights=weights, missing=missing)
    problem_setup.warn_of_fractions(given.problem)
    method = method.bind(given.problem)
    if method.is_efficient:
        problem_setup.check_rank(given.problem)
    value = _objective(given.problem, method, given.sample.unchecked, finite=finite)
    if not is_traced(value) and np.isnan(value):
        problem_setup.check_columns(given)
    return value


def _read_array(
    contributions: Data, cov: Covariance, weights: Weights | None
) -> problem_setup.Setup:
    """A problem whose moments are the rows of `contributions`, whatever the parameter."""

    def identity(_: Array, row: Observation) -> PyTree:
        return row

    return problem_setup.read(identity, contributions, 0.0, cov=cov, weights=weights)


@compiling.jit
def _long_run_cov(problem: Problem) -> Array:
    return problem.cov.estimate(problem.moments, problem.start)


@checks_keywords
def long_run_cov(
    contributions: Data,
    cov: Covariance = Robust(),  # noqa: B008 (immutable)
    *,
    weights: Weights | None = None,
) -> Array:
    """S, the covariance of √n times the column means of an n × m array. It is differentiable.

    The matrix is returned as estimated, without the repair that a fit applies when it is not
    positive semidefinite.

    Args:
        contributions: The array, or a table of numbers.
        cov: `Robust`, `Cluster` with arrays of labels, or `HAC`.
        weights: As in `fit`.

    Example:
        >>> import gmmjax as gj
        >>> print(gj.long_run_cov([[1.0, 0.0], [-1.0, 2.0]]))
        [[ 1. -1.]
         [-1.  2.]]
    """
    given = _read_array(contributions, cov, weights)
    problem_setup.warn_of_fractions(given.problem)
    estimate = _long_run_cov(padded_problem(given.problem))
    if not is_traced(estimate) and not np.isfinite(estimate).all():
        problem_setup.check_columns(given)
    return estimate


class Tilt(eqx.Module):
    """The probabilities nearest to uniform under which some moments have mean zero.

    Attributes:
        probabilities: One for each row. They sum to one.
        multipliers: λ.
        stat: The likelihood-ratio statistic for a mean of zero.
        status: A `Status` code. After a failure the other fields are NaN.
    """

    probabilities: Array
    multipliers: Array
    stat: Array
    status: Array

    @property
    def converged(self) -> Array:
        return is_converged(self.status)


@compiling.jit
def _tilt(problem: Problem, method: Tilting, unchecked: tuple[Array, ...]) -> Tilt:
    theta = problem.start
    screen = degeneracy.without_collinear(problem, theta, degeneracy.before_any_estimate(problem))
    profile = method.criterion(problem, screen)
    multipliers = profile.dual.solve(theta)
    status = first_failure(
        (~problem_setup.is_valid(problem, unchecked), Status.INVALID_INPUT),
        (jnp.isnan(multipliers).any(), Status.OUTSIDE_CONVEX_HULL),
    )
    probabilities = profile.dual.probabilities(theta, multipliers)
    figures = (probabilities, multipliers, 2 * profile.outer(theta, multipliers))
    return Tilt(*valid_if(status == Status.CONVERGED, figures), status)


@checks_keywords
def tilt(
    contributions: Data,
    method: Method | MethodName = "et",
    *,
    weights: Weights | None = None,
    throw: bool = True,
) -> Tilt:
    """Implied probabilities as a layer: the p nearest to uniform with Σ p_i g_i = 0.

    With `"et"` this is entropy balancing (Hainmueller, 2012). It is differentiable in the
    contributions and the weights.

    Args:
        contributions: The n × m array of g_i. To reach a target mean, subtract it from each row.
        method: `"et"`, `"el"`, `"hellinger"`, `"etel"` or a `CressieRead`.
        weights: Base weights, to stay near in place of uniform ones.
        throw: Whether to raise when no such probabilities exist. Inside `jit` or `vmap` the
            result is NaN instead.

    Example:
        >>> import gmmjax as gj
        >>> print(gj.tilt([[-1.0], [3.0]]).probabilities.round(6))
        [0.75 0.25]
    """
    method = as_method(method)
    if not is_tilting(method):
        raise InputError(
            f'{method.label} implies no probabilities here. Use "et", "el", "hellinger" or '
            "gj.CressieRead(gamma), which is CUE at gamma = 1."
        )
    given = _read_array(contributions, Robust(), weights)
    tilted = _tilt(given.problem, method, given.sample.unchecked)
    if not is_traced(tilted) and not tilted.converged:
        problem_setup.check_columns(given)
        if throw:
            raise ConvergenceError(
                "Zero is outside the convex hull of the contributions, so no positive "
                "probabilities give them a mean of zero. Balance fewer columns, move the target, "
                "or allow negative probabilities with method=gj.CressieRead(1)."
            )
    return tilted
