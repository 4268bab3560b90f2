"""Moving-average errors: their long-run covariance, efficiency bound and optimal instruments."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gmmjax as gj

pytestmark = pytest.mark.long

ARMA = gj.Instrumented(lambda rho, d: d["y"] - rho * d["y1"], ["1", "y2"])


def arma(key, rows, rho, theta):
    """y_t = rho y_t-1 + e_t + theta e_t-1, with two lags."""
    e = jax.random.normal(key, (rows + 103,))
    _, y = jax.lax.scan(lambda last, u: (rho * last + u,) * 2, 0.0, e[1:] + theta * e[:-1])
    return {"y": y[102:], "y1": y[101:-1], "y2": y[100:-2]}


def closed_form(rho, theta):
    return (1 - rho**2) * (1 + rho * theta) ** 2 / (rho + theta) ** 2


@pytest.mark.parametrize(("rho", "theta"), [(0.5, 0.7), (0.8, -0.4)])
def test_the_bound_of_an_arma_model(rho, theta):
    data = arma(jax.random.key(0), 100_000, rho, theta)
    bound = gj.efficiency_bound(ARMA, data, rho, ma_order=1)
    assert_allclose(100_000 * bound[0, 0], closed_form(rho, theta), rtol=0.03)


def test_the_bound_for_a_martingale_difference():
    data = arma(jax.random.key(0), 50_000, 0.5, 0.0)
    bound = gj.efficiency_bound(ARMA.residual, data, 0.5, basis=["1", "y1"])
    assert_allclose(50_000 * bound[0, 0], 1 - 0.5**2, rtol=0.03)


def test_the_instruments_attain_the_bound():
    def fits(data):
        first = gj.fit(ARMA, data, 0.0, method="onestep")
        best = gj.optimal_instruments(ARMA, data, first.params, ma_order=1)
        return {"first": first, "best": gj.fit(best, data, first.params)}

    study = gj.monte_carlo(lambda key: arma(key, 1000, 0.3, 0.7), fits, key=0, reps=2000)
    first, best = (1000 * np.mean((x["estimates"] - 0.3) ** 2) for x in study.draws.values())
    assert_allclose(best, closed_form(0.3, 0.7), rtol=0.1)
    assert first > 1.5 * best
    assert_allclose(1000 * np.mean(study.draws["best"]["std_errors"] ** 2), best, rtol=0.1)


def test_mixing_two_equations_changes_no_bound():
    """Also with a table whose first rows lack their lags."""
    series = [
        arma(jax.random.key(i), 30_000, 0.5, theta)["y"] for i, theta in enumerate([0.7, 0.2])
    ]
    table = pd.DataFrame({"a": series[0], "b": series[1]})
    table = table.join([table.shift(lag).add_suffix(str(lag)) for lag in (1, 2)])

    def residuals(rho, d):
        return jnp.array([[1, 0.5], [-2, 3]]) @ (d[["a", "b"]] - rho * d[["a1", "b1"]])

    options = {"basis": ["1", "a2", "b2"], "ma_order": 1, "missing": "drop"}
    bound = gj.efficiency_bound(residuals, table, 0.5, **options)
    expected = 1 / (1 / closed_form(0.5, 0.7) + 1 / closed_form(0.5, 0.2))
    assert_allclose(30_000 * bound[0, 0], expected, rtol=0.05)
    best = gj.optimal_instruments(residuals, table, 0.5, **options)
    assert_allclose(gj.fit(best, table, 0.0, missing="drop").vcov, bound, rtol=0.05)


def test_the_long_run_covariance_of_a_vector_moving_average():
    e = np.random.default_rng(0).normal(size=(100_002, 2))
    first, second = np.array([[0.8, 0.5], [-0.3, 0.1]]), np.array([[0.0, 0.4], [0.0, -0.3]])
    x, total = e[2:] + e[1:-1] @ first.T + e[:-2] @ second.T, np.eye(2) + first + second
    assert_allclose(gj.long_run_cov(x, gj.MovingAverage(2)), total @ total.T, rtol=0.03, atol=0.02)
    assert_allclose(gj.long_run_cov(x[:99], gj.MovingAverage(0)), gj.long_run_cov(x[:99]))


def test_it_is_definite_where_the_truncated_kernel_is_not():
    x = np.diff(np.random.default_rng(0).normal(size=(101, 4)), axis=0)
    assert np.linalg.eigvalsh(gj.long_run_cov(x, gj.HAC("truncated", lags=1)))[0] < 0
    cov, mixing = gj.long_run_cov(x, gj.MovingAverage(1)), np.triu(np.ones((4, 4))) * [1, 1e4, 1, 1]
    assert np.linalg.eigvalsh(cov)[0] > 0
    mixed = gj.long_run_cov(x @ mixing, gj.MovingAverage(1))
    assert_allclose(mixed, mixing.T @ cov @ mixing, rtol=1e-6)


@pytest.mark.parametrize("method", ["twostep", "cue"])
def test_a_fit_agrees_with_the_truncated_kernel(method):
    data = arma(jax.random.key(0), 5000, 0.5, 0.5)
    own = gj.fit(ARMA, data, 0.0, method=method, cov=gj.MovingAverage(1))
    other = gj.fit(ARMA, data, 0.0, method=method, cov=gj.HAC("truncated", lags=1))
    assert_allclose(own.std_errors, other.std_errors, rtol=0.05)
