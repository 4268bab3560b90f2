"""A trust-region Newton method that measures its convergence in standard errors.

Far from a minimum it takes Gauss-Newton steps, which need first derivatives only. Once those stop
paying it adds the curvature (the switch of Fletcher and Xu, 1987), and it never reports success
without having done so.

Long steps can jump a pole into a valley that leads nowhere. After a failure the method therefore
starts once more, changing no parameter by more than half its size in one step.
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

_RUNNING = -1
_MAX_REJECTIONS = 60  # each quarters the radius, so by then no step can change x
_NEAR = 0.1  # standard errors; this close, a shorter next step is better evidence than the value

# Fletcher and Xu (1987) leave Gauss-Newton when a step removes under a fifth of the criterion.
_MIN_REDUCTION = 0.2
# A step that shortens the next by more than this converges fast enough without curvature.
_FAST_CONTRACTION = 0.02
# Once the model promises to remove less than this share, the point is worth measuring exactly.
_NEGLIGIBLE_SHARE = 1e-9

# The trust region, in the form of Nocedal and Wright (2006, algorithm 4.1). Each share is of the
# decrease that the model predicted. The first is MINPACK's (Moré, 1978).
_ACCEPTED_SHARE = 1e-4
_POOR_SHARE, _GOOD_SHARE = 0.1, 0.5
_GROWTH, _SHRINK_AFTER_POOR, _SHRINK_AFTER_REJECTION = 3, 2, 4
_CORRECTED_SHARE = 0.75  # what a correction aims for: enough to count as good
_CORNERED = 2  # rejections in a row beyond which the point itself is in question

# The cautious run moves a parameter by at most half its size, and takes that size to be at least
# this share of its start, so that it can still cross zero.
_MIN_SIZE = 1 / 16


class _Visited(NamedTuple):
    x: Array
    value: Array
    slack: Array  # how wrong the value may be, an inner problem being unfinished
    memory: Array  # the scale, with zero for parameters that have had no effect so far
    carry: PyTree
    first: FirstOrder
    second: SecondOrder


class _State(NamedTuple):
    point: _Visited
    trial: Array
    radius: Array
    steps: Array
    rejections: Array
    status: Array
    sizes: Array  # least magnitudes for the limit on a step; infinite where there is no limit
    promised: Array  # the decrease predicted for the step, while it is being corrected
    correction: Array  # the scaled length of the last correction, or zero


def _blank_point(criterion: Criterion, x: Array) -> _Visited:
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
    return _Visited(
        x=x,
        value=jnp.array(jnp.inf),
        slack=jnp.zeros(()),
        memory=zeros,
        carry=criterion.first_carry(x),
        first=first,
        second=SecondOrder.skipped(first),
    )


def _needs_curvature(x: Array, local: Expansion, first: FirstOrder, old: _Visited) -> Array:
    """Whether Gauss-Newton steps have stopped paying, or have come close enough to be checked."""
    left, begun = norm(first.descent), jnp.isfinite(old.value)
    promises_little = left**2 / 2 <= _MIN_REDUCTION * local.value
    gained_little = local.value > (1 - _MIN_REDUCTION) * old.value
    contracts_slowly = left > _FAST_CONTRACTION * norm(old.first.descent)
    slow = begun & (promises_little | gained_little) & contracts_slowly
    close = left**2 <= max(_NEGLIGIBLE_SHARE, 1e3 * epsilon()) * local.value
    close |= local.value < _NEGLIGIBLE_SHARE * jnp.where(begun, old.value, 1)
    return slow | close | model.within_rounding(x, local.root, first.step(first.descent))


class _Examined(NamedTuple):
    point: _Visited
    accepted: Array
    predicted: Array
    share: Array  # of the predicted decrease that was achieved


def _examine(criterion: Criterion, region: Region, state: _State) -> _Examined:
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
    lower = gain > _ACCEPTED_SHARE * jnp.maximum(predicted, 0)
    near = old.second.optimality < _NEAR
    # Repeated rejections at the same value suggest a minimum that has not been measured yet.
    cornered = (state.rejections > _CORNERED) & (local.value <= old.value * (1 + epsilon() ** 0.5))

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
    point = _Visited(
        x=x,
        value=value,
        slack=slack,
        memory=memory,
        carry=local.carry,
        first=first._replace(left=jnp.zeros(0)),
        second=second,
    )
    share = jnp.where(closer | ~(predicted > 0), 1, gain / predicted)
    return _Examined(point, usable & (lower | closer), predicted, share)


def _corrected(region: Region, state: _State, verdict: _Examined) -> tuple[_State, Array]:
    """A disappointing trial moved by the least that would redeem it, and whether to try that.

    Moments of very different sizes make a narrow, curved valley. A step along it climbs the wall,
    and a few short corrections bring it back down, where shrinking the step would crawl.
    """
    new, old = verdict.point, state.point
    step = model.shortest_step(
        new.first, new.value - old.value + _CORRECTED_SHARE * verdict.predicted
    )
    length = norm(new.first.scale * step)
    previous = jnp.where(
        state.correction > 0, state.correction, norm(new.first.scale * (new.x - old.x))
    )
    worthwhile = (verdict.share < _GOOD_SHARE) & (length > 0) & (length < previous / 4)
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


def _decide(region: Region, tolerance: float, state: _State, verdict: _Examined) -> _State:
    """Move or stay, resize the trust region, and choose the next trial."""
    new, accepted, _, share = verdict
    # A rejection may be the fault of the old value, so its slack widens.
    point = select(accepted, new, state.point._replace(slack=4 * state.point.slack))
    first, second = point.first, point.second
    rejections = jnp.where(accepted, 0, state.rejections + 1)

    moved = state.trial - state.point.x
    length = norm(first.scale * moved)
    radius = state.radius * length / positive_or_one(norm(state.point.first.scale * moved))
    radius = jnp.where(share > _GOOD_SHARE, jnp.maximum(radius, _GROWTH * length), radius)
    radius = jnp.where(share < _POOR_SHARE, length / _SHRINK_AFTER_POOR, radius)
    radius = jnp.where(accepted, radius, jnp.fmin(length, state.radius) / _SHRINK_AFTER_REJECTION)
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
    stuck = (rejections > _MAX_REJECTIONS) | (~accepted & jnp.all(trial == point.x))
    arrived = (stationary & ~saddle) | (good_enough & (stuck | (rejections > _CORNERED)))
    status = first_failure(
        ((state.steps == 0) & ~accepted, Status.NOT_FINITE),
        (arrived & model.is_deficient(point.x, first, region), Status.UNIDENTIFIED),
        (arrived, Status.CONVERGED),
        (stuck & jnp.isinf(point.value), Status.INFEASIBLE_CONSTRAINT),
        (stuck & saddle, Status.NOT_A_MINIMUM),
        (stuck, Status.STALLED),
        otherwise=_RUNNING,
    )
    return _State(
        point=point,
        trial=trial,
        radius=radius,
        steps=state.steps + 1,
        rejections=rejections,
        status=status,
        sizes=state.sizes,
        promised=jnp.zeros(()),
        correction=jnp.zeros(()),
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
            (~finite, Status.NOT_FINITE),
            (model.is_deficient(x, first, region), Status.UNIDENTIFIED),
        ),
        steps=code(1),
        spread=norm(influence, axis=1),
        scale=first.scale,
    )


class Newton(Minimiser):
    """The solver.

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
        return self if region.is_everything else replace(self, linearity=Linearity())

    def for_part(self, part: slice) -> Minimiser:
        return replace(self, linearity=Linearity())

    @property
    def is_quick(self) -> bool:
        return True

    def minimise(self, criterion: Criterion, start: Array, region: Region) -> Solution:
        if criterion.is_quadratic and region.is_everything:
            return _least_squares(criterion, start, region)
        if not isinstance(criterion, LeastSquares):
            return self._iterate(criterion, start, region)
        if self.by_secants:
            criterion = criterion.in_one_pass()
        if not self.linearity.positions or region.constraint is not None:
            return self._of_squares(criterion, start, region)
        reduced = Concentrated(criterion, jnp.asarray(start), self.linearity)
        solution = self._of_squares(reduced, start[reduced.others], reduced.within(region))
        return reduced.completed(solution, region)

    def _of_squares(self, criterion: LeastSquares, start: Array, region: Region) -> Solution:
        return self._iterate(BySecants(criterion) if self.by_secants else criterion, start, region)

    def _iterate(self, criterion: Criterion, start: Array, region: Region) -> Solution:
        tolerance = self.tolerance or tolerances().converged
        bold = _State(
            point=_blank_point(criterion, start),
            trial=start,
            radius=jnp.ones(()),
            steps=code(0),
            rejections=code(0),
            status=code(_RUNNING),
            sizes=jnp.full_like(start, jnp.inf),
            promised=jnp.zeros(()),
            correction=jnp.zeros(()),
        )
        sizes = jnp.where(start == 0, jnp.inf, _MIN_SIZE * jnp.abs(start))
        cautious = bold._replace(sizes=sizes)

        def advance(loop: tuple[_State, Array]) -> tuple[_State, Array]:
            state, steps = _advance(criterion, region, tolerance, loop[0]), loop[1] + 1
            lost = (state.status == Status.STALLED) | (state.status == Status.UNIDENTIFIED)
            again = lost & jnp.any(state.sizes != cautious.sizes) & (2 * steps < self.max_steps)
            return select(again, cautious, state), steps

        state, steps = watched_loop(
            lambda loop: (loop[0].status == _RUNNING) & (loop[1] < self.max_steps),
            advance,
            (bold, code(0)),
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
