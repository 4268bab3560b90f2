"""Compares measurements and writes them as a Markdown table."""

import os
import platform
from importlib import metadata

import numpy as np

from bench.job import SUBJECT, Job
from bench.runner import Outcome
from bench.worker import Measurement

COLUMNS = [
    "Job",
    "Program",
    "First call",
    "Repeated call",
    "Peak memory",
    "Cores used",
    "First-call ratio",
    "Repeated-call ratio",
    "Answers",
]
LEGEND = """\
A ratio is the peer's time over gmmjax's. It is given only where cores count equally: with
--one-core, and for the jobs that are timed in processor time, as the `study_` ones are. Times leave
out imports and making the data; memory includes both. Cores used is processor time over elapsed
time. The gap between two answers is the larger of the estimates' distance in standard errors and
the errors' relative difference."""


def header(*, one_core: bool) -> str:
    cores = "pinned to one core" if one_core else f"{os.cpu_count()} cores"
    machine = f"{platform.system()} {platform.machine()}, {cores}"
    software = f"Python {platform.python_version()}, jax {metadata.version('jax')}"
    return f"{machine}; {software}.\n\n{_line(COLUMNS)}\n{'|---' * len(COLUMNS)}|"


def rows(job: Job, outcomes: dict[str, Outcome], *, one_core: bool) -> str:
    ours = outcomes.get(SUBJECT)
    lines = []
    for program, outcome in outcomes.items():
        if not isinstance(outcome, Measurement):
            cells = [*[""] * 6, outcome]
        elif program == SUBJECT or not isinstance(ours, Measurement):
            cells = [*_costs(outcome), "", "", "" if _is_finite(outcome) else "NOT FINITE"]
        else:
            ratios = _ratios(outcome, ours) if one_core or job.in_processor_time else ["", ""]
            cells = [*_costs(outcome), *ratios, _agreement(outcome, ours, job.tolerance)]
        lines.append(_line(["" if lines else job.title, program, *cells]))
    return "\n".join(lines)


def passed(job: Job, outcomes: dict[str, Outcome]) -> bool:
    """Whether every installed program ran, and gave the same finite answer as gmmjax."""
    ours = outcomes.get(SUBJECT)
    measured = [outcome for outcome in outcomes.values() if isinstance(outcome, Measurement)]
    if "failed" in outcomes.values() or not all(map(_is_finite, measured)):
        return False
    return not isinstance(ours, Measurement) or all(gap(m, ours) <= job.tolerance for m in measured)


def gap(peer: Measurement, ours: Measurement) -> float:
    """The largest difference in an estimate or an error, in units of our standard errors."""
    if len(peer.estimates) != len(ours.estimates):
        return np.inf
    difference = np.subtract([peer.estimates, peer.std_errors], [ours.estimates, ours.std_errors])
    return float(np.max(np.abs(difference) / ours.std_errors))


def _is_finite(measurement: Measurement) -> bool:
    return bool(np.isfinite(measurement.estimates + measurement.std_errors).all())


def _costs(measurement: Measurement) -> list[str]:
    return [
        _duration(measurement.first_seconds),
        _duration(measurement.repeat_seconds),
        f"{measurement.peak_bytes / 1e9:.2f} GB",
        f"{measurement.cores:.1f}",
    ]


def _ratios(peer: Measurement, ours: Measurement) -> list[str]:
    first = _ratio(peer.first_seconds, ours.first_seconds)
    return [first, _ratio(peer.repeat_seconds, ours.repeat_seconds)]


def _agreement(peer: Measurement, ours: Measurement, tolerance: float) -> str:
    distance = gap(peer, ours)
    return f"{'agree' if distance <= tolerance else 'DIFFER'}, gap {distance:.0e}"


def _duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    return f"{_rounded(seconds * 1e3)} ms" if seconds < 1 else f"{_rounded(seconds)} s"


def _ratio(peer: float | None, ours: float | None) -> str:
    return "" if peer is None or ours is None else f"{_rounded(peer / ours)}×"


def _rounded(value: float) -> str:
    return f"{value:.3g}" if value < 100 else f"{value:,.0f}"


def _line(cells: list[str]) -> str:
    return f"| {' | '.join(cells)} |"
