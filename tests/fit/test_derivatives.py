"""Implicit derivatives against finite differences, in a nonlinear, misspecified model."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from synthetic import (
    FIRMS,
    INSTRUMENTED,
    METHODS,
    START,
    YEARS,
    N,
    figures,
    plain,
    residual,
    sample,
)

pytestmark = pytest.mark.long

DATA = sample()
DIRECTIONS = np.random.default_rng(1).normal(size=(2, N))

COVARIANCES = {
    "robust": gj.Robust(),
    "centred": gj.Robust(center=True),
    "homoskedastic": gj.Homoskedastic(),
    "cluster": gj.Cluster(FIRMS),
    "multiway": gj.Cluster(FIRMS, YEARS),
    "hac": gj.HAC("parzen"),
    "prewhitened": gj.HAC("qs", "andrews", prewhiten=True, center=True),
}
TILTING = METHODS[4:]
ALL = [
    (method, cov)
    for method, cov in itertools.product(METHODS, COVARIANCES)
    if method not in TILTING or cov in ("robust", "cluster", "hac")
]
# Each method and each covariance once. The full cross is a slow test.
QUICK = [
    ("onestep", "centred"),
    ("twostep", "prewhitened"),
    ("iterated", "homoskedastic"),
    ("cue", "multiway"),
    ("el", "cluster"),
    ("et", "hac"),
    ("hellinger", "robust"),
    ("etel", "robust"),
]


def difference(function, point, step=1e-4):
    """Central differences, one column for each coordinate."""
    steps = step * np.eye(len(point))
    return np.stack([function(point + h) - function(point - h) for h in steps], -1) / (2 * step)


def assert_derivative(actual, expected):
    """Each output's derivatives agree to 1e-5 of their size."""
    size = np.abs(expected).max(axis=-1, keepdims=True)
    assert np.all(np.abs(actual - expected) <= 1e-5 * size + 1e-10)


@pytest.mark.parametrize(
    ("method", "cov"), [pytest.param(*x, marks=() if x in QUICK else pytest.mark.slow) for x in ALL]
)
def test_everything_in_data_weights_and_closures(method, cov):
    def outputs(t):
        moments = gj.Instrumented(
            lambda p, d: residual(p, d) + t[2] * d["x"] ** 2, lambda d: d["z"]
        )
        data = {**DATA, "y": DATA["y"] + t[0] * DIRECTIONS[0]}
        weights = jnp.exp(t[1] * DIRECTIONS[1])
        result = gj.fit(moments, data, START, method=method, cov=COVARIANCES[cov], weights=weights)
        parts = [figures(result), result.vcov[0, 1], result.std_errors["a"], result.j_test.pvalue]
        if method in TILTING:
            parts += [result.multipliers, result.probabilities[:3]]
        return jnp.hstack(parts)

    # One program gives both the values and their derivatives.
    both = jax.jit(jax.jacrev(lambda t: (outputs(t),) * 2, has_aux=True))
    point = np.array([0.0, 0.1, 0.01])
    assert_derivative(both(point)[0], difference(lambda t: both(t)[1], point, 1e-5))


def test_weight_matrix_bounds_and_fixed_values_in_forward_mode():
    def outputs(t):
        def moments(p, d):
            return d["z"] * (residual(p, d) + p["c"] * d["x"])

        weight = jnp.eye(4) + t[0] * jnp.ones((4, 4))
        options = {"bounds": {"b": (None, t[1])}, "fixed": {"c": t[2]}}
        result = gj.fit(moments, DATA, START | {"c": 0}, method=gj.TwoStep(weight), **options)
        return jnp.hstack([result.estimates, result.std_errors["a"], result.j_test.stat])

    both = jax.jit(jax.jacfwd(lambda t: (outputs(t),) * 2, has_aux=True))
    point = np.array([0.0, 0.2, 0.01])
    assert_derivative(both(point)[0], difference(lambda t: both(t)[1], point))
    np.testing.assert_allclose(both(point)[0][1:3], [[0, 1, 0], [0, 0, 1]], atol=1e-12)


class Shifted(eqx.Module):
    shift: jax.Array

    def __call__(self, p, d):
        return plain(p, d) + self.shift[0] * d["x"] + self.shift[1] * d["z"][::-1]


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"method": "el"}, marks=pytest.mark.slow),
        pytest.param({"method": "cue"}, marks=pytest.mark.slow),
        pytest.param(
            {"constraint": lambda p: p["a"] ** 2 + p["b"] ** 2 - 0.1}, marks=pytest.mark.slow
        ),
    ],
)
def test_second_order_through_an_equinox_module(options):
    def loss(shift):
        return figures(gj.fit(Shifted(shift), DATA, START, **options)) @ jnp.arange(1.0, 6.0)

    both = jax.jit(jax.jacfwd(lambda t: (jax.grad(loss)(t),) * 2, has_aux=True))
    point = np.array([0.01, 0.02])
    assert_derivative(both(point)[0], difference(lambda t: both(t)[1], point, 1e-5))


def log_mean(x):
    """An estimate with a closed form: the logarithm of the mean."""
    return gj.fit(lambda b, x: x - jnp.exp(b), x, 0.0)


SAMPLES = np.random.default_rng(2).gamma(2.0, size=(3, 10))
SLOPES = np.ones(10) / SAMPLES.sum(axis=1, keepdims=True)


def test_hessian():
    hessian = jax.hessian(lambda x: log_mean(x).params)(SAMPLES[0])
    np.testing.assert_allclose(hessian, -np.outer(SLOPES[0], SLOPES[0]), rtol=1e-8)


def test_a_failed_lane_has_nan_derivatives_and_leaves_the_others():
    samples = SAMPLES * np.array([[1], [-1], [1]])  # no exponential is negative
    inside = jax.vmap(jax.grad(lambda x: log_mean(x).params))(samples)
    outside = jax.grad(lambda x: jax.vmap(log_mean)(x).params.sum())(samples)
    for slopes in (np.asarray(inside), np.asarray(outside)):
        assert np.isnan(slopes[1]).all()
        np.testing.assert_allclose(slopes[[0, 2]], SLOPES[[0, 2]], rtol=1e-8)


def test_a_fit_inside_scan():
    def total(samples):
        return jax.lax.scan(lambda s, x: (s + log_mean(x).params, None), 0.0, samples)[0]

    np.testing.assert_allclose(jax.grad(total)(SAMPLES), SLOPES, rtol=1e-8)


def test_second_order_inside_scan():
    def loss(scale):
        def step(total, x):
            result = log_mean(x + scale)
            return total + result.params + result.std_errors, None

        return jax.lax.scan(step, 0.0, SAMPLES)[0]

    def closed_form(scale):
        means = SAMPLES.mean(axis=1) + scale
        return jnp.sum(jnp.log(means) + SAMPLES.std(axis=1) / 10**0.5 / means)

    np.testing.assert_allclose(jax.hessian(loss)(0.5), jax.hessian(closed_form)(0.5), rtol=1e-8)


@pytest.mark.slow
def test_a_fit_inside_a_moment_function():
    outer = gj.WholeSample(
        lambda shift, x: jnp.ones(10) * log_mean(x + shift).params - 2 + x - x.mean()
    )
    np.testing.assert_allclose(gj.fit(outer, SAMPLES[0], 0.0).params, np.e**2 - SAMPLES[0].mean())


def test_memory_does_not_grow_with_the_steps_allowed():
    def stored(max_steps):
        def estimate(y):
            solver = gj.Solver(max_steps=max_steps)
            return gj.fit(INSTRUMENTED, {**DATA, "y": y}, START, solver=solver).params["b"]

        pull_back = jax.eval_shape(lambda y: jax.vjp(estimate, y)[1], DATA["y"])
        return sum(leaf.size for leaf in jax.tree.leaves(pull_back))

    assert stored(10) == stored(10_000)


@pytest.mark.slow
def test_second_order_of_an_over_identified_fit_is_the_same_inside_scan():
    def loss(shift):
        return figures(gj.fit(Shifted(shift * jnp.ones(2)), DATA, START)).sum()

    looped = jax.hessian(lambda t: jax.lax.map(loss, t * jnp.ones(2)).mean())(0.01)
    np.testing.assert_allclose(looped, jax.hessian(loss)(0.01), rtol=1e-8)


def test_a_weight_shared_by_the_lanes_of_a_vmap():
    def total(t):
        method = gj.OneStep(jnp.diag(jnp.array([1.0, t])))
        results = jax.vmap(lambda x: gj.fit(lambda mu, x: x - mu, x, 0.0, method=method))(stack)
        return results.params.sum() + results.weight.sum()

    stack = SAMPLES[:2].reshape(2, 5, 2)  # as many lanes as moments, so a swapped axis would fit
    first, second = stack.mean(axis=1).T
    np.testing.assert_allclose(jax.grad(total)(3.0), np.sum(second - first) / 16 + 2)


def test_the_derivative_of_cue_in_a_weight_of_zero():
    x = np.random.default_rng(0).exponential(size=50)

    def estimate(first_weight):
        weights = jnp.ones(len(x)).at[0].set(first_weight)
        return gj.fit(lambda b, x: [x - b, x**2 - 2 * b**2], x, 1.0, method="cue", weights=weights)

    value_and_slope = jax.jit(jax.value_and_grad(lambda weight: estimate(weight).params))
    (at_zero, slope), (ahead, _) = value_and_slope(0.0), value_and_slope(1e-5)
    np.testing.assert_allclose(slope, (ahead - at_zero) / 1e-5, rtol=1e-4)
