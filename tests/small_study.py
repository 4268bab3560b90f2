"""A study of a mean, for the tests of where and how studies run."""

import jax
import numpy as np

import gmmjax as gj

KEY, REPS = jax.random.key(7), 2000


def simulate(key):
    return 1 + jax.random.normal(key, (100, 2))


def estimate(x):
    fit = gj.fit(lambda p, x: x - p["mu"], x, {"mu": 0})
    ratio = (fit.params["mu"] - 1) / fit.std_errors["mu"]
    return {"gmm": fit, "z": gj.TestResult(ratio**2, 1, "mu is 1"), "first": x[0]}


def run(reps=REPS, key=KEY, simulate=simulate, **options):
    options.setdefault("progress", False)
    return gj.monte_carlo(simulate, estimate, key=key, reps=reps, truth={"mu": 1}, **options)


def assert_same_draws(other, study):
    assert list(other.draws) == list(study.draws)
    for name, draws in other.draws.items():
        for field, values in draws.items():
            np.testing.assert_allclose(values, study.draws[name][field][: other.reps], rtol=1e-9)
