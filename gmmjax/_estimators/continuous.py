"""What CUE and the EL family share: a start, a bandwidth, and a criterion with its own Hessian."""

import functools
from typing import ClassVar, NamedTuple

from jax import Array

from gmmjax._covariance.base import Covariance
from gmmjax._errors import Status
from gmmjax._estimators import screening, steps
from gmmjax._estimators.base import Method
from gmmjax._estimators.gmm import Iterated
from gmmjax._estimators.steps import Path, Plan
from gmmjax._moments.kinds import as_products
from gmmjax._numerics.arrays import replace
from gmmjax._problem import Problem
from gmmjax._solvers.criterion import Solution, first_failure


class Descent(NamedTuple):
    """The GMM estimate that gave the start, and the minimum reached from it."""

    preliminary: Path
    solution: Solution


class Continuous(Method):
    """An estimator with a single criterion, started from a GMM estimate that is free of units.

    An automatic bandwidth is chosen once, which keeps the criterion smooth. It is chosen at the
    iterated GMM estimate, which depends on neither the start nor the units.
    """

    is_efficient: ClassVar[bool] = True
    is_unit_free: ClassVar[bool] = True
    allows_any_basis: ClassVar[bool] = True
    has_own_criterion: ClassVar[bool] = True

    def tuned(self, problem: Problem, preliminary: Path) -> Problem:
        cov: Covariance = problem.cov
        if cov.is_automatic:
            cov = Iterated().estimate(problem, preliminary).cov
        return replace(problem, cov=cov)

    def search(self, problem: Problem) -> Descent:
        automatic = problem.cov.is_automatic
        plan = Plan(
            updates=steps.MOST_UPDATES if automatic else 1,
            unit_free=True,
            # No positive probabilities satisfy a moment that singles out a unit.
            screen=functools.partial(screening.screened, strict=self.has_positive_probabilities),
            imposes=as_products(problem.moments) is None,
        )
        path = steps.run(problem, plan)
        solution = self.minimise(self.tuned(problem, path), path.last.x, path.root, path.screen)
        earlier = path.last.status
        fatal = (earlier == Status.NOT_FINITE) | (earlier == Status.SINGULAR_COVARIANCE)
        fatal |= earlier == Status.NEARLY_COLLINEAR
        fatal |= automatic & (earlier != Status.CONVERGED)
        status = first_failure((fatal, earlier), otherwise=solution.status)
        total = solution.steps + path.last.steps
        return Descent(path, solution._replace(status=status, steps=total))

    def objective(self, problem: Problem, theta: Array) -> Array:
        screen = screening.without_repeats(problem, theta, screening.before_any_estimate(problem))
        cov = problem.cov.tuned(problem.moments, theta, screen.keep, unit_free=True)
        return 2 * self.criterion(replace(problem, cov=cov), screen).value(theta)
