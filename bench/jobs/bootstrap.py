"""A bootstrap of the Mroz wage equation, with standard errors and J in every replication."""

from bench.job import Job, Task
from bench.jobs import mroz


def with_gmmjax() -> Task:
    import gmmjax as gj

    moments = gj.Instrumented(lambda b, d: d["lwage"] - d[mroz.REGRESSORS] @ b, mroz.INSTRUMENTS)
    result = gj.fit(moments, mroz.workers(), [0.0] * len(mroz.REGRESSORS))
    return Task(
        lambda: gj.bootstrap(result, key=0, reps=999, progress=False),
        answer=lambda resampled: (result.params, resampled.std_errors),
    )


JOB = Job("999 bootstrap fits of two-step GMM on the Mroz data", {"gmmjax": with_gmmjax}, repeats=5)
