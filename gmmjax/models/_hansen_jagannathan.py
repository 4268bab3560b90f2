"""The Hansen-Jagannathan distance and its distribution."""

import jax
import numpy as np

import gmmjax as gj
from gmmjax._numerics import least_squares
from gmmjax._numerics.arrays import is_traced, namespace
from gmmjax._numerics.host import known
from gmmjax._numerics.linalg import eigh, gram_root, unit_scale
from gmmjax._typing import AnyArray, Scalar

# Candidates for the saddle point, as shares of the distance from zero to the first pole.
_SADDLE_GRID = 1 / (1 + np.exp(-np.linspace(-12, 16, 281)))
# The step and the nodes of the midpoint rule along the upper half of the path.
_STEP = 0.05
_NODES = _STEP * (np.arange(500) + 0.5)


def mixture_tail(x: Scalar, weights: AnyArray) -> AnyArray:
    """P(Σ w_j χ²_j > x) for independent χ²(1) variables and weights that are not negative.

    It is the integral of exp(K(s) - sx) / (2πi s) up a path that crosses the real axis between
    zero and the first pole of the cumulant function K. The path goes through the saddle point, so
    that small probabilities keep their relative accuracy, and bends right, where exp(-sx) decays.
    """
    xp = namespace((x, weights))
    x, weights = x / weights.max(), weights / weights.max()

    def exponent(s: AnyArray) -> AnyArray:
        return -xp.log(1 - 2 * s[:, None] * weights).sum(axis=1) / 2 - s * x - xp.log(s)

    saddle = xp.asarray(_SADDLE_GRID / 2)[exponent(_SADDLE_GRID / 2).argmin()]
    width = (2 * xp.sum((weights / (1 - 2 * saddle * weights)) ** 2) + saddle**-2) ** -0.5
    path = saddle + width * (1j * np.sinh(_NODES) + (np.cosh(_NODES) - 1) / 2)
    path_derivative = width * (1j * np.cosh(_NODES) + np.sinh(_NODES) / 2)
    return xp.clip((xp.exp(exponent(path)) * path_derivative).imag.sum() * _STEP / np.pi, 0, 1)


def _product_eigenvalues(left: AnyArray, right: AnyArray) -> AnyArray:
    """The eigenvalues of the product of two positive semidefinite matrices."""
    xp = namespace((left, right))
    scale = unit_scale(right)
    scale = scale * scale[:, None]
    values, vectors = eigh(right * scale)
    root = vectors * xp.sqrt(xp.maximum(values, 0))
    values, _ = eigh(root.T @ (left / scale) @ root)
    return xp.maximum(values, 0)


def test(result: gj.Result, is_restricted: bool) -> gj.TestResult:
    """The Hansen-Jagannathan distance δ, with its p-value.

    Under the null, n δ² is a sum of χ²(1) variables, weighted by the eigenvalues of
    (W - WG(G'WG)⁻¹G'W) S (Jagannathan and Wang, 1996).
    """
    mean, weight, nobs = known((result.mean_moments, result.weight, result.nobs))
    xp = namespace((mean, weight))
    squared_distance = mean @ weight @ mean
    stat = nobs * squared_distance
    df = known(result.j_test.df)
    # The p-value has no derivative.
    fields = stat, weight, result.jacobian, result.moment_cov, result.vcov
    stat, weight, jacobian, cov, vcov = known(
        jax.lax.stop_gradient(fields) if is_traced(fields) else fields
    )
    # The columns of the covariance span the directions that any restrictions leave free.
    jacobian = jacobian @ vcov if is_restricted else jacobian
    residual_weight = weight - weight @ jacobian @ least_squares.sensitivity(
        jacobian, gram_root(weight)
    )
    weights = _product_eigenvalues(residual_weight, cov)
    converged = known(result.converged)
    with np.errstate(all="ignore"):
        pvalue = xp.where(converged & (df > 0), mixture_tail(stat, weights), np.nan)
    return gj.TestResult(
        xp.where(converged, xp.sqrt(xp.maximum(squared_distance, 0)), np.nan),
        None,
        "the discount factor prices every asset",
        name="Hansen-Jagannathan distance",
        distribution="delta",
        pvalue=pvalue,
    )
