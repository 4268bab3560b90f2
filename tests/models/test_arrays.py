"""Under `vmap`, each model gives what it gives when the values are known."""

import jax
import numpy as np
import pytest

import gmmjax as gj
from gmmjax import models

pytestmark = pytest.mark.long

rng = np.random.default_rng(0)
z, e = rng.normal(size=(2, 2, 300, 4))
x = z.sum(axis=-1) / 2 + e[..., 0]
ROWS = {"x": x, "y": x + e[..., 0] + e[..., 1], "z": z, "w": z[..., 0], "g": np.exp(x / 50)}
ROWS |= {
    "r": 0.2 + x[..., None] + z,
    "gross": np.exp(x / 20 + e[..., 2] / 100),
    "d": 1.0 * (x > e[..., 1]),
}
PANEL = {
    "y": x[..., None] + z + e + z.mean(axis=-1, keepdims=True),
    "x": z,
    "c": x,
    "w": e.cumsum(axis=-1),
}
PANEL["g"] = np.tile(np.arange(300) % 60, (2, 1))

MODELS = {
    "fuller": (lambda d: models.iv("y ~ [x ~ z]", d, method="fuller"), ROWS),
    "exponential": (lambda d: models.exponential("g ~ [x ~ z]", d), ROWS),
    "probit": (lambda d: models.probit("d ~ [x ~ z]", d), ROWS),
    "system": (lambda d: models.system({"a": "y ~ x", "b": "x ~ w"}, d, instruments="z"), ROWS),
    "euler": (lambda d: models.euler(d, returns="gross", growth="g", instruments="w"), ROWS),
    "distance": (lambda d: models.discount_factor("x", d, returns="r", method="hj"), ROWS),
    "premia": (lambda d: models.risk_premia("x", d, returns="r"), ROWS),
    "gamma": (lambda d: models.distribution("gamma", d["g"]), ROWS),
    "hausman_taylor": (
        lambda d: models.hausman_taylor("y ~ x + w + c", d, endogenous=["w", "c"]),
        PANEL,
    ),
    "system_gmm": (
        lambda d: models.dynamic_panel("y ~ L.y + x", d, iv="x", system=True, cov=gj.Cluster("g")),
        PANEL,
    ),
}


def figures(result):
    tests = {name: test.pvalue for name, test in result.tests.items()}
    return result.estimates, result.vcov, tests


@pytest.mark.parametrize("name", ["system", "distance", "hausman_taylor"])
def test_a_batch_can_be_traced(name):
    model, data = MODELS[name]
    assert jax.eval_shape(jax.vmap(model), data).status.shape == (2,)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_batch_agrees_with_single_fits(name):
    model, data = MODELS[name]
    batch = jax.jit(jax.vmap(lambda d: figures(model(d))))(data)
    single = figures(model({key: values[1] for key, values in data.items()}))
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a[1], b, rtol=1e-6, atol=1e-12), batch, single
    )


@pytest.mark.slow
def test_a_panel_estimate_is_differentiable_in_the_data():
    data = {key: values[0] for key, values in PANEL.items()}

    @jax.jit
    def estimate(step):
        result = models.dynamic_panel(
            "y ~ L.y + x", data | {"y": data["y"] + step * data["w"]}, iv="x"
        )
        return result.params["L1.y"] + result.std_errors["L1.y"] + result.tests["ar1"].stat

    expected = (estimate(1e-5) - estimate(-1e-5)) / 2e-5
    np.testing.assert_allclose(jax.grad(estimate)(0.0), expected, rtol=1e-6)
