"""A covariance or an estimator written outside the package works, or is refused by name."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from gmmjax._estimators import gmm, plans, steps
from gmmjax._estimators.quadratic import Quadratic
from gmmjax._solvers.criterion import follow

pytestmark = pytest.mark.long


class Doubled(gj.Covariance):
    """Twice the robust covariance. It says nothing else about itself."""

    def estimate(self, moments, theta, times=None):
        return 2 * gj.Robust().estimate(moments, theta, times)

    def describe(self):
        return "doubled"


class DoubledForRows(Doubled):
    has_independent_rows: ClassVar[bool] = True
    is_bilinear: ClassVar[bool] = True
    errors: ClassVar[tuple] = ("sandwich",)


class Tapered(gj.Method):
    """One-step GMM that gives moment j the weight 1 / (j + 1)²."""

    label: ClassVar[str] = "Tapered GMM"

    def describe_weight(self, problem):
        return "tapered"

    def fixed_root(self, problem, screen=None):
        return jnp.diag(1 / jnp.arange(1.0, problem.moments.count + 1))

    def search(self, problem):
        return steps.run(problem, plans.Plan(updates=0, given=self.fixed_root(problem)))

    def estimate(self, problem, searched):
        root = self.fixed_root(problem)
        theta, _ = follow(Quadratic(problem.moments, root), problem.region, searched.last)
        return gmm.describe(problem, searched, theta, root, efficient=False)


def same_weight(count):
    return gj.OneStep(np.diag(1 / np.arange(1.0, count + 1) ** 2))


X = np.random.default_rng(0).normal(size=(80, 3))
NULL = {"theta": 0.1}
MROZ, FIRMS = gj.datasets.load("mroz").dropna(), gj.datasets.load("empluk")
PANEL = {"unit": "firm", "time": "year"}
MODELS = {
    "iv": lambda **options: gj.models.iv("lwage ~ [educ ~ motheduc + fatheduc]", MROZ, **options),
    "exponential": lambda **options: gj.models.exponential(
        "kidsge6 ~ [educ ~ motheduc + fatheduc]", MROZ, **options
    ),
    "system": lambda **options: gj.models.system(
        {"wage": "lwage ~ educ"}, MROZ, instruments="age + huseduc", **{"method": "2sls"} | options
    ),
    "euler": lambda **options: gj.models.euler(
        gj.datasets.load("hall"), returns="ewr", growth="consrat", **options
    ),
    "hausman_taylor": lambda **options: gj.models.hausman_taylor(
        "emp ~ wage + capital", FIRMS, endogenous=["capital"], **PANEL, **options
    ),
    "dynamic_panel": lambda **options: gj.models.dynamic_panel(
        "log(emp) ~ log(L1.emp)", FIRMS, collapse=True, time_effects=False, **PANEL, **options
    ),
}


def fit(**options):
    return gj.fit(lambda mean, x: x - mean, X, 0.0, **options)


@pytest.mark.parametrize("method", ["twostep", "cue"])
def test_a_covariance_scales_errors_and_tests(method):
    own, usual = fit(cov=Doubled(), method=method), fit(method=method)
    np.testing.assert_allclose(own.estimates, usual.estimates)
    np.testing.assert_allclose(own.vcov, 2 * usual.vcov)
    np.testing.assert_allclose(own.j_test.stat, usual.j_test.stat / 2)
    assert "doubled" in own.summary()


@pytest.mark.parametrize(
    ("cov", "test"),
    [
        (Doubled(), lambda result: gj.wald_test(result, NULL)),
        (Doubled(), lambda result: gj.distance_test(result, NULL)),
        (Doubled(), lambda result: gj.c_test(result, 2)),
        (Doubled(), lambda result: gj.weak_id_test(result, NULL, statistic="s")),
        (DoubledForRows(), lambda result: gj.weak_id_test(result, NULL, statistic="k")),
    ],
)
def test_a_covariance_works_in_the_tests(cov, test):
    np.testing.assert_allclose(test(fit(cov=cov)).stat, test(fit()).stat / 2)


@pytest.mark.parametrize(
    "call",
    [
        lambda: fit(cov=Doubled(), method="el"),
        lambda: fit(cov=DoubledForRows(), se="windmeijer"),
        lambda: gj.bootstrap(fit(cov=Doubled()), key=0),
        lambda: gj.stability_test(fit(cov=Doubled())),
        lambda: gj.rank_test(fit(cov=Doubled())),
        lambda: gj.weak_id_test(fit(cov=Doubled()), NULL, statistic="k"),
        lambda: gj.weak_id_test(fit(cov=DoubledForRows()), NULL, statistic="clr"),
        lambda: MODELS["dynamic_panel"](cov=Doubled()),
    ],
)
def test_what_a_covariance_has_not_declared_is_refused_by_name(call):
    with pytest.raises(gj.InputError, match="Doubled"):
        call()


def test_a_member_that_is_no_longer_read_is_refused_by_name():
    class Noisy(Doubled):
        is_noisy: ClassVar[bool] = True

    class WithFormula(Tapered):
        def vcov(self, problem, estimate):
            return jnp.eye(1)

    with pytest.raises(gj.InputError, match="Noisy defines is_noisy"):
        fit(cov=Noisy())
    with pytest.raises(gj.InputError, match="WithFormula defines vcov"):
        fit(method=WithFormula())


def test_a_setting_with_the_name_of_such_a_member_is_told_to_change_it():
    class Wide(Doubled):
        width: float = 2.0

    with pytest.raises(gj.InputError, match=r"Wide defines width.*rename it"):
        fit(cov=Wide())


def test_a_covariance_of_independent_rows_is_bootstrapped_by_row():
    own, usual = (gj.bootstrap(f, key=0, reps=40) for f in (fit(cov=DoubledForRows()), fit()))
    np.testing.assert_allclose(own.conf_int(), usual.conf_int())


@pytest.mark.parametrize("model", ["iv", "exponential", "system", "euler", "hausman_taylor"])
def test_a_covariance_works_in_the_ready_models(model):
    own, usual = MODELS[model](cov=Doubled()), MODELS[model](cov=gj.Robust())
    np.testing.assert_allclose(own.vcov, 2 * usual.vcov, rtol=1e-6)


def test_an_estimator_works_in_fit_the_tests_and_the_bootstrap():
    own, usual = fit(method=Tapered()), fit(method=same_weight(3))
    weights = 1 / np.arange(1, 4) ** 2
    np.testing.assert_allclose(own.params, X.mean(axis=0) @ weights / weights.sum())
    np.testing.assert_allclose(own.vcov, usual.vcov)
    for test in (gj.wald_test, gj.weak_id_test):
        np.testing.assert_allclose(test(own, NULL).pvalue, test(usual, NULL).pvalue)
    intervals = [gj.bootstrap(result, key=0, reps=40).conf_int() for result in (own, usual)]
    np.testing.assert_allclose(*intervals)


@pytest.mark.parametrize(
    "call",
    [
        lambda: fit(method=Tapered(), se="windmeijer"),
        lambda: gj.distance_test(fit(method=Tapered()), NULL),
        lambda: gj.c_test(fit(method=Tapered()), 2),
        lambda: gj.criterion(lambda mean, x: x - mean, X, 0.0, method=Tapered()),
        lambda: gj.sequential([(lambda p, x: x - p["a"], {"a": 0})], X, method=Tapered()),
    ],
)
def test_what_an_estimator_has_not_declared_is_refused_by_name(call):
    with pytest.raises(gj.InputError, match="Tapered GMM"):
        call()


@pytest.mark.parametrize("model", ["iv", "system", "hausman_taylor", "dynamic_panel"])
def test_an_estimator_works_in_the_ready_models(model):
    own = MODELS[model](method=Tapered())
    usual = MODELS[model](method=same_weight(len(own.moment_names)))
    np.testing.assert_allclose(own.estimates, usual.estimates, rtol=1e-6)
    np.testing.assert_allclose(own.vcov, usual.vcov, rtol=1e-6)
    for name, test in usual.tests.items():
        np.testing.assert_allclose(own.tests[name].stat, test.stat, rtol=1e-6)
