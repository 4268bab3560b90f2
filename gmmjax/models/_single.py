"""One equation with instruments, and a mean that is linear, exponential or a probit."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple, TypeAlias, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

import gmmjax as gj
from gmmjax._errors import IdentificationError, InputError, Status, choose, listing, refuse_unknown
from gmmjax._estimators.names import as_method
from gmmjax._inputs.weights import Weights
from gmmjax._inputs.wrappers import LinearEquation
from gmmjax._numerics import least_squares
from gmmjax._numerics.arrays import is_traced, namespace, replace
from gmmjax._numerics.host import known
from gmmjax._numerics.precision import precise
from gmmjax._typing import (
    Bounds,
    ByParameter,
    Data,
    ErrorForm,
    MethodName,
    Missing,
    ParamsFunction,
    Scalar,
)
from gmmjax.models import _first_stage, _formula, _separation
from gmmjax.models._coefficients import Start, starting, vector
from gmmjax.models._design import Design
from gmmjax.models._formula import Equation
from gmmjax.models._frame import ModelFrame
from gmmjax.models._options import FitOptions, SolverChoice, method_name, quietly
from gmmjax.models._sample import Regression

_IVMethod: TypeAlias = Literal["ols", "2sls", "fuller"]

_VANISHED = 1e-8  # residuals this small, beside the mean outcome, show an index that has run off


class _SingleEquation(NamedTuple):
    frame: ModelFrame
    equation: Equation
    y: Design
    x: Design
    z: Design


def _read(equation: Equation, data: Data, options: FitOptions) -> _SingleEquation:
    frame = ModelFrame(data, _formula.union(*equation), options)
    y = frame.outcome(equation.outcome)
    x, z = frame.design(equation.regressors), frame.design(equation.instruments)
    x = frame.pruned(x, "regressors")
    z = z.only(np.isin(z.names, x.names) | z.of(equation.excluded))
    z = frame.pruned(z, "instruments")
    if not x.names:
        raise InputError("The formula has no regressors. Write at least `y ~ 1`.")
    if len(z.names) < len(x.names):
        endogenous = np.array(x.names)[x.of(equation.endogenous)]
        raise InputError(
            f"There are {z.of(equation.excluded).sum()} excluded instruments for the "
            f"{len(endogenous)} endogenous regressors {listing(endogenous)}, and each needs one. "
            f"Add instruments after the ~ in the brackets. {' '.join(frame.notes)}"
        )
    return _SingleEquation(frame, equation, y, x, z)


def _difference(y: Array, index: Array) -> Array:
    return y - index


def _fit(
    model: _SingleEquation,
    residual: Callable[[Array, Array], Array],
    start: Start,
    method: gj.Method | MethodName,
    mean: Callable[[Array], Array] | None = None,
    throw: bool = True,
) -> gj.Result:
    """Fit E z residual(y, x'b) = 0. With `throw` false it does not raise, whatever the options."""
    frame, _, y, x, z = model
    factors = (
        lambda p, d: residual(d["y"], d["x"] @ vector(p, x.names)),
        lambda d: dict(zip(z.names, d["z"], strict=True)),
    )
    is_linear = residual is _difference
    moments = LinearEquation(*factors, tuple(z.names)) if is_linear else gj.Instrumented(*factors)
    data = {"x": x.values, "y": frame.marked(y.values[:, 0]), "z": z.values}
    options = dataclasses.replace(frame.options, throw=throw and frame.options.throw)
    result = options.fit(moments, data, dict(start), method)
    return result.annotate(model=Regression(result.estimates, y, x, mean), notes=frame.notes)


@precise
def iv(
    formula: str,
    data: Data,
    *,
    method: gj.Method | MethodName | _IVMethod = "2sls",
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
    """Linear regression with instruments: E z (y - x'b) = 0.

    The summary tests the strength of each first stage, and says so if an F statistic is below 10
    (Staiger and Stock, 1997). `result.model` has `predict(data=None)` and `residuals(data=None)`.

    Args:
        formula: `"y ~ 1 + w + [x ~ z1 + z2]"`, where x is endogenous and z1 and z2 are its
            instruments. Terms follow formulaic, as in `C(region)`, `log(x)`, `I(x**2)` and `a:b`.
        data: A table, or a dict of arrays. Those may be matrices, and may be traced.
        method: `"2sls"`, `"ols"` (which ignores the instruments), `"liml"`, `"fuller"` (with a
            constant of 1; see `gj.LIML` for others), or any method of `fit`.
        **options: Refused, with the nearest name. The arguments not listed are as in `fit`.

    Example:
        >>> import gmmjax as gj
        >>> formula = "lwage ~ 1 + exper + I(exper**2) + [educ ~ motheduc + fatheduc + huseduc]"
        >>> result = gj.models.iv(formula, gj.datasets.load("mroz").dropna())
        >>> print(f"{result.params['educ']:.4f} {result.tests['first_stage:educ'].stat:.1f}")
        0.0804 104.3
    """
    refuse_unknown(options, iv)
    fitting = FitOptions(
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
    name = method_name(method, get_args(_IVMethod))
    equation = _formula.equation(formula)
    if name == "ols":
        equation = Equation(equation.outcome, equation.regressors, endogenous=(), excluded=())
    model = _read(equation, data, fitting)
    start = {term: _nearest_to_zero(term, bounds) for term in model.x.names}
    result = _fit(model, _difference, start, _iv_estimator(name, method, cov))

    if not equation.excluded:
        title = "Least squares"
    else:
        title = "Two-stage least squares" if name == "2sls" else "Instrumental variables"
    result = result.annotate(title=f"{title}: {model.y.names[0]}")
    if (kappa := known(result.diagnostics.kappa)) is not None:
        result = result.annotate(details={"Kappa": kappa})
        if name == "liml" and cov.is_homoskedastic:
            stat, df = known(result.nobs) * namespace(kappa).log(kappa), result.j_test.df
            test = gj.TestResult(stat, df, result.j_test.null, name="Anderson-Rubin n log κ")
            result = result.annotate(tests={"anderson_rubin": test})
    return _first_stage.annotate(result, model.frame, equation, model.y, model.x, model.z)


def _iv_estimator(name: str | None, method: gj.Method | str, cov: gj.Covariance) -> gj.Method:
    if name == "fuller":
        return gj.LIML(1.0)
    if name == "2sls" and cov.is_homoskedastic:
        # The second step changes nothing, and shows that the weight is efficient.
        return gj.TwoStep()
    return gj.OneStep() if name in ("ols", "2sls") else as_method(method)


def _nearest_to_zero(term: str, bounds: Bounds | None) -> Scalar:
    """A start within the term's bounds. `fit` explains what is wrong with any that are no pair."""
    if not isinstance(bounds, Mapping) or np.shape(bounds.get(term, ())) != (2,):
        return 0.0
    low, high = bounds[term]
    return np.clip(0.0, -np.inf if low is None else low, high)


def _check_range(model: _SingleEquation, high: float, remedy: str) -> None:
    values = model.frame.filled(model.y.values[:, 0])
    if not is_traced(values) and (outside := (values < 0) | (values > high)).any():
        raise InputError(
            f"{model.y.names[0]} is outside [0, {high:g}] in rows "
            f"{listing(np.flatnonzero(outside), 5)}. {remedy}"
        )


def _as_failed(result: gj.Result, unidentified: np.ndarray) -> gj.Result:
    """The same last iterate, without errors or a test."""
    return replace(
        result,
        status=jnp.full_like(result.status, Status.UNIDENTIFIED),
        vcov=None if result.vcov is None else result.vcov * np.nan,
        flat_std_errors=result.flat_std_errors * np.nan,
        j_test=replace(result.j_test, stat=result.j_test.stat * np.nan),
        diagnostics=replace(result.diagnostics, unidentified=jnp.asarray(unidentified)),
    )


def _separation_message(model: _SingleEquation, columns: np.ndarray, rows: np.ndarray) -> str:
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
    model: _SingleEquation,
    residual: Callable[[Array, Array], Array],
    start: Start,
    method: gj.Method | MethodName,
    mean: Callable[[Array], Array],
    high: float,
) -> gj.Result:
    """`_fit`, for a mean that approaches 0 and `high` and never reaches them."""
    frame, options = model.frame, model.frame.options
    if is_traced((model.y.values, model.x.values, frame.mass)):
        return _fit(model, residual, start, method, mean)
    rows = np.flatnonzero(frame.mass > 0)
    y, x = np.asarray(model.y.values[rows, 0]), np.asarray(model.x.values[rows])
    side = (y == high) * 1.0 - (y == 0)
    is_free = ~options.is_fixed(model.x.names)
    separation = _separation.find(x, side, is_free)
    if separation is None:
        return _fit(model, residual, start, method, mean)

    with quietly():
        result = _fit(model, residual, start, method, mean, throw=False)
    # A regressor that is its own instrument has a moment that cannot be zero, and with every row
    # predicted all moments vanish at infinity. Otherwise there may be an estimate all the same,
    # as there may within bounds or a constraint.
    hopeless = None
    if not options.bounds and options.constraint is None:
        is_exogenous = ~model.x.of(model.equation.endogenous)
        hopeless = _separation.find(x, side, is_free & is_exogenous)
        # The direction found may pass through one row for each regressor but the last.
        if hopeless is None and (~separation.rows).sum() < separation.columns.sum():
            hopeless = separation
    if hopeless is None:
        if is_traced(result):
            return result
        errors = np.asarray(result.model.residuals())[rows][separation.rows]
        if result.converged and np.abs(errors).max() > _VANISHED * y.mean():
            return _fit(model, residual, start, method, mean)
    separation = hopeless or separation
    message = _separation_message(model, separation.columns, rows[separation.rows])
    result = _as_failed(result, separation.columns).annotate(notes=[message])
    if options.throw and not is_traced(result):
        raise IdentificationError(message, result)
    return result


@precise
def exponential(
    formula: str,
    data: Data,
    *,
    error: Literal["additive", "multiplicative"] = "additive",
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
        start: Starting values for some terms. The default is a model with an intercept alone.
        **options: Refused, with the nearest name. The arguments not listed are as in `fit`.

    Example:
        >>> import gmmjax as gj
        >>> result = gj.models.exponential("y ~ x", {"y": [1, 3, 5, 7], "x": [0, 0, 1, 1]})
        >>> print(result.model.predict().round(3))
        [2. 2. 6. 6.]
    """
    refuse_unknown(options, exponential)
    fitting = FitOptions(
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
    residuals = {
        "additive": lambda y, index: y - jnp.exp(index),
        "multiplicative": lambda y, index: y * jnp.exp(-index) - 1,
    }
    residual = residuals[choose("error", error, residuals)]
    model = _read(_formula.equation(formula), data, fitting)
    _check_range(model, np.inf, "An exponential mean needs an outcome that is not negative.")
    y, x = model.frame.filled(model.y.values), model.frame.filled(model.x.values)
    mass = model.frame.mass
    xp = namespace((y, x, mass))
    mean = mass @ y[:, 0] / mass.sum()
    level = xp.log(xp.where(mean > 0, mean, 1)) * xp.ones(len(y))
    flat = dict(zip(model.x.names, least_squares.coefficients(level, x, mass), strict=True))
    result = _fit_unless_separated(model, residual, starting(flat, start), method, _exp, np.inf)
    return result.annotate(title=f"Exponential mean, {error.lower()} error: {model.y.names[0]}")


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
        **options: Refused, with the nearest name. The arguments not listed are as in `fit`.

    Example:
        >>> import gmmjax as gj
        >>> result = gj.models.probit("inlf ~ educ + kidslt6", gj.datasets.load("mroz"))
        >>> print(f"{result.model.predict().mean():.4f}")
        0.5684
    """
    refuse_unknown(options, probit)
    fitting = FitOptions(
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
    model = _read(_formula.equation(formula), data, fitting)
    _check_range(model, 1, "Code it as 0 and 1, or as a share.")
    zeros = starting({name: 0.0 for name in model.x.names}, start)
    result = _fit_unless_separated(
        model, lambda y, index: y - ndtr(index), zeros, method, _normal_cdf, high=1
    )
    return result.annotate(title=f"Probit mean: {model.y.names[0]}")


# Functions of this module, since a result must survive pickling.
def _exp(index: Array) -> Array:
    return jnp.exp(index)


def _normal_cdf(index: Array) -> Array:
    return ndtr(index)
