"""The oracle's values for the figures in `observed.py`, by the same names.

A figure that is left out here must instead be the same for a problem's twin.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg, optimize, stats

from bench.messy import questions
from bench.messy.calls import Case
from bench.messy.oracle.algebra import Unsolved
from bench.messy.oracle.criteria import GAMMAS, Continuous
from bench.messy.oracle.estimators import Solution

Values = dict[str, float]

_FURTHER_STARTS = 6  # each about a standard error from the first in every direction


def _test(stat: float, df: int, name: str = "stat") -> Values:
    return {name: stat, f"df of {name}": df}


def _vcov(solution: Solution, case: Case, names: list[str]) -> np.ndarray | None:
    vcov, loadings = solution.vcov(case.design.se), solution.loadings(names)
    if vcov is None:
        return None
    values = np.linalg.eigvalsh(vcov)
    if values[0] < -1e-9 * values[-1]:
        raise Unsolved("the estimate's covariance is indefinite")
    return loadings @ vcov @ loadings.T


def _explained(level: np.ndarray, slopes: np.ndarray) -> float:
    return np.sum((linalg.orth(slopes).T @ level) ** 2)


def _suspect(solution: Solution, case: Case) -> int:
    return solution.model.z_names.index(questions.suspect(case.design))


def fit(solution: Solution, case: Case) -> Values:
    values = solution.estimates | {"nobs": solution.model.nobs}
    vcov = _vcov(solution, case, solution.model.names)
    if vcov is not None:
        variances = zip(solution.model.names, np.diag(vcov), strict=True)
        values |= {f"error of {name}": np.sqrt(variance) for name, variance in variances}
    if case.design.entry == "panel" and solution.method == "onestep":
        solution = Solution(case.sample, "twostep")
    if solution.j is None:
        return values | {"J": np.nan}
    return values | _test(solution.j, solution.df, "J")


def with_se(solution: Solution, case: Case) -> Values:
    model = solution.model
    n, k, clusters = model.nobs, len(solution.theta) + model.dummies.shape[1], model.clusters
    if clusters is None:
        return {"factor": n / (n - k), "df of t": n - k}
    return {"factor": clusters / (clusters - 1) * (n - 1) / (n - k), "df of t": clusters - 1}


def wald_test(solution: Solution, case: Case) -> Values:
    vcov = _vcov(solution, case, list(questions.NULL))
    gaps = np.array([solution.estimates[name] - value for name, value in questions.NULL.items()])
    return {} if vcov is None else _test(gaps @ np.linalg.solve(vcov, gaps), len(gaps))


def lm_test(solution: Solution, case: Case) -> Values:
    model, root = solution.model, solution.root
    start, directions = solution.moved(questions.NULL)
    theta = solution.criterion.minimum(start, directions)
    if solution.is_profiled:
        root = model.efficient_root(model.variance(theta), model.efficient)
    level, slopes = root @ model.total(theta), root @ model.jacobian(theta)
    stat = _explained(level, slopes) - _explained(level, slopes @ directions)
    return _test(stat, len(questions.NULL))


def distance_test(solution: Solution, case: Case) -> Values:
    criterion = solution.criterion
    restricted = criterion.minimum(*solution.moved(questions.NULL))
    return _test(criterion(restricted) - criterion(solution.theta), len(questions.NULL))


def delta_method(solution: Solution, case: Case) -> Values:
    w1, x = solution.estimates["w1"], solution.estimates["x"]
    vcov, gradient = _vcov(solution, case, ["w1", "x"]), np.array([1 / x, -w1 / x**2])
    errors = {} if vcov is None else {"error of ratio": np.sqrt(gradient @ vcov @ gradient)}
    return {"ratio": w1 / x} | errors


def overid_test(solution: Solution, case: Case) -> Values:
    if solution.method == "regularized":
        return {}
    if solution.method in GAMMAS:
        level = solution.root @ solution.model.total(solution.theta)
        return _test(level @ level, solution.df)
    return _test(fit(solution, case)["J"], solution.df)


def c_test(solution: Solution, case: Case) -> Values:
    trusted = solution.model.efficient.copy()
    trusted[_suspect(solution, case)] = False
    criterion = solution.criterion_of(trusted)
    theta = criterion.minimum(solution.theta, solution.errors_at(solution.theta))
    return _test(solution.j - criterion(theta), 1)


def moment_tests(solution: Solution, case: Case) -> Values:
    model = solution.model
    if solution.method == "liml":
        return {}
    moment = model.basis[:, _suspect(solution, case)]
    unexplained = moment - moment @ solution.jacobian @ solution.influence
    error = np.sqrt(unexplained @ solution.variance @ unexplained)
    return {"t-ratio": moment @ model.total(solution.theta) / error}


def hausman_test(solution: Solution, case: Case) -> Values:
    other = Solution(replace(case, design=questions.rival(case.design)).sample, "onestep")
    if solution.method == "liml" or case.design.cov == "homoskedastic":
        return {}
    first, second = (
        own.model.moments(own.theta) @ (own.loadings(["x"]) @ own.influence).T
        for own in (solution, other)
    )
    variance = solution.model.spread(first - second).item()
    if variance <= 0:
        raise Unsolved("the difference has a negative variance")
    return _test((solution.estimates["x"] - other.estimates["x"]) ** 2 / variance, 1)


def stability_test(solution: Solution, case: Case) -> Values:
    sample, names = case.sample, solution.model.names
    gap, variance = 0, 0
    for sign, rows in ((1, slice(questions.BREAK)), (-1, slice(questions.BREAK, None))):
        arrays = {name: getattr(sample, name)[rows] for name in ("y", "x", "z", "weights")}
        regime = Solution(replace(sample, **arrays), solution.method)
        vcov = _vcov(regime, case, names)
        if vcov is None:
            return {}
        gap, variance = gap + sign * np.array(list(regime.estimates.values())), variance + vcov
    # In the whole sample's coordinates, which are free and well scaled.
    scale = np.linalg.norm(solution.model.loadings, axis=1)
    scale[scale == 0] = 1
    free = linalg.pinv(solution.model.loadings / scale[:, None], rtol=1e-12) / scale
    gap, variance = free @ gap, free @ variance @ free.T
    return _test(gap @ np.linalg.solve(variance, gap), len(gap))


def selection_criteria(solution: Solution, case: Case) -> Values:
    if solution.method == "regularized":
        return {}
    n = solution.model.clusters or solution.model.nobs
    penalties = {"bic": np.log(n), "aic": 2, "hqic": 2.1 * np.log(np.log(n))}
    j = fit(solution, case)["J"]
    return {name: j - solution.df * penalty for name, penalty in penalties.items()}


def _s_statistic(solution: Solution, value: float) -> float:
    model = solution.model
    criterion = Continuous(model, model.efficient)
    stat = criterion(criterion.minimum(*solution.moved({"x": value})))
    # Here the residual variance is u'Mu / n, where CUE has u'u / n.
    return stat / (1 - stat / model.nobs) if model.sample.cov == "homoskedastic" else stat


def _require_one_minimum(solution: Solution, value: float) -> None:
    """With few clusters the concentrated criterion can have several, and gmmjax's is local."""
    criterion = Continuous(solution.model, solution.model.efficient)
    start, directions = solution.moved({"x": value})
    steps = np.random.default_rng(0).normal(size=(_FURTHER_STARTS, directions.shape[1]))
    starts = [start, *(start + steps @ directions.T)]
    if np.ptp([criterion(criterion.minimum(x, directions)) for x in starts]) > 1e-5:
        raise Unsolved("the concentrated criterion has several minima")


def weak_id_test(solution: Solution, case: Case) -> Values:
    if case.design.clusters == "few":
        _require_one_minimum(solution, questions.NULL["x"])
    return _test(_s_statistic(solution, questions.NULL["x"]), solution.df + 1)


def confidence_set(solution: Solution, case: Case) -> Values:
    critical, estimate = stats.chi2.ppf(questions.LEVEL, solution.df + 1), solution.estimates["x"]
    error = np.linalg.norm(solution.loadings(["x"]) @ solution.errors_at(solution.theta))

    def excess(distance: float) -> float:
        return _s_statistic(solution, estimate + distance * error) - critical

    if excess(0) > 0:
        raise Unsolved("the set leaves out the estimate")
    ends = {}
    for name, side in (("lower end", -1), ("upper end", 1)):
        outside = next((side * d for d in range(2, 14, 2) if excess(side * d) > 0), None)
        if outside is None:
            raise Unsolved("the set may be unbounded")
        distance = optimize.brentq(excess, outside - 2 * side, outside, xtol=1e-6)
        ends[name] = estimate + distance * error
    return ends


def rank_test(solution: Solution, case: Case) -> Values:
    return {"df of stat": solution.df + 1}


def bootstrap(solution: Solution, case: Case) -> Values:
    return {}


def quasi_log_density(solution: Solution, case: Case) -> Values:
    criterion, model = solution.criterion, solution.model
    values = {"density": -criterion(solution.theta) / 2}
    if model.dummies.size or case.design.entry == "panel":
        return values
    target = np.where(np.array(model.names) == "x", questions.NUDGE, 0)
    nudged = solution.theta + linalg.lstsq(model.loadings, target)[0]
    return values | {"nearby density": -criterion(nudged) / 2}


def sensitivity(solution: Solution, case: Case) -> Values:
    model = solution.model
    if solution.method == "liml":
        return {}
    effects = np.linalg.solve(model.basis, (solution.loadings(["x"]) @ solution.influence)[0])
    return {"sensitivity": -model.nobs * effects[_suspect(solution, case)]}


def influence(solution: Solution, case: Case) -> Values:
    sample, step = case.sample, 0.02
    direction = questions.reweighting(sample)

    def refit(change: float) -> float:
        reweighted = replace(sample, weights=sample.weights * (1 + change * direction))
        return Solution(reweighted, solution.method).estimates["x"]

    # The five-point rule allows a step that is long beside the optimiser's own error.
    near, far = refit(step) - refit(-step), refit(2 * step) - refit(-2 * step)
    return {"slope": (8 * near - far) / (12 * step)}


def fragility(solution: Solution, case: Case) -> Values:
    return {"refit's gap": 0.0}
