"""The Hausman-Taylor model: random effects that are correlated with some regressors."""

import dataclasses
from typing import Literal, get_args

import numpy as np

import gmmjax as gj
from gmmjax._covariance.capabilities import clustered, label_sources
from gmmjax._errors import InputError, choose, listing, unknown
from gmmjax._estimators.names import as_method
from gmmjax._inputs.weights import Weights
from gmmjax._keywords import checks_keywords
from gmmjax._numerics import least_squares
from gmmjax._numerics.arrays import is_traced, namespace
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
    ParamsFunction,
    Scalar,
)
from gmmjax.models import _formula
from gmmjax.models._coefficients import coefficient_vector
from gmmjax.models._formula import Terms
from gmmjax.models._formulas.matrices import Design
from gmmjax.models._notes import near_collinearity_note
from gmmjax.models._options import FitOptions, SolverChoice, Strings, method_name
from gmmjax.models._panel.grid import Panel
from gmmjax.models._panel.operators import panel_equation, panel_terms
from gmmjax.models._panel.within_between import (
    InstrumentPeriods,
    WithinBetween,
    between_by_period,
    flat,
    within_by_period,
)

_ROUNDING = 1e-12  # variation below this share of a column's largest value is rounding error


def _varies_over_time(panel: Panel, design: Design, x: AnyArray, rows: WithinBetween) -> np.ndarray:
    """A mask of the regressors that vary within units. Traced values cannot be inspected, so their
    arrays' shapes decide."""
    if not is_traced(x):
        if not is_traced(rows.row_weights):
            x = x * (rows.row_weights > 0).reshape(rows.usable.shape)
        return np.abs(rows.within(x)).max(axis=(0, 1)) > _ROUNDING * np.abs(x).max(axis=(0, 1))
    sources = [panel.sources((term,)) for term in design.column_terms]
    return np.array([any(np.ndim(panel.table.resolve(s)[0]) > 1 for s in own) for own in sources])


def _variance_components(
    rows: WithinBetween, y: AnyArray, x: AnyArray, varies: np.ndarray, exogenous: np.ndarray
) -> tuple[AnyArray, AnyArray]:
    """Estimate the variances of the idiosyncratic error and of the unit's effect."""
    within = rows.span(rows.within(x[..., varies]), rows.is_integer(x[..., varies]))
    residuals = y - x[..., varies] @ within.coefficients(flat(rows.within(y)))
    within_squares = rows.row_weights @ flat(rows.within(residuals))[:, 0] ** 2
    idiosyncratic = within_squares / (rows.count - rows.units)
    effects, constant = flat(rows.means(residuals)), x[..., ~varies]
    slopes = least_squares.two_stage(effects, rows.span(constant), rows.span(x[..., exogenous]))
    effects = effects - flat(constant) @ slopes
    effect = (rows.row_weights @ effects[:, 0] ** 2 - rows.units * idiosyncratic) / rows.count
    return idiosyncratic, namespace(effect).maximum(effect, 0)


def _check_covariance(cov: gj.Covariance) -> None:
    """The rows reach `fit` sorted by unit, so nothing may depend on their order."""
    if cov.sampling.is_serial:
        raise InputError(
            f"Hausman-Taylor cannot use {cov.name}. Leave `cov` out to allow any dependence "
            "within units."
        )


def _endogenous_terms(endogenous: Strings, regressors: Terms) -> Terms:
    terms = panel_terms(endogenous)
    for term in terms:
        if term not in regressors:
            raise unknown("term in `endogenous`", str(term), map(str, regressors))
    return terms


@checks_keywords
@precise
def hausman_taylor(
    formula: str,
    data: Data,
    *,
    endogenous: Strings,
    unit: ColumnSource | None = None,
    time: ColumnSource | None = None,
    amemiya_macurdy: bool = False,
    arellano_bover: InstrumentPeriods | None = None,
    method: gj.Method | MethodName | Literal["2sls"] = "2sls",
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
    """The Hausman-Taylor model: y_it = x_it'b + a_i + e_it, where some regressors are correlated
    with a_i and none with e_it.

    Unlike fixed effects, this identifies the regressors that are constant over time (Hausman and
    Taylor, 1981). From each variable, θ_i = 1 - σ_e / √(σ_e² + T_i σ_a²) times its unit's mean is
    subtracted. The instruments are the deviations from unit means of all regressors, and the unit
    means of the exogenous ones. `result.details` has the two variances and θ.

    Args:
        formula: As in `dynamic_panel`.
        data: As in `dynamic_panel`. Inside `jit` or `vmap`, pass a variable that is constant
            over time as one value for each unit.
        endogenous: The terms that are correlated with the unit's effect.
        unit: As in `dynamic_panel`.
        time: As in `dynamic_panel`.
        amemiya_macurdy: Use every period's value of the exogenous regressors in place of their
            means (Amemiya and MaCurdy, 1986). The panel must be balanced.
        arellano_bover: Give each period's deviation from the unit's mean, but the last, its own
            instruments (Arellano and Bover, 1995): the exogenous regressors that are constant, and
            those that vary from that period and the one before (`"adjacent"`), from it and all
            earlier ones (`"past"`), or from `"all"`. The gain comes with `method="twostep"`.
        method: `"2sls"`, or any method of `fit`.
        cov: The default clusters by unit. `Homoskedastic` gives classical standard errors,
            and a `Cluster` must be of whole units.
        weights: As in `fit`. They must be constant within units.
        **options: Unknown arguments, which are refused. Those not listed here are as in `fit`.

    Example:
        >>> import gmmjax as gj
        >>> result = gj.models.hausman_taylor(
        ...     "log(emp) ~ log(wage) + log(capital) + sector", gj.datasets.load("empluk"),
        ...     unit="firm", time="year", endogenous=["log(capital)"],
        ... )
        >>> print(f"{result.params['log(capital)']:.2f}")
        0.64
    """
    fit_options = FitOptions(
        cov=gj.Robust() if cov is None else cov,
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
    estimator = gj.OneStep() if method_name(method, ["2sls"]) == "2sls" else as_method(method)
    _check_covariance(fit_options.cov)
    equation = panel_equation(formula)
    if equation.endogenous or equation.excluded:
        raise InputError(
            "Hausman-Taylor takes no brackets in the formula. List terms in `endogenous`."
        )
    endogenous_terms = _endogenous_terms(endogenous, equation.exogenous)
    panel = Panel(data, unit, time, fit_options.drops_missing)
    outcome, design = panel.design(equation.outcome, single=True), panel.design(equation.exogenous)
    unit_weights = panel.unit_weights(weights)
    clusters = [panel.unit_clusters(source) for source in label_sources(fit_options.cov)]
    xp = namespace((outcome.values, design.values, unit_weights, clusters))
    usable = ~xp.isnan(xp.concatenate([outcome.values, design.values], axis=1)).any(axis=1)
    for codes in clusters:
        usable &= ~xp.isnan(codes)[:, None]
    unit_weights = np.ones(len(usable)) if unit_weights is None else unit_weights
    rows = WithinBetween(usable, unit_weights)

    y, x = rows.filled(outcome), rows.filled(design)
    is_kept = rows.straightened(x).keep
    varies = _varies_over_time(panel, design, x, rows)
    notes = []
    if not is_kept.all():
        notes.append(f"Dropped as collinear: {listing(np.array(design.names)[~is_kept])}.")
    names, x, varies = np.array(design.names)[is_kept], x[..., is_kept], varies[is_kept]
    exogenous = ~design.belongs_to(endogenous_terms)[is_kept]
    varying_exogenous = varies & exogenous
    constant_endogenous = ~varies & ~exogenous
    if varying_exogenous.sum() < constant_endogenous.sum():
        raise InputError(
            f"Each endogenous regressor that is constant over time "
            f"({listing(names[constant_endogenous])}) needs an exogenous one that varies, and "
            f"there are {varying_exogenous.sum()}. Add some, or shorten `endogenous`."
        )
    idiosyncratic, effect = _variance_components(rows, y, x, varies, exogenous)
    theta = 1 - xp.sqrt(idiosyncratic / (idiosyncratic + rows.length * effect))

    # Each instrument is kept with the index of the regressor that it is made from.
    within, means = rows.within(x), rows.means(x)
    averaged = exogenous & ~varies if amemiya_macurdy else exogenous
    depth = panel.depth(_formula.union(*equation))
    between = {f"mean({names[j]})": (j, means[..., j]) for j in np.flatnonzero(averaged)}
    if amemiya_macurdy:
        between |= between_by_period(rows, x, names, varying_exogenous, panel.periods, depth)
    columns = {f"within({names[j]})": (j, within[..., j]) for j in np.flatnonzero(varies)}
    if arellano_bover is not None:
        reach = choose("value of `arellano_bover`", arellano_bover, get_args(InstrumentPeriods))
        columns = within_by_period(rows, x, names, varies, exogenous, panel.periods, depth, reach)
    columns |= {name: (j, (1 - theta[..., 0]) * values) for name, (j, values) in between.items()}
    z = xp.stack([values for _, values in columns.values()], axis=-1)
    collinearity = rows.straightened(z, rows.is_integer(x)[[j for j, _ in columns.values()]])
    is_independent = collinearity.keep
    labels = np.array(list(columns))[is_independent].tolist()
    if collinearity.is_needed:
        z = z @ collinearity.mixing.T
        notes.append(near_collinearity_note(list(columns), collinearity))

    used = slice(None) if is_traced(usable) else usable.ravel()
    arrays = {"y": y - theta * rows.means(y), "x": x - theta * means, "z": z[..., is_independent]}

    def for_each_row(unit_values: AnyArray) -> AnyArray:
        return namespace(unit_values).repeat(unit_values, len(panel.periods))[used]

    is_weighted = weights is not None or is_traced(usable)
    fit_options = fit_options.for_rows(
        weights=rows.row_weights[used] if is_weighted else None,
        clusters=[for_each_row(xp.nan_to_num(codes)) for codes in clusters],
    )
    if cov is None:
        by_unit = clustered(fit_options.cov, for_each_row(np.arange(len(y))))
        fit_options = dataclasses.replace(fit_options, cov=by_unit)
    result = dataclasses.replace(fit_options, missing="raise").fit(
        gj.Instrumented(
            lambda p, d: d["y"][0] - d["x"] @ coefficient_vector(p, names.tolist()),
            lambda d: dict(zip(labels, d["z"], strict=True)),
        ),
        {name: flat(values)[used] for name, values in arrays.items()},
        dict.fromkeys(names.tolist(), 0.0),
        estimator,
    )
    details: dict[str, Scalar | str] = {
        "Units": fit_options.frequencies(unit_weights) @ usable.any(axis=1),
        "Error variance": idiosyncratic,
        "Effect variance": effect,
        "Mean theta": rows.row_weights @ (theta * rows.usable).ravel() / rows.count,
        "Endogenous": listing(names[~exogenous], 20) or "none",
        "Constant over time": listing(names[~varies], 20) or "none",
    }
    if not is_traced(usable) and (lost := int(panel.present.sum() - usable.sum())):
        notes.append(f"Dropped: {lost:,} rows that lack a lag or a value.")
    if arellano_bover is not None:
        title = "Arellano-Bover"
    elif amemiya_macurdy:
        title = "Amemiya-MaCurdy"
    else:
        title = "Hausman-Taylor"
    return result.annotate(title=f"{title}: {outcome.names[0]}", details=details, notes=notes)
