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
from gmmjax.models._iv.exclusion import ExclusionTests

CRITICAL_EFFECTIVE_F = "Critical effective F"
_TOLERATED_BIAS = 0.1  # of 2SLS, as a share of the worst-case benchmark
_TEST_SIZE = 0.05
_ANGLE_GRID_POINTS = 2001  # on which the supremum over β is taken


def _worst_bias(variance: np.ndarray) -> float:
    """Montiel Olea and Pflueger's (2013) B for 2SLS: the supremum over β of the ratio of its Nagar
    bias to their benchmark. `variance` is the joint covariance of the coefficients of the reduced
    form and the first stage."""
    count = len(variance) // 2
    scale = (
        np.repeat([np.trace(variance[:count, :count]), np.trace(variance[count:, count:])], count)
        ** -0.5
    )
    variance = variance * scale * scale[:, None]
    reduced_form, first = variance[:count, :count], variance[count:, count:]
    cross = (variance[:count, count:] + variance[count:, :count]) / 2
    # β is the tangent of an angle, which covers its infinite values too.
    angles = np.linspace(-np.pi / 2, np.pi / 2, _ANGLE_GRID_POINTS)[:, None, None]
    cos, sin = np.cos(angles), np.sin(angles)
    values = np.linalg.eigvalsh(cos * cross - sin * first)
    bias = np.abs(values.sum(axis=1, keepdims=True) - 2 * values[:, [0, -1]]).max(axis=1)
    benchmark = np.trace(
        cos**2 * reduced_form - 2 * cos * sin * cross + sin**2 * first, axis1=1, axis2=2
    )
    return min(float(np.nanmax(bias / np.sqrt(benchmark))), 1.0)


def _critical_value(variance: np.ndarray) -> float:
    """The critical value of the effective F, by Patnaik's approximation as in Stata's
    weakivtest."""
    if not (np.isfinite(variance).all() and variance.diagonal().reshape(2, -1).sum(axis=1).all()):
        return np.nan
    values = np.linalg.eigvalsh(variance[len(variance) // 2 :, len(variance) // 2 :])
    values, noncentrality = values / values.sum(), _worst_bias(variance) / _TOLERATED_BIAS
    df = (1 + 2 * noncentrality) / (values @ values + 2 * noncentrality * values[-1])
    return float(chndtrix(1 - _TEST_SIZE, df, df * noncentrality) / df)


def effective_f(
    first_stage: ExclusionTests, outcome: AnyArray, regressor: AnyArray, is_defined: AnyArray | bool
) -> dict[str, Scalar]:
    """Montiel Olea and Pflueger's effective F for one endogenous regressor, with its critical value
    unless the data are traced."""
    (_, reduced), (coordinates, residual) = map(first_stage.regression, (outcome, regressor))
    variance = first_stage.variance(first_stage.candidates, [reduced, residual])
    xp, count = namespace(variance), len(coordinates)
    factor, _ = first_stage.small_sample
    stat = coordinates @ coordinates / xp.trace(variance[count:, count:]) * factor
    details: dict[str, Scalar] = {EFFECTIVE_F: xp.where(is_defined, stat, np.nan)[()]}
    if not is_traced(details) and is_defined:
        details[CRITICAL_EFFECTIVE_F] = np.float64(_critical_value(np.asarray(variance)))
    return details


def rank_tests(
    first_stage: ExclusionTests, regressors: AnyArray
) -> tuple[gj.TestResult, dict[str, Scalar | str]]:
    """Kleibergen and Paap's (2006) LM test, and Cragg and Donald's F with its critical values.

    The test asks whether the instruments predict the combination of the regressors that they
    predict least. With homoskedastic errors it is Anderson's.
    """
    controls, count = first_stage.columns.basis[:, : first_stage.controls], regressors.shape[1]
    on_controls = tall.products(controls, first_stage.row_weights, regressors)
    partialled = regressors - controls @ on_controls
    basis = least_squares.span(partialled, first_stage.row_weights).basis
    predicted = tall.products(first_stage.candidates, first_stage.row_weights, basis)
    squared_correlations, combinations = eigh(predicted.T @ predicted)
    xp = namespace(predicted)
    min_r_squared, weakest = squared_correlations[0], combinations[:, 0]
    # Project out the instruments that predict the other combinations. Adding a multiple of their
    # projector to the variance gives it an inverse, and has no effect on the statistic.
    others = predicted @ combinations[:, 1:]
    projector = others @ gram_inverse(others.T @ others) @ others.T
    annihilator = xp.eye(len(projector)) - projector
    variance = first_stage.variance(first_stage.candidates, [basis @ weakest])
    variance = annihilator @ variance @ annihilator
    weight = gram_inverse(variance + projector * xp.trace(variance))
    has_full_rank = least_squares.rank_of(weight) == first_stage.count
    is_defined = has_full_rank & xp.logical_not(first_stage.fits_one_unit_perfectly)
    coordinates = predicted @ weakest
    stat = xp.where(is_defined, coordinates @ weight @ coordinates, np.nan)[()]
    df = first_stage.count - count + 1
    df_denominator = None
    if first_stage.cov_df is not None:
        stat, df_denominator = hotelling.f_form(stat, df, first_stage.cov_df)
    null = "the instruments do not identify the endogenous regressors"
    test = gj.TestResult(
        stat, df, null, name="Kleibergen-Paap LM test", df_denominator=df_denominator
    )
    cragg_donald = first_stage.df / first_stage.count * min_r_squared / (1 - min_r_squared)
    details: dict[str, Scalar | str] = {"Cragg-Donald F": cragg_donald}
    if is_traced(min_r_squared):
        return test, details
    if critical_values := stock_yogo.critical_values(count, int(first_stage.count)):
        details["Stock-Yogo values"] = critical_values
    return test, details
