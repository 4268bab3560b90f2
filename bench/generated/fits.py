"""Fit a generated function, with the shortcuts or on the plain path."""

import contextlib
import os
import warnings
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
from jax import Array

import gmmjax as gj
from bench.generated.functions import NOISE, Function, Moments

SWITCH = "GMMJAX_PLAIN"
_REPLICATIONS = 3


class Fit(NamedTuple):
    """The outcome of a direct fit, or of one replication of a study."""

    status: str  # the name of a `Status`, or of the exception that was raised
    estimates: np.ndarray | None = None
    std_errors: np.ndarray | None = None
    result: gj.Result | None = None  # a study keeps none
    error: Exception | None = None


def _fit(function: Function, moments: Moments, data: dict) -> gj.Result:
    method = function.design.method
    return gj.fit(moments, data, function.start, method=method, throw=False, progress=False)


def _direct(function: Function) -> list[Fit]:
    result = _fit(function, function.moments, function.data)
    status = gj.Status(int(result.status)).name
    return [Fit(status, np.asarray(result.estimates), np.asarray(result.flat_std_errors), result)]


def _study(function: Function) -> list[Fit]:
    def simulate(key: Array) -> dict:
        noise = NOISE * jax.random.normal(key, function.expected_y.shape)
        return function.data | {"y": function.expected_y + noise}

    estimators = {"fit": lambda data: _fit(function, function.moments, data)}
    study = gj.monte_carlo(
        simulate, estimators, key=0, reps=_REPLICATIONS, progress=False, workers=1
    )
    draws = study.draws["fit"]
    rows = zip(draws["status"], draws["estimates"], draws["std_errors"], strict=True)
    return [Fit(gj.Status(int(status)).name, *figures) for status, *figures in rows]


def _fit_earlier_version(function: Function) -> None:
    """Leave in the caches a function that differs only in its constants."""
    with contextlib.suppress(gj.GMMError):
        _fit(function, function.earlier, function.data)


def fits(function: Function, *, plain: bool) -> list[Fit]:
    """One outcome for a direct fit, and one for each replication of a study."""
    with mock.patch.dict(os.environ), warnings.catch_warnings():
        warnings.simplefilter("ignore", gj.GMMWarning)
        os.environ.pop(SWITCH, None)
        if plain:
            os.environ[SWITCH] = "1"
        try:
            if function.design.is_refit and not plain:
                _fit_earlier_version(function)
            return _study(function) if function.design.is_study else _direct(function)
        except Exception as error:  # the two paths must raise alike, so this is an outcome too
            count = _REPLICATIONS if function.design.is_study else 1
            return [Fit(type(error).__name__, error=error)] * count
