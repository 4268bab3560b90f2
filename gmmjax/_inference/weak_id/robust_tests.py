"""Tests whose size does not depend on the strength of identification."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gmmjax._covariance.base import Covariance
from gmmjax._covariance.capabilities import centred_form, degrees_of_freedom, is_homoskedastic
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
from gmmjax._inference.outcomes import Evaluation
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
from gmmjax._typing import ByParameter, Scalar, WeakStatistic

NAMES: dict[WeakStatistic, str] = {
    "s": "Stock-Wright S test",
    "k": "Kleibergen's K test",
    "jk": "J-K test",
    "clr": "Conditional likelihood-ratio test",
}
_MAX_PRECOMPUTED_SIDE = 1024  # moments and derivatives, whose covariance then takes 8 MB


class _MomentsAtNull(NamedTuple):
    """The mean moments, their Jacobian and their covariances, at one value of the null."""

    mean: Array
    jacobian: Array | None
    cov: Joint
    centred: Joint
    others: Array | None  # combines the Jacobian's columns into those of the other parameters


class WeakTest(eqx.Module):
    """The S, K, J-K or CLR test as a function of the tested values.

    Attributes:
        objective: The continuously updated criterion, which concentrates out the other
            parameters.
        tables: For affine moments, the covariances as a formula in θ: first as the fit
            estimates them, and then centred.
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

    def _joint_cov(self, theta: Array, centre: bool) -> Joint:
        if self.tables is not None:
            own, centred = self.tables
            return (centred if centre else own).joint(theta)
        cov = centred_form(self.problem.cov) if centre else self.problem.cov
        directions = None if self.statistic == "s" else self.directions.basis
        return joint.split(joint.stacked_cov(self.problem.moments, cov, theta, directions))

    def _at_cue_estimate(self, theta: Array) -> _MomentsAtNull:
        """The moments at the continuously updated estimate of the other parameters."""
        moments = self.objective.problem.moments
        own = self._joint_cov(theta, centre=False)
        if self.statistic == "s":
            return _MomentsAtNull(moments.mean(theta), None, own, own, None)
        mean, jacobian = moments.mean_and_jacobian(theta)
        centred = self._joint_cov(theta, centre=True) if self.statistic == "clr" else own
        untested = np.delete(np.arange(len(theta)), self.tested)
        others = self.directions.inverse[:, untested] if len(untested) else None
        return _MomentsAtNull(mean, jacobian @ self.directions.basis, own, centred, others)

    def _partialled_out(self, values: Array, root: Array) -> _MomentsAtNull:
        """For affine moments, with the other parameters estimated by 2SLS and projected out of the
        moments. For exogenous regressors that is partialling them out."""
        moments, centre = self.objective.problem.moments, self.objective.centre
        tested = np.array(self.tested)
        untested = np.delete(np.arange(len(centre)), tested)
        theta = centre.at[tested].set(values)
        mean, jacobian = moments.mean_and_jacobian(theta)
        others = jacobian[:, untested]
        influence = left_inverse(root @ others) @ root
        theta = theta.at[untested].add(-influence @ mean)
        projector = jnp.eye(len(mean)) - others @ influence
        along = jnp.eye(len(theta))[:, tested].at[untested].add(-influence @ jacobian[:, tested])
        coordinates = self.directions.inverse @ along

        def projected(cov: Joint) -> Joint:
            # The augmentation gives S an inverse, and has no effect on what the projector leaves.
            scale = jnp.sqrt(positive_or_one(jnp.diagonal(cov.moments)))[:, None]
            augmentation = scale * (others / scale) @ principal_directions(others / scale).basis
            own = projector @ cov.moments @ projector.T + augmentation @ augmentation.T
            if self.statistic == "s":
                return cov._replace(moments=own)
            cross = projector @ jnp.tensordot(coordinates.T, cov.cross, 1) @ projector.T
            slopes = jnp.einsum(
                "jp,ca,jalb,lq,db->pcqd", coordinates, projector, cov.slopes, coordinates, projector
            )
            return Joint(own, cross, slopes)

        own = projected(self._joint_cov(theta, centre=False))
        centred = projected(self._joint_cov(theta, centre=True)) if self.statistic == "clr" else own
        return _MomentsAtNull(projector @ mean, jacobian @ along, own, centred, None)

    def _orthogonalised(self, cov: Joint, mean: Array, jacobian: Array) -> tuple[Array, Array]:
        """The root of S⁻¹, and D: the Jacobian less its regression on ḡ."""
        root = self.objective.screen.inverse_root(self.problem.cov, cov.moments)
        return root, jacobian - (cov.cross @ (root @ mean @ root)).T

    def _statistics(self, point: _MomentsAtNull) -> Array:
        """The statistics over n: S alone, or K and J and, for CLR, the rank statistic."""
        mean, jacobian, cov, centred, others = point
        if self.statistic == "s" or jacobian is None:
            root = self.objective.screen.inverse_root(self.problem.cov, cov.moments)
            return jnp.sum((root @ mean) ** 2, keepdims=True)
        root, orthogonal = self._orthogonalised(cov, mean, jacobian)
        whitened, slopes = root @ mean, root @ orthogonal
        explained = _projection(slopes, whitened)
        j = jnp.sum((whitened - explained) ** 2)
        if others is not None:  # zero at an interior minimum, but not on a bound
            explained -= _projection(slopes @ others, whitened)
        if self.statistic != "clr":
            return jnp.stack([explained @ explained, j])
        # The derivatives' mean is not zero under the null, so their variance must be centred.
        root, orthogonal = self._orthogonalised(centred, mean, jacobian)
        shared = centred.cross @ root.T
        variance = centred.slopes - jnp.tensordot(shared, shared, (2, 2))
        return jnp.stack([explained @ explained, j, rank_statistic(orthogonal, variance, root)])

    def __call__(self, values: Array) -> Evaluation:
        theta, _, status = self.objective.concentrated(self.tested, values)
        moments = self.objective.problem.moments
        if (root := self.first_root) is None:
            stats = self._statistics(self._at_cue_estimate(theta))
        else:
            has_converged = status == Status.CONVERGED
            stats = lax.cond(
                has_converged,
                lambda: self._statistics(self._at_cue_estimate(theta)),
                lambda: self._statistics(self._partialled_out(values, root)),
            )
            status = jnp.where(jnp.isfinite(stats).all(), code(Status.CONVERGED), status)
        count = self.objective.screen.keep.sum()
        n, df_resid, cov_df = moments.nobs, None, degrees_of_freedom(self.problem.cov, moments)
        if self.small_sample and cov_df is None:
            factor, df_resid = self.problem.cov.sampling.small_sample(moments, count)
            n /= factor
        stats *= valid_if(status == Status.CONVERGED, n)
        df_k, df_j = len(self.tested), count - len(theta)

        if cov_df is not None:
            return self._with_finite_df(stats, df_j, cov_df, status)
        if self.statistic == "s":
            stat, df = stats[0], df_k + df_j
            if df_resid is None:
                return Evaluation(stat, chi2_tail(stat, df), status, df)
            return Evaluation(stat / df, f_tail(stat / df, df, df_resid), status, df, df_resid)
        k, j = stats[:2]
        if self.statistic == "k":
            return Evaluation(k, chi2_tail(k, df_k), status, df_k)
        if self.statistic == "jk":
            return Evaluation(k, clr.combined_tail(k, j, df_k, df_j), status, df_k)
        return Evaluation(*clr.test(k, j, stats[2], df_k, df_j), status, df_k)

    def _with_finite_df(
        self, stats: Array, df_j: Array, cov_df: Array, status: Array
    ) -> Evaluation:
        """The test when S has `cov_df` degrees of freedom. Then S and J have Hotelling's T²
        distribution, and so has K given J (Martínez-Iriarte, Sun and Wang, 2020)."""

        def f_test(stat: Array, df: Array | int, cov_df: Scalar) -> Evaluation:
            ratio, df_denominator = hotelling.f_form(stat, df, cov_df)
            return Evaluation(ratio, f_tail(ratio, df, df_denominator), status, df, df_denominator)

        df_k = len(self.tested)
        if self.statistic == "s":
            return f_test(stats[0], df_k + df_j, cov_df)
        factor, conditional_df = hotelling.conditioned(cov_df, stats[1], df_j)
        k, j = stats[0] / factor, stats[1]
        if self.statistic == "clr":
            k, j = hotelling.as_chi2(k, df_k, conditional_df), hotelling.as_chi2(j, df_j, cov_df)
            return Evaluation(*clr.test(k, j, stats[2], df_k, df_j), status, df_k)
        k_test = f_test(k, df_k, conditional_df)
        if self.statistic == "k":
            return k_test
        pvalue = clr.combine_pvalues(k_test.pvalue, f_test(j, df_j, cov_df).pvalue, df_j)
        return Evaluation(k_test.stat, pvalue, status, df_k)


def _projection(columns: Array, vector: Array) -> Array:
    return columns @ (left_inverse(columns) @ vector)


def prepare(
    fitted: Fitted,
    *,
    tested: tuple[int, ...],
    statistic: WeakStatistic,
    small_sample: bool,
    is_reused: bool,
) -> WeakTest:
    """The test, with the work done that does not depend on the tested values.

    Args:
        is_reused: Whether the test will be evaluated at many values.
    """
    estimate = fitted.estimate
    problem = replace(fitted.problem, cov=estimate.cov)
    moments, cov, dimension = problem.moments, problem.cov, len(estimate.theta)
    # These tests need no estimate, so after a failed fit they start from its starting values.
    has_failed = estimate.solution.status != Status.CONVERGED
    centre = jnp.where(has_failed, problem.start, estimate.theta)
    searched, tables = problem.prepared(), None
    jacobian = searched.moments.mean_and_jacobian(centre)[1]
    directions = principal_directions(estimate.efficient_root @ jacobian)

    def tabulated(cov: Covariance) -> Bilinear:
        stacked = joint.stacked_cov(moments, cov, centre, directions.basis)
        return Bilinear(stacked, centre, directions.inverse)

    is_quadratic = moments.is_affine and cov.is_bilinear
    is_small = moments.count * (1 + dimension) <= _MAX_PRECOMPUTED_SIDE
    if is_reused and is_quadratic and is_small:
        own = centred = tabulated(cov)
        if statistic == "clr" and not is_homoskedastic(cov):
            centred = tabulated(centred_form(cov))
        searched, tables = replace(searched, cov=own), (own, centred)
    objective = Objective(
        problem=searched,
        method=CUE(),
        root=estimate.efficient_root,
        screen=estimate.screen,
        centre=centre,
    )
    first_root = None
    if moments.is_affine and problem.region.is_unrestricted and len(tested) < dimension:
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


def require_applicable(result: Result, fitted: Fitted, statistic: WeakStatistic) -> None:
    """Refuse a fit to which this statistic does not apply."""
    guards.require_result(result)
    what = NAMES[statistic]
    if fitted.problem.region.constraint is not None:
        raise InputError(
            f"{what} cannot be used after a fit with `constraint`. Write the moments in terms of "
            "the parameters that remain free, or use the distance test."
        )
    problem_setup.check_invertible(fitted.problem)
    if statistic != "s":
        guards.require_joint_cov(fitted.problem, what, 'statistic="s"')


def _evaluate(
    fitted: Fitted,
    values: Array,
    status: Array,
    *,
    tested: tuple[int, ...],
    statistic: WeakStatistic,
    small_sample: bool,
) -> Evaluation:
    # Concentrating out evaluates S many times.
    is_reused = len(tested) < len(fitted.estimate.theta)
    test = prepare(
        fitted, tested=tested, statistic=statistic, small_sample=small_sample, is_reused=is_reused
    )
    evaluation = test(values)
    stat, pvalue = valid_if(status != Status.INVALID_INPUT, (evaluation.stat, evaluation.pvalue))
    is_singular = jnp.isnan(pvalue) & (evaluation.status == Status.CONVERGED)
    status = first_failure((is_singular, Status.SINGULAR_COVARIANCE), otherwise=evaluation.status)
    return evaluation._replace(stat=stat, pvalue=pvalue, status=status)


_compiled_evaluate = compiling.jit(_evaluate, "tested", "statistic", "small_sample")


@checks_keywords
def weak_id_test(
    result: Result, null: ByParameter, *, statistic: WeakStatistic = "clr"
) -> TestResult:
    """A test of parameter values that keeps its size however weakly they are identified.

    With everything evaluated at the null, and D the Jacobian less its regression on ḡ:

    - `"s"`: S = n ḡ'S⁻¹ḡ (Stock and Wright, 2000), which is Anderson and Rubin's test in linear
      models. It also tests the overidentifying restrictions.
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
    require_applicable(result, fitted, statistic)
    tested, values, description = nulls.read_point(result._layout, null, fitted.problem.region)
    small_sample = result.df_resid is not None
    evaluation = _compiled_evaluate(
        padded(fitted),
        values,
        result.status,
        tested=tested,
        statistic=statistic,
        small_sample=small_sample,
    )
    outcomes.raise_if_failed(
        result,
        evaluation.status,
        "Evaluating the model under the null",
        "Check that the moments are finite there. If other parameters are weakly identified too, "
        "add them to the null.",
    )
    return TestResult(
        evaluation.stat,
        evaluation.df,
        description,
        name=NAMES[statistic],
        distribution={"jk": "K", "clr": "CLR"}.get(statistic, "chi2"),
        df_denominator=evaluation.df_denominator,
        pvalue=evaluation.pvalue,
    )
