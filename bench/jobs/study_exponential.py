"""An exponential mean with two endogenous regressors and 30 moments, under EL."""

from types import ModuleType
from typing import Any

import numpy as np

from bench.jobs import _study, _tilting

SHAPE, TRUTH = (1000, 32), np.array([0.2, 0.3, -0.3])


def sample(xp: ModuleType, noise: Any) -> dict[str, Any]:
    z, v, ones = noise[:, :29], noise[:, 29:], xp.ones(len(noise))
    first, second = z[:, :15].sum(axis=1), z[:, 15:].sum(axis=1)
    x = xp.column_stack([ones, 0.15 * first + 0.5 * v[:, 0], 0.15 * second + 0.5 * v[:, 1]])
    y = xp.exp(x @ TRUTH) + 0.5 * v[:, 0] + v[:, 2]
    return {"y": y, "x": x, "z": xp.column_stack([ones, z])}


def with_jax() -> Any:
    import jax
    import jax.numpy as jnp

    import gmmjax as gj

    def moments(b: jax.Array, d: dict[str, jax.Array]) -> jax.Array:
        return d["z"] * (d["y"] - jnp.exp(d["x"] @ b))

    estimators = {"el": lambda d: gj.fit(moments, d, np.zeros(3), method="el")}
    return lambda key: sample(jnp, jax.random.normal(key, SHAPE)), estimators


def estimate(data: dict[str, np.ndarray]) -> _study.Fits:
    y, x, z = data["y"], data["x"], np.ascontiguousarray(data["z"].T)

    def model(b: np.ndarray) -> Any:
        mean = np.exp(x @ b)
        return z * (y - mean), lambda weights: -z @ (x * (weights * mean)[:, None])

    return [_tilting.fit(model, np.zeros(3), is_exponential=False)]


JOB = _study.job(
    "Exponential mean, n = 1,000, 30 moments, EL",
    2000,
    with_jax,
    lambda rng: sample(np, rng.standard_normal(SHAPE)),
    estimate,
)
