"""Minimisers from optax and optimistix. Their own reports of success are not used."""

import abc
from collections.abc import Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from gmmjax._errors import Status, import_extra
from gmmjax._numerics.arrays import all_finite, float_type, select, tolerances
from gmmjax._solvers import quadratic_model as model
from gmmjax._solvers.criterion import Criterion, Minimiser, Solution, code, first_failure
from gmmjax._solvers.region import Region
from gmmjax._tracing.keys import array_key
from gmmjax._tracing.programs import trace
from gmmjax._tracing.progress import watched_loop
from gmmjax._typing import PyTree

_STEPS_BETWEEN_CHECKS = 25  # a check costs about as much as this many gradients
_MAX_RESTARTS = 20  # of an optimistix minimiser, from better points that a poll finds
_POLISHING_STEPS = 200  # from a point that the solver for discontinuous moments has reached
_MAX_STEP_AT_KINK = 0.25  # standard errors; one row's kink leaves a step of order n^(-1/2)
_FULL_ACCURACY_COUNT = 1000  # an evaluation count at which an inner problem is fully solved


def measure_convergence(
    criterion: Criterion, x: Array, region: Region, tolerance: float
) -> Solution:
    """Apply the Newton solver's tests of convergence to a point, without moving it."""
    local = criterion.local(x, criterion.first_carry(x), code(_FULL_ACCURACY_COUNT))
    first = model.first_order(x, local, region, 0.0)
    if len(x) <= len(local.residual):
        second = model.second_order(criterion, x, local, region, first)
        optimality, spread = second.optimality, second.spread
        is_saddle = jnp.any(second.escape != 0)
    else:
        # More parameters than equations: measure the residual that they could still remove.
        noise = jnp.sqrt(criterion.variance(x, local, first.left.T))
        optimality = model.in_standard_errors(first.descent, noise)
        spread, is_saddle = jnp.ones_like(x), jnp.array(False)
    is_finite = all_finite(local.value, first.scale)
    status = first_failure(
        (~is_finite, Status.NOT_FINITE),
        (~(optimality <= tolerance), Status.MAX_STEPS),
        (is_saddle, Status.NOT_A_MINIMUM),
        (
            model.is_rank_deficient(x, first, region) & (len(x) <= len(local.residual)),
            Status.UNIDENTIFIED,
        ),
    )
    return Solution.blank(x, criterion, local.carry)._replace(
        value=local.value,
        status=status,
        optimality=jnp.where(is_finite, optimality, jnp.inf),
        spread=spread,
        scale=first.scale,
        active=first.active,
    )


class _OptaxState(NamedTuple):
    """The loop's state. `state` is the optimiser's own. `steps` is -1 before the first round."""

    x: Array
    state: PyTree
    best: Solution
    steps: Array
    is_moving: Array


class _RestartState(NamedTuple):
    x: Array
    steps: Array
    attempts: Array
    is_minimum: Array


class External(Minimiser):
    """A minimiser from another library."""

    max_steps: int = eqx.field(static=True, default=20_000, kw_only=True)
    tolerance: float | None = eqx.field(static=True, default=None, kw_only=True)

    @property
    def allows_more_parameters(self) -> bool:
        return True

    @abc.abstractmethod
    def polished(self, criterion: Criterion, x: Array, region: Region) -> tuple[Array, Array]:
        """Refine a point that is near a minimum. Returns it and the number of steps taken."""


def update_key(optimiser: Any, size: int) -> Hashable:
    """What one update of an optax optimiser computes now, for this many parameters."""
    import optax

    def update(x: Array) -> list[Array]:
        step = optax.with_extra_args_support(optimiser).update
        return jax.tree.leaves(step(x, optimiser.init(x), x, value=x[0], grad=x, value_fn=jnp.sum))

    program, _ = trace(update, [jax.ShapeDtypeStruct((size,), float_type())], 1)
    return program.code, tuple(map(array_key, program.constants))


class Optax(External):
    """Runs an optax optimiser on the criterion per observation, clipping to any bounds."""

    optimiser: Any = eqx.field(static=True)
    #: From `update_key`. It changes with any global that a schedule reads, as `optimiser` does not.
    key: Hashable = eqx.field(static=True)

    def within(self, region: Region) -> Minimiser | None:
        return self if region.constraint is None else None

    def _take_steps(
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
        return self._take_steps(criterion, region, count, x, self.optimiser.init(x))[0], code(count)

    def minimise(self, criterion: Criterion, start: Array, region: Region) -> Solution:
        target = self.tolerance or tolerances().converged
        acceptable = self.tolerance or tolerances().stalled

        def advance(old: _OptaxState) -> _OptaxState:
            # The first round takes no step, so that the start is judged too.
            count = jnp.minimum(_STEPS_BETWEEN_CHECKS, self.max_steps - old.steps)
            count = jnp.where(old.steps < 0, 0, count)
            x, state = self._take_steps(criterion, region, count, old.x, old.state)
            measured = measure_convergence(criterion, x, region, acceptable)
            best = select(
                (old.steps < 0) | (measured.optimality < old.best.optimality), measured, old.best
            )
            is_moving = (jnp.any(x != old.x) | (old.steps < 0)) & jnp.isfinite(measured.value)
            return _OptaxState(x, state, best, jnp.maximum(old.steps, 0) + count, is_moving)

        blank = self.blank(start, criterion)._replace(optimality=jnp.array(jnp.inf))
        end = watched_loop(
            lambda p: p.is_moving & (p.steps < self.max_steps) & (p.best.optimality > target),
            advance,
            _OptaxState(start, self.optimiser.init(start), blank, code(-1), jnp.array(True)),
            figures=lambda p: (p.steps, 2 * p.best.value),
        )
        has_stalled = (end.best.status == Status.MAX_STEPS) & ~end.is_moving
        status = first_failure((has_stalled, Status.STALLED), otherwise=end.best.status)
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
        return self if region.is_unrestricted else None

    def _run(self, criterion: Criterion, x: Array, max_steps: int) -> tuple[Array, Array]:
        optimistix = import_extra("optimistix", "optimistix")

        def loss(x: Array, _: None) -> Array:
            value = criterion.value(x) / criterion.size
            return jnp.where(jnp.isfinite(value), value, jnp.inf)

        run = optimistix.minimise(loss, self.solver, x, max_steps=max_steps, throw=False)
        is_lower = loss(run.value, None) <= loss(x, None)
        return jnp.where(is_lower, run.value, x), code(run.stats["num_steps"])

    def polished(self, criterion: Criterion, x: Array, region: Region) -> tuple[Array, Array]:
        return self._run(criterion, x, min(self.max_steps, _POLISHING_STEPS))

    def minimise(self, criterion: Criterion, start: Array, region: Region) -> Solution:
        def attempt(state: _RestartState) -> _RestartState:
            x, taken = self._run(criterion, state.x, self.max_steps)
            better, is_minimum = _poll(criterion, x) if self.rough else (x, jnp.array(True))
            x = jnp.where(is_minimum, x, better)
            return _RestartState(x, state.steps + taken, state.attempts + 1, is_minimum)

        x, steps, _, is_minimum = watched_loop(
            lambda state: ~state.is_minimum & (state.attempts < _MAX_RESTARTS),
            attempt,
            _RestartState(start, code(0), code(0), jnp.array(False)),
            figures=lambda state: (state.steps, 2 * criterion.value(state.x)),
        )
        solution = measure_convergence(criterion, x, region, self.tolerance or tolerances().stalled)
        if self.rough:
            status = first_failure(
                (~jnp.isfinite(solution.value), Status.NOT_FINITE),
                (~is_minimum | ~(solution.optimality <= _MAX_STEP_AT_KINK), Status.STALLED),
                (solution.status == Status.UNIDENTIFIED, Status.UNIDENTIFIED),
            )
            solution = solution._replace(status=status, is_nonsmooth=jnp.array(True))
        return solution._replace(steps=steps)


def _poll(criterion: Criterion, x: Array) -> tuple[Array, Array]:
    """Try moves of many lengths along each coordinate, as a pattern search does.

    Returns the best point, and whether x counts as a minimum. It does if it is not on a plateau,
    and no move gains more than a hundredth of the criterion's expected sampling variation.
    """
    lengths = 2.0 ** jnp.arange(-24.0, 11.0)
    lengths = jnp.concatenate([lengths, -lengths])
    size = jnp.where(x == 0, 1, jnp.abs(x))

    def along(index: Array) -> Array:
        return lax.map(lambda t: criterion.value(x.at[index].add(t * size[index])), lengths)

    values = lax.map(along, jnp.arange(len(x)))
    values = jnp.where(jnp.isfinite(values), values, jnp.inf)
    index, length = jnp.unravel_index(jnp.argmin(values), values.shape)
    local = criterion.local(x, criterion.first_carry(x), code(_FULL_ACCURACY_COUNT))
    noise = criterion.variance(x, local, jnp.eye(len(local.residual))).mean() / 2
    here = criterion.value(x)
    is_lowest = values.min() >= here - noise / 100
    every_coordinate_matters = jnp.all(jnp.any(values != here, axis=1))
    is_minimum = is_lowest & every_coordinate_matters
    better = x.at[index].add(lengths[length] * size[index])
    return jnp.where(values.min() < here, better, x), is_minimum
