"""From any start to near the estimate, and to the steps for differences there.

A difference over a long step is the derivative of the moments smoothed over that length. The steps
begin as long as they must be to see any change, follow the distance that is left, and end at the
bandwidth for the standard errors. They are turned until the changes that they make in the rows are
uncorrelated, so the units and the collinearity of the parameters do not matter.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gmmjax._moments.base import Block, Moments
from gmmjax._moments.differenced import Stencil, changes
from gmmjax._numerics.arrays import all_finite, epsilon, norm, positive_or_one, select
from gmmjax._numerics.linalg import among, gram_whitener, inverse, whitener
from gmmjax._solvers import quadratic_model as model
from gmmjax._solvers.criterion import Expansion, code
from gmmjax._solvers.region import Region
from gmmjax._tracing.progress import watched_loop

# A step moves the mean moments by 1.5 n^(1/6) standard errors, and so is of order n^(-1/3). For the
# quartiles of a normal sample that is Hall and Sheather's (1988) bandwidth, which suits intervals.
_BANDWIDTH = 1.5
# With weak instruments or a rare dummy the moments would level off within that. So their mean
# square change is at most 9 n^(-1/3) of their own, which is the same rule in other terms. It may be
# more where that changes too few rows, up to that of half of a sample passing its median.
_CHANGE, _MAX_CHANGE, _FEW_ROWS = 9, 2, 16
_MAX_BEND = 0.2  # the second difference over the first; it biases an exponential's slope by 3%
_FEW = 64  # observations; with fewer, as in minimum distance, their number says nothing

_FIRST_STEP = 0.1  # of the start's size, or of one
_GROWTH = 4  # the most by which a step's length changes in one round
_CALM = 2  # a factor that noise alone can ask for
_MIN_GAIN = 1 / 8
_STEPS_IN_A_MOVE = 4
_NEAR_PLATEAU = 0.8  # the chi-square statistic over the sample size
_LARGEST_SHARE, _USUAL_SHARES = (
    1 / 200,
    3,
)  # of a moment's variance, and of a row's usual part in all
_POOLED = 0.1  # the share of the changes in the weight, so that it exists on a plateau
_RIDGE = 0.1  # on the changes' correlations, and on a move
_COLLINEAR = 1.6  # the factor by which turning lengthens a step that is two thirds explained
_MAX_ROUNDS, _PATIENCE, _MAX_HALVINGS, _CALM_ROUNDS = 120, 80, 10, 2


class Location(NamedTuple):
    """A point near the estimate.

    Attributes:
        axes: The steps, each shortened to one standard error.
        scale: The root mean square of each moment.
        value: The chi-square statistic of the moments there.
        is_settled: Whether the point and the steps had stopped changing.
    """

    theta: Array
    stencil: Stencil
    axes: Array
    scale: Array
    value: Array
    is_settled: Array


class _SearchState(NamedTuple):
    found: Location
    theta: Array
    steps: Array  # upper triangular, so that a step leaves the earlier stages of a model alone
    trend: Array  # a running mean of the logarithm of the factor that each step asks for
    gain: Array  # the power of that factor by which it grows
    rounds: Array
    calm: Array  # the rounds in a row that have changed little
    has_arrived: Array
    has_seen_all: Array  # whether every step has changed something, in one round


class _Probe(NamedTuple):
    """What a stencil shows. Sums are whitened, so that they are in standard errors."""

    root: Array
    scale: Array
    residual: Array
    value: Array  # the chi-square statistic, under the moments' own covariance
    slopes: Array  # half the change along each step, in columns
    bends: Array  # the same for second differences
    sizes: Array  # for each step, the mean square change of the moments that it affects
    overlaps: Array  # the correlations of the steps' changes
    is_finite: Array


def _counted(moments: Moments) -> Array:
    """Each row's factor in a variance. A row that occurs many times still makes a single jump."""
    return jnp.maximum(moments.weight, 1)


def _size(moments: Moments) -> Array:
    """The number of observations, for all that concerns noise."""
    return moments.nobs**2 / (moments.mass @ _counted(moments))


def _chi_square(sums: Array, gram: Array) -> Array:
    """It is greatest on a plateau, where some combination of the moments is constant."""
    return jnp.sum((gram_whitener(gram) @ sums) ** 2)


class _Sums(NamedTuple):
    """Over the rows. Apart from `gram`, those of squares count no row for much."""

    values: Array  # at θ, then the changes across the steps, then those from θ to the points ahead
    gram: Array
    squares: Array  # the Gram matrices of the values at θ, and of each step's changes
    products: Array  # for each moment, those of one step's changes with another's


def _sums(moments: Moments, theta: Array, stencil: Stencil) -> _Sums:
    points = jnp.concatenate([theta[None], stencil.points(theta)])
    most = jnp.maximum(_LARGEST_SHARE * _size(moments), _USUAL_SHARES * moments.count)

    def term(block: Block) -> _Sums:
        mass = block.moments.mass * block.own
        values = jax.vmap(block.moments.contributions)(points)
        series = jnp.concatenate([values[:1], changes(values[1:])])
        sums = jnp.concatenate([series, values[1 : 1 + len(theta)] - values[0]]) @ mass
        series *= jnp.sqrt(mass * _counted(block.moments))
        # One row with an extreme regressor would otherwise decide every step.
        largest = jnp.max(jnp.where(jnp.isfinite(series), series**2, 0), axis=0)
        usual = positive_or_one(largest.sum(axis=1) / jnp.sum(mass > 0))
        trimmed = series * jnp.sqrt(jnp.minimum(1, most / (1 / usual @ largest)))
        return _Sums(
            values=sums,
            gram=series[0] @ series[0].T,
            squares=jnp.einsum("jan,jbn->jab", trimmed, trimmed),
            products=jnp.einsum("jan,lan->ajl", trimmed[1:], trimmed[1:]),
        )

    return moments.add_up(term)


def _probe(moments: Moments, theta: Array, stencil: Stencil) -> _Probe:
    sums = _sums(moments, theta, stencil)
    is_finite = jnp.isfinite(sums.squares[1:]).all(axis=(1, 2))
    squares = jnp.where(is_finite[:, None, None], sums.squares[1:], 0)
    gram, trimmed = (x + _POOLED * squares.mean(axis=0) for x in (sums.gram, sums.squares[0]))
    root, trimmed_root = gram_whitener(gram), gram_whitener(trimmed)
    across, ahead = (jnp.where(is_finite[:, None], x, 0) for x in jnp.split(sums.values[1:], 2))
    # Σλ² / Σλ is the typical eigenvalue among those that are not zero.
    whitened = trimmed_root @ squares @ trimmed_root.T
    sizes = jnp.sum(whitened**2, axis=(1, 2)) / positive_or_one(jnp.einsum("jaa->j", whitened))
    products = jnp.tensordot(1 / positive_or_one(jnp.diagonal(trimmed)), sums.products, 1)
    products = among(products, is_finite)
    length = jnp.sqrt(positive_or_one(jnp.diagonal(products)))
    return _Probe(
        root=root,
        scale=jnp.sqrt(jnp.diagonal(gram) / moments.nobs),
        residual=root @ sums.values[0],
        value=_chi_square(sums.values[0], sums.gram),
        slopes=root @ across.T / 2,
        bends=root @ (ahead - across / 2).T,
        sizes=sizes,
        overlaps=jnp.where(
            jnp.eye(len(length), dtype=bool), 1, products / length / length[:, None]
        ),
        is_finite=is_finite,
    )


def _stencil(region: Region, steps: Array) -> Stencil:
    """These steps, shortened to fit inside the bounds."""
    lower, upper = jnp.full(len(steps), -jnp.inf), jnp.full(len(steps), jnp.inf)
    if region.lower is not None and region.upper is not None:
        is_open = region.lower < region.upper
        lower = jnp.where(is_open, region.lower, lower)
        upper = jnp.where(is_open, region.upper, upper)
    steps *= jnp.minimum(1, (upper - lower) / 2 / jnp.abs(steps).max(axis=0))
    reach = jnp.abs(steps).max(axis=0)
    return Stencil(steps, inverse(steps / reach) / reach[:, None], lower + reach, upper - reach)


def _statistic(moments: Moments, theta: Array) -> tuple[Array, Array]:
    """The sum of the moments, and its chi-square statistic."""
    sums = moments.mean(theta) * moments.nobs
    return sums, _chi_square(sums, moments.gram(theta, _counted(moments)))


def _move(moments: Moments, region: Region, theta: Array, stencil: Stencil, probe: _Probe) -> Array:
    """The next point, in the direction of a Gauss-Newton step."""
    to_steps, zero = stencil.dual.T, jnp.zeros(())
    root = jnp.concatenate([probe.slopes, jnp.diag(_RIDGE * norm(probe.slopes, axis=0))]) @ to_steps
    residual = jnp.concatenate([probe.residual, jnp.zeros_like(theta)])
    local = Expansion(zero, root, residual, jnp.zeros_like(theta), zero, None)
    first = model.first_order(theta, local, region, 0.0)
    step = first.step(first.descent)
    step /= jnp.maximum(jnp.max(jnp.abs(to_steps @ step)) / _STEPS_IN_A_MOVE, 1)
    aim = probe.slopes @ (to_steps @ step)
    before = aim @ probe.residual

    # On the way to the estimate the criterion can be flat, or even higher than on a plateau. So the
    # search is for the place where the moments change sign, short of any plateau.
    highest = jnp.maximum(probe.value * (1 + epsilon() ** 0.5), _NEAR_PLATEAU * _size(moments))

    def halve(search: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        low, high, count, _ = search
        share = jnp.where(count == 0, high, (low + high) / 2)
        point = region.project(theta + share * step, first.scale)
        sums, value = _statistic(moments, point)
        after = probe.root @ sums
        left = aim @ after / before
        is_good = (left > -0.25) & (left < 1.5) & (norm(after) < 2 * norm(probe.residual) + 1)
        is_good &= (value <= highest) | ((left >= 0) & (2 * norm(after) < norm(probe.residual)))
        is_done = is_good & ((left < 0.5) | (count == 0))
        return jnp.where(is_good, share, low), jnp.where(is_good, high, share), count + 1, is_done

    share = lax.while_loop(
        lambda search: ~search[3] & (search[2] <= _MAX_HALVINGS),
        halve,
        (zero, zero + 1, code(0), ~(before < 0)),
    )[0]
    return region.project(theta + share * step, first.scale)


def _bandwidth(size: Array) -> Array:
    return _BANDWIDTH * jnp.maximum(size, _FEW) ** (1 / 6)


def _rows_changed(probe: _Probe, size: Array) -> Array:
    """The square of each difference's t-ratio, which for equal jumps is their number."""
    ratios = positive_or_one(4 * jnp.sum(probe.slopes**2, axis=0) / positive_or_one(probe.sizes))
    return jnp.where(size < 2, _FEW * len(ratios), ratios)  # minimum distance has no rows to count


def _stretches(probe: _Probe, widening: Array, size: Array) -> Array:
    """The factor by which each step should grow, to be `widening` times the bandwidth."""
    wanted = widening * _bandwidth(size)
    enough = probe.sizes * (_FEW_ROWS + len(probe.sizes)) / _rows_changed(probe, size)
    allowed = jnp.clip(enough, widening * _CHANGE * size ** (-1 / 3), _MAX_CHANGE)
    effects = norm(probe.slopes, axis=0)
    bend = jnp.abs(jnp.sum(probe.bends * probe.slopes, axis=0)) / positive_or_one(effects**2)
    # A second difference is noisy: only what exceeds its noise counts, and takes off at most half.
    bend = jnp.maximum(bend - _rows_changed(probe, size) ** -0.5, 0)
    by_effect = jnp.clip(_MAX_BEND / bend, wanted / effects / 2, wanted / effects)
    # The changes grow with a step's length if they are jumps, and with its square if not.
    factors = jnp.minimum(by_effect, (allowed / probe.sizes) ** (2 / 3))
    return jnp.clip(jnp.where(probe.is_finite, factors, 0), 1 / _GROWTH, _GROWTH)


def _turn(overlaps: Array, chosen: Array) -> Array:
    """The upper triangular matrix that takes most of the correlation out of the chosen steps."""
    identity = jnp.eye(len(overlaps))
    shrunk = identity + among(overlaps - identity, chosen) / (1 + _RIDGE)
    return whitener(shrunk[::-1, ::-1], jnp.ones(len(overlaps), bool))[::-1, ::-1]


def _advance(moments: Moments, region: Region, state: _SearchState) -> _SearchState:
    size, here, stencil = _size(moments), state.theta, _stencil(region, state.steps)
    probe = _probe(moments, here, stencil)
    theta = _move(moments, region, here, stencil, probe)
    widening = norm(probe.residual) / _STEPS_IN_A_MOVE / _bandwidth(size)
    widening = jnp.where(state.has_arrived, 1, jnp.maximum(widening, 1))
    # Around tied rows a step would shrink until rounding hid it.
    shortest = epsilon() ** 0.6 * jnp.abs(here / jnp.diagonal(stencil.steps))
    factors = jnp.maximum(_stretches(probe, widening, size), jnp.minimum(shortest, 1))
    # A step that is far too long changes every row, whatever its direction.
    fits = factors > 1 / _CALM
    noise = len(here) / _rows_changed(probe, size)  # in the share of a step that the others explain
    turn = _turn(probe.overlaps, fits)
    # Steps in the same direction overlap only in part if they differ in length or are spread over
    # many parameters. Their effects on the mean show it, unless it is the instruments that fail.
    effects = probe.slopes / positive_or_one(norm(probe.slopes, axis=0))
    by_effects = _turn(effects.T @ effects, fits & (noise < 0.5))
    is_collinear = jnp.any(jnp.diagonal(by_effects) > _COLLINEAR) & (state.rounds < _PATIENCE)
    turn = jnp.where(is_collinear, by_effects, turn)
    # Around a single large jump, or at the edge of a plateau, a length would swing for ever.
    has_swung = jnp.log(factors) * state.trend < 0
    gain = jnp.clip(state.gain * jnp.where(has_swung, 0.5, 2), _MIN_GAIN, 1)
    # Turning keeps each step's own change as large as it was.
    lengths = jnp.sqrt(positive_or_one(probe.sizes))
    steps = (factors**gain * lengths)[:, None] * turn / lengths @ stencil.steps

    # A step in a direction that has no effect grows until rounding would give it one.
    excess = jnp.max(jnp.abs(stencil.steps / jnp.diagonal(stencil.steps)), axis=1)
    is_degenerate = jnp.any(excess > epsilon() ** -0.5) & fits.all()
    # Earlier steps have been turned towards that one, so it is the last that stands out.
    index = jnp.arange(len(here))
    is_idle = is_degenerate & (index == jnp.max(index * (excess > epsilon() ** -0.375)))
    is_idle |= (state.rounds == _MAX_ROUNDS - 1) & (factors == _GROWTH)
    # A start at which the moments are not finite is left for the fit to explain.
    is_lost = ~all_finite(probe.residual, theta, steps)
    found = Location(
        theta=jnp.where(is_lost, here, theta),
        stencil=stencil._replace(dual=jnp.where(is_idle, 0, stencil.dual)),
        axes=stencil.steps / jnp.maximum(norm(probe.slopes, axis=0), 1)[:, None],
        scale=probe.scale,
        value=probe.value,
        is_settled=jnp.array(False),
    )

    # Where many rows tie, the steps swing between seeing all of them and none.
    sees_all = jnp.all(probe.sizes > 0)
    found = select(state.has_seen_all & ~sees_all & ~is_degenerate, state.found, found)
    trend = (state.trend + jnp.log(factors)) / 2
    is_held = jnp.diagonal(_stencil(region, steps).steps / steps) < 1  # by the bounds
    is_right = (jnp.abs(trend) < jnp.log(_CALM)) & (fits | (state.rounds > _PATIENCE))
    is_right &= jnp.diagonal(turn) ** 2 < 1 + _RIDGE + noise
    is_calm = jnp.all(is_right | is_held) & (jnp.max(jnp.abs((theta - here) @ stencil.dual)) < 0.5)
    calm = jnp.where(is_calm & ~is_collinear, state.calm + 1, 0)
    # Misspecified moments are far from zero at their estimate, and must not keep the steps long.
    has_arrived = state.has_arrived | (calm == _CALM_ROUNDS)
    calm = jnp.where(has_arrived & (widening > 1), 0, calm)
    calm = jnp.where(is_lost | is_degenerate, _CALM_ROUNDS, calm)
    return _SearchState(
        found=found,
        theta=theta,
        steps=steps,
        trend=trend,
        gain=gain,
        rounds=state.rounds + 1,
        calm=calm,
        has_arrived=has_arrived,
        has_seen_all=state.has_seen_all | sees_all,
    )


def nowhere(moments: Moments, region: Region, start: Array) -> Location:
    """What is known before any evaluation."""
    steps = jnp.diag(_FIRST_STEP * positive_or_one(jnp.abs(start)))
    unknown = jnp.full((), jnp.inf, start.dtype)
    return Location(
        start, _stencil(region, steps), steps, jnp.ones(moments.count), unknown, jnp.array(False)
    )


def locate(moments: Moments, region: Region, start: Array) -> Location:
    first = nowhere(moments, region, start)
    no = jnp.array(False)
    state = _SearchState(
        found=first,
        theta=start,
        steps=first.axes,
        trend=jnp.zeros_like(start),
        gain=jnp.ones_like(start),
        rounds=code(0),
        calm=code(0),
        has_arrived=no,
        has_seen_all=no,
    )
    last = watched_loop(
        lambda state: (state.calm < _CALM_ROUNDS) & (state.rounds < _MAX_ROUNDS),
        lambda state: _advance(moments, region, state),
        state,
        figures=lambda state: (state.rounds, state.found.value),
    )
    return last.found._replace(is_settled=last.calm >= _CALM_ROUNDS)
