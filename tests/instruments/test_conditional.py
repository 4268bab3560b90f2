import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import gmmjax as gj

pytestmark = pytest.mark.long

N = 2000
GRID = np.linspace(-2, 2, 20001)


def deviation(z):
    return 0.3 + z**2


def sample(key, rows=N):
    """An endogenous regressor with a nonlinear first stage, and heteroskedastic errors."""
    first, second = jax.random.split(key)
    z = jax.random.uniform(first, (rows,), minval=-2, maxval=2)
    e, v = jax.random.normal(second, (2, rows))
    x = jnp.exp(z / 2) + (e + v) / 4
    return {"z": z, "x": x, "y": 1 + x + deviation(z) * e}


def residual(b, d):
    return d["y"] - b[0] - b[1] * d["x"]


def true_bound(rows):
    slopes = np.stack([np.ones_like(GRID), np.exp(GRID / 2)]) / deviation(GRID)
    return np.linalg.inv(slopes @ slopes.T / len(GRID)) / rows


def first_fit(data):
    plain = gj.fit(gj.Instrumented(residual, ["1", "z"]), data, [0, 0])
    return plain, {"data": data, "params": plain.params, "basis": gj.spline_basis("z", data)}


@pytest.mark.parametrize("reps", [300, pytest.param(2000, marks=pytest.mark.slow)])
def test_optimal_instruments_come_within_ten_percent_of_the_bound(reps):
    """The infeasible estimator attains the bound, so it removes most of the Monte Carlo error."""
    ideal = gj.Instrumented(
        residual, lambda d: jnp.stack([1.0, jnp.exp(d["z"] / 2)]) / deviation(d["z"]) ** 2
    )

    def fits(data):
        plain, arguments = first_fit(data)
        optimal = gj.fit(gj.optimal_instruments(residual, **arguments), data, [0, 0])
        return {"plain": plain, "optimal": optimal, "ideal": gj.fit(ideal, data, [0, 0])}

    study = gj.monte_carlo(sample, fits, key=0, reps=reps, truth=[1, 1])
    error = {name: np.mean((x["estimates"] - 1) ** 2, axis=0) for name, x in study.draws.items()}
    reported = np.mean(study.draws["optimal"]["std_errors"] ** 2, axis=0)
    assert_allclose(error["optimal"], error["ideal"], rtol=0.1)
    assert_allclose(reported, np.diag(true_bound(N)), rtol=0.1)
    assert np.all(error["plain"] > 2 * error["ideal"])
    coverage = study.summary().loc["optimal", "coverage95"]
    assert_allclose(coverage, 0.95, atol=3 * np.sqrt(0.95 * 0.05 / reps))


@pytest.mark.parametrize("equations", [1, 2])
def test_the_bound_on_group_dummies_sums_the_information_of_each_group(equations):
    """On such a basis, every conditional mean is a group's mean."""
    rng, rows = np.random.default_rng(0), 300
    group = np.arange(rows) % 3
    x = group[:, None] + rng.normal(size=(rows, equations))
    shocks = rng.normal(size=(rows, equations)) * (1 + group[:, None])
    errors = shocks + (group[:, None] - 1) * shocks[:, :1] / 2
    data = {"x": x, "y": 1 + x + errors, "dummies": np.eye(3)[group]}

    bound = gj.efficiency_bound(residual, data, [1, 1], basis=lambda d: d["dummies"])

    # In each group, Ω = L diag(v) L' with ones on the diagonal of L.
    groups = data["dummies"].T > 0
    roots = [np.linalg.cholesky(errors[g].T @ errors[g] / g.sum()) for g in groups]
    overall = np.mean([np.diag(root) ** 2 for root in roots], axis=0)
    information = np.zeros((2, 2))
    for members, root in zip(groups, roots, strict=True):
        # Each v is shrunk to overall · exp(t), where (1 + t / n) exp(t) = v / overall.
        ratios = np.diag(root) ** 2 / overall
        logs = optimize.fixed_point(lambda t, r=ratios: np.log(r / (1 + t / rows)), 0 * ratios)
        shrunk = root * np.sqrt(np.exp(logs) / ratios)
        slopes = np.column_stack([np.ones(equations), x[members].mean(axis=0)])
        information += members.sum() * slopes.T @ np.linalg.solve(shrunk @ shrunk.T, slopes)
    assert_allclose(bound, np.linalg.inv(information), rtol=1e-6)


@pytest.mark.slow
def test_the_estimated_bound_is_close_to_the_true_one():
    _, arguments = first_fit(sample(jax.random.key(0), 100_000))
    arguments["basis"] = gj.spline_basis("z", arguments["data"], knots=6)  # it grows with n
    assert_allclose(gj.efficiency_bound(residual, **arguments), true_bound(100_000), rtol=0.02)


@pytest.mark.slow
def test_the_bound_for_two_equations_with_a_varying_correlation():
    rng = np.random.default_rng(0)
    z, (e, v) = rng.uniform(-1, 1, 20_000), rng.normal(size=(2, 20_000))
    data = {"z": z, "y": np.stack([e * np.exp(z / 2), 2 * z * e * np.exp(z / 2) + v], axis=1)}
    moments = gj.Instrumented(lambda p, d: d["y"] - p["mean"] - p["shift"], ["1", "z"])
    bound = gj.efficiency_bound(moments, data, {"shift": 0, "mean": 0}, fixed={"shift": 0})
    information = np.sum(np.exp(-z) + (1 - 2 * z) ** 2)
    assert_allclose(bound, [[0, 0], [0, 1 / information]], rtol=0.03)


@pytest.mark.slow
def test_derivatives_pass_through_the_estimated_instruments():
    data = sample(jax.random.key(0), 300)

    def slope(shift):
        moved = data | {"z": data["z"] + shift * data["x"] ** 2}
        best = gj.optimal_instruments(residual, moved, [1, 1], basis=gj.spline_basis("z", moved))
        return gj.fit(best, moved, [0, 0]).params[1]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(slope)))(jnp.array([0, 1e-6, -1e-6]))
    assert_allclose(slopes[0], (values[1] - values[2]) / 2e-6, rtol=1e-5)


@pytest.fixture(scope="module")
def table():
    return pd.DataFrame(np.random.default_rng(0).normal(5, 2, size=(60, 2)), columns=["a", "b"])


def evaluate(basis, table):
    return np.asarray(jax.jit(jax.vmap(basis))(table.to_numpy()))


def test_polynomials_span_the_monomials(table):
    values = evaluate(gj.polynomial_basis(lambda row: row, table.to_numpy(), degree=3), table)
    powers = np.stack([table.a**i * table.b**j for i in range(4) for j in range(4 - i)], axis=1)
    assert values.shape == (60, 10)
    assert_allclose(values @ np.linalg.lstsq(values, powers)[0], powers, atol=1e-8)


def test_splines_equal_scipys(table):
    from scipy.interpolate import BSpline

    def expected(x):
        knots = np.pad(np.quantile(x, [0, 1 / 3, 2 / 3, 1]), 3, mode="edge")
        return BSpline.design_matrix(x, knots, 3).toarray()

    a, b = expected(table.a), expected(table.b)
    additive = gj.spline_basis(lambda row: row, table.to_numpy())
    tensor = gj.spline_basis(lambda row: row, table.to_numpy(), tensor=True)
    assert_allclose(evaluate(additive, table), np.hstack([a, b[:, 1:]]), atol=1e-12)
    assert_allclose(
        evaluate(tensor, table), (a[:, :, None] * b[:, None]).reshape(60, -1), atol=1e-12
    )


def test_tied_knots_and_missing_values_still_give_a_partition_of_one():
    x = np.array([0, 0, 0, 0, 0, 1, 2, 2, 2, 2, 2, np.nan])
    values = jax.jit(jax.vmap(gj.spline_basis(lambda x: x, x, knots=4, degree=2)))(x)
    assert_allclose(values.sum(axis=1), x * 0 + 1)


def test_bad_input_is_refused(table):
    with pytest.raises(gj.InputError, match="c is constant"):
        gj.polynomial_basis(["a", "c"], table.assign(c=1))
    with pytest.raises(gj.InputError, match="Unknown column 'aa'"):
        gj.spline_basis("aa", table)
    with pytest.raises(gj.InputError, match="`degree` must be a positive whole number"):
        gj.spline_basis("a", table, degree=1.5)
    with pytest.raises(gj.InputError, match="need a residual and a basis"):
        gj.optimal_instruments(lambda b, d: d["a"] - b, table, 0)
    with pytest.raises(gj.IdentificationError, match="does not identify"):
        gj.efficiency_bound(lambda b, d: d["a"] - b[0] - b[1] * d["b"], table, [0, 0], basis=["1"])
