"""Tests whose size does not depend on the strength of identification."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._covariance.base import Covariance
from gmmjax._errors import InputError, Status, choose
from gmmjax._estimators.cue import CUE
from gmmjax._fit import reading
from gmmjax._fit.entry import model_of
from gmmjax._fit.fitted import Fitted
from gmmjax._fit.padding import padded
from gmmjax._inference import clr, guards, joint, nulls, outcomes
from gmmjax._inference.joint import Bilinear, Joint
from gmmjax._inference.objective import Objective
from gmmjax._inference.rank import rank_statistic
from gmmjax._numerics.arrays import replace
from gmmjax._numerics.implicit import valid_if
from gmmjax._numerics.linalg import left_inverse
from gmmjax._numerics.subspaces import Directions, principal_directions
from gmmjax._problem import Problem
from gmmjax._results.hypothesis import TestResult
from gmmjax._results.result import Result
from gmmjax._results.tails import chi2_tail, f_tail
from gmmjax._solvers.criterion import first_failure
from gmmjax._tracing import compiling
from gmmjax._typing import AnyArray, ByParameter, WeakStatistic

NAMES: dict[WeakStatistic, str] = {
    "s": "Stock-Wright S test",
    "k": "Kleibergen's K test",
    "jk": "J-K test",
    "clr": "Conditional likelihood-ratio test",
}
_MOST_TABULATED = 1024  # moments and derivatives, whose covariance then takes 8 MB


class Verdict(NamedTuple):
    """A test at one value of the parameters, with the status of the fit under that null."""

    stat: Array
    pvalue: AnyArray
    status: Array
    df: int | Array | None = None
    df_denominator: Array | None = None


class WeakTest(eqx.Module):
    """One of the statistics as a function of the tested values.

    Attributes:
        objective: The continuously updated criterion, which concentrates the rest out.
        tables: For affine moments, the covariances at every θ: as the fit estimates them, and
            centred.
    """

    problem: Problem
    objective: Objective
    tables: tuple[Bilinear, Bilinear] | None
    directions: Directions
    tested: tuple[int, ...] = eqx.field(static=True)
    statistic: WeakStatistic = eqx.field(static=True)
    small_sample: bool = eqx.field(static=True)

    def _joint(self, theta: Array, centre: bool) -> Joint:
        if self.tables is not None:
            own, centred = self.tables
            return (centred if centre else own).joint(theta)
        cov = self.problem.cov.centred() if centre else self.problem.cov
        directions = None if self.statistic == "s" else self.directions.basis
        return joint.split(joint.stacked_cov(self.problem.moments, cov, theta, directions))

    def _purged(self, cov: Joint, mean: Array, jacobian: Array) -> tuple[Array, Array]:
        """The root of S⁻¹, and D: the Jacobian less its regression on ḡ."""
        root = self.objective.screen.inverse_root(self.problem.cov, cov.moments)
        return root, jacobian - (cov.cross @ (root @ mean @ root)).T

    def _rank(self, theta: Array, mean: Array, jacobian: Array) -> Array:
        # The derivatives' mean is not zero under the null, so their variance must be centred.
        cov = self._joint(theta, centre=True)
        root, purged = self._purged(cov, mean, jacobian)
        shared = cov.cross @ root.T
        return rank_statistic(purged, cov.slopes - jnp.tensordot(shared, shared, (2, 2)), root)

    def __call__(self, values: Array) -> Verdict:
        theta, _, status = self.objective.concentrated(self.tested, values)
        moments = self.objective.problem.moments
        count = self.objective.screen.keep.sum()
        n, df_resid = moments.nobs, None
        if self.small_sample:
            factor, df_resid = self.problem.cov.small_sample(moments, count)
            n /= factor
        n = valid_if(status == Status.CONVERGED, n)
        cov = self._joint(theta, centre=False)
        df_k, df_j = len(self.tested), count - len(theta)

        if self.statistic == "s":
            root = self.objective.screen.inverse_root(self.problem.cov, cov.moments)
            stat, df = n * jnp.sum((root @ moments.mean(theta)) ** 2), df_k + df_j
            if df_resid is None:
                return Verdict(stat, chi2_tail(stat, df), status, df)
            return Verdict(stat / df, f_tail(stat / df, df, df_resid), status, df, df_resid)

        mean, jacobian = moments.mean_and_jacobian(theta)
        jacobian = jacobian @ self.directions.basis
        root, purged = self._purged(cov, mean, jacobian)
        whitened, slopes = root @ mean, root @ purged
        explained = _projection(slopes, whitened)
        j = n * jnp.sum((whitened - explained) ** 2)
        if df_k < len(theta):  # zero at an interior minimum, but not on a bound
            untested = np.delete(np.arange(len(theta)), self.tested)
            explained -= _projection(slopes @ self.directions.inverse[:, untested], whitened)
        k = n * explained @ explained
        if self.statistic == "k":
            return Verdict(k, chi2_tail(k, df_k), status, df_k)
        if self.statistic == "jk":
            return Verdict(k, clr.combined_tail(k, j, df_k, df_j), status, df_k)
        rank = n * self._rank(theta, mean, jacobian)
        stat = clr.likelihood_ratio(k, j, rank)
        return Verdict(stat, clr.conditional_tail(stat, rank, df_k, df_j), status, df_k)


def _projection(columns: Array, vector: Array) -> Array:
    return columns @ (left_inverse(columns) @ vector)


def prepare(
    fitted: Fitted,
    *,
    tested: tuple[int, ...],
    statistic: WeakStatistic,
    small_sample: bool,
    many: bool,
) -> WeakTest:
    """The test, with the work done that does not depend on the tested values.

    Args:
        many: Whether it will be evaluated at many values.
    """
    estimate = fitted.estimate
    problem = replace(fitted.problem, cov=estimate.cov)
    moments, cov, size = problem.moments, problem.cov, len(estimate.theta)
    # These tests need no estimate, so one that ran away must not spoil them.
    lost = estimate.solution.status != Status.CONVERGED
    centre = jnp.where(lost, problem.start, estimate.theta)
    searched, tables = problem.prepared(), None
    jacobian = searched.moments.mean_and_jacobian(centre)[1]
    directions = principal_directions(estimate.efficient_root @ jacobian)

    def tabulated(cov: Covariance) -> Bilinear:
        stacked = joint.stacked_cov(moments, cov, centre, directions.basis)
        return Bilinear(stacked, centre, directions.inverse)

    suitable = moments.is_affine and cov.is_bilinear
    if many and suitable and moments.count * (1 + size) <= _MOST_TABULATED:
        own = middle = tabulated(cov)
        if statistic == "clr" and not cov.is_homoskedastic:
            middle = tabulated(cov.centred())
        searched, tables = replace(searched, cov=own), (own, middle)
    objective = Objective(
        problem=searched,
        method=CUE(),
        root=estimate.efficient_root,
        screen=estimate.screen,
        centre=centre,
    )
    return WeakTest(
        problem=problem,
        objective=objective,
        tables=tables,
        directions=directions,
        tested=tested,
        statistic=statistic,
        small_sample=small_sample,
    )


def check(result: Result, fitted: Fitted, statistic: WeakStatistic) -> None:
    guards.require_result(result)
    what = NAMES[statistic]
    if fitted.problem.region.constraint is not None:
        raise InputError(
            f"{what} cannot be used after a fit with `constraint`. Write the moments in terms of "
            "the parameters that remain free, or use the distance test."
        )
    reading.check_invertible(fitted.problem)
    if statistic != "s":
        guards.require_joint(fitted.problem, what, 'statistic="s"')


def _evaluate(
    fitted: Fitted,
    values: Array,
    status: Array,
    *,
    tested: tuple[int, ...],
    statistic: WeakStatistic,
    small: bool,
) -> Verdict:
    # Concentrating out evaluates S many times.
    many = len(tested) < len(fitted.estimate.theta)
    test = prepare(fitted, tested=tested, statistic=statistic, small_sample=small, many=many)
    verdict = test(values)
    stat, pvalue = valid_if(status != Status.INVALID_INPUT, (verdict.stat, verdict.pvalue))
    singular = (
        jnp.isnan(pvalue) & (verdict.status == Status.CONVERGED),
        Status.SINGULAR_COVARIANCE,
    )
    status = first_failure(singular, otherwise=verdict.status)
    return verdict._replace(stat=stat, pvalue=pvalue, status=status)


_compiled = compiling.jit(_evaluate, "tested", "statistic", "small")


def weak_id_test(
    result: Result, null: ByParameter, *, statistic: WeakStatistic = "clr"
) -> TestResult:
    """A test of parameter values that keeps its size however weakly they are identified.

    With everything evaluated at the null, and D the Jacobian less its regression on ḡ:

    - `"s"`: S = n ḡ'S⁻¹ḡ (Stock and Wright, 2000), which is Anderson and Rubin's test in linear
      models. It also tests the over-identifying restrictions.
    - `"k"`: K = n ḡ'S⁻¹D (D'S⁻¹D)⁻¹ D'S⁻¹ḡ (Kleibergen, 2005).
    - `"jk"`: K at four fifths of the size, and J = S - K at one fifth. `stat` is K.
    - `"clr"`: (S - r + √((S + r)² - 4 J r)) / 2, conditional on the statistic r for the rank of D
      (Moreira, 2003; Kleibergen, 2005).

    Parameters that the null leaves out are replaced by their continuously updated estimates under
    it, and should be well identified. The result supplies the model, `cov` and `weights`; its
    method does not matter, and it need not have converged.

    Args:
        result: A fit.
        null: The tested values, as in `{"educ": 0.0}`.
        statistic: `"s"`, `"k"`, `"jk"` or `"clr"`.

    Example:
        >>> import gmmjax as gj
        >>> result = gj.fit(lambda mean, x: x - mean, [1.0, 2.0, 6.0], 0)
        >>> print(gj.weak_id_test(result, {"theta": 2}, statistic="s"))
        Stock-Wright S test: chi2(1) = 0.52941, p = 0.4669. Null: theta = 2.
    """
    fitted, statistic = model_of(result), choose("statistic", statistic, NAMES)
    check(result, fitted, statistic)
    tested, values, words = nulls.read_point(result._layout, null, fitted.problem.region)
    small = result.df_resid is not None
    verdict = _compiled(
        padded(fitted), values, result.status, tested=tested, statistic=statistic, small=small
    )
    outcomes.raise_if_failed(
        result,
        verdict.status,
        "Evaluating the model under the null",
        "Check that the moments are finite there. If other parameters are weakly identified too, "
        "add them to the null.",
    )
    return TestResult(
        verdict.stat,
        verdict.df,
        words,
        name=NAMES[statistic],
        distribution={"jk": "K", "clr": "CLR"}.get(statistic, "chi2"),
        df_denominator=verdict.df_denominator,
        pvalue=verdict.pvalue,
    )
