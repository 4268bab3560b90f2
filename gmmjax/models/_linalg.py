"""Least squares for test statistics and starting values, in NumPy or under a transformation.

Gauss-Jordan sweeps call no LAPACK routine, so they are safe under `vmap`, and they pass over
collinear columns in a predictable order.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.models._checks import namespace


def _sweep(matrix: Any, xp: Any) -> Any:
    diagonal = xp.diagonal(matrix)
    scale = xp.where(diagonal > 0, diagonal, xp.inf) ** -0.5
    scale, index = scale * scale[:, None], xp.arange(len(matrix))
    rounding = max(1e-12, 30 * float(np.finfo(matrix.dtype).eps))

    def step(j: Any, state: tuple[Any, Any]) -> tuple[Any, Any]:
        swept, kept = state
        here, column, pivot = index == j, swept[j], swept[j, j]
        # The pivot is a residual variance, whose rounding error grows with the coefficients.
        live = pivot > rounding * (1 + xp.sum(kept * column**2))
        column = column - here
        swept = swept - column[:, None] * (column * live / xp.where(live, pivot, 1))
        return swept - xp.diag(here * live * 2.0), kept | (here & live)

    state = (matrix * scale, index < 0)
    if xp is np:
        for j in index:
            state = step(j, state)
    else:
        state = jax.lax.fori_loop(0, len(matrix), step, state)
    swept, kept = state
    return -swept * scale * (kept & kept[:, None])


@jax.custom_jvp
def _traced_inverse(matrix: Any) -> Any:
    return _sweep(matrix, jnp)


@_traced_inverse.defjvp
def _traced_inverse_jvp(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    result = _traced_inverse(primals[0])
    return result, -result @ tangents[0] @ result


_compiled_inverse = jax.jit(_traced_inverse)


def inverse(gram: Any) -> Any:
    """The inverse of a Gram matrix, with zeros for each column that the earlier ones span."""
    if not len(gram):
        return gram
    return _sweep(np.asarray(gram), np) if namespace(gram) is np else _compiled_inverse(gram)


def independent(gram: Any) -> Any:
    """Which columns are not combinations of earlier ones."""
    return inverse(gram).diagonal() > 0


def coefficients(target: Any, regressors: Any, weights: Any) -> Any:
    """The weighted regression of a vector, or of each column of a matrix."""
    weighted = regressors.T * weights
    return inverse(weighted @ regressors) @ (weighted @ target)


def fitted(target: Any, regressors: Any, weights: Any) -> Any:
    return regressors @ coefficients(target, regressors, weights)


def two_stage(target: Any, regressors: Any, instruments: Any, weights: Any) -> Any:
    """The coefficients of two-stage least squares."""
    return coefficients(target, fitted(regressors, instruments, weights), weights)


def least_quadratic(mean: Any, jacobian: Any, weight: Any) -> tuple[Any, Any, Any]:
    """The δ that minimises (ḡ + Gδ)' W (ḡ + Gδ), the minimum, and the rank of G under W."""
    bread = inverse(jacobian.T @ weight @ jacobian)
    step = -bread @ (jacobian.T @ (weight @ mean))
    rest = mean + jacobian @ step
    return step, rest @ weight @ rest, (bread.diagonal() > 0).sum()
