"""Minimise, reweight, and minimise again.

One loop serves every sequence of weights, so the solver is compiled once however many steps
there are. Nothing here is differentiated.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gmmjax._covariance.base import Covariance
from gmmjax._errors import Status
from gmmjax._estimators import screening, weight_matrices
from gmmjax._estimators.quadratic import Quadratic
from gmmjax._moments.kinds import as_products
from gmmjax._numerics.arrays import all_finite, select, tolerances
from gmmjax._problem import Problem
from gmmjax._solvers.criterion import Solution, code, first_failure
from gmmjax._solvers.quadratic_model import in_standard_errors

Reweight = Callable[[Covariance, Array, Array], Array]  # (estimator, S, keep) -> root

_LONGEST_CYCLE = 8  # iterated GMM that returns to one of this many earlier estimates cycles
_SLOWEST_RATE = 0.999  # keeps the sum of the remaining moves finite
MOST_UPDATES = 1000


def efficient(cov: Covariance, moment_cov: Array, keep: Array) -> Array:
    return cov.inverse_root(moment_cov, keep)


@dataclasses.dataclass(frozen=True)
class Plan:
    """A sequence of weights.

    Attributes:
        updates: How often to estimate the weight. More than one means until it settles.
        unit_free: Begin with a weight that does not depend on the moments' units. Then only the
            last step must succeed; otherwise the first defines the estimate too.
        screen: Look for redundant moments after the first step.
        given: The root of the first weight, if the user chose it.
        identity: Begin with the identity even if there are instruments.
    """

    updates: int
    unit_free: bool = False
    screen: bool = True
    given: Array | None = None
    identity: bool = False
    reweight: Reweight = efficient

    @property
    def iterates(self) -> bool:
        return self.updates > 1

    def first_root(self, instruments: Array | None, keep: Array) -> Array:
        """The root of the first weight, given Z'Z/n if there are instruments."""
        if self.given is not None:
            return self.given
        return weight_matrices.two_stage_root(None if self.identity else instruments, keep)


class Path(NamedTuple):
    first: Solution
    last: Solution  # its status and steps cover the whole path
    root: Array  # of the last step's weight
    keep: Array
    updates: Array


class _Round(NamedTuple):
    """The state of the loop between two minimisations."""

    path: Path
    stage: Array  # 0 is the first step; -1 is a pilot that only finds the moments' scales
    screened: Array
    history: Array  # the latest estimates, newest first
    move: Array  # the distance between the last two, in standard errors
    finished: Array


def first_root(problem: Problem, plan: Plan, keep: Array) -> Array:
    instruments = weight_matrices.instrument_matrix(problem.moments, problem.start)
    return plan.first_root(instruments, keep)


def next_root(problem: Problem, plan: Plan, theta: Array, keep: Array) -> Array:
    """The root of the weight estimated at θ."""
    cov = problem.cov.tuned(problem.moments, theta, keep, plan.unit_free or plan.iterates)
    return plan.reweight(cov, cov.estimate(problem.moments, theta), keep)


def _progress(state: _Round, solution: Solution) -> tuple[Array, Array, Array]:
    """The length of this iteration's move, whether that is the limit, and whether it cycles."""
    gaps = jnp.stack([in_standard_errors(solution.x - x, solution.spread) for x in state.history])
    move, limits = gaps[0], tolerances()
    # Iteration converges linearly, so the distance left is the sum of a geometric series.
    rate = jnp.minimum(move / state.move, _SLOWEST_RATE)
    settled = move / (1 - rate) < max(limits.noise / 100, limits.converged**2 * 100)
    settled |= (move < limits.noise) & (move >= state.move)
    cycling = (move > limits.stalled) & (jnp.nanmin(gaps[1:]) < limits.converged * move)
    return move, settled & (state.stage > 0), cycling & (state.stage > 2)


class _Loop:
    """One plan on one problem. A round minimises, decides whether to stop, and reweights."""

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self.problem, self.plan = problem, plan
        # Formed once, outside the loop.
        self.instruments = weight_matrices.instrument_matrix(problem.moments, problem.start)

    @property
    def has_pilot(self) -> bool:
        """The scales at a poor start can be far from those at the solution, so a pilot step finds
        them. One instrumented equation has no scales to find, and an affine model needs no pilot
        if its scales come from a regression or its weight is irrelevant."""
        moments, products = self.problem.moments, as_products(self.problem.moments)
        if not self.plan.unit_free or (products is not None and products.equation[-1] == 0):
            return False
        return not (moments.is_affine and (self.plan.updates == 0 or products is not None))

    @property
    def may_repeat_first(self) -> bool:
        """Redundant moments count twice in a default first weight, so once they are found that
        step is taken again."""
        return self.plan.screen and self.plan.given is None and not self.plan.unit_free

    def opening_root(self, theta: Array, keep: Array) -> Array:
        root = self.plan.first_root(self.instruments, keep)
        if not self.plan.unit_free:
            return root
        return root / weight_matrices.unit_free_scale(self.problem.moments, theta)

    def begin(self) -> _Round:
        problem, plan, start = self.problem, self.plan, self.problem.start
        keep = jnp.ones(problem.moments.count, bool)
        if plan.screen or not plan.identity:
            keep = screening.not_collinear(self.instruments, keep)
        blank = problem.solver.blank(start)
        return _Round(
            path=Path(blank, blank, self.opening_root(start, keep), keep, code(0)),
            stage=code(-1 if self.has_pilot else 0),
            screened=jnp.array(False),
            history=jnp.full((_LONGEST_CYCLE if plan.iterates else 1, len(start)), jnp.nan),
            move=jnp.array(jnp.inf),
            finished=jnp.array(False),
        )

    def minimise(self, state: _Round) -> tuple[Solution, Array, Array]:
        """The minimum under the present weight, whether it is the last that the plan asks for,
        and how far it moved."""
        path, plan = state.path, self.plan
        solution = self.problem.minimise(Quadratic(self.problem.moments, path.root), path.last.x)
        singular = ~all_finite(path.root) & (state.stage > 0)
        status = first_failure((singular, Status.SINGULAR_COVARIANCE), otherwise=solution.status)
        is_last, move = state.stage >= plan.updates, state.move
        if plan.iterates:
            move, settled, cycling = _progress(state, solution)
            status = first_failure(
                (status != Status.CONVERGED, status),
                (cycling, Status.CYCLING),
                (is_last & ~settled, Status.MAX_STEPS),
            )
            is_last |= settled
        if plan.updates == 0:  # a pilot that solves the equations leaves nothing to do
            is_last |= status == Status.CONVERGED
        total = path.last.steps + solution.steps
        return solution._replace(status=status, steps=total), is_last, move

    def must_stop(self, state: _Round, status: Array) -> Array:
        """A failed first step is forgiven where it only supplies a start."""
        forgiven = (state.stage <= 0) & (self.plan.unit_free or self.plan.iterates)
        return (status != Status.CONVERGED) & (~forgiven | (status == Status.NOT_FINITE))

    def reweight(self, state: _Round, theta: Array) -> tuple[Array, Array, Array]:
        """The next root, the moments that it keeps, and whether it is for the first step again."""
        problem, plan = self.problem, self.plan
        root, keep, again = state.path.root, state.path.keep, jnp.array(False)
        if plan.screen:
            keep = jnp.where(state.screened, keep, screening.screened(problem, theta, keep))
        if plan.updates:
            root = next_root(problem, plan, theta, keep)
        if self.may_repeat_first:
            again = jnp.any(keep != state.path.keep)
            root = jnp.where(again, self.opening_root(theta, keep), root)
        return root, keep, again

    def advance(self, state: _Round) -> _Round:
        path, stage, plan = state.path, state.stage, self.plan
        solution, is_last, move = self.minimise(state)
        stop = self.must_stop(state, solution.status)

        root, keep, again = unchanged = path.root, path.keep, jnp.array(False)
        if plan.updates or plan.screen:
            wanted = (stage >= 0) & ~stop & (~is_last | (plan.screen & ~state.screened))
            root, keep, again = lax.cond(
                wanted, lambda: self.reweight(state, solution.x), lambda: unchanged
            )
        if self.has_pilot:
            root = jnp.where(stage < 0, self.opening_root(solution.x, keep), root)

        finished = stop | (is_last & ~again)
        return _Round(
            path=Path(
                first=select(stage <= 0, solution, path.first),
                last=solution,
                root=jnp.where(finished, path.root, root),
                keep=keep,
                updates=jnp.maximum(stage, 0),
            ),
            stage=jnp.where(again, stage, stage + 1),
            screened=state.screened | (stage >= 0),
            history=jnp.concatenate([solution.x[None], state.history[:-1]]),
            move=move,
            finished=finished,
        )


def run(problem: Problem, plan: Plan) -> Path:
    loop = _Loop(problem, plan)
    if not (loop.has_pilot or plan.updates or loop.may_repeat_first):
        return loop.advance(loop.begin()).path
    return lax.while_loop(lambda state: ~state.finished, loop.advance, loop.begin()).path
