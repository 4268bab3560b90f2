"""Fits under `vmap`, which a CPU takes lane by lane and an accelerator side by side."""

import contextlib
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from gmmjax._numerics.machine import Target, tracing_for

ROWS = 200


def sample(seed):
    rng = np.random.default_rng(seed)
    z = np.column_stack([np.ones(ROWS), rng.normal(size=(ROWS, 3))])
    x = z[:, 1:].sum(axis=1) / 3 + rng.normal(size=ROWS) / 4
    return {"y": np.exp(0.2 + x / 2) + rng.normal(size=ROWS) / 2, "x": x, "z": z}


def moments(b, d):
    return d["z"] * (d["y"] - jnp.exp(b[0] + b[1] * d["x"]))


def fit(data, start=(0.1, 0.1)):
    return gj.fit(moments, data, jnp.asarray(start), throw=False)


def stacked(samples):
    return jax.tree.map(lambda *columns: np.stack(columns), *samples)


@pytest.mark.parametrize("is_cpu", [True, pytest.param(False, marks=pytest.mark.long)])
def test_each_lane_gets_the_answer_and_the_steps_of_its_own_fit(is_cpu):
    repeated, broken = sample(1), sample(2)
    repeated["z"][:, 3] = repeated["z"][:, 2]
    broken["y"][5] = np.nan
    with contextlib.nullcontext() if is_cpu else tracing_for(Target(False, math.inf)):
        batch = jax.jit(jax.vmap(fit))(stacked([sample(0), repeated, broken]))

    without_repeat = fit(repeated | {"z": repeated["z"][:, :3]})
    for lane, expected in enumerate([fit(sample(0)), without_repeat]):
        np.testing.assert_allclose(batch.estimates[lane], expected.estimates, rtol=1e-7)
        np.testing.assert_allclose(batch.vcov[lane], expected.vcov, rtol=1e-6)
        assert batch.j_test.df[lane] == expected.j_test.df
    assert batch.status.tolist() == [0, 0, gj.Status.INVALID_INPUT]
    assert batch.diagnostics.steps[2] == 1


@pytest.mark.long
def test_nested_batches_of_starts_and_samples():
    starts, samples = np.array([[0.0, 0.0], [1.0, -0.5], [0.3, 0.9]]), [sample(0), sample(1)]
    over_starts = jax.vmap(lambda data, start: fit(data, start).estimates, (None, 0))
    found = jax.jit(jax.vmap(over_starts, (0, None)))(stacked(samples), starts)
    expected = [[fit(data).estimates] * len(starts) for data in samples]
    np.testing.assert_allclose(found, expected, rtol=1e-6)
