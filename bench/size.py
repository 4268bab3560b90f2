"""The size table of docs/size-and-coverage.md: python -m bench.size [design ...]

Each design draws a sample in which the null holds, or with `false=1` one in which it does not.
That switch is an array, so both share one compiled program.
"""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import gmmjax as gj
from bench import hard_designs
from bench.hard_designs import START, Design, residual
from gmmjax._covariance.resamplers import RowResampler
from gmmjax._fit.fit import model_of
from gmmjax._inference.refit import refit
from gmmjax._inference.resampling import recentring

TRUTH = {"slope": 1.0}
TIME_SERIES = gj.HAC(lags=6)


IV = gj.Instrumented(residual, lambda d: jnp.append(1.0, d["z"]))
OLS = gj.Instrumented(residual, lambda d: jnp.array([1.0, d["x"]]))


def sample(
    key: Any,
    rows: int = 1000,
    *,
    strength: Any = 0.5,
    endogeneity: Any = 0.5,
    slope: Any = 1.0,
    leak: Any = 0.0,
    memory: float = 0.0,
) -> dict[str, Any]:
    """y = slope x + u, with four instruments and a variance of u that grows with the first.

    Args:
        strength: The coefficient of each instrument in x.
        leak: The coefficient of the last instrument in y, which makes it invalid.
        memory: The MA(1) coefficient of instruments and errors.
    """
    noise = jax.random.normal(key, (rows + 1, 6))
    noise = (noise[1:] + memory * noise[:-1]) / np.hypot(1, memory)
    z, error = noise[:, :4], noise[:, 4] * jnp.sqrt((1 + noise[:, 0] ** 2) / 2)
    x = strength * z.sum(axis=1) + endogeneity * error + jnp.sqrt(1 - endogeneity**2) * noise[:, 5]
    return {"y": slope * x + leak * z[:, 3] + error, "x": x, "z": z}


def curved(p: Any) -> Any:
    """A nonlinear restriction that holds at the truth."""
    return p["slope"] * jnp.exp(p["level"]) - 1


def restrictions(data: Any) -> dict[str, Any]:
    gmm, el = (gj.fit(IV, data, START, method=method) for method in ("twostep", "el"))
    return {
        "Wald": gj.wald_test(gmm, curved),
        "Wald, F form": gj.wald_test(gj.with_se(gmm, small_sample=True), curved),
        "Wald, Windmeijer": gj.wald_test(gj.with_se(gmm, "windmeijer"), curved),
        "LM": gj.lm_test(gmm, curved),
        "Distance": gj.distance_test(gmm, curved),
        "Likelihood ratio, EL": gj.distance_test(el, curved),
    }


def specification(data: Any) -> dict[str, Any]:
    gmm, first, et = (gj.fit(IV, data, START, method=x) for x in ("twostep", "onestep", "et"))
    ratio = gj.moment_tests(gmm).stat[4]
    return {
        "J": gmm.j_test,
        "J after 2SLS": first.j_test,
        "C": gj.c_test(gmm, 4),
        "t-ratio of a moment": gj.TestResult(ratio, None, "it holds", distribution="normal"),
    } | {f"{x}, ET": gj.overid_test(et, statistic=x) for x in ("LR", "LM", "J")}


def exogeneity(data: Any) -> dict[str, Any]:
    return {"Hausman": gj.hausman_test(gj.fit(IV, data, START), gj.fit(OLS, data, START))}


def stability(data: Any) -> dict[str, Any]:
    result = gj.fit(OLS, data, START)
    return {
        "Andrews-Fair": gj.stability_test(result, len(data["y"]) // 2),
        "Sup-Wald": gj.stability_test(result, candidates=15),
    }


def robust_tests(data: Any, cov: Any = gj.Robust()) -> dict[str, Any]:  # noqa: B008
    result = gj.fit(IV, data, START, cov=cov)
    names = {"S": "s", "K": "k", "J-K": "jk", "CLR": "clr"}
    tests = {name: gj.weak_id_test(result, TRUTH, statistic=x) for name, x in names.items()}
    return {"Wald": gj.wald_test(result, TRUTH)} | tests


def rank(data: Any) -> dict[str, Any]:
    return {"Kleibergen-Paap": gj.rank_test(gj.fit(IV, data, START))}


def two_means(key: Any, false: Any, power: int = 5, gap: float = 0.7) -> Any:
    """Two series that are wrongly given one mean. Reflection about zero swaps them, so every
    estimator's pseudo-true value is zero. The noise is a power of a uniform variable: bounded,
    and for a high power of high kurtosis, which makes an estimated weight noisy."""
    noise = (2 * power + 1) ** 0.5 * jax.random.uniform(key, (1000, 2), minval=-1) ** power
    return noise + jnp.array([[-gap, gap]]) + 0.25 * false


def misspecified(data: Any, methods: Any = ("twostep", "iterated", "cue", "el", "et")) -> Any:
    tests = {}
    for method in methods:
        result = gj.fit(lambda mean, x: x - mean, data, 0.0, method=method)
        robust = gj.with_se(result, "misspecification")
        tests[f"Wald, {method}, usual errors"] = gj.wald_test(result, {"theta": 0.0})
        tests[f"Wald, {method}, robust errors"] = gj.wald_test(robust, {"theta": 0.0})
    return tests


def bootstrapped(data: Any, draws: int = 60) -> dict[str, Any]:
    """`gj.bootstrap` schedules its own batches, so its replications are compiled in directly."""
    result, tests = gj.fit(IV, data["sample"], START), {}
    fitted = model_of(result)
    moments = fitted.problem.moments
    populations = {
        "recentred": (recentring.recentred(moments, result.mean_moments), None),
        "implied": (moments, recentring.implied_probabilities(fitted)),
    }
    for name, (population, chances) in populations.items():
        resampler = RowResampler(chances, units=moments.rows, draws=moments.rows, room=moments.rows)
        refits = jax.lax.map(
            lambda key, r=resampler, p=population: refit(fitted, r.draw(key, p)),
            jax.random.split(data["key"], draws),
        )
        squares = (refits.estimates[:, 1] - result.params["slope"]) ** 2 / refits.vcov[:, 1, 1]
        pairs = {
            "Symmetric t": (gj.wald_test(result, TRUTH), squares),
            "J": (result.j_test, refits.j_test.stat),
        }
        for label, (test, stats) in pairs.items():
            pvalue = (1 + jnp.sum(stats >= test.stat)) / (1 + draws)
            pvalue = jnp.where(jnp.isnan(stats).any(), jnp.nan, pvalue)
            tests[f"{label}, {name}"] = gj.TestResult(test.stat, test.df, test.null, pvalue=pvalue)
    return tests


def _weak(key: Any, false: Any) -> Any:
    # Irrelevant instruments leave nothing to detect, so under the false null they are weak.
    return sample(key, strength=0.05 * false, endogeneity=0.9, slope=1 - 0.7 * false)


def _broken(key: Any, false: Any) -> Any:
    return sample(key, endogeneity=0.0, slope=1 + 0.2 * false * (jnp.arange(1000) >= 500))


def _short(key: Any, false: Any) -> Any:
    first, second = jax.random.split(key)
    return {"sample": sample(first, 500, slope=1 + 0.1 * false, leak=0.2 * false), "key": second}


DESIGNS = {
    "restrictions": Design(lambda key, false: sample(key, slope=1 + 0.15 * false), restrictions),
    "specification": Design(lambda key, false: sample(key, leak=0.15 * false), specification),
    "exogeneity": Design(lambda key, false: sample(key, endogeneity=0.2 * false), exogeneity),
    "stability": Design(_broken, stability),
    "rank": Design(lambda key, false: sample(key, strength=0.06 * false), rank),
    "irrelevant": Design(_weak, robust_tests),
    "serial": Design(
        lambda key, false: sample(key, slope=1 + 0.12 * false, memory=0.4),
        lambda data: robust_tests(data, TIME_SERIES),
    ),
    "bootstrap": Design(_short, bootstrapped),
    "misspecified": Design(two_means, misspecified),
    # Above, EL's multipliers are at the edge of their domain, and it is not asymptotically normal.
    "mild": Design(
        lambda key, false: two_means(key, false, power=1, gap=0.4),
        lambda data: misspecified(data, ["el"]),
    ),
}


DESIGNS |= hard_designs.DESIGNS


def rates(design: Design, reps: int) -> pd.DataFrame:
    """How often each test rejects at 5% when its null is true, and when it is false."""

    def rejections(false: float) -> pd.DataFrame:
        switch = jnp.array([false])
        study = gj.monte_carlo(
            lambda key: design.simulate(key, switch[0]),
            design.tests,
            key=0,
            reps=reps,
            progress=False,
        )
        return study.rejections()

    true, false = rejections(0.0), rejections(1.0)
    failures = true["failures"] + false["failures"]
    return pd.DataFrame(
        {"size": true["rejection"], "power": false["rejection"], "failures": failures}
    )


def main(*names: str) -> None:
    for name in names or DESIGNS:
        table = rates(DESIGNS[name], 2000 if name == "bootstrap" else 4000)
        print(f"\n{name}\n{table.round(3).to_string()}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
