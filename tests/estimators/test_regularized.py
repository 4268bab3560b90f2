import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cases
import gmmjax as gj


def instrumented(key, rows, count):
    """Many noisy measures of two factors, which drive an endogenous regressor."""
    keys = jax.random.split(key, 3)
    factors, (e, v) = jax.random.normal(keys[0], (rows, 2)), jax.random.normal(keys[1], (2, rows))
    z = jnp.tile(factors, count // 2) + 0.5 * jax.random.normal(keys[2], (rows, count))
    x = factors.sum(axis=1) + (e + v) / 2
    return {"z": z, "x": x, "y": x + e}


LINEAR = gj.Instrumented(lambda b, d: d["y"] - b * d["x"], ["z"])


def tikhonov(matrix, penalty):
    scale = 1 / np.sqrt(len(matrix) * np.diag(matrix))
    values, vectors = np.linalg.eigh(matrix * np.outer(scale, scale))
    return (vectors * values / (values**2 + penalty)) @ vectors.T * np.outer(scale, scale)


@pytest.mark.parametrize(
    ("method", "inverse"),
    [
        (gj.Regularized(), lambda matrix: tikhonov(matrix, 1 / 40)),
        (gj.Diagonal(), lambda matrix: np.diag(1 / np.diag(matrix))),
    ],
    ids=["regularized", "diagonal"],
)
def test_more_moments_than_observations_against_a_closed_form(method, inverse):
    data = jax.tree.map(np.asarray, instrumented(jax.random.key(0), 40, 60))
    z, x, y = data["z"], data["x"], data["y"]

    def effect(weight):
        return x @ z @ weight / (x @ z @ weight @ z.T @ x)

    def outer(b):
        return z.T * (y - b * x) ** 2 @ z / 40

    weight = inverse(outer(effect(inverse(z.T @ z / 40)) @ z.T @ y))
    b = effect(weight) @ z.T @ y
    result = gj.fit(LINEAR, data, 0, method=method)
    assert_allclose(result.params, b, rtol=1e-8)
    assert_allclose(result.vcov, 40 * effect(weight) @ outer(b) @ effect(weight), rtol=1e-7)
    assert_allclose(result.weight, weight, atol=1e-8 * weight.max())
    assert result.summary().startswith(method.label)


def test_a_vanishing_penalty_gives_efficient_gmm():
    result = gj.fit(*cases.mroz(), method=gj.Regularized(1e-20))
    case = cases.load("mroz_twostep")
    cases.assert_estimates(result.params, case)
    cases.assert_close(result.std_errors, case, "se_sandwich")
    # Its test reads S at the estimate, and not at the first step.
    assert_allclose([result.j_test.stat, result.j_test.df], [case["J"]["stat"], 2], rtol=1e-3)


@pytest.mark.slow
def test_coverage_and_size_with_more_moments_than_observations():
    study = gj.monte_carlo(
        lambda key: instrumented(key, 200, 220),
        lambda data: gj.fit(LINEAR, data, 0, method=gj.Regularized()),
        key=0,
        reps=800,
        truth=1,
    )
    row = study.summary().iloc[0]
    assert row["failures"] == 0
    assert abs(row["coverage95"] - 0.95) < 0.03
    assert 0.01 < row["j_rejection"] < 0.08


def cauchy(points):
    """The characteristic function of a distribution without moments, on a quadrature grid."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    t = 1.5 * (nodes + 1)

    def moments(p, x):
        gap = jnp.exp(1j * t * x) - jnp.exp(1j * t * p["location"] - p["scale"] * t)
        return [gap.real, gap.imag]

    method = gj.Regularized(quadrature=np.tile(weights * np.exp(-(t**2) / 2), 2))
    return lambda x: gj.fit(moments, x, {"location": 0.3, "scale": 0.5}, method=method)


@pytest.mark.slow
def test_a_continuum_is_nearly_efficient_and_does_not_depend_on_its_grid():
    fits, truth = {"coarse": cauchy(24), "fine": cauchy(48)}, {"location": 0, "scale": 1}
    study = gj.monte_carlo(
        lambda key: jax.random.cauchy(key, (500,)), fits, key=0, reps=1000, truth=truth
    )
    coarse, fine = (study.draws[name]["estimates"] for name in fits)
    likelihood, table = np.sqrt(2 / 500), study.summary()
    assert np.std(coarse - fine) < 0.1 * likelihood
    assert np.all(fine.std(axis=0) < 1.12 * likelihood)
    assert table["coverage95"].between(0.925, 0.97).all()
    assert table["j_rejection"].between(0.02, 0.08).all()


@pytest.mark.slow
def test_a_quadrature_weight_counts_like_a_repeated_point():
    x = np.random.default_rng(0).exponential(size=200)
    t = np.array([0.5, 1.0, 2.0, 4.0])

    def estimate(t, quadrature):
        method = gj.Regularized(1e-4, quadrature=quadrature)
        return gj.fit(lambda s, x: jnp.exp(-t * x) - s / (1 + t), x, 2.0, method=method)

    first, second = (
        estimate(t[[0, 0, 1, 2, 3]], [1, 2, 1, 1, 1]),
        estimate(t[[0, 1, 2, 3, 3]], [6, 2, 2, 1, 1]),
    )
    for name in ("params", "std_errors"):
        assert_allclose(getattr(first, name), getattr(second, name), rtol=1e-7)
    assert_allclose(first.j_test.pvalue, second.j_test.pvalue, rtol=1e-6)


@pytest.mark.slow
def test_derivatives_in_the_data_and_the_penalty_with_a_singular_covariance():
    data = instrumented(jax.random.key(0), 20, 30)

    def outputs(shift):
        moved = data | {"y": data["y"] + shift * data["x"] ** 2}
        result = gj.fit(LINEAR, moved, 0, method=gj.Regularized(0.01 + shift / 10))
        return jnp.stack([result.params, result.std_errors, result.j_test.stat])

    both = jax.jit(jax.vmap(lambda shift: (outputs(shift), jax.jacrev(outputs)(shift))))
    values, slopes = both(jnp.array([0, 1e-5, -1e-5]))
    assert_allclose(slopes[0], (values[1] - values[2]) / 2e-5, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": gj.Regularized(0)}, "one positive number"),
        ({"method": gj.Regularized("auto")}, "one positive number"),
        ({"method": gj.Regularized(quadrature=[1, 1])}, "each of the 6 moments"),
        ({"method": gj.Regularized(), "se": "efficient"}, "does not apply"),
        ({"method": gj.Diagonal(), "se": "windmeijer"}, "does not apply"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(gj.InputError, match=message):
        gj.fit(*cases.mroz(), **options)
