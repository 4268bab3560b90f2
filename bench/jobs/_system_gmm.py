"""Two-step system GMM on a simulated panel, with all lags of two variables as instruments."""

import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from bench.job import NotInstalled, Task

PERIODS = 10


def table(units: int) -> Any:
    """y = 0.5 L1.y + x + effect + error, where x responds to the effect and the error."""
    import pandas as pd

    rng = np.random.default_rng(0)
    effect = rng.normal(size=units)
    y, x, rows = np.zeros(units), np.zeros(units), []
    for year in range(-30, PERIODS):
        error = rng.normal(size=units)
        x = 0.6 * x + 0.2 * effect + 0.3 * error + rng.normal(size=units)
        y = 0.5 * y + x + effect + error
        if year >= 0:
            rows.append(
                pd.DataFrame({"id": 1 + np.arange(units), "year": 2001 + year, "y": y, "x": x})
            )
    return pd.concat(rows).sort_values(["id", "year"], ignore_index=True)


def gmmjax_program(units: int) -> Callable[[], Task]:
    def prepare() -> Task:
        from gmmjax import models

        data, lags = table(units), {"y": (2, None), "x": (2, None)}

        def run() -> Any:
            result = models.dynamic_panel(
                "y ~ L1.y + x", data, unit="id", time="year", gmm=lags, system=True
            )
            result.summary()
            return result

        return Task(run, lambda r: (r.estimates[:2], np.sqrt(np.diag(r.vcov))[:2]))

    return prepare


def script_program(
    units: int, probe: list[str], command: list[str], suffix: str
) -> Callable[[], Task]:
    """A peer that reads panel.csv, and ends by printing two estimates, their errors and the
    seconds by its own clock, which leaves out its start-up and the reading."""

    def prepare() -> Task:
        if not shutil.which(probe[0]) or subprocess.run(probe, capture_output=True).returncode:
            raise NotInstalled(f"`{' '.join(probe)}` failed")
        text = table(units).to_csv(index=False)

        def run() -> np.ndarray:
            with tempfile.TemporaryDirectory() as folder:
                Path(folder, "panel.csv").write_text(text)
                script = shutil.copy(Path(__file__).with_name(f"system_gmm{suffix}"), folder)
                output = subprocess.check_output([*command, script], cwd=folder, text=True)
            line = next(x for x in reversed(output.splitlines()) if x.startswith("answer"))
            return np.array(line.split()[1:], float)

        def seconds(numbers: np.ndarray) -> float:
            return numbers[4]

        return Task(run, lambda numbers: (numbers[:2], numbers[2:4]), 1, seconds, seconds)

    return prepare
