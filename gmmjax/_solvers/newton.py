"""A trust-region Newton method that measures its convergence in standard errors.

Far from a minimum it takes Gauss-Newton steps, which need first derivatives only. Once those make
slow progress it adds the second derivatives (the switch of Fletcher and Xu, 1987), and it never
reports success without having done so.

A long step can cross a pole into a valley that has no minimum. After a failure the method therefore
restarts once, cautiously, changing no parameter by more than half its size in a step.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from gmmjax._errors import Status
from gmmjax._numerics.arrays import (
    all_finite,
    epsilon,
    norm,
    positive_or_one,
    replace,
    select,
    tolerances,
)
from gmmjax._solvers import quadratic_model as model
from gmmjax._solvers.concentrated import Concentrated
from gmmjax._solvers.criterion import (
    Criterion,
    Expansion,
    LeastSquares,
    Minimiser,
    Solution,
    code,
    first_failure,
)
from gmmjax._solvers.quadratic_model import FirstOrder, SecondOrder
from gmmjax._solvers.region import Region
from gmmjax._solvers.secants import BySecants
from gmmjax._tracing.analysis.linearity import Linearity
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


class _State(NamedTuple):
    """The solver between two evaluations: the current point, and the next one to try."""

    point: _Point
    trial: Array
    radius: Array
    steps: Array
    rejections: Array
    status: Array
    min_magnitudes: Array  # in the limit on a cautious step; infinite where there is no limit
    pending_decrease: Array  # predicted for the original step, while that is being corrected
    correction_length: Array  # the scaled length of the last correction, or zero


def _blank_point(criterion: Criterion, x: Array) -> _Point:
    """A placeholder with an infinite value, so that the first finite trial is accepted."""
    zeros = jnp.zeros_like(x)
    first = FirstOrder(
        scale=jnp.ones_like(x),
        active=jnp.zeros(x.shape, bool),
        left=jnp.zeros(0),
        values=zeros,
        inverse_values=zeros,
        right=jnp.zeros((len(x), len(x))),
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
    remaining, has_previous = norm(first.descent), jnp.isfinite(old.value)
    promises_little = remaining**2 / 2 <= _MIN_REDUCTION * local.value
    gained_little = local.value > (1 - _MIN_REDUCTION) * old.value
    contracts_slowly = remaining > _FAST_CONTRACTION * norm(old.first.descent)
    is_slow = has_previous & (promises_little | gained_little) & contracts_slowly
    promises_nothing = remaining**2 <= max(_NEGLIGIBLE_SHARE, 1e3 * epsilon()) * local.value
    value_has_vanished = local.value < _NEGLIGIBLE_SHARE * jnp.where(has_previous, old.value, 1)
    is_close = promises_nothing | value_has_vanished
    return is_slow | is_close | model.within_rounding(x, local.root, first.step(first.descent))


class _Trial(NamedTuple):
    """A trial point, and how it compares with the current one."""

    point: _Point
    accepted: Array
    predicted_decrease: Array
    share: Array  # of the predicted decrease that was achieved


def _evaluate_trial(criterion: Criterion, region: Region, state: _State) -> _Trial:
    """Evaluate the criterion at the trial point, and decide whether to accept that point."""
    old, x = state.point, state.trial
    local = criterion.local(x, old.carry, state.steps)
    # A parameter's scale may at most halve in a step. Otherwise one that is losing its effect would
    # take ever longer steps.
    first = model.first_order(x, local, region, old.remembered_scale / 2)
    is_feasible = region.satisfied(x, first.scale)
    is_usable = all_finite(local.value, first.scale, local.slope) & (
        is_feasible | (state.steps == 0)
    )

    value_error = local.pending**2 / 2
    decrease = old.value - local.value + old.value_error + value_error
    predicted_decrease = model.predicted_decrease(old.first, old.second, x - old.x)
    predicted_decrease = jnp.where(
        state.correction_length > 0, state.pending_decrease, predicted_decrease
    )
    is_lower = decrease > _ACCEPTED_SHARE * jnp.maximum(predicted_decrease, 0)
    is_near = old.second.optimality < _NEAR_MINIMUM
    # Repeated rejections at the same value suggest a minimum that has not been measured yet.
    may_be_minimum = (state.rejections > _REJECTIONS_TO_RECHECK) & (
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
    value = jnp.where(is_feasible, local.value, jnp.inf)
    second = second._replace(optimality=jnp.where(is_feasible, second.optimality, jnp.inf))
    remembered_scale = jnp.where(
        jnp.any(local.root != 0, axis=0) | (old.remembered_scale > 0), first.scale, 0
    )
    point = _Point(
        x=x,
        value=value,
        value_error=value_error,
        remembered_scale=remembered_scale,
        carry=local.carry,
        first=first._replace(left=jnp.zeros(0)),
        second=second,
    )
    share = jnp.where(is_closer | ~(predicted_decrease > 0), 1, decrease / predicted_decrease)
    return _Trial(point, is_usable & (is_lower | is_closer), predicted_decrease, share)


def _correct_trial(region: Region, state: _State, outcome: _Trial) -> tuple[_State, Array]:
    """A second-order correction of a poor trial, and whether it is worth trying.

    Moments of very different sizes make a narrow, curved valley. A step along it climbs the wall,
    and a few short corrections bring it back down, where shrinking the step would be slow. Each is
    the shortest move that would make the trial count as good.
    """
    new, old = outcome.point, state.point
    step = model.shortest_step(
        new.first, new.value - old.value + _CORRECTED_SHARE * outcome.predicted_decrease
    )
    length = norm(new.first.scale * step)
    previous_length = jnp.where(
        state.correction_length > 0,
        state.correction_length,
        norm(new.first.scale * (new.x - old.x)),
    )
    is_worthwhile = (outcome.share < _GOOD_SHARE) & (length > 0) & (length < previous_length / 4)
    trial = region.project(new.x + jnp.where(is_worthwhile, step, 0), new.first.scale)
    corrected = state._replace(
        trial=trial,
        steps=state.steps + 1,
        pending_decrease=outcome.predicted_decrease,
        correction_length=length,
    )
    return corrected, is_worthwhile & (old.second.optimality >= _NEAR_MINIMUM)


def _advance(criterion: Criterion, region: Region, tolerance: float, state: _State) -> _State:
    """One iteration: evaluate the trial, and choose the next."""
    outcome = _evaluate_trial(criterion, region, state)
    following = _update_trust_region(region, tolerance, state, outcome)
    # Such criteria weight their moments evenly, so they have no narrow valley.
    if criterion.has_curvature:
        return following
    corrected, worthwhile = _correct_trial(region, state, outcome)
    return select(worthwhile, corrected, following)


def _update_trust_region(
    region: Region, tolerance: float, state: _State, outcome: _Trial
) -> _State:
    """Move to the trial or stay, resize the trust region, and choose the next trial or stop."""
    new, accepted, _, share = outcome
    # A rejection may be due to an error in the old value, so the bound on that error widens.
    point = select(accepted, new, state.point._replace(value_error=4 * state.point.value_error))
    first, second = point.first, point.second
    rejections = jnp.where(accepted, 0, state.rejections + 1)

    moved = state.trial - state.point.x
    length = norm(first.scale * moved)
    radius = state.radius * length / positive_or_one(norm(state.point.first.scale * moved))
    radius = jnp.where(
        share > _GOOD_SHARE, jnp.maximum(radius, _GROWTH_AFTER_GOOD * length), radius
    )
    radius = jnp.where(share < _POOR_SHARE, length / _SHRINK_AFTER_POOR, radius)
    radius = jnp.where(accepted, radius, jnp.fmin(length, state.radius) / _SHRINK_AFTER_REJECTION)
    is_first_point = accepted & ~(jnp.isfinite(state.point.value) & (length > 0))
    radius = jnp.where(is_first_point, 2 * norm(first.descent * first.inverse_values), radius)

    is_stationary = second.optimality <= tolerance
    is_saddle = jnp.any(second.escape != 0) & (second.optimality <= _NEAR_MINIMUM)
    # Either side of a saddle will do, so a rejected escape reverses its direction as it shrinks.
    escape = second.escape * jnp.where(rejections % 2 == 0, 1, -1) * 0.5**rejections
    step = jnp.where(is_saddle, escape, model.step_within(first, second, radius))
    limit = jnp.maximum(jnp.abs(point.x), state.min_magnitudes) / 2
    step /= jnp.maximum(jnp.max(jnp.abs(step) / limit), 1)
    trial = region.project(point.x + step, first.scale)

    is_close_enough = ~is_saddle & (second.optimality <= max(tolerance, tolerances().stalled))
    is_exhausted = rejections > _MAX_REJECTIONS
    cannot_move = ~accepted & jnp.all(trial == point.x)
    is_stuck = is_exhausted | cannot_move
    is_minimum = is_stationary & ~is_saddle
    cannot_improve = is_stuck | (rejections > _REJECTIONS_TO_RECHECK)
    has_converged = is_minimum | (is_close_enough & cannot_improve)
    status = first_failure(
        ((state.steps == 0) & ~accepted, Status.NOT_FINITE),
        (has_converged & model.is_rank_deficient(point.x, first, region), Status.UNIDENTIFIED),
        (has_converged, Status.CONVERGED),
        (is_stuck & jnp.isinf(point.value), Status.INFEASIBLE_CONSTRAINT),
        (is_stuck & is_saddle, Status.NOT_A_MINIMUM),
        (is_stuck, Status.STALLED),
        otherwise=_RUNNING,
    )
    return _State(
        point=point,
        trial=trial,
        radius=radius,
        steps=state.steps + 1,
        rejections=rejections,
        status=status,
        min_magnitudes=state.min_magnitudes,
        pending_decrease=jnp.zeros(()),
        correction_length=jnp.zeros(()),
    )


def _solve_linear(criterion: Criterion, start: Array, region: Region) -> Solution:
    """One step to the minimum of a quadratic, and one to remove that step's rounding error."""
    local = criterion.local(jnp.zeros_like(start), None, jnp.zeros((), jnp.int32))
    first = model.first_order(start, local, region, 0.0)
    influence = first.influence
    x = -influence @ local.residual
    x -= influence @ (local.residual + local.root @ x)
    residual = local.residual + local.root @ x
    finite = all_finite(local.value, first.scale)
    return Solution.blank(jnp.where(finite, x, start))._replace(
        value=residual @ residual / 2,
        status=first_failure(
            (~finite, Status.NOT_FINITE),
            (model.is_rank_deficient(x, first, region), Status.UNIDENTIFIED),
        ),
        steps=code(1),
        spread=norm(influence, axis=1),
        scale=first.scale,
    )


class Newton(Minimiser):
    """The default solver: a trust-region Newton method.

    Attributes:
        linearity: The parameters to solve out of a least-squares criterion. They have no bounds.
        by_secants: Whether to do without the second derivatives of such a criterion.
    """

    max_steps: int = eqx.field(static=True, default=500)
    tolerance: float | None = eqx.field(static=True, default=None)
    linearity: Linearity = eqx.field(static=True, default=Linearity())
    by_secants: bool = eqx.field(static=True, default=False)

    @property
    def uses_secants(self) -> bool:
        return self.by_secants

    def within(self, region: Region) -> Minimiser:
        return self if region.is_unrestricted else replace(self, linearity=Linearity())

    def for_part(self, part: slice) -> Minimiser:
        return replace(self, linearity=Linearity())

    @property
    def is_quick(self) -> bool:
        return True

    def minimise(self, criterion: Criterion, start: Array, region: Region) -> Solution:
        if criterion.is_quadratic and region.is_unrestricted:
            return _solve_linear(criterion, start, region)
        if not isinstance(criterion, LeastSquares):
            return self._iterate(criterion, start, region)
        if self.by_secants:
            criterion = criterion.in_one_pass()
        if not self.linearity.positions or region.constraint is not None:
            return self._minimise_squares(criterion, start, region)
        reduced = Concentrated(criterion, jnp.asarray(start), self.linearity)
        solution = self._minimise_squares(reduced, start[reduced.nonlinear], reduced.within(region))
        return reduced.completed(solution, region)

    def _minimise_squares(self, criterion: LeastSquares, start: Array, region: Region) -> Solution:
        return self._iterate(BySecants(criterion) if self.by_secants else criterion, start, region)

    def _iterate(self, criterion: Criterion, start: Array, region: Region) -> Solution:
        tolerance = self.tolerance or tolerances().converged
        initial = _State(
            point=_blank_point(criterion, start),
            trial=start,
            radius=jnp.ones(()),
            steps=code(0),
            rejections=code(0),
            status=code(_RUNNING),
            min_magnitudes=jnp.full_like(start, jnp.inf),
            pending_decrease=jnp.zeros(()),
            correction_length=jnp.zeros(()),
        )
        min_magnitudes = jnp.where(start == 0, jnp.inf, _MIN_MAGNITUDE_SHARE * jnp.abs(start))
        cautious = initial._replace(min_magnitudes=min_magnitudes)

        def advance(loop: tuple[_State, Array]) -> tuple[_State, Array]:
            """The second element counts the steps of both runs together."""
            state, steps = _advance(criterion, region, tolerance, loop[0]), loop[1] + 1
            has_failed = (state.status == Status.STALLED) | (state.status == Status.UNIDENTIFIED)
            caution_is_untried = jnp.any(state.min_magnitudes != cautious.min_magnitudes)
            should_restart = has_failed & caution_is_untried & (2 * steps < self.max_steps)
            return select(should_restart, cautious, state), steps

        state, steps = watched_loop(
            lambda loop: (loop[0].status == _RUNNING) & (loop[1] < self.max_steps),
            advance,
            (initial, code(0)),
            figures=lambda loop: (loop[1], 2 * loop[0].point.value),
        )
        point = state.point
        # The step that was measured as negligible is still worth taking: it squares the error.
        x = jnp.where(point.second.optimality <= tolerance, state.trial, point.x)
        x = jnp.where(state.status == Status.CONVERGED, x, point.x)
        return Solution.blank(x, criterion, point.carry)._replace(
            value=point.value,
            status=jnp.where(state.status == _RUNNING, code(Status.MAX_STEPS), state.status),
            steps=steps,
            optimality=point.second.optimality,
            spread=point.second.spread,
            scale=point.first.scale,
            active=point.first.active,
            is_flat=point.second.is_flat,
        )
