"""Figures of fits, confidence sets and studies. They need matplotlib, from the `plot` extra.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

from gmmjax.plots._fits import moments, probabilities
from gmmjax.plots._power import power
from gmmjax.plots._profiles import criterion, pvalues
from gmmjax.plots._sampling import coverage, sampling_distribution

__all__ = [
    "coverage",
    "criterion",
    "moments",
    "power",
    "probabilities",
    "pvalues",
    "sampling_distribution",
]
