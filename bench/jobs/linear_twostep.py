"""Linear two-step GMM from 2SLS, on a large sample."""

from bench.job import Job
from bench.jobs import _iv

N = 1_000_000

JOB = Job(
    f"Linear two-step, n = {N:,}, {_iv.PARAMETERS} parameters, {_iv.MOMENTS} moments",
    {
        "gmmjax": lambda: _iv.gmmjax_task(_iv.simulate(N), method="twostep"),
        "linearmodels": lambda: _iv.linearmodels_task(_iv.simulate(N), estimator="IVGMM"),
    },
)
