"""`criterion`, `tilt` and `long_run_cov`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cases
import gmmjax as gj
from synthetic import contributions, plain, sample

pytestmark = pytest.mark.long

DATA = sample()
G = contributions([0.2, 0.3], DATA)


@pytest.mark.parametrize(("method", "field"), [("cue", "J"), ("el", "LR"), ("etel", "LR")])
def test_the_criterion_is_the_test_statistic_and_is_flat_at_the_estimate(method, field):
    case, model = cases.load(f"mroz_{method}"), cases.mroz()
    value, gradient = jax.value_and_grad(
        lambda b: gj.criterion(model.moments, model.data, b, method=method)
    )(np.array(case["params"]))
    np.testing.assert_allclose(value, case[field]["stat"], rtol=1e-6)
    assert np.abs(gradient * np.array(case["se"])).max() < 1e-4


def test_the_one_step_criterion():
    weight, mean = np.diag([1.0, 2, 3, 4]), G.mean(axis=0)
    value = gj.criterion(plain, DATA, {"a": 0.2, "b": 0.3}, method=gj.OneStep(weight))
    np.testing.assert_allclose(value, len(G) * mean @ weight @ mean)
    with pytest.raises(gj.InputError, match="no criterion of its own"):
        gj.criterion(plain, DATA, {"a": 0.2, "b": 0.3}, method="twostep")


def central(function, step=1e-5):
    return (function(step) - function(-step)) / (2 * step)


@pytest.mark.parametrize("method", ["et", "el"])
def test_tilt_balances_and_is_differentiable(method):
    base = np.linspace(1, 2, len(G))
    tilted = gj.tilt(G, method, weights=base)
    index = G @ tilted.multipliers
    expected = base * (np.exp(index) if method == "et" else 1 / (1 - index))
    np.testing.assert_allclose(tilted.probabilities, expected / expected.sum(), rtol=1e-10)
    np.testing.assert_allclose(tilted.probabilities @ G, 0, atol=1e-12)

    def mean(t):
        return gj.tilt(jnp.asarray(G) + t, method, weights=base).probabilities @ DATA["x"] ** 2

    np.testing.assert_allclose(jax.grad(mean)(0.0), central(mean), rtol=1e-6)


def test_tilt_outside_the_hull_raises_or_is_nan():
    with pytest.raises(gj.ConvergenceError, match="convex hull"):
        gj.tilt(np.abs(G))
    tilted = jax.vmap(gj.tilt)(np.stack([G, np.abs(G)]))
    assert tilted.converged.tolist() == [True, False]
    assert np.isfinite(tilted.probabilities[0]).all() and np.isnan(tilted.probabilities[1]).all()


def test_the_long_run_covariance_is_differentiable():
    def trace(t):
        return jnp.trace(gj.long_run_cov(jnp.asarray(G) + t * DATA["z"], gj.HAC()))

    np.testing.assert_allclose(jax.grad(trace)(0.0), central(trace), rtol=1e-6)


@pytest.mark.parametrize("method", ["el", "et", "etel"])
def test_the_ratio_is_continued_outside_the_hull(method):
    x = np.array([1.0, 2.0, 6.0])

    def loss(mean, finite):
        return gj.criterion(lambda mean, x: x - mean, x, mean, method=method, finite=finite)

    plain, finite = (
        jax.jit(jax.vmap(jax.value_and_grad(lambda mean, f=f: loss(mean, f))))(
            np.array([2.0, -1, 9])
        )
        for f in (False, True)
    )
    gaps = np.array([-1, 9]) - x.mean()
    np.testing.assert_allclose(finite[0][1:], 3 * (4 + np.log1p(gaps**2 / x.var())))
    np.testing.assert_allclose(finite[1][1:], 6 * gaps / (x.var() + gaps**2))
    np.testing.assert_allclose(plain[0], [finite[0][0], np.inf, np.inf])
    np.testing.assert_allclose(plain[1], finite[1])
