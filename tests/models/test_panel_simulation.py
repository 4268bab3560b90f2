"""Dynamic-panel estimators on simulated data: their values, and the size of their tests."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import gmmjax as gj

pytestmark = pytest.mark.long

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


@pytest.fixture(scope="module")
def panel():
    """One panel of five periods, in which every fourth unit misses the last."""
    arrays = {name: x[0] for name, x in simulate(np.random.default_rng(0), 1, units=300).items()}
    arrays["y"][::4, -1] = np.nan
    return arrays


def instruments(panel):
    """Units × differenced equations × instruments: each earlier level of y, and then Δx."""
    y, x = panel["y"], panel["x"]
    z = np.zeros((len(y), 3, 7))
    z[:, 0, :1], z[:, 1, 1:3], z[:, 2, 3:6] = y[:, :1], y[:, :2], y[:, :3]
    z[:, :, 6] = np.diff(x)[:, 1:]
    return z * np.isfinite(y[:, 2:, None])


def unit_moments(theta, panel, ahn_schmidt=False):
    y, x = panel["y"], panel["x"]
    levels = y[:, 1:] - theta[0] * y[:, :-1] - theta[1] * x[:, 1:]
    changes = np.nan_to_num(np.diff(levels))
    linear = np.einsum("ntm,nt->nm", instruments(panel), changes)
    if not ahn_schmidt:
        return linear
    # A unit's last residual is uncorrelated with every change that ends before it.
    is_complete = np.isfinite(levels[:, -1])
    last = np.where(is_complete, levels[:, -1], levels[:, -2])
    return np.column_stack([linear, last * changes[:, 0], last * changes[:, 1] * is_complete])


def derivative(function, theta):
    """Central differences, with the parameter on the last axis."""
    steps = 1e-5 * np.eye(len(theta))
    return np.stack([(function(theta + h) - function(theta - h)) / 2e-5 for h in steps], axis=-1)


def minimise(criterion, start):
    options = {"xatol": 1e-10, "fatol": 1e-14}
    return optimize.minimize(criterion, start, method="Nelder-Mead", options=options).x


def assert_result(result, theta, vcov, stat, df):
    errors = np.sqrt(np.diag(vcov))
    np.testing.assert_allclose((result.estimates - theta) / errors, 0, atol=1e-5)
    np.testing.assert_allclose(result.vcov, vcov, rtol=1e-5)
    np.testing.assert_allclose(result.j_test.stat, stat, rtol=1e-5)
    assert result.j_test.df == df


def test_ahn_schmidt_equals_two_steps_in_numpy(panel):
    z, n = instruments(panel), len(panel["y"])

    def mean(theta):
        return unit_moments(theta, panel, ahn_schmidt=True).mean(axis=0)

    def moment_cov(theta):
        rows = unit_moments(theta, panel, ahn_schmidt=True)
        return rows.T @ rows / n

    def step(weight):
        theta = minimise(lambda t: mean(t) @ weight @ mean(t), TRUTH)
        jacobian = derivative(mean, theta)
        bread = np.linalg.inv(jacobian.T @ weight @ jacobian)
        return theta, bread, bread @ jacobian.T @ weight

    differenced = 2 * np.eye(3) - np.eye(3, k=1) - np.eye(3, k=-1)
    gram = np.einsum("nsa,st,ntb->ab", z, differenced, z) / n
    first, _, first_influence = step(np.pad(np.linalg.inv(gram), (0, 2)))
    weight = np.linalg.inv(moment_cov(first))
    theta, bread, influence = step(weight)

    # Windmeijer (2005): the first step moves the second through the weight.
    pull = weight @ mean(theta)
    effect = influence @ np.einsum("abj,b->aj", derivative(moment_cov, first), pull)
    first_vcov = first_influence @ moment_cov(first) @ first_influence.T
    vcov = bread + effect @ bread + bread @ effect.T + effect @ first_vcov @ effect.T
    assert_result(fit(panel, ahn_schmidt=True), theta, vcov / n, n * mean(theta) @ pull, df=7)


def equal_probabilities(rows):
    """CUE's criterion, and the probabilities that weight its G and S."""
    total = rows.sum(axis=0)
    return total @ np.linalg.solve(rows.T @ rows, total), np.full(len(rows), 1 / len(rows))


def tilted_probabilities(rows):
    """The same for exponential tilting, by Newton's method on Σ exp(λ'g)."""
    multipliers = np.zeros(rows.shape[1])
    for _ in range(12):
        mass = np.exp(rows @ multipliers)
        multipliers -= np.linalg.solve((rows.T * mass) @ rows, mass @ rows)
    return 2 * np.sum(1 - mass), mass / mass.sum()


@pytest.mark.parametrize(
    ("method", "profile"), [("cue", equal_probabilities), ("et", tilted_probabilities)]
)
def test_cue_and_tilting_equal_their_definitions(panel, method, profile):
    theta = minimise(lambda t: profile(unit_moments(t, panel))[0], TRUTH)
    rows = unit_moments(theta, panel)
    stat, mass = profile(rows)
    jacobian = derivative(lambda t: mass @ unit_moments(t, panel), theta)
    information = len(rows) * jacobian.T @ np.linalg.solve((rows.T * mass) @ rows, jacobian)
    assert_result(fit(panel, method=method), theta, np.linalg.inv(information), stat, df=5)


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
