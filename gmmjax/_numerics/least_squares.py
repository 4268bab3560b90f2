"""Least squares for test statistics and starting values, in NumPy or under a transformation.

A column that the earlier ones span gets a coefficient of zero.
"""

from typing import NamedTuple

from gmmjax._numerics.linalg import gram_inverse
from gmmjax._typing import AnyArray, Scalar


def coefficients(target: AnyArray, regressors: AnyArray, weights: Scalar) -> AnyArray:
    """The weighted regression of a vector, or of each column of a matrix."""
    weighted = regressors.T * weights
    return gram_inverse(weighted @ regressors) @ (weighted @ target)


def fitted_values(target: AnyArray, regressors: AnyArray, weights: Scalar) -> AnyArray:
    return regressors @ coefficients(target, regressors, weights)


def two_stage(
    target: AnyArray, regressors: AnyArray, instruments: AnyArray, weights: Scalar
) -> AnyArray:
    """The coefficients of two-stage least squares."""
    return coefficients(target, fitted_values(regressors, instruments, weights), weights)


def rank_of(inverse: AnyArray) -> AnyArray:
    """The rank of a matrix, from its `gram_inverse`."""
    return (inverse.diagonal() > 0).sum()


def sensitivity(jacobian: AnyArray, root: AnyArray) -> AnyArray:
    """(G'WG)⁻¹G'W, where W = R'R."""
    whitened = root @ jacobian
    return gram_inverse(whitened.T @ whitened) @ whitened.T @ root


class LinearMinimum(NamedTuple):
    step: AnyArray
    value: AnyArray
    rank: AnyArray  # of the Jacobian, under the weight


def least_quadratic(mean: AnyArray, jacobian: AnyArray, root: AnyArray) -> LinearMinimum:
    """Minimise (ḡ + Gδ)' W (ḡ + Gδ) over the step δ, where W = R'R.

    With the root, rounding cannot make G'WG indefinite, however singular it is.
    """
    mean, jacobian = root @ mean, root @ jacobian
    bread = gram_inverse(jacobian.T @ jacobian)
    step = -bread @ (jacobian.T @ mean)
    rest = mean + jacobian @ step
    return LinearMinimum(step, rest @ rest, rank_of(bread))
