"""Dynamic-panel estimators recover the truth, and their errors and tests have the right size."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj

TRUTH = np.array([0.5, 1.0])
ESTIMATORS = {
    "ahn_schmidt": {"ahn_schmidt": True},
    "cue": {"method": "cue"},
    "et": {"method": "et"},
}


def simulate(rng, reps, units=1000, periods=5):
    """A stationary panel in which x is correlated with the effect."""
    effect, y, panel = rng.normal(size=(reps, units)), 0, []
    for _ in range(20 + periods):
        x = effect / 2 + rng.normal(size=effect.shape)
        y = TRUTH[0] * y + TRUTH[1] * x + effect + rng.normal(size=effect.shape)
        panel = [*panel[1 - periods :], (y, x)]
    return dict(zip("yx", np.transpose(panel, (1, 2, 3, 0)), strict=True))


def fit(data, **options):
    return gj.models.dynamic_panel("y ~ L.y + x", data, iv=["x"], time_effects=False, **options)


def figures(result):
    tests = result.j_test, result.tests["ar2"]
    return result.estimates, result.vcov, jnp.array([test.pvalue for test in tests])


def assert_calibrated(estimates, vcov, pvalues):
    """Each check allows four Monte Carlo standard errors, and the mean a bias of order 1/n."""
    reps, errors = len(estimates), np.sqrt(np.diagonal(vcov, axis1=1, axis2=2))
    ratios = (estimates[:, :2] - TRUTH) / errors[:, :2]
    assert np.all(np.abs(ratios.mean(axis=0)) < 0.1 + 4 / np.sqrt(reps))
    assert np.all(np.abs(ratios.std(axis=0) - 1) < 4 / np.sqrt(2 * reps))
    assert np.all(np.abs(pvalues.mean(axis=0) - 0.5) < 4 / np.sqrt(12 * reps))


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_few_panels(name):
    panels = simulate(np.random.default_rng(0), 30)
    results = [fit({k: v[i] for k, v in panels.items()}, **ESTIMATORS[name]) for i in range(30)]
    assert_calibrated(*map(np.array, zip(*map(figures, results), strict=True)))
    assert results[0].j_test.df == 5 + 2 * (name == "ahn_schmidt")


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        *ESTIMATORS.values(),
        {
            "system": True,
            "transform": "orthogonal",
            "time_effects": True,
            "iv": {"x": "transformed"},
        },
    ],
)
def test_many_panels_under_vmap(options):
    def run(data):
        return figures(
            gj.models.dynamic_panel(
                "y ~ L.y + x", data, **{"iv": ["x"], "time_effects": False} | options
            )
        )

    panels = simulate(np.random.default_rng(1), 600)
    assert_calibrated(*jax.device_get(jax.lax.map(run, panels, batch_size=20)))
