"""NumPy and JAX decide rank alike, and agree with SciPy's least squares."""

import jax
import numpy as np
import pytest
import scipy.linalg

from gmmjax._numerics import least_squares, linalg

RNG = np.random.default_rng(0)
A, B, NOISE, Y = RNG.normal(size=(4, 50))
X = np.column_stack([A, 0 * A, 1e8 * B, A - 3 * B, A + 1e-4 * NOISE, A + 1e-9 * Y])
SPANNING = np.array([True, False, True, False, True, False])

both_ways = pytest.mark.parametrize("run", [lambda f: f, jax.jit], ids=["host", "traced"])


@both_ways
def test_later_columns_give_way(run):
    assert run(linalg.independent)(X.T @ X).tolist() == SPANNING.tolist()
    scale = np.linalg.norm(X[:, SPANNING], axis=0)
    expected = np.zeros(6)
    expected[SPANNING] = scipy.linalg.lstsq(X[:, SPANNING] / scale, Y)[0] / scale
    np.testing.assert_allclose(run(least_squares.coefficients)(Y, X, 1.0), expected, rtol=1e-6)


@both_ways
def test_a_matrix_with_nan_has_an_inverse_of_nan(run):
    gram = X.T @ X
    gram[2, 2] = np.nan
    assert np.isnan(run(linalg.gram_inverse)(gram)).all()
    assert not run(linalg.gram_inverse)(np.zeros((6, 6))).any()


def test_known_values_stay_on_the_host():
    step, value, rank = least_squares.least_quadratic(Y, X, np.eye(50))
    assert isinstance(step, np.ndarray) and rank == 3
    basis = scipy.linalg.orth(np.column_stack([A, B, NOISE]))
    np.testing.assert_allclose(value, Y @ Y - np.sum((Y @ basis) ** 2))


def test_a_variance_that_rounding_made_negative_spoils_no_other():
    gram = np.array([[1, 1 + 1e-11, 0], [1 + 1e-11, 1, 0], [0, 0, 4]])
    np.testing.assert_allclose(linalg.gram_inverse(gram), np.diag([1, 0, 0.25]))
