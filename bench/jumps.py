"""Models whose moments jump: coverage in simulations, and outcomes from random starts.

python -m bench.jumps [--reps 2000] [--starts 200] [MODEL ...]
"""

import argparse
import itertools
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import statsmodels.api as sm
from scipy.stats import norm

import gmmjax as gj
from bench.robustness import OUTCOMES

DRAWS = 10
REACH = 5  # of a random start from zero, in each coefficient


class Design(NamedTuple):
    """Moments z · residual(θ, row). The residual suits one row in JAX and all rows in NumPy."""

    title: str
    truth: np.ndarray
    simulate: Callable[[jax.Array], dict]
    residual: Callable

    def fit(self, data: dict, start: np.ndarray) -> gj.Result:
        moments = gj.Instrumented(self.residual, ["z"])
        return gj.fit(moments, data, start, throw=False, progress=False)


def _with_constant(columns: jax.Array) -> jax.Array:
    return jnp.column_stack([jnp.ones(len(columns)), columns])


def _quantile(key: jax.Array) -> dict:
    draws = jax.random.normal(key, (2000, 10))
    x = _with_constant(draws[:, 1:])
    return {"x": x, "z": x, "y": x.sum(axis=1) + draws[:, 0] - norm.ppf(0.25)}


def _instrumental(key: jax.Array) -> dict:
    draws = jax.random.normal(key, (1000, 5))
    z, (u, v) = draws[:, :3], draws[:, 3:].T
    x = z.sum(axis=1) / 2 + (u + 3**0.5 * v) / 2
    return {"x": _with_constant(x), "z": _with_constant(z), "y": 1 + x + u}


def _probit(key: jax.Array) -> dict:
    draws = jax.random.normal(key, (1000, 3 + DRAWS))
    x = _with_constant(draws[:, :2])
    y = 1.0 * (x @ DESIGNS["probit"].truth + draws[:, 2] > 0)
    return {"x": x, "z": x, "y": y, "shocks": draws[:, 3:]}


DESIGNS = {
    "quantile": Design(
        "Lower quartile, 10 regressors, n = 2,000",
        np.ones(10),
        _quantile,
        lambda b, d: 0.25 - (d["y"] <= d["x"] @ b),
    ),
    "instrumental": Design(
        "Instrumental median, 3 instruments, n = 1,000",
        np.ones(2),
        _instrumental,
        lambda b, d: 0.5 - (d["y"] <= d["x"] @ b),
    ),
    "probit": Design(
        f"Simulated probit, {DRAWS} draws, n = 1,000",
        np.array([0.5, 1.0, -0.5]),
        _probit,
        lambda b, d: d["y"] - (1.0 * (d["x"] @ b + d["shocks"].T > 0)).mean(axis=0),
    ),
}


def coverage(design: Design, reps: int) -> str:
    """From a start of zeros: the failures, the range of coverage over the coefficients."""
    study = gj.monte_carlo(
        design.simulate,
        lambda data: design.fit(data, 0 * design.truth),
        key=0,
        reps=reps,
        progress=False,
    )
    (draws,) = study.draws.values()
    # A fit that fails, or gives no standard errors, does not cover.
    shares = np.mean(np.abs(draws["estimates"] - design.truth) < 1.96 * draws["std_errors"], axis=0)
    failures = np.isnan(draws["std_errors"]).any(axis=1).sum()
    return f"{failures} | {100 * shares.min():.1f} to {100 * shares.max():.1f}"


def _is_optimum(design: Design, data: dict, result: gj.Result) -> bool:
    """Whether no point two standard errors away, along an axis or between two, is lower."""

    def moments(theta: np.ndarray) -> np.ndarray:
        return data["z"] * design.residual(theta, data)[:, None]

    theta = np.asarray(result.estimates)
    weight = np.linalg.inv(moments(theta).T @ moments(theta))

    def criterion(theta: np.ndarray) -> float:
        return moments(theta).sum(axis=0) @ weight @ moments(theta).sum(axis=0)

    axes = 2 * np.linalg.cholesky(result.vcov).T
    pairs = [(a + s * b) / 2**0.5 for a, b in itertools.combinations(axes, 2) for s in (1, -1)]
    return all(
        criterion(theta + s * x) > criterion(theta) for x in [*axes, *pairs] for s in (1, -1)
    )


def from_random_starts(design: Design, count: int) -> str:
    data = jax.tree.map(np.asarray, design.simulate(jax.random.key(1)))
    reference = design.fit(data, design.truth)
    assert _is_optimum(design, data, reference)
    centre, errors = np.asarray(reference.estimates), np.asarray(reference.std_errors)
    if design is DESIGNS["quantile"]:
        centre = sm.QuantReg(data["y"], data["x"]).fit(0.25).params
    counts = Counter[str]()
    for start in np.random.default_rng(0).uniform(-REACH, REACH, (count, len(centre))):
        result = design.fit(data, start)
        if not result.converged:
            counts["failure"] += 1
        elif np.all(np.abs(np.asarray(result.estimates) - centre) < 0.3 * errors):
            counts["reference"] += 1
        else:
            is_true = result.diagnostics.has_std_errors and _is_optimum(design, data, result)
            counts["other optimum" if is_true else "false success"] += 1
    return " / ".join(f"{100 * counts[x] / count:g}" for x in OUTCOMES)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.jumps", description=__doc__)
    parser.add_argument("models", nargs="*", help=f"default: {', '.join(DESIGNS)}")
    parser.add_argument("--reps", type=int, default=2000)
    parser.add_argument("--starts", type=int, default=200)
    args = parser.parse_args()
    print(f"| Model | {' / '.join(OUTCOMES)}, % | Failed replications | Coverage, % |")
    print("|---|---|--:|--:|")
    for design in map(DESIGNS.__getitem__, args.models or DESIGNS):
        cells = from_random_starts(design, args.starts), coverage(design, args.reps)
        print(f"| {design.title} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
