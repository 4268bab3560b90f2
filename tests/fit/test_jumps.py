"""Moments that jump: found wherever they sit, solved from afar, and given the right errors."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
import statsmodels.api as sm
from jax import lax
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm as jax_norm
from numpy.testing import assert_allclose
from scipy.stats import norm

import gmmjax as gj
from gmmjax._fit import problem_setup
from gmmjax._tracing.analysis.dependence import Dependence

pytestmark = pytest.mark.long

N, TAU = 2000, 0.25
RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(N), RNG.normal(size=(N, 9))])
NOISE = RNG.normal(size=N)
QUANTILE = gj.Instrumented(lambda b, d: TAU - (d["y"] <= d["x"] @ b), ["z"])


def sample(x, y, z=None):
    return {"x": x, "y": y, "z": x if z is None else z}


def true_errors(x):
    inverse = np.linalg.inv(np.linalg.qr(x)[1])
    return np.sqrt(TAU * (1 - TAU) * np.sum(inverse**2, axis=1)) / norm.pdf(norm.ppf(TAU))


def gap(result, expected):
    return np.max(np.abs(result.estimates - np.asarray(expected)) / result.flat_std_errors)


@pytest.fixture(scope="module")
def vertex():
    return sm.QuantReg(X.sum(axis=1) + NOISE, X).fit(TAU).params


def test_quantile_regression_from_zeros(vertex):
    result = gj.fit(QUANTILE, sample(X, X.sum(axis=1) + NOISE), np.zeros(10))
    assert gap(result, vertex) < 0.3
    assert_allclose(result.std_errors, true_errors(X), rtol=0.2)
    # Hall and Sheather's bandwidth here is 1.55 n^(1/6) standard errors.
    assert_allclose(result.diagnostics.jump_bandwidth / true_errors(X), 5.5, rtol=0.25)
    assert "discontinuous moments; bandwidth" in result.summary()


@pytest.mark.parametrize(("shift", "scale"), [(1000, 1), (-1e5, 1), (0, 1e-7), (0, 1e6)])
def test_the_outcome_may_be_anywhere_and_in_any_units(shift, scale, vertex):
    units = 10.0 ** np.array([0, -4, 3, 0, 5, -2, 1, 0, -5, 2])
    data = sample(X * units, shift + scale * (X.sum(axis=1) + NOISE))
    result = gj.fit(QUANTILE, data, np.zeros(10))
    assert gap(result, (scale * vertex + shift * np.eye(10)[0]) / units) < 0.3
    assert_allclose(result.std_errors, scale * true_errors(X) / units, rtol=0.25)


def test_a_year_its_square_a_rare_dummy_and_a_skewed_regressor():
    x, rng = X.copy(), np.random.default_rng(1)
    x[:, 1] = rng.integers(1980, 2020, N)
    x[:, 2], x[:, 3], x[:, 4] = x[:, 1] ** 2, rng.random(N) < 0.02, np.exp(X[:, 4])
    y = x[:, 3:].sum(axis=1) + x[:, 1] / 20 + NOISE
    result = gj.fit(QUANTILE, sample(x, y), np.zeros(10))
    q, r = np.linalg.qr(x)
    best = np.linalg.solve(r, sm.QuantReg(y, q).fit(TAU).params)
    # The dummy's coefficient is not unique, so the losses are compared, on the chi-square scale.
    own, least = ((u * (TAU - (u < 0))).sum() for u in (y - x @ result.estimates, y - x @ best))
    assert 2 * (own - least) * norm.pdf(norm.ppf(TAU)) / (TAU * (1 - TAU)) < 0.3
    assert np.all(np.abs(np.log(result.std_errors / true_errors(x))) < np.log(2))


@pytest.mark.parametrize("last", [X[:, 1] + X[:, 2], 0 * NOISE], ids=["collinear", "unused"])
def test_a_parameter_without_an_effect_of_its_own_is_refused(last):
    x = np.column_stack([X[:, :9], last])
    with pytest.raises(gj.IdentificationError, match=r"theta\[9\]"):
        gj.fit(QUANTILE, sample(x, x.sum(axis=1) + NOISE, X), np.zeros(10))


@pytest.mark.parametrize("rate", [0.8, 2.0, 3.6])
def test_ties_give_the_quantile_but_no_standard_error(rate):
    y = np.random.default_rng(2).poisson(rate, N) * 1.0
    with pytest.warns(gj.GMMWarning, match="many ties"):
        result = gj.fit(lambda q, y: 0.5 - (y <= q), y, 0.3)
    assert_allclose(result.params, np.median(y), atol=1e-3)
    assert np.isnan(result.std_errors)


WITHOUT_SOLUTION = {
    "a hump below zero": lambda q, x: (jnp.abs(x - q) < 0.5) - 0.6,
    "a hump of tied values": lambda q, x: (jnp.abs(jnp.round(x) - q) < 0.7) - 0.75,
    "a valley with a smooth part": lambda q, x: 0.6 + 0.01 * q**2 - (jnp.abs(x - q) < 0.5),
}


@pytest.mark.parametrize("moment", WITHOUT_SOLUTION.values(), ids=WITHOUT_SOLUTION)
def test_equations_without_a_solution_are_no_success(moment):
    samples = np.random.default_rng(0).normal(size=(20, 2000))
    assert not any(gj.fit(moment, x, 1.0, throw=False).converged for x in samples)


def test_one_equation_without_a_solution_fails_a_system():
    def moments(p, x):
        return [(x[0] < p[0]) - 0.5, (jnp.abs(x[1] - p[1]) < 0.5) - 0.6]

    samples = np.random.default_rng(0).normal(size=(20, 2000, 2))
    assert not any(gj.fit(moments, x, np.ones(2), throw=False).converged for x in samples)


def test_an_outside_optimiser_is_held_to_the_same_test(vertex):
    solver = optimistix.NelderMead(1e-8, 1e-8)
    result = gj.fit(QUANTILE, sample(X, X.sum(axis=1) + NOISE), np.zeros(10), solver=solver)
    assert gap(result, vertex) < 0.5 and result.diagnostics.steps < 500


ENDOGENOUS = X[:, 1] + X[:, 2] + 0.6 * NOISE
IV = sample(np.column_stack([X[:, 0], ENDOGENOUS]), ENDOGENOUS + NOISE - norm.ppf(TAU), X[:, :4])


def powell_errors(x, z, u, bandwidth):
    jacobian = z.T @ (x * (np.abs(u) < bandwidth)[:, None]) / (2 * bandwidth)
    information = jacobian.T @ np.linalg.solve(TAU * (1 - TAU) * z.T @ z, jacobian)
    return np.sqrt(np.diagonal(np.linalg.inv(information)))


IV_ERRORS = powell_errors(IV["x"], IV["z"], NOISE - norm.ppf(TAU), 0.17)  # Hall and Sheather's


@pytest.fixture(scope="module")
def instrumental():
    return gj.fit(QUANTILE, IV, np.zeros(2))


@pytest.mark.parametrize("method", ["onestep", "iterated", "cue", "el"])
def test_every_method_finds_the_instrumental_quantile(method, instrumental):
    result = gj.fit(QUANTILE, IV, np.zeros(2), method=method)
    assert gap(result, instrumental.estimates) < 0.5 and gap(result, [0, 1]) < 3
    assert_allclose(result.std_errors, IV_ERRORS, rtol=0.1)
    assert_allclose(result.j_test.stat, instrumental.j_test.stat, atol=0.5)


def test_the_tests_agree_with_wald(instrumental):
    null = {"theta[1]": float(instrumental.estimates[1] + 2.5 * instrumental.std_errors[1])}
    tests = [gj.distance_test(instrumental, null), gj.lm_test(instrumental, null)]
    tests.append(gj.weak_id_test(instrumental, null, statistic="k"))
    assert_allclose(np.sqrt([test.stat for test in tests]), 2.5, atol=0.6)


def test_the_bootstrap_agrees_with_the_errors(instrumental):
    resampled = gj.bootstrap(instrumental, key=0, reps=200)
    assert resampled.failures == 0
    assert_allclose(resampled.std_errors, IV_ERRORS, rtol=0.25)


def test_a_bound_holds_and_no_difference_crosses_it():
    def below(b, d):
        return TAU - (d["y"] <= b[0] + jnp.sqrt(b[1] - 1.5) * d["x"][1]) + 0 * jnp.sqrt(b[1] - 1.5)

    data = IV | {"y": IV["y"] - 1.2 * ENDOGENOUS}
    with pytest.warns(gj.GMMWarning, match="jumps"):
        result = gj.fit(
            gj.Instrumented(below, ["z"]), data, [0, 3.0], bounds={"theta[1]": (1.5, None)}
        )
    assert result.params[1] == 1.5


def test_misspecification_errors_are_refused_if_overidentified(instrumental):
    with pytest.raises(gj.InputError, match="not asymptotically normal"):
        gj.with_se(instrumental, "misspecification")


def test_lanes_equal_single_fits_and_have_no_derivative_in_the_data():
    def median(y):
        result = gj.fit(lambda q, y: 0.5 - (y <= q), y, 0.0)
        return result.params, result.std_errors

    ys = NOISE[:1005].reshape(5, 201) + np.arange(5)[:, None]
    (estimates, errors), slopes = jax.jit(jax.vmap(jax.value_and_grad(median, has_aux=True)))(ys)
    ordered = np.sort(ys)
    assert np.all((ordered[:, 99] <= estimates) & (estimates <= ordered[:, 101]))
    assert_allclose(errors, np.sqrt(np.pi / 2 / 201), rtol=0.35)
    assert np.isnan(slopes).all()


def counted(mu, x):
    """1 if x ≤ μ, as the number of rounds of a loop."""
    return lax.while_loop(lambda rounds: (x <= mu) & (rounds < 1), lambda rounds: rounds + 1, 0.0)


BELOW = {
    "comparison": lambda mu, x: 1.0 * (x <= mu),
    "where": lambda mu, x: jnp.where(x <= mu, 1 + 0 * mu, 0 * mu),
    "scan": lambda mu, x: lax.scan(lambda c, _: (c + (x <= mu), None), 0.0, length=1)[0],
    "while": counted,
    "cond": lambda mu, x: lax.cond(x <= mu, lambda: 1 + 0 * mu, lambda: 0 * mu),
    "heaviside": lambda mu, x: jnp.heaviside(mu - x, 1.0),
    "argmax": lambda mu, x: jnp.array([0.0, 1.0])[jnp.argmax(jnp.array([x, mu]))],
    "argsort": lambda mu, x: 1.0 * jnp.argsort(jnp.array([mu, x]))[0],
    "equality": lambda mu, x: 1.0 * (jnp.maximum(x - mu, 0) == 0),
    "integer": lambda mu, x: 1.0 * jnp.clip(mu - x + 1, 0, 1.5).astype(int),
    "search": lambda mu, x: 1.0 * jnp.searchsorted(jnp.array([0.0]), mu - x),
    "gradient": lambda mu, x: jax.grad(jax.nn.relu)(mu - x),
    "checkpoint": jax.checkpoint(lambda mu, x: (jnp.sign(mu - x) + 1) / 2),
}
SMOOTH = {
    "cdf": lambda mu, x: jax_norm.cdf(mu - x) + jax_norm.logcdf(mu - x),
    "softmax": lambda mu, x: logsumexp(jnp.array([x, mu])) + jax.nn.softplus(mu),
    "kinks": lambda mu, x: jnp.abs(mu - x) + jnp.clip(mu, 0, x) + jnp.median(mu + x * jnp.ones(3)),
    "solve": lambda mu, x: jnp.linalg.slogdet(jnp.eye(2) * mu + x)[1],
    "data": lambda mu, x: jnp.where(x > 0, jnp.exp(mu), jnp.floor(x)),
    "recursion": lambda mu, x: lax.fori_loop(0, 3, lambda _, c: c * mu + x, 0.0),
}


def dependence(function):
    return problem_setup.read(function, NOISE, 0.0, cov=gj.Robust()).problem.moments.dependence


@pytest.mark.parametrize("name", BELOW)
def test_a_jump_is_suspected_wherever_it_sits(name):
    assert dependence(BELOW[name]) >= Dependence.JUMPING


@pytest.mark.parametrize("name", SMOOTH)
def test_continuous_functions_are_known_for_what_they_are(name):
    assert Dependence.SMOOTH <= dependence(SMOOTH[name]) <= Dependence.KINKED


@pytest.mark.parametrize("name", ["where", "while", "argmax"])
def test_the_share_below_the_mean_allows_for_the_estimated_mean(name):
    with pytest.warns(gj.GMMWarning, match="jumps that their derivatives miss"):
        result = gj.fit(lambda p, x: [x - p[0], BELOW[name](p[0], x) - p[1]], NOISE, [0.0, 0.3])
    assert_allclose(result.params, [NOISE.mean(), np.mean(NOISE.mean() >= NOISE)], atol=1e-8)
    assert_allclose(result.std_errors[1], np.sqrt((0.25 - 1 / (2 * np.pi)) / N), rtol=0.05)


def huber(p, x, step=0.0):
    """Huber's location and the share below it. Its branches meet if `step` is zero."""
    u = x - p[0]
    return [jnp.where(jnp.abs(u) < 1, u, jnp.sign(u) * (1 + step)), u - p[1]]


def test_branches_that_meet_keep_their_exact_derivative():
    clipped = gj.fit(lambda p, x: [jnp.clip(x - p[0], -1, 1), x - p[0] - p[1]], NOISE, [0.5, 0])
    result = gj.fit(huber, NOISE, [0.5, 0])
    assert_allclose(result.vcov, clipped.vcov, rtol=1e-9)
    assert result.diagnostics.jump_bandwidth is None


def test_each_lane_finds_out_for_itself_whether_it_jumps():
    def fit(step):
        result = gj.fit(lambda p, x: huber(p, x, step), NOISE, [0.5, 0])
        return result.std_errors[0], result.diagnostics.jump_bandwidth[0]

    (errors, bandwidths), slopes = jax.jit(jax.vmap(jax.value_and_grad(fit, has_aux=True)))(
        np.array([0.0, 1.0])
    )
    inside, density = 2 * norm.cdf(1) - 1, 2 * norm.pdf(1)
    steps = np.array([0.0, 1.0])
    variance = inside - density + (1 - inside) * (1 + steps) ** 2
    assert_allclose(errors, np.sqrt(variance / N) / (inside + steps * density), rtol=0.06)
    assert bandwidths[0] == 0 < bandwidths[1]
    assert np.isfinite(slopes[0]) and np.isnan(slopes[1])


def test_a_wage_that_is_seen_only_for_those_who_work():
    def fit(seen):
        def gaps(b, d, key):
            offer = b[0] + b[1] * d["x"] + jax.random.normal(key)
            return (d["w"] - seen(offer) * (offer + 1)) * jnp.array([1, d["x"], d["x"] ** 2])

        offers = 0.5 + X[:, 1] + NOISE
        data = {"x": X[:, 1], "w": np.where(offers > 0, offers + 1, 0)}
        return gj.simulated_moments(gaps, data, [0, 0.5], key=0)

    with pytest.warns(gj.GMMWarning, match="jumps"):
        crude = fit(lambda offer: jnp.where(offer > 0, 1.0, 0))
    smooth = fit(lambda offer: jax.nn.sigmoid(offer / 0.05))
    assert gap(crude, smooth.estimates) < 0.3
    assert_allclose(crude.std_errors, smooth.std_errors, rtol=0.05)


def test_a_policy_chosen_on_a_grid_is_like_its_closed_form():
    grid = jnp.linspace(0.02, 12, 600)

    def best(p, x):
        return grid[jnp.argmax(jnp.exp(p[0] + p[1] * x) * jnp.log(grid) - grid)]

    data = {"x": X[:500, 1] / 2, "y": np.exp(0.5 + X[:500, 1] / 4) + NOISE[:500] / 2}
    fits = [
        gj.fit(gj.Instrumented(lambda p, d, f=f: d["y"] - f(p, d["x"]), ["1", "x"]), data, [0, 0])
        for f in (best, lambda p, x: jnp.exp(p[0] + p[1] * x))
    ]
    assert gap(fits[0], fits[1].estimates) < 0.1
    assert_allclose(fits[0].std_errors, fits[1].std_errors, rtol=0.03)


def test_the_wrong_derivative_of_a_bisection_is_noticed():
    def root(a):
        def halve(ends):
            middle = ends.mean()
            return jnp.where(middle**2 > a, ends.at[1].set(middle), ends.at[0].set(middle))

        ends = jnp.array([0, 1 + a])
        return lax.while_loop(lambda ends: ends[1] - ends[0] > 1e-12, halve, ends)[0]

    y = 2 + NOISE[:200] / 4
    with pytest.warns(gj.GMMWarning, match="inner solver"):
        result = gj.fit(lambda a, y: y - root(a), y, 1.0)
    assert_allclose(result.params, y.mean() ** 2, rtol=1e-8)
    assert_allclose(result.std_errors, 2 * y.mean() * y.std() / 200**0.5, rtol=0.01)


def test_a_study_fits_again_the_samples_that_jump():
    def estimate(x):
        return gj.fit(lambda p, x: [x - p[0], (x <= p[0]) - p[1]], x, [0.0, 0.3])

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gj.GMMWarning)
        study = gj.monte_carlo(lambda key: jax.random.normal(key, (500,)), estimate, key=0, reps=8)
    (draws,) = study.draws.values()
    assert_allclose(draws["std_errors"][:, 1], np.sqrt((0.25 - 1 / (2 * np.pi)) / 500), rtol=0.15)
