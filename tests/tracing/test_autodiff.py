"""Moment functions that JAX can differentiate in one mode only."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from synthetic import figures

X = np.random.default_rng(0).gamma(4.0, size=40)


def by_loop(a):
    """√a by Heron's method, which has forward derivatives only."""

    def step(state):
        return (state[0] + a / state[0]) / 2, state[1] + 1

    return jax.lax.while_loop(lambda state: state[1] < 30, step, (jnp.ones_like(a), 0))[0]


@jax.custom_vjp
def by_rule(a):
    """The same fixed point with a reverse rule only."""
    return by_loop(a)


by_rule.defvjp(lambda a: (by_rule(a),) * 2, lambda root, g: (g / (2 * root),))


def outputs(sqrt, x):
    def moments(theta, x):
        return jnp.stack([sqrt(theta * x) - 2, theta * x - 4.2])

    return figures(gj.fit(moments, x, 1.0))


def both(sqrt):
    return jax.jit(jax.jacrev(lambda x: (outputs(sqrt, x),) * 2, has_aux=True))(X)


@pytest.fixture(scope="module")
def closed_form():
    return both(jnp.sqrt)


@pytest.mark.parametrize(
    "sqrt",
    [
        by_loop,
        by_rule,
        pytest.param(jax.jit(lambda a: by_rule(by_loop(a * a))), marks=pytest.mark.slow),
    ],
    ids=["while_loop", "custom_vjp", "both"],
)
def test_the_fit_and_its_gradient_match_the_closed_form(sqrt, closed_form):
    for actual, expected in zip(both(sqrt), closed_form, strict=True):
        np.testing.assert_allclose(actual, expected, rtol=1e-7, atol=1e-10)


def test_a_whole_sample_function_that_mixes_both_kinds():
    moments = gj.WholeSample(lambda theta, x: by_rule(theta) * by_loop(x * theta) - 2)
    np.testing.assert_allclose(gj.fit(moments, X, 1.0).params, 2 / np.sqrt(X).mean(), rtol=1e-9)


def test_a_loss_with_a_loop_has_a_score():
    loss = gj.score(lambda theta, x: (by_loop(theta) - x) ** 2)
    np.testing.assert_allclose(gj.fit(loss, X, 9.0).params, X.mean() ** 2, rtol=1e-9)
