"""The null distribution of the largest Wald statistic over break dates (Andrews, 1993)."""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from gmmjax._numerics.linalg import eigh
from gmmjax._results.tails import chi2_tail
from gmmjax._tracing import compiling

_GRID_CELLS = 96  # finite volumes between zero and the barrier
_OVERSHOOT = 0.5826  # -ζ(1/2)/√(2π), in standard deviations of a step (Siegmund, 1985)


def largest_statistic(df: Array) -> Array:
    """A statistic so large that its chi-square tail is far below rounding error."""
    return 3 * df + 120


@compiling.jit
def supremum_tail(stat: Array, df: Array, shares: Array) -> Array:
    """P(max over π in `shares` of |B(π) - πB(1)|² / (π(1 - π)) > stat), for Brownian motion B.

    In the time s = logit(π) / 2 the root of that ratio is the radius of a stationary
    Ornstein-Uhlenbeck process, with generator (w f')' / w for the chi density w. The chance that
    it reaches a barrier follows from the generator's eigenvalues, here by finite volumes. Looking
    only at some dates is the same as a barrier that is higher by the mean overshoot.
    """
    steps = jnp.diff(jnp.log(shares / (1 - shares)) / 2)
    duration = steps.sum()
    overshoot = _OVERSHOOT * steps @ jnp.sqrt(2 * steps) / jnp.where(duration > 0, duration, 1)
    barrier = jnp.sqrt(jnp.minimum(stat, largest_statistic(df))) + overshoot
    width = barrier / _GRID_CELLS

    def log_density(r: Array) -> Array:
        return (df - 1) * jnp.log(r) - r**2 / 2 - (df / 2 - 1) * math.log(2) - gammaln(df / 2)

    cells = log_density(width * (jnp.arange(_GRID_CELLS) + 0.5))
    walls = log_density(width * (jnp.arange(_GRID_CELLS) + 1.0))
    outward = jnp.exp(walls - cells).at[-1].multiply(2)  # the barrier is half a cell away
    inward = jnp.concatenate([jnp.zeros(1), jnp.exp(walls[:-1] - cells[1:])])
    coupling = jnp.diag(jnp.exp(walls[:-1] - (cells[:-1] + cells[1:]) / 2), 1)
    rates, modes = eigh((jnp.diag(outward + inward) - coupling - coupling.T) / width**2)
    loadings = (jnp.sqrt(width * jnp.exp(cells)) @ modes) ** 2
    tail = chi2_tail(barrier**2, df) - loadings @ jnp.expm1(-jnp.maximum(rates, 0) * duration)
    # The p-value lies between that of one date and Bonferroni's bound, which takes over where
    # the slowest rate is lost to rounding.
    single = chi2_tail(stat, df)
    return jnp.clip(tail, single, jnp.minimum(len(shares) * single, 1))
