"""The continuously updated estimator of a linear model."""

from bench.job import Job
from bench.jobs import _iv

N = 100_000

JOB = Job(
    f"Linear CUE, n = {N:,}, {_iv.PARAMETERS} parameters, {_iv.MOMENTS} moments",
    {
        "gmmjax": lambda: _iv.gmmjax_task(_iv.simulate(N), method="cue"),
        "linearmodels": lambda: _iv.linearmodels_task(_iv.simulate(N), estimator="IVGMMCUE"),
    },
    repeats=2,
    tolerance=1e-4,  # linearmodels minimises with finite differences.
)
