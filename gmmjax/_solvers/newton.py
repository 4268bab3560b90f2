"""A trust-region Newton method that measures its convergence in standard errors.

Far from a minimum it takes Gauss-Newton steps, which need first derivatives only. Once those stop
paying it adds the exact curvature (the switch of Fletcher and Xu, 1987), and it never reports
success without having done so.

Long steps can jump a pole into a valley that leads nowhere. After a failure the method therefore
starts once more, changing no parameter by more than half its size in one step.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from gmmjax._errors import Status
from gmmjax._numerics.arrays import all_finite, epsilon, norm, positive_or_one, select, tolerances
from gmmjax._solvers import quadratic_model as model
from gmmjax._solvers.criterion import Criterion, Local, Minimiser, Solution, code, first_failure
from gmmjax._solvers.quadratic_model import FirstOrder, SecondOrder
from gmmjax._solvers.region import Region

_RUNNING = -1
_MOST_REJECTIONS = 60
_NEAR = 0.1  # standard errors; this close, a shorter next step is better evidence than the value


class _Point(NamedTuple):
    x: Array
    value: Array
    slack: Array  # how wrong the value may be, an inner problem being unfinished
    memory: Array  # the scale, with zero for parameters that have had no effect so far
    carry: Any
    first: FirstOrder
    second: SecondOrder


class _State(NamedTuple):
    point: _Point
    trial: Array
    radius: Array
    steps: Array
    rejections: Array
    status: Array
    sizes: Array  # least magnitudes for the limit on a step; infinite where there is no limit
    promised: Array  # the decrease predicted for the step, while it is being corrected
    correction: Array  # the scaled length of the last correction, or zero


def _blank_point(criterion: Criterion, x: Array) -> _Point:
    zeros, square = jnp.zeros_like(x), jnp.zeros((len(x), len(x)))
    first = FirstOrder(zeros + 1, zeros < 0, jnp.zeros(0), zeros, zeros, square, zeros)
    infinity, carry = jnp.array(jnp.inf), criterion.first_carry(x)
    return _Point(x, infinity, jnp.zeros(()), zeros, carry, first, SecondOrder.skipped(first))


def _needs_curvature(x: Array, local: Local, first: FirstOrder, old: _Point) -> Array:
    """Whether Gauss-Newton steps have stopped paying, or have come close enough to be checked."""
    left, begun = norm(first.descent), jnp.isfinite(old.value)
    flat = (left**2 <= 0.4 * local.value) | (local.value > 0.8 * old.value)
    slow = begun & flat & (left > 0.02 * norm(old.first.descent))
    close = (left**2 <= max(1e-9, 1e3 * epsilon()) * local.value) | (
        local.value < 1e-9 * jnp.where(begun, old.value, 1)
    )
    return slow | close | model.within_rounding(x, local.root, first.step(first.descent))


class _Verdict(NamedTuple):
    point: _Point
    accepted: Array
    predicted: Array
    share: Array  # of the predicted decrease that was achieved


def _examine(criterion: Criterion, region: Region, state: _State) -> _Verdict:
    old, x = state.point, state.trial
    local = criterion.local(x, old.carry, state.steps)
    # A column that shrinks is followed slowly, or its parameter would take ever longer steps.
    first = model.first_order(x, local, region, old.memory / 2)
    feasible = region.satisfied(x, first.scale)
    usable = all_finite(local.value, first.scale, local.slope) & (feasible | (state.steps == 0))

    slack = local.pending**2 / 2
    gain = old.value - local.value + old.slack + slack
    predicted = model.predicted_decrease(old.first, old.second, x - old.x)
    predicted = jnp.where(state.correction > 0, state.promised, predicted)
    lower = gain > 1e-4 * jnp.maximum(predicted, 0)
    near = old.second.optimality < _NEAR
    # Repeated rejections at the same value suggest a minimum that has not been measured yet.
    cornered = (state.rejections > 2) & (local.value <= old.value * (1 + epsilon() ** 0.5))

    def curved() -> SecondOrder:
        return model.second_order(criterion, x, local, region, first)

    if criterion.has_curvature:
        second = curved()
    else:
        wanted = usable & (near | cornered | (lower & _needs_curvature(x, local, first, old)))
        second = lax.cond(wanted, curved, lambda: SecondOrder.skipped(first))

    closer = (near | cornered) & (second.optimality < jnp.minimum(old.second.optimality / 2, _NEAR))
    value = jnp.where(feasible, local.value, jnp.inf)
    second = second._replace(optimality=jnp.where(feasible, second.optimality, jnp.inf))
    memory = jnp.where(jnp.any(local.root != 0, axis=0) | (old.memory > 0), first.scale, 0)
    point = _Point(x, value, slack, memory, local.carry, first._replace(left=jnp.zeros(0)), second)
    share = jnp.where(closer | ~(predicted > 0), 1, gain / predicted)
    return _Verdict(point, usable & (lower | closer), predicted, share)


def _corrected(region: Region, state: _State, verdict: _Verdict) -> tuple[_State, Array]:
    """A disappointing trial moved by the least that would redeem it, and whether to try that.

    Moments of very different sizes make a narrow, curved valley. A step along it climbs the wall,
    and a few short corrections bring it back down, where shrinking the step would crawl.
    """
    new, old = verdict.point, state.point
    step = model.shortest_step(new.first, new.value - old.value + 0.75 * verdict.predicted)
    length = norm(new.first.scale * step)
    previous = jnp.where(
        state.correction > 0, state.correction, norm(new.first.scale * (new.x - old.x))
    )
    worthwhile = (verdict.share < 0.5) & (length > 0) & (length < previous / 4)
    trial = region.project(new.x + jnp.where(worthwhile, step, 0), new.first.scale)
    again = state._replace(
        trial=trial, steps=state.steps + 1, promised=verdict.predicted, correction=length
    )
    return again, worthwhile & (old.second.optimality >= _NEAR)


def _advance(criterion: Criterion, region: Region, tolerance: float, state: _State) -> _State:
    verdict = _examine(criterion, region, state)
    following = _decide(region, tolerance, state, verdict)
    if criterion.has_curvature:  # these criteria weight their moments evenly
        return following
    corrected, worthwhile = _corrected(region, state, verdict)
    return select(worthwhile, corrected, following)


def _decide(region: Region, tolerance: float, state: _State, verdict: _Verdict) -> _State:
    """Move or stay, resize the trust region, and choose the next trial."""
    new, accepted, _, share = verdict
    # A rejection may be the fault of the old value, so its slack widens.
    point = select(accepted, new, state.point._replace(slack=4 * state.point.slack))
    first, second = point.first, point.second
    rejections = jnp.where(accepted, 0, state.rejections + 1)

    moved = state.trial - state.point.x
    length = norm(first.scale * moved)
    radius = state.radius * length / positive_or_one(norm(state.point.first.scale * moved))
    radius = jnp.where(share > 0.5, jnp.maximum(radius, 3 * length), radius)
    radius = jnp.where(share < 0.1, length / 2, radius)
    radius = jnp.where(accepted, radius, jnp.fmin(length, state.radius) / 4)
    fresh = accepted & ~(jnp.isfinite(state.point.value) & (length > 0))
    radius = jnp.where(fresh, 2 * norm(first.descent * first.inverse_values), radius)

    stationary = second.optimality <= tolerance
    saddle = jnp.any(second.escape != 0) & (second.optimality <= _NEAR)
    # Either side of a saddle will do, so a rejected escape turns round as it shrinks.
    escape = second.escape * jnp.where(rejections % 2 == 0, 1, -1) * 0.5**rejections
    step = jnp.where(saddle, escape, model.step_within(first, second, radius))
    limit = jnp.maximum(jnp.abs(point.x), state.sizes) / 2
    step /= jnp.maximum(jnp.max(jnp.abs(step) / limit), 1)
    trial = region.project(point.x + step, first.scale)

    good_enough = ~saddle & (second.optimality <= max(tolerance, tolerances().stalled))
    stuck = (rejections > _MOST_REJECTIONS) | (~accepted & jnp.all(trial == point.x))
    arrived = (stationary & ~saddle) | (good_enough & (stuck | (rejections > 2)))
    status = first_failure(
        ((state.steps == 0) & ~accepted, Status.NOT_FINITE),
        (arrived & model.is_deficient(first, region), Status.UNIDENTIFIED),
        (arrived, Status.CONVERGED),
        (stuck & jnp.isinf(point.value), Status.INFEASIBLE_CONSTRAINT),
        (stuck & saddle, Status.NOT_A_MINIMUM),
        (stuck, Status.STALLED),
        otherwise=_RUNNING,
    )
    return _State(
        point, trial, radius, state.steps + 1, rejections, status, state.sizes, *jnp.zeros(2)
    )


def _least_squares(criterion: Criterion, start: Array, region: Region) -> Solution:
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
            (~finite, Status.NOT_FINITE), (model.is_deficient(first, region), Status.UNIDENTIFIED)
        ),
        steps=code(1),
        spread=norm(influence, axis=1),
        scale=first.scale,
    )


class Newton(Minimiser):
    max_steps: int = eqx.field(static=True, default=500)
    tolerance: float | None = eqx.field(static=True, default=None)

    def minimise(self, criterion: Criterion, start: Array, region: Region) -> Solution:
        if criterion.is_quadratic and region.is_everything:
            return _least_squares(criterion, start, region)
        tolerance = self.tolerance or tolerances().converged
        zero, unlimited = code(0), jnp.full_like(start, jnp.inf)
        point = _blank_point(criterion, start)
        bold = _State(
            point, start, jnp.ones(()), zero, zero, code(_RUNNING), unlimited, *jnp.zeros(2)
        )
        cautious = bold._replace(sizes=jnp.where(start == 0, jnp.inf, jnp.abs(start) / 16))

        def advance(loop: tuple[_State, Array]) -> tuple[_State, Array]:
            state, steps = _advance(criterion, region, tolerance, loop[0]), loop[1] + 1
            lost = (state.status == Status.STALLED) | (state.status == Status.UNIDENTIFIED)
            again = lost & jnp.any(state.sizes != cautious.sizes) & (2 * steps < self.max_steps)
            return select(again, cautious, state), steps

        state, steps = lax.while_loop(
            lambda loop: (loop[0].status == _RUNNING) & (loop[1] < self.max_steps),
            advance,
            (bold, zero),
        )
        point = state.point
        # The step that was measured as negligible is still worth taking: it squares the error.
        x = jnp.where(point.second.optimality <= tolerance, state.trial, point.x)
        x = jnp.where(state.status == Status.CONVERGED, x, point.x)
        return Solution.blank(x, criterion.inner(x, point.carry))._replace(
            value=point.value,
            status=jnp.where(state.status == _RUNNING, code(Status.MAX_STEPS), state.status),
            steps=steps,
            optimality=point.second.optimality,
            spread=point.second.spread,
            scale=point.first.scale,
            active=point.first.active,
        )
