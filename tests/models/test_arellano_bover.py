"""Hausman-Taylor with instruments by period."""

import numpy as np
import pandas as pd
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import gmmjax as gj

pytestmark = pytest.mark.long

UNITS, PERIODS = 200, 4


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(0)
    effect, z1, noise = rng.normal(size=(3, UNITS, 1))
    x1, x2, error = rng.normal(size=(3, UNITS, PERIODS))
    x1, x2, z2 = x1 + noise, x2 + effect, noise + effect
    columns = {"y": x1 + x2 + z1 + z2 + effect + error, "x1": x1, "x2": x2, "z1": z1, "z2": z2}
    columns |= {"unit": np.arange(UNITS)[:, None], "time": np.arange(PERIODS)}
    return pd.DataFrame({k: np.broadcast_to(x, x1.shape).ravel() for k, x in columns.items()})


def fit(panel, **options):
    return gj.models.hausman_taylor(
        "y ~ x1 + x2 + z1 + z2", panel, unit="unit", time="time", endogenous=["x2", "z2"], **options
    )


@pytest.mark.parametrize("reach", ["adjacent", "past"])
def test_it_is_the_estimator_of_greenes_chapter_13(panel, reach):
    result = fit(panel, arellano_bover=reach)
    w = np.c_[np.ones(len(panel)), panel[["x1", "x2", "z1", "z2"]]].reshape(UNITS, PERIODS, 5)
    y = panel["y"].to_numpy().reshape(UNITS, PERIODS)
    h = np.vstack([(np.eye(PERIODS) - 1 / PERIODS)[:-1], np.full(PERIODS, 1 / PERIODS)])
    sigma = result.details["Error variance"] * np.eye(PERIODS) + result.details["Effect variance"]

    def instruments(own):
        firsts = [max(t - 1, 0) * (reach == "adjacent") for t in range(PERIODS - 1)]
        rows = [np.r_[own[s : t + 1, 1:3].ravel(), 1, own[0, 3]] for t, s in enumerate(firsts)]
        return block_diag(*rows, [1, own[0, 3], own[:, 1].mean()]).T @ h

    v = np.array(list(map(instruments, w)))
    slopes, weight = (v @ w).sum(axis=0), inv((v @ sigma @ v.swapaxes(1, 2)).sum(axis=0))
    sums = np.einsum("imt,it->m", v, y)
    assert_allclose(result.estimates, inv(slopes.T @ weight @ slopes) @ slopes.T @ weight @ sums)
    assert fit(panel, arellano_bover=reach, method="twostep").j_test.df == len(weight) - 5


def test_all_periods_add_nothing_under_random_effects(panel):
    """Arellano and Bover (1995, section 2)."""
    assert_allclose(fit(panel, arellano_bover="all").estimates, fit(panel).estimates)
