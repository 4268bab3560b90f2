"""Turn a problem whose moments jump into one that the estimators can solve."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gmmjax._errors import Status
from gmmjax._estimators.jumps import location
from gmmjax._estimators.jumps.detection import jumps_near
from gmmjax._moments.differenced import Differenced, Stencil
from gmmjax._moments.kinds import FunctionMoments
from gmmjax._numerics.arrays import namespace, norm, only_if, replace
from gmmjax._numerics.linalg import gram_root
from gmmjax._problem import Estimate, Problem
from gmmjax._solvers.multistart import MultiStart
from gmmjax._solvers.rough import Either, for_jumps
from gmmjax._tracing import compiling
from gmmjax._tracing.analysis.dependence import Dependence


def may_jump(problem: Problem) -> bool:
    """Whether the fit must allow for discontinuous moments. It cannot with more parameters than
    moments, as in a network, where differences would cost too much."""
    moments = problem.moments
    return moments.dependence >= Dependence.JUMPING and moments.count >= problem.dimension


@compiling.jit
def needs_jump_fit(problem: Problem, estimate: Estimate, status: Array) -> Array:
    """Whether a fit that took the moments to be smooth has failed, or has jumps beside it."""
    problem, estimate = lax.stop_gradient((problem, estimate))
    moments, theta, scale = problem.moments, estimate.theta, estimate.row_scale
    influence = problem.influence(theta, estimate.jacobian, jnp.diag(1 / scale))
    axes = gram_root(influence @ moments.gram(theta) @ influence.T) / moments.nobs
    has_converged = status == Status.CONVERGED
    # A path that is not finite ends the search at once.
    axes = jnp.where(has_converged, axes, jnp.nan)
    return ~has_converged | jumps_near(moments, problem.region, theta, axes, scale)


class JumpStart(NamedTuple):
    """Where a fit by differences starts.

    Attributes:
        starts: The user's start and any further ones, each moved to near a solution.
        stencil: The steps for the differences, at the best of those.
        is_settled: Whether that point and its steps had stopped changing.
        jumps: Whether the moments jump near it.
    """

    starts: Array
    stencil: Stencil
    is_settled: Array
    jumps: Array


def _starts(problem: Problem) -> Array:
    if isinstance(problem.solver, MultiStart):
        return jnp.vstack([problem.start, problem.solver.points])
    return jnp.asarray(problem.start)[None]


@compiling.jit
def find_start(problem: Problem) -> JumpStart:
    problem = lax.stop_gradient(problem).prepared()
    moments, region, starts = problem.moments, problem.region, _starts(problem)
    found = lax.map(lambda start: location.locate(moments, region, start), starts)
    lowest = jnp.argmin(jnp.where(jnp.isnan(found.value), jnp.inf, found.value))
    best = jax.tree.map(lambda x: x[lowest], found)
    jumps = jnp.array(True)
    if moments.dependence == Dependence.MAY_JUMP:
        jumps = jumps_near(moments, region, best.theta, best.axes, best.scale)
    # A start outside the bounds is the user's mistake, which the fit must still see.
    is_inside = jnp.all(region.clip(starts) == starts, axis=1, keepdims=True)
    return JumpStart(
        jnp.where(is_inside, found.theta, starts), best.stencil, best.is_settled, jumps
    )


def blank_start(problem: Problem) -> JumpStart:
    """A placeholder with the shapes that `find_start` returns."""
    problem = lax.stop_gradient(problem)
    blank = location.initial_location(problem.moments, problem.region, jnp.asarray(problem.start))
    return JumpStart(_starts(problem), blank.stencil, blank.is_settled, jnp.array(False))


def find_start_if(is_needed: Array, problem: Problem) -> JumpStart:
    problem = lax.stop_gradient(problem)
    return only_if(is_needed, lambda: find_start(problem), blank_start(problem))


def confirms_jumps(found: JumpStart, smooth_status: Array) -> Array:
    """Whether to refit by differences, given that `needs_jump_fit`. A smooth fit that converged
    has jumps beside it. One that failed keeps its own status unless jumps were found."""
    xp = namespace((found, smooth_status))
    return xp.asarray(found.jumps) | (xp.asarray(smooth_status) == Status.CONVERGED)


def differenced(problem: Problem, found: JumpStart, jumps: Array | None = None) -> Problem:
    """The problem with differences for derivatives, from the starts that were found.

    Args:
        jumps: Whether it needs them, if that is not known until the program runs.
    """
    moments, solver = problem.moments, for_jumps(problem.solver, found.is_settled)
    assert isinstance(moments, FunctionMoments)
    starts = namespace(found.starts).asarray(found.starts)
    if isinstance(solver, MultiStart):
        solver = replace(solver, points=starts[1:])
    moments = replace(moments, program=Differenced(moments.program, found.stencil, jumps))
    if jumps is not None:
        return replace(problem, moments=moments, solver=Either(problem.solver, solver, jumps))
    moments = replace(moments, dependence=Dependence.JUMPING)
    return replace(problem, moments=moments, solver=solver, start=starts[0])


def without_jumps(problem: Problem) -> Problem:
    """The problem with its moments taken to be continuous."""
    return replace(problem, moments=replace(problem.moments, dependence=Dependence.KINKED))


@compiling.jit_with("size", "free")
def bandwidths(found: JumpStart, jumps: Array, *, size: int, free: tuple[int, ...]) -> Array:
    """How far the differences move each reported parameter."""
    reach = jnp.where(jumps, norm(found.stencil.steps, axis=0), 0)
    return jnp.zeros(size).at[jnp.array(free)].set(reach)
