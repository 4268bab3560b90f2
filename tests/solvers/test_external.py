"""Optimisers from other libraries, and large parameter vectors."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest

import cases
import gmmjax as gj
from synthetic import START, plain, sample

pytestmark = pytest.mark.long

DATA = sample()


@pytest.mark.parametrize(
    ("method", "solver"),
    [
        ("twostep", optax.lbfgs()),
        ("onestep", optax.adam(0.02)),
        ("et", optax.lbfgs()),
        ("twostep", optimistix.BFGS(1e-12, 1e-12)),
    ],
)
def test_they_reach_the_estimate_of_newtons_method(method, solver):
    expected = gj.fit(plain, DATA, START, method=method)
    result = gj.fit(plain, DATA, START, method=method, solver=solver)
    assert np.all(np.abs(result.estimates - expected.estimates) < 1e-3 * cases.errors(expected))
    np.testing.assert_allclose(result.vcov, expected.vcov, rtol=1e-3)


@pytest.mark.parametrize("solver", [optax.sgd(0.0), optimistix.BFGS(1e3, 1e3)])
def test_their_own_verdict_is_not_trusted(solver):
    with pytest.raises(gj.ConvergenceError):
        gj.fit(plain, DATA, START, method="onestep", solver=solver)


def test_optax_honours_bounds():
    result = gj.fit(
        plain, DATA, START, method="onestep", bounds={"b": (0, 0.2)}, solver=optax.adam(0.02)
    )
    expected = gj.fit(plain, DATA, START, method="onestep", fixed={"b": 0.2})
    np.testing.assert_allclose(result.estimates, expected.estimates, atol=1e-4)


def test_nelder_mead_finds_a_quantile():
    x = np.random.default_rng(0).normal(3.0, size=400)
    result = gj.fit(lambda q, x: (x <= q) - 0.25, x, 2.0, solver=optimistix.NelderMead(1e-8, 1e-8))
    assert abs(np.mean(x <= float(result.params)) - 0.25) <= 1 / 400
    np.testing.assert_allclose(result.std_errors, np.sqrt(0.25 * 0.75 / 400) / 0.3178, rtol=0.25)


def shapes(jaxpr):
    for equation in jaxpr.eqns:
        yield from (getattr(x.aval, "shape", ()) for x in equation.outvars)
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from shapes(inner)


def test_a_network_is_fitted_without_a_parameter_by_parameter_matrix():
    network = eqx.nn.MLP("scalar", "scalar", 20, 2, jnp.tanh, key=jax.random.key(0))
    solver = optax.lbfgs()

    def fit(data):
        return gj.fit(lambda net, d: d["z"] * (d["y"] - net(d["x"])), data, network, solver=solver)

    result = fit(DATA)
    residuals = DATA["y"] - jax.vmap(result.params)(DATA["x"])
    assert np.abs(residuals @ DATA["z"]).max() / len(residuals) < 1e-4
    assert result.vcov is None and "more parameters than moments" in result.summary()
    assert result.names[0] == "layers[0].weight[0,0]"
    size = len(result.names)
    assert max(map(np.prod, shapes(jax.make_jaxpr(fit)(DATA).jaxpr))) < size * size / 10


def test_combinations_that_cannot_work_are_refused():
    with pytest.raises(gj.InputError, match="ignore `bounds`"):
        gj.fit(plain, DATA, START, bounds={"b": (0, 1)}, solver=optimistix.BFGS(1e-8, 1e-8))
    with pytest.raises(gj.InputError, match="`constraint` needs the default solver"):
        gj.fit(plain, DATA, START, constraint=lambda p: p["a"], solver=optax.adam(0.1))
    with pytest.raises(gj.InputError, match="`solver` cannot be 'bfgs'"):
        gj.fit(plain, DATA, START, solver="bfgs")
