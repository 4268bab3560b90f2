"""Every matrix factorisation in the library.

Batched LAPACK calls can deadlock XLA's thread pool on a CPU (jaxlib 0.10), so under `vmap` each
factorisation here runs one matrix at a time on a CPU and batched elsewhere. Derivatives are given
as matrix products, which keeps them off that path too. Matrices are scaled before they are
factorised, so no decision about rank depends on units.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gmmjax._numerics.arrays import epsilon, norm, positive_or_one, tolerances
from gmmjax._numerics.rules import custom_jvp


def _factorisation(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    single = jax.custom_batching.custom_vmap(function)

    @single.def_vmap
    def batched(size: int, in_batched: Any, matrices: Array) -> tuple[Any, Any]:
        out = lax.platform_dependent(
            matrices, cpu=lambda stack: lax.map(single, stack), default=jax.vmap(function)
        )
        return out, jax.tree.map(lambda _: True, out)

    return jax.jit(single)


def _finite(matrix: Array) -> Array:
    """LAPACK's iterative routines may not return when given NaN."""
    return jnp.where(jnp.isfinite(matrix), matrix, 0)


@_factorisation
def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin factors U, s and V'. Not differentiable."""
    left, values, right = lax.linalg.svd(_finite(matrix), full_matrices=False)
    return left, values, right


@_factorisation
def _eigh(matrix: Array) -> tuple[Array, Array]:
    vectors, values = lax.linalg.eigh(
        _finite(matrix), symmetrize_input=False, sort_eigenvalues=True
    )
    return values, vectors


@custom_jvp
def eigh(matrix: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues and the eigenvectors of a symmetric matrix."""
    return _eigh(matrix)


@eigh.defjvp
def _eigh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    values, vectors = eigh(primals[0])
    rotated = vectors.T @ (tangents[0] + tangents[0].T) @ vectors / 2
    gaps = values[None, :] - values[:, None]
    turn = jnp.where(gaps == 0, 0, 1 / jnp.where(gaps == 0, 1, gaps))
    return (values, vectors), (jnp.diagonal(rotated), vectors @ (turn * rotated))


@_factorisation
def _inverse_cholesky(matrix: Array) -> Array:
    lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)


def unit_scale(matrix: Array) -> Array:
    """The factors that turn a covariance into a correlation matrix."""
    return lax.rsqrt(positive_or_one(jnp.abs(jnp.diagonal(matrix))))


def _dependent(inverse_factor: Array) -> Array:
    """Row j of L⁻¹ has squared length |c|² / c'Rc, where c takes variable j's regression residual
    on the earlier ones. The variable is dependent when c'Rc is at the level of rounding."""
    return ~(_rounding(len(inverse_factor)) * jnp.sum(inverse_factor**2, axis=1) < 0.25)


def _rounding(size: int) -> float:
    """A bound on the rounding error in the eigenvalues of a computed correlation matrix."""
    return max((8 + size) * epsilon(), 1e-13)


def independent(matrix: Array) -> Array:
    """Which variables of a covariance matrix are not combinations of earlier ones."""
    matrix = lax.stop_gradient(matrix)
    scale = unit_scale(matrix)
    ridge = _rounding(len(matrix)) * jnp.eye(len(matrix))
    return ~_dependent(_inverse_cholesky(matrix * scale * scale[:, None] + ridge))


@custom_jvp
def whitener(matrix: Array, keep: Array) -> Array:
    """The lower-triangular R with R'R = S⁻¹ on the variables in `keep`, and zero elsewhere.

    It is NaN if that block of S is singular or indefinite.
    """
    scale = unit_scale(matrix)
    both = keep & keep[:, None]
    factor = _inverse_cholesky(
        jnp.where(both, matrix * scale * scale[:, None], jnp.eye(len(matrix)))
    )
    return jnp.where(_dependent(factor).any(), jnp.nan, jnp.where(both, factor * scale, 0))


@whitener.defjvp
def _whitener_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Any]) -> tuple[Array, Array]:
    root = whitener(*primals)
    change = root @ (tangents[0] + tangents[0].T) @ root.T / 2
    lower_half = jnp.tri(len(root)) - jnp.eye(len(root)) / 2
    return root, -(lower_half * change) @ root


@_factorisation
def _inverse(matrix: Array) -> Array:
    return jnp.linalg.inv(matrix)


@custom_jvp
def inverse(matrix: Array) -> Array:
    """The inverse of a square matrix whose rows and columns have matching units."""
    scale = unit_scale(matrix)
    return _inverse(matrix * scale * scale[:, None]) * scale * scale[:, None]


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = inverse(primals[0])
    return result, -result @ tangents[0] @ result


def reciprocal(singular_values: Array) -> Array:
    """1 / s, with zero for the values that are zero up to rounding."""
    live = singular_values > tolerances().rank * jnp.max(singular_values, initial=0)
    return jnp.where(live, 1 / positive_or_one(singular_values), 0)


@custom_jvp
def left_inverse(matrix: Array) -> Array:
    """(A'A)⁻¹A' without forming A'A. Directions that A does not span get zero."""
    scale = positive_or_one(norm(matrix, axis=0))
    left, values, right = svd(matrix / scale)
    return (right.T * reciprocal(values)) @ left.T / scale[:, None]


@left_inverse.defjvp
def _left_inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (matrix,), (change,) = primals, tangents
    result = left_inverse(matrix)
    outside = change.T - change.T @ matrix @ result
    return result, result @ (result.T @ outside - change @ result)


def reflect_negative(matrix: Array) -> tuple[Array, Array]:
    """Make a symmetric matrix positive semidefinite, and say whether that changed it.

    Negative eigenvalues of its correlation form change sign. Setting them to zero would leave
    a combination with no variance, and a matrix with no inverse.
    """
    scale = unit_scale(matrix)
    scale = scale * scale[:, None]
    values, vectors = eigh(matrix * scale)
    indefinite = jnp.min(values, initial=0) < -100 * _rounding(len(matrix))
    repaired = (vectors * jnp.abs(values)) @ vectors.T / scale
    return jnp.where(indefinite, repaired, matrix), indefinite
