"""Dynamic panels: difference and system GMM, and their relatives."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Literal

import equinox as eqx
import numpy as np

import gmmjax as gj
from gmmjax._covariance.capabilities import is_homoskedastic, label_sources
from gmmjax._details import OBSERVATIONS
from gmmjax._errors import InputError, listing, warn
from gmmjax._estimators.capabilities import accepts_first_weight
from gmmjax._estimators.names import as_method
from gmmjax._inputs.outputs import NamedVector
from gmmjax._inputs.weights import Weights
from gmmjax._keywords import checks_keywords
from gmmjax._numerics.arrays import namespace
from gmmjax._numerics.host import known
from gmmjax._numerics.precision import precise
from gmmjax._typing import (
    AnyArray,
    Bounds,
    ByParameter,
    ColumnSource,
    Data,
    ErrorForm,
    MethodName,
    Missing,
    Params,
    ParamsFunction,
    Scalar,
)
from gmmjax.models._coefficients import Start, coefficient_vector, starting_values
from gmmjax.models._options import (
    FitOptions,
    SolverChoice,
    Strings,
    method_name,
    without_gmm_warnings,
)
from gmmjax.models._panel import specification_tests
from gmmjax.models._panel.equations import Units
from gmmjax.models._panel.grid import Panel
from gmmjax.models._panel.operators import panel_terms, without_lags
from gmmjax.models._panel.prediction import Predictor
from gmmjax.models._panel.prepared import PreparedPanel
from gmmjax.models._panel.settings import FirstWeight, GMMLags, Placement, Transform, read_settings

_FIRST_WEIGHTS = {
    "full": "the covariance of all rows under white noise",
    "block": "the covariance under white noise within each equation",
    "identity": "the identity",
}


class Dynamics(eqx.Module):
    """A fitted dynamic panel: its residuals, fitted values and long-run effects.

    It is the `result.model` of `dynamic_panel`. It survives pickling with its result, and is not
    made directly.

    Example:
        >>> import gmmjax as gj
        >>> result = gj.models.dynamic_panel(
        ...     "log(emp) ~ log(L1.emp) + log(L2.emp) + log(wage) + log(capital)",
        ...     gj.datasets.load("empluk"), unit="firm", time="year", time_effects=False,
        ...     gmm={"log(emp)": (2, 4), "log(wage)": (1, 3)}, iv=["log(capital)"],
        ... )
        >>> list(result.model.long_run(result.params))
        ['log(wage)', 'log(capital)']
    """

    _outcome: AnyArray
    _residuals: AnyArray
    _own_lags: tuple[str, ...] | None = eqx.field(static=True)  # `None` if they are not linear
    _effects: tuple[tuple[str, tuple[str, ...]], ...] = eqx.field(static=True)

    def _evaluate(self, data: Data | None, params: Start | None, with_outcome: bool) -> AnyArray:
        """Predictions, or residuals if `with_outcome`. Only the subclass `Forecasts` keeps what
        they need."""
        raise InputError(
            "This result was stored before `predict` and `residuals` took arguments. Fit the model "
            "again, with start=result.params."
        )

    def residuals(self, data: Data | None = None) -> AnyArray:
        """The residuals in levels, which include the unit's effect, arranged as the data is.
        They are NaN where the equation cannot be evaluated.

        Args:
            data: As in `predict`, with the dependent variable as well.
        """
        if data is None:
            return self._residuals.copy()
        return self._evaluate(data, None, with_outcome=True)

    def predict(self, data: Data | None = None, *, params: Start | None = None) -> AnyArray:
        """The fitted values x'b, with any time effect: the dependent variable minus `residuals()`.
        They look one period ahead.

        Args:
            data: A panel with the same columns of units and times, from which lags are taken. A
                period for which the fit has no time effect gets NaN.
            params: Other values of the parameters, for `gj.delta_method`.
        """
        if data is None and params is None:
            return self._outcome - self._residuals
        return self._evaluate(data, params, with_outcome=False)

    def long_run(self, params: Mapping[str, Scalar]) -> dict[str, Scalar]:
        """The long-run effect of each regressor: the sum of its coefficients over all lags, divided
        by one minus that sum for the dependent variable. For standard errors, call
        `gj.delta_method(result, result.model.long_run)`."""
        if self._own_lags is None:
            raise InputError(
                "Lags of the dependent variable enter through products or transformations, so "
                "long-run effects are not constant. Pass your own function to gj.delta_method."
            )
        scale = 1 - sum(params[name] for name in self._own_lags)
        return {base: sum(params[name] for name in lags) / scale for base, lags in self._effects}


class Forecasts(Dynamics):
    """`Dynamics` that can also read new data. Stored results name this class."""

    _theta: AnyArray
    _columns: AnyArray  # of the fit's own rows, for the parameters in order
    _predictor: Predictor = eqx.field(static=True)

    def _evaluate(self, data: Data | None, params: Start | None, with_outcome: bool) -> AnyArray:
        theta = self._theta if params is None else coefficient_vector(params, self._predictor.names)
        columns = self._columns if data is None else self._predictor.columns(data)
        xp = namespace((theta, columns))
        fitted = (xp.nan_to_num(columns) * theta).sum(axis=-1)
        fitted = xp.where(xp.isnan(columns).any(axis=-1), np.nan, fitted)
        return self._predictor.outcome_of(data) - fitted if with_outcome else fitted


def _fitted_dynamics(model: PreparedPanel, theta: AnyArray, predictor: Predictor) -> Dynamics:
    """Build `result.model` from the estimate."""
    panel, outcome, x = model.panel, model.outcome, model.regressors
    residuals = model.equations.residuals(theta, model.units)
    residuals = namespace(residuals).where(model.units.usable > 0, residuals, np.nan)
    if not isinstance(model.kept, slice):  # put back the units that were left out
        position = model.kept.cumsum() - 1
        residuals = namespace(residuals).where(model.kept[:, None], residuals[position], np.nan)
    lags: dict[str, tuple[str, ...]] = {}
    sources = panel.sources(outcome.column_terms)
    is_linear = True
    for name, term in zip(x.names, x.column_terms, strict=True):
        if name in model.names:
            base = without_lags(name)
            lags[base] = (*lags.get(base, ()), name)
            is_outcome_lag = base == outcome.names[0]
            reads_outcome = sources <= panel.sources((term,))
            is_linear &= is_outcome_lag or not reads_outcome
    outcome_lags = lags.pop(outcome.names[0], ())
    return Forecasts(
        _theta=theta,
        _columns=predictor.of_design(panel, x),
        _predictor=predictor,
        _outcome=panel.by_row(outcome.values[:, 0]),
        _residuals=panel.by_row(residuals),
        _own_lags=outcome_lags if is_linear else None,
        _effects=tuple(lags.items()),
    )


def _check_covariance(cov: gj.Covariance) -> None:
    """Each unit is one row to `fit`, so the covariance must treat the units, or one grouping of
    them, as independent."""
    by_unit = cov.has_independent_rows and not is_homoskedastic(cov)
    is_one_way = len(label_sources(cov)) == 1
    if cov.sampling.is_serial or not (by_unit or is_one_way):
        raise InputError(
            f"A dynamic panel cannot use this {cov.name}. It takes cov=gj.Robust(), which allows "
            "any dependence within units, or gj.Cluster with one grouping of units. For "
            'classical standard errors pass se="weight".'
        )


def _check_instrument_count(model: PreparedPanel, is_efficient: bool) -> None:
    """More instruments than units are an error for an efficient estimator, and otherwise a
    warning."""
    if message := model.too_many_instruments(len(model.moment_names)):
        if is_efficient:
            raise InputError(message)
        warn(message)
        model.notes.append(message)


def _vcov_in_directions(
    result: gj.Result,
    model: PreparedPanel,
    options: FitOptions,
    estimator: gj.Method,
    directions: AnyArray,
) -> AnyArray:
    """The covariance of the estimate's coordinates along the columns of `directions`. It comes from
    a new fit in those coordinates, which is well conditioned."""
    theta, count = known(result.estimates), directions.shape[1]
    if np.any(result.diagnostics.at_bound):
        return np.full((count, count), np.nan)

    def moments(step: AnyArray, unit: Units) -> AnyArray:
        return model.equations.moments(theta + directions @ step, unit)

    options = dataclasses.replace(options, bounds=None, fixed=None, constraint=None, throw=False)
    with without_gmm_warnings():
        return known(options.fit(moments, model.units, np.zeros(count), estimator).vcov)


def _note_uninstrumented(model: PreparedPanel) -> None:
    """Add a note naming the regressors that appear in neither `gmm` nor `iv`."""
    settings, panel, x = model.settings, model.panel, model.regressors
    covered = panel.sources(panel_terms([*settings.gmm, *settings.iv]))
    pairs = zip(x.names, x.column_terms, strict=True)
    if uninstrumented := [name for name, term in pairs if not panel.sources((term,)) & covered]:
        model.notes.append(
            f"In neither `gmm` nor `iv`, and so treated as endogenous: {listing(uninstrumented)}."
        )


def _details(model: PreparedPanel, result: gj.Result) -> dict[str, Scalar | str]:
    periods = model.panel.periods
    details: dict[str, Scalar | str] = {
        "Units": model.frequencies @ model.units.usable.max(axis=1),
        OBSERVATIONS: model.observations,
    }
    if model.settings.system:
        details["Transformed rows"] = model.transformed_rows
    details["Instruments"] = (~known(result.diagnostics.redundant)).sum()
    details["Periods"] = f"{len(periods)}, from {periods[0]} to {periods[-1]}"
    if model.clusters is None:
        details["Clusters"] = "units"
    return details


def _title(model: PreparedPanel) -> str:
    title = "Difference GMM"
    if model.settings.system:
        title = "System GMM"
    elif model.settings.ahn_schmidt:
        title = "Ahn-Schmidt GMM"
    if model.settings.orthogonal:
        title += " on orthogonal deviations"
    return f"{title}: {model.outcome.names[0]}"


@checks_keywords
@precise
def dynamic_panel(
    formula: str,
    data: Data,
    *,
    unit: ColumnSource | None = None,
    time: ColumnSource | None = None,
    gmm: Mapping[str, GMMLags] | None = None,
    iv: Strings | Mapping[str, Placement] = (),
    system: bool = False,
    transform: Transform = "difference",
    collapse: bool | Strings = False,
    time_effects: bool | Literal["both"] = True,
    ahn_schmidt: bool = False,
    first_weight: FirstWeight = "full",
    ar_tests: int = 3,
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
    """A dynamic panel: y_it = x_it'b + a_i + e_it, where x may hold lags of y and other endogenous
    variables.

    Difference GMM (Arellano and Bond, 1991) uses E z_is Δe_it = 0 for early enough s. System GMM
    (Blundell and Bond, 1998) adds E Δz_is (a_i + e_it) = 0. The defaults follow xtabond2
    (Roodman, 2009), with Windmeijer's standard errors after two steps.

    A unit is one observation to `fit`, so `result.nobs` counts units. `result.j_test` is Hansen's
    test, and `result.tests` holds `"sargan"`, `"ar1"` to `"ar3"` and a difference-in-Hansen test
    for each group of instruments. `result.model` has `residuals`, `predict` and `long_run`.

    Args:
        formula: As in `"n ~ L1.n + L(0/1).w + D.k"`. A lag never crosses a gap.
        data: A table with a row for each unit and period. Or a dict of units × periods arrays,
            with NaN in the gaps, which may be traced.
        unit: The column of unit ids. Without it and `time`, a two-level index supplies both.
        time: The column of whole numbers, dates or periods.
        gmm: For each variable, the lags `(first, last)` that are instruments, with a column for
            each period. `"endogenous"` is `(2, None)`, `"predetermined"` is `(1, None)`, and
            `"exogenous"` is all lags and leads. The default is the dependent variable. In a system,
            `(first, last, "transformed")` or `(first, last, "levels")` is for one equation only,
            and a list of such gives each its own. A key may be a product, as in `"C(g):x"`.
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
        ar_tests: The highest order of Arellano and Bond's tests, if the panel is long enough.
        start: Starting values for some terms. The default is the one-step estimate.
        cov: `Robust`, which clusters by unit, or a one-way `Cluster` of whole units.
        se: As in `fit`. The default is `"windmeijer"` for the methods that allow it.
        weights: As in `fit`. They must be constant within units.
        **options: Unknown arguments, which are refused. Those not listed here are as in `fit`.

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
    settings = read_settings(
        formula,
        gmm=gmm,
        iv=iv,
        collapse=collapse,
        system=system,
        transform=transform,
        time_effects=time_effects,
        ahn_schmidt=ahn_schmidt,
        first_weight=first_weight,
        ar_tests=ar_tests,
    )
    estimator = as_method(method_name(method, ()) or method)
    uses_panel_weight = accepts_first_weight(estimator)
    if ahn_schmidt and uses_panel_weight and not estimator.is_efficient:
        raise InputError(
            f"{estimator.label} would keep the first step's weight, which gives Ahn and "
            'Schmidt\'s moments no weight. Use method="twostep".'
        )
    _check_covariance(cov)
    panel = Panel(data, unit, time, fit_options.drops_missing)
    model = PreparedPanel(panel, settings, fit_options, estimator.is_efficient)
    _check_instrument_count(model, estimator.is_efficient)
    _note_uninstrumented(model)
    if len(model.moment_names) < len(model.names) and not fit_options.is_restricted:
        raise InputError(
            f"There are {len(model.moment_names)} instruments for {len(model.names)} regressors. "
            f"List exogenous regressors in `iv`, and others in `gmm`. {' '.join(model.notes)}"
        )

    fit_options = fit_options.for_rows(
        weights=None if weights is None else model.weights,
        clusters=[] if model.clusters is None else [model.clusters],
    )
    if se is None and "windmeijer" in estimator.errors and "windmeijer" in cov.errors:
        se = "windmeijer"
    # The gaps are zeros by now, so nothing is left to drop.
    fit_options = dataclasses.replace(fit_options, se=se, missing="raise")
    start = starting_values(dict(zip(model.names, model.start, strict=True)), start)
    if accepts_first_weight(estimator):
        estimator = estimator.with_first_weight(model.first_weight(), model.first_step)

    def moments(params: Params, unit: Units) -> NamedVector:
        values = model.equations.moments(coefficient_vector(params, model.names), unit)
        return NamedVector(values, tuple(model.moment_names))

    result = fit_options.fit(moments, model.units, start, estimator)
    details = _details(model, result)
    if accepts_first_weight(estimator):
        pattern = _FIRST_WEIGHTS[settings.first_weight]
        details["First weight"] = f"(Σ Z'HZ)⁻¹, where H is {pattern}"
    keeps_first_weight = uses_panel_weight and not estimator.is_efficient
    is_classical = keeps_first_weight and str(se).lower() == "weight"
    with np.errstate(all="ignore"):  # a failed fit has tests of NaN
        tests = specification_tests.all_tests(
            result,
            model,
            fit_options,
            functools.partial(_vcov_in_directions, result, model, fit_options, estimator),
            is_efficient=estimator.is_efficient,
            is_classical=is_classical,
        )
        dynamics = _fitted_dynamics(model, known(result.estimates), Predictor.of(model, unit, time))
    return result.annotate(
        title=_title(model), tests=tests, details=details, notes=model.notes, model=dynamics
    )
