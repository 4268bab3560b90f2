import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose

import gmmjax as gj

RNG = np.random.default_rng(0)
H, TARGET, SHOCKS = RNG.normal(size=(5, 2)), RNG.normal(size=5), RNG.normal(size=(5, 9))
V = SHOCKS @ SHOCKS.T / 100
GIVEN = np.diag([1.0, 2, 3, 4, 5]) + 0.5
WEIGHTS = {
    "optimal": inv(V),
    "diagonal": np.diag(1 / np.diag(V)),
    "identity": np.eye(5),
    "given": GIVEN,
}


def linear(b):
    return H @ b


@pytest.mark.parametrize("name", WEIGHTS)
def test_a_linear_model_equals_its_closed_form(name):
    weight = WEIGHTS[name]
    result = gj.minimum_distance(
        linear, TARGET, V, [0, 0], weight=GIVEN if name == "given" else name
    )
    effect = inv(H.T @ weight @ H) @ H.T @ weight
    left = np.eye(5) - H @ effect
    gap = left @ TARGET
    assert_allclose(result.params, effect @ TARGET, rtol=1e-9)
    assert_allclose(result.vcov, effect @ V @ effect.T, rtol=1e-9)
    assert_allclose(result.mean_moments, gap, rtol=1e-9)
    assert_allclose(result.weight, weight, atol=1e-9)
    assert_allclose(gj.sensitivity(result), effect, rtol=1e-8)
    assert_allclose(result.j_test.stat, gap @ np.linalg.pinv(left @ V @ left.T, 1e-10) @ gap)
    assert result.j_test.df == 3


def test_the_summary_describes_minimum_distance_and_nothing_is_resampled():
    result = gj.minimum_distance(linear, TARGET, V, [0, 0])
    text = result.summary()
    assert text.startswith("Minimum distance")
    assert "the model matches the target" in " ".join(text.split())
    assert "Observations" not in text
    with pytest.raises(gj.InputError, match="Minimum distance"):
        gj.influence(result)


@pytest.mark.slow
def test_a_nonlinear_model_under_vmap_and_grad():
    from scipy.optimize import least_squares

    def params(target):
        return gj.minimum_distance(lambda b: jnp.exp(H @ b), target, V, [0, 0]).params

    def oracle(target):
        root = np.linalg.cholesky(inv(V)).T
        tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "jac": "cs"}
        return least_squares(lambda b: root @ (target - np.exp(H @ b)), [0, 0], **tight).x

    target, step = np.exp(H @ [0.5, -0.3]) + TARGET / 10, 1e-3 * TARGET
    batch = np.stack([target, target + step, target - step, target * np.nan])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda t: params(t)[0])))(batch)
    assert_allclose(values[0], oracle(target)[0], rtol=1e-6)
    assert_allclose(slopes[0] @ step, (values[1] - values[2]) / 2, rtol=1e-5)
    assert np.isnan(slopes[3]).all()


@pytest.mark.slow
def test_sensitivity_respects_constraints_and_fixed_parameters():
    result = gj.minimum_distance(
        lambda p: H @ p["b"] + p["c"],
        TARGET,
        V,
        {"b": [0, 0], "c": 0},
        fixed={"c": 0},
        constraint=lambda p: p["b"][0] - p["b"][1],
    )
    h = H.sum(axis=1)
    effect = h @ inv(V) / (h @ inv(V) @ h)
    assert_allclose(gj.sensitivity(result), [effect, effect, np.zeros(5)], atol=1e-9)
    scaled = effect * np.sqrt(np.diag(V) / (effect @ V @ effect))
    assert_allclose(gj.sensitivity(result, standardize=True)[0], scaled, rtol=1e-8)
    assert result.j_test.df == 4


def test_a_repeated_target_is_left_out_by_name():
    twice, names = [0, 1, 2, 3, 0], list("abcde")
    target = pd.Series(TARGET[twice], names)
    with pytest.warns(gj.GMMWarning, match="left out: e"):
        result = gj.minimum_distance(lambda b: H[twice] @ b, target, V[twice][:, twice], [0, 0])
    weight = inv(V[:4, :4])
    assert_allclose(result.params, inv(H[:4].T @ weight @ H[:4]) @ H[:4].T @ weight @ TARGET[:4])
    assert result.j_test.df == 2


def test_a_singular_covariance_is_not_silently_inverted():
    with pytest.raises(gj.IdentificationError, match="singular"):
        gj.minimum_distance(linear, TARGET, SHOCKS[:, :4] @ SHOCKS[:, :4].T, [0, 0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"weight": "optimum"}, "Did you mean 'optimal'"),
        ({"target_cov": np.diag(V)}, "np.diag"),
        ({"target_cov": -V}, "not positive semidefinite"),
        ({"target": TARGET * np.nan}, "NaN"),
        ({"model": lambda b: b}, "returns 2 values, but the target has 5"),
        ({"model": lambda b: np.exp(H @ b)}, "jax.numpy"),
        ({"weight": "diagonal", "target_cov": np.diag([1.0, 1, 0, 1, 1])}, r"target\[2\] is zero"),
        (
            {
                "model": lambda b: {"v": b[1], "u": b[0]},
                "target": {"u": 1.0, "v": 2.0},
                "target_cov": np.eye(2),
            },
            "order of `target_cov`",
        ),
    ],
)
def test_bad_input_is_refused(change, message):
    arguments = {"model": linear, "target": TARGET, "target_cov": V, "start": [0, 0]} | change
    with pytest.raises(gj.InputError, match=message):
        gj.minimum_distance(**arguments)
