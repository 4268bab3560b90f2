"""The consumption Euler equation of Hansen and Singleton (1982), on Hall's monthly data."""

from jax import Array

import gmmjax as gj
from gmmjax._typing import MethodName, Observation

METHODS: tuple[MethodName, ...] = ("twostep", "cue", "el", "et")


def _pricing_error(p: dict[str, Array], d: Observation) -> Array:
    return p["beta"] * d["ewr"] * d["consrat"] ** -p["gamma"] - 1


def estimate(method: MethodName) -> gj.Result:
    """Estimate the discount factor β and risk aversion γ, with two lags of each series as
    instruments."""
    table = gj.datasets.load("hall")
    lags = {f"L{lag}.{x}": table[x].shift(lag) for x in ("consrat", "ewr") for lag in (1, 2)}
    moments = gj.Instrumented(_pricing_error, ["1", *lags])
    start = {"beta": 1.0, "gamma": 1.0}
    return gj.fit(moments, table.assign(**lags), start, method=method, missing="drop")
