"""Dynamic panels: difference and system GMM, and their relatives."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

import gmmjax as gj
from gmmjax.models import _formula
from gmmjax.models._checks import (
    check_options,
    choose,
    drops_missing,
    is_traced,
    known,
    listing,
    method_among,
    namespace,
    starting,
    vector,
)
from gmmjax.models._panel import instruments as instruments
from gmmjax.models._panel import specification_tests
from gmmjax.models._panel.equations import Units
from gmmjax.models._panel.grid import Panel, with_operators, without_lags
from gmmjax.models._panel.model import Model, Specification

_STEPWISE: dict[str, Any] = {"onestep": gj.OneStep, "twostep": gj.TwoStep, "iterated": gj.Iterated}
_FIRST_WEIGHTS = {
    "full": "the covariance of all rows under white noise",
    "block": "the covariance under white noise within each equation",
    "identity": "the identity",
}


class Dynamics(eqx.Module):
    """A fitted dynamic panel. It is `result.model`."""

    _outcome: Any
    _residuals: Any
    _own_lags: tuple[str, ...] | None = eqx.field(static=True)  # `None` if they are not linear
    _effects: tuple[tuple[str, tuple[str, ...]], ...] = eqx.field(static=True)

    def residuals(self) -> Any:
        """The residuals in levels, which include the unit's effect, arranged as the data is.
        They are NaN where the equation cannot be evaluated."""
        return self._residuals

    def predict(self) -> Any:
        """The dependent variable less `residuals()`."""
        return self._outcome - self._residuals

    def long_run(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """The effect of a lasting change in each regressor: the sum of its coefficients over all
        lags, divided by one less that sum for the dependent variable. For standard errors, call
        `gj.delta_method(result, result.model.long_run)`."""
        if self._own_lags is None:
            raise gj.InputError(
                "Lags of the dependent variable enter through products or transformations, so "
                "long-run effects are not constant. Pass your own function to gj.delta_method."
            )
        scale = 1 - sum(params[name] for name in self._own_lags)
        return {base: sum(params[name] for name in lags) / scale for base, lags in self._effects}


def _dynamics(model: Model, theta: Any) -> Dynamics:
    panel, outcome, x = model.panel, model.outcome, model.regressors
    levels = model.equations.residuals(theta, model.units)
    levels = namespace(levels).where(model.units.usable > 0, levels, np.nan)
    if not isinstance(model.kept, slice):
        levels = namespace(levels).where(
            model.kept[:, None], levels[model.kept.cumsum() - 1], np.nan
        )
    lags: dict[str, tuple[str, ...]] = {}
    is_linear, sources = True, panel.sources(outcome.owners)
    for name, term in zip(x.names, x.owners, strict=True):
        if name in model.names:
            base = without_lags(name)
            lags[base] = (*lags.get(base, ()), name)
            is_linear &= base == outcome.names[0] or not sources <= panel.sources((term,))
    own = lags.pop(outcome.names[0], ())
    by_row = map(panel.by_row, (outcome.values[:, 0], levels))
    return Dynamics(*by_row, own if is_linear else None, tuple(lags.items()))  # type: ignore[call-arg]


def _check_count(model: Model, is_efficient: bool) -> None:
    count, free = len(model.moment_names), len(model.names)
    available, what = len(model.weights), "units"
    if model.clusters is not None and not is_traced(model.clusters):
        available, what = len(np.unique(model.clusters)), "clusters"
    if count > max(available, free) and available > 1:
        message = (
            f"There are {count} instruments for {available} {what}, so the moments' covariance has "
            "no inverse: two-step estimates and Hansen's test do not exist. Pass collapse=True, or "
            "set lag limits in `gmm`, as in (2, 4)."
        )
        if is_efficient:
            raise gj.InputError(message)
        warnings.warn(message, gj.GMMWarning, stacklevel=3)
        model.notes.append(message)


def _note_uninstrumented(model: Model) -> None:
    spec, panel, x = model.spec, model.panel, model.regressors
    covered = panel.sources(_formula.parse([with_operators(k) for k in (*spec.gmm, *spec.iv)]))
    pairs = zip(x.names, x.owners, strict=True)
    if bare := [name for name, term in pairs if not panel.sources((term,)) & covered]:
        model.notes.append(
            f"In neither `gmm` nor `iv`, and so treated as endogenous: {listing(bare)}."
        )


def _specification(formula: Any, gmm: Any, iv: Any, collapse: Any, **flags: Any) -> Specification:
    equation = _formula.equation(with_operators(formula) if isinstance(formula, str) else formula)
    if equation.endogenous or equation.excluded:
        raise gj.InputError(
            "A panel's formula has no brackets. Pass instruments in `gmm` and `iv`."
        )
    if gmm is None:
        gmm = {formula.partition("~")[0].strip(): (2, None)}
    if not isinstance(gmm, Mapping):
        raise gj.InputError(f"`gmm` takes a dict, as in {{'y': (2, None)}}, not {gmm!r}.")
    for name in ("system", "ahn_schmidt", "time_effects"):
        choices = [True, False, *["both"] * (name == "time_effects")]
        if flags[name] not in choices:
            raise gj.InputError(f"`{name}` takes one of {choices}, not {flags[name]!r}.")
    if flags["system"] and flags["ahn_schmidt"]:
        raise gj.InputError(
            "The moments in levels imply Ahn and Schmidt's. Choose system=True or "
            "ahn_schmidt=True, not both."
        )
    iv, collapse = instruments.placements(iv, flags["system"]), instruments.collapsed(collapse, gmm)
    return Specification(equation, gmm, iv, collapse, **flags)


def dynamic_panel(
    formula: str,
    data: Any,
    *,
    unit: Any = None,
    time: Any = None,
    gmm: Mapping[str, Any] | None = None,
    iv: Any = (),
    system: bool = False,
    transform: str = "difference",
    collapse: Any = False,
    time_effects: bool | str = True,
    ahn_schmidt: bool = False,
    first_weight: str = "full",
    start: Mapping[str, Any] | None = None,
    method: Any = "twostep",
    cov: Any = gj.Robust(),  # noqa: B008 (immutable)
    **options: Any,
) -> gj.Result:
    """y_it = x_it'b + a_i + e_it, where x may hold lags of y and other endogenous variables.

    Difference GMM (Arellano and Bond, 1991) uses E z_is Δe_it = 0 for early enough s. System GMM
    (Blundell and Bond, 1998) adds E Δz_is (a_i + e_it) = 0. The defaults follow xtabond2
    (Roodman, 2009), with Windmeijer's errors after two steps.

    A unit is one observation to `fit`, so `result.nobs` counts units. `result.j_test` is Hansen's
    test, and `result.tests` holds `"sargan"`, `"ar1"`, `"ar2"` and a difference-in-Hansen test
    for each group of instruments. `result.model` has `residuals`, `predict` and `long_run`.

    Args:
        formula: As in `"n ~ L1.n + L(0/1).w + D.k"`. A lag never crosses a gap.
        data: A table with a row for each unit and period. Or a dict of units × periods arrays,
            with NaN in the gaps, which may be traced.
        unit: The column of unit ids. Without it and `time`, a two-level index supplies both.
        time: The column of whole numbers, dates or periods.
        gmm: For each variable, the lags `(first, last)` that are instruments, with a column for
            each period. `"endogenous"` is `(2, None)`, `"predetermined"` is `(1, None)`, and
            `"exogenous"` is all lags and leads. The default is the dependent variable.
        iv: Exogenous terms, with one column each. In a system, a dict can send each to the
            `"transformed"` equation, the one in `"levels"`, or `"both"`.
        system: Add the equation in levels.
        transform: `"difference"`, or `"orthogonal"` for forward orthogonal deviations.
        collapse: Use one column for each lag: for all of `gmm`, or for the variables listed.
        time_effects: Add period dummies. In a system they instrument the equation in levels, or
            with `"both"` both equations.
        ahn_schmidt: Add Ahn and Schmidt's (1995) moments E (a_i + e_iT) Δe_it = 0 for t < T.
        first_weight: The H in the first weight (Σ Z_i'H Z_i)⁻¹: `"full"`, `"block"` (no
            covariance between the two equations) or `"identity"`.
        start: Starting values for some terms. The default is the one-step estimate.
        method: As in `fit`.
        cov: `Robust`, which clusters by unit, or a one-way `Cluster` of whole units.
        **options: The other arguments of `fit`. `weights` must be constant within units.

    Example:
        >>> import gmmjax as gj
        >>> result = gj.models.dynamic_panel(
        ...     "log(emp) ~ log(L1.emp) + log(L2.emp) + log(wage) + log(capital)",
        ...     gj.datasets.load("empluk"), unit="firm", time="year", time_effects=False,
        ...     gmm={"log(emp)": (2, 4), "log(wage)": (1, 3)}, iv=["log(capital)"],
        ... )
        >>> print(f"{result.params['log(L1.emp)']:.4f} {result.tests['ar2'].stat:.2f}")
        0.1701 -0.81
    """
    own = "unit time gmm iv system transform collapse time_effects ahn_schmidt first_weight start"
    check_options(options, *own.split())
    orthogonal = choose("transform", transform, ["difference", "orthogonal"]) == "orthogonal"
    spec = _specification(
        formula,
        gmm,
        iv,
        collapse,
        system=system,
        orthogonal=orthogonal,
        time_effects=time_effects,
        ahn_schmidt=ahn_schmidt,
        first_weight=choose("value of `first_weight`", first_weight, _FIRST_WEIGHTS),
    )
    method = method_among(method, ())
    method = _STEPWISE[method]() if isinstance(method, str) and method in _STEPWISE else method
    is_default = type(method) in _STEPWISE.values() and method.weight is None
    if is_default and ahn_schmidt and isinstance(method, gj.OneStep):
        raise gj.InputError(
            'The first step gives Ahn and Schmidt\'s moments no weight. Use method="twostep".'
        )
    if not (isinstance(cov, gj.Robust) or (isinstance(cov, gj.Cluster) and len(cov.groups) == 1)):
        raise gj.InputError(
            "A dynamic panel takes cov=gj.Robust(), which allows any dependence within units, or "
            'gj.Cluster with one grouping of units. For classical errors pass se="weight".'
        )
    panel = Panel(data, unit, time, drops_missing(options))
    weights = panel.unit_weights(options)
    model = Model(panel, spec, weights, next(iter(panel.unit_clusters(cov)), None))
    is_efficient = not isinstance(method, gj.OneStep)
    is_restricted = bool(options.get("fixed") or options.get("constraint"))
    _check_count(model, is_efficient)
    _note_uninstrumented(model)
    if len(model.moment_names) < len(model.names) and not is_restricted:
        raise gj.InputError(
            f"There are {len(model.moment_names)} instruments for {len(model.names)} regressors. "
            f"List exogenous regressors in `iv`, and others in `gmm`. {' '.join(model.notes)}"
        )

    if model.clusters is not None:
        cov = gj.Cluster(model.clusters, center=cov.center)
    if isinstance(method, gj.TwoStep | gj.Iterated):
        options["se"] = options.get("se") or "windmeijer"
    options |= {"weights": None if weights is None else model.weights, "missing": "raise"}
    start = starting(dict(zip(model.names, model.start, strict=True)), start)

    def moments(params: Mapping[str, Any], unit: Units) -> Any:
        return model.equations.moments(vector(params, model.names), unit)

    method = type(method)(model.first_weight()) if is_default else method
    result = gj.fit(moments, model.units, start, method=method, cov=cov, **options)
    result = dataclasses.replace(result, moment_names=tuple(model.moment_names))
    details = {
        "Units": model.weights @ (model.units.usable.max(axis=1)),
        "Observations": model.observations,
        **({"Transformed rows": model.transformed_rows} if system else {}),
        "Instruments": (~known(result.diagnostics.redundant)).sum(),
        "Periods": f"{len(panel.periods)}, from {panel.periods[0]} to {panel.periods[-1]}",
    }
    if model.clusters is None:
        details["Clusters"] = "units"
    if is_default:
        details["First weight"] = f"(Σ Z'HZ)⁻¹, where H is {_FIRST_WEIGHTS[spec.first_weight]}"
    title = "System GMM" if system else "Ahn-Schmidt GMM" if ahn_schmidt else "Difference GMM"
    kinds = {"is_efficient": is_efficient, "is_restricted": is_restricted}
    with np.errstate(all="ignore"):  # a failed fit has tests of NaN
        return result.annotate(
            title=f"{title}{' on orthogonal deviations' * orthogonal}: {model.outcome.names[0]}",
            tests=specification_tests.of_result(result, model, **kinds),
            details=details,
            notes=model.notes,
            model=_dynamics(model, known(result.estimates)),
        )
