"""Measures of how weak the instruments of a linear equation are, with their critical values."""

import numpy as np
from scipy.special import chndtrix

import gmmjax as gj
from gmmjax._details import EFFECTIVE_F
from gmmjax._numerics import hotelling, least_squares, tall
from gmmjax._numerics.arrays import is_traced, namespace
from gmmjax._numerics.linalg import eigh, gram_inverse
from gmmjax._typing import AnyArray, Scalar
from gmmjax.models._iv import stock_yogo
from gmmjax.models._iv.exclusion import Exclusion

CRITICAL = "Critical effective F"
_TOLERATED_BIAS, _SIZE = 0.1, 0.05  # the first is a share of the worst case
_ANGLES = 2001


def _worst_bias(variance: np.ndarray) -> float:
    """Montiel Olea and Pflueger's (2013) B for 2SLS: the supremum over β of its Nagar bias beside
    the benchmark. `variance` is that of the reduced form's coefficients and the first stage's."""
    count = len(variance) // 2
    scale = (
        np.repeat([np.trace(variance[:count, :count]), np.trace(variance[count:, count:])], count)
        ** -0.5
    )
    variance = variance * scale * scale[:, None]
    own, first = variance[:count, :count], variance[count:, count:]
    cross = (variance[:count, count:] + variance[count:, :count]) / 2
    # β is the tangent of an angle, which covers its infinite values too.
    angles = np.linspace(-np.pi / 2, np.pi / 2, _ANGLES)[:, None, None]
    cos, sin = np.cos(angles), np.sin(angles)
    values = np.linalg.eigvalsh(cos * cross - sin * first)
    bias = np.abs(values.sum(axis=1, keepdims=True) - 2 * values[:, [0, -1]]).max(axis=1)
    benchmark = np.trace(cos**2 * own - 2 * cos * sin * cross + sin**2 * first, axis1=1, axis2=2)
    return min(float(np.nanmax(bias / np.sqrt(benchmark))), 1.0)


def _critical_value(variance: np.ndarray) -> float:
    """By Patnaik's approximation, as in Stata's weakivtest."""
    if not (np.isfinite(variance).all() and variance.diagonal().reshape(2, -1).sum(axis=1).all()):
        return np.nan
    values = np.linalg.eigvalsh(variance[len(variance) // 2 :, len(variance) // 2 :])
    values, strength = values / values.sum(), _worst_bias(variance) / _TOLERATED_BIAS
    df = (1 + 2 * strength) / (values @ values + 2 * strength * values[-1])
    return float(chndtrix(1 - _SIZE, df, df * strength) / df)


def effective_f(
    stage: Exclusion, outcome: AnyArray, regressor: AnyArray, exists: AnyArray | bool
) -> dict[str, Scalar]:
    """For one endogenous regressor. The critical value needs values that are known."""
    (_, reduced), (coordinates, residual) = map(stage.regression, (outcome, regressor))
    variance = stage.variance(stage.candidates, [reduced, residual])
    xp, count = namespace(variance), len(coordinates)
    stat = coordinates @ coordinates / xp.trace(variance[count:, count:]) * stage.small_sample[0]
    figures: dict[str, Scalar] = {EFFECTIVE_F: xp.where(exists, stat, np.nan)[()]}
    if not is_traced(figures) and exists:
        figures[CRITICAL] = np.float64(_critical_value(np.asarray(variance)))
    return figures


def rank_tests(
    stage: Exclusion, regressors: AnyArray
) -> tuple[gj.TestResult, dict[str, Scalar | str]]:
    """Kleibergen and Paap's (2006) LM test, and Cragg and Donald's F with its critical values.

    The test asks whether the instruments predict the combination of the regressors that they
    predict least. With homoskedastic errors it is Anderson's.
    """
    controls, count = stage.columns.basis[:, : stage.controls], regressors.shape[1]
    partialled = regressors - controls @ tall.products(controls, stage.mass, regressors)
    basis = least_squares.span(partialled, stage.mass).basis
    predicted = tall.products(stage.candidates, stage.mass, basis)
    squared_correlations, combinations = eigh(predicted.T @ predicted)
    xp, least, weakest = namespace(predicted), squared_correlations[0], combinations[:, 0]
    # The instruments that predict the other combinations are used up. The filler in their place
    # gives the variance an inverse, and has no effect on the statistic.
    others = predicted @ combinations[:, 1:]
    used = others @ gram_inverse(others.T @ others) @ others.T
    unused = xp.eye(len(used)) - used
    variance = unused @ stage.variance(stage.candidates, [basis @ weakest]) @ unused
    weight = gram_inverse(variance + used * xp.trace(variance))
    exists = (least_squares.rank_of(weight) == stage.count) & xp.logical_not(stage.has_lone_unit)
    coordinates = predicted @ weakest
    stat, df = (
        xp.where(exists, coordinates @ weight @ coordinates, np.nan)[()],
        stage.count - count + 1,
    )
    df_denominator = None
    if stage.cov_df is not None:
        stat, df_denominator = hotelling.f_form(stat, df, stage.cov_df)
    null = "the instruments do not identify the endogenous regressors"
    test = gj.TestResult(
        stat, df, null, name="Kleibergen-Paap LM test", df_denominator=df_denominator
    )
    figures: dict[str, Scalar | str] = {
        "Cragg-Donald F": stage.df / stage.count * least / (1 - least)
    }
    if not is_traced(least) and (limits := stock_yogo.described(count, int(stage.count))):
        figures["Stock-Yogo values"] = limits
    return test, figures
