"""Each way to go wrong has a message that names the cause and a remedy."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import cases
import gmmjax as gj
from synthetic import FIRMS, INSTRUMENTED, START, N, assert_same, figures, plain, residual, sample

DATA = sample()
TABLE = pd.DataFrame({"y": DATA["y"], "x": DATA["x"]})


def refused(message, moments=plain, data=DATA, start=START, kind=gj.InputError, **options):
    with pytest.raises(kind, match=message):
        gj.fit(moments, data, start, **options)


def spoiled(column, rows, value):
    values = DATA[column].copy()
    values[rows] = value
    return {**DATA, column: values}


def test_counts():
    refused("1 moments for 2 free parameters", residual)
    refused("'y' has 119", data={**DATA, "y": DATA["y"][1:]})
    refused("0 rows", residual, TABLE.iloc[:0])


def test_bad_values_in_a_used_column():
    refused(
        r"'x' is missing .* 2 of 120 rows: 3, 9.*missing=\"drop\"",
        data=spoiled("x", [3, 9], np.nan),
    )
    refused("'z' is infinite in rows 5", data=spoiled("z", (5, 2), np.inf), missing="drop")
    refused("'x' is missing", data=jax.tree.map(jnp.asarray, spoiled("x", 3, np.nan)))


def test_dropping_rows_directly_and_under_jit():
    data = spoiled("x", [0, 9], np.nan) | {"unused": np.full(N, np.nan)}
    expected = gj.fit(plain, {k: np.delete(v, [0, 9], axis=0) for k, v in DATA.items()}, START)
    for fit in (gj.fit, jax.jit(gj.fit, static_argnums=0, static_argnames="missing")):
        result = fit(plain, data, START, missing="drop")
        assert_same(result, expected)
        assert "118 (2 dropped for missing values)" in result.summary()


def test_dropped_rows_keep_their_place_in_time():
    x = np.array([np.nan, 1.0, 4.0, np.nan, -2.0, 5.0])
    result = gj.fit(lambda mu, x: x - mu, x, 0, cov=gj.HAC(lags=1), missing="drop")
    u = np.nan_to_num(x - 2)
    np.testing.assert_allclose(result.moment_cov, (u @ u + u[1:] @ u[:-1]) / 4)


def test_not_finite_at_the_start():
    rows = ", ".join(map(str, np.flatnonzero(DATA["x"] < 0)[:3]))
    refused(
        f"moments are not finite at the start: moment log in .* rows: {rows}",
        lambda p, d: {"level": d["x"] - p["a"], "log": jnp.log(d["x"]) - p["b"]},
    )
    refused(
        "Jacobian is not finite at the start: moment g in 120",
        lambda v, d: d["y"] - v**0.5,
        start=0,
    )


def assign(p, d):
    out = np.zeros(2)
    out[0] = d["x"] - p["a"]
    return out


@pytest.mark.parametrize(
    ("moments", "advice"),
    [
        (lambda p, d: np.exp(p["a"] * d["z"]), "Use jax.numpy"),
        (lambda p, d: d["z"] if p["a"] > 0 else -d["z"], r"jnp.where\(condition"),
        (lambda p, d: math.exp(p["a"]) * d["z"], "plain Python number"),
        (lambda p, d: d["z"][d["z"] > p["a"]], "selects with a mask"),
        (assign, r"x.at\[i\].set"),
        (lambda p, d: d["x"].shift(1), "pandas method"),
        (lambda p, d: d.x, r'Write d\["name"\]'),
        (lambda p, d: d["z"] * residual(p, d)[:, None], "gj.WholeSample"),
        (lambda p, d: DATA["z"] * residual(p, DATA)[:, None], "gj.WholeSample"),
        (gj.WholeSample(lambda p, d: residual(p, d).mean()), "Do not average"),
        (lambda p, d: None, "returned nothing"),
        (lambda p, d: d["zz"], "Did you mean 'z'"),
    ],
)
def test_code_that_cannot_be_traced(moments, advice):
    refused(advice, moments)


def test_an_index_past_the_end_of_the_parameters():
    refused("element 2 of a parameter array of length 2", lambda b, d: d["z"] - b[2], start=[0, 0])
    refused("element -3", lambda b, d: d["z"] - b[-3], start=[0, 0])
    refused("element 5", lambda b, d: d["z"][:2] - b[np.array([0, 5])], start=[0, 0])
    refused("element 2", lambda b, d: d["z"] - b[d["g"]], DATA | {"g": FIRMS % 3}, [0, 0])


@pytest.mark.parametrize("method", ["twostep", "et"])
def test_redundant_moments_are_left_out(method):
    def moments(p, d):
        g = plain(p, d)
        return {"g": g, "sum": 1e3 * g[0] - g[2], "zero": 0.0}

    with pytest.warns(gj.GMMWarning, match="redundant.*: sum, zero"):
        result = gj.fit(moments, DATA, START, method=method)
    assert_same(result, gj.fit(plain, DATA, START, method=method))


def test_collinear_instruments_are_left_out():
    doubled = gj.Instrumented(residual, lambda d: jnp.append(d["z"], d["z"][1] - 2 * d["z"][0]))
    with pytest.warns(gj.GMMWarning, match=r"z\[4\]"):
        assert_same(gj.fit(doubled, DATA, START), gj.fit(INSTRUMENTED, DATA, START))


def test_more_moments_than_observations_or_clusters():
    few = {name: values[:3] for name, values in DATA.items()}
    refused('4 moments but only 3 observations.*method="onestep"', data=few)
    refused("4 moments but only 3 clusters", cov=gj.Cluster(FIRMS % 3))
    assert np.isnan(
        gj.fit(plain, DATA, START, method="onestep", cov=gj.Cluster(FIRMS % 3)).j_test.stat
    )


def test_parameters_that_are_not_identified():
    options = {"start": START | {"c": 0.5}, "kind": gj.IdentificationError}
    refused("do not identify c: the Jacobian is zero", **options)
    refused(
        "do not identify a, c: a combination",
        lambda p, d: plain(p | {"a": p["a"] + p["c"]}, d),
        **options,
    )


def test_a_covariance_that_is_not_positive_semidefinite_is_repaired():
    x = np.tile([1.0, -1.0], 20) + np.linspace(0, 0.1, 40)
    cov = gj.HAC("truncated", lags=1)
    with pytest.warns(gj.GMMWarning, match="not positive semidefinite"):
        result = gj.fit(lambda mu, x: x - mu, x, 0, cov=cov)
    assert result.moment_cov[0, 0] < 0
    np.testing.assert_allclose(result.vcov, -result.moment_cov / 40)


def test_a_two_step_estimate_that_would_move_has_a_note():
    x = np.random.default_rng(0).normal(size=(200, 2)) * [0.1, 3] + [0, 5]
    assert "One more step would move" in gj.fit(lambda mu, x: x - mu, x, 0).summary()
    assert "One more step" not in gj.fit(*cases.mroz()).summary()


def test_a_job_too_large_for_memory():
    refused(r"needs about [\d,.]+ GB.*Use fewer moments", lambda p, d: jnp.arange(300_000) * p["a"])


def test_under_jit_a_failure_is_a_status():
    fit = jax.jit(lambda data, weights: gj.fit(plain, data, START, weights=weights))
    assert fit(DATA, np.ones(N)).converged
    for result in (fit(spoiled("y", 0, np.nan), np.ones(N)), fit(DATA, np.r_[-1, np.ones(N - 1)])):
        assert result.status == gj.Status.INVALID_INPUT
        assert np.isnan(figures(result)[2:]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "twostp"}, "Did you mean 'twostep'"),
        ({"method": gj.CUE}, r"Write gj.CUE\(\)"),
        ({"cov": "hac"}, "`cov` takes"),
        ({"se": "robust"}, "Unknown value of `se`"),
        ({"se": "windmeijer", "method": "cue"}, "does not apply"),
        ({"missing": "omit"}, "'raise', 'drop'"),
        ({"cov": gj.Homoskedastic()}, "gj.Instrumented"),
        ({"fixed": {"bb": 1}}, "Did you mean 'b'"),
        ({"fixed": START}, "Every parameter is fixed"),
        ({"bounds": {"b": (1, 2)}}, "b starts at 0, outside its bounds"),
        ({"bounds": {"b": (1, -1)}}, "lower one must be smaller"),
        ({"method": gj.OneStep(np.eye(3))}, r"need \(4, 4\)"),
        ({"method": gj.OneStep(np.tri(4))}, "not symmetric"),
        ({"method": gj.TwoStep(np.diag([1, 1, 1, -1]))}, "not positive semidefinite"),
        ({"weights": np.r_[1, -1, np.ones(N - 2)]}, "negative in rows 1"),
        ({"weights": np.zeros(N)}, "zero in every row"),
        ({"weights": np.ones(3)}, "one value for each of 120 rows"),
        ({"cov": gj.Cluster(np.zeros(N))}, "single cluster"),
        ({"cov": gj.Cluster("firm")}, "Unknown column"),
    ],
)
def test_options(options, message):
    refused(message, **options)


def test_hac_options():
    for options, message in [
        ({"kernel": "bartlet"}, "Did you mean 'bartlett'"),
        ({"bandwidth": 3, "lags": 2}, "not both"),
        ({"lags": 1.5}, "whole number"),
        ({"bandwidth": -1}, "positive"),
        ({"kernel": "truncated"}, "not defined for the truncated kernel"),
    ]:
        with pytest.raises(gj.InputError, match=message):
            gj.HAC(**options)


def test_a_score_on_a_bound_is_not_passed_off_as_a_restricted_minimum():
    loss = gj.score(lambda b, d: (d["y"] - b[0] - b[1] * d["x"]) ** 2)
    with pytest.warns(gj.GMMWarning, match="GMM on the score"):
        gj.fit(loss, DATA, [0, 0], bounds={"theta[1]": (None, 0.1)})


def test_a_long_list_of_last_iterates_counts_the_rest():
    x, solver = np.full((20, 10), 50.0) + np.eye(20, 10), gj.Solver(max_steps=1)
    with pytest.raises(gj.ConvergenceError, match="and 4 more"):
        gj.fit(lambda b, x: x - jnp.exp(b), x, np.zeros(10), solver=solver)


def test_averaged_moments_are_not_read_as_observations_in_silence():
    x = np.random.default_rng(0).normal(size=(100, 3))
    with pytest.warns(gj.GMMWarning, match="3 rows for 100 rows of data"):
        gj.fit(gj.WholeSample(lambda mean, x: (x - mean).mean(axis=0)), x, 0)


def test_a_result_keeps_its_data_when_an_aligned_array_changes():
    buffer = np.random.default_rng(0).normal(size=108)
    x = buffer[-buffer.ctypes.data % 64 // 8 :][:100]
    result = gj.fit(lambda mean, x: x - mean, x, 0)
    expected = (x - x.mean()) / 100
    x *= 100
    np.testing.assert_allclose(gj.influence(result).ravel(), expected)
