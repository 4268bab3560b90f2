"""Moments that are stored and taken apart into terms are the same moments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from gmmjax._fit import problem_setup
from gmmjax._moments.precompute import Factored, precomputed

pytestmark = pytest.mark.long

RNG = np.random.default_rng(0)
N, THETA, LOADINGS = 40, jnp.array([0.3, -0.7]), np.array([1.0, 2.0, 4.0])
DATA = {
    "y": RNG.normal(size=N),
    "x": RNG.normal(size=N),
    "z": RNG.normal(size=(N, 3)),
    "group": RNG.integers(0, 2, N),
    "key": jax.random.split(jax.random.key(0), N),
}


def error(t, d):
    return d["y"] - jnp.exp(t[0] + t[1] * d["x"])


def halved_until_small(t, d):
    return d["z"] * jax.lax.while_loop(lambda u: jnp.abs(u) > 0.5, lambda u: u / 2, error(t, d))


IN_TERMS = {
    "instruments times a residual": lambda t, d: d["z"] * error(t, d),
    "divided and negated": lambda t, d: -(error(t, d) * d["z"] ** 2) / (1 + t[1] ** 2),
    "data less a prediction": lambda t, d: d["z"] ** 2 - t[0] * jnp.exp(t[1] * LOADINGS) - 1.5,
    "a number from each element": lambda t, d: 2 * (d["z"] - error(t, d)),
    "several parts": lambda t, d: {"a": error(t, d) ** 2 - 1, "b": d["z"] * error(t, d), "c": t},
    "a matrix": lambda t, d: jnp.outer(d["z"], d["z"][:2]) * error(t, d),
    "an index": lambda t, d: d["z"] * (d["y"] - t[d["group"]] ** 2),
    "a key": lambda t, d: d["z"] * (error(t, d) + jax.random.normal(d["key"])),
    "a loop": halved_until_small,
}
WHOLE = {
    "an outer product": lambda t, d: jnp.outer(d["z"], jnp.sin(t * d["x"])),
    "many numbers": lambda t, d: [jnp.cos(j * error(t, d)) for j in range(12)],
    "compiled": jax.jit(lambda t, d: d["z"] * error(t, d)),
    "instrumented": gj.Instrumented(error, lambda d: jnp.tanh(d["z"])),
}


@jax.jit
def everything(moments):
    weights, coefficients = jnp.cos(jnp.arange(N)), jnp.sin(1.0 + jnp.arange(moments.count))
    return (
        moments.contributions(THETA),
        *moments.sums_and_jacobian(THETA, weights),
        moments.combined(THETA, coefficients),
        moments.curvature(THETA, coefficients, weights),
    )


@pytest.mark.parametrize("name", IN_TERMS | WHOLE)
def test_values_and_derivatives_are_unchanged(name):
    moments = problem_setup.read(
        (IN_TERMS | WHOLE)[name], DATA, THETA, cov=gj.Robust()
    ).problem.moments
    ready = jax.jit(precomputed)(moments)
    assert ready.row_axis == -1
    assert isinstance(ready, Factored) == (name in IN_TERMS)
    for ours, plain in zip(everything(ready), everything(moments), strict=True):
        np.testing.assert_allclose(ours, plain, rtol=1e-12, atol=1e-12)
