"""An exponential mean by iteratively reweighted least squares, on data that is known."""

from typing import NamedTuple

import numpy as np

from gmmjax._numerics import least_squares, tall
from gmmjax._numerics.arrays import epsilon, namespace
from gmmjax._numerics.linalg import gram_whitener
from gmmjax._typing import AnyArray
from gmmjax.models._fixed_effects.projection import Dummies, Projection

MAX_STEPS = 50
_LONGEST_STEP = 4  # of the index in one row


def sides(y: AnyArray, index: AnyArray, is_additive: bool) -> tuple[AnyArray, AnyArray]:
    """The residual is the first of these less the second. Only one of them moves."""
    xp = namespace(index)
    return (y, xp.exp(index)) if is_additive else (y * xp.exp(-index), xp.ones_like(y))


def steepness(y: np.ndarray, index: np.ndarray, is_additive: bool) -> np.ndarray:
    """Minus each residual's derivative in its index, which is the side that moves."""
    return np.asarray(sides(y, index, is_additive)[1 if is_additive else 0])


class Reweighted(NamedTuple):
    """The last step. Its weights are the residuals' `steepness`.

    Attributes:
        regressors: Less their effects, which are in `tables`. Likewise the `instruments`.
        levels: The effects that go with those regressors.
    """

    slopes: np.ndarray
    projection: Projection
    regressors: np.ndarray
    instruments: np.ndarray
    tables: list[np.ndarray]
    levels: list[np.ndarray]
    predictor: np.ndarray  # the index in each row
    has_converged: bool


def two_stage(
    y: np.ndarray,
    x: np.ndarray,
    z: np.ndarray,
    mass: np.ndarray,
    dummies: Dummies,
    is_additive: bool,
) -> Reweighted:
    """Newton's method on the slopes and the effects together, each step being weighted 2SLS."""
    index = np.log((y + mass @ y / mass.sum()) / 2)
    for count in range(MAX_STEPS):
        first, second = sides(y, index, is_additive)
        projection = Projection(dummies, mass * steepness(y, index, is_additive))
        regressors, tables = projection.within(x)
        instruments = regressors if z is x else projection.within(z)[0]
        target = projection.weights * index + mass * (first - second)
        gram = np.asarray(tall.products(instruments, projection.weights, instruments))
        cross = gram if z is x else tall.products(instruments, projection.weights, regressors)
        root = gram_whitener(gram)
        slopes = least_squares.coefficients(root @ (instruments.T @ target), root @ cross, 1.0)
        levels = projection.effects(target)
        step = regressors @ slopes + projection.fitted(levels) - index
        length = np.abs(step).max()
        index += step * (min(1, _LONGEST_STEP / max(length, 1)) if count else 1)
        has_converged = length <= epsilon() ** 0.4  # the error that is left is about its square
        if has_converged or np.isnan(length):
            break
    return Reweighted(
        np.asarray(slopes),
        projection,
        regressors,
        instruments,
        tables,
        levels,
        index,
        has_converged,
    )
