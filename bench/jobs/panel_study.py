"""The whole dynamic-panel study, once, with its compilation. Its table is kept."""

from pathlib import Path
from typing import Any

from bench.job import Answer, Job, Task
from bench.jobs import _panel

LENGTHS, REPS = range(3, 12), 10_000
TABLE = Path("build/panel-study.csv")


def with_gmmjax() -> Task:
    from gmmjax.studies import panel

    def answer(table: Any) -> Answer:
        TABLE.parent.mkdir(exist_ok=True)
        table.to_csv(TABLE)
        return _panel.gmmjax_answer(LENGTHS)

    return Task(lambda: panel.table(LENGTHS, reps=REPS, progress=False), answer)


JOB = Job(
    f"The whole panel study, {len(LENGTHS) * REPS:,} replications",
    {"gmmjax": with_gmmjax, "numpy": _panel.numpy_program(LENGTHS, REPS)},
    repeats=0,
)
