"""Bias, coverage and rejection rates over replications, with Monte Carlo standard errors."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gmmjax._errors import Status
from gmmjax._results.tails import critical_value
from gmmjax._typing import Scalar

_Z95 = 1.96  # the normal quantile of a two-sided 95% interval


class _Statistic(NamedTuple):
    """A figure from the replications, with its Monte Carlo standard error."""

    value: float
    mcse: float


def _mean(values: np.ndarray) -> _Statistic:
    if len(values) < 2:
        return _Statistic(float(values[0]) if len(values) else np.nan, np.nan)
    return _Statistic(float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values))))


def _median(values: np.ndarray) -> _Statistic:
    """The median. Its standard error comes from the order statistics of a 95% interval."""
    if not len(values):
        return _Statistic(np.nan, np.nan)
    # The share of the values below the true median has a standard error of 1 / (2√n).
    half_width = min(_Z95 / 2 / np.sqrt(len(values)), 0.5)
    low, middle, high = np.quantile(values, [0.5 - half_width, 0.5, 0.5 + half_width])
    return _Statistic(float(middle), float((high - low) / (2 * _Z95)))


def _root_mean_square(values: np.ndarray) -> _Statistic:
    """The root mean square. Its standard error is from the mean square's, by the delta method."""
    square = _mean(values**2)
    root = square.value**0.5
    return _Statistic(root, square.mcse / (2 * root or np.nan))


def _share_below(values: np.ndarray, limits: Scalar) -> _Statistic:
    known = ~np.isnan(values - limits)
    return _mean(np.asarray(values < limits)[known].astype(float))


def _with_mcse(**figures: _Statistic) -> dict[str, float]:
    values = {name: figure.value for name, figure in figures.items()}
    return values | {f"{name}_mcse": figure.mcse for name, figure in figures.items()}


def estimator_row(
    draws: Mapping[str, np.ndarray], index: int, truth: float
) -> dict[str, str | float]:
    """The row of `Study.summary` for one parameter."""
    converged = draws["status"] == Status.CONVERGED
    error, se = draws["estimates"][converged, index] - truth, draws["std_errors"][converged, index]
    df = draws["df_resid"][converged] if "df_resid" in draws else None
    median = _median(error)
    median_se = _median(se).value or np.nan
    causes = Counter(Status(code).name for code in draws["status"][~converged].tolist())
    figures = _with_mcse(
        bias=_mean(error),
        median_bias=median,
        relative_median_bias=_Statistic(median.value / median_se, median.mcse / median_se),
        median_abs_error=_median(np.abs(error)),
        rmse=_root_mean_square(error),
        coverage90=_share_below(np.abs(error), critical_value(0.90, df) * se),
        coverage95=_share_below(np.abs(error), critical_value(0.95, df) * se),
        j_rejection=_share_below(draws["j_pvalue"][converged], 0.05),
    )
    return {
        "truth": truth,
        "reps": len(converged),
        "failures": int(np.sum(~converged)),
        "failure_causes": ", ".join(f"{name} {n}" for name, n in causes.most_common()),
        **figures,
    }


def rejection_row(pvalues: np.ndarray, size: float) -> dict[str, float]:
    """A row of `Study.rejections`."""
    limit = size * (1 + 1e-6)  # a bootstrap p-value can be the size itself, and then rejects
    counts = {"reps": len(pvalues), "failures": int(np.isnan(pvalues).sum())}
    return counts | _with_mcse(rejection=_share_below(pvalues, limit))
