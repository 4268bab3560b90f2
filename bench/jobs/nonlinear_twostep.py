"""Two-step GMM for an exponential mean with endogenous regressors, on a large sample."""

import numpy as np

from bench.job import Answer, Job, Task
from bench.jobs import _iv

N = 1_000_000


def with_gmmjax() -> Task:
    return _iv.gmmjax_task(_iv.simulate(N, exponential=True), method="twostep", exponential=True)


def with_statsmodels() -> Task:
    from statsmodels.sandbox.regression.gmm import NonlinearIVGMM

    data = _iv.simulate(N, exponential=True)
    y, x, z = data["y"], data["x"], data["z"]

    def run() -> Answer:
        result = NonlinearIVGMM(y, x, z, lambda b, x: np.exp(x @ b)).fit(
            np.zeros(_iv.PARAMETERS),
            maxiter=2,
            inv_weights=z.T @ z / N,
            wargs={"centered": False},
            optim_args={"disp": False},
        )
        return result.params, result.bse

    return Task(run, answer=lambda output: output)


JOB = Job(
    f"Nonlinear two-step, n = {N:,}, {_iv.PARAMETERS} parameters, {_iv.MOMENTS} moments",
    {"gmmjax": with_gmmjax, "statsmodels": with_statsmodels},
    repeats=2,
    tolerance=2e-2,  # statsmodels stops at a gradient of 1e-5, about 0.01 standard errors here.
)
