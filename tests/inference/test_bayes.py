"""Quasi-posteriors, against those that are known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gmmjax as gj

pytestmark = pytest.mark.long

SAMPLE = np.random.default_rng(5).normal(size=100)


def test_the_linear_quasi_posterior_is_normal(mroz):
    vcov, step = gj.with_se(mroz, "weight").vcov, np.array([0.1, 0.01, 0, -0.02])
    density = gj.quasi_log_density(mroz, prior=lambda b: -3 * b[0])
    point = np.asarray(mroz.estimates) + step
    value, gradient = jax.jit(jax.value_and_grad(density))(point)
    pull = np.linalg.solve(vcov, step)
    np.testing.assert_allclose(value, -(mroz.j_test.stat + step @ pull) / 2 - 3 * point[0])
    np.testing.assert_allclose(gradient, -pull - np.array([3, 0, 0, 0]), rtol=1e-7)


def assert_draws_follow(posterior, law):
    assert posterior.converged
    error = law.std() / np.sqrt(posterior.ess[0])
    assert abs(posterior.params - law.mean()) < 4 * error
    assert abs(posterior.std_errors - law.std()) < 4 * error
    np.testing.assert_allclose(law.cdf(posterior.conf_int(0.8)[0]), [0.1, 0.9], atol=0.04)


def test_nuts_samples_the_normal_posterior_of_two_correlated_means():
    data = np.column_stack([SAMPLE, 3 * SAMPLE + 2 * SAMPLE[::-1] + 1])
    result = gj.fit(lambda means, x: x - means, data, [0, 0])
    posterior = gj.quasi_bayes(result, key=0, prior=lambda means: -10 * means[1] ** 2, warmup=300)

    from_data = len(data) * np.linalg.inv(np.cov(data.T, ddof=0))
    vcov = np.linalg.inv(from_data + np.diag([0, 20]))
    mean = vcov @ from_data @ data.mean(axis=0)
    draws = np.reshape(posterior.draws, (-1, 2))
    standardised = np.linalg.solve(np.linalg.cholesky(vcov), (draws - mean).T)
    # Four Monte Carlo errors of a mean and of a variance, from 1,600 effective draws. A random
    # walk would have far fewer.
    assert posterior.converged and min(posterior.ess) > 1600
    np.testing.assert_allclose(standardised.mean(axis=1), 0, atol=0.1)
    np.testing.assert_allclose(np.cov(standardised), np.eye(2), atol=0.14)
    np.testing.assert_allclose(posterior.params, draws.mean(axis=0))
    np.testing.assert_allclose(posterior.std_errors, draws.std(axis=0), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [(-0.2, None), (None, -0.2), (-0.25, 0.0)])
def test_a_normal_prior_within_bounds_gives_a_truncated_normal(bounds):
    result = gj.fit(lambda mean, x: x - mean, SAMPLE, -0.2, bounds={"theta": bounds})
    posterior = gj.quasi_bayes(result, key=0, prior=lambda mean: -10 * mean**2)
    precision = 100 * result.weight[0, 0] + 20
    mean, error = (precision - 20) * SAMPLE.mean() / precision, precision**-0.5
    low, high = bounds[0] or -np.inf, np.inf if bounds[1] is None else bounds[1]
    law = stats.truncnorm((low - mean) / error, (high - mean) / error, mean, error)
    assert_draws_follow(posterior, law)


def test_the_random_walk_samples_a_median():
    options = {"method": "cue", "bounds": {"theta": (-1, 1)}, "throw": False}
    result = gj.fit(lambda median, x: (x < median) - 0.5, SAMPLE, 0.0, **options)
    edges = np.concatenate([[-1], np.sort(SAMPLE[abs(SAMPLE) < 1]), [1]])
    shares = np.array([np.mean(edge >= SAMPLE) for edge in edges[:-1]])
    law = stats.rv_histogram((np.exp(-200 * (shares - 0.5) ** 2), edges), density=True)
    assert_draws_follow(gj.quasi_bayes(result, key=0, draws=400, warmup=100), law)


@pytest.mark.slow
def test_short_chains_are_flagged(mroz):
    with pytest.warns(gj.GMMWarning, match="not converged"):
        posterior = gj.quasi_bayes(mroz, key=0, draws=20, warmup=20, chains=2)
    assert "NOT CONVERGED" in repr(posterior)


def test_bad_priors_are_refused(mroz):
    with pytest.raises(gj.InputError, match="one number"):
        gj.quasi_log_density(mroz, prior=lambda b: -(b**2))
    with pytest.raises(gj.InputError, match="not finite at the estimate"):
        gj.quasi_bayes(mroz, key=0, prior=lambda b: jnp.log(b[0]))
