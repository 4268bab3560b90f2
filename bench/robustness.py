"""Six real models from random starts, beside statsmodels: `python -m bench.robustness [STARTS]`.

Every fit that reports success is checked by a criterion written here in NumPy: it is a true local
optimum only if no nearby point is lower.
"""

import contextlib
import io
import itertools
import sys
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from statsmodels.sandbox.regression.gmm import GMM
from threadpoolctl import threadpool_limits

import gmmjax as gj

METHODS = ("onestep", "twostep", "iterated", "cue", "el", "et", "hellinger", "etel")
STATSMODELS = {"onestep": 0, "twostep": 2, "iterated": 100, "cue": "cue"}
GAMMAS = {"el": -1.0, "et": 0.0, "hellinger": -0.5, "etel": 0.0}
OUTCOMES = ("reference", "other optimum", "failure", "false success")


class Model(NamedTuple):
    """Moments z · residual(xp, θ, y, x), and starts drawn uniformly within `reach` of `centre`."""

    residual: Callable[..., Any]
    y: np.ndarray
    x: np.ndarray
    z: np.ndarray
    centre: np.ndarray
    reach: np.ndarray

    def moments(self, theta: np.ndarray) -> np.ndarray:
        return self.z * self.residual(np, theta, self.y, self.x)[:, None]


def regression(table: pd.DataFrame, residual: Any, y: str, x: str, z: str, index: float) -> Model:
    """Each term of the starting index x'θ can reach `index` at its regressor's typical size."""
    regressors, instruments = (table.assign(c=1.0)[["c", *v.split()]].to_numpy() for v in (x, z))
    reach = index / np.sqrt(np.mean(regressors**2, axis=0))
    return Model(residual, table[y].to_numpy(float), regressors, instruments, 0 * reach, reach)


def models() -> dict[str, Model]:
    hall, mroz, card = map(gj.datasets.load, ("hall", "mroz", "card"))
    births = pd.read_csv(Path(__file__).parents[1] / "tests/reference/data/birthweight.csv")
    series = hall[["consrat", "ewr"]].to_numpy()
    smoking = (
        "bwght",
        "cigs parity white male",
        "parity white male fatheduc motheduc faminc cigtax",
    )
    return {
        "Euler equation (Hall)": Model(
            lambda xp, p, y, x: p[0] * y * x ** -p[1] - 1,
            series[2:, 1],
            series[2:, 0],
            np.column_stack([np.ones(len(hall) - 2), series[1:-1], series[:-2]]),
            np.array([1.0, 0.0]),
            np.array([0.9, 50.0]),
        ),
        "Linear wage (Mroz)": regression(
            mroz.dropna(),
            lambda xp, b, y, x: y - x @ b,
            *("lwage", "exper educ", "exper motheduc fatheduc huseduc", 100),
        ),
        "Logit participation (Mroz)": regression(
            mroz,
            lambda xp, b, y, x: y - (1 + xp.tanh(x @ b / 2)) / 2,
            *("inlf", "educ age kidslt6", "age kidslt6 motheduc fatheduc huseduc", 3),
        ),
        "Exponential wage (Card)": regression(
            card.assign(wage=np.exp(card["lwage"]) / 100),
            lambda xp, b, y, x: y - xp.exp(x @ b),
            *("wage", "educ black south", "black south nearc4 smsa smsa66", 3),
        ),
        "Birth weight, additive": regression(
            births, lambda xp, b, y, x: y - xp.exp(x @ b), *smoking, 3
        ),
        "Birth weight, multiplicative": regression(
            births, lambda xp, b, y, x: y * xp.exp(-x @ b) - 1, *smoking, 3
        ),
    }


def tilted(g: np.ndarray, method: str) -> float:
    """The likelihood ratio, by Newton's method with step halving on the multipliers."""
    gamma, v = GAMMAS[method], np.zeros(len(g))

    def gain(v: np.ndarray) -> float:
        if gamma == 0:
            return np.sum(1 - np.exp(v))
        logs = np.log1p(gamma * v)
        return np.sum(logs if gamma == -1 else -np.expm1((1 + 1 / gamma) * logs) / (1 + gamma))

    for _ in range(200):
        tilt = np.exp(v) if gamma == 0 else (1 + gamma * v) ** (1 / gamma)
        step = -g @ np.linalg.solve((g.T * tilt / (1 + gamma * v)) @ g, tilt @ g)
        if -tilt @ step < 1e-13:
            return -2 * np.log(tilt / tilt.mean()).sum() if method == "etel" else 2 * gain(v)
        while not gain(v + step) >= gain(v) - 1e-11:
            step /= 2
        v += step
    return np.inf


def is_optimum(model: Model, method: str, theta: np.ndarray, weight: np.ndarray) -> bool:
    """Whether θ is lower than the points a tenth of a standard error away along each axis of its
    sampling distribution."""

    def criterion(theta: np.ndarray) -> float:
        g = model.moments(theta)
        if method in GAMMAS:
            return tilted(g, method)
        mean = g.mean(axis=0)
        return mean @ (np.linalg.solve(g.T @ g, mean) if method == "cue" else weight @ mean)

    try:
        g, steps = model.moments(theta), np.diag(1e-20j * model.reach)
        slopes = [model.moments(theta + h).imag.mean(axis=0) for h in steps]
        if method == "iterated":
            weight = np.linalg.inv(g.T @ g)
        whitened = np.linalg.solve(np.linalg.cholesky(g.T @ g), np.transpose(slopes) * 1e20)
        _, values, axes = np.linalg.svd(len(g) * whitened, full_matrices=False)
        moves, here = 0.1 * axes / values[:, None] * model.reach, criterion(theta)
        return all(criterion(theta + move) > here for move in [*moves, *-moves])
    except np.linalg.LinAlgError:
        return False


Fit = tuple[np.ndarray, np.ndarray, bool]  # the estimate, its weight, and reported success


def with_gmmjax(model: Model, method: str, start: np.ndarray) -> gj.Result:
    moments = gj.Instrumented(lambda p, d: model.residual(jnp, p, d[0], d[1]), lambda d: d[2])
    return gj.fit(moments, (model.y, model.x, model.z), start, method=method, throw=False)


def with_statsmodels(model: Model, method: str, start: np.ndarray) -> Fit:
    """Default settings, from the same first weight. Any warning about convergence, or an
    exception, counts as a reported failure."""

    class Moments(GMM):
        def momcond(self, params: np.ndarray) -> np.ndarray:
            return model.moments(params)

        def gmmobjective_cu(self, params: np.ndarray) -> float:
            # Its CUE ignores `wargs`, and would minimise another criterion than ours.
            return super().gmmobjective_cu(params, wargs={"centered": False})

    first = model.z.T @ model.z / len(model.z)
    problem = Moments(model.y, model.x, None, k_moms=len(first), k_params=len(start))
    printed = io.StringIO()
    with warnings.catch_warnings(record=True) as caught, contextlib.redirect_stdout(printed):
        warnings.simplefilter("always")
        try:
            fitted = problem.fit(
                start, STATSMODELS[method], first, wargs={"centered": False}, optim_args={"disp": 1}
            )
        except (np.linalg.LinAlgError, ValueError):
            return start, first, False
    complaints = [
        w for w in caught if w.category.__name__ in ("OptimizeWarning", "ConvergenceWarning")
    ]
    success = not complaints and "Warning" not in printed.getvalue()
    weight = np.linalg.inv(first) if method == "onestep" else fitted.weights
    return fitted.params, weight, success and np.isfinite(fitted.params).all()


def outcome(model: Model, method: str, fit: Fit, reference: gj.Result) -> str:
    theta, weight, success = fit
    if not success:
        return "failure"
    if np.all(np.abs(theta - reference.estimates) < 0.05 * reference.std_errors):
        return "reference"
    return "other optimum" if is_optimum(model, method, theta, weight) else "false success"


def main(count: int) -> None:
    print(
        f"| Model | Method | gmmjax: {' / '.join(OUTCOMES)}, % | statsmodels |\n|---|---|---|---|"
    )
    for (name, model), method in itertools.product(models().items(), METHODS):
        draws = np.random.default_rng(0).uniform(-1, 1, (count, len(model.reach)))
        reference = with_gmmjax(model, method, model.centre)
        assert reference.converged
        assert is_optimum(model, method, *map(np.asarray, (reference.estimates, reference.weight)))
        ours, theirs = Counter[str](), Counter[str]()
        for start in model.centre + draws * model.reach:
            result = with_gmmjax(model, method, start)
            fit = np.asarray(result.estimates), np.asarray(result.weight), bool(result.converged)
            ours[outcome(model, method, fit, reference)] += 1
            if method in STATSMODELS:
                theirs[
                    outcome(model, method, with_statsmodels(model, method, start), reference)
                ] += 1
        shares = [
            " / ".join(f"{100 * counts[x] / count:g}" for x in OUTCOMES) if counts else ""
            for counts in (ours, theirs)
        ]
        print(f"| {name} | {method} | {shares[0]} | {shares[1]} |", flush=True)


if __name__ == "__main__":
    with np.errstate(all="ignore"), threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", gj.GMMWarning)
        main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
