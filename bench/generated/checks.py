"""Compare the two paths with each other, and each with JAX's own evaluation of the moments."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import gmmjax as gj
from bench.generated.blocks import Shape
from bench.generated.fits import Fit, fits
from bench.generated.functions import Design, Function, function

# The paths differ in rounding, so at worst one takes a last Newton step that the other finds too
# short to matter. A standard error moves by less than its estimate does, in these units.
_ESTIMATE_TOLERANCE = 1e-4  # in standard errors
_STD_ERROR_TOLERANCE = 1e-4  # relative
# Discontinuous moments fix an estimate only up to the gap between two jumps. That is about 1/n, or
# 1/√n ≈ 0.1 standard errors. Moving so far changes a few of the rows in the differences behind G.
_JUMPING_ESTIMATE_TOLERANCE = 0.1
_JUMPING_STD_ERROR_TOLERANCE = 0.05
# The blocks' loops and cancellations leave errors of up to 1e-13 in a row's moments.
_MEAN_TOLERANCE = 1e-10  # relative to a moment's root mean square
# With this step, those errors become 1e-8 in a central difference, and truncation adds 1e-10.
_STEP = 1e-5  # in the parameter's unit
_JACOBIAN_TOLERANCE = 1e-6  # relative to the root mean square of the rows' derivatives

# Where there is no solution, rounding decides which of these ends the search.
_HOPELESS = {"STALLED", "MAX_STEPS", "UNIDENTIFIED"}


class Report(NamedTuple):
    """What one seed showed.

    Attributes:
        statuses: The outcome of each fit with the shortcuts.
        hopeless: How the paths differ on a fit that was built to fail, and fails on both.
        crashes: Exceptions that both paths raise, and that are not gmmjax's own.
        seconds: Processor time.
    """

    seed: int
    design: Design
    statuses: list[str]
    disagreements: list[str]
    hopeless: list[str]
    crashes: list[str]
    seconds: float


def _is_within(gap: np.ndarray, allowed: np.ndarray) -> bool:
    """False for a NaN."""
    return bool(np.all(np.abs(gap) <= allowed))


def _root_mean_square(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(rows**2, axis=0))


def _found_jumps(result: gj.Result) -> bool:
    bandwidth = result.diagnostics.jump_bandwidth
    return bandwidth is not None and bool(np.any(bandwidth))


def _describe(fit: Fit) -> str:
    if fit.error is None:
        return fit.status
    first_line = str(fit.error).strip().partition("\n")[0]
    return f"{fit.status} ({first_line[:160]})"


def _compare_figures(design: Design, quick: Fit, plain: Fit) -> Iterator[str]:
    """How two converged fits differ."""
    jumps = design.shape == Shape.JUMPING
    for name, tolerance in (
        ("estimates", _JUMPING_ESTIMATE_TOLERANCE if jumps else _ESTIMATE_TOLERANCE),
        ("std_errors", _JUMPING_STD_ERROR_TOLERANCE if jumps else _STD_ERROR_TOLERANCE),
    ):
        ours, theirs = getattr(quick, name), getattr(plain, name)
        if not _is_within(ours - theirs, tolerance * plain.std_errors):
            yield f"{name}: {ours.tolist()} with shortcuts, {theirs.tolist()} plain"


def _compare_with_jax(generated: Function, result: gj.Result) -> Iterator[str]:
    """How a converged fit's mean moments and Jacobian differ from those of the function itself."""
    design, theta = generated.design, np.asarray(result.estimates)

    def rows_at(point: np.ndarray) -> np.ndarray:
        return np.asarray(generated.evaluate(point, generated.data))

    rows = rows_at(theta)
    reported, mean = np.asarray(result.mean_moments), rows.mean(axis=0)
    if not _is_within(reported - mean, _MEAN_TOLERANCE * _root_mean_square(rows)):
        yield f"mean_moments: {reported.tolist()}, but JAX gives {mean.tolist()}"
    if design.shape == Shape.JUMPING:
        return

    # The Jacobian of exponential tilting weights the rows by their implied probabilities.
    weights = None if result.probabilities is None else np.asarray(result.probabilities)
    step = _STEP * design.parameter_unit
    for column, shift in enumerate(step * np.eye(len(theta))):
        forward = (rows_at(theta + shift) - rows) / step
        backward = (rows - rows_at(theta - shift)) / step
        central = (forward + backward) / 2
        allowed = _JACOBIAN_TOLERANCE * _root_mean_square(central)
        if design.shape == Shape.KINKED:
            # A row with a kink within the step has a derivative between its two differences.
            allowed += np.average(np.abs(forward - backward), axis=0, weights=weights) / 2
        reported = np.asarray(result.jacobian)[:, column]
        expected = np.average(central, axis=0, weights=weights)
        if not _is_within(reported - expected, allowed):
            cause = ", as it took the moments for discontinuous" if _found_jumps(result) else ""
            yield f"jacobian: {reported.tolist()}, not {expected.tolist()}{cause}"


def check(seed: int, design: Design | None = None) -> Report:
    """Fit the seed's function both ways. A `design` replaces the seed's own."""
    began = time.process_time()
    generated = function(seed, design)
    design = generated.design
    quick_fits, plain_fits = fits(generated, plain=False), fits(generated, plain=True)

    disagreements, hopeless, crashes = [], [], []
    for quick, plain in zip(quick_fits, plain_fits, strict=True):
        if quick.status != plain.status:
            is_hopeless = design.flaw is not None and {quick.status, plain.status} <= _HOPELESS
            difference = f"status: {_describe(quick)} with shortcuts, {_describe(plain)} plain"
            (hopeless if is_hopeless else disagreements).append(difference)
        elif quick.status == "CONVERGED":
            disagreements += _compare_figures(design, quick, plain)
        elif quick.error is not None and not isinstance(quick.error, gj.GMMError):
            crashes.append(_describe(quick))
        for path, fit in (("shortcuts", quick), ("plain", plain)):
            if fit.status == "CONVERGED" and fit.result is not None:
                disagreements += [f"{x} ({path})" for x in _compare_with_jax(generated, fit.result)]

    statuses = [fit.status for fit in quick_fits]
    seconds = time.process_time() - began
    return Report(seed, design, statuses, disagreements, hopeless, crashes, seconds)
