"""The steps of GMM: minimise, reweight, and minimise again.

One loop serves every sequence of weights, so the solver is compiled once however many steps
there are. Nothing here is differentiated.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gmmjax._covariance.capabilities import has_automatic_bandwidth
from gmmjax._errors import Status
from gmmjax._estimators import degeneracy, weight_matrices
from gmmjax._estimators.plans import Plan, next_root, two_stage
from gmmjax._estimators.quadratic import Quadratic
from gmmjax._moments.kinds import as_instrumented
from gmmjax._numerics.arrays import all_finite, epsilon, select, tolerances
from gmmjax._problem import Problem, Screen
from gmmjax._solvers.criterion import SAME_ROUGH_POINT, Solution, code, first_failure
from gmmjax._solvers.quadratic_model import in_standard_errors

_LONGEST_CYCLE = 8  # iterated GMM that returns to one of this many earlier estimates cycles
_SLOWEST_RATE = 0.999  # keeps the sum of the remaining moves finite
_UNDAMPED_UPDATES = 40  # iterated GMM usually settles in a quarter as many


class Path(NamedTuple):
    first: Solution
    last: Solution  # its status and steps cover the whole path
    root: Array  # of the last step's weight
    screen: Screen
    updates: Array


class _Round(NamedTuple):
    """The state of the loop between two minimisations."""

    path: Path
    update: Array  # of the weight: 0 in the first step, and -1 in a pilot that finds the scales
    screened: Array
    history: Array  # the latest estimates, newest first
    move: Array  # the distance between the last two, in standard errors
    finished: Array


def _progress(state: _Round, solution: Solution) -> tuple[Array, Array, Array]:
    """The length of this iteration's move, whether that is the limit, and whether it cycles."""
    gaps = jnp.stack([in_standard_errors(solution.x - x, solution.spread) for x in state.history])
    move, limits = gaps[0], tolerances()
    # Iteration converges linearly, so the distance left is the sum of a geometric series.
    rate = jnp.minimum(move / state.move, _SLOWEST_RATE)
    settled = move / (1 - rate) < max(limits.noise / 100, limits.converged**2 * 100)
    settled |= (move < limits.noise) & (move >= state.move)
    settled |= solution.is_nonsmooth & (move < SAME_ROUGH_POINT)
    cycling = (move > limits.stalled) & (jnp.nanmin(gaps[1:]) < limits.converged * move)
    cycling &= ~settled
    return move, settled & (state.update > 0), cycling & (state.update > 2)


def _has_diverged(solution: Solution, start: Array) -> Array:
    """Which parameters diverged in a failed step, until they had almost no effect on the moments.
    Whether the solver then stalls or finds them unidentified is a matter of rounding."""
    travelled = jnp.abs(solution.x - start)
    has_huge_error = solution.spread * epsilon() ** 0.25 > travelled + jnp.abs(solution.x)
    has_huge_error &= jnp.isfinite(solution.optimality)  # or else no spread was measured
    return (solution.status != Status.CONVERGED) & (travelled > 0) & has_huge_error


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
        moments, instrumented = self.problem.moments, as_instrumented(self.problem.moments)
        if not self.plan.unit_free or (instrumented is not None and instrumented.equation[-1] == 0):
            return False
        return not (moments.is_affine and (self.plan.updates == 0 or instrumented is not None))

    @property
    def counts_repeats_twice(self) -> bool:
        """Whether redundant moments have a say in the first step until they are found."""
        return self.plan.given is None and not self.plan.unit_free

    @property
    def may_repeat_first(self) -> bool:
        """Whether the screen can change the first weight, so that its step is taken again."""
        depends_on_screen = self.counts_repeats_twice or self.plan.imposes
        return (
            self.problem.handles_degeneracy and self.plan.screen is not None and depends_on_screen
        )

    @property
    def may_damp(self) -> bool:
        """A bandwidth rule can be steep enough in θ to make the iteration overshoot for ever. The
        weight is then estimated at the mean of the latest estimates, which has the same limit."""
        return self.plan.iterates and has_automatic_bandwidth(self.problem.cov)

    def changes_first(self, old: Screen, new: Screen) -> Array:
        assert new.repair is not None
        changed = self.counts_repeats_twice & jnp.any(new.redundant != old.redundant)
        return changed | (self.plan.imposes & new.repair.imposed.any())

    def opening_root(self, theta: Array, screen: Screen) -> Array:
        root = self.plan.first_root(self.problem.moments, self.instruments, screen)
        if self.plan.unit_free:
            root /= weight_matrices.unit_free_scale(self.problem.moments, theta)
        return screen.imposing(root) if self.plan.imposes else root

    def begin(self) -> _Round:
        problem, plan, start = self.problem, self.plan, self.problem.start
        needs_instruments = plan.screen is not None or plan.of_instruments is two_stage
        if plan.screen is degeneracy.own_moments_only or not needs_instruments:
            screen = degeneracy.not_collinear(None, problem.moments.count)
        else:
            screen = degeneracy.not_collinear(self.instruments, problem.moments.count)
        root = self.opening_root(start, screen)
        if plan.screen is not None:
            screen = degeneracy.with_empty_repair(problem, screen)
        blank = problem.solver.blank(start)
        return _Round(
            path=Path(blank, blank, root, screen, code(0)),
            update=code(-1 if self.has_pilot else 0),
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
        singular = ~all_finite(path.root) & (state.update > 0)
        status = first_failure((singular, Status.SINGULAR_COVARIANCE), otherwise=solution.status)
        is_last, move = state.update >= plan.updates, state.move
        if plan.iterates:
            move, settled, cycling = _progress(state, solution)
            if self.may_damp:
                cycling &= state.update > _UNDAMPED_UPDATES + _LONGEST_CYCLE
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
        forgiven = (state.update <= 0) & (self.plan.unit_free or self.plan.iterates)
        return (status != Status.CONVERGED) & (~forgiven | (status == Status.NOT_FINITE))

    def reweight(self, state: _Round, theta: Array) -> tuple[Array, Screen, Array]:
        """The next root, its screen, and whether it is for the first step again."""
        problem, plan, known = self.problem, self.plan, state.path.screen
        root, screen, again = state.path.root, known, jnp.array(False)
        at = None
        if (screening := plan.screen) is not None and plan.iterates:
            # Iterating can drive the variance of a thin moment to zero, so it is watched.
            screen = lax.cond(
                ~state.screened | known.may_be_degenerate,
                lambda: screening(problem, problem.summary(theta), known),
                lambda: known,
            )
        elif screening is not None:
            at = problem.summary(theta)
            screen = screening(problem, at, known, is_due=~state.screened)
        if plan.updates:
            root = next_root(problem, plan, theta, screen, at)
        if self.may_repeat_first:
            again = ~state.screened & self.changes_first(known, screen)
            root = jnp.where(again, self.opening_root(theta, screen), root)
        return root, screen, again

    def advance(self, state: _Round) -> _Round:
        path, update, plan = state.path, state.update, self.plan
        solution, is_last, move = self.minimise(state)
        stop = self.must_stop(state, solution.status)
        has_diverged = _has_diverged(solution, self.problem.start)
        if plan.unit_free and plan.updates and not self.problem.moments.is_affine:
            # A first step that only supplies a start is worse than none if it has run off to
            # where some parameters have no effect. An efficient weight may not lead there.
            is_lost = (solution.status == Status.UNIDENTIFIED) | has_diverged.any()
            is_lost &= update == 0
            solution = solution._replace(x=jnp.where(is_lost, self.problem.start, solution.x))
        history = jnp.concatenate([solution.x[None], state.history[:-1]])

        root, screen, again = unchanged = path.root, path.screen, jnp.array(False)
        if plan.updates or plan.screen is not None:
            is_unscreened = (plan.screen is not None) & ~state.screened
            wanted = (update >= 0) & ~stop & (~is_last | is_unscreened)
            theta = solution.x
            if self.may_damp:
                theta = jnp.where(update > _UNDAMPED_UPDATES, history.mean(axis=0), theta)
            if plan.imposes:
                # Left to itself, the parameter of a one-row dummy can run off to infinity. Once
                # it has no effect at all, the screen could not tell what it belongs to.
                wanted |= stop & is_unscreened & all_finite(theta)
                has_vanished = stop & ((solution.spread == 0) | has_diverged) & ~solution.active
                theta = jnp.where(has_vanished, self.problem.start, theta)
            root, screen, again = lax.cond(
                wanted, lambda: self.reweight(state, theta), lambda: unchanged
            )
        if self.has_pilot:
            root = jnp.where(update < 0, self.opening_root(solution.x, screen), root)
        imprecise = (screen.is_imprecise, Status.NEARLY_COLLINEAR)
        solution = solution._replace(status=first_failure(imprecise, otherwise=solution.status))
        stop, again = stop | screen.is_imprecise, again & ~screen.is_imprecise

        finished = (stop | is_last) & ~again
        if plan.imposes:
            went_astray = again & (solution.status != Status.CONVERGED)
            solution = solution._replace(x=jnp.where(went_astray, self.problem.start, solution.x))
        return _Round(
            path=Path(
                first=select(update <= 0, solution, path.first),
                last=solution,
                root=jnp.where(finished, path.root, root),
                screen=screen,
                updates=jnp.maximum(update, 0),
            ),
            update=jnp.where(again, update, update + 1),
            screened=state.screened | (update >= 0),
            history=history,
            move=move,
            finished=finished,
        )

    @property
    def is_two_solves(self) -> bool:
        """Whether two linear solves are sure to finish the plan."""
        is_linear = self.problem.moments.is_affine and self.problem.region.is_unrestricted
        is_one_pass = not (
            self.has_pilot or self.may_repeat_first or self.problem.handles_degeneracy
        )
        return is_linear and is_one_pass and self.plan.updates == 1 and self.problem.solver.is_quick

    def in_two_solves(self) -> Path:
        """The same rounds as `advance` takes, without its loop and branches. The fits of one sample
        can then share the work, and a GPU need not wait for the host."""
        state = self.begin()
        first = self.minimise(state)[0]
        root, screen, _ = self.reweight(state, first.x)
        path = Path(first, first, root, screen, code(1))
        last = self.minimise(state._replace(path=path, update=code(1)))[0]
        stopped = state.path._replace(first=first, last=first)
        if self.plan.imposes:  # a dummy that is not yet imposed may be why the step failed
            stopped = stopped._replace(screen=screen)
        stop = self.must_stop(state, first.status)
        return jax.tree.map(functools.partial(jnp.where, stop), stopped, path._replace(last=last))


def run(problem: Problem, plan: Plan) -> Path:
    loop = _Loop(problem, plan)
    if loop.is_two_solves:
        return loop.in_two_solves()
    if not (loop.has_pilot or plan.updates or loop.may_repeat_first):
        return loop.advance(loop.begin()).path
    return lax.while_loop(lambda state: ~state.finished, loop.advance, loop.begin()).path
