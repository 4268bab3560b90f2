import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cases
import gmmjax as gj

pytestmark = pytest.mark.long

T = np.array([-0.6, -0.4, -0.2, 0.2, 0.4, 0.6])
TRUTH = {"share": 0.3, "mean": [-2.0, 1.0], "scale": [0.5, 1.0]}
BOUNDS = {"share": (0.02, 0.5), "mean": (-4, 4), "scale": (0.1, 3)}


def mixture(p, y):
    parts = jnp.exp(jnp.outer(T, p["mean"]) + jnp.outer(T, p["scale"]) ** 2 / 2)
    return jnp.exp(T * y) - parts @ jnp.array([p["share"], 1 - p["share"]])


def test_a_mixture_is_recovered_from_its_generating_function_where_one_start_fails():
    rng = np.random.default_rng(0)
    y = np.where(rng.random(5000) < 0.3, rng.normal(-2, 0.5, 5000), rng.normal(1, 1, 5000))
    start = {"share": 0.25, "mean": [2, -1], "scale": [1, 1]}
    single = gj.fit(mixture, y, start, bounds=BOUNDS, throw=False)
    result = gj.fit(mixture, y, start, bounds=BOUNDS, solver=gj.Solver(starts=8))
    assert not single.converged or single.j_test.pvalue < 1e-3
    gaps = result.estimates - np.hstack(list(TRUTH.values()))
    assert np.all(np.abs(gaps) < np.minimum(3 * cases.errors(result), 0.2))
    assert result.diagnostics.stopping_rule
    assert "stopping rule is met" in " ".join(result.summary().split())


def test_cue_on_halls_data_has_lower_values_far_from_the_usual_solution():
    case = cases.load("hall_cue")
    bounds = {"alpha": (-500, 500), "delta": (0.01, 3)}
    result = gj.fit(*cases.hall(), method="cue", bounds=bounds, solver=gj.Solver(starts=8))
    optima = result.optima()
    usual = optima[(optima["alpha"] - case["params"][0]).abs() < 1e-3]
    assert_allclose(usual["criterion"], [case["J"]["stat"]], rtol=1e-6)
    assert abs(result.params["alpha"]) > 100
    assert result.j_test.stat == pytest.approx(optima["criterion"][0])
    assert result.j_test.stat < case["J"]["stat"] - 4


def test_a_design_needs_bounds_and_points_need_every_parameter():
    with pytest.raises(gj.InputError, match="needs finite bounds"):
        gj.fit(*cases.hall(), solver=gj.Solver(starts=8))
    with pytest.raises(gj.InputError, match="list of points"):
        gj.fit(*cases.hall(), solver=gj.Solver(starts=[{"alpha": 1}]))
