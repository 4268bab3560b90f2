"""Vector moving averages, from their autocovariances C_j = E x_t x_{t-j}'."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gmmjax._numerics.linalg import gram_inverse, gram_whitener

_MIN_ROWS_PER_COEFFICIENT = 5  # in the long autoregression
_MAX_STACKED_SIZE = 1024  # rows of that autoregression's stacked covariance matrix


def long_order(rows: int, count: int, order: int) -> int:
    """The lags of the autoregression whose residuals stand in for the innovations."""
    max_lags = min(rows // (_MIN_ROWS_PER_COEFFICIENT * count), _MAX_STACKED_SIZE // count - order)
    return max(min(order + round(rows ** (1 / 3)), max_lags), order) if order else 0


def lagged_products(later: Array, earlier: Array, last: int) -> Array:
    """Σ_t later_t earlier_{t-j}' for j from 0 to `last`. Time runs along the second axis."""
    padded, rows = jnp.pad(earlier, ((0, 0), (last, 0))), later.shape[1]
    return lax.map(
        lambda lag: later @ lax.dynamic_slice_in_dim(padded, last - lag, rows, 1).T,
        jnp.arange(last + 1),
    )


def stacked(autocovariances: Array) -> Array:
    """The covariance of (x_t, x_{t-1}, ...), with as many blocks as there are lags."""
    lags, count = autocovariances.shape[:2]
    gaps = np.arange(lags) - np.arange(lags)[:, None]
    blocks = autocovariances[np.abs(gaps)]
    blocks = jnp.where((gaps >= 0)[..., None, None], blocks, blocks.swapaxes(2, 3))
    return blocks.swapaxes(1, 2).reshape(lags * count, lags * count)


def _prediction_error(cov: Array, count: int) -> Array:
    """The rows that take the first block's residual on all the others."""
    return jnp.hstack(
        [jnp.eye(count), -cov[:count, count:] @ jnp.asarray(gram_inverse(cov[count:, count:]))]
    )


class Representation(NamedTuple):
    """x_t = Σ_j B_j e_{t-j}, with B₀ = I and `variance` that of e."""

    coefficients: Array
    variance: Array

    @property
    def long_run_cov(self) -> Array:
        total = self.coefficients.sum(axis=0)
        return total @ self.variance @ total.T

    def whitening_filter(self, length: int) -> Array:
        """Matrices A_j such that Σ_j A_j x_{t-j} is white noise of variance one. It is the best
        filter of this length, which is stable whether or not the coefficients are invertible."""
        b, count = self.coefficients, len(self.variance)
        products = [
            jnp.einsum("jab,bc,jdc->ad", b[lag:], self.variance, b[: len(b) - lag])
            for lag in range(len(b))
        ]
        cov = stacked(jnp.zeros((length, count, count)).at[: len(b)].set(jnp.stack(products)))
        error = _prediction_error(cov, count)
        whitened = gram_whitener(error @ cov @ error.T) @ error
        return whitened.reshape(count, length, count).swapaxes(0, 1)


def estimate(autocovariances: Array, order: int) -> Representation:
    """Regress x_t on `order` lags of a long autoregression's residuals (Durbin, 1960).

    Args:
        autocovariances: From lag 0 to `order` plus the `long_order`, each divided by the whole
            length of the series, which makes their stacked matrix positive semidefinite.
    """
    count, cov = autocovariances.shape[1], stacked(autocovariances)
    identity, size = jnp.eye(count), len(cov) - order * count
    if not order:
        return Representation(identity[None], cov)
    error = _prediction_error(cov[:size, :size], count)
    lagged = [
        jnp.pad(error, ((0, 0), (j * count, (order - j) * count))) for j in range(1, order + 1)
    ]
    rows = jnp.vstack([jnp.eye(count, len(cov)), *lagged])
    joint = rows @ cov @ rows.T
    residual_maker = _prediction_error(joint, count)
    slopes = -residual_maker[:, count:].reshape(count, order, count).swapaxes(0, 1)
    return Representation(
        jnp.concatenate([identity[None], slopes]), residual_maker @ joint @ residual_maker.T
    )
