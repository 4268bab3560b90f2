"""The benchmarks. To add one, add a file here that defines `JOB`, a `bench.job.Job`.

Import each program inside the function that prepares its task, so that no process pays for
another's libraries. Files whose names start with an underscore are helpers.
"""

import importlib
import pkgutil

from bench.job import Job


def names() -> list[str]:
    return sorted(m.name for m in pkgutil.iter_modules(__path__) if not m.name.startswith("_"))


def load(name: str) -> Job:
    return importlib.import_module(f"{__name__}.{name}").JOB
