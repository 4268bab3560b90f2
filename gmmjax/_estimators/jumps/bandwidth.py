"""How long the steps for finite differences of discontinuous moments should be.

Throughout, `size` is the effective number of observations, n.
"""

import jax.numpy as jnp
from jax import Array

from gmmjax._estimators.jumps.probing import Probe
from gmmjax._numerics.arrays import norm, positive_or_one

# A step moves the mean moments by 1.5 n^(1/6) standard errors, and so is of order n^(-1/3). For the
# quartiles of a normal sample that is Hall and Sheather's (1988) bandwidth, which suits intervals.
_BANDWIDTH_CONSTANT = 1.5
_MIN_SAMPLE_SIZE = 64  # a smaller n, as in minimum distance, says nothing about the noise

# With weak instruments or a rare dummy, the moments would level off within such a step. So their
# mean square change is also held to 9 n^(-1/3) of their own, which is the same rule in other terms.
_CHANGE_CONSTANT = 9
_MIN_ROWS_CHANGED = 16  # that limit is raised until this many rows change, plus one for each step
_MAX_CHANGE = 2  # but never beyond the change when half of a sample passes its median

# The second difference over the first. At this ratio an exponential's slope is biased by 3%.
_MAX_CURVATURE = 0.2

#: The largest factor by which a step's length changes in one iteration.
MAX_GROWTH = 4


def target_effect(size: Array) -> Array:
    """The bandwidth: by how many standard errors a step should move the mean moments."""
    return _BANDWIDTH_CONSTANT * jnp.maximum(size, _MIN_SAMPLE_SIZE) ** (1 / 6)


def rows_changed(probe: Probe, size: Array) -> Array:
    """About how many rows each step changes. It is the square of the difference's t-ratio, which
    for equal jumps is their number."""
    squared_differences = 4 * jnp.sum(probe.slopes**2, axis=0)
    counts = positive_or_one(squared_differences / positive_or_one(probe.mean_square_changes))
    has_no_rows = size < 2  # as in minimum distance
    return jnp.where(has_no_rows, _MIN_SAMPLE_SIZE * len(counts), counts)


def growth_factors(probe: Probe, widening: Array, size: Array) -> Array:
    """The factor by which each step should grow, to be `widening` times the bandwidth."""
    changes = probe.mean_square_changes
    target = widening * target_effect(size)
    for_enough_rows = changes * (_MIN_ROWS_CHANGED + len(changes)) / rows_changed(probe, size)
    allowed = jnp.clip(for_enough_rows, widening * _CHANGE_CONSTANT * size ** (-1 / 3), _MAX_CHANGE)

    effects = norm(probe.slopes, axis=0)
    along_slope = jnp.abs(jnp.sum(probe.second_differences * probe.slopes, axis=0))
    curvature = along_slope / positive_or_one(effects**2)
    # A second difference is noisy. Only its excess over the noise counts, and it shortens a step
    # by at most half.
    curvature = jnp.maximum(curvature - rows_changed(probe, size) ** -0.5, 0)
    by_effect = jnp.clip(_MAX_CURVATURE / curvature, target / effects / 2, target / effects)

    # A mean square change grows with the step's length if it comes from jumps, and with the square
    # of the length if not. The exponent lies between the two that would undo that.
    by_change = (allowed / changes) ** (2 / 3)
    factors = jnp.minimum(by_effect, by_change)
    return jnp.clip(jnp.where(probe.is_finite, factors, 0), 1 / MAX_GROWTH, MAX_GROWTH)
