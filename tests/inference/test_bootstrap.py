"""The bootstrap."""

import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import cases
import gmmjax as gj
from gmmjax._inference.resampling.bootstrap import _population_moments

pytestmark = pytest.mark.long

RNG = np.random.default_rng(4)
PAIRS = RNG.normal(size=(100, 2)) + np.array([[0, 0.6]])  # two moments that disagree


def test_a_replication_is_two_step_gmm_on_recentred_resampled_moments(mroz, arrays):
    resampled = gj.bootstrap(mroz, key=0, reps=199)
    key = jax.random.fold_in(jax.random.key(0), 7)
    rows = np.asarray(jax.random.randint(key, (428,), 0, 428, np.int32))
    y, x, z, shift = arrays.y[rows], arrays.x[rows], arrays.z[rows], np.asarray(mroz.mean_moments)
    slope, level, cov = z.T @ x / 428, z.T @ y / 428 - shift, z.T @ z
    for _ in range(2):
        weight = np.linalg.inv(cov)
        estimate = np.linalg.solve(slope.T @ weight @ slope, slope.T @ weight @ level)
        g = z * (y - x @ estimate)[:, None] - shift
        cov = g.T @ g / 428
    np.testing.assert_allclose(resampled.draws["estimates"][7], estimate, rtol=1e-7)
    np.testing.assert_allclose(
        resampled.draws["j_stat"][7], 428 * g.mean(0) @ weight @ g.mean(0), 1e-7
    )

    ratios = (resampled.draws["estimates"] - mroz.estimates) / resampled.draws["std_errors"]
    for kind, low, high in [
        ("t", -np.sort(ratios, 0)[194], -np.sort(ratios, 0)[4]),
        ("symmetric", -np.sort(abs(ratios), 0)[189], np.sort(abs(ratios), 0)[189]),
    ]:
        expected = np.asarray(mroz.estimates) + np.array([low, high]) * np.asarray(mroz.std_errors)
        np.testing.assert_allclose(resampled.conf_int(kind=kind), expected.T)
    np.testing.assert_allclose(resampled.to_frame()["std_error"], mroz.std_errors, rtol=0.2)
    assert resampled.failures == 0
    assert abs(resampled.j_test.pvalue - mroz.j_test.pvalue) < 0.12
    with pytest.raises(gj.InputError, match="at least 1999 replications"):
        resampled.conf_int(0.999)


@pytest.mark.parametrize("scheme", ["implied", pytest.param("recentered", marks=pytest.mark.slow)])
def test_bootstrap_j_has_its_null_distribution_though_the_model_is_false(fit_mean, scheme):
    resampled = gj.bootstrap(fit_mean(PAIRS), key=1, reps=400, scheme=scheme)
    assert stats.kstest(resampled.draws["j_stat"], stats.chi2(1).cdf).pvalue > 0.01
    assert resampled.j_test.pvalue < 0.01


def test_clusters_and_blocks_keep_their_dependence(fit_mean):
    x = np.repeat(RNG.normal(size=25), 4)
    resampled = gj.bootstrap(fit_mean(x, cov=gj.Cluster(np.arange(100) // 4)), key=0, reps=2000)
    np.testing.assert_allclose(resampled.std_errors, x.std() / 5, rtol=0.05)
    resampled = gj.bootstrap(fit_mean(x, cov=gj.HAC(lags=4)), key=0, reps=2000)
    block_means = np.mean([np.roll(x, i) for i in range(5)], axis=0)
    assert resampled.units == "blocks of 5 rows"
    np.testing.assert_allclose(resampled.std_errors, block_means.std() / np.sqrt(20), rtol=0.05)


@pytest.mark.parametrize("times", [1, pytest.param(1000, marks=pytest.mark.slow)])
def test_weights_are_frequencies(fit_mean, times):
    counts = times * (np.arange(100) % 3)
    resampled = gj.bootstrap(fit_mean(PAIRS[:, 0], weights=counts), key=0, reps=2000)
    repeated = np.repeat(PAIRS[:, 0], counts)
    np.testing.assert_allclose(
        resampled.std_errors, repeated.std() / np.sqrt(counts.sum()), rtol=0.05
    )


@pytest.mark.slow
def test_failed_replications_are_counted_and_left_out():
    data = {"y": PAIRS[:, 0], "rare": 1.0 * (np.arange(100) < 2)}
    result = gj.fit(lambda b, d: (d["y"] - b) * d["rare"], data, 0.0)
    with pytest.warns(gj.GMMWarning, match="UNIDENTIFIED"):
        resampled = gj.bootstrap(result, key=0, reps=1000)
    assert abs(resampled.failures - 1000 * 0.98**100) < 40
    np.testing.assert_allclose(resampled.conf_int(kind="percentile")[0], np.sort(data["y"][:2]))


@pytest.mark.slow
def test_misspecification_errors_bootstrap_without_recentring(fit_mean, tmp_path):
    result = fit_mean(PAIRS, se="misspecification")
    resampled = gj.bootstrap(result, key=0, reps=400, checkpoint=tmp_path)
    assert resampled.scheme == "plain"
    assert np.isnan(resampled.j_test.pvalue)
    np.testing.assert_allclose(resampled.std_errors, result.std_errors, rtol=0.12)
    assert list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cue", "et"])
@pytest.mark.parametrize("scheme", ["recentered", "implied"])
def test_other_estimators_with_a_fixed_parameter(method, scheme):
    result = gj.fit(*cases.mroz(), method=method, fixed={"theta[2]": -0.0009})
    resampled = gj.bootstrap(result, key=0, reps=300, scheme=scheme)
    np.testing.assert_allclose(resampled.std_errors, result.std_errors, rtol=0.2, atol=1e-15)
    np.testing.assert_array_equal(resampled.conf_int()[2], -0.0009)
    assert abs(resampled.draws["j_stat"].mean() - 3) < 0.6


@pytest.mark.slow
def test_instrumented_and_plain_nonlinear_moments_are_recentred_alike():
    moments, table, _ = cases.hall()

    def plain(p, d):
        return moments.residual(p, d) * d[list(moments.instruments)]

    start, draws = {"alpha": 0.5, "delta": 0.99}, []
    for form in (moments, plain):
        result = gj.fit(form, table, start, method="iterated")
        draws.append(gj.bootstrap(result, key=0, reps=10).draws)
    for field in ("estimates", "j_stat"):
        np.testing.assert_allclose(draws[0][field], draws[1][field], rtol=1e-4)


def test_bad_options_are_refused(mroz, fit_mean):
    with pytest.raises(gj.InputError, match="time series"):
        gj.bootstrap(mroz, key=0, block_length=5)
    with pytest.raises(gj.InputError, match="Did you mean 'recentered'"):
        gj.bootstrap(mroz, key=0, scheme="recentred")
    with pytest.raises(gj.InputError, match="independent units"):
        gj.bootstrap(fit_mean(PAIRS[:, 0], cov=gj.HAC(lags=4)), key=0, scheme="implied")


def test_a_released_pickle_opens():
    stored = Path(__file__).parents[1] / "stored" / "bootstrap-1.pickle"
    old = pickle.loads(stored.read_bytes())
    new = gj.bootstrap(gj.fit(lambda mean, x: x - mean, np.arange(30.0), 0), key=0, reps=50)
    np.testing.assert_allclose(old.to_frame(), new.to_frame())


def test_recentring_leaves_a_cluster_its_own_dummy():
    rng, firm = np.random.default_rng(0), np.arange(240) // 6
    x, dummy = rng.normal(size=len(firm)), 1.0 * (firm == 0)
    y = np.exp(x / 3 + dummy / 3) + rng.normal(size=len(firm)) / 2
    data = {"y": y, "x": np.c_[np.ones_like(x), x, dummy], "firm": firm}
    moments = gj.Instrumented(
        lambda b, d: d["y"] - jax.numpy.exp(d["x"] @ b), lambda d: [d["x"], d["x"][1] ** 2]
    )
    result = gj.fit(moments, data, np.zeros(3), method="etel", cov=gj.Cluster("firm"))
    population = _population_moments(result._fit, "recentered")
    of_dummy = np.asarray(population.contributions(result.estimates))[2]
    assert result.diagnostics.exact[2] and of_dummy[firm == 0].all()
    assert not of_dummy[firm > 0].any()
