"""The one remedy that a summary names when its usual tests are known to reject too often.

The limits are rules of thumb, set between the designs of the size table in which the tests fail and
those in which they hold.
"""

from typing import TYPE_CHECKING

import numpy as np

from gmmjax._details import EFFECTIVE_F, OBSERVATIONS

if TYPE_CHECKING:
    from gmmjax._results.result import Result

# A sample is small below a minimum, or below a number for each overidentifying restriction.
_MIN_CLUSTERS = 50
_CLUSTERS_PER_RESTRICTION = 10
_MIN_PERIODS = 250
_PERIODS_PER_RESTRICTION = 60
_MIN_UNITS_FOR_EL = 250
_EL_UNITS_PER_RESTRICTION = 30
_MAX_BANDWIDTH_SHARE = 0.05  # of the length of the series
_MANY_RESTRICTIONS = 10
_UNITS_PER_RESTRICTION = 100  # with fewer, many moments matter even if they are strong
_MIN_EFFECTIVE_F = 20  # below it many instruments matter, however large the sample


def _is_el_family(result: "Result") -> bool:
    return result.probabilities is not None


def _switch_to_cue(result: "Result") -> str:
    """The words to add to a remedy whose covariance the EL family cannot use."""
    return ' and method="cue"' if _is_el_family(result) else ""


def _for_few_clusters(result: "Result", clusters: np.ndarray, overid_df: int) -> str | None:
    count = clusters.min()
    has_estimated_weight = result._conventions.is_efficient and overid_df > 0
    if has_estimated_weight:
        needed = max(_MIN_CLUSTERS, _CLUSTERS_PER_RESTRICTION * overid_df)
        remedy = f"Fit with gj.Cluster(..., few=True){_switch_to_cue(result)}"
    else:
        needed = _MIN_CLUSTERS
        remedy = "Use gj.wild_test"
    if count >= needed:
        return None
    if len(clusters) > 1:
        remedy += ", clustering in that dimension alone"
    return f"With {count} clusters these tests may reject too often. {remedy}."


def _for_short_series(result: "Result", periods: float, overid_df: int) -> str | None:
    bandwidth = result.diagnostics.bandwidth
    if bandwidth is None:
        return None
    is_short = periods < max(_MIN_PERIODS, _PERIODS_PER_RESTRICTION * overid_df)
    has_long_bandwidth = float(bandwidth) > _MAX_BANDWIDTH_SHARE * periods
    if not (is_short or has_long_bandwidth):
        return None
    return (
        f"With {periods:,.0f} periods, HAC tests reject too often if the moments are persistent. "
        f"Fit with cov=gj.EWC(){_switch_to_cue(result)}."
    )


def _for_many_moments(result: "Result", units: float, overid_df: int) -> str | None:
    conventions = result._conventions
    is_weak = float(result.details.get(EFFECTIVE_F, np.inf)) < _MIN_EFFECTIVE_F
    is_small = units < _UNITS_PER_RESTRICTION * overid_df
    if overid_df < _MANY_RESTRICTIONS or not (is_weak or is_small):
        return None
    if conventions.error_form in ("many", "misspecification"):
        return None
    remedy = 'se="many"' if conventions.allows_many else 'method="cue" with se="many"'
    if OBSERVATIONS in result.details:  # a dynamic panel, where se="many" undercovers too
        remedy = "gj.confidence_set"
    return (
        f"With {overid_df} overidentifying restrictions, these intervals are too short if each "
        f"moment is weak. Use {remedy}."
    )


def _for_small_el_sample(result: "Result", units: float, overid_df: int) -> str | None:
    needed = max(_MIN_UNITS_FOR_EL, _EL_UNITS_PER_RESTRICTION * overid_df)
    if not _is_el_family(result) or units >= needed:
        return None
    return (
        "In a sample this small, likelihood ratios reject too often if the moments are skewed. "
        "Pass `key` to gj.distance_test or gj.overid_test, for a bootstrap p-value."
    )


def note(result: "Result") -> str | None:
    """The first piece of advice that applies to the result, if any does."""
    diagnostics, units = result.diagnostics, float(result.nobs)
    has_tests = result.converged and diagnostics.has_std_errors and np.isfinite(units)
    if result._conventions.error_form is None or not has_tests:
        return None
    if diagnostics.cov_df is not None:  # the tests already allow for the small sample
        return None
    overid_df = int(result.j_test.df)
    if diagnostics.periods is not None:
        return _for_short_series(result, float(diagnostics.periods), overid_df)
    on_clusters = None
    if diagnostics.clusters is not None:
        clusters = np.asarray(diagnostics.clusters)
        units, on_clusters = clusters.min(), _for_few_clusters(result, clusters, overid_df)
    return (
        on_clusters
        or _for_many_moments(result, units, overid_df)
        or _for_small_el_sample(result, units, overid_df)
    )
