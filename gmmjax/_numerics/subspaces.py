"""Bases and projectors of fixed shape, for subspaces whose dimension depends on values.

A basis has a column of zeros for each dimension that it lacks. Nothing here is differentiable.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gmmjax._numerics.arrays import epsilon, matmul
from gmmjax._numerics.linalg import scaled_svd, svd
from gmmjax._numerics.subroutines import subroutine


def negligible() -> float:
    """A length that counts as zero beside a length of one. It allows for the loss of half the
    digits to ill conditioning."""
    return epsilon() ** 0.5


class Directions(NamedTuple):
    """A basis, in the columns of `basis`, and its inverse."""

    basis: Array
    inverse: Array


def principal_directions(matrix: Array) -> Directions:
    """A basis in which the matrix has orthogonal columns, even if it is singular.

    A combination of the original columns that nearly cancels then becomes a column by itself.
    """
    size = matrix.shape[1]
    if size == 1 or size > len(matrix):
        return Directions(jnp.eye(size), jnp.eye(size))
    scale, singular = scaled_svd(lax.stop_gradient(jnp.where(jnp.isfinite(matrix), matrix, 0)))
    return Directions(singular.right.T / scale[:, None], singular.right * scale)


@subroutine
def row_projector(matrix: Array) -> Array:
    """The projector on the span of the rows of a matrix whose scale is about one."""
    _, values, _, right = svd(matrix)
    return matmul(right.T * (values > negligible()), right)


def null_projector(matrix: Array) -> Array:
    """The projector on the null space of a matrix whose scale is about one."""
    return jnp.eye(matrix.shape[1]) - row_projector(matrix)
