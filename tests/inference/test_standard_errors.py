"""Corrected standard errors, against their definitions in NumPy."""

import numpy as np
import pytest

import cases
import gmmjax as gj


def step(arrays, cov, weights):
    """The estimate under the weight cov⁻¹, and its influence matrix."""
    slope, level = (weights * arrays.z.T) @ arrays.x, (weights * arrays.z.T) @ arrays.y
    influence = np.linalg.solve(
        slope.T @ np.linalg.solve(cov, slope), np.linalg.solve(cov, slope).T
    )
    return influence @ level, influence


def outer(arrays, estimate, weights):
    g = arrays.z * (arrays.y - arrays.x @ estimate)[:, None]
    return (weights * g.T) @ g


def estimate_with(arrays, weights, updates):
    estimate = step(arrays, (weights * arrays.z.T) @ arrays.z, weights)[0]
    for _ in range(updates):
        estimate = step(arrays, outer(arrays, estimate, weights), weights)[0]
    return estimate


def test_windmeijer_matches_a_numerical_derivative(mroz, arrays):
    first, influence = step(arrays, arrays.z.T @ arrays.z, 1)
    cov = outer(arrays, first, 1)
    later = step(arrays, cov, 1)[1]
    effect = np.column_stack(
        [step(arrays, outer(arrays, first + 1e-20j * e, 1), 1)[0].imag * 1e20 for e in np.eye(4)]
    )
    v1, v2 = influence @ cov @ influence.T, later @ cov @ later.T
    expected = v2 + effect @ v2 + v2 @ effect.T + effect @ v1 @ effect.T
    np.testing.assert_allclose(gj.with_se(mroz, "windmeijer").vcov, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("method", "updates"),
    [
        ("twostep", 1),
        pytest.param("onestep", 0, marks=pytest.mark.slow),
        pytest.param("iterated", 15, marks=pytest.mark.slow),
    ],
)
def test_misspecification_errors_are_the_infinitesimal_jackknife(arrays, method, updates):
    rows = [estimate_with(arrays, 1 + 1e-20j * e, updates).imag * 1e20 for e in np.eye(arrays.n)]
    result = gj.with_se(gj.fit(*cases.mroz(), method=method), "misspecification")
    np.testing.assert_allclose(result.vcov, np.transpose(rows) @ rows, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cue", "el", "et", "etel"])
def test_misspecification_errors_match_refits_with_perturbed_weights(fit_mean, method):
    x = np.random.default_rng(6).normal(size=(30, 2)) * [1, 2] + [0, 1]

    def refit(weights):
        return float(fit_mean(x, method=method, weights=weights).params)

    slopes = [(refit(1 + 1e-3 * e) - refit(1 - 1e-3 * e)) / 2e-3 for e in np.eye(30)]
    result = gj.with_se(fit_mean(x, method=method, weights=np.ones(30)), "misspecification")
    np.testing.assert_allclose(result.std_errors, np.linalg.norm(slopes), rtol=1e-4)
