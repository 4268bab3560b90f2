"""Seeded instrumental-variables data, and the tasks that fit such data."""

from typing import Any

import numpy as np

from bench.job import Task

PARAMETERS, MOMENTS = 10, 20
EXOGENOUS = 5  # The first columns of x, with the constant, are also the first columns of z.

Data = dict[str, np.ndarray]


def simulate(n: int, *, exponential: bool = False) -> Data:
    """y = x'b + e, or exp(x'b) + e, with e heteroskedastic and correlated with half of x."""
    rng = np.random.default_rng(0)
    z = rng.standard_normal((n, MOMENTS))
    z[:, 0] = 1
    confounder = rng.standard_normal(n)
    x = z[:, :PARAMETERS].copy()
    for column in range(EXOGENOUS, PARAMETERS):
        own_instruments = z[:, column :: PARAMETERS - EXOGENOUS]
        x[:, column] = 0.4 * own_instruments.sum(axis=1) + 0.5 * rng.standard_normal(n)
        x[:, column] += 0.3 * confounder
    index = x @ np.linspace(0.2, -0.2, PARAMETERS)
    error = 0.5 * confounder + np.sqrt(0.5 + 0.25 * z[:, 1] ** 2) * rng.standard_normal(n)
    return {"y": (np.exp(index) if exponential else index) + error, "x": x, "z": z}


def gmmjax_task(data: Data, *, method: str, exponential: bool = False) -> Task:
    """A fit from zeros on NumPy arrays, so that copying them to the device is timed too."""
    import jax
    import jax.numpy as jnp

    import gmmjax as gj

    def residual(b: jax.Array, d: dict[str, jax.Array]) -> jax.Array:
        index = d["x"] @ b
        return d["y"] - (jnp.exp(index) if exponential else index)

    moments = gj.Instrumented(residual, lambda d: d["z"])
    return Task(
        lambda: jax.block_until_ready(gj.fit(moments, data, np.zeros(PARAMETERS), method=method)),
        answer=lambda result: (result.params, result.std_errors),
    )


def linearmodels_task(data: Data, *, estimator: str, exogenous: int = EXOGENOUS) -> Task:
    from linearmodels import iv

    y, x, z = data["y"], data["x"], data["z"]

    def run() -> tuple[Any, Any]:
        model = getattr(iv, estimator)(y, x[:, :exogenous], x[:, exogenous:], z[:, exogenous:])
        result = model.fit()
        return result.params, result.std_errors

    return Task(run, answer=lambda output: output)
