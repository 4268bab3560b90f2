"""The Hausman test."""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gmmjax._covariance.capabilities import for_series, has_finite_df, is_homoskedastic
from gmmjax._errors import InputError, listing
from gmmjax._fit.fitted import Fitted
from gmmjax._inference import nulls, outcomes
from gmmjax._inference.hypothesis import pairs
from gmmjax._keywords import checks_keywords
from gmmjax._moments.binding import series
from gmmjax._moments.kinds import InstrumentedMoments
from gmmjax._numerics.arrays import all_finite, epsilon, positive_or_one
from gmmjax._numerics.implicit import valid_if
from gmmjax._numerics.linalg import eigh, independent, whitener
from gmmjax._results.hypothesis import TestResult, chi2_or_hotelling
from gmmjax._results.result import Result
from gmmjax._tracing import compiling
from gmmjax._typing import Names

#: For each of the two fits, the positions in its θ of the parameters that are compared.
_Positions: TypeAlias = tuple[tuple[int, ...], ...]


def _influence(fitted: Fitted, rows: tuple[int, ...], theta: Array, jacobian: Array) -> Array:
    """The rows of M = (G'WG)⁻¹G'W that belong to the compared parameters."""
    return fitted.problem.influence(theta, jacobian, fitted.root)[np.array(rows)]


def _homoskedastic_cross_cov(one: Fitted, other: Fitted) -> Array:
    """The covariance of one fit's moments with the other's: E[u v] E[z w']."""
    moments, other_moments = one.problem.moments, other.problem.moments
    assert isinstance(moments, InstrumentedMoments)
    assert isinstance(other_moments, InstrumentedMoments)
    u, z = moments.outputs(one.estimate.theta)
    v, w = other_moments.outputs(other.estimate.theta)
    share = moments.mass / moments.nobs
    of_residuals = ((u * share) @ v.T)[np.ix_(moments.equation, other_moments.equation)]
    return of_residuals * ((z * share) @ w.T)


def _long_run_cov(differences: Array, fitted: Fitted) -> Array:
    """The covariance of some series, one in each row, by the fit's own covariance estimator."""
    as_moments = series(differences.T, fitted.problem.moments)
    return for_series(fitted.estimate.cov).estimate(as_moments, jnp.zeros(0))


def _difference_cov(pair: tuple[Fitted, Fitted], rows: _Positions) -> tuple[Array, Array]:
    """n times the covariance of the estimates' difference, and n times the sum of the two
    estimates' covariances."""
    one, other = pair[0].estimate, pair[1].estimate
    first = _influence(pair[0], rows[0], one.theta, one.jacobian)
    second = _influence(pair[1], rows[1], other.theta, other.jacobian)
    summed = first @ one.moment_cov @ first.T + second @ other.moment_cov @ second.T
    if is_homoskedastic(pair[0].problem.cov):
        cross = first @ _homoskedastic_cross_cov(*pair) @ second.T
        return summed - cross - cross.T, summed
    differences = pair[0].problem.moments.by_row(one.theta, first)
    differences -= pair[1].problem.moments.by_row(other.theta, second)
    return _long_run_cov(differences, pair[0]), summed


def _rank_under_null(
    pair: tuple[Fitted, Fitted], rows: _Positions, shared: _Positions, root: Array
) -> Array:
    """The rank of the difference's covariance under the null.

    Under the null both fits have the same θ. Influence functions that are evaluated there cancel in
    the directions in which the estimators agree, apart from the noise in any estimated weight.
    """
    first, second = pair[0].estimate.theta, pair[1].estimate.theta
    second = second.at[np.array(shared[1])].set(first[np.array(shared[0])])

    def scores(fitted: Fitted, compared: tuple[int, ...], theta: Array) -> Array:
        jacobian = fitted.problem.moments.mean_and_jacobian(theta)[1]
        return fitted.problem.moments.by_row(theta, _influence(fitted, compared, theta, jacobian))

    differences = scores(pair[0], rows[0], first) - scores(pair[1], rows[1], second)
    eigenvalues, _ = eigh(_long_run_cov(root @ differences, pair[0]))
    threshold = jnp.asarray(epsilon() ** 0.5)
    if not all(fitted.has_given_weight for fitted in pair):
        # With N independent units that noise is of order 1/N, and a true eigenvalue of order one.
        units = pair[0].estimate.cov.sampling.sample_size(pair[0].problem.moments)
        threshold = jnp.maximum(threshold, eigenvalues[-1] / jnp.sqrt(units))
    return jnp.sum(eigenvalues > threshold)


def _hausman(
    first: Fitted, second: Fitted, *, rows: _Positions, shared: _Positions, df: int | None
) -> tuple[Array, Array]:
    difference = first.estimate.theta[np.array(rows[0])] - second.estimate.theta[np.array(rows[1])]
    cov, summed = _difference_cov((first, second), rows)
    root, n = whitener(summed, independent(summed)), first.problem.moments.nobs
    eigenvalues, eigenvectors = eigh(root @ cov @ root.T)
    pair, constant_root = lax.stop_gradient(((first, second), root))
    rank = _rank_under_null(pair, rows, shared, constant_root) if df is None else df
    is_among_largest = jnp.arange(len(eigenvalues)) >= len(eigenvalues) - rank
    is_counted = is_among_largest & (eigenvalues > epsilon() ** 0.5)
    terms = (root @ difference @ eigenvectors) ** 2 / positive_or_one(eigenvalues)
    stat = n * jnp.sum(jnp.where(is_counted, terms, 0))
    return valid_if(is_counted.any() & all_finite(cov), stat), is_counted.sum()


_compiled_hausman = compiling.jit(_hausman, "rows", "shared", "df")


@checks_keywords
def hausman_test(
    result: Result, other: Result, parameters: Names | None = None, *, df: int | None = None
) -> TestResult:
    """Test that two fits to the same rows estimate the same parameters (Hausman, 1978).

    The statistic is d'V⁺d for the difference d of the estimates. V is the covariance of the
    difference between their influence functions M g_i, so neither fit needs to be efficient and V
    is never indefinite. The two must differ in efficiency or in their moments: between two-step
    GMM and CUE on the same moments there is nothing to test.

    Args:
        result: A fit.
        other: Another fit, with the same `cov` and `weights`.
        parameters: The names to compare. The default is all that are free in both.
        df: The rank of V, such as the number of regressors whose exogeneity is in question. By
            default it is computed with both fits at the same θ. If a weight is estimated, it is the
            number of eigenvalues above the largest one divided by √N, for N observations or
            clusters.

    Example:
        >>> import gmmjax as gj
        >>> mroz = gj.datasets.load("mroz").dropna()
        >>> def wage(b, d):
        ...     return d["lwage"] - b[0] - b[1] * d["educ"]
        >>> iv = gj.fit(gj.Instrumented(wage, ["1", "fatheduc"]), mroz, [0, 0])
        >>> ols = gj.fit(gj.Instrumented(wage, ["1", "educ"]), mroz, [0, 0])
        >>> print(f"{gj.hausman_test(iv, ols).pvalue:.2f}")
        0.13
    """
    results, pair = (result, other), pairs.models_of(result, other, "the Hausman test")
    names = [name for name in result._layout.free_names if name in other._layout.free_names]
    if not names:
        raise InputError(
            "The two fits share no free parameter. Give their parameters the same names."
        )
    shared = tuple(tuple(map(one._layout.free_names.index, names)) for one in results)
    if parameters is not None:
        names = [names[i] for i in nulls.positions_of(names, parameters, "shared parameter")]
    if df is not None and not (isinstance(df, int | np.integer) and 0 < df <= len(names)):
        raise InputError(f"`df` must be a whole number from 1 to {len(names)}, not {df!r}.")
    rows = tuple(tuple(map(one._layout.free_names.index, names)) for one in results)
    stat, rank = _compiled_hausman(*pair, rows=rows, shared=shared, df=df)
    converged = result.converged & other.converged
    if outcomes.is_known_true(converged & (rank == 0)):
        raise InputError(
            "The two fits have the same influence functions, so their difference has no variance. "
            "Compare fits that use different moments."
        )
    null = f"both fits estimate the same {listing(names)}"
    stat, cov_df = valid_if(converged, stat), None
    if has_finite_df(pair[0].problem.cov):
        # Apply the larger of the two fits' small-sample corrections.
        (factor, cov_df), (other_factor, other_df) = (one.small_sample() for one in pair)
        stat, cov_df = stat / jnp.maximum(factor, other_factor), jnp.minimum(cov_df, other_df)
    return chi2_or_hotelling(stat, rank, cov_df, null, "Hausman test")
