"""Random effects that are correlated with some of the regressors."""

import dataclasses
from typing import Literal, get_args

import numpy as np

import gmmjax as gj
from gmmjax._errors import InputError, choose, listing, refuse_unknown, unknown
from gmmjax._estimators.names import as_method
from gmmjax._inputs.weights import Weights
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
from gmmjax.models._coefficients import vector
from gmmjax.models._formula import Terms
from gmmjax.models._formulas.matrices import Design
from gmmjax.models._notes import straightening_note
from gmmjax.models._options import FitOptions, SolverChoice, Strings, method_name
from gmmjax.models._panel.grid import Panel
from gmmjax.models._panel.operators import panel_equation, panel_terms
from gmmjax.models._panel.within_between import (
    Reach,
    WithinBetween,
    between_by_period,
    flat,
    within_by_period,
)


def _varies(panel: Panel, design: Design, x: AnyArray, rows: WithinBetween) -> np.ndarray:
    """Which columns change over time: by their values, or else by the shapes of their arrays."""
    if not is_traced(x):
        if not is_traced(rows.mass):
            x = x * (rows.mass > 0).reshape(rows.usable.shape)
        return np.abs(rows.within(x)).max(axis=(0, 1)) > 1e-12 * np.abs(x).max(axis=(0, 1))
    sources = [panel.sources((term,)) for term in design.owners]
    return np.array([any(np.ndim(panel.table.resolve(s)[0]) > 1 for s in own) for own in sources])


def _variances(
    rows: WithinBetween, y: AnyArray, x: AnyArray, varies: np.ndarray, exogenous: np.ndarray
) -> tuple[AnyArray, AnyArray]:
    """The variances of the idiosyncratic error and of the effect."""
    within = rows.span(rows.within(x[..., varies]), rows.is_whole(x[..., varies]))
    rest = y - x[..., varies] @ within.coefficients(flat(rows.within(y)))
    idiosyncratic = rows.mass @ flat(rows.within(rest))[:, 0] ** 2 / (rows.count - rows.units)
    effects, constant = flat(rows.means(rest)), x[..., ~varies]
    slopes = least_squares.two_stage(effects, rows.span(constant), rows.span(x[..., exogenous]))
    effects = effects - flat(constant) @ slopes
    effect = (rows.mass @ effects[:, 0] ** 2 - rows.units * idiosyncratic) / rows.count
    return idiosyncratic, namespace(effect).maximum(effect, 0)


def _check_covariance(cov: gj.Covariance) -> None:
    """The rows reach `fit` sorted by unit, so nothing may depend on their order."""
    if cov.is_serial:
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


@precise
def hausman_taylor(
    formula: str,
    data: Data,
    *,
    endogenous: Strings,
    unit: ColumnSource | None = None,
    time: ColumnSource | None = None,
    amemiya_macurdy: bool = False,
    arellano_bover: Reach | None = None,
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
    """y_it = x_it'b + a_i + e_it, where some regressors are correlated with a_i and none with e.

    Unlike fixed effects, this identifies the regressors that are constant over time (Hausman and
    Taylor, 1981). Each variable loses θ_i = 1 - σ_e / √(σ_e² + T_i σ_a²) times its unit's mean.
    The instruments are the deviations from unit means of all regressors, and the unit means of
    the exogenous ones. `result.details` has the two variances and θ.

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
        cov: The default clusters by unit. `Homoskedastic` gives the classical errors, and a
            `Cluster` must be of whole units.
        weights: As in `fit`. They must be constant within units.
        **options: Refused, with the nearest name. The arguments not listed are as in `fit`.

    Example:
        >>> import gmmjax as gj
        >>> result = gj.models.hausman_taylor(
        ...     "log(emp) ~ log(wage) + log(capital) + sector", gj.datasets.load("empluk"),
        ...     unit="firm", time="year", endogenous=["log(capital)"],
        ... )
        >>> print(f"{result.params['log(capital)']:.2f}")
        0.64
    """
    refuse_unknown(options, hausman_taylor)
    fitting = FitOptions(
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
    _check_covariance(fitting.cov)
    equation = panel_equation(formula)
    if equation.endogenous or equation.excluded:
        raise InputError(
            "Hausman-Taylor takes no brackets in the formula. List terms in `endogenous`."
        )
    suspect = _endogenous_terms(endogenous, equation.exogenous)
    panel = Panel(data, unit, time, fitting.drops_missing)
    outcome, design = panel.design(equation.outcome, single=True), panel.design(equation.exogenous)
    unit_weights = panel.unit_weights(weights)
    clusters = [panel.unit_clusters(source) for source in fitting.cov.sources]
    xp = namespace((outcome.values, design.values, unit_weights, clusters))
    usable = ~xp.isnan(xp.concatenate([outcome.values, design.values], axis=1)).any(axis=1)
    for codes in clusters:
        usable &= ~xp.isnan(codes)[:, None]
    unit_weights = np.ones(len(usable)) if unit_weights is None else unit_weights
    rows = WithinBetween(usable, unit_weights)

    y, x = rows.filled(outcome), rows.filled(design)
    keep, varies = rows.straightened(x).keep, _varies(panel, design, x, rows)
    notes = []
    if not keep.all():
        notes.append(f"Dropped as collinear: {listing(np.array(design.names)[~keep])}.")
    names, x, varies = np.array(design.names)[keep], x[..., keep], varies[keep]
    exogenous = ~design.of(suspect)[keep]
    if (varies & exogenous).sum() < (~varies & ~exogenous).sum():
        raise InputError(
            f"Each endogenous regressor that is constant over time "
            f"({listing(names[~varies & ~exogenous])}) needs an exogenous one that varies, and "
            f"there are {(varies & exogenous).sum()}. Add some, or shorten `endogenous`."
        )
    idiosyncratic, effect = _variances(rows, y, x, varies, exogenous)
    share = 1 - xp.sqrt(idiosyncratic / (idiosyncratic + rows.length * effect))

    within, means = rows.within(x), rows.means(x)
    averaged = exogenous & ~varies if amemiya_macurdy else exogenous
    depth = panel.depth(_formula.union(*equation))
    between = {f"mean({names[j]})": (j, means[..., j]) for j in np.flatnonzero(averaged)}
    if amemiya_macurdy:
        between |= between_by_period(rows, x, names, varies & exogenous, panel.periods, depth)
    columns = {f"within({names[j]})": (j, within[..., j]) for j in np.flatnonzero(varies)}
    if arellano_bover is not None:
        reach = choose("value of `arellano_bover`", arellano_bover, get_args(Reach))
        columns = within_by_period(rows, x, names, varies, exogenous, panel.periods, depth, reach)
    columns |= {name: (j, (1 - share[..., 0]) * values) for name, (j, values) in between.items()}
    z = xp.stack([values for _, values in columns.values()], axis=-1)
    straight = rows.straightened(z, rows.is_whole(x)[[j for j, _ in columns.values()]])
    useful, labels = straight.keep, np.array(list(columns))[straight.keep].tolist()
    if straight.is_needed:
        z = z @ straight.mixing.T
        notes.append(straightening_note(list(columns), straight))

    used = slice(None) if is_traced(usable) else usable.ravel()
    arrays = {"y": y - share * rows.means(y), "x": x - share * means, "z": z[..., useful]}

    def by_row(of_units: AnyArray) -> AnyArray:
        return namespace(of_units).repeat(of_units, len(panel.periods))[used]

    is_weighted = weights is not None or is_traced(usable)
    fitting = fitting.for_rows(
        weights=rows.mass[used] if is_weighted else None,
        clusters=[by_row(xp.nan_to_num(codes)) for codes in clusters],
    )
    if cov is None:
        by_unit = fitting.cov.clustered(by_row(np.arange(len(y))))
        fitting = dataclasses.replace(fitting, cov=by_unit)
    result = dataclasses.replace(fitting, missing="raise").fit(
        gj.Instrumented(
            lambda p, d: d["y"][0] - d["x"] @ vector(p, names.tolist()),
            lambda d: dict(zip(labels, d["z"], strict=True)),
        ),
        {name: flat(values)[used] for name, values in arrays.items()},
        dict.fromkeys(names.tolist(), 0.0),
        estimator,
    )
    details: dict[str, Scalar | str] = {
        "Units": fitting.frequencies(unit_weights) @ usable.any(axis=1),
        "Error variance": idiosyncratic,
        "Effect variance": effect,
        "Mean theta": rows.mass @ (share * rows.usable).ravel() / rows.count,
        "Endogenous": listing(names[~exogenous], 20) or "none",
        "Constant over time": listing(names[~varies], 20) or "none",
    }
    if not is_traced(usable) and (lost := int(panel.present.sum() - usable.sum())):
        notes.append(f"Dropped: {lost:,} rows that lack a lag or a value.")
    title = "Amemiya-MaCurdy" if amemiya_macurdy else "Hausman-Taylor"
    title = title if arellano_bover is None else "Arellano-Bover"
    return result.annotate(title=f"{title}: {outcome.names[0]}", details=details, notes=notes)
