"""Just identified models, in which every method solves the same equations, ḡ(θ) = 0."""

import jax.numpy as jnp
from jax import Array

from gmmjax._covariance.capabilities import inverse_root
from gmmjax._estimators import degeneracy, steps
from gmmjax._estimators.base import InStages, Method
from gmmjax._estimators.gel.family import Tilting
from gmmjax._estimators.gmm import TwoWeights
from gmmjax._estimators.plans import Plan
from gmmjax._estimators.quadratic import Quadratic
from gmmjax._estimators.steps import Path
from gmmjax._numerics.arrays import replace
from gmmjax._numerics.linalg import independent
from gmmjax._problem import Estimate, Problem, Screen
from gmmjax._solvers.criterion import follow
from gmmjax._typing import PyTree

_SOLVE_PLAN = Plan(0, unit_free=True, screen=None)


def solves_equations(problem: Problem) -> bool:
    """Whether the weight is irrelevant. With bounds it is not, since ḡ may not reach zero."""
    underdetermined = problem.moments.count < problem.dimension
    return underdetermined or (problem.is_just_identified and problem.region.lower is None)


def is_solved(method: Method, problem: Problem) -> bool:
    """Whether the estimate is simply the solution of ḡ = 0."""
    return solves_equations(problem) and method.solves_equations


def _search(problem: Problem, method: Method) -> PyTree:
    return method.search(problem)


def _solve(problem: Problem) -> Path:
    return steps.run(problem, _SOLVE_PLAN)


def _screen(problem: Problem, path: Path) -> Screen:
    screen = degeneracy.screened(problem, problem.summary(path.last.x), path.screen)
    return screen._replace(redundant=path.screen.redundant)


def search(method: Method, problem: Problem) -> PyTree:
    """Run the method's search, or solve the equations directly if the weight is irrelevant."""
    if problem.is_just_identified and isinstance(method, InStages):
        problem = replace(problem, start=method.approach(problem))
    if not problem.is_just_identified:
        return problem.run_search(_search, method)
    has_no_loop = problem.moments.is_affine and problem.region.is_unrestricted
    path = _solve(problem) if has_no_loop else problem.run_search(_solve)
    if not solves_equations(problem):
        return replace(problem, start=path.last.x).run_search(_search, method)
    if problem.moments.count < problem.dimension:
        return path
    # The estimate does not need the screen, but tests that weight the moments do.
    return path._replace(screen=problem.run_search(_screen, path))


def estimate(method: Method, problem: Problem, searched: PyTree) -> Estimate:
    """The differentiable estimate, from the output of `search`."""
    if is_solved(method, problem):
        return _estimate_at_root(method, problem, searched)
    return method.estimate(problem, searched)


def _estimate_at_root(method: Method, problem: Problem, path: Path) -> Estimate:
    moments = problem.moments
    theta: Array = path.last.x
    if moments.count == problem.dimension:
        theta, _ = follow(Quadratic(moments, path.root), problem.region, path.last)
    at = problem.summary(theta)
    cov = problem.cov.tuned(moments, theta, path.screen.varying_or_thin, method.is_unit_free)
    moment_cov = problem.moment_cov(cov, at)
    root = method.fixed_root(problem, path.screen)
    if root is None:
        filled = path.screen.filled(moment_cov)
        root = inverse_root(cov, filled, independent(filled))
    multipliers = probabilities = None
    if isinstance(method, Tilting):
        units = cov.sampling.units(moments)
        multipliers, probabilities = jnp.zeros_like(at.mean), units.shares(units.mass)
    return Estimate(
        theta=theta,
        mean=at.mean,
        jacobian=at.jacobian,
        moment_cov=moment_cov,
        root=root,
        screen=path.screen,
        df=jnp.zeros((), int),
        statistic=jnp.zeros(()),
        cov=cov,
        solution=path.last,
        first_step=theta if isinstance(method, TwoWeights) else None,
        multipliers=multipliers,
        probabilities=probabilities,
    )
