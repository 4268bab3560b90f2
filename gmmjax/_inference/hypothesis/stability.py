"""Tests of structural stability."""

import math
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gmmjax._covariance.capabilities import has_finite_df
from gmmjax._errors import InputError, Status, choose
from gmmjax._fit.fit import model_of
from gmmjax._fit.fitted import Fitted
from gmmjax._inference import guards, outcomes
from gmmjax._inference.hypothesis import predictive
from gmmjax._inference.hypothesis.supremum import largest_statistic, supremum_tail
from gmmjax._inference.refit import refit
from gmmjax._keywords import checks_keywords
from gmmjax._numerics.arrays import is_traced, replace
from gmmjax._numerics.implicit import valid_if
from gmmjax._numerics.linalg import eigh, unit_scale
from gmmjax._results.hypothesis import TestResult
from gmmjax._results.result import Result
from gmmjax._results.tails import check_level
from gmmjax._tracing import compiling
from gmmjax._typing import AnyArray

_DEFAULT_TRIM = 0.15  # as Andrews (1993) suggests
_DEFAULT_CANDIDATES = 1000  # each date costs two fits


class StabilityTest(TestResult):
    """The outcome of `stability_test`. Beyond a `TestResult`:

    Attributes:
        date: The first row of the second regime, where the statistic is largest.
        dates: Every date that was tried.
        stats: The statistic at each.
    """

    date: Array
    dates: Array
    stats: Array
    _shares: Array

    def __init__(
        self, dates: Array, stats: Array, shares: Array, df: Array | int, is_date_known: bool
    ) -> None:
        stat = stats.max()
        when = "before and after the date" if is_date_known else "at all dates"
        super().__init__(
            stat,
            df,
            f"the parameters are the same {when}",
            name="Andrews-Fair test" if is_date_known else "Sup-Wald test",
            distribution="chi2" if is_date_known else "sup-chi2",
            pvalue=None if is_date_known else supremum_tail(stat, jnp.asarray(df, float), shares),
        )
        self.date, self.dates, self.stats = dates[jnp.argmax(stats)], dates, stats
        self._shares = shares

    @checks_keywords
    def critical_value(self, size: float = 0.05) -> float:
        """The statistic whose p-value is `size`, for these dates."""
        from scipy.optimize import brentq

        check_level(size, "size")
        if is_traced(self) or np.ndim(self.stat):
            raise InputError("critical_value needs one finished test. Call it outside `jit`.")
        df = jnp.asarray(self.df, float)

        def excess(stat: float) -> Array:
            return supremum_tail(stat, df, self._shares) - size

        return brentq(excess, 1e-12, largest_statistic(df))


@compiling.jit
def _wald_statistics(fitted: Fitted, dates: Array) -> tuple[Array, Array, Array]:
    """The Wald statistic at each date, the share of the sample before it, and the worst status."""
    problem = fitted.problem
    moments, rows = problem.moments, jnp.arange(problem.moments.rows)

    def regime(inside: Array) -> tuple[Array, Array, Array]:
        figures = refit(fitted, moments.scaled(inside))
        assert figures.vcov is not None
        return figures.estimates, figures.vcov, figures.status

    def wald(date: Array) -> tuple[Array, Array]:
        theta, vcov, status = lax.map(regime, jnp.stack([rows < date, rows >= date]))
        scale = unit_scale(vcov.sum(axis=0))
        eigenvalues, eigenvectors = eigh(vcov.sum(axis=0) * scale * scale[:, None])
        # Each constraint takes away one dimension.
        is_free = jnp.arange(len(eigenvalues)) >= problem.region.rank(fitted.estimate.theta)
        squares = ((theta[0] - theta[1]) * scale @ eigenvectors) ** 2
        stat = jnp.sum(jnp.where(is_free, squares / jnp.where(is_free, eigenvalues, 1), 0))
        return valid_if(jnp.isfinite(vcov).all(), stat), status.max()

    stats, status = lax.map(wald, dates)
    return stats, jnp.cumsum(moments.observations)[dates - 1] / moments.nobs, status.max()


def _candidate_dates(fitted: Fitted, trim: float, candidates: int) -> Array:
    """Dates evenly spread over the observations that trimming leaves."""
    if not 0 < trim < 0.5:
        raise InputError(f"`trim` must be between 0 and 0.5, not {trim!r}.")
    if not isinstance(candidates, int | np.integer) or candidates < 2:
        raise InputError(f"`candidates` must be a whole number, 2 or more, not {candidates!r}.")
    moments = fitted.problem.moments
    # The small term keeps a product that is whole but for rounding from going up by one.
    first = min(math.ceil(trim * moments.rows - 1e-9), moments.rows // 2)
    count = min(candidates, moments.rows - 2 * first + 1)
    dates = np.linspace(first, moments.rows - first, count).round().astype(int)
    if moments.weights is None:
        return jnp.asarray(dates)
    targets = (dates - 0.5) / moments.rows * moments.nobs
    return jnp.searchsorted(jnp.cumsum(moments.observations), targets) + 1


def _predictive_test(result: Result, fitted: Fitted, dates: Array) -> StabilityTest:
    stat, status = predictive.statistic(fitted, dates[0])
    remedy = "The rows before the date must identify the parameters. Choose a later date."
    outcomes.raise_if_failed(result, status, "The fit to the first part", remedy)
    if outcomes.is_known_true(result.converged & jnp.isnan(stat)):
        raise InputError(
            "The rows from the date on are too few for the covariance of the moments. Choose an "
            "earlier date."
        )
    stat = valid_if(result.converged & (status == Status.CONVERGED), stat)
    stats, df = stat[None] / outcomes.variance_factor(result, fitted), fitted.estimate.keep.sum()
    test = StabilityTest(
        dates, stats, dates / fitted.problem.moments.rows, df=df, is_date_known=True
    )
    null = "the estimate from before the date satisfies the moments after it"
    return replace(test, name="Predictive test", null=null)


@checks_keywords
def stability_test(
    result: Result,
    date: int | AnyArray | None = None,
    *,
    trim: float = _DEFAULT_TRIM,
    candidates: int = _DEFAULT_CANDIDATES,
    statistic: Literal["wald", "predictive"] = "wald",
) -> StabilityTest:
    """Test that the parameters are the same throughout the sample, whose rows are in time order.

    The model is fitted before and after a date, and W = (θ₁ - θ₂)'(V₁ + V₂)⁻¹(θ₁ - θ₂) is
    chi-square (Andrews and Fair, 1988). Without a date the statistic is the largest W, and its
    p-value comes from the supremum of a Bessel process over the dates tried (Andrews, 1993).

    Args:
        result: A fit by any method.
        date: The position of the first row of the second regime, among the rows that were fitted.
        trim: Without a date, the share of the sample at each end where no break is sought.
        candidates: Without a date, the most dates to try. They are evenly spaced.
        statistic: `"predictive"` fits the rows before the date only, and tests that all the moments
            hold after it at that estimate (Ghysels and Hall, 1990; Hoffman and Pagan, 1989). The
            later rows need not identify the parameters.

    Example:
        >>> import gmmjax as gj, numpy as np
        >>> x = np.sin(np.arange(100.0) ** 2) + 3 * (np.arange(100) >= 60)
        >>> test = gj.stability_test(gj.fit(lambda mean, x: x - mean, x, 0))
        >>> print(test.date, test.pvalue < 0.001)
        60 True
    """
    fitted = model_of(result)
    guards.require_result(result)
    rows = fitted.problem.moments.rows
    cov = fitted.problem.cov
    if has_finite_df(cov):
        raise InputError(
            f"The stability test has no form that allows for the noise of {cov.name}. "
            "Give each regime its own parameters and use gj.wald_test, or fit with gj.HAC()."
        )
    if not (cov.has_independent_rows or cov.sampling.needs_row_order):
        raise InputError(
            "The stability test needs rows in time order and regimes that are independent, which "
            f"under {cov.name} they need not be. Give each regime its own parameters, and use "
            "gj.wald_test."
        )
    is_predictive = choose("statistic", statistic, ("wald", "predictive")) == "predictive"
    if is_predictive and date is None:
        raise InputError('statistic="predictive" needs the `date` at which the prediction begins.')
    if date is None:
        dates = _candidate_dates(fitted, trim, candidates)
    elif (trim, candidates) != (_DEFAULT_TRIM, _DEFAULT_CANDIDATES):
        raise InputError(
            "`trim` and `candidates` are for an unknown date. Leave out either them or `date`."
        )
    elif is_traced(date) or (np.asarray(date).dtype.kind in "iu" and 0 < date < rows):
        dates = jnp.asarray(date)[None]
    else:
        raise InputError(f"`date` must be the position of a row, 1 to {rows - 1}, not {date!r}.")
    if is_predictive:
        return _predictive_test(result, fitted, dates)
    stats, shares, status = _wald_statistics(fitted, dates)
    remedy = "Each regime must identify the parameters. Raise `trim`, or move the date inwards."
    outcomes.raise_if_failed(result, status, "The fit to one regime", remedy)
    stats = valid_if(result.converged & (status == Status.CONVERGED), stats)
    stats /= outcomes.variance_factor(result, fitted)
    df = fitted.problem.dimension_at(fitted.estimate.theta)
    return StabilityTest(dates, stats, shares, df=df, is_date_known=date is not None)
