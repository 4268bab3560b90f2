"""Kernel-smoothed moments, on which the empirical-likelihood family works with time series."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from gmmjax._covariance.kernels import convolve
from gmmjax._covariance.serial import observed_ends
from gmmjax._moments.base import Block, Moments
from gmmjax._numerics.arrays import positive_or_one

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
        is_inside = self.weight > 0
        coverage = positive_or_one(convolve(1.0 * is_inside, weight, reach))
        averages = convolve(values * self.source.mass / coverage, weight, reach)
        return averages * is_inside / positive_or_one(self.weight)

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
            averages = _averages(block.moments, self.taps, block.cut(self.weight))
            return step(carry, block._replace(moments=averages))

        # An average needs its neighbours, and their coverage needs theirs.
        return self.source.fold(on_averages, initial, self.block_rows, 2 * len(self.taps))


def smoothed(source: Moments, taps: Array) -> Smoothed:
    """Smooth the moments with a symmetric filter, whose `taps` are given from lag zero up."""
    # Dropped rows at either end have no average, just as if they had been deleted.
    index, (first, last) = jnp.arange(source.rows), observed_ends(source.weight)
    is_inside = (first <= index) & (index <= last)
    return _averages(source, taps, is_inside * (2 * taps @ taps - taps[0] ** 2))


def _averages(source: Moments, taps: Array, weights: Array) -> Smoothed:
    return Smoothed(
        source=source,
        taps=taps,
        weights=weights,
        rows=source.rows,
        count=source.count,
        dependence=source.dependence,
    )
