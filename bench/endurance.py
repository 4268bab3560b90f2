"""Fit many sample sizes and many models in one process, and show its memory and mappings.

It reads them from /proc, so it needs Linux.
"""

import argparse
import gc
import itertools
import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import gmmjax as gj

_REPORTS = 5
_FUNCTIONS = (jnp.sin, jnp.cos, jnp.tanh, jnp.arctan, jnp.square, jnp.abs, jnp.exp, jnp.positive)


def _sample(rows: int) -> dict[str, np.ndarray]:
    x, u = np.random.default_rng(0).normal(size=(2, rows))
    return {"x": x / 2, "y": np.exp(x / 4) + u / 2}


def _model(functions: tuple) -> gj.Instrumented:
    return gj.Instrumented(
        lambda b, d: d["y"] - jnp.exp(b * d["x"]),
        lambda d: jnp.stack([f(d["x"] + shift) for shift, f in enumerate(functions)]),
    )


def sizes(count: int) -> Iterator[gj.Result]:
    for rows in range(100, 100 + count):
        yield gj.fit(_model(_FUNCTIONS[:3]), _sample(rows), 0.0, cov=gj.HAC(), progress=False)


def models(count: int) -> Iterator[gj.Result]:
    data = _sample(500)
    for functions in itertools.islice(itertools.permutations(_FUNCTIONS, 4), count):
        yield gj.fit(_model(functions), data, 0.0, throw=False, progress=False)


def _usage() -> str:
    gc.collect()
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    mappings = Path("/proc/self/maps").read_bytes().count(b"\n")
    return f"{pages * os.sysconf('SC_PAGE_SIZE') / 1e6:,.0f} MB | {mappings:,}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.endurance", description=__doc__)
    parser.add_argument("--sizes", type=int, default=1000)
    parser.add_argument("--models", type=int, default=500)
    args = parser.parse_args()
    print("| Fits | Seconds | Memory | Mappings |\n|---|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as cache:
        os.environ["XDG_CACHE_HOME"] = cache
        for fits, count in ((sizes, args.sizes), (models, args.models)):
            began = time.perf_counter()
            for done, result in enumerate(fits(count), 1):
                str(result.summary())
                if done % max(count // _REPORTS, 1) == 0:
                    seconds = time.perf_counter() - began
                    print(f"| {done:,} {fits.__name__} | {seconds:.0f} | {_usage()} |", flush=True)


if __name__ == "__main__":
    main()
