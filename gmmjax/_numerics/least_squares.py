"""Least squares for test statistics and starting values, in NumPy or under a transformation.

A column that the earlier ones span gets a coefficient of zero.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from gmmjax._numerics import tall
from gmmjax._numerics.arrays import is_traced
from gmmjax._numerics.collinearity import Straightened, straighten, straighten_columns
from gmmjax._numerics.linalg import among, gram_inverse, gram_whitener, independent, residual_maker
from gmmjax._typing import AnyArray, Scalar

# Roughly, the share of a column's variance that the earlier ones do not explain.
_MILD_COLLINEARITY = 1e-4


def are_whole(values: AnyArray, axis: int | tuple[int, ...] | None = None) -> np.ndarray:
    """Whether the values along an axis are known to be whole numbers, or missing."""
    if is_traced(values):
        return np.asarray(np.zeros(values.shape, bool).any(axis))
    return np.asarray(~np.any(np.asarray(values) % 1 > 0, axis))


def straighten_fully(
    gram_of: Callable[[np.ndarray], np.ndarray], is_whole: np.ndarray
) -> Straightened:
    """`straighten`, extended to mildly collinear columns if any column needs it at all.

    The rounding error of Z'X grows as the product of the two condition numbers. Where the
    instruments hold a trend, the regressors do too, and only the instruments can be changed.
    """
    keep, mixing = straight = straighten(gram_of, is_whole)
    if straight.is_needed:
        gram = among(gram_of(mixing), keep)
        mildly_collinear = keep & ~independent(gram, rounding=_MILD_COLLINEARITY)
        mixing[mildly_collinear] = residual_maker(gram, keep)[mildly_collinear] @ mixing
    return Straightened(keep, mixing)


def straightened(
    columns: AnyArray, weights: Scalar, is_whole: np.ndarray | None = None
) -> Straightened:
    """Find the collinear columns, and a better basis, using the rows that have any weight.

    Args:
        is_whole: For columns that were computed from others, whether those held whole numbers.
            Storing did not round such a column, whatever its own values look like.
    """
    columns, weights = np.asarray(columns), np.broadcast_to(weights, len(columns))
    if not weights.all():
        columns, weights = columns[weights > 0], weights[weights > 0]
    if is_whole is None:
        return straighten_columns(columns, weights)

    def gram_of(mixing: np.ndarray) -> np.ndarray:
        mixed = columns @ mixing.T
        return np.asarray(tall.products(mixed, weights, mixed))

    return straighten_fully(gram_of, is_whole)


class ColumnSpace(NamedTuple):
    """The span of some columns.

    Attributes:
        basis: Q, with Q'WQ = I. Its first j columns span the first j of the given ones, and it
            has zeros for each that the earlier ones span.
        mixing: The matrix whose row j combines the given columns into column j of Q.
    """

    basis: AnyArray
    mixing: AnyArray
    weights: Scalar

    @property
    def keep(self) -> AnyArray:
        """The columns that the earlier ones do not span."""
        return self.mixing.diagonal() > 0

    def coordinates(self, target: AnyArray) -> AnyArray:
        return tall.products(self.basis, self.weights, target)

    def fitted_values(self, target: AnyArray) -> AnyArray:
        return self.basis @ self.coordinates(target)

    def coefficients(self, target: AnyArray) -> AnyArray:
        """The weighted regression of a vector, or of each column of a matrix."""
        return self.mixing.T @ self.coordinates(target)


def span(columns: AnyArray, weights: Scalar, is_whole: np.ndarray | None = None) -> ColumnSpace:
    """Orthonormalise some columns. Known ones are judged by `straightened`, and traced ones by
    their Gram matrix."""
    if is_traced((columns, weights)):
        root = gram_whitener(tall.products(columns, weights, columns))
        return ColumnSpace(columns @ root.T, root, weights)
    columns, weights = np.asarray(columns), np.asarray(weights)
    keep, mixing = straightened(columns, weights, is_whole)
    mixing = mixing * keep[:, None]
    basis = (mixing @ columns.T).T  # with each column contiguous
    # A Cholesky factor loses digits, which a second one restores (Yamamoto et al., 2015).
    for _ in range(2):
        root = gram_whitener(np.asarray(tall.products(basis, weights, basis)))
        tall.mix_in_place(basis, root)
        mixing = root @ mixing
    return ColumnSpace(basis, mixing, weights)


def coefficients(target: AnyArray, regressors: AnyArray, weights: Scalar) -> AnyArray:
    """The weighted regression of a vector, or of each column of a matrix."""
    return span(regressors, weights).coefficients(target)


def two_stage(target: AnyArray, regressors: ColumnSpace, instruments: ColumnSpace) -> AnyArray:
    """The coefficients of two-stage least squares."""
    predicted = instruments.coordinates(regressors.basis)
    return regressors.mixing.T @ coefficients(instruments.coordinates(target), predicted, 1.0)


def null_space(matrix: AnyArray) -> AnyArray:
    """A square matrix whose columns span the null space. Those not needed are exactly zero."""
    columns = span(matrix, 1.0)
    return (np.eye(matrix.shape[1]) - columns.coefficients(matrix)) * ~columns.keep


def rank_of(inverse: AnyArray) -> AnyArray:
    """The rank of a matrix, from its `gram_inverse`."""
    return cast(AnyArray, (inverse.diagonal() > 0).sum())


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
    residual = mean + jacobian @ step
    return LinearMinimum(step, residual @ residual, rank_of(bread))
