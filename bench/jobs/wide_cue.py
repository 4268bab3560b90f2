"""CUE with 300 moments and 100 parameters, beside the two-step fit of the same model."""

from collections.abc import Callable

import numpy as np

from bench.job import Job, Task

ROWS, MOMENTS, PARAMETERS = 5000, 300, 100


def simulate() -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    z, error = rng.standard_normal((ROWS, MOMENTS)), rng.standard_normal(ROWS)
    x = z.reshape(ROWS, -1, PARAMETERS).sum(axis=1) / 2 + error[:, None] / 2
    x += 0.3 * rng.standard_normal(x.shape)
    mean = np.exp(x @ rng.normal(scale=0.02, size=PARAMETERS))
    return {"y": mean + error * np.sqrt((1 + z[:, 0] ** 2) / 2), "x": x, "z": z}


def program(method: str) -> Callable[[], Task]:
    def prepare() -> Task:
        import jax.numpy as jnp

        import gmmjax as gj

        data = simulate()

        def run() -> gj.Result:
            return gj.fit(
                lambda b, d: d["z"] * (d["y"] - jnp.exp(d["x"] @ b)),
                data,
                np.zeros(PARAMETERS),
                method=method,
                progress=False,
            )

        return Task(run, answer=lambda result: (result.params, result.std_errors))

    return prepare


JOB = Job(
    f"CUE, n = {ROWS:,}, {PARAMETERS} parameters, {MOMENTS} moments",
    {"gmmjax": program("cue"), "its two-step fit": program("twostep")},
    repeats=1,
    tolerance=np.inf,  # the estimators differ
    in_processor_time=True,
)
