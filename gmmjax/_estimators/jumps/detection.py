"""Test by bisection whether the moments are discontinuous along a short path.

In each row, the change over an interval of the path is compared with the trapezoid rule for its
derivative. The difference is the *gap*, and bisection follows the half with the larger one. The gap
of a smooth function shrinks with the cube of the interval's length, that of a kink with the length,
and that of a jump not at all. A wrong derivative, such as JAX's of a bisection, misses a fixed
share of the change however short the interval, and counts as a jump too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gmmjax._moments.base import Moments
from gmmjax._numerics.arrays import all_finite, epsilon, positive_or_one, select
from gmmjax._solvers.region import Region

_PATH_HALF_LENGTH = 2  # in standard errors
_SMOOTH_GAP_SHARE = 1e-3  # a gap below this share of the change means that the interval is smooth
_JUMP_GAP_SHARE = 1e-2  # in a very short interval, only a jump leaves a gap of this share
_KINK_MARGIN = 16  # a kink's gap is at most about the interval's length times the whole change
_MAX_ENDPOINT_TRIALS = 12  # evaluations spent on finding two ends at which the moments are finite
_ENDPOINT_SHRINK = 0.25  # of its distance from the centre, after an end that is not finite


class _PathPoint(NamedTuple):
    position: Array  # on the path, from -1 to 1
    values: Array  # of one combination of the moments, in each row
    slopes: Array  # the derivatives of those values along the path


class _Bisection(NamedTuple):
    low: _PathPoint
    high: _PathPoint
    total_change: Array  # over the whole path
    depth: Array  # the number of halvings so far
    evaluations: Array
    has_jump: Array
    is_finished: Array


def _generic_coefficients(count: int) -> np.ndarray:
    """Irrational numbers of alternating sign, which no symmetry of a model can make cancel."""
    order = np.arange(1, count + 1)
    return (-1.0) ** order * (1 + order * (5**0.5 - 1) / 2 % 1)


def _gap_and_change(low: _PathPoint, high: _PathPoint, mass: Array) -> tuple[Array, Array]:
    """The trapezoid rule's absolute error and the absolute change, each summed over the rows."""
    change = high.values - low.values
    expected = (high.position - low.position) * (low.slopes + high.slopes) / 2
    gap = jnp.abs(change - expected) @ mass
    return jnp.where(jnp.isnan(gap), jnp.inf, gap), jnp.abs(change) @ mass


def _bisect(old: _Bisection, middle: _PathPoint, mass: Array) -> _Bisection:
    """Keep the half with the larger gap, and decide whether the search has an answer."""
    # The shortest interval leaves a change about half of its digits.
    max_depth = round(-0.45 * np.log2(epsilon()))
    halves = _gap_and_change(old.low, middle, mass), _gap_and_change(middle, old.high, mass)
    gaps, changes = map(jnp.stack, zip(*halves, strict=True))
    worse, depth = jnp.argmax(gaps), old.depth + 1
    low, high = select(worse == 0, (old.low, middle), (middle, old.high))
    total_change = jnp.where(depth == 1, changes.sum(), old.total_change)

    is_short = depth > max_depth // 2
    both_halves_jump = is_short & (gaps[1 - worse] > _JUMP_GAP_SHARE * changes[1 - worse])
    is_shortest = depth == max_depth
    has_isolated_jump = is_shortest & (gaps[worse] > _KINK_MARGIN * 0.5**max_depth * total_change)
    has_jump = both_halves_jump | has_isolated_jump
    is_finished = has_jump | (depth == max_depth)
    is_smooth = gaps[worse] <= _SMOOTH_GAP_SHARE * changes[worse]
    is_finished |= is_smooth
    return _Bisection(low, high, total_change, depth, old.evaluations, has_jump, is_finished)


def jumps_near(moments: Moments, region: Region, theta: Array, axes: Array, scale: Array) -> Array:
    """Whether the moments jump within a few standard errors of θ.

    Args:
        axes: Rows that are one standard error long, in all directions that θ can take.
        scale: The usual size of each moment.
    """
    mixture, mass = _generic_coefficients(len(axes)), moments.mass
    direction = _PATH_HALF_LENGTH * (mixture / np.linalg.norm(mixture)) @ axes
    ends = region.clip(theta - direction), region.clip(theta + direction)
    centre, direction = (ends[0] + ends[1]) / 2, (ends[1] - ends[0]) / 2
    coefficients = _generic_coefficients(moments.count) / positive_or_one(scale)

    def evaluate(position: Array) -> _PathPoint:
        def series(t: Array) -> Array:
            return moments.collect(lambda b: b.combined(centre + t * direction, coefficients))

        return _PathPoint(position, *jax.jvp(series, (position,), (jnp.ones_like(position),)))

    def advance(old: _Bisection) -> _Bisection:
        """Evaluate a missing end, or else the midpoint. With a single call for both, the moment
        function is compiled once."""
        lacks_low, lacks_high = ~all_finite(old.low.values), ~all_finite(old.high.values)
        middle = (old.low.position + old.high.position) / 2
        high_or_middle = jnp.where(lacks_high, old.high.position, middle)
        new = evaluate(jnp.where(lacks_low, old.low.position, high_or_middle))
        # An end where the moments are not finite is tried again, nearer to θ.
        shrink = jnp.where(all_finite(new.values), 1, _ENDPOINT_SHRINK)
        end = new._replace(position=new.position * shrink)
        with_end = select(lacks_low, old._replace(low=end), old._replace(high=end))
        following = select(lacks_low | lacks_high, with_end, _bisect(old, new, mass))
        return following._replace(evaluations=old.evaluations + 1)

    def should_continue(state: _Bisection) -> Array:
        return ~state.is_finished & (state.evaluations - state.depth < _MAX_ENDPOINT_TRIALS)

    unknown, no = jnp.full(moments.rows, jnp.nan), jnp.array(False)
    low, high = (_PathPoint(jnp.full((), x, unknown.dtype), unknown, unknown) for x in (-1, 1))
    first = _Bisection(
        low=low,
        high=high,
        total_change=jnp.zeros(()),
        depth=jnp.array(0),
        evaluations=jnp.array(0),
        has_jump=no,
        is_finished=~all_finite(direction),
    )
    return lax.while_loop(should_continue, advance, first).has_jump
