"""What the dynamic-panel jobs share.

Simulation is part of the timed work, and NumPy and JAX draw different numbers. So the answers
are compared afterwards, on a few seeded panels that every program fits.
"""

from collections.abc import Callable, Iterable

import numpy as np

from bench import panel_numpy
from bench.job import Answer, Task
from bench.jobs._study import tune_numpy

ESTIMATORS = ("twostep", "et")
COMMON_PANELS = 5


def common_panels(lengths: Iterable[int]) -> list[np.ndarray]:
    """Panels shaped (periods, units)."""
    rng = np.random.default_rng(0)
    return [panel_numpy.simulate(rng, periods) for periods in lengths for _ in range(COMMON_PANELS)]


def split(rows: np.ndarray) -> Answer:
    """From rows of (two-step, its error, ET, its error), the estimates and the errors."""
    return rows[:, 0::2], rows[:, 1::2]


def gmmjax_answer(lengths: Iterable[int]) -> Answer:
    from gmmjax.studies import panel

    fits = [panel.estimate(y.T, estimators=ESTIMATORS) for y in common_panels(lengths)]
    results = [fit[name] for fit in fits for name in ESTIMATORS]
    return [r.estimates for r in results], [np.sqrt(np.diag(r.vcov)) for r in results]


def numpy_program(lengths: Iterable[int], reps: int, count: int = 1) -> Callable[[], Task]:
    """The hand-tuned baseline."""

    def run() -> None:
        for periods in lengths:
            rng = np.random.default_rng(periods)
            for _ in range(reps):
                panel_numpy.replicate(panel_numpy.simulate(rng, periods))

    def answer(_: None) -> Answer:
        return split(np.array([panel_numpy.replicate(y) for y in common_panels(lengths)]))

    def prepare() -> Task:
        tune_numpy()
        return Task(run, answer, count)

    return prepare
