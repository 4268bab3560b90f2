"""The dynamic panel at T = 11, simulated and fitted as a user would write it."""

from typing import Any

import numpy as np

from bench import panel_numpy
from bench.jobs import _study
from bench.panel_numpy import SD_EFFECT, SD_SHOCK, THETA, UNITS

PERIODS = 11


def with_jax() -> Any:
    import jax
    import jax.numpy as jnp

    import gmmjax as gj

    def simulate(key: jax.Array) -> jax.Array:
        noise = jax.random.normal(key, (PERIODS + 1, UNITS))
        effect = SD_EFFECT * noise[0]
        y = [effect / (1 - THETA) + SD_SHOCK * noise[1] / np.sqrt(1 - THETA**2)]
        for t in range(2, PERIODS + 1):
            y.append(effect + THETA * y[-1] + SD_SHOCK * noise[t])
        return jnp.stack(y, axis=1)

    def residuals(theta: jax.Array, y: jax.Array) -> list[jax.Array]:
        levels = y[1:] - theta * y[:-1]
        return [*jnp.diff(levels), *levels[1:]]

    def instruments(y: jax.Array) -> list[jax.Array]:
        return [y[: t - 1] for t in range(2, PERIODS)] + list(jnp.diff(y)[:-1])

    moments = gj.Instrumented(residuals, instruments)
    return simulate, {
        "twostep": lambda y: gj.fit(moments, y, 0.0),
        "et": lambda y: gj.fit(moments, y, 0.0, method="et"),
    }


def estimate(y: np.ndarray) -> _study.Fits:
    figures = panel_numpy.replicate(y.T)
    return [figures[:2], figures[2:]]


JOB = _study.job(
    f"Panel, T = {PERIODS}, by a loop over periods, two-step and ET",
    3000,
    with_jax,
    lambda rng: panel_numpy.simulate(rng, PERIODS).T,
    estimate,
)
