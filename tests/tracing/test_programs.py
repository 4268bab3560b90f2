"""What is compiled again, and what is not."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from synthetic import START, plain, sample

X = np.array([1.0, 2.0, 6.0])
SHIFT = 0.0


@pytest.fixture
def compilations():
    events = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


def test_new_data_and_a_fresh_lambda_do_not_compile_again(compilations):
    def fit(seed):
        scale = np.full(4, 1.0 + seed)
        return gj.fit(lambda p, d: scale * plain(p, d), sample(seed, 77), {"a": seed / 10, "b": 0})

    first = fit(0)
    assert compilations
    compilations.clear()
    second = fit(1)
    assert not compilations
    assert first.params != second.params
    assert START.keys() == second.params.keys()


def test_a_changed_global_or_closure_is_used():
    global SHIFT
    scale = np.ones(1)

    def moments(mu, x):
        return x * scale + SHIFT - mu

    before = gj.fit(moments, X, 0)
    SHIFT, scale[0] = 10.0, 2.0
    np.testing.assert_allclose([before.params, gj.fit(moments, X, 0).params], [3, 16])


def test_a_changed_derivative_rule_is_used():
    def error(slope):
        identity = jax.custom_jvp(lambda x: x)
        identity.defjvp(lambda x, dx: (x[0], slope * dx[0]))
        return jax.grad(
            lambda mu: gj.criterion(lambda m, x: x - identity(m), X, mu, method="onestep")
        )(1.0)

    np.testing.assert_allclose(error(2.0), 2 * error(1.0))


@pytest.mark.parametrize(
    "bend",
    [
        lambda b: b * b,
        lambda b: 4 / (5 - b),
        lambda b: jnp.maximum(b, 2 * b - 1),
        lambda b: jnp.where(b > 1, 2 * b, b + 1),
    ],
)
def test_only_affine_moments_take_the_closed_form(bend):
    result = gj.fit(lambda b, x: x - bend(b), X, 0.5)
    np.testing.assert_allclose(bend(result.params), 3.0)


def test_the_data_is_released_with_the_result():
    def copies():
        gc.collect()
        return sum(array.shape == (77, 4) for array in jax.live_arrays())

    before = copies()
    result = gj.fit(lambda p, d: np.ones(4) * plain(p, d), sample(0, 77), START)
    assert copies() == before + 1
    del result
    assert copies() == before
