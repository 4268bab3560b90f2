"""The solver reaches minima, and reports nothing else as one."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import cases
import gmmjax as gj
from synthetic import START, assert_same, contributions, plain, sample

DATA = sample()
X = np.random.default_rng(0).gamma(3.0, size=50)


def test_a_tiny_criterion_does_not_stop_it_at_the_start():
    result = gj.fit(lambda mu, x: 1e-12 * jnp.stack([x - mu**3, x - mu]), X, 1.0, method="onestep")
    best = optimize.brentq(lambda m: 3 * m**2 * (X.mean() - m**3) + X.mean() - m, 1, 3)
    np.testing.assert_allclose(result.params, best, rtol=1e-9)


def test_a_trial_point_that_is_not_finite_shrinks_the_step():
    result = gj.fit(lambda s, x: jnp.log(x / s), X, 1000.0)
    np.testing.assert_allclose(result.params, np.exp(np.log(X).mean()), rtol=1e-10)


def test_it_leaves_a_maximum_at_the_start():
    result = gj.fit(lambda s, x: x - s**2, X, 0.0)
    np.testing.assert_allclose(abs(result.params), X.mean() ** 0.5, rtol=1e-10)


def test_a_perfect_fit_converges():
    exact = {**DATA, "y": np.exp(0.2 + 0.3 * DATA["x"])}
    np.testing.assert_allclose(gj.fit(plain, exact, START, method="onestep").estimates, [0.2, 0.3])


@pytest.mark.parametrize(
    "moments",
    [
        lambda b, x: x + jnp.exp(b),
        lambda b, x: x + (b - 0.3) ** 2,
        lambda b, x: jnp.stack([x + jnp.exp(b), x * x + jnp.exp(2 * b)]),
    ],
    ids=["asymptote", "no root", "overidentified asymptote"],
)
def test_equations_without_a_solution_fail(moments):
    with pytest.raises(gj.GMMError) as caught:
        gj.fit(moments, X, 1.0, method="onestep")
    result = caught.value.result
    assert not result.converged and np.isnan(result.std_errors)
    assert "FAILED" in result.summary()


def test_running_out_of_steps_carries_the_last_iterate():
    with pytest.raises(gj.ConvergenceError, match="ran out of steps") as caught:
        gj.fit(plain, DATA, START, method="onestep", solver=gj.Solver(max_steps=3))
    assert caught.value.params["b"] != 0


@pytest.mark.parametrize("method", ["onestep", "cue"])
def test_an_active_bound_equals_a_fixed_parameter(method):
    bounded = gj.fit(plain, DATA, START, method=method, bounds={"b": (None, 0.2), "a": (-5, 5)})
    fixed = gj.fit(plain, DATA, START, method=method, fixed={"b": 0.2})
    np.testing.assert_allclose(bounded.estimates, fixed.estimates, rtol=1e-8)
    assert "On a bound: b" in bounded.summary() and "(fixed)" in fixed.summary()
    assert fixed.std_errors["b"] == 0 and fixed.j_test.df == 3
    slack = gj.fit(plain, DATA, START, method=method, bounds={"b": (0, 5)})
    assert "On a bound" not in slack.summary() and slack.params["b"] > 0.2


def test_bounds_agree_with_scipy():
    def mean(theta):
        return contributions(theta, DATA).mean(axis=0)

    for low, high in [((0.4, -1), (1, 1)), ((-1, -1), (0.1, 0.25)), ((0.3, 0.35), (1, 1))]:
        start = dict(zip("ab", np.add(low, high) / 2, strict=True))
        bounds = {"a": (low[0], high[0]), "b": (low[1], high[1])}
        result = gj.fit(plain, DATA, start, method="onestep", bounds=bounds)
        tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
        peer = optimize.least_squares(mean, list(start.values()), bounds=(low, high), **tight)
        np.testing.assert_allclose(result.estimates, peer.x, atol=1e-7)


def test_a_fixed_parameter_need_not_be_differentiable():
    result = gj.fit(
        lambda p, x: x - p["mu"] - jnp.sqrt(p["v"]), X, {"mu": 0, "v": 1}, fixed={"v": 0}
    )
    np.testing.assert_allclose(result.params["mu"], X.mean())


def test_iteration_that_cycles_is_reported():
    """Two groups that contradict each other, each precise only where the other puts θ."""
    noise = np.random.default_rng(0).normal(size=(200, 2))
    noise -= noise.mean(axis=0)

    def moments(theta, e):
        spreads = jnp.exp(jnp.stack([4 * theta, -4 * theta]))
        return jnp.array([1.0, -1.0]) - theta + 10 * spreads * e

    with pytest.raises(gj.ConvergenceError, match="cycles"):
        gj.fit(moments, noise, 0.5, method=gj.Iterated(np.diag([1.0, 0.1])))


def test_a_wild_start_reaches_the_same_estimate():
    model = cases.birthweight()
    wild = gj.fit(model.moments, model.data, np.array([9.0, 0.5, -1, 1, 1]))
    assert_same(wild, gj.fit(*model))
