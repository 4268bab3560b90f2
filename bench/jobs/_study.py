"""What the Monte Carlo jobs share. They are timed in processor time, so cores count equally.

NumPy and JAX draw different numbers. The answers are compared afterwards, on a few samples that
NumPy draws and both programs fit.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from bench.job import Answer, Job, Task

_COMMON_SAMPLES = 3

Fits = list[tuple[Any, Any]]  # each estimator's estimates and errors


def _answer(fits: list[Fits]) -> Answer:
    pairs = [pair for sample in fits for pair in sample]
    return [np.ravel(x) for x, _ in pairs], [np.ravel(x) for _, x in pairs]


def tune_numpy() -> None:
    """Its fastest settings for many small problems."""
    from threadpoolctl import threadpool_limits

    threadpool_limits(1)
    # Once glibc has freed a block this large, it keeps smaller ones for reuse. Until then each
    # array of moments is a fresh mapping, whose page faults can take half of the time.
    np.ones(3_000_000)


def job(
    title: str,
    reps: int,
    with_jax: Callable[[], tuple[Callable[..., Any], dict[str, Callable[..., Any]]]],
    simulate: Callable[[np.random.Generator], Any],
    estimate: Callable[[Any], Fits],
) -> Job:
    """`with_jax` returns a simulator and estimators. The last two are the NumPy program."""

    def common() -> list[Any]:
        return [simulate(np.random.default_rng(seed)) for seed in range(_COMMON_SAMPLES)]

    def with_gmmjax() -> Task:
        import gmmjax as gj

        simulator, estimators = with_jax()

        def answer(study: gj.Study) -> Answer:
            assert not any(draws["status"].any() for draws in study.draws.values())
            results = [[fit(data) for fit in estimators.values()] for data in common()]
            return _answer(
                [[(x.estimates, np.sqrt(np.diag(x.vcov))) for x in row] for row in results]
            )

        def run() -> gj.Study:
            return gj.monte_carlo(simulator, estimators, key=0, reps=reps, progress=False)

        return Task(run, answer, reps)

    def with_numpy() -> Task:
        tune_numpy()

        def run() -> None:
            rng = np.random.default_rng(0)
            for _ in range(reps):
                estimate(simulate(rng))

        return Task(run, lambda _: _answer([estimate(data) for data in common()]), reps)

    programs = {"gmmjax": with_gmmjax, "numpy": with_numpy}
    return Job(f"{title}, each replication", programs, repeats=1, in_processor_time=True)
