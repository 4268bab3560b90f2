"""The covariances of a fixed effect plus an AR(1) over seven periods, under ET."""

from types import ModuleType
from typing import Any

import numpy as np

from bench.jobs import _study, _tilting

PERIODS, UNITS = 7, 1000
EARLY, LATE = np.triu_indices(PERIODS)
START = np.array([1.0, 1.0, 0.3])  # the variances of the effect and the AR(1), and its root


def sample(xp: ModuleType, noise: Any) -> Any:
    path = [noise[1] / np.sqrt(1 - 0.5**2)]
    for t in range(2, PERIODS + 1):
        path.append(0.5 * path[-1] + noise[t])
    return 0.7 * noise[0][:, None] + xp.stack(path, axis=1)


def with_jax() -> Any:
    import jax
    import jax.numpy as jnp

    import gmmjax as gj

    def moments(p: jax.Array, y: jax.Array) -> jax.Array:
        return y[EARLY] * y[LATE] - p[0] - p[1] * p[2] ** (LATE - EARLY)

    estimators = {"et": lambda y: gj.fit(moments, y, START, method="et")}
    return lambda key: sample(jnp, jax.random.normal(key, (PERIODS + 1, UNITS))), estimators


def estimate(y: np.ndarray) -> _study.Fits:
    products, lags = y.T[EARLY] * y.T[LATE], LATE - EARLY

    def model(p: np.ndarray) -> Any:
        decay = p[2] ** lags
        jacobian = -np.column_stack([np.ones(len(lags)), decay, p[1] * lags * decay / p[2]])
        return products - (p[0] + p[1] * decay)[:, None], lambda weights: jacobian * weights.sum()

    return [_tilting.fit(model, START, is_exponential=True)]


JOB = _study.job(
    "Covariance structure, n = 1,000, 28 moments, ET",
    3000,
    with_jax,
    lambda rng: sample(np, rng.standard_normal((PERIODS + 1, UNITS))),
    estimate,
)
