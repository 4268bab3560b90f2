"""Rows that stand for several observations, in an estimator that simulates each one."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._covariance.base import Covariance
from gmmjax._errors import InputError, warn
from gmmjax._inputs import columns
from gmmjax._inputs.tables import Dataset
from gmmjax._inputs.weights import Weights, are_sampled, read_weights
from gmmjax._numerics.arrays import epsilon, is_traced
from gmmjax._numerics.machine import available_bytes
from gmmjax._results.result import Result
from gmmjax._typing import Column, Scalar

_BYTES_PER_CELL = 32  # a float, and the copies of it that a fit makes on the way to the device
_MAX_ROWS = 2**32  # `jax.random.fold_in` takes 32 bits


def repeat_counts(
    dataset: Dataset, weights: Weights | None, cov: Covariance, is_whole_sample: bool
) -> np.ndarray | None:
    """How often to repeat each row, so that every observation has its own draws. It is NaN where
    a weight is missing, and `None` if the rows stay as they are.

    A row's copies may share their draws under a covariance that lets them be dependent.
    """
    if weights is None or are_sampled(weights) or not cov.has_independent_rows:
        return None
    values = read_weights(dataset, weights).values
    if not is_traced(values):
        values = np.asarray(values, float)
        counts = np.round(values)
        is_whole = np.allclose(values, counts, rtol=8 * epsilon(), atol=0, equal_nan=True)
        if not (is_whole and (counts > 1).any()):  # `fit` warns of fractions
            return None
        if not is_whole_sample:
            return counts
    warn(
        "Rows cannot be repeated if their weights are traced or the function is a WholeSample. A "
        "row with a frequency above one then shares its draws among its observations, and the "
        "standard errors leave out part of the simulation noise. Repeat such rows in the data, or "
        "for survey weights pass weights=gj.SamplingWeights(...)."
    )
    return None


def _take(column: Column, label: str, rows: np.ndarray) -> Column:
    if columns.is_pandas(column, "Series", "DataFrame"):
        return column.iloc[rows].reset_index(drop=True)
    if (series := columns.foreign_series(column)) is not None:
        return series[rows].to_native()
    return columns.raw_values(column, label)[rows]


def repeat_rows(dataset: Dataset, counts: np.ndarray) -> tuple[Dataset, np.ndarray | None]:
    """The data with a row for each observation, and the weights that mark any as missing."""
    is_missing = np.isnan(counts)
    counts = np.where(is_missing, 1, counts)
    cells = 1 + sum(math.prod(dataset.shape(i)[1:]) for i in range(len(dataset.columns)))
    size = counts.sum() * cells * _BYTES_PER_CELL
    if size > available_bytes() or counts.sum() > _MAX_ROWS:
        raise InputError(
            f"The weights count as frequencies, and draws for each of {counts.sum():,.0f} "
            f"observations need about {size / 1e9:,.1f} GB, which is too much. For survey "
            "weights pass weights=gj.SamplingWeights(...). Otherwise let each row share its "
            "draws, with cov=gj.Cluster(np.arange(rows)), which gives conservative standard errors."
        )
    rows = np.repeat(np.arange(dataset.rows), counts.astype(int))
    taken = [_take(*pair, rows) for pair in zip(dataset.columns, dataset.labels, strict=True)]
    missing_weights = np.where(is_missing[rows], np.nan, 1.0) if is_missing.any() else None
    return dataclasses.replace(dataset, columns=taken), missing_weights


def effective_size(result: Result, *, is_simulated: bool) -> Scalar:
    """The number of unweighted rows that would give the same precision: an `int` without weights.

    Observed frequencies count in full. Other weights only scale their rows, as all do in
    simulated data, where a row is one draw. The size is then Kish's (Σw)² / Σw².
    """
    if result._fit is None:
        return 1
    problem = result._fit.problem
    weights: Array | None = problem.moments.weights
    if weights is None:
        return problem.moments.rows
    if is_simulated or problem.moments.is_sampled or not problem.cov.has_independent_rows:
        return weights.sum() ** 2 / jnp.sum(weights**2)
    return weights.sum()
