"""Weights in simulated moments and indirect inference."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gmmjax as gj

pytestmark = pytest.mark.long

Y, COUNTS = np.arange(5.0), np.array([5, 20, 0, 20, 5])


def gap(mean, y, key):
    return y - mean - jax.random.normal(key)


def test_frequencies_are_repeated_rows():
    expected = gj.simulated_moments(gap, np.repeat(Y, COUNTS), 0.0, key=0)
    table = pd.DataFrame({"y": Y, "w": COUNTS, "unused": list("abcde")})
    result = gj.simulated_moments(
        lambda mean, d, key: gap(mean, d["y"], key), table, 0.0, key=0, weights="w"
    )
    assert_allclose([result.params, result.std_errors], [expected.params, expected.std_errors])
    assert result.nobs == 50


@pytest.mark.parametrize(
    "weights", [COUNTS > 0, gj.SamplingWeights(COUNTS)], ids=["mask", "survey"]
)
def test_other_weights_keep_the_draws_of_each_row(weights):
    def noise(row):
        keys = jax.random.split(jax.random.fold_in(jax.random.key(0), row), 10)
        return jax.vmap(jax.random.normal)(keys).mean()

    values, w = Y - jax.vmap(noise)(np.arange(5)), getattr(weights, "weights", weights)
    result = gj.simulated_moments(gap, Y, 0.0, key=0, weights=weights)
    mean = np.average(values, weights=w)
    assert_allclose(result.params, mean)
    assert_allclose(result.std_errors, np.linalg.norm(w * (values - mean)) / w.sum())


def test_what_cannot_be_repeated():
    with pytest.raises(gj.InputError, match=r"observations need about .* GB"):
        gj.simulated_moments(gap, Y, 0.0, key=0, weights=COUNTS * 10**12)
    with pytest.raises(gj.InputError, match="1 of 5 rows: 3 "):
        gj.simulated_moments(gap, np.where(Y == 3, np.nan, Y), 0.0, key=0, weights=COUNTS)
    with pytest.warns(gj.GMMWarning, match="shares its draws"):
        jax.eval_shape(lambda w: gj.simulated_moments(gap, Y, 0.0, key=0, weights=w), COUNTS)


@pytest.mark.parametrize("kind", [np.asarray, gj.SamplingWeights], ids=["frequencies", "survey"])
def test_indirect_inference_compares_effective_sizes(kind):
    simulated_weights, draws = np.arange(1.0, 9.0), 2

    def auxiliary(data):
        weights = "w" if kind is np.asarray else kind("w")
        return gj.fit(lambda mean, d: d["y"] - mean, data, 0.0, weights=weights)

    def simulate(mean, key):
        return {"y": mean + jax.random.normal(key, (8,)), "w": jnp.asarray(simulated_weights)}

    def kish(w):
        return w.sum() ** 2 / (w**2).sum()

    data = {"y": Y, "w": COUNTS}
    result = gj.indirect_inference(simulate, auxiliary, data, 0.0, key=0, draws=draws)
    size = COUNTS.sum() if kind is np.asarray else kish(COUNTS)
    factor = 1 + size / (draws * kish(simulated_weights))
    assert_allclose(result.std_errors, auxiliary(data).std_errors * factor**0.5)
