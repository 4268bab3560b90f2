"""A small linear model, in which the fixed cost of a fit counts most."""

from typing import Any

import numpy as np

from bench.jobs import _study

SHAPE = (200, 12)


def sample(noise: Any) -> dict[str, Any]:
    z, u, v = noise[:, :10], noise[:, 10], noise[:, 11]
    x = 0.2 * z.sum(axis=1) + 0.6 * u + 0.8 * v
    return {"y": x + u, "x": x, "z": z}


def with_jax() -> Any:
    import jax

    import gmmjax as gj

    moments = gj.Instrumented(lambda b, d: d["y"] - b * d["x"], lambda d: d["z"])
    estimators = {"twostep": lambda d: gj.fit(moments, d, 0.0)}
    return lambda key: sample(jax.random.normal(key, SHAPE)), estimators


def estimate(data: dict[str, np.ndarray]) -> _study.Fits:
    y, x, z = data["y"], data["x"], data["z"]
    zy, zx = y @ z, x @ z
    selection = np.linalg.solve(z.T @ z, zx)
    g = z * (y - (selection @ zy) / (selection @ zx) * x)[:, None]
    selection = np.linalg.solve(g.T @ g, zx)
    slope = (selection @ zy) / (selection @ zx)
    influence = (z @ selection) * (y - slope * x) / (selection @ zx)
    return [(slope, np.sqrt(influence @ influence))]


JOB = _study.job(
    "Two-step IV, n = 200, 10 moments",
    40_000,
    with_jax,
    lambda rng: sample(rng.standard_normal(SHAPE)),
    estimate,
)
