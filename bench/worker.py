"""Measures one program on one job, in this process: `python -m bench.worker JOB PROGRAM FILE`."""

import json
import os
import resource
import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bench import jobs
from bench.job import SUBJECT, Job, NotInstalled, Task

EXIT_NOT_INSTALLED = 77


@dataclass(frozen=True)
class Measurement:
    """`cores` is processor time over elapsed time, in the repeated calls if there are any."""

    first_seconds: float
    repeat_seconds: float | None
    peak_bytes: int
    cores: float
    estimates: list[float]
    std_errors: list[float]


def measure(task: Task, job: Job) -> Measurement:
    clock = _processor_seconds if job.in_processor_time else time.perf_counter
    output, first, cores = _time_calls(task, 1, clock, task.first_seconds)
    repeat = None
    if job.repeats:
        output, repeat, cores = _time_calls(task, job.repeats, clock, task.repeat_seconds)
    peak = peak_bytes()  # Before the answer, which may run fits of its own.
    estimates, std_errors = (np.ravel(part).tolist() for part in task.answer(output))
    return Measurement(first, repeat, peak, cores, estimates, std_errors)


def _time_calls(
    task: Task, calls: int, clock: Callable[[], float], own_clock: Callable[[Any], float] | None
) -> tuple[Any, float, float]:
    """The last output, the median seconds for each replication, and the cores kept busy."""
    seconds = []
    began, processor = time.perf_counter(), _processor_seconds()
    for _ in range(calls):
        output = None  # Free the previous output, or it would count towards the peak.
        called = clock()
        output = task.run()
        seconds.append(own_clock(output) if own_clock else clock() - called)
    cores = (_processor_seconds() - processor) / (time.perf_counter() - began)
    return output, statistics.median(seconds) / task.count, cores


def _processor_seconds() -> float:
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def peak_bytes() -> int:
    """The largest resident size of this process or a child, with its imports and data."""
    processes = (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    peak = max(resource.getrusage(who).ru_maxrss for who in processes)
    return peak if sys.platform == "darwin" else peak * 1024


def main(name: str, program: str, file: str) -> int:
    job = jobs.load(name)
    try:
        task = job.programs[program]()
    except (ModuleNotFoundError, NotInstalled) as error:
        if program == SUBJECT:
            raise
        print(error, file=sys.stderr)
        return EXIT_NOT_INSTALLED
    Path(file).write_text(json.dumps(asdict(measure(task, job))))
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
