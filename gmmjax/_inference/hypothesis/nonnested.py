"""A test of one model in the direction of a rival."""

import jax.numpy as jnp
from jax import Array

from gmmjax._covariance.capabilities import for_series, has_finite_df
from gmmjax._errors import InputError
from gmmjax._fit.fitted import Fitted
from gmmjax._inference import outcomes
from gmmjax._inference.hypothesis import pairs
from gmmjax._keywords import checks_keywords, renamed
from gmmjax._moments.binding import series
from gmmjax._numerics.arrays import epsilon, norm
from gmmjax._numerics.implicit import valid_if
from gmmjax._numerics.linalg import inverse
from gmmjax._results.hypothesis import TestResult
from gmmjax._results.result import Result
from gmmjax._tracing import compiling


def _overidentifying_part(fitted: Fitted) -> tuple[Array, Array, Array]:
    """The whitened moments, projected on the overidentifying restrictions.

    Returns:
        Their mean, whose squared length is J / n; each row's deviation from it; and the projector.
    """
    problem, estimate = fitted.problem, fitted.estimate
    root = estimate.efficient_root
    whitened = root @ estimate.jacobian
    identifying = whitened @ problem.whitened_influence(estimate.theta, whitened)
    projector = jnp.diag(1.0 * estimate.keep) - identifying
    mean = projector @ root @ estimate.mean
    deviations = problem.moments.by_row(estimate.theta, projector @ root) - mean[:, None]
    return mean, deviations, projector


@compiling.jit
def _cox_statistic(fitted: Fitted, rival: Fitted) -> tuple[Array, Array]:
    """The z ratio of the test, and whether the rival model gives a direction in which to test."""
    own, own_rows, projector = _overidentifying_part(fitted)
    other, other_rows, _ = _overidentifying_part(rival)
    moments = fitted.problem.moments
    both = series(jnp.vstack([own_rows, other_rows]).T, moments)
    cov, count = for_series(fitted.estimate.cov).estimate(both, jnp.zeros(0)), len(own)
    cross = cov[:count, count:]
    regression = inverse(cov[:count, :count] + jnp.eye(count) - projector) @ cross
    # What the rival's moments would be if the model's held exactly. That is independent of the
    # model's own, so the test is valid even if both are right.
    direction = cross @ (other - own @ regression)
    # Sampling error alone is of order 1/√n in each element.
    has_direction = norm(direction) * jnp.sqrt(moments.nobs) > epsilon() ** 0.25
    ratio = jnp.sqrt(moments.nobs) * direction @ own / norm(direction)
    return valid_if(has_direction, ratio), has_direction


@checks_keywords
@renamed(old="rival", new="other")
def nonnested_test(result: Result, other: Result) -> TestResult:
    """Test a model's moments in the direction that a rival model suggests (Singleton, 1985).

    If the model is right, it must explain why the rival's moments fail. This is the Cox-type test
    of that (Smith, 1992): √n c'ḡ over its standard error, with c = S₁⁻¹S₁₂S₂⁻¹(ḡ₂ - S₂₁S₁⁻¹ḡ₁) and
    both sets of moments taken net of their estimates. It is normal under the model. Having one
    degree of freedom, it can reject where J does not. It has little power if the two models explain
    unrelated things. Swap the arguments to test the rival.

    Args:
        result: A fit of the model under test, which must be overidentified.
        other: A fit of the rival model to the same rows, with the same `cov` and `weights`. It must
            be overidentified too. The two need share no parameter and no moment.

    Example:
        >>> import gmmjax as gj, numpy as np
        >>> a, b, c, e = np.random.default_rng(0).normal(size=(4, 500))
        >>> data = {"y": a + e, "a": a, "b": a + b, "c": c}
        >>> def model(name):
        ...     moments = gj.Instrumented(lambda s, d: d["y"] - s * d[name], ["a", "b", "c"])
        ...     return gj.fit(moments, data, 0.0)
        >>> print(gj.nonnested_test(model("b"), model("a")).pvalue < 0.01)
        True
    """
    pair = pairs.models_of(result, other, "the non-nested test")
    if has_finite_df(pair[0].problem.cov):
        raise InputError(
            "The non-nested test has no form that allows for the noise of "
            f"{pair[0].problem.cov.name}. Fit both with another `cov`, or use each one's J test."
        )
    if any(fitted.problem.is_just_identified for fitted in pair):
        raise InputError(
            "The non-nested test needs both models to be overidentified. Add the rival's "
            "regressors to each one's instruments."
        )
    ratio, has_direction = _cox_statistic(*pair)
    converged = result.converged & other.converged
    if outcomes.is_known_true(converged & ~has_direction):
        raise InputError(
            "The rival says nothing about this model's moments: its own are the same, or are "
            "uncorrelated with them. Use result.j_test."
        )
    null = "the model's moments hold, and so explain those of its rival"
    return TestResult(
        valid_if(converged, ratio), None, null, name="Non-nested test", distribution="normal"
    )
