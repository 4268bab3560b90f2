"""The bias of GMM in a dynamic panel, after Imbens and Wooldridge (2008, section 7).

The model is y_it = η_i + 0.9 y_i,t-1 + ε_it, observed from its stationary distribution. With T
periods there are (T + 1)(T - 2) / 2 moments, and the bias of two-step GMM grows with their number
relative to its standard error, while that of exponential tilting does not.
"""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

import gmmjax as gj
from gmmjax._errors import import_extra
from gmmjax._keywords import checks_keywords
from gmmjax._typing import FilePath, MethodName
from gmmjax.plots._canvas import Z95, as_label

if TYPE_CHECKING:
    import distributed
    import pandas
    from matplotlib.figure import Figure

__all__ = ["estimate", "figure", "run", "simulate", "table"]

UNITS = 1434
THETA = 0.9
SD_EFFECT = 0.3  # of η
SD_SHOCK = 0.3  # of ε
ESTIMATORS: tuple[MethodName, ...] = ("twostep", "et")


def simulate(key: Array, periods: int, units: int = UNITS) -> Array:
    """Draw one panel, as an array of units × periods."""
    noise = jax.random.normal(key, (periods + 1, units))
    effect, shocks = SD_EFFECT * noise[0], SD_SHOCK * noise[1:]
    first = effect / (1 - THETA) + shocks[0] / jnp.sqrt(1 - THETA**2)

    def period(y: Array, shock: Array) -> tuple[Array, Array]:
        return effect + THETA * y + shock, y

    last, earlier = jax.lax.scan(period, first, shocks[1:])
    return jnp.vstack([earlier, last]).T


def _residuals(theta: Array, y: Array) -> list[Array]:
    """For one unit, the differenced residuals of periods 3 to T, and then those in levels."""
    levels = y[1:] - theta * y[:-1]
    return [*jnp.diff(levels), *levels[1:]]


def _instruments(y: Array) -> list[Array]:
    """Earlier levels for a differenced residual, and the last difference for one in levels."""
    return [*(y[: t - 1] for t in range(2, len(y))), *jnp.diff(y)[:-1]]


MOMENTS = gj.Instrumented(_residuals, _instruments)


def estimate(y: Array, estimators: Sequence[MethodName] = ESTIMATORS) -> dict[str, gj.Result]:
    """Fit one panel by each of these methods of `gj.fit`."""
    return {name: gj.fit(MOMENTS, y, 0.0, method=name) for name in estimators}


def study(
    periods: int,
    fits: Callable[[Array], Mapping[str, gj.Result | gj.TestResult]],
    *,
    seed: int,
    **options: Any,
) -> gj.Study:
    """Run a Monte Carlo study that applies `fits` to the panels of this seed and number of periods.
    `options` go to `gj.monte_carlo`."""
    if periods < 3:
        raise gj.InputError(f"The moments need at least 3 periods, not {periods}.")
    return gj.monte_carlo(
        lambda key: simulate(key, periods),
        fits,
        key=jax.random.fold_in(jax.random.key(seed), periods),
        **options,
    )


@checks_keywords
def run(
    periods: int,
    *,
    reps: int = 10_000,
    estimators: Sequence[MethodName] = ESTIMATORS,
    seed: int = 0,
    progress: bool | None = None,
    checkpoint: FilePath | None = None,
    client: "distributed.Client | None" = None,
    batch_size: int | None = None,
    vectorize: bool | None = None,
    workers: int | None = None,
    **options: object,
) -> gj.Study:
    """Run the study for one number of periods. The options from `progress` on are those of
    `gj.monte_carlo`."""
    return study(
        periods,
        lambda y: estimate(y, estimators),
        seed=seed,
        reps=reps,
        truth=THETA,
        progress=progress,
        checkpoint=checkpoint,
        client=client,
        batch_size=batch_size,
        vectorize=vectorize,
        workers=workers,
    )


@checks_keywords
def table(
    periods: Sequence[int],
    *,
    reps: int = 10_000,
    estimators: Sequence[MethodName] = ESTIMATORS,
    seed: int = 0,
    progress: bool | None = None,
    checkpoint: FilePath | None = None,
    client: "distributed.Client | None" = None,
    batch_size: int | None = None,
    vectorize: bool | None = None,
    workers: int | None = None,
    **options: object,
) -> "pandas.DataFrame":
    """Run the study for each number of periods, and join the summaries in a table indexed by T and
    estimator. The options are those of `run`, except that each T gets a folder of its own inside
    `checkpoint`."""
    import pandas

    def summary(length: int) -> pandas.DataFrame:
        folder = None if checkpoint is None else Path(checkpoint) / f"T{length}"
        one = run(
            length,
            reps=reps,
            estimators=estimators,
            seed=seed,
            progress=progress,
            checkpoint=folder,
            client=client,
            batch_size=batch_size,
            vectorize=vectorize,
            workers=workers,
        )
        return one.summary().droplevel("parameter")

    return pandas.concat({length: summary(length) for length in periods}, names=["T"])


def figure(table: "pandas.DataFrame") -> "Figure":
    """A matplotlib figure of each estimator's bias and coverage against T."""
    fig = import_extra("matplotlib.figure", "plot").Figure(figsize=(9, 3.6), layout="constrained")
    panels = [
        ("relative_median_bias", "Median bias / standard error", 0.0),
        ("coverage90", "Coverage of 90% intervals", 0.9),
    ]
    for axes, (column, title, target) in zip(fig.subplots(1, 2), panels, strict=True):
        for name, rows in table.groupby("estimator", sort=False):
            lengths = rows.index.get_level_values("T")
            half_width = Z95 * rows[f"{column}_mcse"]
            axes.errorbar(
                lengths, rows[column], half_width, marker="o", capsize=2, label=as_label(name)
            )
        axes.axhline(target, color="grey", linestyle=":")
        axes.set(title=title, xlabel="Periods, T", xticks=table.index.unique("T"))
        axes.legend(frameon=False)
    return fig
