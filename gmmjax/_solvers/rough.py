"""A solver for criteria whose values jump, and whose derivatives are differences.

No step can make such a gradient zero. Instead it turns round as the point crosses a jump. So the
solver takes Gauss-Newton steps, shortens them at each turn (Kesten, 1958), and stops when they have
closed in on a point. For quantile regression that is the vertex which linear programming finds.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from gmmjax._errors import Status
from gmmjax._numerics.arrays import all_finite, epsilon, only_if, replace, select, tolerances
from gmmjax._solvers import quadratic_model as model
from gmmjax._solvers.criterion import Criterion, Minimiser, Solution, code, first_failure
from gmmjax._solvers.external import External
from gmmjax._solvers.multistart import MultiStart
from gmmjax._solvers.newton import Newton
from gmmjax._solvers.region import Region
from gmmjax._tracing.progress import watched_loop
from gmmjax._typing import PyTree

# These are in standard errors.
_CLOSED_IN = 3e-3  # the length of a step that ends the search
_SAME_PLACE = 0.03  # among points this close, the one with the shortest remaining step is kept
_LARGEST_JUMP = 1.0  # the remaining step beyond which the jumps are not small beside the noise

_MEMORY = 0.1  # the weight of the last step in a running mean
_CANCELLED = 0.4  # the mean step over the mean length, below which the steps surround a point
# Factors on the share of the Gauss-Newton step that is taken.
_SHRINK = 0.85  # after the gradient has turned round
_GROWTH = 1.1  # far from the solution
_SHRINK_AFTER_REJECTION = 0.25


class _Visit(NamedTuple):
    solution: Solution
    carry: PyTree
    gradient: Array
    step: Array
    residual: Array
    influence: Array  # takes the residual to minus the step


class _State(NamedTuple):
    point: _Visit
    best: Solution
    share: Array  # of the Gauss-Newton step
    drift: Array  # a running mean of those steps, in standard errors
    swing: Array  # and one of their lengths
    mean_residual: Array  # and one of the residuals behind them
    steps: Array
    finished: Array


def _measured(
    criterion: Criterion, region: Region, x: Array, carry: PyTree, count: Array
) -> _Visit:
    local = criterion.local(x, carry, count)
    first = model.first_order(x, local, region, 0.0)
    step = first.step(first.descent)
    spread = jnp.sqrt(criterion.variance(x, local, first.influence))
    solution = Solution.blank(x, criterion, local.carry)._replace(
        value=local.value,
        status=first_failure(
            (~all_finite(local.value, first.scale, local.slope), Status.NOT_FINITE),
            (~region.satisfied(x, first.scale), Status.INFEASIBLE_CONSTRAINT),
            (model.is_rank_deficient(x, first, region), Status.UNIDENTIFIED),
        ),
        optimality=jnp.maximum(model.in_standard_errors(step, spread), local.pending),
        spread=spread,
        scale=first.scale,
        active=first.active,
        is_nonsmooth=jnp.array(True),
    )
    return _Visit(
        solution, local.carry, model.gradient(local), step, local.residual, first.influence
    )


def _is_surrounded(state: _State) -> Array:
    """Whether the latest steps cancel one another."""
    return jnp.max(jnp.abs(state.drift)) < _CANCELLED * state.swing


def _changes_sign(state: _State) -> Array:
    """Whether the steps cancel because the moments do. At the top of a hump that never reaches
    zero they cancel too, but there it is the Jacobian that changes sign. So the Jacobian is held
    still here."""
    point = state.point
    step = point.step - point.influence @ (state.mean_residual - point.residual)
    step = jnp.where(point.solution.active, 0, step)
    length = model.in_standard_errors(step, point.solution.spread)
    return _is_surrounded(state) & (length < _CANCELLED * state.swing)


def _advance(criterion: Criterion, region: Region, state: _State) -> _State:
    old, here = state.point, state.point.solution
    # The first point may be outside the constraint, and gives the scale for reaching it.
    is_first, is_outside = state.steps == 0, here.status == Status.INFEASIBLE_CONSTRAINT
    trial = region.project(here.x + state.share * old.step, here.scale)
    trial = jnp.where(is_first, here.x, trial)
    new = _measured(criterion, region, trial, old.carry, state.steps)
    there = new.solution

    is_astray = (there.value > here.value) & (
        there.optimality > 2 * jnp.maximum(here.optimality, 1)
    )
    accepted = is_first | is_outside | ((there.status == Status.CONVERGED) & ~is_astray)
    has_turned = new.gradient @ (trial - here.x) > 0
    # Among the jumps a step never grows again, or a lopsided jump would keep it going for ever.
    is_far = (there.optimality > _LARGEST_JUMP) & ~_is_surrounded(state)
    factor = jnp.where(has_turned, _SHRINK, jnp.where(is_far, _GROWTH, 1))
    factor = jnp.where(accepted, factor, _SHRINK_AFTER_REJECTION)
    share, point = jnp.minimum(factor * state.share, 1), select(accepted, new, old)

    here = point.solution
    has_left = ~(model.in_standard_errors(here.x - state.best.x, here.spread) < _SAME_PLACE)
    # Points between the same two jumps are equally good, and rounding must not choose among them.
    is_better = here.optimality < state.best.optimality * (1 - epsilon() ** 0.5)
    is_best = is_first | is_outside | has_left | is_better
    has_closed_in = (share < 0.5) & ~(share * here.optimality > _CLOSED_IN)
    is_smooth_there = here.optimality <= tolerances().converged ** 1.5
    is_feasible = here.status != Status.INFEASIBLE_CONSTRAINT
    finished = has_closed_in | is_smooth_there | (here.status != Status.CONVERGED)
    finished = jnp.where(is_feasible, finished, ~is_first)
    step, refused = (jnp.where(x.step == 0, 0, x.step / here.spread) for x in (point, new))
    length = jnp.max(jnp.abs(step))
    # The far side of a lopsided jump is never accepted, but its step too may cancel this one.
    is_across = ~accepted & (there.status == Status.CONVERGED) & has_turned
    across = jnp.where(is_across, length / jnp.max(jnp.abs(refused)), 0)
    step = jnp.where(is_across, (step + across * refused) / 2, step)
    residual = jnp.where(is_across, (point.residual + across * new.residual) / 2, point.residual)
    return _State(
        point=point,
        best=select(is_best, here, state.best),
        share=share,
        drift=state.drift + _MEMORY * (step - state.drift),
        swing=state.swing + _MEMORY * (length - state.swing),
        mean_residual=state.mean_residual + _MEMORY * (residual - state.mean_residual),
        steps=state.steps + 1,
        finished=finished,
    )


class Rough(Minimiser):
    """The solver. `tolerance` is the longest step that may remain, in standard errors.

    Attributes:
        is_ready: Whether the differences have their proper bandwidth.
        then: The user's optimiser, which may lower the criterion further from the end point.
    """

    is_ready: Array
    then: External | None = None
    max_steps: int = eqx.field(static=True, default=500)
    tolerance: float | None = eqx.field(static=True, default=None)

    def within(self, region: Region) -> Self:
        return self if self.then is None or self.then.within(region) else replace(self, then=None)

    def _judged(self, solution: Solution, finished: Array, changes_sign: Array | bool) -> Solution:
        """Set the status. A long step may remain only if the moments change sign at the point in
        one large jump, as a median's do at tied values."""
        is_coarse = ~(self.is_ready & (solution.optimality <= _LARGEST_JUMP))
        is_near = ~is_coarse | changes_sign
        if self.tolerance is not None:
            is_near &= solution.optimality <= self.tolerance
        status = first_failure(
            (solution.status != Status.CONVERGED, solution.status),
            (~finished, Status.MAX_STEPS),
            (~is_near, Status.STALLED),
        )
        return solution._replace(status=status, is_coarse=is_coarse & (status == Status.CONVERGED))

    def minimise(self, criterion: Criterion, start: Array, region: Region) -> Solution:
        blank, zeros = self.blank(start, criterion), jnp.zeros_like(start)
        carry = criterion.first_carry(start)
        shape = jax.eval_shape(lambda: criterion.local(start, carry, code(0)).residual).shape
        residual = jnp.zeros(shape)
        first = _State(
            point=_Visit(blank, carry, zeros, zeros, residual, jnp.outer(zeros, residual)),
            best=blank,
            share=jnp.ones(()),
            drift=zeros,
            swing=jnp.zeros(()),
            mean_residual=residual,
            steps=code(0),
            finished=jnp.array(False),
        )
        end = watched_loop(
            lambda state: ~state.finished & (state.steps < self.max_steps),
            lambda state: _advance(criterion, region, state),
            first,
            figures=lambda state: (state.steps, 2 * state.point.solution.value),
        )
        own = self._judged(end.best, end.finished, _changes_sign(end))
        if self.then is None:
            return own._replace(steps=end.steps)
        x, steps = self.then.polished(criterion, own.x, region)
        other = _measured(criterion, region, x, end.point.carry, end.steps).solution
        other = self._judged(other, end.finished, False)
        is_better = (other.status == Status.CONVERGED) & (other.value < own.value)
        return select(is_better, other, own)._replace(steps=end.steps + steps)


class Either(Minimiser):
    """One of two solvers, for when it is known only at run time whether the criterion jumps."""

    smooth: Minimiser
    rough: Minimiser
    jumps: Array

    @property
    def uses_secants(self) -> bool:
        return self.smooth.uses_secants

    def within(self, region: Region) -> Minimiser | None:
        smooth, rough = self.smooth.within(region) or Newton(), self.rough.within(region)
        return None if rough is None else Either(smooth, rough, self.jumps)

    def for_part(self, part: slice) -> Minimiser:
        return Either(self.smooth.for_part(part), self.rough.for_part(part), self.jumps)

    def blank(self, start: Array, criterion: Criterion | None = None) -> Solution:
        return self.rough.blank(start, criterion)

    def minimise(self, criterion: Criterion, start: Array, region: Region) -> Solution:
        blank = self.blank(start, criterion)
        smooth = only_if(~self.jumps, lambda: self.smooth.minimise(criterion, start, region), blank)
        return only_if(self.jumps, lambda: self.rough.minimise(criterion, start, region), smooth)


def for_jumps(solver: Minimiser, is_ready: Array) -> Minimiser:
    """What takes the place of a solver when the criterion jumps."""
    if isinstance(solver, MultiStart):
        return replace(solver, local=for_jumps(solver.local, is_ready))
    assert isinstance(solver, Newton | External)
    then = solver if isinstance(solver, External) else None
    return Rough(is_ready, then, solver.max_steps, solver.tolerance)
