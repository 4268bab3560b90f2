"""Options that are right by themselves must be right together."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import gmmjax as gj
from synthetic import figures

pytestmark = pytest.mark.long


def gap(mean, x):
    return x - mean


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def test_an_automatic_bandwidth_does_not_depend_on_a_moments_sign():
    x = lfilter([1], [1, -0.9], normal(400)[::-1])[:, None] + normal(400, 2)
    same, opposite = (
        gj.fit(
            lambda mean, x, signs=signs: signs * (x - mean), x, 0, method="iterated", cov=gj.HAC()
        )
        for signs in (np.array([1.0, 1.0]), np.array([1.0, -3.0]))
    )
    assert_allclose(opposite.diagnostics.bandwidth, same.diagnostics.bandwidth)
    assert same.diagnostics.bandwidth > 10


def test_prewhitening_treats_a_gap_as_a_zero():
    x, cov = lfilter([1], [1, -0.6], normal(300)), gj.HAC(lags=3, prewhiten=True)
    x[1:-1][normal(298) > 0.3] = np.nan
    result = gj.fit(gap, x, 0, cov=cov, missing="drop")
    filled = np.nan_to_num(x - np.nanmean(x))[:, None]
    variance_of_sum = 300 * gj.long_run_cov(filled, cov)[0, 0]
    assert_allclose(result.std_errors, np.sqrt(variance_of_sum) / np.isfinite(x).sum())


def test_a_dropped_row_has_no_probability_under_smoothing():
    x = normal(100, 2)
    x[50] = np.nan
    result = gj.fit(gap, x, 0, method="et", cov=gj.HAC(lags=2), missing="drop")
    assert np.flatnonzero(result.probabilities == 0).tolist() == [50]
    assert_allclose(result.probabilities.sum(), 1)


def test_missing_rows_at_the_ends_are_as_good_as_deleted_under_jit():
    def fit(x):
        return gj.fit(gap, x, 0, method="et", cov=gj.HAC(lags=4), missing="drop")

    x = normal(60, 2)
    x[[0, 58, 59]] = np.nan
    assert_allclose(figures(jax.jit(fit)(x)), figures(fit(x[1:58])), rtol=1e-8)


def test_misspecification_errors_after_smoothing_are_the_usual_ones_in_a_true_model():
    result = gj.fit(gap, normal(3000, 2), 0, method="et", cov=gj.HAC(lags=10))
    assert_allclose(gj.with_se(result, "misspecification").std_errors, result.std_errors, rtol=0.03)


def test_misspecification_errors_ignore_a_bound():
    x = normal(400, 2) - 1
    options = {"method": "onestep", "se": "misspecification"}
    result = gj.fit(gap, x, 1, bounds={"theta": (0, None)}, **options)
    assert result.params == 0
    assert_allclose(result.std_errors, x.mean(axis=1).std() / 20)


def test_misspecification_errors_are_robust_in_a_just_identified_model():
    x, noise = normal(2, 300)
    data, moments = {"x": x, "y": x * noise}, gj.Instrumented(lambda b, d: d["y"] - b * d["x"], "x")
    result = gj.fit(moments, data, 0, cov=gj.Homoskedastic(), se="misspecification")
    residuals = data["y"] - x * (x @ data["y"]) / (x @ x)
    assert_allclose(result.std_errors, np.linalg.norm(x * residuals) / (x @ x))


def test_a_cluster_bootstrap_has_misspecification_errors_and_a_constant_factor():
    result = gj.fit(gap, normal(80), 0, cov=gj.Cluster(np.arange(80) % 8))
    plain, small = (
        gj.bootstrap(one, key=0, reps=60) for one in (result, gj.with_se(result, small_sample=True))
    )
    assert_allclose(small.draws["std_errors"], plain.draws["std_errors"] * np.sqrt(8 / 7))

    # With the identity weight and equal slopes, the two forms of error coincide.
    options = {"method": "onestep", "cov": gj.Cluster(np.arange(80) % 20)}
    usual, robust = (
        gj.bootstrap(
            gj.fit(gap, normal(80, 2), 0, se=se, **options), key=0, reps=20, scheme="plain"
        )
        for se in ("sandwich", "misspecification")
    )
    assert_allclose(robust.draws["std_errors"], usual.draws["std_errors"])


def test_a_value_that_passes_through_a_reference_is_not_taken_for_a_constant():
    def moments(b, x):
        cell = jax.new_ref(jnp.zeros(()))
        cell[...] = jnp.exp(b)
        return x - b - cell[...]

    with pytest.raises(gj.InputError, match=r"jax\.Ref"):
        gj.fit(moments, [1.0, 2.0, 6.0], 0.5)


def chain(b):
    return [b[0] - b[1], b[1] - b[2]]


def closed_chain(b):
    return [*chain(b), b[0] - b[2]]


def with_ratio(b):
    return [b[0] / b[1] - 1, b[1] - b[2], b[0] - b[2]]


MEANS = normal(200, 5) + np.array([1, 1, 1, 2, 2])


def means(b, x):
    return x - jnp.append(b, b[3])


@pytest.mark.parametrize("method", ["twostep", "el"])
def test_constraints_that_follow_from_others_do_not_count(method):
    expected = gj.fit(
        lambda b, x: means(b[np.array([0, 0, 0, 1])], x), MEANS, [1, 1], method=method
    )
    result = gj.fit(means, MEANS, [2, 1, 3, 0], constraint=closed_chain, method=method)
    assert_allclose(result.estimates[2:], expected.estimates)
    assert_allclose(result.vcov[2:, 2:], expected.vcov)
    assert_allclose(result.j_test.stat, expected.j_test.stat)
    assert result.j_test.df == 3 and gj.with_se(result, small_sample=True).df_resid == 198
    assert_allclose(
        gj.wald_test(result, {0: 1.0, 1: 1.0}).stat, gj.wald_test(expected, {0: 1}).stat
    )


def test_there_may_be_more_constraints_than_parameters_if_they_agree():
    result = gj.fit(means, MEANS, np.ones(4), constraint=lambda b: b[:3] - b[:3, None])
    assert_allclose(result.estimates, gj.fit(means, MEANS, np.ones(4), constraint=chain).estimates)
    with pytest.raises(gj.ConvergenceError, match="compatible"):
        gj.fit(means, MEANS, np.ones(4), constraint=lambda b: [*chain(b), b[0] - b[2] - 1])


@pytest.mark.parametrize("test", [gj.wald_test, gj.distance_test, gj.lm_test])
def test_restrictions_that_follow_from_others_do_not_count(test):
    result = gj.fit(means, MEANS, np.ones(4))
    assert test(result, closed_chain).df == 2
    assert_allclose(test(result, closed_chain).stat, test(result, chain).stat)
    with pytest.raises(gj.InputError, match="contradict"):
        test(result, lambda b: [*chain(b), b[0] - b[2] - 1])


def test_nonlinear_restrictions_are_counted_where_they_hold():
    result = gj.fit(means, MEANS, np.ones(4))
    assert gj.wald_test(result, with_ratio).df == 2


def test_more_restrictions_than_clusters_are_refused():
    result = gj.fit(gap, MEANS, np.zeros(5), cov=gj.Cluster(np.arange(200) % 4))
    with pytest.raises(gj.InputError, match="5 restrictions but only 4 clusters"):
        gj.wald_test(result, lambda b: b)


def test_a_hausman_test_of_one_regressor_has_one_degree_of_freedom():
    cluster = np.arange(600) // 20
    for seed in range(12):
        rng = np.random.default_rng(seed)
        a = rng.normal(size=(600, 8)) + rng.normal(size=(30, 8))[cluster]
        x = 0.3 * a[:, :6].sum(axis=1) + a[:, 6]
        data = {"w": a[:, :4], "z": a[:, 4:6], "x": x, "y": a[:, 7] + 0.5 * a[:, 6]}
        fits = [
            gj.fit(
                gj.Instrumented(lambda b, d: d["y"] - d[["x", "w"]] @ b, ["w", instrument]),
                data,
                np.zeros(5),
                method="onestep",
                cov=gj.Cluster(cluster),
            )
            for instrument in "zx"
        ]
        assert gj.hausman_test(*fits).df == 1
