"""The generalised method of moments and empirical likelihood on JAX."""

import importlib
import os
from typing import TYPE_CHECKING, Any

import jax

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

from gmmjax._covariance.cluster import Cluster
from gmmjax._covariance.hac import HAC
from gmmjax._covariance.homoskedastic import Homoskedastic
from gmmjax._covariance.robust import Robust
from gmmjax._errors import (
    ConvergenceError,
    GMMError,
    GMMWarning,
    IdentificationError,
    InputError,
    Status,
)
from gmmjax._estimators.cue import CUE
from gmmjax._estimators.gmm import Iterated, OneStep, TwoStep
from gmmjax._estimators.kclass import LIML
from gmmjax._estimators.selection import Selection
from gmmjax._estimators.solver import Solver
from gmmjax._estimators.tilting import EL, ET, ETEL, CressieRead
from gmmjax._families import *  # noqa: F403
from gmmjax._fit import fit, with_se
from gmmjax._inference import *  # noqa: F403
from gmmjax._inputs.wrappers import Instrumented, WholeSample
from gmmjax._layers import criterion, long_run_cov, tilt
from gmmjax._results.hypothesis import TestResult
from gmmjax._results.result import Result
from gmmjax._results.tables import table
from gmmjax._simulation.monte_carlo import monte_carlo
from gmmjax._simulation.study import Study

if TYPE_CHECKING:
    from gmmjax import datasets, models, plots, studies

__version__ = "0.1.0"


def __getattr__(name: str) -> Any:
    """Import the public subpackages on first use, since they bring pandas and the like."""
    if name in ("datasets", "models", "plots", "studies"):
        return importlib.import_module(f"gmmjax.{name}")
    raise AttributeError(f"module 'gmmjax' has no attribute {name!r}")
