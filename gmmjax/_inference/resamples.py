"""Bootstrap samples, and moments that hold in the population they are drawn from."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from gmmjax._covariance.cluster import Cluster
from gmmjax._estimators.gel.dual import Dual
from gmmjax._fit.fitted import Fitted
from gmmjax._moments.base import Moments
from gmmjax._moments.kinds import Products
from gmmjax._numerics.arrays import positive_or_one, replace


class _Less(eqx.Module):
    """A moment program less a constant."""

    program: Any
    shift: Array

    def __call__(self, theta: Array, *data: Array) -> list[Array]:
        (values,) = self.program(theta, *data)
        return [values - jnp.broadcast_to(self.shift, values.shape)]


class _ShiftedProducts(Products):
    """z u less a constant. The residuals and instruments stay in view for the 2SLS weight."""

    shift: Array

    @property
    def _plain(self) -> Products:
        return Products(**{k: v for k, v in vars(self).items() if k != "shift"})

    def contributions(self, theta: Array) -> Array:
        return self._plain.contributions(theta) - self.shift[:, None]

    def sums(self, theta: Array, weights: Array) -> Array:
        return self._plain.sums(theta, weights) - self.shift * weights.sum()

    def sums_and_jacobian(self, theta: Array, weights: Array) -> tuple[Array, Array]:
        sums, jacobian = self._plain.sums_and_jacobian(theta, weights)
        return sums - self.shift * weights.sum(), jacobian

    def combined(self, theta: Array, coefficients: Array) -> Array:
        return self._plain.combined(theta, coefficients) - (coefficients @ self.shift)[..., None]


def recentred(moments: Moments, mean: Array) -> Moments:
    """g_i(θ) - ḡ(θ̂) (Hall and Horowitz, 1996)."""
    if isinstance(moments, Products):
        return _ShiftedProducts(**vars(moments), shift=mean)
    return replace(moments, program=_Less(moments.program, mean))  # type: ignore[attr-defined]


@jax.jit
def implied_probabilities(fitted: Fitted) -> Array:
    """For each row or cluster: the fit's own if they are sure to be positive, and otherwise those
    of empirical likelihood at the estimate (Brown and Newey, 2002)."""
    estimate = fitted.estimate
    if estimate.probabilities is not None and getattr(fitted.method, "gamma", 1) <= 0:
        return estimate.probabilities
    units = estimate.cov.units(fitted.problem.moments)
    dual = Dual(units, estimate.keep, jnp.zeros(units.count), -1.0)
    return dual.probabilities(estimate.theta, dual.solve(estimate.theta))


def _counts(key: Array, chances: Array | None, units: int, draws: int) -> Array:
    """How often each unit comes up in `draws` draws. Without `chances` all are equally likely."""
    if chances is None:
        chosen = jax.random.randint(key, (draws,), 0, units, jnp.int32)
    elif draws > 16 * units:  # large frequencies: drawing them one by one would not fit in memory
        return jax.random.multinomial(key, float(draws), chances / chances.sum())
    else:
        chosen = jax.random.choice(key, units, (draws,), p=chances / chances.sum())
    return jnp.zeros(units).at[chosen].add(1)


class Scheme(eqx.Module):
    """A way to draw samples.

    Attributes:
        chances: Of each row or cluster, up to a factor, unless they are equal.
        draws: The observations or clusters in a sample.
        block_length: The consecutive rows that are drawn together, for a time series.
    """

    moments: Moments
    cov: Any
    chances: Array | None
    draws: int = eqx.field(static=True)
    block_length: int | None = eqx.field(static=True)

    def __call__(self, key: Array) -> Moments:
        moments, rows = self.moments, self.moments.rows
        if self.block_length is not None:
            # Blocks wrap around, so every row is as likely as any other (Politis and Romano, 1992).
            starts = jax.random.randint(key, (-(-rows // self.block_length), 1), 0, rows)
            index = starts + jnp.arange(self.block_length)[None]
            return moments.take(index.ravel()[:rows] % rows)
        if isinstance(self.cov, Cluster):
            (partition,) = self.cov.partitions
            counts = _counts(key, self.chances, partition.size, self.draws)
            return moments.drawn(counts[partition.codes])
        counts = _counts(key, self.chances, rows, self.draws)
        return moments.drawn(counts / positive_or_one(moments.weight))
