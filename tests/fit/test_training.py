"""Networks trained through a fit and through a tilt."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gmmjax as gj

pytestmark = pytest.mark.long


def train(network, loss, steps, rate):
    weights, rest = eqx.partition(network, eqx.is_array)
    optimiser = optax.adam(optax.cosine_decay_schedule(rate, steps))

    def step(state, key):
        gradient = jax.grad(lambda w: loss(eqx.combine(w, rest), key))(state[0])
        update, moments = optimiser.update(gradient, state[1])
        return (optax.apply_updates(state[0], update), moments), None

    keys = jax.random.split(jax.random.key(1), steps)
    return eqx.combine(jax.lax.scan(step, (weights, optimiser.init(weights)), keys)[0][0], rest)


def test_a_network_learns_instruments_close_to_the_efficiency_bound():
    def first_stage(z):
        return jnp.sin(2 * z) + z**2 / 2

    def spread(z):
        return jnp.exp(z / 2)

    def simulate(key, n):
        z = jax.random.uniform(key, (n,), minval=-2, maxval=2)
        u, v = jax.random.normal(jax.random.fold_in(key, 1), (2, n))
        x = first_stage(z) + (u + v) / 2
        return {"y": x + spread(z) * u, "x": x, "z": z}

    def error(instrument, data):
        moments = gj.Instrumented(lambda b, d: d["y"] - b * d["x"], lambda d: instrument(d["z"]))
        return gj.fit(moments, data, 0.0).std_errors * len(data["y"]) ** 0.5

    network = eqx.nn.MLP("scalar", "scalar", 12, 1, jnp.tanh, key=jax.random.key(0))
    network = train(network, lambda net, key: jnp.log(error(net, simulate(key, 500))), 400, 0.05)

    grid = np.linspace(-2, 2, 10_001)
    bound = np.mean((first_stage(grid) / spread(grid)) ** 2) ** -0.5  # Chamberlain (1987)
    fresh = simulate(jax.random.key(2), 20_000)
    assert 0.95 * bound < error(network, fresh) < 1.1 * bound
    assert error(lambda z: z, fresh) > 2 * bound


def test_entropy_balancing_on_a_learned_feature_removes_confounding():
    """The network finds the one feature whose balance makes the controls' outcomes comparable."""

    def outcome(x):
        return x**2 + jnp.sin(2 * x)

    def weights(feature, controls, target):
        return gj.tilt(jax.vmap(feature)(controls) - jax.vmap(feature)(target).mean()).probabilities

    def loss(feature, key):
        # Placebo groups of untreated units, whose mean outcome is known.
        controls, noise = jax.random.normal(key, (2, 400))
        shift, scale = jax.random.uniform(jax.random.fold_in(key, 1), (2,), minval=-0.5, maxval=0.5)
        placebo = shift + (0.8 + scale / 2) * noise
        return (
            weights(feature, controls, placebo) @ outcome(controls) - outcome(placebo).mean()
        ) ** 2

    network = eqx.nn.MLP("scalar", "scalar", 16, 1, jnp.tanh, key=jax.random.key(0))
    network = train(network, loss, 800, 0.05)

    controls, noise = jax.random.normal(jax.random.key(3), (2, 2000))
    treated = 0.3 + 0.6 * noise

    def bias(feature):
        return abs(
            weights(feature, controls, treated) @ outcome(controls) - outcome(treated).mean()
        )

    balanced = weights(network, controls, treated) @ jax.vmap(network)(controls)
    np.testing.assert_allclose(balanced, jax.vmap(network)(treated).mean(), rtol=1e-8)
    assert bias(network) < 0.1 and bias(lambda x: x) > 0.3
