"""The moments as a time series: gaps, prewhitening and automatic bandwidths."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from gmmjax._covariance.base import deviations
from gmmjax._covariance.kernels import Kernel, convolve
from gmmjax._moments.base import Block, Moments
from gmmjax._numerics.arrays import positive_or_one
from gmmjax._numerics.linalg import independent, whitener

T = TypeVar("T")


def _lagged(x: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(x[..., :1]), x[..., :-1]], axis=-1)


def observed_ends(weights: Array) -> tuple[Array, Array]:
    """The first and the last row that have any weight."""
    observed = weights > 0
    return jnp.argmax(observed), len(observed) - 1 - jnp.argmax(observed[::-1])


class TimeSeries(NamedTuple):
    """e_t = u_t - A u_{t-1}, where u_t is the weighted moment less `mean`. A row of zero weight
    is a gap: it keeps its place in time, with u_t = 0. That is the series whose sum is in ḡ, so
    it is the one to prewhiten (Parzen, 1963; Datta and Du, 2012)."""

    moments: Moments
    theta: Array
    mean: Array | None
    rows: int | None  # of a block
    halo: int  # the rows by which a block overlaps its neighbours, and so its longest lag
    transition: Array | None = None  # A

    def has_predecessor(self) -> Array:
        """The rows after the first observation, up to the last."""
        index, (first, last) = jnp.arange(self.moments.rows), observed_ends(self.moments.mass)
        return (first < index) & (index <= last)

    def add_up(
        self, term: Callable[[Array, Array, Array], T], halo: int = 2, rows: Array | None = None
    ) -> T:
        """The sum over blocks of `term(e, observed, own)`.

        Args:
            rows: The rows to call observed, if not those that have a value of e.
        """
        if self.transition is not None:
            rows = self.has_predecessor()

        def of_block(block: Block) -> T:
            values = deviations(block.moments, self.theta, self.mean) * block.moments.amplitude
            observed = block.moments.mass > 0 if rows is None else block.cut(rows)
            if self.transition is not None:
                values = (values - self.transition @ _lagged(values)) * observed
            return term(values, observed, block.own)

        return self.moments.add_up(of_block, self.rows, halo)

    def prewhitened(self) -> "TimeSeries":
        """The residuals of a VAR(1) without intercept (Andrews and Monahan, 1992)."""

        def term(values: Array, observed: Array, own: Array) -> tuple[Array, Array]:
            before = _lagged(values) * (observed & own)
            return values @ before.T, before @ before.T

        cross, square = self.add_up(term, rows=self.has_predecessor())
        root = whitener(square, independent(square))
        return self._replace(transition=cross @ root.T @ root)


def andrews(series: TimeSeries, kernel: Kernel, scale: Array, unit_free: bool) -> Array:
    """Andrews' (1991) bandwidth, from an AR(1) with intercept for each scaled moment."""

    def term(values: Array, observed: Array, own: Array) -> tuple[Array, Array, Array]:
        pair = (observed & _lagged(observed) & own).astype(values.dtype)
        y, x = values, _lagged(values)
        return jnp.stack([x, y, x * x, x * y, y * y]) @ pair, pair.sum(), (observed & own).sum()

    sums, pairs, length = series.add_up(term)
    x, y, xx, xy, yy = sums / pairs
    slope = jnp.where(scale > 0, (xy - x * y) / positive_or_one(xx - x * x), 0)
    variance = (yy - y * y - slope * (xy - x * y)) * scale**2
    density = (variance / jnp.max(variance)) ** 2 / (1 - slope) ** 4
    shape = (1 - slope) ** 2 * (1 + slope if kernel.order == 1 else 1 - slope) ** 2
    return _optimal_bandwidth(
        kernel, jnp.sum(4 * slope**2 * density / shape) / density.sum(), length
    )


def newey_west(series: TimeSeries, kernel: Kernel, scale: Array, unit_free: bool) -> Array:
    """Newey and West's (1994) bandwidth, from the autocovariances of the scaled moments' sum.

    That sum changes with the sign of a moment, and persistence can cancel in it. If `unit_free`,
    the moments' own autocovariances are added up instead.
    """
    assert kernel.lag_rate is not None
    length = jnp.sum(series.moments.mass > 0)
    constant = 4 if series.transition is None else 3
    last = jnp.floor(constant * (length / 100) ** kernel.lag_rate)
    reach = int(constant * (series.moments.rows / 100) ** kernel.lag_rate) + 1

    def term(values: Array, observed: Array, own: Array) -> Array:
        def weight(lags: Array) -> Array:
            return jnp.stack([jnp.ones_like(lags), lags**kernel.order]) * (lags <= last)

        scaled = scale[:, None] * values if unit_free else (scale @ values)[None]
        return jnp.einsum("jwn,jn->w", convolve(scaled[:, None], weight, reach), scaled * own)

    level, curvature = series.add_up(term, reach + 1)
    return _optimal_bandwidth(kernel, (curvature / level) ** 2, length)


def _optimal_bandwidth(kernel: Kernel, alpha: Array, length: Array) -> Array:
    """The bandwidth c (α T)^(1 / (2q + 1)) of Andrews (1991), for a kernel of order q."""
    # The floor keeps the bandwidth positive when the series shows no correlation at all.
    return kernel.constant * jnp.fmax(alpha * length, 1e-20) ** (1 / (2 * kernel.order + 1))
