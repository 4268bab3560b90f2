"""The coverage of confidence intervals in the dynamic panel of `gmmjax.studies.panel`.

A set from inverting a test covers the truth exactly when the test does not reject it, so each
replication needs one test at the true value and no search for end points.
"""

from typing import TYPE_CHECKING

from jax import Array

import gmmjax as gj
from gmmjax._keywords import checks_keywords
from gmmjax._typing import FilePath, Params
from gmmjax.studies import panel

if TYPE_CHECKING:
    import distributed
    import pandas

__all__ = ["coverage", "run"]


def tests_of_truth(y: Array) -> dict[str, gj.TestResult]:
    """For one panel, test the true coefficient with the test that each kind of interval inverts."""
    fits, truth = panel.estimate(y, ("twostep", "et")), {"theta": panel.THETA}
    return {
        "twostep": gj.wald_test(fits["twostep"], truth),
        "windmeijer": gj.wald_test(gj.with_se(fits["twostep"], "windmeijer"), truth),
        "et": gj.wald_test(fits["et"], truth),
        "lr": gj.distance_test(fits["et"], truth),
        "k": gj.weak_id_test(fits["twostep"], truth, statistic="k"),
    }


@checks_keywords
def run(
    periods: int,
    *,
    reps: int = 10_000,
    seed: int = 0,
    truth: Params | None = None,
    progress: bool | None = None,
    checkpoint: FilePath | None = None,
    client: "distributed.Client | None" = None,
    batch_size: int | None = None,
    vectorize: bool | None = None,
    workers: int | None = None,
    **options: object,
) -> gj.Study:
    """Run the study for one number of periods, on the same panels as `panel.run` with this seed.

    The options from `truth` on are those of `gj.monte_carlo`. The tests are of θ = 0.9 whatever
    `truth` is, since that describes fits and this study keeps none.
    """
    return panel.study(
        periods,
        tests_of_truth,
        seed=seed,
        reps=reps,
        truth=truth,
        progress=progress,
        checkpoint=checkpoint,
        client=client,
        batch_size=batch_size,
        vectorize=vectorize,
        workers=workers,
    )


def coverage(study: gj.Study) -> "pandas.DataFrame":
    """How often each kind of 90% and 95% interval covers, with Monte Carlo standard errors.

    The rows are Wald intervals after two-step GMM (`twostep`), with Windmeijer's correction
    (`windmeijer`) and after exponential tilting (`et`); the likelihood-ratio set of exponential
    tilting (`lr`); and Kleibergen's set (`k`). Replications that failed are counted and left out.
    """
    table = study.rejections()[["reps", "failures"]].rename_axis("interval")
    for level in (90, 95):
        rates = study.rejections(1 - level / 100)
        table[f"coverage{level}"] = 1 - rates["rejection"]
        table[f"coverage{level}_mcse"] = rates["rejection_mcse"]
    return table
