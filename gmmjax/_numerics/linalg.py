"""Every matrix factorisation in the library, and the rule that decides rank.

Batched LAPACK calls can deadlock XLA's thread pool on a CPU (jaxlib 0.10), so under `vmap` each
factorisation here runs one matrix at a time on a CPU and batched elsewhere. Derivatives are given
as matrix products, which keeps them off that path too. Matrices are scaled before they are
factorised, so no decision about rank depends on units.

The functions that are typed with `Values` keep a NumPy array on the host, and compile nothing.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gmmjax._numerics import by_hand, host
from gmmjax._numerics.arrays import Values, diagonal, matmul, norm, positive_or_one, tolerances
from gmmjax._numerics.rules import custom_jvp
from gmmjax._numerics.subroutines import lane_by_lane, subroutine
from gmmjax._typing import AnyArray, PyTree

_LARGEST_BATCHED_SVD = 32  # rows or columns; CUDA takes larger matrices one after another


def _library(matrix: AnyArray) -> ModuleType:
    return np if isinstance(matrix, np.ndarray) else jnp


def _factorisation(
    function: Callable[[Array], PyTree], lane: Callable[[Array], PyTree] | None = None
) -> Callable[[AnyArray], PyTree]:
    """Wrap a call to LAPACK so that, under `vmap` on a CPU, it takes one matrix at a time.

    On an accelerator the batch is vectorised, through `lane` in place of `function` if it is given.
    """
    return jax.jit(lane_by_lane(function, on_accelerator=lane or function))


def _finite(matrix: Values) -> Values:
    """Replace NaN and infinity by zero, since LAPACK's iterative routines may hang on them."""
    xp = _library(matrix)
    return xp.where(xp.isfinite(matrix), matrix, 0)


def _library_svd(matrix: Array) -> tuple[Array, Array, Array]:
    left, values, right = lax.linalg.svd(matrix, full_matrices=False)
    return left, values, right


def _batched_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The SVD of one matrix of a batch on an accelerator. QR first reduces a tall one to a size
    that CUDA can batch."""
    rows, columns = matrix.shape
    if not min(rows, columns) <= _LARGEST_BATCHED_SVD < max(rows, columns):
        return _library_svd(matrix)
    if rows < columns:
        left, values, right = _batched_svd(matrix.T)
        return right.T, values, left.T
    orthonormal, upper = by_hand.qr(matrix)
    left, values, right = _library_svd(upper)
    return orthonormal @ left, values, right


_svd = _factorisation(_library_svd, _batched_svd)


class Singular(NamedTuple):
    """The thin singular value decomposition, U diag(s) V'."""

    left: Array  # U
    values: Array  # s, in descending order
    inverse_values: Array  # 1 / s, with zero for the values that are zero up to rounding
    right: Array  # V'


@subroutine
def svd(matrix: Array) -> Singular:
    """Not differentiable."""
    matrix = _finite(matrix)
    is_column = matrix.shape[1] == 1 <= len(matrix)
    left, values, right = by_hand.svd_of_column(matrix) if is_column else _svd(matrix)
    is_nonzero = values > tolerances().rank * values[:1]
    return Singular(left, values, jnp.where(is_nonzero, 1 / positive_or_one(values), 0), right)


@subroutine
def scaled_svd(matrix: Array) -> tuple[Array, Singular]:
    """The length of each column, or one for a column of zeros, and the `svd` of the matrix with its
    columns divided by those."""
    scale = positive_or_one(norm(matrix, axis=0))
    return scale, svd(matrix / scale)


@_factorisation
def _eigh(matrix: Array) -> tuple[Array, Array]:
    vectors, values = lax.linalg.eigh(
        _finite(matrix), symmetrize_input=False, sort_eigenvalues=True
    )
    return values, vectors


@custom_jvp
def _differentiable_eigh(matrix: Array) -> tuple[Array, Array]:
    if len(matrix) == 1:
        return _finite(matrix[0]), jnp.ones_like(matrix)
    return _eigh(matrix)


@_differentiable_eigh.defjvp
def _eigh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[PyTree, PyTree]:
    values, vectors = eigh(primals[0])
    rotated = vectors.T @ (tangents[0] + tangents[0].T) @ vectors / 2
    gaps = values[None, :] - values[:, None]
    inverse_gaps = jnp.where(gaps == 0, 0, 1 / jnp.where(gaps == 0, 1, gaps))
    return (values, vectors), (jnp.diagonal(rotated), vectors @ (inverse_gaps * rotated))


def eigh(matrix: Values) -> tuple[Values, Values]:
    """Ascending eigenvalues and the eigenvectors of a symmetric matrix."""
    xp = _library(matrix)
    return xp.linalg.eigh(_finite(matrix)) if xp is np else _differentiable_eigh(matrix)


@_factorisation
def _device_inverse_cholesky(matrix: Array) -> Array:
    lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)


def _inverse_cholesky(matrix: AnyArray) -> AnyArray:
    if isinstance(matrix, np.ndarray):
        return host.inverse_cholesky(matrix)
    if 1 <= len(matrix) <= 2:
        return by_hand.small_inverse_cholesky(matrix)
    return _device_inverse_cholesky(matrix)


def among(matrix: Values, chosen: AnyArray) -> Values:
    """The matrix with zeros in the rows and columns that are not chosen, whatever they held."""
    return _library(matrix).where(chosen & chosen[:, None], matrix, 0)


def unit_scale(matrix: Values) -> Values:
    """The factors that turn a covariance into a correlation matrix."""
    xp = _library(matrix)
    variances = xp.abs(diagonal(matrix))
    divisors = xp.where(variances > 0, variances, 1)
    return divisors**-0.5 if xp is np else xp.asarray(lax.rsqrt(divisors))


def _rounding_error(matrix: AnyArray) -> float:
    """A bound on the rounding error in the eigenvalues of a computed correlation matrix."""
    return max((8 + len(matrix)) * float(np.finfo(matrix.dtype).eps), 1e-13)


def _cholesky_root(
    matrix: AnyArray, chosen: AnyArray, ridge: AnyArray | float, rounding: AnyArray | float
) -> tuple[AnyArray, AnyArray]:
    """The inverse Cholesky factor of the chosen variables, with zeros for the others, and which of
    them are not linear combinations of earlier ones. `ridge` is added to their correlations R.

    Where LL' = R, row j of L⁻¹ has squared length |c|² / c'Rc, and c takes variable j's regression
    residual on the earlier ones. The variable is dependent when c'Rc is at the level of `rounding`.
    """
    xp = _library(matrix)
    scale = unit_scale(matrix)
    both = chosen & chosen[:, None]
    identity = xp.eye(len(matrix), dtype=scale.dtype)
    correlation = xp.where(both, matrix * scale * scale[:, None], identity)
    factor = _inverse_cholesky(correlation + ridge * identity)
    is_independent = chosen & (rounding * (factor**2).sum(axis=1) < 0.25)
    return xp.where(both, factor * scale, 0), is_independent


@subroutine
def _traced_cholesky_root(matrix: Array, *settings: Array) -> tuple[AnyArray, AnyArray]:
    return _cholesky_root(lax.stop_gradient(matrix), *settings)


def _factorised(
    matrix: Values, chosen: AnyArray, *, has_ridge: bool, rounding: float = 0.0
) -> tuple[Values, Values]:
    """`_cholesky_root`, with a ridge of the size of rounding error or with none."""
    rounding = max(rounding, _rounding_error(matrix))
    ridge = rounding if has_ridge else 0.0
    factorise = _cholesky_root if isinstance(matrix, np.ndarray) else _traced_cholesky_root
    return cast(tuple[Values, Values], factorise(matrix, chosen, ridge, rounding))


def independent(matrix: Values, chosen: AnyArray | None = None, *, rounding: float = 0.0) -> Values:
    """Which variables of a covariance matrix are not combinations of earlier ones.

    Args:
        chosen: The variables to consider, if not all. No other counts as independent.
        rounding: The error to allow for in the correlations, if more than arithmetic leaves.
    """
    chosen = _library(matrix).ones(len(matrix), bool) if chosen is None else chosen
    return _factorised(matrix, chosen, has_ridge=True, rounding=rounding)[1]


@custom_jvp
def whitener(matrix: Array, keep: Array) -> Array:
    """The lower-triangular R with R'R = S⁻¹ on the variables in `keep`, and zero elsewhere.

    It is NaN if that block of S is singular or indefinite.
    """
    root, is_independent = _factorised(jnp.asarray(matrix), keep, has_ridge=False)
    return jnp.where(jnp.any(keep & ~is_independent), jnp.nan, root)


@whitener.defjvp
def _whitener_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, object]
) -> tuple[Array, Array]:
    root = whitener(*primals)
    change = root @ (tangents[0] + tangents[0].T) @ root.T / 2
    lower_half = jnp.tri(len(root)) - jnp.eye(len(root)) / 2
    return root, -(lower_half * change) @ root


def gram_whitener(gram: Values) -> Values:
    """The `whitener` of the `independent` variables. NaN if the matrix has no factor at all."""
    if not len(gram):
        return gram
    xp = _library(gram)
    keep = independent(gram)
    root = _factorised(gram, keep, has_ridge=False)[0] if xp is np else whitener(gram, keep)
    # A failed factorisation keeps no variable, which is right only for a matrix of zeros.
    is_factorised = xp.isfinite(gram).all() & (keep.any() | (gram == 0).all())
    return xp.where(is_factorised, root, xp.nan)


def gram_inverse(gram: AnyArray) -> AnyArray:
    """The inverse of a Gram matrix, with zeros for each column that the earlier ones span."""
    root = gram_whitener(gram)
    return root.T @ root


def residual_maker(gram: Values, keep: AnyArray) -> Values:
    """The matrix whose row j takes variable j's residual on the earlier variables in `keep`. Not
    differentiable."""
    xp = _library(gram)
    root, _ = _factorised(gram, keep, has_ridge=False)
    return xp.eye(len(gram)) - xp.triu(root @ gram, 1).T @ root


def gram_root(gram: AnyArray) -> AnyArray:
    """R such that R'R is this positive semidefinite matrix, singular or not."""
    return gram_whitener(gram) @ gram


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


def orthonormaliser(matrix: Array) -> Array:
    """B such that the columns of `matrix @ B` are an orthonormal basis of those of `matrix`. It has
    a column of zeros for each dimension that they lack. Not differentiable."""
    return _orthonormaliser(*scaled_svd(matrix))


def _orthonormaliser(scale: Array, singular: Singular) -> Array:
    return singular.right.T * singular.inverse_values / scale[:, None]


@custom_jvp
def left_inverse(matrix: Array) -> Array:
    """(A'A)⁻¹A' without forming A'A. Directions that A does not span get zero."""
    scale, singular = scaled_svd(matrix)
    return matmul(_orthonormaliser(scale, singular), singular.left.T)


@left_inverse.defjvp
def _left_inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (matrix,), (change,) = primals, tangents
    result = left_inverse(matrix)
    outside = change.T - matmul(matmul(change.T, matrix), result)
    return result, matmul(result, matmul(result.T, outside) - matmul(change, result))


def reflect_negative(matrix: Array) -> tuple[Array, Array]:
    """Make a symmetric matrix positive semidefinite, and say whether that changed it.

    Negative eigenvalues of its correlation form change sign. Setting them to zero would leave
    a combination with no variance, and a matrix with no inverse.
    """
    scale = unit_scale(matrix)
    scale = scale * scale[:, None]
    values, vectors = eigh(matrix * scale)
    indefinite = jnp.min(values, initial=0) < -100 * _rounding_error(matrix)
    repaired = (vectors * jnp.abs(values)) @ vectors.T / scale
    return jnp.where(indefinite, repaired, matrix), indefinite
