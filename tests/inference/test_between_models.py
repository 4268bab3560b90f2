"""Non-nested and predictive tests, and distance tests for a stage."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose

import gmmjax as gj
from bench import size
from synthetic import assert_nominal

pytestmark = pytest.mark.long


def test_the_nonnested_test_keeps_its_size_and_beats_j():
    def simulate(key, false):
        z = jax.random.normal(key, (400, 10))
        a, b = z[:, 0], 0.6 * z[:, 0] + 0.8 * z[:, 1]
        return {"y": 0.25 * jnp.where(false, b, a) + z[:, 9], "a": a, "b": b, "z": z[:, :9]}

    def tests(data):
        def model(name):
            return gj.fit(gj.Instrumented(lambda s, d: d["y"] - s * d[name], ["z"]), data, 0.0)

        return {"Cox": gj.nonnested_test(model("a"), model("b")), "J": model("a").j_test}

    table = size.rates(size.Design(simulate, tests), 1000)
    assert_nominal(table["size"], 1000)
    assert table.loc["Cox", "power"] > table.loc["J", "power"]


def test_a_rival_must_differ():
    data = size.sample(jax.random.key(0), 200)
    result = gj.fit(size.IV, data, size.START)
    with pytest.raises(gj.InputError, match="overidentified"):
        gj.nonnested_test(result, gj.fit(size.OLS, data, size.START))
    with pytest.raises(gj.InputError, match="says nothing"):
        gj.nonnested_test(result, result)


def test_the_predictive_test_is_that_of_ghysels_and_hall():
    data = jax.device_get(size.sample(jax.random.key(0), 300))
    early = gj.fit(size.IV, {name: x[:200] for name, x in data.items()}, size.START)
    x, z = (np.c_[np.ones(100), data[name][200:]] for name in ("x", "z"))
    g = z * (data["y"][200:] - x @ early.estimates)[:, None]
    expected = g.sum(axis=0) @ inv(g.T @ g + z.T @ x @ early.vcov @ x.T @ z) @ g.sum(axis=0)
    result = gj.fit(size.IV, data, size.START)
    test = gj.stability_test(result, 200, statistic="predictive")
    assert_allclose([test.stat, test.df], [expected, 5], rtol=1e-6)
    with pytest.raises(gj.InputError, match="needs the `date`"):
        gj.stability_test(result, statistic="predictive")


def stages(data, method="twostep"):
    """A mean, and then a curve in the deviations from it."""
    mean = (lambda p, d: d["x"] - p["mean"], {"mean": 0.0})

    def residual(p, d):
        return d["y"] - p["level"] - jnp.exp(p["power"]) * (d["x"] - p["mean"])

    curve = (gj.Instrumented(residual, ["1", "z"]), {"level": 0.0, "power": 0.0})
    return gj.sequential([mean, curve], data, method=method)


def test_the_distance_test_of_a_later_stage():
    """Its criterion is quadratic in the slope, so it is the Wald test of that."""
    data = size.sample(jax.random.key(0), 2000)
    result = stages(data, "iterated")
    expected = gj.wald_test(result, lambda p: jnp.exp(p["power"]) - np.exp(0.1))
    for null in ({"power": 0.1}, lambda p: p["power"] ** 3 - 0.001):
        assert_allclose(gj.distance_test(result, null).stat, expected.stat, rtol=1e-5)
    level = gj.confidence_set(result, "level", statistic="distance")
    assert_allclose(level.intervals[0], result.conf_int()[1], rtol=1e-5)
    first = jax.jit(lambda result: gj.distance_test(result, {"mean": 0.1}).stat)(result)
    assert_allclose(first, gj.wald_test(result, {"mean": 0.1}).stat, rtol=1e-6)
    with pytest.raises(gj.InputError, match="parameters of several"):
        gj.distance_test(result, {"mean": 0.0, "power": 0.0})
    with pytest.raises(gj.InputError, match="stage 2 does not use"):
        gj.distance_test(stages(data, "onestep"), {"power": 0.0})
