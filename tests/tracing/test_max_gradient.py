"""A maximum over simulated choices has finite derivatives once it is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from synthetic import assert_same

pytestmark = pytest.mark.long

RNG = np.random.default_rng(0)
DATA = {"x": RNG.normal(size=500), "y": 1.6 + 0.25 * RNG.normal(size=500)}


def fit(best):
    def gaps(p, d, key):
        y = best(p[0] + p[1] * d["x"] + p[2] * jax.random.normal(key, (2, 5)))
        return jnp.array([d["y"] - y, (d["y"] - y) * d["x"], d["y"] ** 2 - y**2])

    return gj.simulated_moments(gaps, DATA, [0.51, 0.013, 0.93], key=0, draws=1)


@pytest.fixture(scope="module")
def expected():
    return fit(lambda offers: offers.ravel()[offers.argmax()])


@pytest.mark.parametrize("best", [jnp.max, jax.jit(lambda x: -(-x).min(axis=0).min())])
def test_the_best_of_several_offers(best, expected):
    assert_same(fit(best), expected)
