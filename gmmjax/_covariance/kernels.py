"""Lag windows, their smoothing filters, and convolution in O(n log n)."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_SIXTEENTH_ZERO_OF_J1 = 51.043535183571514


def _bartlett(x: Array) -> Array:
    return jnp.maximum(1 - x, 0)


def _parzen(x: Array) -> Array:
    return jnp.where(x < 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * jnp.maximum(1 - x, 0) ** 3)


def _quadratic_spectral(x: Array) -> Array:
    y = 6 * jnp.pi * x / 5
    small = y < 0.1  # the closed form cancels near zero, where its series is accurate to 1e-14
    safe, square = jnp.where(small, 1, y), jnp.where(small, y, 0) ** 2
    series = 1 - square / 10 + square**2 / 280 - square**3 / 15120
    return jnp.where(small, series, 3 * (jnp.sin(safe) / safe - jnp.cos(safe)) / safe**2)


def _truncated(x: Array) -> Array:
    return jnp.where(x <= 1, 1.0, 0.0)


def _tukey_hanning(x: Array) -> Array:
    return (1 + jnp.cos(jnp.pi * jnp.minimum(x, 1))) / 2


def _box(lags: Array, bandwidth: Array) -> Array:
    return jnp.clip((bandwidth + 1) / 2 - lags, 0, 1)


def _triangle(lags: Array, bandwidth: Array) -> Array:
    return _bartlett(2 * lags / bandwidth)


def _bessel(lags: Array, bandwidth: Array) -> Array:
    """2 J₁(y) / y at y = 6π lag / (5 bandwidth), by Gauss-Chebyshev quadrature of Poisson's
    integral. It is cut at the 16th zero of J₁, which leaves 99.99% of its squared mass."""
    y = jnp.minimum(6 * jnp.pi * lags / (5 * bandwidth), _SIXTEENTH_ZERO_OF_J1)
    angles = jnp.pi * jnp.arange(1, 25) / 49
    values = sum(jnp.sin(angle) ** 2 * jnp.cos(y * jnp.cos(angle)) for angle in angles)
    return jnp.where(y < 51.0435, values * 4 / 49, 0)


class Kernel(NamedTuple):
    weight: Callable[[Array], Array]
    order: int  # Parzen's characteristic exponent q
    constant: float  # in the optimal bandwidth, from Andrews (1991)
    lag_rate: float | None  # the exponent of the pilot lag in Newey and West (1994)
    reach: int  # the bandwidths beyond which the weight is zero, or below 1e-6
    # The filter whose convolution with itself is the kernel (Smith, 2011). Only a kernel that
    # guarantees a positive semidefinite estimate has one.
    filter: Callable[[Array, Array], Array] | None


KERNELS = {
    "bartlett": Kernel(_bartlett, 1, 1.1447, 2 / 9, 1, _box),
    "parzen": Kernel(_parzen, 2, 2.6614, 4 / 25, 1, _triangle),
    "qs": Kernel(_quadratic_spectral, 2, 1.3221, 2 / 25, 460, _bessel),
    "truncated": Kernel(_truncated, 2, 0.6611, None, 1, None),
    "tukey-hanning": Kernel(_tukey_hanning, 2, 1.7462, None, 1, None),
}


def _fast_length(minimum: int) -> int:
    """The shortest length of the form 2ᵃ, 3·2ᵃ or 5·2ᵃ, which suit the FFT, from `minimum` up."""
    return min(odd << max(-(-minimum // odd) - 1, 1).bit_length() for odd in (1, 3, 5))


def convolve(series: Array, weight: Callable[[Array], Array], reach: int | None = None) -> Array:
    """Σ_s weight(|t - s|) series_s along the last axis, over lags up to `reach`."""
    rows = series.shape[-1]
    reach = rows - 1 if reach is None else min(reach, rows - 1)
    size = _fast_length(rows + reach + 1)
    lags = jnp.minimum(jnp.arange(size), size - jnp.arange(size)).astype(series.dtype)
    response = jnp.fft.rfft(jnp.where(lags <= reach, weight(lags), 0)).real
    return jnp.fft.irfft(jnp.fft.rfft(series, size) * response, size)[..., :rows]
