"""Simulation studies."""

import time
from collections.abc import Callable
from typing import TYPE_CHECKING

from gmmjax._keywords import checks_keywords
from gmmjax._results.tails import chi2_tail
from gmmjax._simulation import points as grid_points
from gmmjax._simulation import truth as true_values
from gmmjax._simulation.experiment import Estimators, Experiment, noting_point
from gmmjax._simulation.points import GridValues
from gmmjax._simulation.replicate import run
from gmmjax._simulation.study import Study, join_points
from gmmjax._simulation.tasks import Schedule, scheduled
from gmmjax._typing import Data, FilePath, Key, Params

if TYPE_CHECKING:
    import distributed


@checks_keywords
def monte_carlo(
    simulate: Callable[..., Data],
    estimators: Estimators,
    *,
    key: Key,
    reps: int,
    truth: Params | Callable[..., Params] | None = None,
    grid: GridValues | None = None,
    progress: bool | None = None,
    checkpoint: FilePath | None = None,
    client: "distributed.Client | None" = None,
    batch_size: int | None = None,
    vectorize: bool | None = None,
    workers: int | None = None,
) -> Study:
    """Simulate and fit many times, in compiled batches on every local core or device.

    Replication i draws from `jax.random.fold_in(key, i)`, so the draws do not depend on the
    batches, threads, devices or workers, and every point of a grid gets the same keys. Failed fits
    are kept and counted.

    Args:
        simulate: A JAX function from a random key to data. On a grid it is called as
            `simulate(key, **point)`.
        estimators: A dict of functions of the data, or one function that returns a dict, so that
            estimators can share work. Each value is a `Result`, an `Estimates`, a `TestResult` or
            an array. A function also gets those entries of the point that it names as parameters.
        key: A random key, or a seed.
        reps: The number of replications, at each point.
        truth: The true parameters, shaped like `start` or as a dict by name; or a function that
            returns them, and gets those entries of the point that it names.
        grid: A dict from names to lists of values. The study runs at every combination. Floats are
            traced where they can be, and share a program; other values compile one each. In place
            of a list, a dict gives each value a label.
        progress: Whether to show a progress bar. By default one appears after two seconds, unless
            the environment variable `TQDM_DISABLE` is set.
        checkpoint: A folder for finished batches. The same call resumes from it, and a larger
            `reps` extends it.
        client: A `distributed.Client`, to run on a Dask cluster.
        batch_size: Replications in a batch. The default suits the hardware.
        vectorize: Run a batch under `vmap`. The default does so on accelerators only. It has no
            effect with `rbg` keys, whose draws `vmap` would change.
        workers: How many batches run at a time on this machine, if its memory allows, up to 1,024.
            The default is one for each core that the process may use, or for each accelerator.

    Example:
        >>> import gmmjax as gj, jax
        >>> study = gj.monte_carlo(
        ...     lambda key: 1 + jax.random.normal(key, (100,)),
        ...     {"mean": lambda x: gj.fit(lambda mu, x: x - mu, x, 0)},
        ...     key=0, reps=1000, truth=1.0,
        ... )
        >>> print(study.summary()["coverage95"].between(0.93, 0.97).all())
        True
    """
    with scheduled(
        key=key,
        reps=reps,
        batch_size=batch_size,
        vectorize=vectorize,
        progress=progress,
        client=client,
        checkpoint=checkpoint,
        workers=workers,
    ) as schedule:
        return _study(simulate, estimators, truth, grid, schedule)


def _study(
    simulate: Callable[..., Data],
    estimators: Estimators,
    truth: Params | Callable[..., Params] | None,
    grid: GridValues | None,
    schedule: Schedule,
) -> Study:
    began = time.perf_counter()
    points = grid_points.read(grid)
    axes = grid_points.axes_of(points)
    traced = Experiment(simulate, estimators, list(axes)).tasks(points, schedule)
    layouts = {point: layout for task, layout in traced for point in task.points}

    # A fault in `truth` should show before the replications are run.
    known_names = {
        name for _, layout in traced for parameters in layout.names.values() for name in parameters
    }
    truths = {}
    for point, layout in layouts.items():
        with noting_point(point):
            given = true_values.at_point(truth, point)
            truths[point] = true_values.match_to_estimators(
                given, layout.names, layout.fits, known_names
            )
    tracing_seconds = time.perf_counter() - began

    replications = run([task for task, _ in traced], schedule)
    studies = {}
    for point in points:
        draws = {name: replications.draws[point][name] for name in layouts[point].order}
        for name in layouts[point].names:
            fit = draws[name]
            fit.setdefault("j_pvalue", chi2_tail(fit["j_stat"], fit["j_df"]))
        studies[point.labels] = Study(
            draws=draws,
            names=dict(layouts[point].names),
            truth=truths[point],
            compile_seconds=tracing_seconds + replications.compile_seconds,
            run_seconds=replications.run_seconds,
        )
    return join_points(studies, axes)
