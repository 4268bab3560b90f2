"""The generalised method of moments and empirical likelihood on JAX."""

import importlib
import os
import sys
from types import ModuleType
from typing import TYPE_CHECKING

import jax

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

from gmmjax._covariance.base import Covariance
from gmmjax._covariance.cluster import Cluster
from gmmjax._covariance.cosines import EWC
from gmmjax._covariance.hac import HAC
from gmmjax._covariance.homoskedastic import Homoskedastic
from gmmjax._covariance.moving_average import MovingAverage
from gmmjax._covariance.robust import Robust
from gmmjax._differentiable import Tilt, criterion, long_run_cov, tilt
from gmmjax._errors import (
    ConvergenceError,
    GMMError,
    GMMWarning,
    IdentificationError,
    InputError,
    Status,
)
from gmmjax._estimators.base import Method
from gmmjax._estimators.cue import CUE
from gmmjax._estimators.gel.family import EL, ET, ETEL, CressieRead
from gmmjax._estimators.gmm import Iterated, OneStep, TwoStep
from gmmjax._estimators.kclass import LIML
from gmmjax._estimators.regularized import Diagonal, Regularized
from gmmjax._estimators.selection import Selection
from gmmjax._fit.fit import fit, with_se
from gmmjax._fit.solver import Solver
from gmmjax._inference.diagnostics.fragility import Fragility, fragility
from gmmjax._inference.diagnostics.influence import influence
from gmmjax._inference.diagnostics.sensitivity import sensitivity
from gmmjax._inference.hypothesis.delta import delta_method
from gmmjax._inference.hypothesis.hausman import hausman_test
from gmmjax._inference.hypothesis.nonnested import nonnested_test
from gmmjax._inference.hypothesis.restrictions import distance_test, lm_test
from gmmjax._inference.hypothesis.specification import (
    c_test,
    moment_tests,
    overid_test,
    selection_criteria,
)
from gmmjax._inference.hypothesis.stability import StabilityTest, stability_test
from gmmjax._inference.hypothesis.wald import wald_test
from gmmjax._inference.quasi_bayes.posterior import Posterior, quasi_bayes, quasi_log_density
from gmmjax._inference.resampling.bootstrap import Bootstrap, bootstrap
from gmmjax._inference.resampling.wild import wild_test
from gmmjax._inference.weak_id.rank import rank_test
from gmmjax._inference.weak_id.robust_tests import weak_id_test
from gmmjax._inference.weak_id.sets import ConfidenceSet, confidence_set
from gmmjax._inputs.weights import SamplingWeights
from gmmjax._inputs.wrappers import Instrumented, WholeSample
from gmmjax._instruments.bases import polynomial_basis, spline_basis
from gmmjax._instruments.optimal import efficiency_bound, optimal_instruments
from gmmjax._results.comparison import table
from gmmjax._results.diagnostics import Diagnostics
from gmmjax._results.estimates import Estimates
from gmmjax._results.hypothesis import TestResult
from gmmjax._results.result import Result
from gmmjax._results.summary import Summary
from gmmjax._simulation.monte_carlo import monte_carlo
from gmmjax._simulation.study import Study
from gmmjax._structural.indirect import indirect_inference
from gmmjax._structural.losses import score
from gmmjax._structural.minimum_distance import minimum_distance
from gmmjax._structural.sequential import calibrate, sequential
from gmmjax._structural.simulated import simulated_moments

if TYPE_CHECKING:
    from gmmjax import datasets as datasets
    from gmmjax import models as models
    from gmmjax import plots as plots
    from gmmjax import studies as studies

__version__ = "0.2.0"

__all__ = [
    "CUE",
    "EL",
    "ET",
    "ETEL",
    "EWC",
    "HAC",
    "LIML",
    "Bootstrap",
    "Cluster",
    "ConfidenceSet",
    "ConvergenceError",
    "Covariance",
    "CressieRead",
    "Diagnostics",
    "Diagonal",
    "Estimates",
    "Fragility",
    "GMMError",
    "GMMWarning",
    "Homoskedastic",
    "IdentificationError",
    "InputError",
    "Instrumented",
    "Iterated",
    "Method",
    "MovingAverage",
    "OneStep",
    "Posterior",
    "Regularized",
    "Result",
    "Robust",
    "SamplingWeights",
    "Selection",
    "Solver",
    "StabilityTest",
    "Status",
    "Study",
    "Summary",
    "TestResult",
    "Tilt",
    "TwoStep",
    "WholeSample",
    "bootstrap",
    "c_test",
    "calibrate",
    "confidence_set",
    "criterion",
    "delta_method",
    "distance_test",
    "efficiency_bound",
    "fit",
    "fragility",
    "hausman_test",
    "indirect_inference",
    "influence",
    "lm_test",
    "long_run_cov",
    "minimum_distance",
    "moment_tests",
    "monte_carlo",
    "nonnested_test",
    "optimal_instruments",
    "overid_test",
    "polynomial_basis",
    "quasi_bayes",
    "quasi_log_density",
    "rank_test",
    "score",
    "selection_criteria",
    "sensitivity",
    "sequential",
    "simulated_moments",
    "spline_basis",
    "stability_test",
    "table",
    "tilt",
    "wald_test",
    "weak_id_test",
    "wild_test",
    "with_se",
]

# A pickle names the module of each class in it, so modules that have moved keep their old names.
_MOVED = {
    "_estimators.solver": "_fit.solver",
    "_estimators.tilting": "_estimators.gel.family",
    "_families.bases": "_instruments.bases",
    "_inference.bayes": "_inference.quasi_bayes.posterior",
    "_inference.bootstrap": "_inference.resampling.bootstrap",
    "_inference.delta": "_results.estimates",
    "_inference.influence": "_inference.diagnostics.fragility",
    "_inference.sets": "_inference.weak_id.sets",
    "_inference.stability": "_inference.hypothesis.stability",
    "_layers": "_differentiable",
}
sys.modules.update({f"gmmjax.{old}": sys.modules[f"gmmjax.{new}"] for old, new in _MOVED.items()})

_SUBPACKAGES = ("datasets", "models", "plots", "studies")


def __getattr__(name: str) -> ModuleType:
    """Import the public subpackages on first use, since they bring pandas and the like."""
    if name in _SUBPACKAGES:
        return importlib.import_module(f"gmmjax.{name}")
    raise AttributeError(f"module 'gmmjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_SUBPACKAGES, "__version__"]
