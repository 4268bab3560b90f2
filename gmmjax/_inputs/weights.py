"""The weights of observations, for `fit` and for every ready model."""

from typing import NamedTuple, TypeAlias

import equinox as eqx
import numpy as np

from gmmjax._errors import InputError, listing
from gmmjax._inputs import columns
from gmmjax._inputs.tables import Dataset
from gmmjax._numerics.arrays import is_traced
from gmmjax._typing import AnyArray, ColumnSource


class SamplingWeights(eqx.Module):
    """Weights in proportion to the inverse of each row's chance of being sampled.

    Each row with a positive weight is one observation, and the weights' scale has no effect. With
    the weights scaled to a mean of one, ḡ = Σ w_i g_i / n and the robust S is Σ w_i² g_i g_i' / n.
    These are Stata's `pweight`, and under `Homoskedastic` its `aweight`. Bare weights are
    frequencies instead.

    Args:
        weights: A column name, or an array.

    Example:
        >>> import gmmjax as gj
        >>> weights = gj.SamplingWeights([0.5, 0.25, 0.25])
        >>> result = gj.fit(lambda mean, x: x - mean, [1.0, 2.0, 6.0], 0, weights=weights)
        >>> print(f"{result.params:.2f} {result.std_errors:.4f} {result.nobs:.0f}")
        2.50 1.1592 3
    """

    weights: ColumnSource


#: What the option `weights` takes.
Weights: TypeAlias = SamplingWeights | ColumnSource


def are_sampled(source: Weights | None) -> bool:
    """Whether the option `weights` holds sampling weights, and not frequencies."""
    return isinstance(source, SamplingWeights)


class RowWeights(NamedTuple):
    values: AnyArray  # NaN where one is missing
    label: str  # how messages name them


def read_weights(dataset: Dataset, source: Weights) -> RowWeights:
    """Read the option `weights` as numbers that are not negative. The caller checks their shape."""
    if isinstance(source, SamplingWeights):
        source = source.weights
    column, label = dataset.resolve(source, "weights")
    values = columns.numeric(column, label)
    if is_traced(values):
        return RowWeights(values, label)
    on_host = np.atleast_1d(values)
    negative = np.nonzero(on_host < 0)[0]
    if len(negative):
        raise InputError(
            f"{label} is negative in rows {listing(np.unique(negative), 5)}. A weight says how "
            "much its row counts, so it must be zero or more."
        )
    if not (on_host > 0).any():
        raise InputError(f"{label} is zero in every row, which leaves no observations.")
    return RowWeights(values, label)
