"""Influence, fragility and sensitivity."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose

import cases
import gmmjax as gj

pytestmark = pytest.mark.long

N = 40
RNG = np.random.default_rng(3)
X = np.column_stack([np.ones(N), RNG.normal(size=N)])
Y = 0.35 * X[:, 1] + RNG.normal(size=N)
# Row 2 of the table is incomplete, so later rows of the sample have other positions in it.
TABLE = pd.DataFrame({"x": np.insert(X[:, 1], 2, 0), "y": np.insert(Y, 2, np.nan)})
LINE = gj.Instrumented(lambda p, d: d["y"] - p["a"] - p["b"] * d["x"], ["1", "x"])


def least_squares(removed=()):
    x, y = np.delete(X, removed, axis=0), np.delete(Y, removed)
    effect = inv(x.T @ x) @ x.T
    scores = effect * (y - x @ effect @ y)
    return effect @ y, np.sqrt(np.sum(scores**2, axis=1)), scores.T


@pytest.fixture(scope="module")
def line():
    return gj.fit(LINE, TABLE, {"a": 0, "b": 0}, missing="drop")


def test_influence_equals_its_closed_form_in_the_rows_of_the_table(line):
    assert_allclose(gj.influence(line), np.insert(least_squares()[2], 2, 0, axis=0), atol=1e-12)


@pytest.mark.parametrize(
    ("method", "cov"),
    [
        ("twostep", gj.Cluster(np.arange(N) // 2)),
        pytest.param("cue", gj.HAC(lags=2), marks=pytest.mark.slow),
        pytest.param("el", gj.Robust(), marks=pytest.mark.slow),
        pytest.param(gj.Regularized(), gj.Robust(), marks=pytest.mark.slow),
    ],
)
def test_influence_is_the_derivative_of_a_refit_in_a_rows_weight(method, cov):
    def moments(p, d):
        return (d["y"] - p["a"] - p["b"] * d["x"][1]) * jnp.append(d["x"], d["x"][1] ** 2)

    def refit(weights):
        options = {"method": method, "cov": cov, "weights": weights, "fixed": {"a": 0}}
        return gj.fit(moments, {"x": X, "y": Y}, {"a": 0, "b": 0}, **options)

    step = 1e-4 * np.cos(np.arange(N))
    with pytest.warns(gj.GMMWarning, match="not whole numbers"):
        change = (refit(1 + step).estimates - refit(1 - step).estimates) / 2
    assert_allclose(step @ gj.influence(refit(np.ones(N))), change, rtol=1e-5)


def margin(change, removed):
    params, errors, _ = least_squares(list(removed))
    return params[1] - (change == "significance") * 1.959964 * errors[1]


@pytest.mark.parametrize("change", ["sign", "significance"])
def test_the_rows_that_flip_a_conclusion_are_confirmed_by_least_squares(line, change):
    fragile = gj.fragility(line, "b", change=change, max_share=0.5)
    rows = fragile.rows - (fragile.rows > 2)
    assert fragile.flipped
    assert margin(change, []) > 0 > margin(change, rows)
    assert all(margin(change, fewer) > 0 for fewer in itertools.combinations(rows, len(rows) - 1))
    assert_allclose([fragile.refit.estimates, cases.errors(fragile.refit)], least_squares(rows)[:2])
    assert fragile.refit.nobs == N - fragile.count
    assert repr(fragile).startswith(f"Removing {len(rows)} of {N} rows changes the {change}")


@pytest.mark.slow
def test_fragility_under_vmap_finds_the_true_minimum_or_says_that_nothing_flipped():
    def search(y):
        return gj.fragility(gj.fit(lambda mean, y: y - mean, y, 0), 0)

    y = Y - Y.mean()
    fragile = jax.jit(jax.vmap(search))(np.stack([y + 0.2, y - 0.1, y + 5, y * np.nan]))
    fewest = [np.argmax(np.cumsum(np.sort(v)[::-1]) > v.sum()) + 1 for v in (y + 0.2, 0.1 - y)]
    assert fragile.flipped.tolist() == [True, True, False, False]
    assert fragile.count.tolist() == [*fewest, N // 4, 0]


def test_sensitivity_is_the_response_to_a_shift_in_the_moments():
    moments, table, start = cases.mroz()
    result = gj.fit(moments, table, start, method="onestep")
    z, x = table[moments.instruments], table[["const", "exper", "expersq", "educ"]]
    z, x = z.to_numpy(), x.to_numpy()
    # A direct effect of the instruments on the outcome shifts the moments by Z'Z γ / n.
    direct = np.arange(6.0)
    bias = np.linalg.lstsq(z @ np.linalg.lstsq(z, x)[0], z @ direct)[0]
    assert_allclose(gj.sensitivity(result) @ z.T @ z @ direct / len(z), bias, rtol=1e-7)


def test_bad_arguments_are_refused(line):
    with pytest.raises(gj.InputError, match="Unknown parameter 'c'"):
        gj.fragility(line, "c")
    with pytest.raises(gj.InputError, match="Did you mean 'significance'"):
        gj.fragility(line, "b", change="significant")
    with pytest.raises(gj.InputError, match="max_share"):
        gj.fragility(line, "b", max_share=5)
    with pytest.raises(gj.InputError, match="takes the result"):
        gj.sensitivity(line.params)
