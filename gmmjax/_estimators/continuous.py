"""What CUE and the EL family share: a start, a bandwidth, and a criterion with its own Hessian."""

import abc
import functools
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gmmjax._covariance.base import Covariance
from gmmjax._covariance.capabilities import has_automatic_bandwidth
from gmmjax._errors import Status
from gmmjax._estimators import degeneracy, plans, steps
from gmmjax._estimators.base import HasFastErrors
from gmmjax._estimators.gmm import Iterated
from gmmjax._estimators.plans import Plan
from gmmjax._estimators.steps import Path
from gmmjax._moments.kinds import as_instrumented
from gmmjax._numerics.arrays import replace, select
from gmmjax._numerics.linalg import inverse
from gmmjax._numerics.subspaces import principal_directions
from gmmjax._problem import Estimate, Problem, Screen
from gmmjax._solvers.criterion import Criterion, Solution, first_failure, hessian
from gmmjax._solvers.newton import Newton
from gmmjax._solvers.saddle import Approach, Saddle, SaddleFunction
from gmmjax._typing import ErrorForm

# Below either count, a Gram matrix is a small part of a Newton step's cost, and not worth avoiding.
_COSTLY_MOMENTS = 8
_COSTLY_MOMENTS_PER_PARAMETER = 3


class Descent(NamedTuple):
    """The GMM estimate that gave the start, and the minimum reached from it."""

    preliminary: Path
    solution: Solution


class Continuous(HasFastErrors):
    """An estimator with a single criterion, started from a GMM estimate that is free of units.

    An automatic bandwidth is chosen once, which keeps the criterion smooth. It is chosen at the
    iterated GMM estimate, which depends on neither the start nor the units.
    """

    is_efficient: ClassVar[bool] = True
    is_unit_free: ClassVar[bool] = True
    allows_any_basis: ClassVar[bool] = True

    @property
    def has_positive_probabilities(self) -> bool:
        """Whether it implies probabilities that are sure to be positive."""
        return False

    @abc.abstractmethod
    def criterion(self, problem: Problem, screen: Screen) -> Criterion:
        """Half the chi-square statistic, once `problem.cov` is tuned."""

    def minimise(self, problem: Problem, start: Array, root: Array, screen: Screen) -> Solution:
        """Minimise `criterion` from a preliminary estimate, whose weight has this root."""
        return problem.minimise(self.criterion(problem, screen), start)

    def tuned(self, problem: Problem, preliminary: Path) -> Problem:
        """The problem with any automatic bandwidth fixed at the preliminary estimate."""
        cov: Covariance = problem.cov
        if has_automatic_bandwidth(cov):
            cov = Iterated().estimate(problem, preliminary).cov
        return replace(problem, cov=cov)

    def saddle_function(self, problem: Problem, screen: Screen) -> SaddleFunction | None:
        """L(θ, λ), if the criterion is the maximum of some L over λ."""
        return None

    def head_start(self, problem: Problem, start: Array, root: Array, screen: Screen) -> Approach:
        """Where to start Newton's method, given the two-step estimate and its weight's root."""
        moments, region, solver = problem.moments, problem.region, problem.solver
        mean, function = moments.mean(start), self.saddle_function(problem, screen)
        two_step = Approach(start, -(root @ mean) @ root)
        costly_count = max(_COSTLY_MOMENTS, _COSTLY_MOMENTS_PER_PARAMETER * len(start))
        if function is None or moments.count < costly_count:
            return two_step
        if not isinstance(solver, Newton) or region.constraint is not None:
            return two_step

        def near_saddle() -> Approach:
            near = Saddle(function, root, moments.nobs).approach(start, mean, solver.max_steps)
            is_usable = jnp.all(region.clip(near.theta) == near.theta) & ~screen.may_be_degenerate
            return select(is_usable, near, two_step)

        # A GPU forms a Gram matrix quickly, and would wait for the host after each short step.
        return lax.platform_dependent(cpu=near_saddle, default=lambda: two_step)

    def search(self, problem: Problem) -> Descent:
        is_automatic = has_automatic_bandwidth(problem.cov)
        plan = Plan(
            updates=plans.MAX_UPDATES if is_automatic else 1,
            unit_free=True,
            # No positive probabilities satisfy a moment that singles out a unit.
            screen=functools.partial(degeneracy.screened, strict=self.has_positive_probabilities),
            imposes=as_instrumented(problem.moments) is None,
        )
        path = steps.run(problem, plan)
        solution = self.minimise(self.tuned(problem, path), path.last.x, path.root, path.screen)
        first_status = path.last.status
        is_fatal = (first_status == Status.NOT_FINITE) | (
            first_status == Status.SINGULAR_COVARIANCE
        )
        is_fatal |= first_status == Status.NEARLY_COLLINEAR
        is_fatal |= is_automatic & (first_status != Status.CONVERGED)
        status = first_failure((is_fatal, first_status), otherwise=solution.status)
        total_steps = solution.steps + path.last.steps
        return Descent(path, solution._replace(status=status, steps=total_steps))

    @abc.abstractmethod
    def gradient_variance(self, problem: Problem, estimate: Estimate, directions: Array) -> Array:
        """n D'S⁻¹D in some directions, where D is the Jacobian less its regression on ḡ."""

    def own_vcov(self, problem: Problem, estimate: Estimate, se: ErrorForm) -> Array | None:
        return self._vcov_with_many_moments(problem, estimate) if se == "many" else None

    def _vcov_with_many_moments(self, problem: Problem, estimate: Estimate) -> Array:
        """H⁻¹ (n D'S⁻¹D) H⁻¹ (Newey and Windmeijer, 2009). Noise in the Jacobian adds to D'S⁻¹D, as
        it does to the variance of the criterion's gradient, but not to its Hessian H."""
        problem = replace(problem, cov=estimate.cov)
        criterion = self.criterion(problem, estimate.screen)
        directions = principal_directions(estimate.root @ estimate.jacobian).basis
        curvature = hessian(criterion, estimate.theta, estimate.multipliers, directions)
        bread = directions @ inverse(curvature)
        return bread @ self.gradient_variance(problem, estimate, directions) @ bread.T

    def _at(self, problem: Problem, theta: Array) -> tuple[Problem, Screen]:
        """The problem and the screen for evaluating the criterion at θ, without a fit."""
        screen = degeneracy.without_collinear(
            problem, theta, degeneracy.before_any_estimate(problem)
        )
        cov = problem.cov.tuned(problem.moments, theta, screen.keep, unit_free=True)
        return replace(problem, cov=cov), screen

    def objective(self, problem: Problem, theta: Array) -> Array:
        return 2 * self.criterion(*self._at(problem, theta)).value(theta)
