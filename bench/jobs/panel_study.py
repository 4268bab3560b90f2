"""The whole dynamic-panel study, once, with its compilation."""

from bench.job import Job, Task
from bench.jobs import _panel

LENGTHS, REPS = range(3, 12), 10_000


def with_gmmjax() -> Task:
    from gmmjax.studies import panel

    def run() -> None:
        for periods in LENGTHS:
            panel.run(
                periods, reps=REPS, estimators=_panel.ESTIMATORS, seed=periods, progress=False
            ).summary()

    return Task(run, answer=lambda _: _panel.gmmjax_answer(LENGTHS))


JOB = Job(
    f"The whole panel study, {len(LENGTHS) * REPS:,} replications",
    {"gmmjax": with_gmmjax, "numpy": _panel.numpy_program(LENGTHS, REPS)},
    repeats=0,
)
