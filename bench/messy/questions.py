"""What is asked of a fit, whether gmmjax or the oracle answers."""

from dataclasses import replace

import numpy as np

from bench.messy.designs import Design
from bench.messy.oracle.model import Sample

NULL = {"x": 0.55, "w1": 0.25}
LEVEL = 0.99  # of a confidence set, so that few are empty
BREAK = 70  # the first row of the second regime
NUDGE = 0.02  # how far from the estimate of x a quasi-posterior is evaluated


def suspect(design: Design) -> str:
    """The instrument whose moment is singled out."""
    if design.entry == "panel":
        return "w3"
    # A trusted copy of z1 would stand in for it, which leaves a C test nothing to test.
    return "z2" if design.repeated and design.inference == "c_test" else "z1"


def rival(design: Design) -> Design:
    """The other fit of a Hausman test."""
    if design.entry == "panel":
        return replace(
            design, method="onestep", se="sandwich", is_collapsed=not design.is_collapsed
        )
    rare = "" if "instrument" in design.rare else design.rare
    return replace(design, method="onestep", se="sandwich", is_exact=True, rare=rare)


def reweighting(sample: Sample) -> np.ndarray:
    """A direction for the logarithms of the weights, which leaves their sum unchanged.

    It is a function of each observation's outcome, so it follows the rows into any order.
    """
    direction = np.cos(100 * np.abs(np.nan_to_num(sample.y)).sum(axis=1))
    return direction - np.average(direction, weights=sample.weights)
