"""Tests whose size does not depend on the strength of identification."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gmmjax._covariance.base import Covariance
from gmmjax._errors import InputError, Status, choose
from gmmjax._estimators import joint
from gmmjax._estimators.cue import CUE
from gmmjax._estimators.joint import Bilinear, Joint
from gmmjax._estimators.weight_matrices import instrument_matrix
from gmmjax._fit import problem_setup
from gmmjax._fit.fit import model_of
from gmmjax._fit.fitted import Fitted
from gmmjax._fit.padding import padded
from gmmjax._inference import guards, nulls, outcomes
from gmmjax._inference.objective import Objective
from gmmjax._inference.weak_id import clr
from gmmjax._inference.weak_id.rank import rank_statistic
from gmmjax._keywords import checks_keywords
from gmmjax._numerics import hotelling
from gmmjax._numerics.arrays import positive_or_one, replace
from gmmjax._numerics.implicit import valid_if
from gmmjax._numerics.linalg import left_inverse, whitener
from gmmjax._numerics.subspaces import Directions, principal_directions
from gmmjax._problem import Problem
from gmmjax._results.hypothesis import TestResult
from gmmjax._results.result import Result
from gmmjax._results.tails import chi2_tail, f_tail
from gmmjax._solvers.criterion import code, first_failure
from gmmjax._tracing import compiling
from gmmjax._typing import AnyArray, ByParameter, Scalar, WeakStatistic

NAMES: dict[WeakStatistic, str] = {
    "s": "Stock-Wright S test",
    "k": "Kleibergen's K test",
    "jk": "J-K test",
    "clr": "Conditional likelihood-ratio test",
}
_MAX_TABULATED = 1024  # moments and derivatives, whose covariance then takes 8 MB


class Verdict(NamedTuple):
    """A test at one value of the parameters, with the status of the fit under that null."""

    stat: AnyArray
    pvalue: AnyArray
    status: Array
    df: int | Array | None = None
    df_denominator: Scalar | None = None


class _Ingredients(NamedTuple):
    """What the statistics are made of, at one value of the tested parameters."""

    mean: Array
    jacobian: Array | None
    cov: Joint
    centred: Joint
    others: Array | None  # combines the Jacobian's columns into those of the other parameters


class WeakTest(eqx.Module):
    """One of the statistics as a function of the tested values.

    Attributes:
        objective: The continuously updated criterion, which concentrates the rest out.
        tables: For affine moments, the covariances at every θ: as the fit estimates them, and
            centred.
        first_root: The root of the 2SLS weight, if other parameters can be partialled out where
            the criterion has no minimum in them.
    """

    problem: Problem
    objective: Objective
    tables: tuple[Bilinear, Bilinear] | None
    directions: Directions
    first_root: Array | None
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

    def _concentrated(self, theta: Array) -> _Ingredients:
        """At the continuously updated estimate of the other parameters."""
        moments = self.objective.problem.moments
        own = self._joint(theta, centre=False)
        if self.statistic == "s":
            return _Ingredients(moments.mean(theta), None, own, own, None)
        mean, jacobian = moments.mean_and_jacobian(theta)
        centred = self._joint(theta, centre=True) if self.statistic == "clr" else own
        untested = np.delete(np.arange(len(theta)), self.tested)
        others = self.directions.inverse[:, untested] if len(untested) else None
        return _Ingredients(mean, jacobian @ self.directions.basis, own, centred, others)

    def _partialled(self, values: Array, root: Array) -> _Ingredients:
        """For affine moments, with the other parameters estimated by 2SLS and projected out of the
        moments. For exogenous regressors that is partialling them out."""
        moments, centre, tested = (
            self.objective.problem.moments,
            self.objective.centre,
            np.array(self.tested),
        )
        theta, untested = centre.at[tested].set(values), np.delete(np.arange(len(centre)), tested)
        mean, jacobian = moments.mean_and_jacobian(theta)
        others = jacobian[:, untested]
        influence = left_inverse(root @ others) @ root
        theta, projector = (
            theta.at[untested].add(-influence @ mean),
            jnp.eye(len(mean)) - others @ influence,
        )
        along = jnp.eye(len(theta))[:, tested].at[untested].add(-influence @ jacobian[:, tested])
        coordinates = self.directions.inverse @ along

        def projected(cov: Joint) -> Joint:
            # The augmentation gives S an inverse, and has no effect on what the projector leaves.
            size = jnp.sqrt(positive_or_one(jnp.diagonal(cov.moments)))[:, None]
            augmentation = size * (others / size) @ principal_directions(others / size).basis
            own = projector @ cov.moments @ projector.T + augmentation @ augmentation.T
            if self.statistic == "s":
                return cov._replace(moments=own)
            cross = projector @ jnp.tensordot(coordinates.T, cov.cross, 1) @ projector.T
            slopes = jnp.einsum(
                "jp,ca,jalb,lq,db->pcqd", coordinates, projector, cov.slopes, coordinates, projector
            )
            return Joint(own, cross, slopes)

        own = projected(self._joint(theta, centre=False))
        centred = projected(self._joint(theta, centre=True)) if self.statistic == "clr" else own
        return _Ingredients(projector @ mean, jacobian @ along, own, centred, None)

    def _purged(self, cov: Joint, mean: Array, jacobian: Array) -> tuple[Array, Array]:
        """The root of S⁻¹, and D: the Jacobian less its regression on ḡ."""
        root = self.objective.screen.inverse_root(self.problem.cov, cov.moments)
        return root, jacobian - (cov.cross @ (root @ mean @ root)).T

    def _statistics(self, point: _Ingredients) -> Array:
        """For each observation: S alone, or K, J and any statistic for the rank."""
        mean, jacobian, cov, centred, others = point
        if self.statistic == "s" or jacobian is None:
            root = self.objective.screen.inverse_root(self.problem.cov, cov.moments)
            return jnp.sum((root @ mean) ** 2, keepdims=True)
        root, purged = self._purged(cov, mean, jacobian)
        whitened, slopes = root @ mean, root @ purged
        explained = _projection(slopes, whitened)
        j = jnp.sum((whitened - explained) ** 2)
        if others is not None:  # zero at an interior minimum, but not on a bound
            explained -= _projection(slopes @ others, whitened)
        if self.statistic != "clr":
            return jnp.stack([explained @ explained, j])
        # The derivatives' mean is not zero under the null, so their variance must be centred.
        root, purged = self._purged(centred, mean, jacobian)
        shared = centred.cross @ root.T
        variance = centred.slopes - jnp.tensordot(shared, shared, (2, 2))
        return jnp.stack([explained @ explained, j, rank_statistic(purged, variance, root)])

    def __call__(self, values: Array) -> Verdict:
        theta, _, status = self.objective.concentrated(self.tested, values)
        moments = self.objective.problem.moments
        if (root := self.first_root) is None:
            figures = self._statistics(self._concentrated(theta))
        else:
            has_converged = status == Status.CONVERGED
            figures = lax.cond(
                has_converged,
                lambda: self._statistics(self._concentrated(theta)),
                lambda: self._statistics(self._partialled(values, root)),
            )
            status = jnp.where(jnp.isfinite(figures).all(), code(Status.CONVERGED), status)
        count = self.objective.screen.keep.sum()
        n, df_resid, cov_df = moments.nobs, None, self.problem.cov.degrees_of_freedom(moments)
        if self.small_sample and cov_df is None:
            factor, df_resid = self.problem.cov.small_sample(moments, count)
            n /= factor
        figures *= valid_if(status == Status.CONVERGED, n)
        df_k, df_j = len(self.tested), count - len(theta)

        if cov_df is not None:
            return self._with_noisy_cov(figures, df_j, cov_df, status)
        if self.statistic == "s":
            stat, df = figures[0], df_k + df_j
            if df_resid is None:
                return Verdict(stat, chi2_tail(stat, df), status, df)
            return Verdict(stat / df, f_tail(stat / df, df, df_resid), status, df, df_resid)
        k, j = figures[:2]
        if self.statistic == "k":
            return Verdict(k, chi2_tail(k, df_k), status, df_k)
        if self.statistic == "jk":
            return Verdict(k, clr.combined_tail(k, j, df_k, df_j), status, df_k)
        return Verdict(*clr.test(k, j, figures[2], df_k, df_j), status, df_k)

    def _with_noisy_cov(self, figures: Array, df_j: Array, cov_df: Array, status: Array) -> Verdict:
        """S and J are Hotelling's, and so is K given J (Martínez-Iriarte, Sun and Wang, 2020)."""

        def f_test(stat: Array, df: Array | int, cov_df: Scalar) -> Verdict:
            ratio, left = hotelling.f_form(stat, df, cov_df)
            return Verdict(ratio, f_tail(ratio, df, left), status, df, left)

        df_k = len(self.tested)
        if self.statistic == "s":
            return f_test(figures[0], df_k + df_j, cov_df)
        factor, left = hotelling.conditioned(cov_df, figures[1], df_j)
        k, j = figures[0] / factor, figures[1]
        if self.statistic == "clr":
            k, j = hotelling.as_chi2(k, df_k, left), hotelling.as_chi2(j, df_j, cov_df)
            return Verdict(*clr.test(k, j, figures[2], df_k, df_j), status, df_k)
        of_k = f_test(k, df_k, left)
        if self.statistic == "k":
            return of_k
        pvalue = clr.either_tail(of_k.pvalue, f_test(j, df_j, cov_df).pvalue, df_j)
        return Verdict(of_k.stat, pvalue, status, df_k)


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
    if many and suitable and moments.count * (1 + size) <= _MAX_TABULATED:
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
    first_root = None
    if moments.is_affine and problem.region.is_everything and len(tested) < size:
        instruments = instrument_matrix(moments, centre)
        first_root = (
            estimate.efficient_root if instruments is None else whitener(instruments, estimate.keep)
        )
    return WeakTest(
        first_root=first_root,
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
    problem_setup.check_invertible(fitted.problem)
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


@checks_keywords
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
    it, and should be well identified. In a linear model, where those estimates do not exist, they
    are partialled out instead. The result supplies the model, `cov` and `weights`; its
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
