"""One object of each public kind, as version 0.2 pickled it, must open and give the same figures.

`objects-4.pickle` holds `pickled_with_figures()` as that release ran it. Never regenerate it.
"""

import functools
import operator
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import gmmjax as gj

pytestmark = pytest.mark.long

SAMPLE = Path(__file__).with_name("objects-4.pickle")
ROWS = np.arange(40)
X = np.sin(np.arange(80.0) ** 2).reshape(40, 2)
Z = np.cos(np.arange(160.0) ** 2).reshape(4, 40)
TABLE = {
    "y": np.exp(X[:, 0] + Z[0] / 2),
    "d": 1.0 * (X[:, 0] + Z[0] > 0),
    "x": Z[0] + Z[1] + X[:, 1] / 2,
    "z": Z[0],
    "w": Z[1],
    "r": 1 + Z[2] / 10,
    "growth": 1 + Z[2] / 20 + Z[3] / 50,
    "unit": ROWS // 4,
    "year": ROWS % 4,
    "trait": np.repeat(Z[3, :10], 4),
}
PANEL = {"unit": "unit", "time": "year"}


def fit_mean(moments=operator.sub, data=X, **options):
    return gj.fit(moments, data, 0.0, **options)


def fit_line(**options):
    moments = gj.Instrumented(lambda b, d: d["y"] - b * d["x"], ["z", "w"])
    return gj.fit(moments, TABLE, 0.0, **options)


def failure(function):
    with pytest.raises(gj.GMMError) as caught:
        function()
    return caught.value


def study(**options):
    def estimate(x):
        return {"mean": gj.Estimates(x.mean(), std_errors=x.std() / 3), "first": x[0]}

    def simulate(key, shift=0.0):
        return shift + jax.random.normal(key, (9,))

    return gj.monte_carlo(simulate, estimate, key=0, reps=4, truth=0, **options)


def of_result(result):
    assert "Estimate" in result.summary()
    tests = [test.stat for test in result.tests.values()]
    return [result.estimates, result.conf_int(), result.j_test.stat, *tests]


def of_regression(result):
    return [*of_result(result), result.model.predict(), result.model.predict(TABLE)]


def of_system(result):
    return [*of_result(result), *(part.predict(TABLE) for part in result.model.values())]


def of_table(outcome):
    return [outcome.to_frame()]


def of_test(test):
    return [test.stat, test.pvalue]


def of_method(method):
    return of_result(fit_line(method=method))


def of_covariance(cov):
    return of_result(fit_line(cov=cov))


def of_basis(basis):
    return [basis({"z": 0.3, "w": -0.2})]


def of_study(study):
    return [study.summary().select_dtypes("number")]


def of_error(error):
    assert str(error)
    return [] if error.result is None else [error.result.status, error.params]


def stages():
    mean = (lambda p, x: x - p["mu"], {"mu": 0})
    variance = (lambda p, x: (x - p["mu"]) ** 2 - p["s2"], {"s2": 1})
    return gj.sequential([mean, variance], X)


def shifted(mean, x, key):
    return x - mean - jax.random.normal(key)


def indirect():
    def simulate(mean, key):
        return mean + jax.random.normal(key, X.shape)

    return gj.indirect_inference(simulate, lambda x: fit_mean(data=x), X, 0.0, key=0)


models = gj.models
#: For each name, how to make the object, and the figures that using it gives.
OBJECTS = {
    "OneStep": (lambda: gj.OneStep(np.diag([1.0, 2.0])), of_method),
    "TwoStep": (gj.TwoStep, of_method),
    "Iterated": (gj.Iterated, of_method),
    "CUE": (gj.CUE, of_method),
    "EL": (gj.EL, of_method),
    "ET": (gj.ET, of_method),
    "ETEL": (gj.ETEL, of_method),
    "CressieRead": (lambda: gj.CressieRead(-0.5), of_method),
    "LIML": (lambda: gj.LIML(fuller=1), of_method),
    "Selection": (lambda: gj.Selection([[1.0, 0.5]]), of_method),
    "Diagonal": (gj.Diagonal, of_method),
    "Regularized": (lambda: gj.Regularized(0.1), of_method),
    "Robust": (lambda: gj.Robust(center=True), of_covariance),
    "Homoskedastic": (gj.Homoskedastic, of_covariance),
    "Cluster": (lambda: gj.Cluster("unit", few=True), of_covariance),
    "Cluster of labels": (lambda: gj.Cluster(ROWS // 2), of_covariance),
    "HAC": (lambda: gj.HAC("parzen", bandwidth=3), of_covariance),
    "EWC": (lambda: gj.EWC(8), of_covariance),
    "MovingAverage": (lambda: gj.MovingAverage(1), of_covariance),
    "Solver": (
        lambda: gj.Solver(max_steps=50, tolerance=1e-9),
        lambda solver: of_result(fit_line(solver=solver)),
    ),
    "SamplingWeights": (
        lambda: gj.SamplingWeights(1.0 + ROWS % 3),
        lambda weights: of_result(fit_line(weights=weights)),
    ),
    "Instrumented": (
        lambda: gj.Instrumented(operator.sub, operator.neg),
        lambda moments: of_result(fit_mean(moments, X[:, 0])),
    ),
    "WholeSample": (
        lambda: gj.WholeSample(operator.sub),
        lambda moments: of_result(fit_mean(moments)),
    ),
    "polynomial_basis": (lambda: gj.polynomial_basis(["z", "w"], TABLE, degree=2), of_basis),
    "spline_basis": (lambda: gj.spline_basis(["z", "w"], TABLE), of_basis),
    "Result": (lambda: fit_mean(method="el"), of_result),
    "Summary": (lambda: fit_mean().summary(), lambda text: [len(text), len(text.html)]),
    "Diagnostics": (lambda: fit_mean().diagnostics, lambda x: [x.rank, x.steps, x.redundant]),
    "Status": (lambda: gj.Status.STALLED, lambda status: [int(status)]),
    "TestResult": (lambda: gj.wald_test(fit_mean(), {"theta": 0}), of_test),
    "StabilityTest": (
        lambda: gj.stability_test(fit_mean(), candidates=3),
        lambda test: [*of_test(test), test.date, test.critical_value()],
    ),
    "Estimates": (lambda: gj.delta_method(fit_mean(), lambda mean: mean**2), of_table),
    "Bootstrap": (lambda: gj.bootstrap(fit_mean(), key=0, reps=39), of_table),
    "ConfidenceSet": (
        lambda: gj.confidence_set(fit_mean(), "theta", statistic="s", points=9),
        lambda found: [found.intervals, found.is_bounded, found.pvalues],
    ),
    "Fragility": (
        lambda: gj.fragility(fit_mean(), "theta"),
        lambda found: [found.count, found.rows, *of_result(found.refit)],
    ),
    "Posterior": (
        lambda: gj.quasi_bayes(fit_mean(), key=0, draws=400, warmup=100, chains=2),
        lambda posterior: [posterior.to_frame(), posterior.params],
    ),
    "Tilt": (lambda: gj.tilt(X), lambda tilt: [tilt.probabilities, tilt.converged]),
    "Study": (study, of_study),
    "Study with a grid": (lambda: study(grid={"shift": [0.0, 1.0]}), of_study),
    "InputError": (lambda: failure(lambda: fit_mean(method="none")), of_error),
    "ConvergenceError": (
        lambda: failure(lambda: fit_mean(method="el", data=X + np.array([0, 9]))),
        of_error,
    ),
    "IdentificationError": (
        lambda: failure(lambda: gj.fit(lambda p, x: x - p[0] - p[1], X, [0.0, 0.0])),
        of_error,
    ),
    "GMMWarning": (lambda: gj.GMMWarning("text"), lambda warning: [len(str(warning))]),
    "sequential": (stages, of_result),
    "calibrate": (
        lambda: gj.calibrate(operator.sub, X, 0.0, verify=lambda m, x: (x - m) ** 3),
        of_result,
    ),
    "minimum_distance": (
        lambda: gj.minimum_distance(lambda b: [b, b], [1.0, 2.0], np.diag([1.0, 4.0]), 0),
        lambda result: [*of_result(result), gj.sensitivity(result)],
    ),
    "simulated_moments": (lambda: gj.simulated_moments(shifted, X, 0.0, key=0), of_result),
    "indirect_inference": (indirect, of_result),
    "iv": (
        lambda: models.iv("log(y) ~ C(year) + [x ~ z + w]", TABLE, first=True),
        of_regression,
    ),
    "iv with fixed effects and lags": (
        lambda: models.iv("y ~ L.w + [x ~ z]", TABLE, absorb=["unit", "year"], **PANEL),
        of_regression,
    ),
    "exponential": (lambda: models.exponential("y ~ [x ~ z + w]", TABLE), of_regression),
    "exponential with fixed effects": (
        lambda: models.exponential("y ~ x", TABLE, absorb="unit"),
        of_regression,
    ),
    "probit": (lambda: models.probit("d ~ z", TABLE), of_regression),
    "system": (lambda: models.system({"a": "y ~ z", "b": "x ~ w"}, TABLE), of_system),
    "system with fixed effects": (
        lambda: models.system({"a": "y ~ z", "b": "x ~ w"}, TABLE, absorb="unit"),
        of_system,
    ),
    "dynamic_panel": (
        lambda: models.dynamic_panel(
            "y ~ L1.y + z", TABLE, iv=["z"], collapse=True, time_effects=False, **PANEL
        ),
        lambda result: [*of_regression(result), result.model.long_run(result.params)["z"]],
    ),
    "hausman_taylor": (
        lambda: models.hausman_taylor("y ~ x + z + trait", TABLE, endogenous=["x"], **PANEL),
        of_result,
    ),
    "distribution": (lambda: models.distribution("inverse_gaussian", TABLE["y"]), of_result),
    "euler": (lambda: models.euler(TABLE, returns="r", growth="growth"), of_result),
    "discount_factor": (
        lambda: models.discount_factor(["z"], TABLE, returns=["x", "y"]),
        of_result,
    ),
    "risk_premia": (lambda: models.risk_premia("z", TABLE, returns=["x", "y"]), of_result),
}


def figures_of(name, value):
    return [np.asarray(figure, float).tolist() for figure in OBJECTS[name][1](value)]


def pickled_with_figures():
    """Each object has a pickle of its own, so that one which fails to open is named."""
    pickles = {name: pickle.dumps(make()) for name, (make, _) in OBJECTS.items()}
    return {name: (data, figures_of(name, pickle.loads(data))) for name, data in pickles.items()}


@functools.cache
def stored():
    return pickle.loads(SAMPLE.read_bytes())


@pytest.mark.parametrize("name", OBJECTS)
def test_a_released_pickle_opens_and_gives_the_same_figures(name):
    data, expected = stored()[name]
    value = pickle.loads(data)
    assert repr(value)
    for figure, released in zip(figures_of(name, value), expected, strict=True):
        np.testing.assert_allclose(figure, released, rtol=1e-5, atol=1e-9)


def test_every_public_class_has_a_sample():
    classes = {name for name in gj.__all__ if isinstance(getattr(gj, name), type)}
    assert classes - set(stored()) == {"Covariance", "GMMError", "Method"}  # base classes
