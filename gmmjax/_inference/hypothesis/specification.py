"""Tests of the moment conditions."""

from typing import Literal, TypeAlias, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._errors import InputError, choose, listing
from gmmjax._fit.fit import model_of
from gmmjax._fit.fitted import Fitted
from gmmjax._fit.padding import padded
from gmmjax._fit.report import in_given_basis
from gmmjax._inference import guards, nulls, outcomes
from gmmjax._inference.objective import Objective, lowest_value, own_objective
from gmmjax._inference.resampling import likelihood_ratios
from gmmjax._keywords import checks_keywords
from gmmjax._moments.base import Basis
from gmmjax._moments.views import rebased
from gmmjax._numerics import hotelling
from gmmjax._numerics.arrays import epsilon, replace
from gmmjax._numerics.implicit import valid_if
from gmmjax._numerics.linalg import independent, inverse, left_inverse
from gmmjax._numerics.precision import full_precision
from gmmjax._results.estimates import Estimates
from gmmjax._results.hypothesis import TestResult, chi2_or_hotelling
from gmmjax._results.result import Result
from gmmjax._tracing import compiling
from gmmjax._typing import Key, Names

OveridStatistic: TypeAlias = Literal["j", "lm", "lr"]

_HQIC_FACTOR = 2.1  # any factor above 2 is consistent; this is Andrews and Lu's (2001)


def _j_statistic(result: Result) -> Array:
    """J on the chi-square scale, even if the result shows the test in its F form."""
    test = result.j_test
    if test.df_denominator is None:
        return test.stat
    return jnp.asarray(hotelling.from_f_form(test.stat, test.df, test.df_denominator))


def _with_suspects_separated(objective: Objective, suspect: Array) -> Objective:
    """The objective, with its moments recombined so that no trusted one includes a suspect one."""
    moments, screen = objective.problem.moments, objective.screen
    if moments.basis is None:
        return objective
    forward, backward = moments.basis
    forward = jnp.where(~suspect[:, None] & suspect, 0, forward)
    change = forward @ backward
    inverse_change = inverse(change + jnp.diag(jnp.where(jnp.diagonal(change) == 0, 1.0, 0)))
    moments = rebased(moments, Basis(forward, backward @ inverse_change))
    if screen.repair is not None:
        screen = screen._replace(
            repair=screen.repair._replace(augmentation=change @ screen.repair.augmentation)
        )
    problem = replace(objective.problem, moments=moments).prepared()
    return replace(objective, problem=problem, root=objective.root @ inverse_change, screen=screen)


@compiling.jit
def _c_statistic(fitted: Fitted, suspect: Array) -> tuple[Array, Array, Array]:
    """C = J - J₁, its degrees of freedom, and the status of the fit to the trusted moments."""
    objective, estimate = _with_suspects_separated(own_objective(fitted), suspect), fitted.estimate
    # The inverse of a block of S is the Schur complement in W: project the other columns out.
    suspect_columns = jnp.where(suspect, objective.root, 0)
    root = objective.root - suspect_columns @ (left_inverse(suspect_columns) @ objective.root)
    screen = objective.screen._replace(keep=estimate.keep & ~suspect)
    trusted = replace(objective, root=jnp.where(suspect, 0, root), screen=screen)
    _, stat, status = trusted.minimum(objective.problem.region, [estimate.theta])
    # A redundant moment that is trusted may stand in for a suspect one.
    is_trusted = ~suspect & ~estimate.screen.thin
    is_independent = independent(screen.filled(estimate.moment_cov), is_trusted)
    repeats_suspect = jnp.any(is_independent & screen.redundant)
    df = jnp.where(repeats_suspect, 0, jnp.sum(suspect & estimate.keep))
    return valid_if(df > 0, jnp.maximum(lowest_value(fitted) - stat, 0)), df, status


@checks_keywords
def c_test(result: Result, suspect: Names) -> TestResult:
    """Test some moments while trusting the rest (Eichenbaum, Hansen and Singleton, 1988).

    C = J - J₁, where J₁ comes from a fit to the trusted moments alone. That fit uses their block
    of the S behind the result's weight, so C is never negative. After CUE or a member of the EL
    family it is the difference of that estimator's criteria. To test whether a regressor is
    exogenous, fit with it as an instrument and name that moment.

    Args:
        result: A fit to all the moments, with an efficient weight.
        suspect: A name from `result.moment_names` or an index, or a list of those.

    Example:
        >>> import gmmjax as gj
        >>> wage = gj.Instrumented(
        ...     lambda b, d: d["lwage"] - b[0] - b[1] * d["educ"], ["1", "fatheduc", "educ"]
        ... )
        >>> result = gj.fit(wage, gj.datasets.load("mroz").dropna(), [0, 0])
        >>> print(f"{gj.c_test(result, 'educ').pvalue:.2f}")
        0.12
    """
    fitted, names = model_of(result), result.moment_names
    guards.require_efficient(fitted, "The C test")
    positions = nulls.positions_of(names, suspect, "moment")
    if len(names) - len(positions) < fitted.problem.dimension:
        raise InputError(
            f"Without the suspect moments {len(names) - len(positions)} remain for "
            f"{fitted.problem.dimension} parameters. Suspect fewer, or add moments."
        )
    stat, df, status = _c_statistic(padded(fitted), np.isin(np.arange(len(names)), positions))
    suspect_names = listing(names[i] for i in positions)
    if outcomes.is_known_true(result.converged & (df == 0)):
        raise InputError(
            f"The suspect moments ({suspect_names}) repeat trusted ones or rest on too few units, "
            "so they cannot be tested apart from them. Remove such moments and fit again."
        )
    remedy = "They must identify the parameters by themselves. Suspect fewer moments."
    outcomes.raise_if_failed(result, status, "The fit to the trusted moments", remedy)
    null = f"the suspect moments ({suspect_names}) hold, given that the others do"
    stat, cov_df = valid_if(result.converged, stat), result.diagnostics.cov_df
    if cov_df is None:
        return TestResult(stat, df, null, name="C test")
    factor, conditional_df = hotelling.conditioned(
        cov_df, _j_statistic(result) - stat, result.j_test.df - df
    )
    return chi2_or_hotelling(stat / factor, df, conditional_df, null, "C test")


@checks_keywords
def overid_test(
    result: Result,
    *,
    statistic: OveridStatistic = "j",
    key: Key | None = None,
    reps: int = outcomes.DEFAULT_REPS,
) -> TestResult:
    """The test of the overidentifying restrictions, in one of three forms.

    For GMM there is only `"j"`, which is `result.j_test` and is valid after any weight. For the EL
    family, with S weighted by the implied probabilities (Imbens, Spady and Johnson, 1998), `"j"`
    is n ḡ'S⁻¹ḡ, `"lm"` is n λ'Sλ and `"lr"` is the likelihood ratio. With `"lr"`,
    `key` and `reps` give a p-value for a small sample, as in `distance_test`.

    Example:
        >>> import gmmjax as gj, numpy as np
        >>> data = np.array([[1.0, 4.0], [2.0, 6.0], [0.0, 5.0], [9.0, 1.0]])
        >>> result = gj.fit(lambda mean, x: x - mean, data, 0)
        >>> print(gj.overid_test(result).df)
        1
    """
    guards.require_result(result)
    statistic = choose("statistic", statistic, get_args(OveridStatistic))
    j_test = result.j_test
    if result.multipliers is None and statistic != "j":
        raise InputError(
            f'statistic="{statistic}" needs the multipliers of the EL family. Use "j", or fit '
            'with method="el" or "et".'
        )
    outcomes.refuse_reps_without_key(key, reps)
    if key is not None:
        if statistic != "lr":
            raise InputError(
                '`key` resamples the likelihood ratio of the EL family. Pass statistic="lr".'
            )
        draws = likelihood_ratios.resample(model_of(result), key, reps)
        pvalue = valid_if(j_test.df > 0, outcomes.bootstrap_pvalue(j_test.stat, draws))
        return TestResult(
            j_test.stat,
            j_test.df,
            j_test.null,
            name=j_test.name,
            distribution="bootstrap",
            pvalue=pvalue,
        )
    if result.multipliers is None or statistic == "lr":
        return j_test
    vector, matrix = result.mean_moments, result.weight
    if statistic == "lm":
        vector, matrix = result.multipliers, result.moment_cov
    with full_precision():
        stat = valid_if(result.converged, result.nobs * vector @ matrix @ vector)
    return TestResult(stat, j_test.df, j_test.null, name=f"{statistic.upper()} test")


@compiling.jit
def _mean_moment_cov(fitted: Fitted) -> Array:
    """The covariance of the mean moments at the estimate, (I - GM) S (I - GM)' / n."""
    estimate, problem = fitted.estimate, fitted.problem
    influence = problem.influence(estimate.theta, estimate.jacobian, fitted.root)
    residual_maker = jnp.eye(problem.moments.count) - estimate.jacobian @ influence
    if problem.moments.basis is not None:
        residual_maker = problem.moments.basis.backward @ residual_maker
    cov = residual_maker @ estimate.moment_cov @ residual_maker.T
    variances = jnp.diagonal(in_given_basis(estimate, problem.moments.basis).moment_cov)
    is_solved = jnp.abs(jnp.diagonal(cov)) <= epsilon() ** 0.75 * variances
    is_zero = is_solved | estimate.screen.exact
    return jnp.where(is_zero | is_zero[:, None], 0, cov) / problem.moments.nobs


@checks_keywords
def moment_tests(result: Result) -> Estimates:
    """Each mean moment at the estimate with its standard error and t-ratio (Hansen, 1982).

    The covariance is (I - GM) S (I - GM)' / n with M = (G'WG)⁻¹G'W, which allows for the estimate
    and for any weight. A moment that the estimate sets to zero has a standard error of zero, and a
    t-ratio of NaN.

    Example:
        >>> import gmmjax as gj, numpy as np
        >>> data = np.array([[1.0, 4.0], [2.0, 6.0], [0.0, 5.0], [9.0, 1.0]])
        >>> result = gj.fit(lambda mean, x: x - mean, data, 0)
        >>> print(gj.moment_tests(result).stat.round(2))
        [-0.37  0.37]
    """
    fitted = model_of(result)
    guards.require_result(result)
    # If S has finite degrees of freedom, the small-sample factor depends on J and applies only to
    # the parameters.
    df = result.diagnostics.cov_df
    cov = valid_if(result.converged, _mean_moment_cov(padded(fitted)))
    if df is None:
        cov, df = cov * outcomes.variance_factor(result, fitted), result.df_resid
    return Estimates(result.mean_moments, cov, df, result.moment_names)


@checks_keywords
def selection_criteria(result: Result) -> dict[str, Array]:
    """Andrews and Lu's (2001) criteria for choosing moments and parameters. Lower is better.

    With J on d degrees of freedom, `"bic"` is J - d log n, `"aic"` is J - 2d and `"hqic"` is
    J - 2.1 d log log n. Under `Cluster`, n counts clusters. AIC is not consistent.

    Example:
        >>> import gmmjax as gj, numpy as np
        >>> data = np.array([[1.0, 4.0], [2.0, 6.0], [0.0, 5.0], [9.0, 1.0]])
        >>> result = gj.fit(lambda mean, x: x - mean, data, 0)
        >>> print(f"{gj.selection_criteria(result)['aic'] - result.j_test.stat:.1f}")
        -2.0
    """
    guards.require_result(result)
    clusters = result.diagnostics.clusters
    log_n = jnp.log(jnp.asarray(result.nobs if clusters is None else clusters.min(), float))
    bonus = {"bic": log_n, "aic": 2.0, "hqic": _HQIC_FACTOR * jnp.log(log_n)}
    return {name: _j_statistic(result) - result.j_test.df * each for name, each in bonus.items()}
