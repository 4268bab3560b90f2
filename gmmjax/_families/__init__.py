"""Estimators that are built from one or more fits."""

from gmmjax._estimators.regularized import Diagonal, Regularized
from gmmjax._families.bases import polynomial_basis, spline_basis
from gmmjax._families.conditional import efficiency_bound, optimal_instruments
from gmmjax._families.distance import minimum_distance
from gmmjax._families.losses import score
from gmmjax._families.simulated import indirect_inference, simulated_moments
from gmmjax._families.stages import calibrate, sequential
from gmmjax._inference.influence import fragility, influence
from gmmjax._inference.sensitivity import sensitivity

__all__ = [
    "Diagonal",
    "Regularized",
    "calibrate",
    "efficiency_bound",
    "fragility",
    "indirect_inference",
    "influence",
    "minimum_distance",
    "optimal_instruments",
    "polynomial_basis",
    "score",
    "sensitivity",
    "sequential",
    "simulated_moments",
    "spline_basis",
]
