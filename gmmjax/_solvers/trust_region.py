"""The iterations of a trust-region Newton method that measures its convergence in standard errors.

Far from a minimum it takes Gauss-Newton steps, which need first derivatives only. Once those make
slow progress it adds the second derivatives (the switch of Fletcher and Xu, 1987), and it never
reports success without having done so.

A long step can cross a pole into a valley that has no minimum. After a failure the method therefore
restarts once, cautiously, changing no parameter by more than half its size in a step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gmmjax._errors import Status
from gmmjax._numerics.arrays import (
    all_finite,
    epsilon,
    norm,
    select,
    tolerances,
)
from gmmjax._solvers import quadratic_model as model
from gmmjax._solvers.criterion import Criterion, Expansion, Solution, code, first_failure
from gmmjax._solvers.quadratic_model import FirstOrder, SecondOrder
from gmmjax._solvers.region import Region
from gmmjax._tracing.progress import watched_loop
from gmmjax._typing import PyTree

_RUNNING = -1  # the status until the solver has stopped
_MAX_REJECTIONS = 60  # each quarters the radius, so by then no step can change x
# In standard errors; within this, a shorter next step is better evidence of progress than a lower
# value.
_NEAR_MINIMUM = 0.1

# Fletcher and Xu (1987) leave Gauss-Newton when a step removes under a fifth of the criterion.
_MIN_REDUCTION = 0.2
# A step that shortens the next by more than this converges fast enough without curvature.
_FAST_CONTRACTION = 0.02
# Once the model predicts a decrease below this share of the value, convergence is worth testing.
_NEGLIGIBLE_SHARE = 1e-9

# The trust region, in the form of Nocedal and Wright (2006, algorithm 4.1). Each share is of the
# decrease that the model predicted. The first is MINPACK's (Moré, 1978).
_ACCEPTED_SHARE = 1e-4
_POOR_SHARE = 0.1  # below this the radius shrinks
_GOOD_SHARE = 0.5  # above this it may grow
_GROWTH_AFTER_GOOD = 3  # times the step's length
_SHRINK_AFTER_POOR = 2
_SHRINK_AFTER_REJECTION = 4
_CORRECTED_SHARE = 0.75  # what a correction aims for: enough to count as good
_REJECTIONS_TO_RECHECK = 2  # after more in a row, the point may already be a minimum

# The cautious run moves a parameter by at most half its size, and takes that size to be at least
# this share of its start, so that it can still cross zero.
_MIN_MAGNITUDE_SHARE = 1 / 16


class _Point(NamedTuple):
    """A point that has been evaluated, with the quadratic model there."""

    x: Array
    value: Array
    value_error: Array  # a bound on the error in `value`, from an unfinished inner problem
    remembered_scale: Array  # `first.scale`, but zero for parameters that have had no effect yet
    carry: PyTree
    first: FirstOrder
    second: SecondOrder


class _Proposal(NamedTuple):
    """The next point to try, and the state of the trust region that gave it."""

    x: Array
    predicted_decrease: Array
    radius: Array
    rejections: Array
    status: Array
    correction_length: Array  # if x corrects an earlier trial, by how much; otherwise zero


class _State(NamedTuple):
    """The solver between two evaluations."""

    point: _Point
    proposal: _Proposal
    steps: Array
    earlier_steps: Array  # those before the cautious restart, or zero if there has been none


class _Trial(NamedTuple):
    """A proposal that has been evaluated, and how it compares with the current point."""

    point: _Point
    is_accepted: Array
    share: Array  # of the predicted decrease that was achieved


def _blank_point(criterion: Criterion, x: Array) -> _Point:
    """A placeholder with an infinite value, so that the first finite trial is accepted."""
    zeros, square = jnp.zeros_like(x), jnp.zeros((len(x), len(x)))
    first = FirstOrder(
        scale=jnp.ones_like(x),
        active=jnp.zeros(x.shape, bool),
        left=jnp.zeros(0),
        values=zeros,
        inverse_values=zeros,
        right=square,
        to_x=square,
        descent=zeros,
    )
    return _Point(
        x=x,
        value=jnp.array(jnp.inf),
        value_error=jnp.zeros(()),
        remembered_scale=zeros,
        carry=criterion.first_carry(x),
        first=first,
        second=SecondOrder.skipped(first),
    )


def _needs_curvature(x: Array, local: Expansion, first: FirstOrder, old: _Point) -> Array:
    """Whether Gauss-Newton steps are converging slowly, or are close enough to test convergence."""
    promised, has_previous = jnp.sum(first.descent**2) / 2, jnp.isfinite(old.value)
    promises_little = promised <= _MIN_REDUCTION * local.value
    gained_little = local.value > (1 - _MIN_REDUCTION) * old.value
    contracts_slowly = promised > _FAST_CONTRACTION**2 * jnp.sum(old.first.descent**2) / 2
    is_slow = has_previous & (promises_little | gained_little) & contracts_slowly
    promises_nothing = 2 * promised <= max(_NEGLIGIBLE_SHARE, 1e3 * epsilon()) * local.value
    value_has_vanished = local.value < _NEGLIGIBLE_SHARE * jnp.where(has_previous, old.value, 1)
    is_close = promises_nothing | value_has_vanished
    return is_slow | is_close | model.within_rounding(x, local.root, first.change)


def _evaluate(
    criterion: Criterion, region: Region, old: _Point, proposal: _Proposal, count: Array
) -> _Trial:
    """Evaluate the criterion at the proposed point, and decide whether to accept that point."""
    x = proposal.x
    local = criterion.local(x, old.carry, count)
    # A parameter's scale may at most halve in a step. Otherwise one that is losing its effect would
    # take ever longer steps.
    first = model.first_order(x, local, region, old.remembered_scale / 2)
    is_feasible = region.satisfied(x, first.scale)
    is_usable = all_finite(local.value, first.scale, local.slope)
    is_usable &= is_feasible | (count == 0)

    value_error, predicted = local.pending**2 / 2, proposal.predicted_decrease
    # A rejection may be due to an error in the old value, so each widens the bound on that error.
    old_error = old.value_error * jnp.exp2(2.0 * proposal.rejections)
    decrease = old.value - local.value + old_error + value_error
    is_lower = decrease > _ACCEPTED_SHARE * jnp.maximum(predicted, 0)
    is_near = old.second.optimality < _NEAR_MINIMUM
    # Repeated rejections at the same value suggest a minimum that has not been measured yet.
    may_be_minimum = (proposal.rejections > _REJECTIONS_TO_RECHECK) & (
        local.value <= old.value * (1 + epsilon() ** 0.5)
    )

    def with_curvature() -> SecondOrder:
        return model.second_order(criterion, x, local, region, first)

    if criterion.has_curvature:
        second = with_curvature()
    else:
        needs_curvature = is_usable & (
            is_near | may_be_minimum | (is_lower & _needs_curvature(x, local, first, old))
        )
        second = lax.cond(needs_curvature, with_curvature, lambda: SecondOrder.skipped(first))

    is_closer = (is_near | may_be_minimum) & (
        second.optimality < jnp.minimum(old.second.optimality / 2, _NEAR_MINIMUM)
    )
    has_had_effect = jnp.any(local.root != 0, axis=0) | (old.remembered_scale > 0)
    point = _Point(
        x=x,
        value=jnp.where(is_feasible, local.value, jnp.inf),
        value_error=value_error,
        remembered_scale=jnp.where(has_had_effect, first.scale, 0),
        carry=local.carry,
        first=first._replace(left=jnp.zeros(0)),
        second=second._replace(optimality=jnp.where(is_feasible, second.optimality, jnp.inf)),
    )
    share = jnp.where(is_closer | ~(predicted > 0), 1, decrease / predicted)
    return _Trial(point, is_usable & (is_lower | is_closer), share)


class _Correction(NamedTuple):
    """A second-order correction of a poor trial.

    Moments of very different sizes make a narrow, curved valley. A step along it climbs the wall,
    and a few short corrections bring it back down, where shrinking the step would be slow. Each is
    the shortest move that would make the trial count as good.
    """

    step: Array
    length: Array
    is_worthwhile: Array


def _correction(old: _Point, proposal: _Proposal, trial: _Trial) -> _Correction:
    new = trial.point
    wanted = new.value - old.value + _CORRECTED_SHARE * proposal.predicted_decrease
    step = model.shortest_step(new.first, wanted)
    length = norm(new.first.scale * step)
    previous_length = jnp.where(
        proposal.correction_length > 0,
        proposal.correction_length,
        norm(new.first.scale * (new.x - old.x)),
    )
    is_short = (length > 0) & (length < previous_length / 4)
    is_far = old.second.optimality >= _NEAR_MINIMUM
    return _Correction(step, length, is_worthwhile=(trial.share < _GOOD_SHARE) & is_short & is_far)


def _next_radius(old: _Point, proposal: _Proposal, trial: _Trial) -> Array:
    first, moved = trial.point.first, proposal.x - old.x
    # As a multiple of the step, the radius carries over from the old scale to the new.
    multiple = proposal.radius / norm(old.first.scale * moved)
    factor = jnp.where(trial.share > _GOOD_SHARE, jnp.fmax(multiple, _GROWTH_AFTER_GOOD), multiple)
    factor = jnp.where(trial.share < _POOR_SHARE, 1 / _SHRINK_AFTER_POOR, factor)
    has_moved = jnp.isfinite(old.value) & jnp.any(moved != 0)
    opening = 2 * norm(first.descent * first.inverse_values)
    resized = jnp.where(has_moved, factor * norm(first.scale * moved), opening)
    shrunk = proposal.radius / (_SHRINK_AFTER_REJECTION * jnp.fmax(multiple, 1))
    return jnp.where(trial.is_accepted, resized, shrunk)


def _is_saddle(point: _Point) -> Array:
    return jnp.any(point.second.escape != 0) & (point.second.optimality <= _NEAR_MINIMUM)


def _step(point: _Point, radius: Array, rejections: Array, min_magnitudes: Array) -> Array:
    """The move from a point. `min_magnitudes` is infinite unless the run is the cautious one."""
    # Either side of a saddle will do, so a rejected escape reverses its direction as it shrinks.
    escape = point.second.escape * (-0.5) ** rejections.astype(float)
    step = model.step_within(point.first, point.second, radius)
    step = jnp.where(_is_saddle(point), escape, step)
    limit = jnp.maximum(jnp.abs(point.x), min_magnitudes) / 2
    return step / jnp.maximum(jnp.max(jnp.abs(step) / limit), 1)


class TrustRegion:
    """One minimisation."""

    def __init__(
        self, criterion: Criterion, region: Region, start: Array, tolerance: float, max_steps: int
    ) -> None:
        self.criterion, self.region, self.start = criterion, region, start
        self.tolerance, self.max_steps = tolerance, max_steps
        zero = jnp.zeros(())
        proposal = _Proposal(start, zero, zero, code(0), code(_RUNNING), zero)
        self.initial = _State(_blank_point(criterion, start), proposal, code(0), code(0))

    def _status(self, point: _Point, proposed: Array, rejections: Array, count: Array) -> Array:
        cannot_move = (rejections > 0) & jnp.all(proposed == point.x)
        is_stuck = (rejections > _MAX_REJECTIONS) | cannot_move
        cannot_improve = is_stuck | (rejections > _REJECTIONS_TO_RECHECK)
        loosest = max(self.tolerance, tolerances().stalled)
        tolerance = jnp.where(cannot_improve, loosest, self.tolerance)
        has_converged = (point.second.optimality <= tolerance) & ~_is_saddle(point)
        is_rank_deficient = model.is_rank_deficient(point.x, point.first, self.region)
        return first_failure(
            ((count == 0) & (rejections > 0), Status.NOT_FINITE),
            (has_converged & is_rank_deficient, Status.UNIDENTIFIED),
            (has_converged, Status.CONVERGED),
            (is_stuck & jnp.isinf(point.value), Status.INFEASIBLE_CONSTRAINT),
            (is_stuck & _is_saddle(point), Status.NOT_A_MINIMUM),
            (is_stuck, Status.STALLED),
            otherwise=_RUNNING,
        )

    def _advance(self, state: _State) -> _State:
        """One iteration: evaluate the proposal, move to it or stay, and make the next or stop."""
        region, (old, last, steps, earlier_steps) = self.region, state
        count = steps - earlier_steps
        trial = _evaluate(self.criterion, region, old, last, count)

        def move() -> tuple[_Point, _Proposal]:
            point = select(trial.is_accepted, trial.point, old)
            radius = _next_radius(old, last, trial)
            rejections = jnp.where(trial.is_accepted, 0, last.rejections + 1)
            is_limited = (earlier_steps > 0) & (self.start != 0)
            least = jnp.where(is_limited, _MIN_MAGNITUDE_SHARE * jnp.abs(self.start), jnp.inf)
            x = region.project(point.x + _step(point, radius, rejections, least), point.first.scale)
            return point, _Proposal(
                x=x,
                predicted_decrease=model.predicted_decrease(point.first, point.second, x - point.x),
                radius=radius,
                rejections=rejections,
                status=self._status(point, x, rejections, count),
                correction_length=jnp.zeros(()),
            )

        def correct(correction: _Correction) -> tuple[_Point, _Proposal]:
            # Under `vmap` this runs in every lane, and a projection of NaN would take long.
            step = jnp.where(correction.is_worthwhile, correction.step, 0)
            x = region.project(last.x + step, trial.point.first.scale)
            return old, last._replace(x=x, correction_length=correction.length)

        if self.criterion.has_curvature:  # it weights its moments evenly, so has no narrow valley
            point, proposal = move()
        else:
            correction = _correction(old, last, trial)
            point, proposal = lax.cond(correction.is_worthwhile, lambda: correct(correction), move)
        return _State(point, proposal, steps + 1, earlier_steps)

    def _restarted_after_failure(self, state: _State) -> _State:
        status, steps = state.proposal.status, state.steps
        has_failed = (status == Status.STALLED) | (status == Status.UNIDENTIFIED)
        caution_is_untried = (state.earlier_steps == 0) & jnp.any(self.start != 0)
        should_restart = has_failed & caution_is_untried & (2 * steps < self.max_steps)
        cautious = self.initial._replace(steps=steps, earlier_steps=steps)
        return select(should_restart, cautious, state)

    def solve(self) -> Solution:
        point, proposal, steps, _ = watched_loop(
            lambda state: (state.proposal.status == _RUNNING) & (state.steps < self.max_steps),
            lambda state: self._restarted_after_failure(self._advance(state)),
            self.initial,
            figures=lambda state: (state.steps, 2 * state.point.value),
        )
        # The step that was measured as negligible is still worth taking: it squares the error.
        is_negligible = point.second.optimality <= self.tolerance
        x = jnp.where((proposal.status == Status.CONVERGED) & is_negligible, proposal.x, point.x)
        return Solution.blank(x, self.criterion, point.carry)._replace(
            value=point.value,
            status=jnp.where(proposal.status == _RUNNING, code(Status.MAX_STEPS), proposal.status),
            steps=steps,
            optimality=point.second.optimality,
            spread=point.second.spread,
            scale=point.first.scale,
            active=point.first.active,
            is_flat=point.second.is_flat,
        )
