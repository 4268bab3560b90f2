"""Time and peak memory of large fits: `python -m bench.scale [CASE ...]`.

Each fit runs twice in its own process, with an empty cache. The peak includes the NumPy arrays that
it is given.
"""

import json
import subprocess
import sys
import tempfile
import time
from typing import NamedTuple

import numpy as np

from bench.runner import with_cache
from bench.worker import peak_bytes


class Case(NamedTuple):
    rows: int
    method: str = "twostep"
    cov: str = "robust"
    moments: int = 20
    parameters: int = 10


CASES = {
    "twostep-1m": Case(1_000_000),
    "twostep": Case(10_000_000),
    "cue": Case(10_000_000, "cue"),
    "el": Case(10_000_000, "el"),
    "cluster": Case(10_000_000, cov="cluster"),
    "hac": Case(10_000_000, cov="hac"),
    "moments": Case(100_000, moments=500),
    "parameters": Case(100_000, moments=250, parameters=200),
}


def simulate(case: Case) -> dict[str, np.ndarray]:
    """An exponential mean with instruments, made without temporary copies."""
    rng = np.random.default_rng(0)
    z = rng.standard_normal((case.rows, case.moments))
    x = rng.standard_normal((case.rows, case.parameters))
    x += z[:, : case.parameters]
    x[:, 0] = z[:, 0] = 1
    slopes = np.linspace(0.5, -0.5, case.parameters) / case.parameters**0.5
    return {"y": np.exp(x @ slopes) + rng.standard_normal(case.rows), "x": x, "z": z}


def measure(case: Case) -> list[float]:
    import jax.numpy as jnp

    import gmmjax as gj

    data = simulate(case)
    cov = gj.HAC() if case.cov == "hac" else gj.Robust()
    if case.cov == "cluster":
        cov = gj.Cluster(np.arange(case.rows) // 100)
    moments = gj.Instrumented(lambda b, d: d["y"] - jnp.exp(d["x"] @ b), lambda d: d["z"])
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        gj.fit(moments, data, np.zeros(case.parameters), method=case.method, cov=cov)
        seconds.append(time.perf_counter() - began)  # a direct fit waits for its own status
    return [*seconds, sum(x.nbytes for x in data.values()) / 1e9, peak_bytes() / 1e9]


def main(names: list[str]) -> None:
    if names[:1] == ["--here"]:
        print(json.dumps(measure(CASES[names[1]])))
        return
    print("| Rows | Moments | Parameters | Fit | First call | Repeated call | Data | Peak memory |")
    print("|--:|--:|--:|---|--:|--:|--:|--:|")
    for name in names or CASES:
        with tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, "-m", "bench.scale", "--here", name]
            output = subprocess.check_output(command, env=with_cache(cache))
        case, (first, repeat, data, peak) = CASES[name], json.loads(output)
        print(
            f"| {case.rows:,} | {case.moments} | {case.parameters} | {case.method}, {case.cov} "
            f"| {first:.1f} s | {repeat:.2f} s | {data:.2f} GB | {peak:.2f} GB |",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:])
