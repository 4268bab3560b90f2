"""Misspelt, borrowed and renamed keywords."""

import inspect
import pickle

import jax
import numpy as np
import pytest

import gmmjax as gj

X = np.sin(np.arange(60.0) ** 2).reshape(30, 2)
NULL = {"theta": 0.3}
FUNCTIONS = [name for name in gj.__all__ if inspect.isfunction(getattr(gj, name))]


@pytest.fixture(scope="module")
def result():
    return gj.fit(lambda mean, x: x - mean, X, 0.0)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_misspelt_keyword_is_an_input_error_and_a_type_error(name):
    function = getattr(gj, name)
    first = next(iter(inspect.signature(function).parameters))
    with pytest.raises(gj.InputError, match=f"Did you mean '{first}'") as caught:
        function(**{first + first[-1]: None})
    assert isinstance(pickle.loads(pickle.dumps(caught.value)), TypeError)
    assert pickle.loads(pickle.dumps(function)) is function


def test_an_option_of_stata_is_translated(result):
    with pytest.raises(gj.InputError, match=r'Write cov=gj.Cluster\("firm"\)\.'):
        gj.long_run_cov(X, cluster="firm")
    with pytest.raises(gj.InputError, match=r'Write cov=gj.Cluster\("firm"\) in the fit\.'):
        gj.wald_test(result, NULL, cluster="firm")


@pytest.mark.parametrize("keyword", ["size", "alpha"])
def test_a_size_is_not_taken_for_a_level(result, keyword):
    estimates = gj.Estimates(1.0, std_errors=1.0)
    for method in (result.conf_int, result.summary, result.to_frame, estimates.conf_int):
        with pytest.raises(gj.InputError, match=r"level=0\.95 for a test of size 0\.05"):
            method(**{keyword: 0.05})
    with pytest.raises(gj.InputError, match=r"level=0\.95"):
        gj.confidence_set(result, "theta", **{keyword: 0.05})


def test_a_level_is_not_taken_for_a_size(result):
    with pytest.raises(gj.InputError, match=r"size=0\.05 for a confidence level of 0\.95"):
        gj.stability_test(result, 15).critical_value(level=0.95)


@pytest.mark.parametrize("test", [gj.wald_test, gj.distance_test, gj.lm_test])
def test_the_null_has_two_names(result, test):
    stat = test(result, NULL).stat
    assert test(result, null=NULL).stat == stat
    assert test(restriction=NULL, result=result).stat == stat
    bound = inspect.signature(test).bind(result, restriction=NULL)
    bound.apply_defaults()
    assert test(*bound.args, **bound.kwargs).stat == stat
    with pytest.raises(gj.InputError, match="Pass only `null`"):
        test(result, NULL, restriction=NULL)
    with pytest.raises(TypeError, match="Pass only `null`"):
        test(result, null=NULL, restriction=NULL)
    with pytest.raises(TypeError, match="missing 1 required positional argument: 'null'"):
        test(result)
    with pytest.raises(gj.InputError) as caught:
        test(result, hypothesis=NULL)
    assert "'null'" in str(caught.value) and "restriction" not in str(caught.value)


def test_the_old_name_works_under_jit(result):
    stat = jax.jit(gj.wald_test)(result, restriction=NULL).stat
    np.testing.assert_allclose(stat, gj.wald_test(result, NULL).stat)


def test_a_static_null_is_found_by_its_old_name_or_its_position(result):
    def null(mean):
        return mean - 1

    by_name = jax.jit(gj.wald_test, static_argnames="restriction")(result, null)
    by_position = jax.jit(gj.wald_test, static_argnums=1)(result, restriction=null)
    np.testing.assert_allclose([by_name.stat, by_position.stat], gj.wald_test(result, null).stat)


def test_the_other_fit_has_two_names(result):
    other = gj.fit(lambda mean, x: x**3 - mean, X, 0.0)
    stat = gj.nonnested_test(result, other).stat
    assert gj.nonnested_test(result, other=other).stat == stat
    assert gj.nonnested_test(result, rival=other).stat == stat
    with pytest.raises(gj.InputError, match="Pass only `other`"):
        gj.nonnested_test(result, other, rival=other)


def test_a_warning_names_the_line_of_the_user():
    bounded = gj.fit(lambda mean, x: x - mean, X[:, 0], 1.0, bounds={"theta": (0.9, 2)})
    with pytest.warns(gj.GMMWarning, match="on a bound") as caught:
        gj.bootstrap(bounded, key=0, reps=4)
    assert {warning.filename for warning in caught} == {__file__}
