"""The Hausman test."""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._errors import InputError, listing
from gmmjax._fit.entry import model_of
from gmmjax._fit.fitted import Fitted
from gmmjax._inference import guards, nulls, outcomes
from gmmjax._moments.binding import series
from gmmjax._moments.kinds import Products
from gmmjax._numerics.arrays import all_finite, epsilon, positive_or_one
from gmmjax._numerics.implicit import valid_if
from gmmjax._numerics.linalg import eigh, independent, whitener
from gmmjax._results.hypothesis import TestResult
from gmmjax._results.result import Result
from gmmjax._tracing import compiling
from gmmjax._typing import Names

#: For each of the two fits, the positions in its θ of the parameters that are compared.
_Compared: TypeAlias = tuple[tuple[int, ...], ...]


def _influence(fitted: Fitted, rows: tuple[int, ...]) -> Array:
    at = fitted.estimate
    return fitted.problem.influence(at.theta, at.jacobian, fitted.root)[np.array(rows)]


def _homoskedastic_cross_cov(one: Fitted, other: Fitted) -> Array:
    """The covariance of one fit's moments with the other's: E[u v] E[z w']."""
    moments, other_moments = one.problem.moments, other.problem.moments
    assert isinstance(moments, Products) and isinstance(other_moments, Products)
    u, z = moments.outputs(one.estimate.theta)
    v, w = other_moments.outputs(other.estimate.theta)
    share = moments.mass / moments.nobs
    of_residuals = ((u * share) @ v.T)[np.ix_(moments.equation, other_moments.equation)]
    return of_residuals * ((z * share) @ w.T)


def _scores(fitted: Fitted, influence: Array) -> Array:
    """M g_i, with a row for each compared parameter and a column for each observation."""
    moments, theta = fitted.problem.moments, fitted.estimate.theta

    def of_parameter(coefficients: Array) -> Array:
        return moments.collect(lambda block: block.combined(theta, coefficients))

    return jnp.stack([of_parameter(row) for row in influence])


def _difference_cov(pair: tuple[Fitted, Fitted], rows: _Compared) -> tuple[Array, Array]:
    """n times the covariance of the two estimates' difference, and the sum of their own."""
    first, second = map(_influence, pair, rows)
    own = first @ pair[0].estimate.moment_cov @ first.T
    own += second @ pair[1].estimate.moment_cov @ second.T
    if pair[0].problem.cov.is_homoskedastic:
        shared = first @ _homoskedastic_cross_cov(*pair) @ second.T
        return own - shared - shared.T, own
    differences = _scores(pair[0], first) - _scores(pair[1], second)
    gaps = series(differences.T, pair[0].problem.moments.weights)
    return pair[0].estimate.cov.for_series().estimate(gaps, jnp.zeros(0)), own


def _hausman(
    first: Fitted, second: Fitted, *, rows: _Compared, df: int | None
) -> tuple[Array, Array]:
    gap = first.estimate.theta[np.array(rows[0])] - second.estimate.theta[np.array(rows[1])]
    cov, own = _difference_cov((first, second), rows)
    root, n = whitener(own, independent(own)), first.problem.moments.nobs
    values, vectors = eigh(root @ cov @ root.T)
    # An eigenvalue that is zero in the population is of order 1/n, and a true one of order one.
    live = values > values[-1] / jnp.sqrt(n)
    if df is not None:
        live = jnp.arange(len(values)) >= len(values) - df
    live &= values > epsilon() ** 0.5
    stat = n * jnp.sum(jnp.where(live, (root @ gap @ vectors) ** 2 / positive_or_one(values), 0))
    return valid_if(live.any() & all_finite(cov), stat), live.sum()


_compiled = compiling.jit(_hausman, "rows", "df")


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
        other: Another, with the same `cov` and `weights`.
        parameters: The names to compare. The default is all that are free in both.
        df: The rank of V, such as the number of regressors whose exogeneity is in question. By
            default it counts the eigenvalues, relative to the fits' own covariances, that exceed
            the largest over √n.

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
    results, pair = (result, other), (model_of(result), model_of(other))
    for one, fitted in zip(results, pair, strict=True):
        guards.require_result(one)
        guards.require_jacobian(fitted, "The Hausman test", "gj.c_test")
    _check_same_sample(*pair)
    mask, other_mask = result._rows, other._rows
    comparable = mask is not None and other_mask is not None and len(mask) == len(other_mask)
    if comparable and outcomes.is_known_true(mask != other_mask):
        raise InputError("The fits dropped different rows. Drop missing values before both.")
    names = [name for name in result._layout.free_names if name in other._layout.free_names]
    if not names:
        raise InputError("The two fits share no free parameter. Give theirs the same names.")
    if parameters is not None:
        names = [names[i] for i in nulls.positions_of(names, parameters, "shared parameter")]
    if df is not None and not (isinstance(df, int | np.integer) and 0 < df <= len(names)):
        raise InputError(f"`df` must be a whole number from 1 to {len(names)}, not {df!r}.")
    rows = tuple(tuple(map(one._layout.free_names.index, names)) for one in results)
    stat, rank = _compiled(*pair, rows=rows, df=df)
    converged = result.converged & other.converged
    if outcomes.is_known_true(converged & (rank == 0)):
        raise InputError(
            "The two fits have the same influence functions, so their difference has no variance. "
            "Compare fits that use different moments."
        )
    null = f"both fits estimate the same {listing(names)}"
    return TestResult(valid_if(converged, stat), rank, null, name="Hausman test")


def _check_same_sample(first: Fitted, second: Fitted) -> None:
    one, two = first.problem, second.problem
    if one.moments.rows != two.moments.rows:
        raise InputError(
            f"The fits have {one.moments.rows} and {two.moments.rows} rows, but the Hausman test "
            "needs the same ones. Drop missing values before both fits."
        )
    if not one.cov.matches(two.cov) or outcomes.is_known_true(
        one.moments.weight != two.moments.weight
    ):
        raise InputError("The two fits differ in `cov` or `weights`. Give both the same.")
