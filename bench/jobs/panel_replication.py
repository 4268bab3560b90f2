"""One replication of the dynamic-panel study at its longest: simulate, two-step, ET, errors."""

import shutil
import subprocess
from pathlib import Path

import numpy as np

from bench.job import Job, NotInstalled, Task
from bench.jobs import _panel

PERIODS, REPS = 11, 1000


def with_gmmjax() -> Task:
    from gmmjax.studies import panel

    return Task(
        lambda: panel.run(PERIODS, reps=REPS, estimators=_panel.ESTIMATORS, seed=0, progress=False),
        answer=lambda _: _panel.gmmjax_answer([PERIODS]),
        count=REPS,
        repeat_seconds=lambda study: study.run_seconds,
    )


def with_r() -> Task:
    """R fits only the common panels, and its own clock leaves out its start-up."""
    probe = ["Rscript", "-e", "library(gmm)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        raise NotInstalled("R with the gmm package was not found")
    panels = _panel.common_panels([PERIODS])
    numbers = " ".join(map(repr, np.ravel(panels).tolist()))
    command = ["Rscript", str(Path(__file__).with_suffix(".R")), *map(str, panels[0].shape)]

    def run() -> np.ndarray:
        return np.loadtxt(subprocess.check_output(command, input=numbers, text=True).splitlines())

    def seconds(rows: np.ndarray) -> float:
        return rows[:, 4].sum()

    return Task(run, lambda rows: _panel.split(rows[:, :4]), len(panels), seconds, seconds)


JOB = Job(
    f"Panel study, T = {PERIODS}, each replication",
    {
        "gmmjax": with_gmmjax,
        "numpy": _panel.numpy_program([PERIODS], REPS, count=REPS),
        "R": with_r,
    },
    repeats=2,
    tolerance=1e-2,  # For R's default stopping rules.
)
