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
from gmmjax._covariance.robust import Robust
from gmmjax._errors import Status
from gmmjax._estimators import weight_matrices
from gmmjax._estimators.quadratic import Quadratic
from gmmjax._moments.kinds import as_products
from gmmjax._numerics.arrays import all_finite, select, tolerances
from gmmjax._numerics.linalg import independent
from gmmjax._problem import Problem
from gmmjax._solvers.criterion import Solution, code, first_failure
from gmmjax._solvers.quadratic_model import in_standard_errors

Reweight = Callable[[Covariance, Array, Array], Array]  # (estimator, S, keep) -> root

_LONGEST_CYCLE = 8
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


class Path(NamedTuple):
    first: Solution
    last: Solution  # its status and steps cover the whole path
    root: Array  # of the last step's weight
    keep: Array
    updates: Array


class _State(NamedTuple):
    path: Path
    stage: Array  # 0 is the first step; -1 is a pilot that only finds the moments' scales
    screened: Array
    history: Array
    move: Array
    done: Array


def usable_moments(problem: Problem) -> Array:
    """The moments whose instruments are not collinear with earlier ones."""
    instruments = weight_matrices.instrument_matrix(problem.moments, problem.start)
    return (
        jnp.ones(problem.moments.count, bool) if instruments is None else independent(instruments)
    )


def screened(problem: Problem, theta: Array, keep: Array) -> Array:
    """Those moments in `keep` that are not combinations of earlier ones at θ."""
    cov = problem.cov if problem.cov.shows_redundancy else Robust()
    gram = cov.estimate(problem.moments, theta)
    return keep & (independent(gram * (keep & keep[:, None])) | ~all_finite(gram))


def first_root(problem: Problem, plan: Plan, keep: Array) -> Array:
    if plan.given is not None:
        return plan.given
    instruments = weight_matrices.instrument_matrix(problem.moments, problem.start)
    return weight_matrices.two_stage_root(None if plan.identity else instruments, keep)


def next_root(problem: Problem, plan: Plan, theta: Array, keep: Array) -> Array:
    """The root of the weight estimated at θ."""
    cov = problem.cov.tuned(problem.moments, theta, keep, plan.unit_free or plan.updates > 1)
    return plan.reweight(cov, cov.estimate(problem.moments, theta), keep)


def _progress(state: _State, solution: Solution) -> tuple[Array, Array, Array]:
    """The length of this iteration's move, whether that is the limit, and whether it cycles."""
    gaps = jnp.stack([in_standard_errors(solution.x - x, solution.spread) for x in state.history])
    move, limits = gaps[0], tolerances()
    # Iteration converges linearly, so the distance left is the sum of a geometric series.
    rate = jnp.minimum(move / state.move, 0.999)
    settled = move / (1 - rate) < max(limits.noise / 100, limits.converged**2 * 100)
    settled |= (move < limits.noise) & (move >= state.move)
    cycling = (move > limits.stalled) & (jnp.nanmin(gaps[1:]) < limits.converged * move)
    return move, settled & (state.stage > 0), cycling & (state.stage > 2)


def run(problem: Problem, plan: Plan) -> Path:
    moments, start = problem.moments, problem.start
    products = as_products(moments)
    instruments, usable = (
        weight_matrices.instrument_matrix(moments, start),
        jnp.ones(moments.count, bool),
    )
    if instruments is not None and (plan.screen or not plan.identity):
        usable = independent(instruments)
    instruments = None if plan.identity else instruments

    def opening(theta: Array, keep: Array) -> Array:
        root = (
            weight_matrices.two_stage_root(instruments, keep) if plan.given is None else plan.given
        )
        return root / weight_matrices.unit_free_scale(moments, theta) if plan.unit_free else root

    # The scales at a poor start can be far from those at the solution, so a pilot finds them.
    pilot = plan.unit_free and (products is None or products.equation[-1] > 0)
    pilot &= not (moments.is_affine and (plan.updates == 0 or products is not None))
    repeats_first = plan.screen and plan.given is None and not plan.unit_free

    def reweigh(state: _State, theta: Array) -> tuple[Array, Array]:
        keep = state.path.keep
        if plan.screen:
            keep = jnp.where(state.screened, keep, screened(problem, theta, keep))
        root = next_root(problem, plan, theta, keep) if plan.updates else state.path.root
        if repeats_first:
            root = jnp.where(jnp.any(keep != state.path.keep), opening(theta, keep), root)
        return root, keep

    def step(state: _State) -> _State:
        path, stage = state.path, state.stage
        solution = problem.minimise(Quadratic(moments, path.root), path.last.x)
        singular = ~all_finite(path.root) & (stage > 0)
        status = first_failure((singular, Status.SINGULAR_COVARIANCE), otherwise=solution.status)
        last = stage >= plan.updates
        move = state.move
        if plan.updates > 1:
            move, settled, cycling = _progress(state, solution)
            status = first_failure(
                (status != Status.CONVERGED, status),
                (cycling, Status.CYCLING),
                (last & ~settled, Status.MAX_STEPS),
            )
            last |= settled
        failed = status != Status.CONVERGED
        if plan.updates == 0:
            last |= ~failed
        tolerated = (stage <= 0) & (plan.unit_free or plan.updates > 1)
        stop = failed & (~tolerated | (status == Status.NOT_FINITE))

        root, keep, again = path.root, path.keep, jnp.array(False)
        if plan.updates or plan.screen:
            wanted = (stage >= 0) & ~stop & (~last | (plan.screen & ~state.screened))
            root, keep = lax.cond(wanted, lambda: reweigh(state, solution.x), lambda: (root, keep))
            # Redundant moments count twice in the identity weight, so that step is taken again.
            again = repeats_first & jnp.any(keep != path.keep)
        if pilot:
            root = jnp.where(stage < 0, opening(solution.x, keep), root)
        done = stop | (last & ~again)
        solution = solution._replace(status=status, steps=path.last.steps + solution.steps)
        path = Path(
            first=select(stage <= 0, solution, path.first),
            last=solution,
            root=jnp.where(done, path.root, root),
            keep=keep,
            updates=jnp.maximum(stage, 0),
        )
        history = jnp.concatenate([solution.x[None], state.history[:-1]])
        return _State(path, stage + ~again, state.screened | (stage >= 0), history, move, done)

    blank, no = problem.solver.blank(start), jnp.array(False)
    state = _State(
        path=Path(blank, blank, opening(start, usable), usable, code(0)),
        stage=code(-1 if pilot else 0),
        screened=no,
        history=jnp.full((_LONGEST_CYCLE if plan.updates > 1 else 1, len(start)), jnp.nan),
        move=jnp.array(jnp.inf),
        done=no,
    )
    if not (pilot or plan.updates or repeats_first):
        return step(state).path
    return lax.while_loop(lambda state: ~state.done, step, state).path
