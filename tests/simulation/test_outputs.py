"""What a study takes from its simulator and its estimators."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gmmjax as gj

REPS = 200


def simulate(key):
    return 1 + jax.random.normal(key, (25,))


def run(estimators, simulate=simulate, **options):
    defaults = {"key": 0, "reps": REPS, "progress": False}
    return gj.monte_carlo(simulate, estimators, **defaults | options)


@pytest.fixture(scope="module")
def samples():
    return run(lambda x: x).draws["fit"]["value"]


def with_a_square(x):
    fit = gj.fit(lambda p, x: x - p["mu"], x, {"mu": 0})
    return {
        "fit": fit,
        "delta": gj.delta_method(fit, lambda p: {"square": p["mu"] ** 2}),
        "own": gj.Estimates(x.mean(), std_errors=x.std() / 5),
    }


def test_the_delta_method_is_summarised(samples):
    row = run(with_a_square, truth={"square": 1}).summary().loc["delta", "square"]
    mean, error = samples.mean(axis=1), samples.std(axis=1) / 5
    np.testing.assert_allclose(row["bias"], np.mean(mean**2 - 1))
    assert row["coverage95"] == np.mean(abs(mean**2 - 1) < 1.959964 * 2 * abs(mean) * error)
    assert row["failures"] == 0 and np.isnan(row["j_rejection"])


def test_a_truth_without_names_is_not_that_of_a_function_of_the_parameters():
    np.testing.assert_array_equal(run(with_a_square, truth=1.0).summary()["truth"], [1, np.nan, 1])


def test_a_module_that_can_be_called_is_still_a_truth():
    class Line(eqx.Module):
        slope: jax.Array

        def __call__(self, x):
            return self.slope * x

    study = run(lambda x: gj.Estimates({"slope": x[0]}, [[1.0]]), truth=Line(jnp.array(2.0)))
    assert study.truth["fit"] == [2]


def test_an_estimator_of_ones_own_with_t_intervals(samples):
    def own(x):
        return gj.Estimates(x[:4].mean(), std_errors=x[:4].std(ddof=1) / 2, df_resid=3, names="mu")

    row = run(own, truth=1.0).summary().loc["fit", "mu"]
    assert row["coverage90"] == np.mean(stats.ttest_1samp(samples[:, :4], 1, axis=1).pvalue > 0.1)


@pytest.mark.parametrize(
    "own",
    [
        lambda x: gj.Estimates(jnp.log(x[0]), std_errors=1.0),
        lambda x: gj.Estimates(x[0], std_errors=1 / (x[0] > 0)),
        lambda x: gj.Estimates(x[0], std_errors=x[0]),
        lambda x: gj.Estimates(x[0], x[:1, None]),
    ],
)
def test_an_estimate_or_error_that_is_no_number_is_a_failure(own, samples):
    row = run(own, truth=0.0).summary().iloc[0]
    assert row["failure_causes"] == f"NOT_FINITE {np.sum(samples[:, 0] < 0)}"
    assert np.isfinite(row["rmse"])


def test_estimates_match_errors_by_name_and_refuse_what_is_ambiguous():
    pair = gj.Estimates({"b": 1, "a": 2}, std_errors={"a": 0.2, "b": 0.1})
    assert pair.names == ("b", "a") and np.isnan(pair.vcov[0, 1])
    np.testing.assert_allclose(pair.std_errors, [0.1, 0.2])
    with pytest.raises(gj.InputError, match="`std_errors=`"):
        gj.Estimates(1.0, 0.1)
    with pytest.raises(gj.InputError, match="either"):
        gj.Estimates(1.0)
    with pytest.raises(gj.InputError, match="shape of `estimates`"):
        gj.Estimates([1.0, 2.0], std_errors=0.1)


def test_a_tuple_is_an_array_and_a_dict_is_several_outputs():
    assert run(lambda x: (x[0], x[1])).draws["fit"]["value"].shape == (REPS, 2)
    study = run(lambda x: {"estimates": x[0], "std_errors": x[1]})
    assert list(study.draws) == ["estimates", "std_errors"] and study.summary().empty


def test_an_array_of_tests_has_a_row_for_each(samples):
    nulls = np.array([[1.0, 0.6, 0.0]])
    rates = run({"z": lambda x: gj.TestResult(25 * (x.mean() - nulls) ** 2, 1, "")}).rejections()
    assert list(rates.index) == ["z[0,0]", "z[0,1]", "z[0,2]"] and (rates["reps"] == REPS).all()
    ratios = 5 * abs(samples.mean(axis=1, keepdims=True) - nulls)
    np.testing.assert_allclose(rates["rejection"], np.mean(ratios > 1.959964, axis=0))


@pytest.mark.parametrize(
    "constant",
    [
        lambda key: np.random.default_rng(0).normal(size=5),
        lambda key: simulate(jax.random.key(0)),
        jax.jit(lambda key: (jax.random.split(key), jnp.ones(5))[1]),
    ],
)
def test_a_simulator_that_ignores_its_key_is_refused(constant):
    with pytest.raises(gj.InputError, match=r"ignores its key.*jax\.random\.normal"):
        run(jnp.mean, constant)


def test_a_fixed_part_of_random_data_may_be_studied():
    study = run(lambda d: d["x"].sum(), lambda key: {"x": np.ones(3), "y": simulate(key)})
    assert (study.draws["fit"]["value"] == 3).all()


def inner_rbg(key):
    seed = jax.random.bits(key, (4,), jnp.uint32)
    return jax.jit(lambda seed: simulate(jax.random.wrap_key_data(seed, impl="rbg")))(seed)


@pytest.mark.parametrize(
    ("generator", "draw"),
    [("rbg", simulate), ("unsafe_rbg", simulate), ("threefry2x32", inner_rbg)],
)
def test_every_generator_gives_its_own_draws_when_vectorised(generator, draw):
    key = jax.random.key(0, impl=generator)
    study = run(lambda x: x, draw, key=key, reps=4, vectorize=True)
    np.testing.assert_allclose(study.draws["fit"]["value"][3], draw(jax.random.fold_in(key, 3)))
