"""A fitted model, from which any form of standard error follows without a refit."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from gmmjax._covariance.capabilities import degrees_of_freedom, for_series, is_homoskedastic
from gmmjax._estimators import just_identified
from gmmjax._estimators.base import Method
from gmmjax._estimators.capabilities import for_rows
from gmmjax._fit import standard_errors
from gmmjax._moments.binding import series
from gmmjax._moments.kinds import as_instrumented
from gmmjax._numerics import hotelling
from gmmjax._numerics.arrays import positive_or_one, replace
from gmmjax._problem import Estimate, Problem
from gmmjax._solvers.criterion import Solution
from gmmjax._typing import ErrorForm, PyTree


class Fitted(eqx.Module):
    """What the functions of a result work from.

    Attributes:
        searched: The output of `method.search`.
        se: The form of the standard errors.
    """

    problem: Problem
    method: Method
    searched: PyTree
    estimate: Estimate
    se: ErrorForm = eqx.field(static=True)

    def reweighted(self, frequency: Array) -> "Fitted":
        """The same fit, as a differentiable function of how often each row is drawn. The values
        are right only at a frequency of one."""
        problem = replace(self.problem, moments=self.problem.moments.drawn(frequency))
        method = for_rows(self.method, problem.moments.mass)
        estimate = just_identified.estimate(method, problem.prepared(), self.searched)
        return replace(self, problem=problem, method=method, estimate=estimate)

    def influence_by_row(self) -> Array:
        """The k × n derivative of θ̂ in how often each row is drawn."""
        ones = jnp.ones(self.problem.moments.rows)
        return jax.jacrev(lambda frequency: self.reweighted(frequency).estimate.theta)(ones)

    @property
    def root(self) -> Array:
        """The root of the weight behind the estimate. In a just-identified model any weight will
        do, and one that is sure to exist and be well scaled is used."""
        if just_identified.solves_equations(self.problem):
            return jnp.diag(1 / lax.stop_gradient(self.estimate.row_scale))
        return self.estimate.root

    @property
    def has_given_weight(self) -> bool:
        """Whether the weight behind the estimate owes nothing to the residuals."""
        problem, products = self.problem, as_instrumented(self.problem.moments)
        is_one_equation = products is not None and not products.equation[-1]
        is_two_stage = is_homoskedastic(problem.cov) and is_one_equation
        is_fixed = self.method.fixed_root(problem, self.estimate.screen) is not None
        return is_two_stage or is_fixed or just_identified.solves_equations(problem)

    def vcov(self) -> Array:
        """The covariance of θ̂, before any repair."""
        problem, estimate, se = self.problem.prepared(), self.estimate, self.se
        is_solved = just_identified.is_solved(self.method, problem)
        if not is_solved and (own := self.method.own_vcov(problem, estimate, se)) is not None:
            return own
        if just_identified.solves_equations(problem) and se == "misspecification":
            moment_cov = for_series(estimate.cov).estimate(problem.moments, estimate.theta)
            estimate = replace(estimate, moment_cov=moment_cov)
        if just_identified.solves_equations(problem) and (
            self.method.is_efficient or se != "weight"
        ):
            se = "sandwich"
        if se == "misspecification":
            return self._from_influence()
        if se == "windmeijer":
            # Stored slopes are summed over the rows before their terms cancel, and the derivative
            # of S cannot afford the digits that this costs with nearly collinear regressors.
            return standard_errors.windmeijer(self.problem, estimate)
        if se == "sandwich":
            at = (estimate.theta, estimate.jacobian, self.root, estimate.moment_cov)
            return standard_errors.sandwich(problem, *at)
        root = estimate.efficient_root if se == "efficient" else estimate.root
        return standard_errors.from_weight(
            problem, estimate, root, se == "efficient" or self.method.is_efficient
        )

    @property
    def overid_df(self) -> Array:
        """The degrees of freedom of J."""
        problem, estimate = self.problem, self.estimate
        if estimate.df is not None:
            return estimate.df
        return jnp.maximum(estimate.keep.sum() - problem.dimension_at(estimate.theta), 0)

    def small_sample(self) -> tuple[Array, Array]:
        """The factor on `vcov` that goes with t and F distributions, and t's degrees of freedom."""
        problem, estimate = self.problem, self.estimate
        cov_df = degrees_of_freedom(estimate.cov, problem.moments)
        if cov_df is None:
            return estimate.cov.sampling.small_sample(
                problem.moments, problem.dimension_at(estimate.theta)
            )
        if not self.method.is_efficient:
            return jnp.ones(()), cov_df
        factor, df = hotelling.conditioned(cov_df, estimate.statistic, self.overid_df)
        return jnp.asarray(factor), jnp.asarray(df)

    def _from_influence(self) -> Array:
        """The variance of the sum of the rows' influences. Differentiating all first-order
        conditions in the rows' frequencies is the same as stacking them into one exactly
        identified system (Imbens, 1997; Hansen and Lee, 2021), and never assumes E g = 0."""
        moments = self.problem.moments
        scores = self._without_bounds().influence_by_row()
        scores *= moments.nobs / positive_or_one(moments.mass)
        if self.problem.region.lower is not None:
            # On a bound the conditions do not hold, so the influences do not add up to zero.
            scores -= (scores @ moments.mass / moments.nobs)[:, None]
        rows = series(scores.T, moments)
        return for_series(self.estimate.cov).estimate(rows, jnp.zeros(0)) / moments.nobs

    def _without_bounds(self) -> "Fitted":
        """The same point, with no parameter held by a bound when it is differentiated."""

        def release(node: PyTree) -> PyTree:
            if not isinstance(node, Solution):
                return node
            return node._replace(active=jnp.zeros_like(node.active))

        searched = jax.tree.map(release, self.searched, is_leaf=lambda x: isinstance(x, Solution))
        return replace(self, searched=searched)


def run(problem: Problem, method: Method, se: ErrorForm) -> Fitted:
    ready = problem.prepared()
    # The search is never differentiated, so it can always read its blocks in place.
    in_place = replace(ready, moments=replace(ready.moments, in_place=True))
    searched = just_identified.search(*lax.stop_gradient((method, in_place)))
    return Fitted(problem, method, searched, just_identified.estimate(method, ready, searched), se)
