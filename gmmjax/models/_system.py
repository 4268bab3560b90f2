"""Systems of equations."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Literal, TypeAlias, get_args

import numpy as np
from jax import Array

import gmmjax as gj
from gmmjax._covariance.capabilities import is_homoskedastic
from gmmjax._errors import InputError, listing, unknown
from gmmjax._estimators.names import as_method
from gmmjax._inputs.weights import Weights
from gmmjax._keywords import checks_keywords
from gmmjax._numerics.precision import precise
from gmmjax._typing import (
    Bounds,
    ByParameter,
    Data,
    ErrorForm,
    MethodName,
    Missing,
    MomentFunction,
    Observation,
    Params,
    ParamsFunction,
)
from gmmjax.models import _formula, _nonlinear_sur
from gmmjax.models._coefficients import Start, coefficient_vector, starting_values
from gmmjax.models._fitted import Effects, FittedEquation
from gmmjax.models._fixed_effects.within import Within
from gmmjax.models._formula import Equation, Terms
from gmmjax.models._formulas.frame import ModelFrame
from gmmjax.models._formulas.matrices import Design
from gmmjax.models._options import (
    FitOptions,
    SolverChoice,
    Strings,
    as_list,
    method_name,
)

_SystemMethod: TypeAlias = Literal["sur", "2sls", "3sls"]
_Instruments: TypeAlias = Strings | Mapping[str, Strings | None] | None
_Designs: TypeAlias = dict[str, Design]

_TITLES = {
    "sur": "Seemingly unrelated regressions",
    "2sls": "Two-stage least squares for a system",
    "3sls": "Three-stage least squares",
}


def _instrument_terms(
    equations: Collection[str], linear: Mapping[str, Equation], given: _Instruments, is_sur: bool
) -> dict[str, Terms]:
    """The terms that instrument each equation. Nonlinear SUR has none."""
    if is_sur:
        if given is not None or any(e.endogenous or e.excluded for e in linear.values()):
            raise InputError('method="sur" takes equations without instruments. Use "3sls".')
        if len(linear) < len(equations):
            return {}
        return dict.fromkeys(equations, _formula.union(*(e.exogenous for e in linear.values())))
    by_equation = given if isinstance(given, Mapping) else dict.fromkeys(equations, given)
    for name in by_equation:
        if name not in equations:
            raise unknown("equation in `instruments`", name, equations)
    terms = {}
    for name in equations:
        own = linear[name].instruments if name in linear else ()
        if (listed := by_equation.get(name)) is not None:
            has_brackets = name in linear and linear[name].endogenous
            own = _formula.union(own if has_brackets else (), _formula.parse(listed, True))
        if not own:
            raise InputError(f"The equation {name!r} has no instruments. Pass `instruments`.")
        terms[name] = own
    return terms


def _parameter_names(names: Sequence[str], shared: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """Map each coefficient to its parameter, which is itself unless `shared` lists it."""
    parameter_of: dict[str, str] = {}
    for parameter, members in shared.items():
        if parameter in names and parameter not in as_list(members):
            raise InputError(f"{parameter!r} already names a coefficient. Choose another name.")
        for member in as_list(members):
            if member not in names:
                raise unknown("coefficient in `shared`", member, names)
            if parameter_of.setdefault(member, parameter) != parameter:
                raise InputError(f"{member!r} is in two entries of `shared`. Merge them.")
    return {name: parameter_of.get(name, name) for name in names}


def _gls_options(name: str | None, options: FitOptions) -> FitOptions:
    """The options under which two-step GMM is 3SLS, with its classical standard errors."""
    if not is_homoskedastic(options.cov):
        raise InputError(
            f'method="{name}" assumes homoskedastic residuals. With {options.cov.name}, use '
            'method="twostep", which is system GMM, or method="2sls".'
        )
    return dataclasses.replace(options, se=options.se or "weight")


def _absorb_effects(
    within: Within, y: _Designs, x: _Designs, z: _Designs
) -> tuple[_Designs, _Designs, _Designs, dict[str, Effects]]:
    """Partial out the fixed effects from every equation. Returns y, x, z and the effects."""
    projection = within.projection()
    y, x, z = dict(y), dict(x), dict(z)
    effects = {}
    for name in y:
        y[name], y_effects = within.demeaned(y[name], projection)
        x[name], x_effects = within.demeaned(x[name], projection, f"regressors of {name}")
        z[name], _ = within.demeaned(z[name], projection, f"instruments of {name}")
        effects[name] = within.effects(y_effects, x_effects)
        if not (x[name].names and z[name].names):
            raise InputError(
                f"The fixed effects absorb all of the equation {name!r}. "
                f"{' '.join(within.frame.notes)}"
            )
    return y, x, z, effects


@checks_keywords
@precise
def system(
    equations: Mapping[str, str | MomentFunction],
    data: Data,
    *,
    instruments: _Instruments = None,
    shared: Mapping[str, Sequence[str]] | None = None,
    absorb: Strings | None = None,
    start: Start | None = None,
    method: gj.Method | MethodName | _SystemMethod = "3sls",
    cov: gj.Covariance | None = None,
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
    """A system of equations, each with its own instruments: E z_j u_j(θ) = 0 for each j.

    3SLS (Zellner and Theil, 1962) is two-step GMM with S = Σ ⊗ Z'Z/n, for the Σ of the 2SLS
    residuals. SUR (Zellner, 1962) is 3SLS in which all regressors instrument all equations.
    With nonlinear equations it is feasible generalised least squares, with sandwich standard
    errors. `result.model` maps each linear equation's name to its `predict` and `residuals`.

    Args:
        equations: For each name, a formula as in `iv`, whose coefficients are called
            `"name:term"`, or a function `(params, observation)` that returns the residual.
        data: A table, or a dict of arrays.
        instruments: Terms for all equations, as in `"z1 + z2"` or a list, or a dict of them by
            equation. They include an intercept unless they start with `0 +`. They add to those
            of a formula with brackets, and are the only ones of any other equation.
        shared: Coefficients of formulas that are one parameter: `{"b": ["one:x", "two:x"]}`.
        absorb: As in `iv`. Each equation has its own effects, and must be a formula.
        start: Starting values for the parameters of the functions, which share them by name.
        method: `"3sls"`, `"sur"`, `"2sls"`, or any of `fit` but LIML: `"twostep"` is system GMM.
        cov: As in `fit`. The default is `Homoskedastic` for 3SLS and SUR, and otherwise `Robust`.
        **options: Unknown arguments, which are refused. Those not listed here are as in `fit`.

    Example:
        >>> import gmmjax as gj
        >>> equations = {"wage": "lwage ~ educ + exper", "school": "educ ~ motheduc + fatheduc"}
        >>> mroz = gj.datasets.load("mroz").dropna()
        >>> result = gj.models.system(equations, mroz, instruments="exper + motheduc + fatheduc")
        >>> print(f"{result.params['wage:educ']:.3f}")
        0.066
    """
    if not isinstance(equations, Mapping) or not equations:
        raise InputError('`equations` takes a dict, as in {"demand": "q ~ [p ~ cost]"}.')
    linear = {name: _formula.equation(e) for name, e in equations.items() if not callable(e)}
    functions = {name: e for name, e in equations.items() if callable(e)}
    label = method_name(method, get_args(_SystemMethod))
    is_nonlinear_sur = label == "sur" and bool(functions)
    is_gls = label in ("sur", "3sls") and not is_nonlinear_sur
    if cov is None:
        cov = gj.Homoskedastic() if is_gls else gj.Robust()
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
    if is_gls:
        fit_options = _gls_options(label, fit_options)
    if is_nonlinear_sur and is_homoskedastic(cov):
        raise InputError(
            f"Nonlinear SUR has sandwich standard errors, so it cannot use {cov.name}. Leave out "
            "`cov`, or pass another."
        )
    if functions and not (isinstance(start, Mapping) and start):
        raise InputError(f"Pass `start`, a dict of the parameters of {listing(functions)}.")
    if functions and as_list(absorb):
        raise InputError(
            f"`absorb` needs equations that are formulas, unlike {listing(functions)}."
        )
    terms = _instrument_terms(equations, linear, instruments, label == "sur")
    all_terms = _formula.union(
        *terms.values(), *(e.outcome + e.regressors for e in linear.values())
    )
    frame = ModelFrame(data, all_terms, fit_options, absorb, can_absorb=not functions)
    y = {name: frame.outcome(e.outcome) for name, e in linear.items()}
    matrices = frame.designs(*(e.regressors for e in linear.values()), *terms.values())
    x = dict(zip(linear, matrices[: len(linear)], strict=True))
    z = dict(zip(terms, matrices[len(linear) :], strict=True))
    del matrices  # so that a matrix is freed when its collinear columns are dropped
    original_y, original_x = y, x
    within = None
    effects: dict[str, Effects] = {}
    if frame.factors:
        within = Within(frame, [*y.values(), *x.values(), *z.values()])
        y, x, z, effects = _absorb_effects(within, y, x, z)
    else:
        if not shared:  # a restriction across equations can identify what is collinear in one
            x = {
                name: frame.without_collinear(own, f"regressors of {name}")
                for name, own in x.items()
            }
        z = {
            name: frame.without_collinear(own, f"instruments of {name}") for name, own in z.items()
        }

    coefficients = {name: [f"{name}:{term}" for term in own.names] for name, own in x.items()}
    parameter_of = _parameter_names(
        [one for own in coefficients.values() for one in own], shared or {}
    )
    parameters = {name: [parameter_of[one] for one in own] for name, own in coefficients.items()}
    zeros = dict.fromkeys(parameter_of.values(), 0.0)
    start = {**zeros, **(start or {})} if functions else starting_values(zeros, start)

    def residual(name: str, p: Params, d: Observation) -> Array:
        if name in functions:
            return functions[name](p, d)
        return d[f"<y {name}>"][0] - d[f"<x {name}>"] @ coefficient_vector(p, parameters[name])

    def residuals(p: Params, d: Observation) -> dict[str, Array]:
        return {name: residual(name, p, d) for name in equations}

    def instruments_of(d: Observation) -> dict[str, dict[str, Array]]:
        return {name: dict(zip(z[name].names, d[f"<z {name}>"], strict=True)) for name in z}

    columns = frame.table.as_dict() if functions else {}
    for part, designs in {"y": y, "x": x, "z": z}.items():
        for name, design in designs.items():
            columns[f"<{part} {name}>"] = frame.with_nan_rows(design.values)
    if is_nonlinear_sur:
        result = _nonlinear_sur.fit(
            residuals, len(equations), columns, frame.keep, start, frame.options
        )
        frame.notes.append(_nonlinear_sur.NOTE)
    else:
        if is_gls:
            method = "twostep"
        estimator = gj.OneStep() if label == "2sls" else as_method(method)
        moments = gj.Instrumented(residuals, instruments_of)
        result = (within or frame.options).fit(moments, columns, start, estimator)
    params = result.params
    fitted = {
        name: FittedEquation(
            coefficient_vector(params, parameters[name]),
            original_y[name],
            original_x[name].select(np.isin(original_x[name].names, x[name].names)),
            effects=effects.get(name),
            parameters=parameters[name],
        )
        for name in linear
    }
    title = _TITLES.get(label or "", "System of equations")
    return result.annotate(title=title, notes=frame.notes, model=fitted)
