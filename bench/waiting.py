"""How long a new process takes over some everyday jobs, with an empty cache and with a warm one.

The clock starts once gmmjax is imported and the data is read. It includes whatever else a job
imports, and stops when the numbers are on the host.
"""

import argparse
import contextlib
import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import gmmjax as gj
from bench import runner

Job = Callable[[], list[np.ndarray]]  # returns numbers to compare between runs

_START = {"beta": 1.0, "gamma": 1.0}
_CONTROLS = ["exper + I(exper**2)", "black + south + smsa", "smsa66", "C(region)"]
_INSTRUMENTS = ["nearc4", "nearc4 + nearc2", "nearc4 + nearc2 + nearc4:nearc2"]


def _euler(p, d):
    return (p["beta"] * d["ewr"] * d["consrat"] ** -p["gamma"] - 1) * d[["one", "g", "r"]]


def _hall():
    hall = gj.datasets.load("hall")
    return hall.assign(one=1, g=hall["consrat"].shift(), r=hall["ewr"].shift()).dropna()


def _shown(result: gj.Result) -> np.ndarray:
    str(result.summary())
    return np.asarray(result.estimates)


def cue() -> Job:
    """One CUE fit of the Euler equation, with its summary"""
    hall = _hall()
    return lambda: [_shown(gj.fit(_euler, hall, _START, method="cue", cov=gj.HAC(lags=4)))]


def windows() -> Job:
    """One model on 20 expanding windows, 260 to 450 rows"""
    hall = _hall()
    return lambda: [
        np.asarray(gj.fit(_euler, hall.iloc[:rows], _START, cov=gj.HAC()).estimates)
        for rows in range(260, 451, 10)
    ]


def _formula(controls: int, instruments: str) -> str:
    return f"lwage ~ 1 + {' + '.join(_CONTROLS[:controls])} + [educ ~ {instruments}]"


def specifications() -> Job:
    """12 specifications of `gj.models.iv` on Card's data, with their summaries"""
    card = gj.datasets.load("card")
    formulas = [_formula(count, z) for count in range(1, 5) for z in _INSTRUMENTS]
    return lambda: [_shown(gj.models.iv(formula, card)) for formula in formulas]


def power() -> Job:
    """A power curve: 8 studies of 1,000 replications that differ in one Python float"""
    model = gj.Instrumented(lambda b, d: d["y"] - b[0] - b[1] * d["x"], lambda d: d["z"])

    def study(slope: float) -> np.ndarray:
        def simulate(key):
            draws = jax.random.normal(key, (7, 200))
            z, (u, v) = draws[:5].T, draws[5:]
            x = 0.3 * z.sum(axis=1) + v
            return {"y": slope * x + u + v / 2, "x": x, "z": jnp.column_stack([jnp.ones(200), z])}

        estimators = {"gmm": lambda d: gj.fit(model, d, np.zeros(2))}
        done = gj.monte_carlo(simulate, estimators, key=0, reps=1000, progress=False)
        return done.draws["gmm"]["estimates"].mean(axis=0)

    return lambda: [study(step / 20) for step in range(8)]


def clr() -> Job:
    """A fit on Card's data and its CLR set"""
    card = gj.datasets.load("card")

    def job() -> list[np.ndarray]:
        result = gj.models.iv(_formula(2, _INSTRUMENTS[1]), card)
        return [np.ravel(gj.confidence_set(result, "educ").projections["educ"])]

    return job


def heckman() -> Job:
    """Heckman's selection model on the Mroz data, in two stages, with its summary"""
    mroz = gj.datasets.load("mroz").assign(const=1.0).fillna({"lwage": 0.0})
    selectors = ["const", "educ", "exper", "nwifeinc", "age", "kidslt6", "kidsge6"]

    def probit(p, d):
        return -norm.logcdf((2 * d["inlf"] - 1) * (d[selectors] @ p["c"]))

    def squares(p, d):
        index = d[selectors] @ p["c"]
        mills = norm.pdf(index) / norm.cdf(index)
        mean = d[["const", "exper", "educ"]] @ p["b"] + p["mills"] * mills
        return d["inlf"] * (d["lwage"] - mean) ** 2

    stages = [
        (gj.score(probit), {"c": np.zeros(7)}),
        (gj.score(squares), {"b": np.zeros(3), "mills": 0}),
    ]
    return lambda: [_shown(gj.sequential(stages, mroz))]


JOBS = {job.__name__: job for job in (cue, windows, specifications, power, clr, heckman)}


def _in_this_process(name: str) -> None:
    job = JOBS[name]()
    began = time.perf_counter()
    numbers = np.concatenate(job())
    print(json.dumps([time.perf_counter() - began, numbers.tolist()]))


def _in_new_process(name: str, cache: str, root: Path) -> tuple[float, list[float]]:
    command = [sys.executable, "-m", "bench.waiting", "--here", name]
    environment = runner.with_cache(cache) | {"PYTHONPATH": str(root)}
    done = subprocess.run(command, cwd=root, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads(done.stdout)


def _row(name: str, runs: int, earlier: Path | None) -> str:
    times = []
    for _ in range(runs):
        with tempfile.TemporaryDirectory() as cache:
            roots = [runner.ROOT, runner.ROOT, *([earlier] if earlier else [])]
            seconds, numbers = zip(*(_in_new_process(name, cache, x) for x in roots), strict=True)
        np.testing.assert_array_equal(numbers[1], numbers[0])
        np.testing.assert_allclose(numbers[-1], numbers[0], rtol=1e-5)
        times.append(seconds)
    first, again, *old = map(statistics.median, zip(*times, strict=True))
    cells = [JOBS[name].__doc__, *(f"{x:.2f} s" for x in (first, again, *old))]
    cells += [f"{x / old[0]:.2f}" for x in (first, again) if old]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.waiting", description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="job", help=f"default: {', '.join(JOBS)}")
    parser.add_argument("--runs", type=int, default=3, help="of which the median is taken")
    parser.add_argument("--against", metavar="COMMIT", help="also run gmmjax as of this commit")
    parser.add_argument("--here", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.here:
        return _in_this_process(args.here)
    if unknown := set(args.jobs) - set(JOBS):
        parser.error(f"no job named {', '.join(sorted(unknown))}; choose from {', '.join(JOBS)}")
    header = ["Job", "First run", "Run again"]
    if args.against:
        header += [f"At {args.against}", "First, to that", "Again, to that"]
    print(f"| {' | '.join(header)} |\n|---|{'--:|' * (len(header) - 1)}")
    with runner.checked_out(args.against) if args.against else contextlib.nullcontext() as earlier:
        for name in args.jobs or JOBS:
            print(_row(name, args.runs, earlier), flush=True)


if __name__ == "__main__":
    main()
