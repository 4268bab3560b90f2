"""Models with no moment to spare, in which every method solves the same equations."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from gmmjax._estimators import steps
from gmmjax._estimators.base import Method
from gmmjax._estimators.quadratic import Quadratic
from gmmjax._estimators.steps import Path, Plan
from gmmjax._numerics.arrays import replace
from gmmjax._numerics.linalg import independent
from gmmjax._problem import Estimate, Problem
from gmmjax._solvers.criterion import follow

_PLAN = Plan(0, unit_free=True, screen=False)


def solves_equations(problem: Problem) -> bool:
    """Whether the weight is irrelevant. Once a bound is reached it matters again."""
    underdetermined = problem.moments.count < problem.dimension
    return underdetermined or (problem.is_exact and problem.region.lower is None)


def search(method: Method, problem: Problem) -> Any:
    if problem.is_exact:
        problem = replace(problem, start=method.approach(problem))
    if solves_equations(problem):
        return steps.run(problem, _PLAN)
    if problem.is_exact:
        problem = replace(problem, start=steps.run(problem, _PLAN).last.x)
    return method.search(problem)


def estimate(method: Method, problem: Problem, found: Any) -> Estimate:
    if solves_equations(problem) and not method.is_k_class:
        return _solved(method, problem, found)
    return method.estimate(problem, found)


def _solved(method: Method, problem: Problem, path: Path) -> Estimate:
    moments = problem.moments
    theta: Array = path.last.x
    if moments.count == problem.dimension:
        theta, _ = follow(Quadratic(moments, path.root), problem.region, path.last)
    mean, jacobian = moments.mean_and_jacobian(theta)
    cov = problem.cov.tuned(moments, theta, path.keep, method.is_unit_free)
    moment_cov = cov.estimate(moments, theta)
    root = method.fixed_root(problem, path.keep)
    if root is None:
        root = cov.inverse_root(moment_cov, independent(moment_cov))
    tilting = {}
    if method.is_tilting:
        units = cov.units(moments)
        tilting = {"multipliers": jnp.zeros_like(mean), "probabilities": units.mass / units.nobs}
    return Estimate(
        theta=theta,
        mean=mean,
        jacobian=jacobian,
        moment_cov=moment_cov,
        root=root,
        keep=path.keep,
        statistic=jnp.zeros(()),
        cov=cov,
        solution=path.last,
        first_step=theta if method.has_first_step else None,
        **tilting,
    )
