"""The figures that gmmjax gives: of a fit, and of each inference function, by its name here."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import gmmjax as gj
from bench.messy import questions
from bench.messy.calls import Case
from bench.messy.oracle.algebra import Unsolved
from bench.messy.oracle.estimators import Solution


class Figure(NamedTuple):
    """A number, and the unit in which its error is measured."""

    value: float
    scale: float


Figures = dict[str, Figure]


def _statistic(value: Any) -> Figure:
    return Figure(float(value), max(1.0, abs(float(value))))


def _count(value: Any) -> Figure:
    return Figure(np.nan if value is None else float(value), 1.0)


def _test(test: gj.TestResult, name: str = "stat") -> Figures:
    return {name: _statistic(test.stat), f"df of {name}": _count(test.df)}


def _estimates(names: Any, values: Any, vcov: Any, case: Case) -> Figures:
    """A fixed parameter has no error, so its figures must agree to rounding."""
    figures = {}
    for name, value, variance in zip(names, np.asarray(values), np.diag(vcov), strict=True):
        unit = case.unit(name)
        error = np.sqrt(variance) * unit
        scale = error if error > 0 else 1e-6
        figures |= {name: Figure(value * unit, scale), f"error of {name}": Figure(error, scale)}
    return figures


def _error_of_x(result: gj.Result) -> float:
    return float(result.std_errors["x"])


def _null(case: Case) -> dict[str, np.ndarray]:
    # Arrays, since another Python number would compile again.
    return {name: np.asarray(value / case.unit(name)) for name, value in questions.NULL.items()}


def _suspect(result: gj.Result, case: Case) -> int:
    names = [name.rpartition(":")[2] for name in result.moment_names]
    return names.index(questions.suspect(case.design))


def fit(result: gj.Result, case: Case) -> Figures:
    figures = _estimates(result.names, result.estimates, result.vcov, case)
    figures["nobs"] = _count(result.nobs)
    # The regularised J has a reference distribution of its own.
    return figures | _test(
        result.j_test, "scaled J" if case.design.method == "regularized" else "J"
    )


def with_se(result: gj.Result, case: Case) -> Figures:
    small = gj.with_se(result, small_sample=True)
    factor = (_error_of_x(small) / _error_of_x(result)) ** 2
    return {"factor": _statistic(factor), "df of t": _count(small.df_resid)}


def wald_test(result: gj.Result, case: Case) -> Figures:
    null = _null(case)

    def with_their_sum(p: Any) -> Any:
        gaps = [(p[name] - value) * case.unit(name) for name, value in null.items()]
        return jnp.array([*gaps, sum(gaps)])

    is_implied = case.design.restriction == "implied"
    return _test(gj.wald_test(result, with_their_sum if is_implied else null))


def lm_test(result: gj.Result, case: Case) -> Figures:
    return _test(gj.lm_test(result, _null(case)))


def distance_test(result: gj.Result, case: Case) -> Figures:
    return _test(gj.distance_test(result, _null(case)))


def delta_method(result: gj.Result, case: Case) -> Figures:
    unit = np.asarray(case.x_unit)
    ratio = gj.delta_method(result, lambda p: p["w1"] / (p["x"] * unit))
    return _estimates(["ratio"], np.ravel(ratio.estimates), ratio.vcov, case)


def overid_test(result: gj.Result, case: Case) -> Figures:
    return _test(gj.overid_test(result))


def c_test(result: gj.Result, case: Case) -> Figures:
    return _test(gj.c_test(result, _suspect(result, case)))


def moment_tests(result: gj.Result, case: Case) -> Figures:
    return {"t-ratio": _statistic(gj.moment_tests(result).stat[_suspect(result, case)])}


def hausman_test(result: gj.Result, case: Case) -> Figures:
    other = replace(case, design=questions.rival(case.design)).fit()
    return _test(gj.hausman_test(result, other, ["x"]))


def stability_test(result: gj.Result, case: Case) -> Figures:
    return _test(gj.stability_test(result, questions.BREAK))


def selection_criteria(result: gj.Result, case: Case) -> Figures:
    return {name: _statistic(value) for name, value in gj.selection_criteria(result).items()}


def weak_id_test(result: gj.Result, case: Case) -> Figures:
    return _test(gj.weak_id_test(result, {"x": _null(case)["x"]}, statistic="s"))


def confidence_set(result: gj.Result, case: Case) -> Figures:
    pieces = gj.confidence_set(result, "x", statistic="s", level=questions.LEVEL, points=21)
    estimate = float(result.params["x"])
    ends = min(
        pieces.intervals,
        key=lambda piece: abs(np.clip(estimate, *piece) - estimate),
        default=(np.nan, np.nan),
    )
    scale = _error_of_x(result) * case.x_unit
    low, high = (Figure(end * case.x_unit, scale) for end in ends)
    return {"lower end": low, "upper end": high}


def rank_test(result: gj.Result, case: Case) -> Figures:
    return _test(gj.rank_test(result))


def bootstrap(result: gj.Result, case: Case) -> Figures:
    # The default length follows an automatic bandwidth, and each length would compile again.
    blocks = {"block_length": 6} if case.design.cov == "automatic" else {}
    draws = gj.bootstrap(result, key=0, reps=15, progress=False, **blocks)
    ends = np.asarray(draws.conf_int(0.5))[result.names.index("x")]
    scale = _error_of_x(result) * case.x_unit
    low, high = (Figure(end * case.x_unit, scale) for end in ends)
    return {"lower end": low, "upper end": high, "failures": _count(draws.failures)}


def quasi_log_density(result: gj.Result, case: Case) -> Figures:
    density, params = gj.quasi_log_density(result), dict(result.params)
    nudged = params | {"x": params["x"] + questions.NUDGE / case.x_unit}
    return {"density": _statistic(density(params)), "nearby density": _statistic(density(nudged))}


def sensitivity(result: gj.Result, case: Case) -> Figures:
    entry = gj.sensitivity(result)[result.names.index("x"), _suspect(result, case)]
    return {"sensitivity": _statistic(entry * case.x_unit)}


def influence(result: gj.Result, case: Case) -> Figures:
    effects = np.asarray(gj.influence(result))[:, result.names.index("x")]
    slope = questions.reweighting(case.sample) @ effects
    return {"slope": Figure(slope * case.x_unit, _error_of_x(result) * case.x_unit)}


def fragility(result: gj.Result, case: Case) -> Figures:
    """The search is greedy, so the oracle can only confirm the fit without the rows it removed."""
    search = gj.fragility(result, "w1", change="significance", max_share=0.05)
    figures = {"rows removed": _count(search.count)}
    if case.design.cov == "automatic":
        return figures
    weights = case.sample.weights * ~np.asarray(search.removed)
    try:
        refit = Solution(replace(case.sample, weights=weights), case.design.method)
    except Unsolved:
        return figures
    gap = search.refit.params["w1"] - refit.estimates["w1"]
    return figures | {"refit's gap": Figure(float(gap), float(result.std_errors["w1"]))}
