"""Tests, confidence sets and diagnostics, as functions of a result."""

from gmmjax._inference.bayes import quasi_bayes, quasi_log_density
from gmmjax._inference.delta import delta_method, wald_test
from gmmjax._inference.hausman import hausman_test
from gmmjax._inference.rank import rank_test
from gmmjax._inference.resampling import bootstrap
from gmmjax._inference.restrictions import distance_test, lm_test
from gmmjax._inference.sets import ConfidenceSet, confidence_set
from gmmjax._inference.specification import c_test, moment_tests, overid_test, selection_criteria
from gmmjax._inference.stability import stability_test
from gmmjax._inference.weak import weak_id_test

__all__ = [
    "ConfidenceSet",
    "bootstrap",
    "c_test",
    "confidence_set",
    "delta_method",
    "distance_test",
    "hausman_test",
    "lm_test",
    "moment_tests",
    "overid_test",
    "quasi_bayes",
    "quasi_log_density",
    "rank_test",
    "selection_criteria",
    "stability_test",
    "wald_test",
    "weak_id_test",
]
