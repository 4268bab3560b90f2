"""The bootstrap."""

import dataclasses
import functools
import math
from collections import Counter
from typing import TYPE_CHECKING, Literal, TypeAlias, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._covariance.resamplers import Resampler
from gmmjax._errors import ConvergenceError, InputError, Status, choose, warn
from gmmjax._fit.fit import model_of
from gmmjax._fit.fitted import Fitted
from gmmjax._fit.padding import padded
from gmmjax._inference import guards
from gmmjax._inference.refit import refit
from gmmjax._inference.resampling import recentring
from gmmjax._inputs.keys import as_key
from gmmjax._keywords import checks_keywords
from gmmjax._moments.base import Moments
from gmmjax._numerics.host import known
from gmmjax._results.hypothesis import TestResult
from gmmjax._results.result import Result
from gmmjax._results.tails import check_level
from gmmjax._simulation.replicate import replicate
from gmmjax._solvers.criterion import first_failure
from gmmjax._tracing import compiling
from gmmjax._tracing.analysis.randomness import has_stable_prefixes
from gmmjax._tracing.programs import owned
from gmmjax._typing import FilePath, Key, Params

if TYPE_CHECKING:
    import distributed
    import pandas

Scheme: TypeAlias = Literal["recentered", "implied", "plain"]
IntervalKind: TypeAlias = Literal["t", "symmetric", "percentile"]

# So that 1 - 0.95, which is not exact in binary, counts as one in twenty.
_ROUNDING_ALLOWANCE = 1e-9
_SCHEMES: dict[Scheme, str] = {
    "recentered": "with recentred moments",
    "implied": "from the implied probabilities",
    "plain": "without recentring",
}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Bootstrap:
    """The outcome of `bootstrap`. Summaries use the replications that converged.

    Attributes:
        result: The fit that was resampled.
        scheme: `"recentered"`, `"implied"` or `"plain"`.
        units: What was drawn, in words.
        draws: `estimates`, `std_errors`, `j_stat` and `status`, with a row for each replication.
    """

    result: Result
    scheme: Scheme
    units: str
    draws: dict[str, np.ndarray]

    @property
    def reps(self) -> int:
        return len(self.draws["status"])

    @property
    def failures(self) -> int:
        """The number of replications whose fit failed."""
        return self.reps - len(self._of_converged("status"))

    def _of_converged(self, field: str) -> np.ndarray:
        return self.draws[field][self.draws["status"] == Status.CONVERGED]

    @property
    def vcov(self) -> np.ndarray:
        """The covariance of the bootstrap estimates, in the order of `result.names`."""
        return np.atleast_2d(np.cov(self._of_converged("estimates"), rowvar=False))

    @property
    def std_errors(self) -> Params:
        """The standard deviations of the bootstrap estimates, shaped like `start`."""
        return self.result._layout.unflatten(np.sqrt(np.diagonal(self.vcov)))

    def _t_ratios(self) -> np.ndarray:
        """t* = (θ* - θ̂) / se*. It is zero for a parameter that cannot vary."""
        std_errors, varies = (
            self._of_converged("std_errors"),
            np.asarray(self.result.flat_std_errors) != 0,
        )
        deviations = self._of_converged("estimates") - np.asarray(self.result.estimates)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(varies, deviations / std_errors, 0)

    @checks_keywords
    def conf_int(self, level: float = 0.95, *, kind: IntervalKind = "t") -> np.ndarray:
        """Intervals: one row (low, high) for each of `result.names`.

        Args:
            level: The confidence level.
            kind: `"t"` for equal-tailed percentile-t, `"symmetric"` for percentile-t from |t*|,
                or `"percentile"` for quantiles of the estimates, which needs no standard errors.
        """
        kind = choose("kind of interval", kind, get_args(IntervalKind))
        check_level(level)
        tail = (1 - level) / (1 if kind == "symmetric" else 2)
        converged = self.reps - self.failures
        if (converged + 1) * tail < 1 - _ROUNDING_ALLOWANCE:
            needed = math.ceil(1 / tail - _ROUNDING_ALLOWANCE) - 1
            raise InputError(
                f"A level of {level:g} needs at least {needed} replications that converge, not "
                f"{converged}. Raise `reps`."
            )
        # This rule takes the order statistic (B + 1) p.
        quantile = functools.partial(np.quantile, axis=0, method="weibull")
        if kind == "percentile":
            return quantile(self._of_converged("estimates"), [tail, 1 - tail]).T
        if not self.result.diagnostics.has_std_errors:
            raise InputError('This fit has no standard errors. Use kind="percentile".')
        if kind == "t":
            multiples = -quantile(self._t_ratios(), [1 - tail, tail])
        else:
            multiples = np.outer([-1, 1], quantile(np.abs(self._t_ratios()), 1 - tail))
        std_errors = np.asarray(self.result.flat_std_errors)
        return (np.asarray(self.result.estimates) + multiples * std_errors).T

    @property
    def j_test(self) -> TestResult:
        """The result's test of the overidentifying restrictions, with a bootstrap p-value. That
        is NaN under the `"plain"` scheme, whose samples do not satisfy the null."""
        test, stats = self.result.j_test, self._of_converged("j_stat")
        stat, pvalue = float(test.stat), np.nan
        if self.scheme != "plain" and test.df > 0 and not np.isnan([stat, *stats]).any():
            pvalue = (1 + np.sum(stats >= stat)) / (1 + len(stats))
        return TestResult(
            test.stat, test.df, test.null, name=test.name, distribution="bootstrap", pvalue=pvalue
        )

    @checks_keywords
    def to_frame(self, level: float = 0.95, *, kind: IntervalKind = "t") -> "pandas.DataFrame":
        """The estimates with their bootstrap standard errors and intervals, indexed by name."""
        import pandas

        std_errors = np.sqrt(np.diagonal(self.vcov))
        table = np.column_stack(
            [self.result.estimates, std_errors, self.conf_int(level, kind=kind)]
        )
        index = pandas.Index(self.result.names, name="parameter")
        return pandas.DataFrame(table, index, ["estimate", "std_error", "lower", "upper"])

    def __repr__(self) -> str:
        return (
            f"<Bootstrap of {self.units} {_SCHEMES[self.scheme]}: {self.reps:,} replications, "
            f"{self.failures:,} failed. See to_frame() and j_test.>"
        )


def _resampler(fitted: Fitted, scheme: Scheme, block_length: int | None) -> Resampler:
    cov = fitted.estimate.cov
    if block_length is not None and not cov.sampling.is_serial:
        raise InputError("`block_length` is for time series. Fit with cov=gj.HAC().")
    resampler = cov.sampling.resampler(fitted.problem.moments, block_length)
    if scheme != "implied":
        return resampler
    if cov.sampling.is_serial:
        raise InputError('scheme="implied" needs independent units. Use "recentered" with HAC.')
    probabilities = np.asarray(recentring.implied_probabilities(padded(fitted)))
    if not np.isfinite(probabilities).all():
        raise ConvergenceError(
            "Zero is outside the convex hull of the moments at the estimate, so they imply no "
            'probabilities. Use scheme="recentered".'
        )
    return resampler.with_chances(
        owned(probabilities[: cov.sampling.unit_count(fitted.problem.moments)])
    )


def _pad_if_draws_unchanged(
    fitted: Fitted, resampler: Resampler, key: Array
) -> tuple[Fitted, Resampler]:
    """The fit and the resampler with rows of padding, unless that would change the draws."""
    padded_fit = padded(fitted)
    if padded_fit is fitted or not has_stable_prefixes(key):
        return fitted, resampler
    moments = padded_fit.problem.moments
    padded_resampler = resampler.padded(
        moments.rows, padded_fit.problem.cov.sampling.unit_count(moments)
    )
    return (fitted, resampler) if padded_resampler is None else (padded_fit, padded_resampler)


def _population_moments(fitted: Fitted, scheme: Scheme) -> Moments:
    """The moments to draw from."""
    moments, estimate = fitted.problem.moments, fitted.estimate
    if scheme != "recentered":
        return moments
    # A moment that rests on few units must stay zero on the others, or refits would not detect it.
    # An efficient fit leaves an imposed one a mean that is tiny, but seldom zero.
    screen, mean = known((estimate.screen, estimate.mean))
    stays = screen.thin
    if fitted.method.is_efficient and screen.repair is not None:
        stays = stays | screen.repair.imposed
    return recentring.recentred(moments, owned(np.where(stays, 0, mean)))


@compiling.jit
def _draw(resampler: Resampler, key: Array, moments: Moments) -> Moments:
    return resampler.draw(key, moments)


def _replication(
    fitted: Fitted,
    moments: Moments,
    resampler: Resampler,
    key: Array,
    no_variance: np.ndarray,
    small_sample: bool,
) -> dict[str, Array]:
    figures = refit(fitted, _draw(resampler, key, moments), small_sample)
    # A sample of very few distinct clusters can have zero standard errors, and so no t-ratios.
    lost_variance = jnp.any(figures.diagnostics.no_variance & ~no_variance)
    lost_variance &= figures.status == Status.CONVERGED
    return {
        "estimates": figures.estimates,
        "std_errors": figures.flat_std_errors,
        "j_stat": figures.j_test.stat,
        "status": first_failure(
            (lost_variance, Status.SINGULAR_COVARIANCE), otherwise=figures.status
        ),
    }


def _report_failures(outcome: Bootstrap) -> None:
    counts = Counter(Status(code).name for code in outcome.draws["status"].tolist() if code)
    causes = ", ".join(f"{name} {count}" for name, count in counts.most_common())
    text = f"{outcome.failures} of {outcome.reps} bootstrap fits failed ({causes})."
    if outcome.failures and outcome.reps - outcome.failures < 2:
        raise ConvergenceError(f"{text} The sample is too small for this model to be resampled.")
    if outcome.failures > outcome.reps / 100:
        text += " They are left out, so the intervals may be too short."
        warn(text)
    if np.asarray(outcome.result.diagnostics.at_bound).any():
        text = "The estimate is on a bound, where the bootstrap is not consistent."
        warn(text)


@checks_keywords
def bootstrap(
    result: Result,
    *,
    key: Key,
    reps: int = 999,
    scheme: Scheme | None = None,
    block_length: int | None = None,
    progress: bool | None = None,
    checkpoint: FilePath | None = None,
    client: "distributed.Client | None" = None,
    batch_size: int | None = None,
    vectorize: bool | None = None,
    workers: int | None = None,
) -> Bootstrap:
    """Repeat the whole fit on resampled data, for percentile-t intervals and a p-value for J.

    What is drawn follows the result's `cov`: observations, clusters, or for a time series circular
    blocks of rows. Frequencies count as that many rows, and a sampling weight is drawn with its
    row. The last six options are those of `monte_carlo`.

    Args:
        result: A fit by any method.
        key: A random key, or a seed.
        reps: The number of replications.
        scheme: How the moments are made to hold in the population that is sampled. `"recentered"`
            uses g_i(θ) - ḡ(θ̂) (Hall and Horowitz, 1996). `"implied"` draws with the implied
            probabilities (Brown and Newey, 2002). `"plain"` does neither (Lee, 2014), and is the
            default after `se="misspecification"`; otherwise the default is `"recentered"`.
        block_length: For a time series. The default is n^(1/3), or any bandwidth that is larger.

    Example:
        >>> import gmmjax as gj, numpy as np
        >>> result = gj.fit(lambda mean, x: x - mean, np.arange(100.0), 0)
        >>> low, high = gj.bootstrap(result, key=0).conf_int()[0]
        >>> print(43 < low < 45 and 54 < high < 56)
        True
    """
    fitted = model_of(result)
    guards.require_result(result)
    guards.require_converged(result, "The bootstrap")
    if scheme is None:
        scheme = "plain" if fitted.se == "misspecification" else "recentered"
    scheme = choose("scheme", scheme, _SCHEMES)
    resampler = _resampler(fitted, scheme, block_length)
    units = resampler.words
    fitted, resampler = _pad_if_draws_unchanged(fitted, resampler, as_key(key))
    moments = _population_moments(fitted, scheme)
    # As arrays, the resampler's counts are arguments, so samples of other sizes share the program.
    resampler = jax.tree.map(owned, resampler)
    no_variance = np.asarray(result.diagnostics.no_variance)[result._layout.free]
    draws = replicate(
        lambda key: _replication(
            fitted, moments, resampler, key, no_variance, result.df_resid is not None
        ),
        key=key,
        reps=reps,
        progress=progress,
        checkpoint=checkpoint,
        client=client,
        batch_size=batch_size,
        vectorize=vectorize,
        workers=workers,
    )
    for field, fixed in (("estimates", result.estimates), ("std_errors", result.flat_std_errors)):
        full = np.tile(np.asarray(fixed), (reps, 1))
        full[:, result._layout.free] = draws[field]
        draws[field] = full
    outcome = Bootstrap(result, scheme, units, draws)
    _report_failures(outcome)
    return outcome
