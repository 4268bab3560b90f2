"""Factorisations in plain array operations, for where a library call costs more than its work.

A call to LAPACK takes some microseconds however small the matrix is, and cannot be vectorised.
"""

import jax.numpy as jnp
from jax import Array, lax

from gmmjax._numerics.arrays import norm, positive_or_one


def _length(vector: Array) -> Array:
    """A norm whose squares cannot overflow or underflow."""
    size = positive_or_one(jnp.max(jnp.abs(vector)))
    return size * norm(vector / size)


def svd_of_column(column: Array) -> tuple[Array, Array, Array]:
    length, first_axis = _length(column), jnp.eye(len(column), 1, dtype=column.dtype)
    left = jnp.where(length > 0, column / positive_or_one(length), first_axis)
    return left, length[None], jnp.ones((1, 1), column.dtype)


def small_inverse_cholesky(matrix: Array) -> Array:
    """L⁻¹ for one or two variables. Like LAPACK's, it is all NaN without a positive factor."""
    first = lax.rsqrt(matrix[0, 0])
    inverse = first[None, None]
    if len(matrix) == 2:
        slope = matrix[1, 0] / matrix[0, 0]
        second = lax.rsqrt(matrix[1, 1] - slope * matrix[1, 0])
        inverse = jnp.array([[first, jnp.zeros_like(first)], [-slope * second, second]])
    return jnp.where(jnp.isfinite(inverse).all(), inverse, jnp.nan)


def qr(matrix: Array) -> tuple[Array, Array]:
    """The thin factors of a tall matrix of any rank, by Householder's reflections (Golub and Van
    Loan, 2013, section 5.2). Its loops have a fixed length, so a GPU does not wait for the host."""
    rows, columns = matrix.shape
    position = jnp.arange(rows)

    def reflected(target: Array, normal: Array) -> Array:
        return target - 2 * normal[:, None] * jnp.sum(normal[:, None] * target, axis=0)

    def clear_column(upper: Array, index: Array) -> tuple[Array, Array]:
        below = jnp.where(position >= index, upper[:, index], 0)
        # Of the two reflections, this is the one in which nothing cancels.
        normal = below + (position == index) * jnp.copysign(_length(below), below[index])
        normal /= positive_or_one(_length(normal))
        return reflected(upper, normal), normal

    upper, normals = lax.scan(clear_column, matrix, jnp.arange(columns))
    axes = jnp.eye(rows, columns, dtype=matrix.dtype)
    orthonormal, _ = lax.scan(lambda q, x: (reflected(q, x), None), axes, normals, reverse=True)
    return orthonormal, jnp.triu(upper[:columns])
