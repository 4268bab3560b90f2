"""Run an estimator in the smallest program that its sample allows, and one that others share."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gmmjax._errors import Status
from gmmjax._estimators.base import Method
from gmmjax._fit import conditioning, jumping, padding, problem_setup, rerun_flags, widening
from gmmjax._fit.fitted import run
from gmmjax._fit.report import Report, report
from gmmjax._moments.views import rebased
from gmmjax._numerics.arrays import only_if, replace
from gmmjax._numerics.implicit import replaced_if
from gmmjax._problem import Estimate, Problem
from gmmjax._tracing import compiling
from gmmjax._tracing.analysis.dependence import Dependence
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
    figures = report(fitted, values, problem_setup.is_valid(problem, unchecked), fixed=fixed)
    return Attempt(figures, fitted.searched, fitted.estimate)


class Runner(NamedTuple):
    """One fit, apart from its problem.

    Attributes:
        values: The parameter vector, for its `fixed` elements.
        unchecked: The columns that must yet be checked for NaN.
        is_linear_equation: Whether the moments are those of a linear `IndexEquation`.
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
        padded = problem if self.method.holds_row_data else padding.padded_problem(problem)
        if padded is problem:
            return self._with_spare_columns(problem)
        checks = padding.padded_checks(self.unchecked, padded.moments.rows)
        figures, searched, estimate = self._replace(unchecked=checks)._with_spare_columns(padded)
        estimate = padding.unpadded(estimate, problem)
        figures = figures._replace(probabilities=estimate.probabilities)
        if problem.moments.weights is None:
            figures = figures._replace(nobs=jax.device_put(np.asarray(problem.moments.rows)))
        return Attempt(figures, searched, estimate)

    def _examined(self, problem: Problem) -> tuple[Problem, Attempt]:
        """Most samples need only the first program. The problem may come back in another basis."""
        attempt = self._with_spare_rows(replace(problem, handles_degeneracy=False))
        must_examine = False
        if conditioning.may_need_basis(problem, attempt.estimate.moment_cov):
            converged = int(attempt.figures.status) == Status.CONVERGED
            theta = attempt.estimate.theta if converged else jnp.asarray(problem.start)
            basis = conditioning.better_basis(problem, theta)
            if basis is not None and self.method.allows_any_basis:
                problem = replace(problem, moments=rebased(problem.moments, basis))
                attempt = self._with_spare_rows(replace(problem, handles_degeneracy=False))
            else:
                must_examine = basis is not None
        if must_examine or attempt.estimate.screen.may_be_degenerate:
            attempt = self._with_spare_rows(problem)
        return problem, attempt

    def _with_bandwidths(
        self, attempt: Attempt, found: jumping.JumpStart, jumps: AnyArray
    ) -> Attempt:
        free = tuple(i for i in range(len(self.values)) if i not in self.fixed)
        reach = jumping.bandwidths(found, jumps, size=len(self.values), free=free)
        diagnostics = replace(attempt.figures.diagnostics, jump_bandwidth=reach)
        return attempt._replace(figures=attempt.figures._replace(diagnostics=diagnostics))

    def directly(self, problem: Problem) -> tuple[Problem, Attempt]:
        """Moments that only may jump are first taken to be smooth."""
        if not jumping.may_jump(problem):
            return self._examined(problem)
        smooth = None
        if problem.moments.dependence == Dependence.MAY_JUMP:
            solved, attempt = smooth = self._examined(jumping.without_jumps(problem))
            status = attempt.figures.status
            estimate = replace(attempt.estimate, cov=None, probabilities=None)  # these have rows
            if not jumping.needs_jump_fit(padding.padded_problem(solved), estimate, status):
                return smooth
        found = jumping.find_start(padding.padded_problem(problem))
        if smooth is not None and int(status) != Status.CONVERGED and not found.jumps:
            return smooth
        problem, attempt = self._examined(jumping.differenced(problem, found))
        return problem, self._with_bandwidths(attempt, found, np.array(True))

    def _in_trace(self, problem: Problem) -> Attempt:
        doubts = rerun_flags.active_flags()
        if doubts is None:
            return self._as_it_is(problem)
        attempt = self._as_it_is(rerun_flags.in_batch(problem))
        doubts.add(problem, attempt.estimate.screen)
        return attempt

    def traced(self, problem: Problem) -> tuple[Problem, Attempt]:
        """The same choices as `directly` makes, in one program."""
        if not jumping.may_jump(problem):
            return problem, self._in_trace(problem)
        doubts = rerun_flags.active_flags()
        if problem.moments.dependence == Dependence.JUMPING:
            found = jumping.find_start(replace(problem, in_study=doubts is not None))
            problem = jumping.differenced(problem, found)
            return problem, self._with_bandwidths(self._in_trace(problem), found, found.jumps)
        smooth = self._in_trace(problem)
        needs_jump_fit = jumping.needs_jump_fit(problem, smooth.estimate, smooth.figures.status)
        found = jumping.find_start_if(needs_jump_fit if doubts is None else None, problem)
        if doubts is not None:
            doubts.note(needs_jump_fit)
            return jumping.without_jumps(problem), self._with_bandwidths(smooth, found, found.jumps)
        jumps = needs_jump_fit & (found.jumps | (smooth.figures.status == Status.CONVERGED))
        runner, rough, blank = lax.stop_gradient(
            (
                (self.method, self.values, self.unchecked),
                jumping.differenced(problem, found),
                smooth,
            )
        )
        held = self._replace(method=runner[0], values=runner[1], unchecked=runner[2])
        attempt = replaced_if(jumps, only_if(jumps, lambda: held._as_it_is(rough), blank), smooth)
        return jumping.differenced(problem, found, jumps), self._with_bandwidths(
            attempt, found, jumps
        )
