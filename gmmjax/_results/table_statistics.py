"""The statistics that a table of several results shows below the coefficients."""

from typing import TYPE_CHECKING

import numpy as np

from gmmjax._details import ABSORBED, EFFECTIVE_F, OBSERVATIONS
from gmmjax._results.formatting import format_number
from gmmjax._typing import PyTree

if TYPE_CHECKING:
    from gmmjax._results.result import Result

LABELS = {
    "Units": "Units",
    "n_clusters": "Clusters",
    ABSORBED: ABSORBED,
    "first_stage_f": "First-stage F",
    EFFECTIVE_F: EFFECTIVE_F,
    "moments": "Moments",
    "Instruments": "Instruments",
    "j_stat": "Over-identification test",  # users name this heading in `statistics` and `labels`
    "j_pvalue": "p-value",
    "ar2": "AR(2) p-value",
    "method": "Estimator",
}


def _first_stage_f(result: "Result") -> float | None:
    """The smallest first-stage F of any endogenous regressor, in the most robust form there is."""
    for kind in ("first_stage_conditional:", "first_stage_robust:", "first_stage:"):
        if stats := [test.stat for key, test in result.tests.items() if key.startswith(kind)]:
            return float(np.min(stats))
    return None


def of_result(result: "Result") -> dict[str, str | float | None]:
    """The result's statistics, under the keys that maketables uses."""
    diagnostics, is_overidentified = result.diagnostics, bool(int(result.j_test.df) > 0)
    figures: dict[str, PyTree] = {
        "N": result.details.get(OBSERVATIONS, result.nobs),
        "moments": np.sum(~np.asarray(diagnostics.redundant)),
        "j_stat": result.j_test.stat if is_overidentified else None,
        "j_pvalue": result.j_test.pvalue if is_overidentified else None,
        "n_clusters": None if diagnostics.clusters is None else np.min(diagnostics.clusters),
        "first_stage_f": _first_stage_f(result),
        "method": result._conventions.method,
        "se_type": result._conventions.covariance_kind,
        **result.details,
        **{key: test.pvalue for key, test in result.tests.items()},
    }
    return {
        key: np.asarray(x).item() if np.ndim(x) == 0 else format_number(x)
        for key, x in figures.items()
    }
