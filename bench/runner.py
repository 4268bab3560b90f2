"""Starts a fresh process for each measurement, so that no cache or memory peak carries over."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

from bench.worker import EXIT_NOT_INSTALLED, Measurement

Outcome = Measurement | Literal["not installed", "failed"]


ROOT = Path(__file__).resolve().parents[1]


@contextlib.contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    """A folder with the package as of a commit, beside today's benchmarks."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "gmmjax"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        shutil.copytree(ROOT / "bench", Path(folder) / "bench")
        yield Path(folder)


def with_cache(folder: str) -> dict[str, str]:
    """The environment with this folder as the only cache, so that an empty one hides nothing."""
    own = {"XDG_CACHE_HOME": folder, "GMMJAX_NO_CACHE": "", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    return os.environ | own


def run(name: str, program: str, *, one_core: bool, root: Path = ROOT) -> Outcome:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "measurement.json"
        process = subprocess.run(
            [sys.executable, "-m", "bench.worker", name, program, str(file)],
            cwd=root,
            env=with_cache(folder),
            # Thread pools size themselves on import, so pin before Python starts.
            preexec_fn=_pin_to_one_core if one_core else None,
            stdout=sys.stderr,
        )
        if process.returncode == EXIT_NOT_INSTALLED:
            return "not installed"
        if process.returncode:
            return "failed"
        return Measurement(**json.loads(file.read_text()))


def _pin_to_one_core() -> None:
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
