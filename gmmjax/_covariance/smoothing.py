"""Kernel-smoothed moments, on which the empirical-likelihood family works with time series."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from gmmjax._covariance.kernels import convolve
from gmmjax._moments.base import Block, Moments

T = TypeVar("T")


class Smoothed(Moments):
    """Moving averages of the moments (Kitamura and Stutzer, 1997; Smith, 2011).

    With taps h that sum to one and κ = Σ h², the units are Σ_s h_{t-s} g_s / κ and each counts as
    κ observations, which puts the usual statistics on their chi-square scale. Rows near an end of
    the sample, which fewer averages cover, are scaled up so that the moments' sum is kept.
    """

    source: Moments
    taps: Array

    def _smooth(self, values: Array) -> Array:
        def weight(lags: Array) -> Array:
            return self.taps[jnp.minimum(lags.astype(int), len(self.taps) - 1)]

        reach = len(self.taps) - 1
        coverage = convolve(jnp.ones(self.rows), weight, reach)
        return convolve(values * self.source.mass / coverage, weight, reach) / self.weight

    def contributions(self, theta: Array) -> Array:
        return self._smooth(self.source.contributions(theta))

    def combined(self, theta: Array, coefficients: Array) -> Array:
        return self._smooth(self.source.combined(theta, coefficients))

    def sums(self, theta: Array, weights: Array) -> Array:
        (by_row,) = jax.linear_transpose(self._smooth, weights)(weights)
        return self.source.sums(theta, by_row)

    def shares(self, tilts: Array) -> Array:
        # The average at a gap is made of its neighbours, but the gap is no observation.
        return super().shares(tilts * (self.source.mass > 0))

    def fold(
        self, step: Callable[[T, Block], T], initial: T, rows: int | None = None, halo: int = 0
    ) -> T:
        def on_averages(carry: T, block: Block) -> T:
            return step(carry, block._replace(moments=smoothed(block.moments, self.taps)))

        # An average needs its neighbours, and their coverage needs theirs.
        return self.source.fold(on_averages, initial, self.block_rows, 2 * len(self.taps))


def smoothed(source: Moments, taps: Array) -> Smoothed:
    return Smoothed(
        source=source,
        taps=taps,
        weights=jnp.full(source.rows, 2 * taps @ taps - taps[0] ** 2),
        rows=source.rows,
        count=source.count,
        dependence=source.dependence,
    )
