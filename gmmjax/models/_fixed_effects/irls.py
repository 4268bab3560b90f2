"""An exponential mean by iteratively reweighted least squares (IRLS), on untraced data."""

from typing import NamedTuple

import numpy as np

from gmmjax._numerics import least_squares, tall
from gmmjax._numerics.arrays import epsilon, namespace
from gmmjax._numerics.linalg import gram_whitener
from gmmjax._typing import AnyArray
from gmmjax.models._fixed_effects.projection import Dummies, Projection

MAX_STEPS = 50
_MAX_INDEX_STEP = 4  # the largest change of any row's index in one step


def residual_parts(y: AnyArray, index: AnyArray, is_additive: bool) -> tuple[AnyArray, AnyArray]:
    """The observed and expected parts of the residual, which is their difference. Only one depends
    on the index."""
    xp = namespace(index)
    return (y, xp.exp(index)) if is_additive else (y * xp.exp(-index), xp.ones_like(y))


def working_weights(y: np.ndarray, index: np.ndarray, is_additive: bool) -> np.ndarray:
    """The IRLS weights: minus the derivative of each residual with respect to its index."""
    return np.asarray(residual_parts(y, index, is_additive)[1 if is_additive else 0])


class IRLSFit(NamedTuple):
    """The outcome of the last IRLS step.

    Attributes:
        projection: On the dummies, with the working weights of that step.
        regressors: The regressors with the fixed effects partialled out.
        instruments: The instruments with the fixed effects partialled out.
        regressor_effects: For each factor, the effects that were removed from the regressors.
        effects: For each factor, the fixed effects that go with the demeaned regressors.
    """

    slopes: np.ndarray
    projection: Projection
    regressors: np.ndarray
    instruments: np.ndarray
    regressor_effects: list[np.ndarray]
    effects: list[np.ndarray]
    linear_index: np.ndarray  # the index in each row
    has_converged: bool


def fit(
    y: np.ndarray,
    x: np.ndarray,
    z: np.ndarray,
    row_weights: np.ndarray,
    dummies: Dummies,
    is_additive: bool,
) -> IRLSFit:
    """Solve for the slopes and the fixed effects by Newton's method. Each step is weighted 2SLS."""
    index = np.log((y + row_weights @ y / row_weights.sum()) / 2)
    for iteration in range(MAX_STEPS):
        observed, expected = residual_parts(y, index, is_additive)
        projection = Projection(dummies, row_weights * working_weights(y, index, is_additive))
        regressors, regressor_effects = projection.within(x)
        instruments = regressors if z is x else projection.within(z)[0]
        target = projection.weights * index + row_weights * (observed - expected)
        gram = np.asarray(tall.products(instruments, projection.weights, instruments))
        cross = gram if z is x else tall.products(instruments, projection.weights, regressors)
        root = gram_whitener(gram)
        slopes = least_squares.coefficients(root @ (instruments.T @ target), root @ cross, 1.0)
        effects = projection.effects(target)
        step = regressors @ slopes + projection.fitted(effects) - index
        length = np.abs(step).max()
        # The starting index is not in the model's span, so the first step is taken in full.
        damping = min(1, _MAX_INDEX_STEP / max(length, 1)) if iteration else 1
        index += step * damping
        has_converged = length <= epsilon() ** 0.4  # the error that is left is about its square
        if has_converged or np.isnan(length):
            break
    return IRLSFit(
        np.asarray(slopes),
        projection,
        regressors,
        instruments,
        regressor_effects,
        effects,
        index,
        has_converged,
    )
