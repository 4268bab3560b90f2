"""A criterion on the chi-square scale, minimised again over part of the parameter space."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gmmjax._errors import Status
from gmmjax._estimators.capabilities import has_own_criterion
from gmmjax._estimators.continuous import Continuous
from gmmjax._estimators.quadratic import Quadratic
from gmmjax._fit.fitted import Fitted
from gmmjax._numerics.arrays import replace
from gmmjax._numerics.implicit import valid_if
from gmmjax._numerics.linalg import left_inverse
from gmmjax._problem import Problem, Screen
from gmmjax._solvers.criterion import Criterion, Solution, first_failure, follow
from gmmjax._solvers.newton import Newton
from gmmjax._solvers.region import Region
from gmmjax._tracing.programs import Program
from gmmjax._typing import AnyArray


class Minimum(NamedTuple):
    """Where an objective is lowest, its value there, and the status of the search."""

    theta: Array
    stat: Array  # NaN after a failure; infinite where no probabilities satisfy the moments
    status: Array


class Objective(eqx.Module):
    """n ḡ'Wḡ with one weight or, given a `method`, that estimator's own criterion.

    Attributes:
        root: R, where the weight is R'R. With a `method` it only guides the starting points.
        centre: The unrestricted estimate.
    """

    problem: Problem
    method: Continuous | None
    root: Array
    screen: Screen
    centre: Array

    def criterion(self) -> Criterion:
        if self.method is None:
            return Quadratic(self.problem.moments, self.root)
        return self.method.criterion(self.problem, self.screen)

    def value(self, theta: Array) -> Array:
        return 2 * self.criterion().value(theta)

    def _search(self, region: Region, starts: list[Array]) -> Solution:
        solver = self.problem.solver.within(region) or Newton()
        problem = replace(self.problem, region=region, solver=solver)

        def run(start: Array) -> Solution:
            if self.method is None:
                return problem.minimise(self.criterion(), start)
            return self.method.minimise(problem, start, self.root, self.screen)

        points = region.clip(jnp.stack(starts))
        if len(starts) == 1:
            return run(points[0])
        runs = lax.map(run, points)
        best = jnp.argmin(jnp.where(runs.status == Status.CONVERGED, runs.value, jnp.inf))
        return jax.tree.map(lambda leaf: leaf[best], runs)

    def minimum(self, region: Region, starts: list[Array]) -> Minimum:
        """The lowest of the minima reached from these points."""
        solution = Objective._search(*lax.stop_gradient((self, region, starts)))
        criterion = self.criterion()
        theta, inner = follow(criterion, region, solution)
        value = criterion.outer(theta, inner)
        is_outside_hull = solution.status == Status.OUTSIDE_CONVEX_HULL
        status = first_failure((is_outside_hull, Status.CONVERGED), otherwise=solution.status)
        stat = jnp.where(is_outside_hull, jnp.inf, valid_if(status == Status.CONVERGED, 2 * value))
        return Minimum(theta, stat, status)

    def restricted(self, restriction: Program) -> Minimum:
        """The minimum subject to h(θ) = 0."""
        return self.minimum(constrained(self.problem, restriction).region, [self.centre])

    def concentrated(self, tested: tuple[int, ...], values: Array) -> Minimum:
        """The minimum over the other parameters, with the `tested` ones fixed at `values`."""
        region, positions = self.problem.region, np.array(tested)
        point = self.centre.at[positions].set(values)
        is_in_bounds = jnp.all(region.clip(point)[positions] == values)
        if len(tested) == len(point) and region.constraint is None:
            stat = self.value(point)
            lowest = Minimum(point, stat, first_failure((jnp.isnan(stat), Status.NOT_FINITE)))
        else:
            lower, upper = (
                jnp.asarray(side).at[positions].set(values) for side in bounds_of(region, point)
            )
            starts = [self._predicted_start(positions, point)]
            if not self.problem.moments.is_affine:  # far from the estimate, the prediction is poor
                starts.append(point)
            lowest = self.minimum(Region(lower, upper, region.constraint), starts)
        status = first_failure((~is_in_bounds, Status.INVALID_INPUT), otherwise=lowest.status)
        return Minimum(lowest.theta, valid_if(is_in_bounds, lowest.stat), status)

    def _predicted_start(self, positions: np.ndarray, point: Array) -> Array:
        """Where the other parameters would move if the moments were linear and W were fixed."""
        mean, jacobian = self.problem.moments.mean_and_jacobian(self.centre)
        residual = self.root @ (mean + jacobian @ (point - self.centre))
        predicted = point - left_inverse((self.root @ jacobian).at[:, positions].set(0)) @ residual
        return jnp.where(jnp.isfinite(predicted).all(), predicted, point)


def bounds_of(region: Region, theta: Array) -> tuple[AnyArray, AnyArray]:
    """The bounds, infinite where there are none."""
    if region.lower is None or region.upper is None:
        return np.full(theta.shape, -np.inf, theta.dtype), np.full(theta.shape, np.inf, theta.dtype)
    return region.lower, region.upper


def constrained(problem: Problem, restriction: Program) -> Problem:
    """The problem with h(θ) = 0 added to its constraints."""
    return replace(problem, region=problem.region.with_constraint(restriction, problem.start))


def own_objective(fitted: Fitted) -> Objective:
    """The objective that the estimate minimises, with its last weight or bandwidth held fixed."""
    method, estimate = fitted.method, fitted.estimate
    root = estimate.root
    if not method.is_efficient and fitted.se != "weight":
        root = estimate.efficient_root
    problem = replace(fitted.problem, cov=estimate.cov).prepared()
    criterion_method = method if has_own_criterion(method) else None
    return Objective(
        problem=problem,
        method=criterion_method,
        root=root,
        screen=estimate.screen,
        centre=estimate.theta,
    )


def lowest_value(fitted: Fitted) -> Array:
    """The objective at the estimate."""
    if fitted.method.is_efficient:
        return fitted.estimate.statistic
    return own_objective(fitted).value(fitted.estimate.theta)
