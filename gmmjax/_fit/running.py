"""Choose the programs that a fit runs: for degenerate moments, for jumps, and with padding."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gmmjax._errors import Status
from gmmjax._estimators.base import Method
from gmmjax._estimators.capabilities import allows_padded_rows
from gmmjax._fit import conditioning, jumping, padding, problem_setup, rerun_flags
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
    """What a compiled fit returns. The problem is left out, since returning it copies the data."""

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


class Runner(eqx.Module):
    """The options of one fit, and the ways to solve its problem.

    Attributes:
        values: The parameter vector, for its `fixed` elements.
        unchecked: The columns that must yet be checked for NaN.
        is_linear_equation: Whether the moments are those of a linear `IndexEquation`.
    """

    method: Method
    se: ErrorForm = eqx.field(static=True)
    values: AnyArray
    fixed: tuple[int, ...] = eqx.field(static=True)
    unchecked: tuple[Array, ...]
    is_linear_equation: bool = eqx.field(static=True)

    def solve(self, problem: Problem) -> Attempt:
        arguments = (problem, self.method, self.values, self.unchecked)
        return _solve(*arguments, se=self.se, fixed=self.fixed)

    def _solve_with_padded_columns(self, problem: Problem) -> Attempt:
        padded = problem
        if self.is_linear_equation:
            padded = padding.with_padded_columns(problem, self.method, self.se)
        if padded is problem:
            return self.solve(problem)
        attempt = replace(self, values=padded.start).solve(padded)
        return padding.without_padded_columns(attempt, problem)

    def _solve_with_padding(self, problem: Problem) -> Attempt:
        padded = padding.padded_problem(problem) if allows_padded_rows(self.method) else problem
        if padded is problem:
            return self._solve_with_padded_columns(problem)
        runner = replace(self, unchecked=padding.padded_checks(self.unchecked, padded.moments.rows))
        figures, searched, estimate = runner._solve_with_padded_columns(padded)
        estimate = padding.unpadded(estimate, problem)
        figures = figures._replace(probabilities=estimate.probabilities)
        if problem.moments.weights is None:
            figures = figures._replace(nobs=jax.device_put(np.asarray(problem.moments.rows)))
        return Attempt(figures, searched, estimate)

    def _solve_directly(self, problem: Problem) -> tuple[Problem, Attempt]:
        """Solve, and solve again if the moments prove nearly collinear or degenerate. Nearly
        collinear ones are replaced, so the problem may come back in another basis."""
        # Most samples need only the shorter program, which just notices degenerate moments.
        attempt = self._solve_with_padding(replace(problem, handles_degeneracy=False))

        basis = None
        if conditioning.may_need_basis(problem, attempt.estimate.moment_cov):
            has_converged = int(attempt.figures.status) == Status.CONVERGED
            theta = attempt.estimate.theta if has_converged else jnp.asarray(problem.start)
            basis = conditioning.better_basis(problem, theta)
        stays_collinear = basis is not None and not self.method.allows_any_basis
        if basis is not None and self.method.allows_any_basis:
            problem = replace(problem, moments=rebased(problem.moments, basis))
            attempt = self._solve_with_padding(replace(problem, handles_degeneracy=False))

        if stays_collinear or attempt.estimate.screen.may_be_degenerate:
            attempt = self._solve_with_padding(problem)
        return problem, attempt

    def _solve_in_trace(self, problem: Problem) -> Attempt:
        flags = rerun_flags.active_flags()
        if flags is None:
            return self.solve(problem)
        attempt = self.solve(rerun_flags.in_batch(problem))
        flags.add(problem, attempt.estimate.screen)
        return attempt

    def _with_bandwidths(
        self, attempt: Attempt, found: jumping.JumpStart, jumps: AnyArray
    ) -> Attempt:
        free = tuple(i for i in range(len(self.values)) if i not in self.fixed)
        bandwidths = jumping.bandwidths(found, jumps, size=len(self.values), free=free)
        diagnostics = replace(attempt.figures.diagnostics, jump_bandwidth=bandwidths)
        return attempt._replace(figures=attempt.figures._replace(diagnostics=diagnostics))

    def directly(self, problem: Problem) -> tuple[Problem, Attempt]:
        """Fit known data, running each further program only if the values call for it."""
        if not jumping.may_jump(problem):
            return self._solve_directly(problem)
        if problem.moments.dependence == Dependence.JUMPING:
            found = jumping.find_start(padding.padded_problem(problem))
        else:
            solved, smooth = self._solve_directly(jumping.without_jumps(problem))
            status = smooth.figures.status
            estimate = replace(smooth.estimate, cov=None, probabilities=None)  # these have rows
            if not jumping.needs_jump_fit(padding.padded_problem(solved), estimate, status):
                return solved, smooth
            found = jumping.find_start(padding.padded_problem(problem))
            if not jumping.confirms_jumps(found, status):
                return solved, smooth
        problem, attempt = self._solve_directly(jumping.differenced(problem, found))
        return problem, self._with_bandwidths(attempt, found, np.array(True))

    def traced(self, problem: Problem) -> tuple[Problem, Attempt]:
        """Fit under a transformation, with the choices of `directly` inside one program."""
        if not jumping.may_jump(problem):
            return problem, self._solve_in_trace(problem)
        flags = rerun_flags.active_flags()
        if problem.moments.dependence == Dependence.JUMPING:
            found = jumping.find_start(replace(problem, in_study=flags is not None))
            problem = jumping.differenced(problem, found)
            return problem, self._with_bandwidths(self._solve_in_trace(problem), found, found.jumps)

        smooth = self._solve_in_trace(problem)
        status = smooth.figures.status
        needs_jump_fit = jumping.needs_jump_fit(problem, smooth.estimate, status)
        if flags is not None:
            flags.flag(needs_jump_fit)
            blank = jumping.blank_start(problem)
            return jumping.without_jumps(problem), self._with_bandwidths(smooth, blank, blank.jumps)

        found = jumping.find_start_if(needs_jump_fit, problem)
        jumps = needs_jump_fit & jumping.confirms_jumps(found, status)
        runner, differenced = lax.stop_gradient((self, jumping.differenced(problem, found)))
        refit = only_if(jumps, lambda: runner.solve(differenced), lax.stop_gradient(smooth))
        attempt = self._with_bandwidths(replaced_if(jumps, refit, smooth), found, jumps)
        return jumping.differenced(problem, found, jumps), attempt
