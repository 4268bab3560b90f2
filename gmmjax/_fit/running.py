"""Run an estimator in the smallest program that its sample allows, and one that others share."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._errors import Status
from gmmjax._estimators.base import Method
from gmmjax._fit import conditioning, deferring, padding, reading, widening
from gmmjax._fit.fitted import run
from gmmjax._fit.report import Report, report
from gmmjax._moments.views import rebased
from gmmjax._numerics.arrays import replace
from gmmjax._problem import Estimate, Problem
from gmmjax._tracing import compiling
from gmmjax._typing import AnyArray, ErrorForm, PyTree


class Attempt(NamedTuple):
    """What a compiled fit returns. The problem stays out of it, which would copy the data."""

    figures: Report
    searched: PyTree
    estimate: Estimate


@compiling.jit_with("se", "fixed")
def _solve(
    problem: Problem,
    method: Method,
    values: Array,
    unchecked: tuple[Array, ...],
    *,
    se: ErrorForm,
    fixed: tuple[int, ...],
) -> Attempt:
    fitted = run(problem, method, se)
    figures = report(fitted, values, reading.is_valid(problem, unchecked), fixed=fixed)
    return Attempt(figures, fitted.searched, fitted.estimate)


class Runner(NamedTuple):
    """One fit, apart from its problem.

    Attributes:
        values: The parameter vector, for its `fixed` elements.
        unchecked: The columns that must yet be checked for NaN.
        is_linear_equation: Whether the moments are those of `LinearEquation.factors`.
    """

    method: Method
    se: ErrorForm
    values: AnyArray
    fixed: tuple[int, ...]
    unchecked: tuple[Array, ...]
    is_linear_equation: bool

    def _as_it_is(self, problem: Problem) -> Attempt:
        arguments = (problem, self.method, self.values, self.unchecked)
        return _solve(*arguments, se=self.se, fixed=self.fixed)

    def _with_spare_columns(self, problem: Problem) -> Attempt:
        wide = widening.widened(problem, self.method, self.se) if self.is_linear_equation else None
        if wide is None or wide is problem:
            return self._as_it_is(problem)
        attempt = self._replace(values=wide.start)._as_it_is(wide)
        # A cluster's code is the one array of the result that has rows.
        cov = attempt.estimate.cov
        attempt = attempt._replace(estimate=replace(attempt.estimate, cov=None))
        attempt = widening.narrowed(attempt, wide, problem)
        return attempt._replace(estimate=replace(attempt.estimate, cov=cov))

    def _with_spare_rows(self, problem: Problem) -> Attempt:
        padded = problem if self.method.reads_rows else padding.padded_problem(problem)
        if padded is problem:
            return self._with_spare_columns(problem)
        checks = padding.padded_checks(self.unchecked, padded.moments.rows)
        figures, searched, estimate = self._replace(unchecked=checks)._with_spare_columns(padded)
        estimate = padding.unpadded(estimate, problem)
        figures = figures._replace(probabilities=estimate.probabilities)
        if problem.moments.weights is None:
            figures = figures._replace(nobs=jax.device_put(np.asarray(problem.moments.rows)))
        return Attempt(figures, searched, estimate)

    def directly(self, problem: Problem) -> tuple[Problem, Attempt]:
        """Most samples need only the first program. The problem may come back in another basis."""
        attempt = self._with_spare_rows(replace(problem, thorough=False))
        must_examine = False
        if conditioning.may_need_basis(problem, attempt.estimate.moment_cov):
            converged = int(attempt.figures.status) == Status.CONVERGED
            theta = attempt.estimate.theta if converged else jnp.asarray(problem.start)
            basis = conditioning.better_basis(problem, theta)
            if basis is not None and self.method.allows_any_basis:
                problem = replace(problem, moments=rebased(problem.moments, basis))
                attempt = self._with_spare_rows(replace(problem, thorough=False))
            else:
                must_examine = basis is not None
        if must_examine or attempt.estimate.screen.is_doubtful:
            attempt = self._with_spare_rows(problem)
        return problem, attempt

    def traced(self, problem: Problem) -> Attempt:
        doubts = deferring.listener()
        if doubts is None:
            return self._as_it_is(problem)
        attempt = self._as_it_is(deferring.in_batch(problem))
        doubts.add(problem, attempt.estimate.screen)
        return attempt
