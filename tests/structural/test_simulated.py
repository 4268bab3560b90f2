import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gmmjax as gj

pytestmark = pytest.mark.long

N = 400


def draw(p, key, shape=()):
    return p["mu"] + p["sigma"] * jax.random.normal(key, shape)


def gaps(p, y, key):
    simulated = draw(p, key)
    return {"square": y**2 - simulated**2, "level": y - simulated}


@pytest.mark.parametrize("draws", [1, 10])
@pytest.mark.parametrize("reps", [300, pytest.param(3000, marks=pytest.mark.slow)])
def test_coverage_is_nominal_and_errors_include_simulation_noise(draws, reps):
    truth = {"mu": 0.5, "sigma": 1.0}

    def simulate(key):
        observed, simulated = jax.random.split(key)
        return draw(truth, observed, (N,)), simulated

    def estimate(data):
        return gj.simulated_moments(gaps, data[0], {"mu": 0, "sigma": 2}, key=data[1], draws=draws)

    study = gj.monte_carlo(simulate, estimate, key=0, reps=reps, truth=truth)
    assert_allclose(study.summary()["coverage95"], 0.95, atol=3 * np.sqrt(0.95 * 0.05 / reps))
    expected = np.sqrt((1 + 1 / draws) * np.array([1, 0.5]) / N)
    reported = np.sqrt(np.mean(study.draws["fit"]["std_errors"] ** 2, axis=0))
    assert_allclose(reported, expected, rtol=0.02)


def test_each_row_of_a_table_keeps_its_own_draws():
    x, z, e = np.random.default_rng(0).normal(size=(3, 50))
    table = pd.DataFrame({"x": x + z, "z": z, "y": x + z + e, "label": "a"})
    table.loc[3, "y"] = np.nan

    def residual(b, d, key):
        return d["y"] - b * (d["x"] + jax.random.normal(key))

    result = gj.simulated_moments(
        gj.Instrumented(residual, ["z"]), table, 0, key=7, draws=2, missing="drop"
    )

    def noise(row):
        keys = jax.random.split(jax.random.fold_in(jax.random.key(7), row), 2)
        return jax.vmap(jax.random.normal)(keys).mean()

    kept = table.assign(x=table["x"] + np.asarray(jax.vmap(noise)(jnp.arange(50)))).dropna()
    assert_allclose(result.params, (kept.z @ kept.y) / (kept.z @ kept.x))
    assert result.moment_names == ("z",)
    assert "Method of simulated moments" in result.summary()


@pytest.mark.slow
def test_a_whole_path_is_simulated_and_differentiated():
    y = np.random.default_rng(0).exponential(size=N)
    moments = gj.WholeSample(lambda s, y, key: y - s * jax.random.exponential(key, y.shape))
    value, slope = jax.jit(
        jax.value_and_grad(lambda c: gj.simulated_moments(moments, c * y, 1, key=0, draws=3).params)
    )(2.0)
    keys = jax.random.split(jax.random.key(0), 3)
    ratio = y.mean() / jax.vmap(lambda key: jax.random.exponential(key, (N,)))(keys).mean()
    assert_allclose([value, slope], [2 * ratio, ratio])


def test_indirect_inference_on_two_means_is_generalised_least_squares():
    """The means are exp(θ) times known loadings, so the fit is linear in exp(θ)."""
    loadings, draws, length = np.array([1.0, 2.0]), 3, 2 * N
    noise = np.random.default_rng(0).normal(size=(N, 2)) @ [[1.0, 0.6], [0.0, 1.5]]
    y = 1.5 * loadings + noise

    def simulate(theta, key):
        return jnp.exp(theta) * loadings + jax.random.normal(key, (length, 2))

    def means(y):
        return gj.fit(lambda mean, y: y - mean, y, [0, 0])

    result = gj.indirect_inference(simulate, means, y, 0.0, key=0, draws=draws)

    keys = jax.random.split(jax.random.split(jax.random.key(0))[0], draws)
    shocks = np.concatenate([jax.random.normal(key, (length, 2)) for key in keys])
    target = y.mean(axis=0) - shocks.mean(axis=0)
    weight = np.linalg.inv(np.cov(y.T, ddof=0) * (1 / N + 1 / len(shocks)))
    precision = loadings @ weight @ loadings
    level = loadings @ weight @ target / precision
    gap = target - level * loadings
    assert_allclose(result.params, np.log(level), rtol=1e-6)
    assert_allclose(result.std_errors, precision**-0.5 / level, rtol=1e-6)
    assert_allclose(result.j_test.stat, gap @ weight @ gap, rtol=1e-6)
    assert result.j_test.df == 1


def moving_average(theta, key, rows=1000):
    shocks = jax.random.normal(key, (rows + 1,))
    return shocks[1:] + theta * shocks[:-1]


def autoregression(y):
    return gj.fit(
        lambda b, d: d[1:] * (d[0] - d[1:] @ b), jnp.stack([y[2:], y[1:-1], y[:-2]], 1), [0, 0]
    )


@pytest.mark.slow
def test_indirect_inference_equals_a_separate_implementation():
    from scipy.optimize import minimize_scalar

    y = moving_average(0.5, jax.random.key(1))
    result = gj.indirect_inference(moving_average, autoregression, y, 0.0, key=0, draws=3)

    def ols(y):
        return np.linalg.lstsq(np.stack([y[1:-1], y[:-2]], 1), y[2:])[0]

    keys = jax.random.split(jax.random.split(jax.random.key(0))[0], 3)
    weight = np.linalg.inv(autoregression(y).vcov * (1 + 1 / 3))

    def gap(theta):
        return ols(y) - np.mean([ols(moving_average(theta, key)) for key in keys], axis=0)

    best = minimize_scalar(lambda t: gap(t) @ weight @ gap(t), bracket=(0.3, 0.6), tol=1e-10)
    slope = (gap(best.x + 1e-5) - gap(best.x - 1e-5)) / 2e-5
    assert_allclose(result.params, best.x, rtol=1e-6)
    assert_allclose(result.std_errors, (slope @ weight @ slope) ** -0.5, rtol=1e-6)
    assert_allclose(result.j_test.stat, best.fun, rtol=1e-6)
    assert "times 1.333 for simulation noise" in " ".join(result.summary().split())


@pytest.mark.slow
@pytest.mark.parametrize("rows", [1000, 3000])
def test_indirect_inference_has_nominal_coverage(rows):
    def estimate(key):
        observed, simulated = jax.random.split(key)
        return gj.indirect_inference(
            lambda theta, key: moving_average(theta, key, rows),
            autoregression,
            moving_average(0.3, observed),
            0.0,
            key=simulated,
            draws=1,
        )

    row = gj.monte_carlo(lambda key: key, estimate, key=0, reps=600, truth=0.3).summary().iloc[0]
    assert abs(row["coverage95"] - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 600)
    assert abs(row["j_rejection"] - 0.05) < 3 * np.sqrt(0.95 * 0.05 / 600)


@pytest.mark.slow
def test_a_simulated_covariance_leaves_out_the_variation_of_reused_regressors():
    x = 3 * np.random.default_rng(0).normal(size=N)

    def simulate(level, key):
        return level + x + jax.random.normal(key, (N,))

    def mean(y):
        return gj.fit(lambda m, y: y - m, y, 0)

    y = simulate(1.0, jax.random.key(5))
    result = gj.indirect_inference(simulate, mean, y, 0, key=0, draws=4, cov_draws=2000)
    assert_allclose(result.std_errors, np.sqrt(1.25 / N), rtol=0.05)


@pytest.mark.slow
def test_indirect_inference_is_differentiable_in_the_data():
    y = moving_average(0.5, jax.random.key(1))

    def estimate(shift):
        data = y + shift * jnp.roll(y, 2)
        return gj.indirect_inference(moving_average, autoregression, data, 0, key=0, draws=2).params

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(estimate)))(jnp.array([0, 1e-4, -1e-4]))
    assert_allclose(slopes[0], (values[1] - values[2]) / 2e-4, rtol=1e-5)


def test_bad_input_is_refused():
    y = np.ones(5)
    with pytest.raises(gj.InputError, match="`draws` must be a positive whole number"):
        gj.simulated_moments(gaps, y, 0, key=0, draws=0)
    with pytest.raises(gj.InputError, match="one random key"):
        gj.simulated_moments(gaps, y, 0, key="seed")
    with pytest.raises(gj.InputError, match="`auxiliary` must be a function"):
        gj.indirect_inference(moving_average, jnp.mean, y, 0, key=0)
