"""Systems of equations."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import gmmjax as gj
from gmmjax.models import _formula, _nonlinear_sur
from gmmjax.models._checks import (
    as_list,
    check_options,
    listing,
    method_among,
    namespace,
    starting,
    unknown,
    vector,
)
from gmmjax.models._formula import Equation, Terms
from gmmjax.models._sample import Regression, Sample

_TITLES = {
    "sur": "Seemingly unrelated regressions",
    "2sls": "Two-stage least squares for a system",
    "3sls": "Three-stage least squares",
}


def _instrument_terms(
    equations: Mapping[str, Any], linear: Mapping[str, Equation], given: Any, is_sur: bool
) -> dict[str, Terms]:
    if is_sur:
        if given is not None or any(e.endogenous or e.excluded for e in linear.values()):
            raise gj.InputError('method="sur" takes equations without instruments. Use "3sls".')
        if len(linear) < len(equations):
            return {}
        return dict.fromkeys(equations, _formula.union(*(e.exogenous for e in linear.values())))
    given = given if isinstance(given, Mapping) else dict.fromkeys(equations, given)
    for name in given:
        if name not in equations:
            raise unknown("equation in `instruments`", name, equations)
    found = {}
    for name in equations:
        own = linear[name].instruments if name in linear else ()
        if given.get(name) is not None:
            bracketed = name in linear and linear[name].endogenous
            own = _formula.union(own if bracketed else (), _formula.parse(given[name], True))
        if not own:
            raise gj.InputError(f"The equation {name!r} has no instruments. Pass `instruments`.")
        found[name] = own
    return found


def _renaming(names: Sequence[str], shared: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """The parameter behind each coefficient."""
    renamed: dict[str, str] = {}
    for parameter, members in shared.items():
        if parameter in names and parameter not in as_list(members):
            raise gj.InputError(f"{parameter!r} already names a coefficient. Choose another name.")
        for member in as_list(members):
            if member not in names:
                raise unknown("coefficient in `shared`", member, names)
            if renamed.setdefault(member, parameter) != parameter:
                raise gj.InputError(f"{member!r} is in two entries of `shared`. Merge them.")
    return {name: renamed.get(name, name) for name in names}


def _estimator(method: Any, cov: Any, options: dict[str, Any]) -> tuple[Any, Any]:
    if method not in ("sur", "3sls"):
        return "onestep" if method == "2sls" else method, gj.Robust() if cov is None else cov
    if cov is not None and not isinstance(cov, gj.Homoskedastic):
        raise gj.InputError(
            f'method="{method}" assumes homoskedastic residuals. With another `cov`, use '
            'method="twostep", which is system GMM, or method="2sls".'
        )
    options["se"] = options.get("se") or "weight"
    return "twostep", gj.Homoskedastic()


def system(
    equations: Mapping[str, Any],
    data: Any,
    *,
    instruments: Any = None,
    shared: Mapping[str, Sequence[str]] | None = None,
    start: Mapping[str, Any] | None = None,
    method: Any = "3sls",
    cov: Any = None,
    **options: Any,
) -> gj.Result:
    """Several equations, each with its own instruments: E z_j u_j(θ) = 0 for each j.

    3SLS (Zellner and Theil, 1962) is two-step GMM with S = Σ ⊗ Z'Z/n, for the Σ of the 2SLS
    residuals. SUR (Zellner, 1962) is 3SLS in which all regressors instrument all equations.
    With nonlinear equations it is feasible generalised least squares, with sandwich errors.
    `result.model` maps the name of each linear equation to its `predict` and `residuals`.

    Args:
        equations: For each name, a formula as in `iv`, whose coefficients are called
            `"name:term"`, or a function `(params, observation)` that returns the residual.
        data: A table, or a dict of arrays.
        instruments: Terms for all equations, as in `"z1 + z2"` or a list, or a dict of them by
            equation. They include an intercept unless they start with `0 +`. They add to those
            of a formula with brackets, and are the only ones of any other equation.
        shared: Coefficients of formulas that are one parameter: `{"b": ["one:x", "two:x"]}`.
        start: Starting values for the parameters of the functions, which share them by name.
        method: `"3sls"`, `"sur"`, `"2sls"`, or any method of `fit`: `"twostep"` is system GMM.
        cov: As in `fit`. The default is `Homoskedastic` for 3SLS and SUR, and otherwise `Robust`.
        **options: The other arguments of `fit`.

    Example:
        >>> import gmmjax as gj
        >>> equations = {"wage": "lwage ~ educ + exper", "school": "educ ~ motheduc + fatheduc"}
        >>> mroz = gj.datasets.load("mroz").dropna()
        >>> result = gj.models.system(equations, mroz, instruments="exper + motheduc + fatheduc")
        >>> print(f"{result.params['wage:educ']:.3f}")
        0.066
    """
    check_options(options, "instruments", "shared", "start")
    if not isinstance(equations, Mapping) or not equations:
        raise gj.InputError('`equations` takes a dict, as in {"demand": "q ~ [p ~ cost]"}.')
    method = method_among(method, _TITLES)
    label = method if isinstance(method, str) else ""
    nonlinear_sur = label == "sur" and any(map(callable, equations.values()))
    if nonlinear_sur and isinstance(cov, gj.Homoskedastic):
        raise gj.InputError("Nonlinear SUR has sandwich errors. Leave out `cov`, or pass another.")
    if label and not nonlinear_sur:
        method, cov = _estimator(label, cov, options)
    linear = {name: _formula.equation(e) for name, e in equations.items() if not callable(e)}
    functions = {name: e for name, e in equations.items() if callable(e)}
    if functions and not (isinstance(start, Mapping) and start):
        raise gj.InputError(f"Pass `start`, a dict of the parameters of {listing(functions)}.")
    terms = _instrument_terms(equations, linear, instruments, label == "sur")
    everything = _formula.union(
        *terms.values(), *(e.outcome + e.regressors for e in linear.values())
    )
    sample = Sample(data, everything, gj.Robust() if cov is None else cov, options)
    y = {name: sample.outcome(e.outcome) for name, e in linear.items()}
    x = {name: sample.design(e.regressors) for name, e in linear.items()}
    z = {name: sample.design(own) for name, own in terms.items()}
    if not shared:  # a restriction across equations can identify what is collinear in one
        x = {name: sample.pruned(own, f"regressors of {name}") for name, own in x.items()}
    z = {name: sample.pruned(own, f"instruments of {name}") for name, own in z.items()}

    labels = {name: [f"{name}:{term}" for term in own.names] for name, own in x.items()}
    renamed = _renaming([label for own in labels.values() for label in own], shared or {})
    slots = {name: [renamed[label] for label in own] for name, own in labels.items()}
    zeros = dict.fromkeys(renamed.values(), 0.0)
    start = {**zeros, **(start or {})} if functions else starting(zeros, start)

    def residuals(p: Any, d: Any) -> dict[str, Any]:
        return {
            name: functions[name](p, d)
            if name in functions
            else d[f"<y {name}>"][0] - d[f"<x {name}>"] @ vector(p, slots[name])
            for name in equations
        }

    def of_equations(d: Any) -> dict[str, Any]:
        return {name: dict(zip(z[name].names, d[f"<z {name}>"], strict=True)) for name in z}

    columns = sample.table.as_dict() if functions else {}
    for part, designs in {"y": y, "x": x, "z": z}.items():
        for name, design in designs.items():
            xp = namespace(design.values, sample.keep)
            columns[f"<{part} {name}>"] = xp.where(sample.keep[:, None], design.values, np.nan)
    options = sample.options | {"cov": sample.cov}
    if nonlinear_sur:
        result = _nonlinear_sur.fit(
            residuals, len(equations), columns, sample.keep, start, **options
        )
        sample.notes.append(_nonlinear_sur.NOTE)
    else:
        moments = gj.Instrumented(residuals, of_equations)
        result = gj.fit(moments, columns, start, method=method, **options)
    params = result.params
    fitted = {n: Regression(vector(params, slots[n]), y[n], x[n]) for n in linear}
    title = _TITLES.get(label, "System of equations")
    return result.annotate(title=title, notes=sample.notes, model=fitted)
