"""Factorisations in plain operations, against LAPACK's."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from gmmjax._numerics import by_hand, linalg

TALL = np.random.default_rng(0).normal(size=(40, 4))
MATRICES = {
    "tall": TALL,
    "wide": TALL.T,
    "singular": np.column_stack([TALL, TALL[:, 0] - TALL[:, 1], np.zeros(40)]),
    "nearly singular": np.vander(np.linspace(2000, 2020, 40), 3) / [4e6, 2e3, 1],
    "zero": np.zeros((40, 2)),
}


def check_svd(factors, matrix):
    left, values, right = map(np.asarray, factors)
    rounding = 1e-14 * np.abs(matrix).max()
    assert_allclose(values, np.linalg.svd(matrix)[1], rtol=1e-13, atol=rounding)
    assert_allclose(left * values @ right, matrix, atol=rounding)
    assert_allclose(left.T @ left, np.eye(len(values)), atol=1e-14)


@pytest.mark.parametrize("matrix", MATRICES.values(), ids=MATRICES)
def test_the_svd_for_a_batch_on_a_gpu(matrix):
    check_svd(linalg._batched_svd(jnp.asarray(matrix)), matrix)


@pytest.mark.parametrize("scale", [0, 1e-200, 1, 1e200])
def test_the_svd_of_a_column(scale):
    left, values, _, right = linalg.svd(jnp.asarray(scale * TALL[:, :1]))
    check_svd((left, values, right), scale * TALL[:, :1])


@pytest.mark.parametrize("size", [1, 2])
def test_small_cholesky_factors(size):
    gram = TALL[:, :size].T @ TALL[:, :size]
    expected = np.linalg.inv(np.linalg.cholesky(gram))
    assert_allclose(by_hand.small_inverse_cholesky(jnp.asarray(gram)), expected, atol=1e-15)
    gram[-1, -1] = 0
    assert np.isnan(by_hand.small_inverse_cholesky(jnp.asarray(gram))).all()
