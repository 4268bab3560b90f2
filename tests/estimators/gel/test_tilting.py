import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import cases
import gmmjax as gj
from synthetic import FIRMS, START, N, assert_same, contributions, plain, sample

DATA = sample()


@pytest.mark.parametrize("gamma", [-2.0, 0.5, 2.0])
def test_any_gamma_minimises_its_discrepancy(gamma):
    """The primal problem over probabilities and parameters, by a general-purpose optimiser."""
    data = sample(3, 30)
    result = gj.fit(plain, data, START, method=gj.CressieRead(gamma))

    def discrepancy(x):
        return np.sum(x[2:] ** (gamma + 1) - 1) / (gamma * (gamma + 1))

    def constraints(x):
        return np.r_[x[2:] @ contributions(x[:2], data), x[2:].sum() - 30]

    primal = optimize.minimize(
        discrepancy,
        np.r_[0.2, 0.3, np.ones(30)],
        method="SLSQP",
        bounds=[(None, None)] * 2 + [(1e-6, None)] * 30,
        constraints={"type": "eq", "fun": constraints},
        options={"ftol": 1e-14, "maxiter": 500},
    )
    np.testing.assert_allclose(result.estimates, primal.x[:2], atol=1e-5)
    np.testing.assert_allclose(result.probabilities, primal.x[2:] / 30, atol=1e-5)


def test_gamma_one_is_cue():
    one = gj.fit(*cases.mroz(), method=gj.CressieRead(1))
    case = cases.load("mroz_cue")
    cases.assert_estimates(one.estimates, case)
    cases.assert_test(one.j_test, case, "J")


@pytest.mark.parametrize("method", ["onestep", "iterated", "cue", "el", "etel"])
def test_a_just_identified_model_solves_its_equations(method):
    x = DATA["y"]
    result = gj.fit(
        lambda p, x: [x - p[0], 1e6 * (x**2 - p[0] ** 2 - p[1])], x, [0, 1], method=method
    )
    np.testing.assert_allclose(result.params, [x.mean(), x.var()], rtol=1e-10)
    np.testing.assert_allclose(result.std_errors[0], x.std() / N**0.5, rtol=1e-9)
    assert result.j_test.df == 0 and np.isnan(result.j_test.pvalue)
    if method in ("el", "etel"):
        np.testing.assert_allclose(result.probabilities, 1 / N)


def test_clusters_are_tilted_as_sums():
    clustered = gj.fit(plain, DATA, START, method="el", cov=gj.Cluster(FIRMS))
    grouped = {name: values.reshape(-1, 4, *values.shape[1:]) for name, values in DATA.items()}
    summed = gj.fit(
        lambda p, d: (d["y"] - jnp.exp(p["a"] + p["b"] * d["x"])) @ d["z"],
        grouped,
        START,
        method="el",
    )
    assert_same(clustered, summed)
    np.testing.assert_allclose(clustered.probabilities, summed.probabilities, rtol=1e-7)


def test_time_series_are_tilted_as_moving_averages():
    """A window of five rows induces the Bartlett kernel with four lags."""
    window = np.abs(np.subtract.outer(np.arange(N), np.arange(N))) <= 2
    averages = window / window.sum(axis=0)
    result = gj.fit(plain, DATA, START, method="et", cov=gj.HAC(lags=4))
    by_hand = gj.WholeSample(
        lambda p, d: averages @ (d["z"] * (d["y"] - jnp.exp(p["a"] + p["b"] * d["x"]))[:, None])
    )
    smoothed = gj.fit(by_hand, DATA, START, method="et")
    np.testing.assert_allclose(result.estimates, smoothed.estimates, rtol=1e-8)
    np.testing.assert_allclose(result.vcov, 5 * smoothed.vcov, rtol=1e-7)
    np.testing.assert_allclose(result.j_test.stat, smoothed.j_test.stat / 5, rtol=1e-7)


@pytest.mark.parametrize("kernel", ["bartlett", "parzen", "qs"])
def test_smoothing_induces_the_kernel(kernel):
    """With γ = 1 the likelihood ratio is a quadratic form in the smoothed moments' covariance."""
    x = np.convolve(np.random.default_rng(0).normal(size=6000), np.ones(8), "valid")
    cov = gj.HAC(kernel, bandwidth=21)
    smoothed = gj.criterion(lambda mu, x: x - mu, x, 0.1, method=gj.CressieRead(1), cov=cov)
    expected = len(x) * (x.mean() - 0.1) ** 2 / gj.long_run_cov(x - 0.1, cov)[0, 0]
    np.testing.assert_allclose(smoothed, expected, rtol=0.01)  # the ends of the sample differ


def two_means(mu, x):
    return x - mu


# The hull of these rows meets the diagonal only in a corner, far from the GMM estimate.
CORNER = np.array([[10.0, 9.9], [9.8, 10.0], *[[a, a + 2 + 0.3 * (a % 2)] for a in range(-9, 3)]])


@pytest.mark.parametrize("method", ["el", "etel"])
def test_recovery_from_outside_the_convex_hull(method):
    data = CORNER
    start = gj.fit(two_means, data, 0.0)
    assert np.isinf(gj.criterion(two_means, data, start.params, method=method))
    result = gj.fit(two_means, data, 0.0, method=method)
    assert np.all(result.probabilities > 0)
    np.testing.assert_allclose(result.probabilities @ data, result.params, rtol=1e-7)


def test_no_feasible_point_has_its_own_status():
    data = CORNER + np.array([0.0, 1.0])
    with pytest.raises(gj.ConvergenceError, match="outside the convex hull") as caught:
        gj.fit(two_means, data, 0.0, method="el")
    assert caught.value.result.status == gj.Status.OUTSIDE_CONVEX_HULL


def test_tilting_survives_an_outlier_that_overflows_exp():
    contributions = np.r_[np.full(999, -1.0), 1e-3, -3e6]
    probabilities = gj.tilt(contributions).probabilities
    assert abs(probabilities @ contributions) < 1e-9
    np.testing.assert_allclose(probabilities[-2], 1 / 1.001, rtol=1e-8)


@pytest.mark.parametrize(
    ("cov", "named"),
    [
        (gj.Robust(center=True), "center=True"),
        (gj.Cluster(FIRMS, FIRMS % 7), "Multiway"),
        (gj.HAC(prewhiten=True), "prewhiten"),
        (gj.HAC("truncated", lags=2), "truncated"),
    ],
)
def test_settings_without_a_counterpart_are_refused(cov, named):
    with pytest.raises(gj.InputError, match=named):
        gj.fit(plain, DATA, START, method="el", cov=cov)
