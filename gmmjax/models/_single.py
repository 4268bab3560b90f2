"""One equation with instruments, and a mean that is exponential or a probit."""

from collections.abc import Callable
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

import gmmjax as gj
from gmmjax._errors import IdentificationError, InputError, Status, choose, listing
from gmmjax._inputs.weights import Weights
from gmmjax._keywords import checks_keywords
from gmmjax._numerics import least_squares
from gmmjax._numerics.arrays import is_traced, namespace, replace
from gmmjax._numerics.precision import precise
from gmmjax._typing import (
    AnyArray,
    Bounds,
    ByParameter,
    Data,
    ErrorForm,
    MethodName,
    Missing,
    ParamsFunction,
)
from gmmjax.models import _equation, _formula, _separation
from gmmjax.models._coefficients import Start, starting_values
from gmmjax.models._equation import SingleEquation
from gmmjax.models._fixed_effects import exponential_mean, irls
from gmmjax.models._fixed_effects.projection import Dummies
from gmmjax.models._options import FitOptions, SolverChoice, Strings, without_gmm_warnings

_MANY_REGRESSORS = 30  # beyond this, reweighted least squares saves more time than it takes
# Residuals below this share of the mean outcome show that the index is diverging.
_VANISHED_RESIDUAL = 1e-8


def _check_range(model: SingleEquation, upper_limit: float, remedy: str) -> None:
    """Refuse an outcome below zero or above `upper_limit`."""
    values = model.frame.filled(model.y.values[:, 0])
    if not is_traced(values) and (outside := (values < 0) | (values > upper_limit)).any():
        raise InputError(
            f"{model.y.names[0]} is outside [0, {upper_limit:g}] in rows "
            f"{listing(np.flatnonzero(outside), 5)}. {remedy}"
        )


def _as_unidentified(result: gj.Result, unidentified: np.ndarray) -> gj.Result:
    """Mark a result as unidentified. It keeps its last iterate, and its standard errors and J
    statistic become NaN."""
    return replace(
        result,
        status=jnp.full_like(result.status, Status.UNIDENTIFIED),
        vcov=None if result.vcov is None else result.vcov * np.nan,
        flat_std_errors=result.flat_std_errors * np.nan,
        j_test=replace(result.j_test, stat=result.j_test.stat * np.nan),
        diagnostics=replace(result.diagnostics, unidentified=jnp.asarray(unidentified)),
    )


def _separation_message(model: SingleEquation, columns: np.ndarray, rows: np.ndarray) -> str:
    names = np.array(model.x.names)[columns].tolist()
    if len(names) > 1 and _formula.INTERCEPT in names:
        names.remove(_formula.INTERCEPT)
    return (
        f"No estimate of {listing(names)} exists, because of separation: "
        f"{'it predicts' if len(names) == 1 else 'they predict'} {model.y.names[0]} perfectly in "
        f"{len(rows)} rows ({listing(rows, 5)}), which only an infinite coefficient would fit. "
        "Drop such regressors, with the rows that they single out, or merge rare categories."
    )


def _fit_unless_separated(
    model: SingleEquation,
    residual: Callable[[Array, Array], Array],
    start: Start,
    method: gj.Method | MethodName,
    mean: Callable[[Array], Array],
    upper_limit: float,
) -> gj.Result:
    """Fit a mean that lies strictly between 0 and `upper_limit`, and report any separation that
    leaves it without an estimate."""
    frame, options = model.frame, model.frame.options
    if is_traced((model.y.values, model.x.values, frame.row_weights)):
        return _equation.fit(model, residual, start, method, mean)
    rows = np.flatnonzero(frame.row_weights > 0)
    y, x = np.asarray(model.y.values[rows, 0]), np.asarray(model.x.values[rows])
    side = (y == upper_limit) * 1.0 - (y == 0)
    is_free = ~options.is_fixed(model.x.names)
    separation = _separation.find(x, side, is_free)
    if separation is None:
        return _equation.fit(model, residual, start, method, mean)

    with without_gmm_warnings():
        result = _equation.fit(model, residual, start, method, mean, throw=False)
    # A regressor that is its own instrument has a moment that cannot be zero, and with every row
    # predicted all moments vanish at infinity. Otherwise there may be an estimate all the same,
    # as there may within bounds or a constraint.
    fatal = None
    if not options.bounds and options.constraint is None:
        is_exogenous = ~model.x.belongs_to(model.equation.endogenous)
        fatal = _separation.find(x, side, is_free & is_exogenous)
        # The direction found may pass through one row for each regressor but the last.
        predicts_all_rows = (~separation.rows).sum() < separation.columns.sum()
        if fatal is None and predicts_all_rows:
            fatal = separation
    if fatal is None:
        if is_traced(result):
            return result
        residuals = np.asarray(result.model.residuals())[rows][separation.rows]
        if result.converged and np.abs(residuals).max() > _VANISHED_RESIDUAL * y.mean():
            return _equation.fit(model, residual, start, method, mean)
    separation = fatal or separation
    message = _separation_message(model, separation.columns, rows[separation.rows])
    result = _as_unidentified(result, separation.columns).annotate(notes=[message])
    if options.throw and not is_traced(result):
        raise IdentificationError(message, result)
    return result


def _starting_index(model: SingleEquation, has_one_optimum: bool) -> AnyArray:
    """The index x'b to start from. It is constant, except in a large model with one optimum, where
    a better start saves time and cannot change the answer."""
    frame = model.frame
    y = frame.filled(model.y.values[:, 0])
    x = frame.filled(model.x.values)
    row_weights = frame.row_weights
    xp = namespace((y, x, row_weights))
    mean = row_weights @ y / row_weights.sum()
    if has_one_optimum and x.shape[1] > _MANY_REGRESSORS and not is_traced((y, x, row_weights)):
        y, x, row_weights = (np.asarray(own, float) for own in (y, x, row_weights))
        constant = Dummies([np.zeros(len(y), int)], [1])
        with np.errstate(all="ignore"):  # regressors may single out zeros
            irls_fit = irls.fit(y, x, x, row_weights, constant, is_additive=True)
        if irls_fit.has_converged:
            return irls_fit.linear_index
    return xp.log(xp.where(mean > 0, mean, 1)) * xp.ones(len(y))


@checks_keywords
@precise
def exponential(
    formula: str,
    data: Data,
    *,
    error: Literal["additive", "multiplicative"] = "additive",
    absorb: Strings | None = None,
    start: Start | None = None,
    method: gj.Method | MethodName = "twostep",
    cov: gj.Covariance = gj.Robust(),  # noqa: B008 (immutable)
    se: ErrorForm | None = None,
    weights: Weights | None = None,
    bounds: Bounds | None = None,
    fixed: ByParameter | None = None,
    constraint: ParamsFunction | None = None,
    missing: Missing = "raise",
    solver: SolverChoice = None,
    throw: bool = True,
    progress: bool | None = None,
    **options: object,
) -> gj.Result:
    """An exponential mean with instruments, for counts and other outcomes that are not negative.

    The moments are z (y - exp(x'b)) for an additive error, which without instruments is Poisson
    regression, and z (y exp(-x'b) - 1) for a multiplicative one (Mullahy, 1997).
    Regressors that single out counts of zero have no finite estimate, and are refused by name.

    Args:
        formula: As in `iv`.
        data: As in `iv`.
        error: `"additive"` or `"multiplicative"`.
        absorb: As in `iv`. Zeros that the effects and the exogenous regressors single out are
            then dropped and counted, as are the regressors that only they would identify.
        start: Starting values for some terms. The default is a model with an intercept alone.
        **options: Unknown arguments, which are refused. Those not listed here are as in `fit`.

    Example:
        >>> import gmmjax as gj
        >>> result = gj.models.exponential("y ~ x", {"y": [1, 3, 5, 7], "x": [0, 0, 1, 1]})
        >>> print(result.model.predict().round(3))
        [2. 2. 6. 6.]
    """
    fit_options = FitOptions(
        cov=cov,
        se=se,
        weights=weights,
        bounds=bounds,
        fixed=fixed,
        constraint=constraint,
        missing=missing,
        solver=solver,
        throw=throw,
        progress=progress,
    )
    is_additive = choose("error", error, ("additive", "multiplicative")) == "additive"

    def residual(y: Array, index: Array) -> Array:
        return jnp.subtract(*irls.residual_parts(y, index, is_additive))

    model = _equation.read(_formula.equation(formula), data, fit_options, absorb, can_absorb=True)
    _check_range(model, np.inf, "An exponential mean needs an outcome that is not negative.")
    title = f"Exponential mean, {error.lower()} error: {model.y.names[0]}"
    if model.frame.factors:
        result = exponential_mean.fit(model, start, method, is_additive, _exp)
        return result.annotate(title=title)
    model = _equation.drop_collinear(model)
    is_poisson = is_additive and model.x.names == model.z.names
    has_one_optimum = is_poisson and not (start or bounds or fixed or constraint)
    index = _starting_index(model, has_one_optimum)
    slopes = least_squares.coefficients(
        index, model.frame.filled(model.x.values), model.frame.row_weights
    )
    start = starting_values(dict(zip(model.x.names, slopes, strict=True)), start)
    result = _fit_unless_separated(model, residual, start, method, _exp, np.inf)
    return result.annotate(title=title)


@checks_keywords
@precise
def probit(
    formula: str,
    data: Data,
    *,
    start: Start | None = None,
    method: gj.Method | MethodName = "twostep",
    cov: gj.Covariance = gj.Robust(),  # noqa: B008 (immutable)
    se: ErrorForm | None = None,
    weights: Weights | None = None,
    bounds: Bounds | None = None,
    fixed: ByParameter | None = None,
    constraint: ParamsFunction | None = None,
    missing: Missing = "raise",
    solver: SolverChoice = None,
    throw: bool = True,
    progress: bool | None = None,
    **options: object,
) -> gj.Result:
    """A probit mean with instruments, for a binary or fractional outcome: E z (y - Φ(x'b)) = 0.

    These moments (Avery, Hansen and Hotz, 1983) make the error additive. They do not hold if a
    regressor is correlated with the error of a latent index, which needs a control function.
    Regressors that predict the outcome perfectly have no finite estimate, and are refused by name.

    Args:
        formula: As in `iv`.
        data: As in `iv`.
        start: Starting values for some terms. The default is zero.
        **options: Unknown arguments, which are refused. Those not listed here are as in `fit`.

    Example:
        >>> import gmmjax as gj
        >>> result = gj.models.probit("inlf ~ educ + kidslt6", gj.datasets.load("mroz"))
        >>> print(f"{result.model.predict().mean():.4f}")
        0.5684
    """
    fit_options = FitOptions(
        cov=cov,
        se=se,
        weights=weights,
        bounds=bounds,
        fixed=fixed,
        constraint=constraint,
        missing=missing,
        solver=solver,
        throw=throw,
        progress=progress,
    )
    model = _equation.read(_formula.equation(formula), data, fit_options, can_absorb=False)
    model = _equation.drop_collinear(model)
    _check_range(model, 1, "Code it as 0 and 1, or as a share.")
    zeros = starting_values({name: 0.0 for name in model.x.names}, start)
    result = _fit_unless_separated(
        model, lambda y, index: y - ndtr(index), zeros, method, _normal_cdf, upper_limit=1
    )
    return result.annotate(title=f"Probit mean: {model.y.names[0]}")


# Stored results name these functions in this module.
def _exp(index: Array) -> Array:
    return jnp.exp(index)


def _normal_cdf(index: Array) -> Array:
    return ndtr(index)
