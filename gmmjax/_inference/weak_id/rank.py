"""Tests of the Jacobian's rank."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._covariance.capabilities import centred_form
from gmmjax._errors import InputError
from gmmjax._estimators import joint
from gmmjax._estimators.weight_matrices import instrument_matrix
from gmmjax._fit.fit import model_of
from gmmjax._fit.fitted import Fitted
from gmmjax._fit.padding import padded
from gmmjax._inference import guards
from gmmjax._keywords import checks_keywords
from gmmjax._numerics.arrays import all_finite, epsilon, is_traced, norm, positive_or_one
from gmmjax._numerics.implicit import valid_if
from gmmjax._numerics.linalg import eigh, independent, whitener
from gmmjax._numerics.subspaces import principal_directions
from gmmjax._results.hypothesis import TestResult, chi2_or_hotelling
from gmmjax._results.result import Result
from gmmjax._tracing import compiling


def rank_statistic(jacobian: Array, cov: Array, root: Array, deficiency: int = 1) -> Array:
    """Kleibergen and Paap's (2006) statistic over n, for the null that the m × k `jacobian`
    maps `deficiency` directions to zero.

    Its rows are normalised by `root` and its columns by the nearest Kronecker factor of `cov`.
    That frees the statistic of units and makes it Cragg and Donald's where `cov` is a Kronecker
    product. `cov` may be singular, as it is with exogenous regressors.
    """
    whitened = root @ jacobian
    gram = whitened.T @ whitened
    spanning = independent(gram)
    orthonormal = whitener(gram, spanning).T
    noise = jnp.einsum("jalb,ab->jl", cov, root.T @ root)
    # The weakest directions have the most noise for their length, so they come last.
    directions = orthonormal @ eigh(orthonormal.T @ noise @ orthonormal)[1]
    strong, weak = whitened @ directions[:, :-deficiency], directions[:, -deficiency:]
    projector = root - strong @ (strong.T @ root)
    variance = jnp.einsum("jp,jalb,lq->paqb", weak, cov, weak)
    variance = jnp.einsum("ca,paqb,db->pcqd", projector, variance, projector)
    deviation = (projector @ jacobian @ weak).T.ravel()
    eigenvalues, eigenvectors = eigh(variance.reshape(len(deviation), len(deviation)))
    # A derivative that is known exactly and is not zero is overwhelming evidence of rank.
    floor = jnp.maximum(epsilon() ** 0.75 * eigenvalues[-1], epsilon() ** 2)
    stat = jnp.sum((deviation @ eigenvectors) ** 2 / jnp.maximum(eigenvalues, floor))
    null_holds_exactly = jnp.sum(~spanning) >= deficiency
    stat = jnp.where(null_holds_exactly, 0, jnp.where(spanning.all(), stat, jnp.nan))
    return valid_if(all_finite(whitened, cov), stat)


def _rank_test_statistic(fitted: Fitted, *, dimension: int, deficiency: int) -> Array:
    problem, estimate = fitted.problem, fitted.estimate
    moments, theta = problem.moments, estimate.theta
    instruments = instrument_matrix(moments, theta)
    root = estimate.efficient_root if instruments is None else whitener(instruments, estimate.keep)
    jacobian = moments.mean_and_jacobian(theta)[1]
    free = jnp.eye(len(theta))
    if problem.region.constraint is not None:
        scale = positive_or_one(norm(root @ jacobian, axis=0))
        free = problem.region.basis(theta, scale)[:, -dimension:]
    directions = free @ principal_directions(root @ jacobian @ free).basis
    stacked = joint.stacked_cov(
        moments, centred_form(estimate.cov), theta, directions, project=True
    )
    slopes = joint.split(stacked).slopes
    stat = moments.nobs * rank_statistic(jacobian @ directions, slopes, root, deficiency)
    return valid_if(jnp.equal(problem.dimension_at(theta), dimension), stat)


_compiled_statistic = compiling.jit(_rank_test_statistic, "dimension", "deficiency")


@checks_keywords
def rank_test(result: Result, *, rank: int | None = None) -> TestResult:
    """Kleibergen and Paap's (2006) rk Wald test that the Jacobian has too low a rank.

    Under the null of rank r it is chi-square with (m - r)(k - r) degrees of freedom. With one
    endogenous regressor it is the Wald test of the excluded instruments in the first stage, and
    with `Homoskedastic` it is Cragg and Donald's statistic. The Jacobian is taken at the estimate,
    so for nonlinear moments the test is only a guide. Rejection shows that the model is
    identified, not that the instruments are strong enough for Wald intervals.

    Args:
        result: A fit by any method.
        rank: The rank under the null. The default is one less than the number of parameters.

    Example:
        >>> import gmmjax as gj
        >>> wage = gj.Instrumented(
        ...     lambda b, d: d["lwage"] - b[0] - b[1] * d["educ"], ["1", "fatheduc"]
        ... )
        >>> result = gj.fit(wage, gj.datasets.load("mroz").dropna(), [0, 0])
        >>> print(f"{gj.rank_test(result).stat:.1f}")
        87.5
    """
    fitted = model_of(result)
    what, instead = "The rank test", 'gj.weak_id_test(statistic="s")'
    guards.require_result(result)
    guards.require_joint_cov(fitted.problem, what, instead)
    dimension = fitted.problem.dimension_at(fitted.estimate.theta)
    # Under a transformation the dimension must be static, and the test is NaN if it is wrong.
    dimension = fitted.problem.dimension if is_traced(dimension) else int(dimension)
    rank = dimension - 1 if rank is None else rank
    if not isinstance(rank, int | np.integer) or not 0 <= rank < dimension:
        raise InputError(f"`rank` must be a whole number from 0 to {dimension - 1}, not {rank!r}.")
    stat = _compiled_statistic(
        padded(fitted), dimension=dimension, deficiency=dimension - int(rank)
    )
    # The Jacobian of affine moments does not depend on where the solver stopped.
    stat = valid_if(result.converged | fitted.problem.moments.is_affine, stat)
    count = fitted.estimate.keep.sum()
    df, name = (count - rank) * (dimension - rank), "Kleibergen-Paap test"
    parameters = "parameters" if dimension > 1 else "parameter"
    null = f"the Jacobian has rank {rank}, too low for {dimension} {parameters}"
    if result.df_resid is None or result.diagnostics.cov_df is not None:
        return chi2_or_hotelling(stat, df, result.diagnostics.cov_df, null, name)
    factor, df_resid = fitted.estimate.cov.sampling.small_sample(fitted.problem.moments, count)
    return TestResult(stat / (factor * df), df, null, name=name, df_denominator=df_resid)
