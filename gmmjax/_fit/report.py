"""Gather the arrays that a result shows."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gmmjax._covariance.capabilities import bandwidth, degrees_of_freedom, has_finite_df
from gmmjax._errors import Status
from gmmjax._fit.fast_errors import FastErrors, fast_errors
from gmmjax._fit.fitted import Fitted
from gmmjax._fit.status import judge, next_step
from gmmjax._inputs.parameters import Layout
from gmmjax._moments.base import Basis
from gmmjax._numerics.arrays import diagonal, replace, safe_sqrt
from gmmjax._numerics.implicit import valid_if
from gmmjax._numerics.linalg import among, reflect_negative
from gmmjax._problem import Estimate
from gmmjax._results.conventions import Conventions
from gmmjax._results.diagnostics import Diagnostics
from gmmjax._results.hypothesis import TestResult, chi2_or_hotelling
from gmmjax._results.result import Result
from gmmjax._solvers.criterion import Optima
from gmmjax._typing import AnyArray, PyTree

_STOPPING_SIZE = 0.05  # of the J test in Andrews' (1997) rule


class Report(NamedTuple):
    """The arrays of a `Result`, which explains them."""

    estimates: Array
    vcov: Array | None
    flat_std_errors: Array
    j_test: TestResult
    nobs: Array
    status: Array
    mean_moments: Array
    jacobian: Array
    weight: Array
    moment_cov: Array
    diagnostics: Diagnostics
    multipliers: Array | None
    probabilities: Array | None
    df_resid: Array | None
    first_step: Array | None
    optima: Optima | None

    def as_result(
        self,
        fitted: Fitted,
        layout: Layout,
        conventions: Conventions,
        moment_names: tuple[str, ...],
        rows: AnyArray | None,
    ) -> Result:
        public = self._asdict()
        return Result(
            _first_step=public.pop("first_step"),
            _optima=public.pop("optima"),
            **public,
            moment_names=moment_names,
            _layout=layout,
            _rows=rows,
            _conventions=conventions,
            _fit=fitted,
        )


def in_given_basis(estimate: Estimate, basis: Basis | None) -> Estimate:
    """The estimate with the arrays that a result shows in terms of the user's own moments."""
    if basis is None:
        return estimate
    forward, backward = basis
    return replace(
        estimate,
        mean=backward @ estimate.mean,
        jacobian=backward @ estimate.jacobian,
        moment_cov=backward @ estimate.moment_cov @ backward.T,
        root=estimate.root @ forward,
        multipliers=None if estimate.multipliers is None else estimate.multipliers @ forward,
    )


def _covariance(
    fitted: Fitted, fast: FastErrors | None, small_sample: bool
) -> tuple[Array | None, Array | None, Array]:
    """The covariance of θ̂, the degrees of freedom of t, and whether anything was repaired."""
    problem, estimate = fitted.problem, fitted.estimate
    repaired = jnp.array(False)
    if problem.moments.count < problem.dimension:
        return None, None, repaired
    vcov = fitted.vcov() if fast is None else fast.vcov
    vcov = (vcov + vcov.T) / 2
    if not estimate.cov.is_definite or fitted.se == "windmeijer":
        vcov, repaired = reflect_negative(vcov)
    if (
        not estimate.cov.is_definite
        and fitted.method.is_efficient
        and not problem.is_just_identified
    ):
        filled = estimate.screen.filled(estimate.moment_cov)
        repaired |= reflect_negative(among(filled, estimate.keep))[1]
    if not (small_sample or has_finite_df(estimate.cov)):
        return vcov, None, repaired
    factor, df_resid = fitted.small_sample()
    return vcov * factor, df_resid, repaired


def report(
    fitted: Fitted,
    values: Array,
    valid: Array,
    *,
    fixed: tuple[int, ...],
    small_sample: bool = False,
) -> Report:
    """Judge a fit, and turn the errors and derivatives of a failed one into NaN.

    Args:
        values: The parameter vector, for its fixed elements.
        valid: Whether the data passed the checks that could not be made before the fit.
    """
    problem, estimate, moments = fitted.problem, fitted.estimate, fitted.problem.moments
    free = np.delete(np.arange(len(values)), list(fixed))

    def embed(array: Array, base: Array | int = 0) -> Array:
        """From θ to the reported vector, along the last axis."""
        if not fixed:
            return array
        full = jnp.broadcast_to(base, (*array.shape[:-1], len(values))).astype(array.dtype)
        return full.at[..., free].set(array)

    fast = fast_errors(fitted)
    judged = fitted if fast is None else fast.fitted
    vcov, df_resid, repaired = _covariance(fitted, fast, small_sample)
    judgement = judge(*lax.stop_gradient((judged, vcov)), valid)
    ok = judgement.status == Status.CONVERGED
    defined = ok & judgement.has_std_errors

    def shown(tree: PyTree) -> PyTree:
        """The last iterate of a failed fit is still shown, but has no derivative."""
        return valid_if(defined, tree, keep_values=True)

    cov_df = degrees_of_freedom(estimate.cov, moments)
    statistic, df = valid_if(ok, judged.estimate.statistic), fitted.overid_df
    null = "all the moment conditions hold"
    j_test = chi2_or_hotelling(statistic, df, cov_df, null, fitted.method.test_name)
    optima, stopping_rule = estimate.solution.optima, None
    if optima is not None:
        stopping_rule = ok & ~(lax.stop_gradient(j_test).pvalue < _STOPPING_SIZE)
        optima = optima._replace(x=embed(optima.x, values))
    errors = jnp.zeros_like(estimate.theta) if vcov is None else safe_sqrt(diagonal(vcov))
    first_step = None if estimate.first_step is None else embed(estimate.first_step, values)
    given = in_given_basis(estimate, moments.basis)
    return Report(
        estimates=shown(embed(estimate.theta, values)),
        vcov=None if vcov is None else valid_if(defined, embed(embed(vcov).T)),
        flat_std_errors=valid_if(defined, embed(errors)),
        j_test=j_test,
        nobs=jnp.asarray(moments.rows) if moments.weights is None else moments.nobs,
        status=judgement.status,
        mean_moments=shown(given.mean),
        jacobian=shown(embed(given.jacobian)),
        weight=shown(given.root.T @ given.root),
        moment_cov=shown(given.moment_cov),
        multipliers=shown(given.multipliers),
        probabilities=shown(estimate.probabilities),
        df_resid=df_resid,
        first_step=shown(first_step),
        optima=optima,
        diagnostics=Diagnostics(
            steps=estimate.solution.steps,
            optimality=judgement.optimality,
            rank=judgement.identification.rank,
            condition=judgement.identification.condition,
            unidentified=embed(judgement.identification.unidentified),
            at_bound=embed(problem.region.on_bound(estimate.theta)),
            redundant=estimate.screen.redundant,
            thin=estimate.screen.thin,
            exact=estimate.screen.exact,
            no_variance=embed(judgement.no_variance),
            repaired=repaired,
            has_std_errors=judgement.has_std_errors,
            updates=estimate.updates,
            next_step=next_step(*lax.stop_gradient((fitted, vcov))),
            kappa=estimate.kappa,
            bandwidth=bandwidth(estimate.cov),
            clusters=estimate.cov.sampling.cluster_counts(moments),
            cov_df=cov_df,
            periods=estimate.cov.sampling.sample_size(moments)
            if estimate.cov.sampling.is_serial
            else None,
            stopping_rule=stopping_rule,
        ),
    )
