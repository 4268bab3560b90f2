"""Wald, LM and distance tests, the delta method, and estimation under constraints."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import cases
import gmmjax as gj

MATRIX, TARGET = np.array([[0.0, 1, 40, 0], [0, 0, 0, 1]]), np.array([0.01, 0.05])


def linear(b):
    return MATRIX @ b - TARGET


def peak(b):
    """The years of experience at which wages peak."""
    return -b[1] / (2 * b[2])


def restricted_least_squares(result):
    """The estimate under `linear`, its covariance and the Wald statistic, in closed form."""
    jacobian, estimate = np.asarray(result.jacobian), np.asarray(result.estimates)
    vcov = np.linalg.inv(jacobian.T @ result.weight @ jacobian) / result.nobs
    middle, gap = np.linalg.inv(MATRIX @ vcov @ MATRIX.T), linear(estimate)
    gain = vcov @ MATRIX.T @ middle
    return estimate - gain @ gap, vcov - gain @ MATRIX @ vcov, gap @ middle @ gap


@pytest.mark.parametrize("test", [gj.wald_test, gj.lm_test, gj.distance_test])
def test_the_three_tests_coincide_in_a_linear_model_with_one_weight(mroz, test):
    expected = restricted_least_squares(mroz)[2]
    outcome = test(gj.with_se(mroz, "weight"), linear)
    assert outcome.df == 2
    np.testing.assert_allclose(outcome.stat, expected, rtol=1e-8)
    np.testing.assert_allclose(outcome.pvalue, stats.chi2.sf(expected, 2), rtol=1e-7)


@pytest.mark.parametrize("test", [gj.wald_test, gj.distance_test])
def test_small_sample_tests_are_f(mroz, test):
    expected = restricted_least_squares(mroz)[2] * 424 / 428 / 2
    outcome = test(gj.with_se(mroz, "weight", small_sample=True), linear)
    np.testing.assert_allclose(outcome.stat, expected, rtol=1e-8)
    np.testing.assert_allclose(outcome.pvalue, stats.f.sf(expected, 2, 424), rtol=1e-7)


def test_a_constrained_fit_and_further_restrictions_on_it(mroz):
    method = gj.OneStep(weight=mroz.weight)
    result = gj.fit(*cases.mroz(), method=method, se="weight", constraint=linear)
    estimate, vcov, _ = restricted_least_squares(mroz)
    np.testing.assert_allclose(result.estimates, estimate, rtol=1e-7)
    np.testing.assert_allclose(result.vcov, vcov, rtol=1e-6, atol=1e-14)
    assert result.j_test.df == 4
    further = gj.distance_test(result, lambda b: b[0])
    np.testing.assert_allclose(further.stat, estimate[0] ** 2 / vcov[0, 0], rtol=1e-7)
    with pytest.raises(gj.InputError, match="follows from"):
        gj.wald_test(result, linear)
    with pytest.raises(gj.InputError, match="constraint"):
        gj.weak_id_test(result, {0: 0.0})


def test_the_distance_test_does_not_depend_on_how_the_null_is_written(mroz):
    expected = gj.wald_test(gj.with_se(mroz, "weight"), lambda b: b[1] + 60 * b[2]).stat
    np.testing.assert_allclose(gj.distance_test(mroz, lambda b: peak(b) - 30).stat, expected, 1e-7)


def test_the_likelihood_ratio_matches_a_direct_search(mroz_el, arrays):
    def ratio(free):
        g = arrays.z * (arrays.y - arrays.x @ np.append(free, 0.04))[:, None]
        multipliers = np.zeros(6)
        for _ in range(12):
            tilted = g / (1 + g @ multipliers)[:, None]
            multipliers += np.linalg.lstsq(tilted, np.ones(arrays.n))[0]
        return 2 * np.log1p(g @ multipliers).sum()

    factor = np.linalg.cholesky(np.linalg.inv(np.linalg.inv(mroz_el.vcov)[:3, :3]))
    start = np.linalg.lstsq(arrays.x[:, :3], arrays.y - 0.04 * arrays.x[:, 3])[0]
    best = optimize.minimize(lambda step: ratio(start + factor @ step), np.zeros(3))
    outcome = gj.distance_test(mroz_el, {3: 0.04})
    assert (outcome.name, outcome.null) == ("Likelihood-ratio test", "theta[3] = 0.04")
    np.testing.assert_allclose(outcome.stat, best.fun - mroz_el.j_test.stat, rtol=1e-6)


def test_no_probabilities_fit_a_mean_outside_the_data(fit_mean):
    outcome = gj.distance_test(fit_mean([1.0, 2.0, 6.0], method="el"), {"theta": 7})
    assert (outcome.stat, outcome.pvalue) == (np.inf, 0)


def test_delta_method_needs_no_data(mroz):
    b = np.asarray(mroz.estimates)
    gradient = np.array([0, -1 / (2 * b[2]), b[1] / (2 * b[2] ** 2), 0])
    error = np.sqrt(gradient @ mroz.vcov @ gradient)
    result = pickle.loads(pickle.dumps(mroz))
    table = gj.delta_method(result, lambda b: {"peak": peak(b), "educ": b[3]}).to_frame(0.9)
    assert list(table.index) == ["peak", "educ"]
    np.testing.assert_allclose(table.loc["peak", ["estimate", "std_error"]], [peak(b), error])
    np.testing.assert_allclose(table.loc["educ"], mroz.to_frame(0.9).iloc[3])
    outcome = gj.wald_test(result, lambda b: peak(b) - 30)
    np.testing.assert_allclose(outcome.stat, ((peak(b) - 30) / error) ** 2)


def test_fixed_parameters_are_constants():
    def moments(p, x):
        return x - p["known"] - p["mean"]

    result = gj.fit(moments, [1.0, 2.0, 6.0], {"known": 0, "mean": 0}, fixed={"known": 1})
    outcome = gj.wald_test(result, lambda p: p["mean"] - p["known"])
    np.testing.assert_allclose(outcome.stat, 1 / (14 / 9))
    with pytest.raises(gj.InputError, match="known was held fixed"):
        gj.distance_test(result, {"known": 0})


def test_under_vmap_and_grad_a_failed_fit_spoils_only_itself():
    def stat(x):
        return gj.distance_test(gj.fit(lambda mean, x: x - mean, x, 0), {"theta": 1}).stat

    def exact(x):
        return 3 * (x.mean() - 1) ** 2 / x.var()

    data = jnp.array([[1.0, 2.0, 6.0], [1.0, jnp.nan, 6.0]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(stat)))(data)
    np.testing.assert_allclose(values, [exact(data[0]), np.nan])
    np.testing.assert_allclose(slopes[0], jax.jit(jax.grad(exact))(data[0]))


def test_bad_restrictions_are_refused(mroz):
    with pytest.raises(gj.InputError, match="contradict"):
        gj.wald_test(mroz, lambda b: [b[1], 2 * b[1] - 1])
    with pytest.raises(gj.InputError, match="contradict"):
        gj.lm_test(mroz, lambda b: [b, b[0] - 1])
    with pytest.raises(gj.InputError, match=r"Did you mean 'theta\[3\]'"):
        gj.wald_test(mroz, {"thetta[3]": 0})
    with pytest.raises(gj.InputError, match="must be a function"):
        gj.delta_method(mroz, 3)
    with pytest.raises(gj.InputError, match=r"result of gj\.fit"):
        gj.wald_test(mroz.params, linear)
    with pytest.raises(gj.InputError, match="needs the efficient weight"):
        gj.distance_test(gj.fit(*cases.mroz(), method="onestep"), linear)


@pytest.mark.slow
def test_a_null_that_cannot_hold_raises(mroz):
    with pytest.raises(gj.ConvergenceError, match="under the null"):
        gj.distance_test(mroz, lambda b: b[3] ** 2 + 1)
