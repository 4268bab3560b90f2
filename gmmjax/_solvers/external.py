"""Minimisers from optax and optimistix. Their own reports of success are not used."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from gmmjax._errors import Status, import_extra
from gmmjax._numerics.arrays import all_finite, select, tolerances
from gmmjax._solvers import quadratic_model as model
from gmmjax._solvers.criterion import Criterion, Minimiser, Solution, code, first_failure
from gmmjax._solvers.region import Region
from gmmjax._tracing.progress import watched_loop
from gmmjax._typing import PyTree

_STEPS_BETWEEN_CHECKS = 25  # a check costs about as much as this many gradients
_MAX_RESTARTS = 20
_POLISHING_STEPS = 200
_STEP_AT_A_KINK = 0.25  # standard errors; one row's kink leaves a step of order n^(-1/2)
_FINISHED = 1000  # an evaluation count at which any inner problem is solved to full accuracy


def judge(criterion: Criterion, x: Array, region: Region, tolerance: float) -> Solution:
    """Measure a point as the Newton solver would, without moving it."""
    local = criterion.local(x, criterion.first_carry(x), code(_FINISHED))
    first = model.first_order(x, local, region, 0.0)
    if len(x) <= len(local.residual):
        second = model.second_order(criterion, x, local, region, first)
        optimality, spread, saddle = second.optimality, second.spread, jnp.any(second.escape != 0)
    else:
        # More parameters than equations: measure the residual that they could still remove.
        noise = jnp.sqrt(criterion.variance(x, local, first.left.T))
        optimality = model.in_standard_errors(first.descent, noise)
        spread, saddle = jnp.ones_like(x), jnp.array(False)
    finite = all_finite(local.value, first.scale)
    status = first_failure(
        (~finite, Status.NOT_FINITE),
        (~(optimality <= tolerance), Status.MAX_STEPS),
        (saddle, Status.NOT_A_MINIMUM),
        (
            model.is_deficient(x, first, region) & (len(x) <= len(local.residual)),
            Status.UNIDENTIFIED,
        ),
    )
    return Solution.blank(x, criterion, local.carry)._replace(
        value=local.value,
        status=status,
        optimality=jnp.where(finite, optimality, jnp.inf),
        spread=spread,
        scale=first.scale,
        active=first.active,
    )


class _Progress(NamedTuple):
    x: Array
    state: PyTree
    best: Solution
    steps: Array
    moving: Array


class External(Minimiser):
    max_steps: int = eqx.field(static=True, default=20_000, kw_only=True)
    tolerance: float | None = eqx.field(static=True, default=None, kw_only=True)

    @property
    def allows_more_parameters(self) -> bool:
        return True

    @abc.abstractmethod
    def polished(self, criterion: Criterion, x: Array, region: Region) -> tuple[Array, Array]:
        """Where a few steps lead from a point that is already near a minimum, and their number."""


class Optax(External):
    """Runs an optax optimiser on the criterion per observation, clipping to any bounds."""

    optimiser: Any = eqx.field(static=True)

    def within(self, region: Region) -> Minimiser | None:
        return self if region.constraint is None else None

    def _stepped(
        self, criterion: Criterion, region: Region, count: Array | int, x: Array, state: PyTree
    ) -> tuple[Array, PyTree]:
        import optax

        optimiser = optax.with_extra_args_support(self.optimiser)

        def loss(x: Array) -> Array:
            return criterion.value(x) / criterion.size

        def step(_: Array, carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
            x, state = carry
            value, gradient = jax.value_and_grad(loss)(x)
            gradient = jnp.where(region.active(x, gradient, jnp.ones_like(x)), 0, gradient)
            update, state = optimiser.update(
                gradient, state, x, value=value, grad=gradient, value_fn=loss
            )
            moved = region.clip(x + update)
            return jnp.where(all_finite(moved), moved, x), state

        return lax.fori_loop(0, count, step, (x, state))

    def polished(self, criterion: Criterion, x: Array, region: Region) -> tuple[Array, Array]:
        count = min(self.max_steps, _POLISHING_STEPS)
        return self._stepped(criterion, region, count, x, self.optimiser.init(x))[0], code(count)

    def minimise(self, criterion: Criterion, start: Array, region: Region) -> Solution:
        target = self.tolerance or tolerances().converged
        enough = self.tolerance or tolerances().stalled

        def advance(old: _Progress) -> _Progress:
            # The first round takes no step, so that the start is judged too.
            count = jnp.minimum(_STEPS_BETWEEN_CHECKS, self.max_steps - old.steps)
            count = jnp.where(old.steps < 0, 0, count)
            x, state = self._stepped(criterion, region, count, old.x, old.state)
            judged = judge(criterion, x, region, enough)
            best = select(
                (old.steps < 0) | (judged.optimality < old.best.optimality), judged, old.best
            )
            moving = (jnp.any(x != old.x) | (old.steps < 0)) & jnp.isfinite(judged.value)
            return _Progress(x, state, best, jnp.maximum(old.steps, 0) + count, moving)

        blank = self.blank(start, criterion)._replace(optimality=jnp.array(jnp.inf))
        end = watched_loop(
            lambda p: p.moving & (p.steps < self.max_steps) & (p.best.optimality > target),
            advance,
            _Progress(start, self.optimiser.init(start), blank, code(-1), jnp.array(True)),
            figures=lambda p: (p.steps, 2 * p.best.value),
        )
        stalled = (end.best.status == Status.MAX_STEPS) & ~end.moving
        status = first_failure((stalled, Status.STALLED), otherwise=end.best.status)
        return end.best._replace(steps=end.steps, status=status)


class Optimistix(External):
    """Runs an optimistix minimiser, restarting it from any better point that a poll finds.

    A minimum of a `rough` criterion can lie on a kink, where a step remains. A point then counts as
    one if that step is short, and no move along a coordinate, at any of a wide range of lengths,
    lowers the criterion noticeably.
    """

    solver: Any = eqx.field(static=True)
    rough: bool = eqx.field(static=True, default=False)

    def within(self, region: Region) -> Minimiser | None:
        return self if region.is_everything else None

    def _run(self, criterion: Criterion, x: Array, most: int) -> tuple[Array, Array]:
        optimistix = import_extra("optimistix", "optimistix")

        def loss(x: Array, _: None) -> Array:
            value = criterion.value(x) / criterion.size
            return jnp.where(jnp.isfinite(value), value, jnp.inf)

        run = optimistix.minimise(loss, self.solver, x, max_steps=most, throw=False)
        is_lower = loss(run.value, None) <= loss(x, None)
        return jnp.where(is_lower, run.value, x), code(run.stats["num_steps"])

    def polished(self, criterion: Criterion, x: Array, region: Region) -> tuple[Array, Array]:
        return self._run(criterion, x, min(self.max_steps, _POLISHING_STEPS))

    def minimise(self, criterion: Criterion, start: Array, region: Region) -> Solution:
        def attempt(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            x, steps, attempts, _ = state
            x, taken = self._run(criterion, x, self.max_steps)
            better, settled = _poll(criterion, x) if self.rough else (x, jnp.array(True))
            return jnp.where(settled, x, better), steps + taken, attempts + 1, settled

        x, steps, _, settled = watched_loop(
            lambda state: ~state[3] & (state[2] < _MAX_RESTARTS),
            attempt,
            (start, code(0), code(0), jnp.array(False)),
            figures=lambda state: (state[1], 2 * criterion.value(state[0])),
        )
        solution = judge(criterion, x, region, self.tolerance or tolerances().stalled)
        if self.rough:
            status = first_failure(
                (~jnp.isfinite(solution.value), Status.NOT_FINITE),
                (~settled | ~(solution.optimality <= _STEP_AT_A_KINK), Status.STALLED),
                (solution.status == Status.UNIDENTIFIED, Status.UNIDENTIFIED),
            )
            solution = solution._replace(status=status, polled=jnp.array(True))
        return solution._replace(steps=steps)


def _poll(criterion: Criterion, x: Array) -> tuple[Array, Array]:
    """The best point along the coordinates, and whether x is as good, and not on a plateau.

    "As good" is within a hundredth of the criterion's expected sampling variation.
    """
    lengths = 2.0 ** jnp.arange(-24.0, 11.0)
    lengths = jnp.concatenate([lengths, -lengths])
    size = jnp.where(x == 0, 1, jnp.abs(x))

    def along(index: Array) -> Array:
        return lax.map(lambda t: criterion.value(x.at[index].add(t * size[index])), lengths)

    values = lax.map(along, jnp.arange(len(x)))
    values = jnp.where(jnp.isfinite(values), values, jnp.inf)
    index, length = jnp.unravel_index(jnp.argmin(values), values.shape)
    local = criterion.local(x, criterion.first_carry(x), code(_FINISHED))
    noise = criterion.variance(x, local, jnp.eye(len(local.residual))).mean() / 2
    here = criterion.value(x)
    settled = (values.min() >= here - noise / 100) & jnp.all(jnp.any(values != here, axis=1))
    better = x.at[index].add(lengths[length] * size[index])
    return jnp.where(values.min() < here, better, x), settled
