"""Linear regression with instruments."""

import copy
import dataclasses
import operator
from collections.abc import Mapping
from typing import Literal, TypeAlias, get_args

import numpy as np

import gmmjax as gj
from gmmjax._covariance.capabilities import is_homoskedastic, with_sources
from gmmjax._errors import InputError
from gmmjax._estimators.names import as_method
from gmmjax._inputs.weights import Weights
from gmmjax._keywords import checks_keywords
from gmmjax._numerics.arrays import namespace, replace
from gmmjax._numerics.host import known
from gmmjax._numerics.precision import precise
from gmmjax._typing import (
    Bounds,
    ByParameter,
    ColumnSource,
    Data,
    ErrorForm,
    MethodName,
    Missing,
    ParamsFunction,
    Scalar,
)
from gmmjax.models import _equation, _formula
from gmmjax.models._equation import SingleEquation
from gmmjax.models._fixed_effects.within import Within
from gmmjax.models._formula import Equation
from gmmjax.models._formulas.matrices import Design
from gmmjax.models._formulas.timing import Timing
from gmmjax.models._iv import first_stage
from gmmjax.models._options import (
    FitOptions,
    SolverChoice,
    Strings,
    method_name,
    without_gmm_warnings,
)
from gmmjax.models._panel.operators import panel_equation

_IVMethod: TypeAlias = Literal["ols", "2sls", "fuller"]


@checks_keywords
@precise
def iv(
    formula: str,
    data: Data,
    *,
    absorb: Strings | None = None,
    time: ColumnSource | None = None,
    unit: ColumnSource | None = None,
    first: bool = False,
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

    The summary tests the strength of the instruments, and says so if they are weak.
    `result.model` has `predict(data=None)` and `residuals(data=None)`.

    Args:
        formula: `"y ~ 1 + w + [x ~ z1 + z2]"`, where x is endogenous and z1 and z2 are its
            instruments. Terms follow formulaic, as in `C(region)`, `log(x)`, `I(x**2)` and `a:b`.
        data: A table, or a dict of arrays. Those may be matrices, and may be traced.
        absorb: A column of fixed effects, or several. `"a:b"` has one for each pair of levels.
            Singletons, which are rows alone in their level, are dropped.
        time: A column of whole numbers, dates or periods. The formula may then hold `L.x`, `L2.x`
            and `D.x`, and a `HAC` without a `time` of its own takes this one.
        unit: In a panel, the column of unit ids. A lag stays within a unit.
        first: Keep the first stages and the reduced form, as `result.model.first_stage["x"]` and
            `result.model.reduced_form`.
        method: `"2sls"`, `"ols"` (which ignores the instruments), `"liml"`, `"fuller"` (with a
            constant of 1; see `gj.LIML` for others), or any method of `fit`.
        **options: Unknown arguments, which are refused. Those not listed here are as in `fit`.

    Example:
        >>> import gmmjax as gj
        >>> formula = "lwage ~ 1 + exper + I(exper**2) + [educ ~ motheduc + fatheduc + huseduc]"
        >>> result = gj.models.iv(formula, gj.datasets.load("mroz").dropna())
        >>> print(f"{result.params['educ']:.4f} {result.tests['first_stage:educ'].stat:.1f}")
        0.0804 104.3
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
    name = method_name(method, get_args(_IVMethod))
    timing, fit_options = _read_timing(time, unit, fit_options)
    equation = _formula.equation(formula) if timing is None else panel_equation(formula)
    if name == "ols":
        equation = Equation(equation.outcome, equation.regressors, endogenous=(), excluded=())
    model = _equation.read(equation, data, fit_options, absorb, timing, can_absorb=True)
    if model.frame.factors:
        model = _equation.absorb_effects(model, Within(model.frame, (model.y, model.x, model.z)))
    else:
        model = _equation.drop_collinear(model)
    start = {term: _start_within_bounds(term, bounds) for term in model.x.names}
    result = _equation.fit(model, operator.sub, start, _iv_estimator(name, method, cov))

    if not equation.excluded:
        title = "Least squares"
    elif name == "2sls":
        title = "Two-stage least squares"
    else:
        title = "Instrumental variables"
    result = result.annotate(title=f"{title}: {model.y.names[0]}")
    if (kappa := known(result.diagnostics.kappa)) is not None:
        result = result.annotate(details={"Kappa": kappa})
        if name == "liml" and is_homoskedastic(cov):
            stat, df = known(result.nobs) * namespace(kappa).log(kappa), result.j_test.df
            test = gj.TestResult(stat, df, result.j_test.null, name="Anderson-Rubin n log κ")
            result = result.annotate(tests={"anderson_rubin": test})
    result = first_stage.annotate(result.annotate(details=_goodness_of_fit(result, model)), model)
    return _with_first_stages(result, model) if first else result


def _read_timing(
    time: ColumnSource | None, unit: ColumnSource | None, options: FitOptions
) -> tuple[Timing | None, FitOptions]:
    """Check `time` and `unit`, and pass `time` to a HAC covariance that has none of its own."""
    if time is None:
        if unit is not None:
            raise InputError(
                '`unit` is for lags, and needs `time`. For fixed effects, use absorb="firm".'
            )
        return None, options
    if options.cov.sampling.needs_row_order:
        if unit is not None:
            raise InputError(
                "In a panel, say what HAC should allow: gj.HAC(time=...) for dependence across "
                "units and over time, or else gj.Cluster(...) for any dependence within a unit."
            )
        options = dataclasses.replace(options, cov=with_sources(options.cov, time))
    return Timing(time, unit), options


def _goodness_of_fit(result: gj.Result, model: SingleEquation) -> dict[str, Scalar]:
    """R², which is uncentred without an intercept, and the root mean square error."""
    frame, absorption, row_weights = model.frame, model.absorption, model.frame.row_weights
    y, x = frame.filled(model.y.values[:, 0]), frame.filled(model.x.values)
    residual_squares = row_weights @ (y - x @ known(result.estimates)) ** 2
    count = row_weights.sum()
    original_y = y if absorption is None else frame.filled(absorption.y.values[:, 0])
    has_intercept = absorption is not None or _formula.INTERCEPT in model.x.names
    with np.errstate(all="ignore"):  # the outcome may be constant
        centre = has_intercept * (row_weights @ original_y) / count
        total_squares = row_weights @ (original_y - centre) ** 2
        details = {"R²": 1 - residual_squares / total_squares}
        if absorption is not None:
            details["Within R²"] = 1 - residual_squares / (row_weights @ y**2)
    return details | {"RMSE": (residual_squares / count) ** 0.5}


def _with_first_stages(result: gj.Result, model: SingleEquation) -> gj.Result:
    """Fit the first-stage regressions and the reduced form, and keep them in `result.model`."""
    frame, equation = copy.copy(model.frame), model.equation
    frame.options = dataclasses.replace(
        frame.options, se=None, bounds=None, fixed=None, constraint=None
    )
    names = [
        x
        for x, is_endogenous in zip(
            model.x.names, model.x.belongs_to(equation.endogenous), strict=True
        )
        if is_endogenous
    ]
    if not names:
        raise InputError("`first=True` needs an endogenous regressor, as in [x ~ z], and not OLS.")

    def regression(target: Design, title: str) -> gj.Result:
        auxiliary = model._replace(frame=frame, y=target, x=model.z, absorption=None)
        if model.absorption is not None:
            within = copy.copy(model.absorption.within)
            within.frame = frame
            auxiliary = auxiliary._replace(absorption=model.absorption._replace(within=within))
        start = dict.fromkeys(model.z.names, 0.0)
        with without_gmm_warnings():
            fitted = _equation.fit(auxiliary, operator.sub, start, gj.OneStep())
        return replace(fitted, model=None).annotate(title=f"{title}: {target.names[0]}")

    regressions = [
        regression(model.x.select(np.array(model.x.names) == x), "First stage") for x in names
    ]
    regressions.append(regression(model.y, "Reduced form"))
    return result.annotate(
        model=replace(result.model, _stages=tuple(regressions), _stage_names=tuple(names))
    )


def _iv_estimator(name: str | None, method: gj.Method | str, cov: gj.Covariance) -> gj.Method:
    """The estimator behind a value of `method`."""
    if name == "fuller":
        return gj.LIML(1.0)
    if name == "2sls" and is_homoskedastic(cov):
        # The second step changes nothing, and shows that the weight is efficient.
        return gj.TwoStep()
    return gj.OneStep() if name in ("ols", "2sls") else as_method(method)


def _start_within_bounds(term: str, bounds: Bounds | None) -> Scalar:
    """The value nearest to zero within the term's bounds. Malformed bounds are left for `fit` to
    refuse."""
    if not isinstance(bounds, Mapping) or np.shape(bounds.get(term, ())) != (2,):
        return 0.0
    low, high = bounds[term]
    return np.clip(0.0, -np.inf if low is None else low, high)
