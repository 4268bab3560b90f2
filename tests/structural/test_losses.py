import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose

import cases
import gmmjax as gj

Y = np.random.default_rng(0).normal(1, 2, 200)


def normal(p, y):
    return p["log_scale"] + (y - p["mean"]) ** 2 * jnp.exp(-2 * p["log_scale"]) / 2


def test_nonlinear_least_squares():
    table, case = cases.data("german_health_1988"), cases.load("greene_income_nls")
    table, names = table.assign(const=1.0), case["param_names"]

    def residual(b, d):
        return d["income"] - jnp.exp(d[names] @ b)

    result = gj.fit(gj.score(lambda b, d: residual(b, d) ** 2), table, np.zeros(4))
    cases.assert_estimates(result.params, case)
    x = table[names].to_numpy()
    mean = np.exp(x @ case["params"])
    error = table["income"].to_numpy() - mean
    bread = inv(x.T * (mean * (mean - error)) @ x)
    assert_allclose(result.vcov, bread @ (x.T * (mean * error) ** 2 @ x) @ bread, rtol=1e-6)

    # The reference drops the residual's term from the Hessian, as fixed instruments do.
    linearised = gj.Instrumented(residual, lambda d: d[names] * jnp.exp(d[names] @ result.params))
    cases.assert_close(gj.fit(linearised, table, result.params).std_errors, case, "se_robust")


def test_maximum_likelihood_with_sandwich_errors():
    result = gj.fit(gj.score(normal), Y, {"mean": 0, "log_scale": 0})
    z = (Y - Y.mean()) / Y.std()
    assert result.moment_names == ("mean", "log_scale")
    assert_allclose(result.estimates, [Y.mean(), np.log(Y.std())])
    assert_allclose(cases.errors(result) * len(Y) ** 0.5, [Y.std(), np.std(z**2) / 2])


@pytest.mark.slow
def test_a_fixed_parameter_gives_the_restricted_estimate_for_a_whole_sample_too():
    moments = gj.score(gj.WholeSample(normal))
    result = gj.fit(moments, Y, {"mean": 0, "log_scale": 0}, fixed={"mean": 0})
    assert_allclose(result.params["log_scale"], np.log(np.mean(Y**2)) / 2)
    assert result.j_test.df == 0


def test_a_score_can_be_called_and_keeps_the_order_of_the_parameters():
    gradient = gj.score(normal)({"mean": 1.0, "log_scale": 0.0}, 3.0)
    assert list(gradient.items()) == [("mean", -2.0), ("log_scale", -3.0)]


def test_a_maximum_is_not_returned_as_a_minimum():
    with pytest.raises(gj.ConvergenceError, match="pass its negative"):
        gj.fit(gj.score(lambda mean, y: -((y - mean) ** 2)), Y, 0)


def test_the_estimate_is_differentiable():
    def mean(y):
        return gj.fit(gj.score(lambda mean, y: (y - mean) ** 2), y, 0).params

    assert_allclose(jax.jit(jax.grad(mean))(Y), 1 / len(Y))


def test_a_loss_must_be_one_number():
    with pytest.raises(gj.InputError, match=r"one number for each observation.*\(2,\)"):
        gj.fit(gj.score(lambda b, y: (y - b) ** 2), Y, [0, 0])
