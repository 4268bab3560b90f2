"""Weights that need no earlier estimate, each as a root R with W = R'R."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._errors import InputError
from gmmjax._moments.base import Moments
from gmmjax._moments.kinds import FunctionMoments, InstrumentedMoments, as_instrumented
from gmmjax._numerics.arrays import epsilon, float_type, is_traced, positive_or_one
from gmmjax._numerics.linalg import independent, unit_scale, whitener
from gmmjax._tracing.programs import owned
from gmmjax._typing import Matrix, Scalar, Vector

# Up to here, XLA's batched product is many times slower than an elementwise one.
_MAX_ELEMENTWISE_PARAMETERS = 3


def as_matrix(matrix: Scalar | Vector | Matrix, what: str) -> Array:
    if is_traced(matrix):
        return jnp.asarray(matrix, float)
    values = np.asarray(matrix, dtype=float_type())
    if not np.isfinite(values).all():
        raise InputError(f"{what} holds NaN or infinity. Check how it was computed.")
    return owned(values)


def checked_weight(weight: Matrix, count: int, what: str = "The weight matrix") -> Array:
    """A user's matrix, if it is symmetric, positive semidefinite and of the right size."""
    matrix = as_matrix(weight, what)
    if matrix.shape != (count, count):
        hint = " For a diagonal matrix, pass np.diag(values)." if matrix.ndim == 1 else ""
        raise InputError(
            f"{what} has shape {matrix.shape}, but {count} moments need ({count}, {count}).{hint}"
        )
    if is_traced(matrix):
        return matrix
    scale = np.sqrt(np.abs(np.diagonal(np.asarray(matrix))))
    scale = np.where(scale > 0, scale, 1)
    scaled = np.asarray(matrix) / scale / scale[:, None]
    if np.abs(scaled - scaled.T).max() > 100 * epsilon() ** 0.5:
        raise InputError(
            f"{what} is not symmetric. If only rounding is to blame, pass (W + W.T) / 2."
        )
    if np.linalg.eigvalsh(scaled)[0] < -(epsilon() ** 0.5):
        raise InputError(
            f"{what} is not positive semidefinite: it has a negative eigenvalue, so the criterion "
            "has no minimum. Pass a covariance matrix or the inverse of one."
        )
    return matrix


def root_of(weight: Array) -> Array:
    """The root of a positive semidefinite matrix, singular or not. NaN if it is indefinite."""
    weight = (weight + weight.T) / 2
    root = whitener(weight, independent(weight)) @ weight
    scale = unit_scale(weight)
    error = jnp.max(jnp.abs(root.T @ root - weight) * scale * scale[:, None])
    return root * jnp.where(error < epsilon() ** 0.25, 1, jnp.nan)


def instrument_matrix(moments: Moments, theta: Array) -> Array | None:
    """Z'Z/n, block-diagonal across equations, if the moments are instrumented."""
    instrumented = as_instrumented(moments)
    return None if instrumented is None else instrumented.instrument_blocks(theta)


class _Instruments(eqx.Module):
    """Wraps a program that returns residuals and instruments, to return the instruments alone."""

    program: Callable[..., list[Array]]

    def __call__(self, theta: Array, *data: Array) -> list[Array]:
        return self.program(theta, *data)[1:]


def instruments_of(instrumented: InstrumentedMoments) -> Moments:
    """The instruments, as if they were the moments."""
    return FunctionMoments(
        program=_Instruments(instrumented.program),
        data=instrumented.data,
        is_whole=instrumented.is_whole,
        index=instrumented.index,
        row_axis=instrumented.row_axis,
        **instrumented.weighting(),
        rows=instrumented.rows,
        count=instrumented.count,
        block_rows=instrumented.block_rows,
        in_place=instrumented.in_place,
    )


def is_whole(moments: Moments, theta: Array) -> Array:
    """The moments that are whole numbers in every row."""
    return moments.total(lambda block, mass: (block.contributions(theta) % 1) @ mass) == 0


def two_stage_root(instruments: Array | None, keep: Array) -> Array:
    """The 2SLS weight on the moments in `keep`, or the identity without instruments."""
    return jnp.diag(keep.astype(float)) if instruments is None else whitener(instruments, keep)


def unit_free_scale(moments: Moments, theta: Array) -> Array:
    """Divisors that remove the units which the 2SLS weight or the identity leaves in."""
    instrumented = as_instrumented(moments)
    if instrumented is None:
        return jnp.sqrt(positive_or_one(moments.mean_square(theta)))
    if instrumented.equation[-1] == 0:
        return jnp.ones(moments.count)
    return jnp.sqrt(positive_or_one(instrumented.spread(_least_mean_squares(instrumented, theta))))


def _least_mean_squares(instrumented: InstrumentedMoments, theta: Array) -> Array:
    """Each residual's mean square after regressing it on its own derivatives.

    The mean square at θ itself would favour whichever equation a poor start happens to fit, and
    a weakly identified one would then lead the estimate to the wrong local minimum.
    """
    # With many parameters, as in a neural network, skip the regression.
    size = len(theta) if len(theta) <= instrumented.count else 0

    def term(block: InstrumentedMoments, mass: Array) -> Array:
        def residuals(free: Array) -> tuple[Array, Array]:
            return (block.outputs(theta.at[:size].set(free))[0],) * 2

        slopes, values = jax.jacfwd(residuals, has_aux=True)(theta[:size])
        columns = jnp.concatenate([jnp.swapaxes(slopes, 1, 2), values[:, None]], axis=1)
        if size <= _MAX_ELEMENTWISE_PARAMETERS:
            return (columns[:, :, None] * columns[:, None]) @ mass
        return jnp.einsum("qan,qbn->qab", columns * mass, columns)

    def residual_variance(gram: Array) -> Array:
        keep = independent(gram)
        return jnp.where(keep[-1], whitener(gram, keep)[-1, -1] ** -2, gram[-1, -1])

    return jax.vmap(residual_variance)(instrumented.total(term) / instrumented.nobs)
