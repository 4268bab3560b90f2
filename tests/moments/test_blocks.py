"""Reading a sample in blocks gives what reading it whole does."""

import jax
import numpy as np
import pytest

import gmmjax as gj
from gmmjax._covariance import hac
from gmmjax._moments import base, binding
from synthetic import INSTRUMENTED, START, assert_same, contributions, sample

pytestmark = pytest.mark.long

ROWS = 1203  # not a multiple of the block
DATA = sample(0, ROWS)
WEIGHTS = np.random.default_rng(0).integers(0, 4, ROWS)
GROUPS = np.random.default_rng(1).integers(0, 90, (2, ROWS))


@pytest.fixture
def in_blocks(monkeypatch):
    def run(function):
        with monkeypatch.context() as patch:
            patch.setattr(binding, "block_rows", lambda *_: 100)
            patch.setattr(hac, "_MAX_UNBLOCKED_NUMBERS", 0)
            patch.setattr(hac, "_HALO", 30)
            patch.setattr(base, "_FEW_BLOCKS", 0)
            return function()

    return run


@pytest.mark.parametrize(
    ("method", "cov"),
    [
        ("cue", gj.Cluster(GROUPS[0])),
        ("el", gj.HAC(lags=4)),
        pytest.param("iterated", gj.Homoskedastic(), marks=pytest.mark.slow),
        pytest.param("etel", gj.Robust(), marks=pytest.mark.slow),
        pytest.param("et", gj.Cluster(GROUPS[0]), marks=pytest.mark.slow),
        pytest.param("cue", gj.HAC(), marks=pytest.mark.slow),
    ],
)
def test_fits(method, cov, in_blocks):
    def fit():
        return gj.fit(INSTRUMENTED, DATA, START, method=method, cov=cov, weights=WEIGHTS)

    blocked, whole = in_blocks(fit), fit()
    assert_same(blocked, whole)
    if whole.probabilities is not None:
        np.testing.assert_allclose(blocked.probabilities, whole.probabilities, rtol=1e-7)


@pytest.mark.parametrize(
    "cov",
    [
        gj.Robust(center=True),
        gj.Cluster(*GROUPS, center=True),
        gj.HAC("parzen", "andrews", prewhiten=True, center=True),
        gj.HAC(),
    ],
)
def test_covariances(cov, in_blocks):
    def estimate():
        return gj.long_run_cov(contributions([0.2, 0.3], DATA), cov, weights=WEIGHTS)

    np.testing.assert_allclose(in_blocks(estimate), estimate(), rtol=1e-9)


def test_gradients(in_blocks):
    def gradient():
        return jax.grad(lambda y: gj.fit(INSTRUMENTED, {**DATA, "y": y}, START).params["b"])(
            DATA["y"]
        )

    np.testing.assert_allclose(in_blocks(gradient), gradient(), rtol=1e-6, atol=1e-12)
