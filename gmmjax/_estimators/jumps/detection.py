"""Measure whether moments jump along a short path.

In each row, the change over a piece of the path is compared with the trapezoid rule for its
derivative, and the piece is halved towards the larger gap. The gap of a smooth function shrinks
with the cube of the length, that of a kink with the length, and that of a jump not at all. So does
that of a derivative which is simply wrong, as JAX's is of a bisection.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gmmjax._moments.base import Moments
from gmmjax._numerics.arrays import all_finite, epsilon, positive_or_one, select
from gmmjax._solvers.region import Region

_REACH = 2  # standard errors on either side
_NEGLIGIBLE = 1e-3  # a share of the change that the derivative may miss
_MISSED = 1e-2  # a share that only a jump leaves in a very short piece
_ROOM = 16  # for the gap of a kink, which is at most about the length times the whole change
_MAX_SHRINKS = 12


class _End(NamedTuple):
    place: Array  # on the path, from -1 to 1
    values: Array  # of one combination of the moments, in each row
    slopes: Array


class _Bisection(NamedTuple):
    low: _End
    high: _End
    change: Array  # over the whole path
    depth: Array
    rounds: Array
    jumps: Array
    finished: Array


def _unrelated(count: int) -> np.ndarray:
    """Numbers of either sign that no model's symmetry can make cancel."""
    order = np.arange(1, count + 1)
    return (-1.0) ** order * (1 + order * (5**0.5 - 1) / 2 % 1)


def _gap(low: _End, high: _End, mass: Array) -> tuple[Array, Array]:
    """What the derivative misses of the change, and the size of that change."""
    change = high.values - low.values
    expected = (high.place - low.place) * (low.slopes + high.slopes) / 2
    gap = jnp.abs(change - expected) @ mass
    return jnp.where(jnp.isnan(gap), jnp.inf, gap), jnp.abs(change) @ mass


def jumps_near(moments: Moments, region: Region, theta: Array, axes: Array, scale: Array) -> Array:
    """Whether the moments jump within a few standard errors of θ.

    Args:
        axes: Rows that are one standard error long, in all directions that θ can take.
        scale: The usual size of each moment.
    """
    mixture, mass = _unrelated(len(axes)), moments.mass
    direction = _REACH * (mixture / np.linalg.norm(mixture)) @ axes
    ends = region.clip(theta - direction), region.clip(theta + direction)
    centre, direction = (ends[0] + ends[1]) / 2, (ends[1] - ends[0]) / 2
    coefficients = _unrelated(moments.count) / positive_or_one(scale)
    # The shortest piece leaves about half of the digits to a change.
    deepest = round(-0.45 * np.log2(epsilon()))

    def at(place: Array) -> _End:
        def series(t: Array) -> Array:
            return moments.collect(lambda b: b.combined(centre + t * direction, coefficients))

        return _End(place, *jax.jvp(series, (place,), (jnp.ones_like(place),)))

    def halved(old: _Bisection, middle: _End) -> _Bisection:
        gaps, changes = map(
            jnp.stack, zip(_gap(old.low, middle, mass), _gap(middle, old.high, mass), strict=True)
        )
        worse, depth = jnp.argmax(gaps), old.depth + 1
        low, high = select(worse == 0, (old.low, middle), (middle, old.high))
        change = jnp.where(depth == 1, changes.sum(), old.change)
        is_dense = (depth > deepest // 2) & (gaps[1 - worse] > _MISSED * changes[1 - worse])
        is_single = (depth == deepest) & (gaps[worse] > _ROOM * 0.5**deepest * change)
        jumps = is_dense | is_single
        finished = jumps | (depth == deepest) | (gaps[worse] <= _NEGLIGIBLE * changes[worse])
        return _Bisection(low, high, change, depth, old.rounds, jumps, finished)

    def advance(old: _Bisection) -> _Bisection:
        """One evaluation serves the two ends as well, so that the function is compiled once."""
        lacks_low, lacks_high = ~all_finite(old.low.values), ~all_finite(old.high.values)
        middle = (old.low.place + old.high.place) / 2
        new = at(jnp.where(lacks_low, old.low.place, jnp.where(lacks_high, old.high.place, middle)))
        # An end where the moments are not finite is tried again, nearer to θ.
        end = new._replace(place=new.place * jnp.where(all_finite(new.values), 1, 0.25))
        opened = select(lacks_low, old._replace(low=end), old._replace(high=end))
        following = select(lacks_low | lacks_high, opened, halved(old, new))
        return following._replace(rounds=old.rounds + 1)

    unknown, no = jnp.full(moments.rows, jnp.nan), jnp.array(False)
    low, high = (_End(jnp.full((), x, unknown.dtype), unknown, unknown) for x in (-1, 1))
    first = _Bisection(
        low, high, jnp.zeros(()), jnp.array(0), jnp.array(0), no, ~all_finite(direction)
    )
    last = lax.while_loop(
        lambda state: ~state.finished & (state.rounds - state.depth < _MAX_SHRINKS), advance, first
    )
    return last.jumps
