"""Find a point near the estimate of discontinuous moments, and steps for differences there.

A difference over a long step is the derivative of the moments smoothed over that length. The steps
begin as long as they must be to change any moment, shrink with the distance to the estimate, and
end at the bandwidth for the standard errors. They are also recombined until the changes that they
make in the rows are uncorrelated, so the parameters' units and collinearity do not matter.

Each iteration probes the moments, moves θ, adapts the steps and tests whether both are stable.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gmmjax._estimators.jumps import bandwidth
from gmmjax._estimators.jumps.probing import Probe, effective_size, sum_and_chi_square, take_probe
from gmmjax._moments.base import Moments
from gmmjax._moments.differenced import Stencil
from gmmjax._numerics.arrays import all_finite, diagonal, epsilon, norm, positive_or_one, select
from gmmjax._numerics.linalg import among, inverse, whitener
from gmmjax._solvers import quadratic_model as model
from gmmjax._solvers.criterion import Expansion, code
from gmmjax._solvers.region import Region
from gmmjax._tracing.progress import watched_loop

_MAX_ITERATIONS = 120
_ITERATIONS_BEFORE_RELAXING = 80  # after these, steps may stay too long or nearly collinear
_STABLE_ITERATIONS_TO_STOP = 2

_FIRST_STEP_SHARE = 0.1  # of the start's magnitude, or of one where the start is zero
_NOISE_FACTOR = 2  # noise alone can ask a step to grow or shrink by this factor
_MIN_GAIN = 1 / 8  # the least power of its growth factor that is applied to a step
_RIDGE = 0.1  # regularises the correlations of the steps' changes, and the Gauss-Newton move
_COLLINEAR_LENGTHENING = 1.6  # decorrelation lengthens a step so if others explain two thirds of it

_MAX_STEPS_IN_A_MOVE = 4  # θ moves by at most this many difference steps in an iteration
_MAX_MOVE_HALVINGS = 10
_PLATEAU_CHI_SQUARE = 0.8  # times the sample size; a larger statistic is near a plateau


class Location(NamedTuple):
    """A point near the estimate, with the steps for differences there.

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
    """What one iteration hands to the next.

    Attributes:
        found: The answer if the search stops now.
        steps: One in each row. The matrix is upper triangular, so that a step in a later stage of
            a sequential model leaves the earlier stages alone.
        trend: A running mean of the logarithm of each step's growth factor.
        gain: The power of its growth factor that is applied to each step.
        stable_iterations: How many iterations in a row have changed little.
        has_arrived: Whether θ has once been stable, after which the steps are no longer widened.
        all_steps_had_effect: Whether, in some iteration, every step changed some row.
    """

    found: Location
    theta: Array
    steps: Array
    trend: Array
    gain: Array
    iterations: Array
    stable_iterations: Array
    has_arrived: Array
    all_steps_had_effect: Array


class _LineSearch(NamedTuple):
    """A bracket on the share of the Gauss-Newton step to take."""

    accepted: Array  # the largest acceptable share so far
    rejected: Array  # the smallest share that went too far; one at first
    trials: Array
    is_done: Array


class _StepUpdate(NamedTuple):
    """The next steps for differences, and what was learnt in choosing them."""

    steps: Array
    gain: Array
    factors: Array  # by which each step should grow
    is_short_enough: Array  # the steps that are not far too long
    decorrelation: Array  # the matrix by which the steps were recombined
    noise: Array  # in the share of each step's changes that the other steps explain
    is_collinear: Array


def _stencil_within(region: Region, steps: Array) -> Stencil:
    """The stencil of these steps, shortened to fit inside the bounds."""
    lower, upper = jnp.full(len(steps), -jnp.inf), jnp.full(len(steps), jnp.inf)
    if region.lower is not None and region.upper is not None:
        is_free = region.lower < region.upper
        lower = jnp.where(is_free, region.lower, lower)
        upper = jnp.where(is_free, region.upper, upper)
    steps *= jnp.minimum(1, (upper - lower) / 2 / jnp.abs(steps).max(axis=0))
    reach = jnp.abs(steps).max(axis=0)
    return Stencil(steps, inverse(steps / reach) / reach[:, None], lower + reach, upper - reach)


def _next_theta(
    moments: Moments, region: Region, theta: Array, stencil: Stencil, probe: Probe
) -> Array:
    """Search along a Gauss-Newton step for the point where the moments change sign.

    The criterion is no guide, since on the way to the estimate it can be flat, or even higher than
    on a plateau. It serves only to stop the search short of a plateau.
    """
    to_steps, zero = stencil.dual.T, jnp.zeros(())
    ridge = jnp.diag(_RIDGE * norm(probe.slopes, axis=0))
    root = jnp.concatenate([probe.slopes, ridge]) @ to_steps
    residual = jnp.concatenate([probe.residual, jnp.zeros_like(theta)])
    local = Expansion(zero, root, residual, jnp.zeros_like(theta), zero, None)
    first = model.first_order(theta, local, region, 0.0)
    step = first.step(first.descent)
    step /= jnp.maximum(jnp.max(jnp.abs(to_steps @ step)) / _MAX_STEPS_IN_A_MOVE, 1)
    predicted_change = probe.slopes @ (to_steps @ step)
    initial_slope = predicted_change @ probe.residual
    max_chi_square = jnp.maximum(
        probe.chi_square * (1 + epsilon() ** 0.5), _PLATEAU_CHI_SQUARE * effective_size(moments)
    )

    def bisect(search: _LineSearch) -> _LineSearch:
        low, high, trials, _ = search
        share = jnp.where(trials == 0, high, (low + high) / 2)
        point = region.project(theta + share * step, first.scale)
        sums, chi_square = sum_and_chi_square(moments, point)
        new_residual = probe.root @ sums
        # One at the start, and zero where the moments change sign along the predicted change.
        remaining = predicted_change @ new_residual / initial_slope

        is_on_course = (remaining > -0.25) & (remaining < 1.5)
        is_bounded = norm(new_residual) < 2 * norm(probe.residual) + 1
        is_acceptable = is_on_course & is_bounded
        is_below_plateau = chi_square <= max_chi_square
        is_clear_progress = (remaining >= 0) & (2 * norm(new_residual) < norm(probe.residual))
        is_acceptable &= is_below_plateau | is_clear_progress
        is_done = is_acceptable & ((remaining < 0.5) | (trials == 0))
        return _LineSearch(
            accepted=jnp.where(is_acceptable, share, low),
            rejected=jnp.where(is_acceptable, high, share),
            trials=trials + 1,
            is_done=is_done,
        )

    search = lax.while_loop(
        lambda search: ~search.is_done & (search.trials <= _MAX_MOVE_HALVINGS),
        bisect,
        _LineSearch(zero, zero + 1, code(0), is_done=~(initial_slope < 0)),
    )
    return region.project(theta + search.accepted * step, first.scale)


def _decorrelation(correlations: Array, chosen: Array) -> Array:
    """The upper triangular matrix that takes most of the correlation out of the chosen steps."""
    identity = jnp.eye(len(correlations))
    shrunk = identity + among(correlations - identity, chosen) / (1 + _RIDGE)
    return whitener(shrunk[::-1, ::-1], jnp.ones(len(correlations), bool))[::-1, ::-1]


def _update_steps(
    state: _SearchState, stencil: Stencil, probe: Probe, widening: Array, size: Array
) -> _StepUpdate:
    """Rescale the steps towards `widening` times the bandwidth, and decorrelate them."""
    # Around tied rows a step would shrink until rounding hid it.
    min_factors = epsilon() ** 0.6 * jnp.abs(state.theta / diagonal(stencil.steps))
    factors = bandwidth.growth_factors(probe, widening, size)
    factors = jnp.maximum(factors, jnp.minimum(min_factors, 1))

    # A step that is far too long changes every row, so its correlations say nothing.
    is_short_enough = factors > 1 / _NOISE_FACTOR
    noise = len(state.theta) / bandwidth.rows_changed(probe, size)
    by_rows = _decorrelation(probe.correlations, is_short_enough)

    # Parallel steps change partly different rows if they differ in length or are spread over many
    # parameters. Their effects on the mean moments still show that they are parallel. Weak
    # instruments look the same, so after many iterations this test is given up.
    effects = probe.slopes / positive_or_one(norm(probe.slopes, axis=0))
    by_effects = _decorrelation(effects.T @ effects, is_short_enough & (noise < 0.5))
    is_collinear = jnp.any(diagonal(by_effects) > _COLLINEAR_LENGTHENING)
    is_collinear &= state.iterations < _ITERATIONS_BEFORE_RELAXING
    decorrelation = jnp.where(is_collinear, by_effects, by_rows)

    # Around a single large jump, or at the edge of a plateau, an undamped length would oscillate.
    has_reversed = jnp.log(factors) * state.trend < 0
    gain = jnp.clip(state.gain * jnp.where(has_reversed, 0.5, 2), _MIN_GAIN, 1)

    # Decorrelating keeps each step's own change as large as it was.
    lengths = jnp.sqrt(positive_or_one(probe.mean_square_changes))
    steps = (factors**gain * lengths)[:, None] * decorrelation / lengths @ stencil.steps
    return _StepUpdate(steps, gain, factors, is_short_enough, decorrelation, noise, is_collinear)


def _steps_without_effect(
    state: _SearchState, stencil: Stencil, update: _StepUpdate
) -> tuple[Array, Array]:
    """Whether the steps have become nearly dependent, and which of them have no effect.

    A step in a direction that has no effect grows until rounding would give it one.
    """
    imbalance = jnp.max(jnp.abs(stencil.steps / diagonal(stencil.steps)), axis=1)
    is_degenerate = jnp.any(imbalance > epsilon() ** -0.5) & update.is_short_enough.all()
    # Decorrelation has mixed that step into the earlier ones, so it is the last that stands out.
    index = jnp.arange(len(state.theta))
    last_outlier = jnp.max(index * (imbalance > epsilon() ** -0.375))
    has_no_effect = is_degenerate & (index == last_outlier)
    is_last_iteration = state.iterations == _MAX_ITERATIONS - 1
    is_still_growing = update.factors == bandwidth.MAX_GROWTH
    return is_degenerate, has_no_effect | (is_last_iteration & is_still_growing)


def _steps_are_stable(
    region: Region, update: _StepUpdate, trend: Array, iterations: Array
) -> Array:
    """Whether each step is held by the bounds, or has its proper length and direction."""
    is_bounded = diagonal(_stencil_within(region, update.steps).steps / update.steps) < 1
    has_no_trend = jnp.abs(trend) < jnp.log(_NOISE_FACTOR)
    is_relaxed = iterations > _ITERATIONS_BEFORE_RELAXING
    has_proper_length = has_no_trend & (update.is_short_enough | is_relaxed)
    is_uncorrelated = diagonal(update.decorrelation) ** 2 < 1 + _RIDGE + update.noise
    return jnp.all((has_proper_length & is_uncorrelated) | is_bounded)


def _advance(moments: Moments, region: Region, state: _SearchState) -> _SearchState:
    size, stencil = effective_size(moments), _stencil_within(region, state.steps)
    probe = take_probe(moments, state.theta, stencil)
    theta = _next_theta(moments, region, state.theta, stencil, probe)

    # Far from the estimate, the steps are widened so that one move can cover the distance.
    widening = norm(probe.residual) / _MAX_STEPS_IN_A_MOVE / bandwidth.target_effect(size)
    widening = jnp.where(state.has_arrived, 1, jnp.maximum(widening, 1))
    update = _update_steps(state, stencil, probe, widening, size)
    is_degenerate, has_no_effect = _steps_without_effect(state, stencil, update)

    # A start at which the moments are not finite is left for the fit to explain.
    is_not_finite = ~all_finite(probe.residual, theta, update.steps)
    found = Location(
        theta=jnp.where(is_not_finite, state.theta, theta),
        stencil=stencil._replace(dual=jnp.where(has_no_effect, 0, stencil.dual)),
        axes=stencil.steps / jnp.maximum(norm(probe.slopes, axis=0), 1)[:, None],
        scale=probe.scale,
        value=probe.chi_square,
        is_settled=jnp.array(False),
    )
    # Where many rows tie, a step alternates between changing all of them and none. The answer is
    # then the last iteration in which every step changed some row.
    all_have_effect = jnp.all(probe.mean_square_changes > 0)
    has_lost_effect = state.all_steps_had_effect & ~all_have_effect & ~is_degenerate
    found = select(has_lost_effect, state.found, found)

    trend = (state.trend + jnp.log(update.factors)) / 2
    steps_are_stable = _steps_are_stable(region, update, trend, state.iterations)
    theta_is_stable = jnp.max(jnp.abs((theta - state.theta) @ stencil.dual)) < 0.5  # in steps
    is_stable = steps_are_stable & theta_is_stable & ~update.is_collinear
    stable_iterations = jnp.where(is_stable, state.stable_iterations + 1, 0)
    # Misspecified moments are far from zero at their estimate, and must not keep the steps wide.
    # So once θ is stable the widening ends, and the count starts again.
    has_arrived = state.has_arrived | (stable_iterations == _STABLE_ITERATIONS_TO_STOP)
    stable_iterations = jnp.where(has_arrived & (widening > 1), 0, stable_iterations)
    must_stop = is_not_finite | is_degenerate
    stable_iterations = jnp.where(must_stop, _STABLE_ITERATIONS_TO_STOP, stable_iterations)
    return _SearchState(
        found=found,
        theta=theta,
        steps=update.steps,
        trend=trend,
        gain=update.gain,
        iterations=state.iterations + 1,
        stable_iterations=stable_iterations,
        has_arrived=has_arrived,
        all_steps_had_effect=state.all_steps_had_effect | all_have_effect,
    )


def initial_location(moments: Moments, region: Region, start: Array) -> Location:
    """The location before any evaluation: the start itself, with the first steps."""
    steps = jnp.diag(_FIRST_STEP_SHARE * positive_or_one(jnp.abs(start)))
    unknown = jnp.full((), jnp.inf, start.dtype)
    return Location(
        theta=start,
        stencil=_stencil_within(region, steps),
        axes=steps,
        scale=jnp.ones(moments.count),
        value=unknown,
        is_settled=jnp.array(False),
    )


def locate(moments: Moments, region: Region, start: Array) -> Location:
    """Search from `start` until θ and the steps are stable, or the iterations run out."""
    first = initial_location(moments, region, start)
    no = jnp.array(False)
    state = _SearchState(
        found=first,
        theta=start,
        steps=first.axes,
        trend=jnp.zeros_like(start),
        gain=jnp.ones_like(start),
        iterations=code(0),
        stable_iterations=code(0),
        has_arrived=no,
        all_steps_had_effect=no,
    )

    def should_continue(state: _SearchState) -> Array:
        is_changing = state.stable_iterations < _STABLE_ITERATIONS_TO_STOP
        return is_changing & (state.iterations < _MAX_ITERATIONS)

    last = watched_loop(
        should_continue,
        lambda state: _advance(moments, region, state),
        state,
        figures=lambda state: (state.iterations, state.found.value),
    )
    return last.found._replace(is_settled=last.stable_iterations >= _STABLE_ITERATIONS_TO_STOP)
