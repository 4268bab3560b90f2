"""Random effects that are correlated with some of the regressors."""

from typing import Any

import numpy as np

import gmmjax as gj
from gmmjax.models import _formula, _linalg
from gmmjax.models._checks import (
    as_list,
    check_options,
    drops_missing,
    is_traced,
    listing,
    method_among,
    namespace,
    unknown,
    vector,
)
from gmmjax.models._formula import Design, Terms
from gmmjax.models._panel.grid import Panel, with_operators


class _Rows:
    """Variables as units × periods × columns, and their parts within and between units."""

    def __init__(self, usable: Any, weights: Any) -> None:
        self.usable, self.xp = usable[..., None], namespace(usable, weights)
        self.length = self.xp.maximum(self.usable.sum(axis=1, keepdims=True), 1)
        self.mass = (usable * weights[:, None]).ravel()
        self.count, self.units = self.mass.sum(), weights @ usable.any(axis=1)

    def filled(self, design: Design) -> Any:
        xp = namespace(design.values, self.usable)
        return xp.where(self.usable, design.values.swapaxes(1, 2), 0)

    def means(self, values: Any) -> Any:
        return values.sum(axis=1, keepdims=True) / self.length * self.usable

    def within(self, values: Any) -> Any:
        return values - self.means(values)

    def independent(self, values: Any) -> Any:
        if is_traced((values, self.mass)):
            return np.ones(values.shape[-1], bool)
        return _linalg.independent((_flat(values).T * self.mass) @ _flat(values))


def _flat(values: Any) -> Any:
    return values.reshape(values.shape[0] * values.shape[1], -1)


def _varies(panel: Panel, design: Design, x: Any, rows: _Rows) -> np.ndarray:
    """Which columns change over time: by their values, or else by the shapes of their arrays."""
    if not is_traced(x):
        return np.abs(rows.within(x)).max(axis=(0, 1)) > 1e-12 * np.abs(x).max(axis=(0, 1))
    sources = [panel.sources((term,)) for term in design.owners]
    return np.array([any(np.ndim(panel.table.raw(s)[0]) > 1 for s in own) for own in sources])


def _variances(rows: _Rows, y: Any, x: Any, varies: Any, exogenous: Any) -> tuple[Any, Any]:
    """The variances of the idiosyncratic error and of the effect."""
    within = _flat(rows.within(y)), _flat(rows.within(x[..., varies]))
    rest = y - x[..., varies] @ _linalg.coefficients(*within, rows.mass)
    idiosyncratic = rows.mass @ _flat(rows.within(rest))[:, 0] ** 2 / (rows.count - rows.units)
    effects, constant = _flat(rows.means(rest)), _flat(x[..., ~varies])
    effects = effects - constant @ _linalg.two_stage(
        effects, constant, _flat(x[..., exogenous]), rows.mass
    )
    effect = (rows.mass @ effects[:, 0] ** 2 - rows.units * idiosyncratic) / rows.count
    return idiosyncratic, namespace(effect).maximum(effect, 0)


def _endogenous_terms(endogenous: Any, regressors: Terms) -> Terms:
    terms = _formula.parse([with_operators(name) for name in as_list(endogenous)])
    for term in terms:
        if term not in regressors:
            raise unknown("term in `endogenous`", str(term), map(str, regressors))
    return terms


def _by_period(rows: _Rows, x: Any, names: Any, periods: Any) -> dict[str, Any]:
    """Each period's value of each column, as a variable that is constant within units."""
    usable = rows.usable[..., 0]
    if not is_traced(usable):
        live = usable[usable.any(axis=1)]
        if (live != live[0]).any():
            raise gj.InputError(
                "Amemiya and MaCurdy's instruments need a balanced panel. Keep the units that "
                "have every period, or use amemiya_macurdy=False."
            )
    return {
        f"{name}[{period}]": x[:, t : t + 1, j] * usable
        for j, name in enumerate(names)
        for t, period in enumerate(periods)
    }


def hausman_taylor(
    formula: str,
    data: Any,
    *,
    endogenous: Any,
    unit: Any = None,
    time: Any = None,
    amemiya_macurdy: bool = False,
    method: Any = "2sls",
    cov: Any = None,
    **options: Any,
) -> gj.Result:
    """y_it = x_it'b + a_i + e_it, where some regressors are correlated with a_i and none with e.

    Unlike fixed effects, this identifies the regressors that are constant over time (Hausman and
    Taylor, 1981). Each variable loses θ_i = 1 - σ_e / √(σ_e² + T_i σ_a²) times its unit's mean.
    The instruments are the deviations from unit means of all regressors, and the unit means of
    the exogenous ones. `result.details` has the two variances and θ.

    Args:
        formula: As in `dynamic_panel`.
        data: As in `dynamic_panel`. Under a transformation, pass a variable that is constant
            over time as one value for each unit.
        endogenous: The terms that are correlated with the unit's effect.
        unit: As in `dynamic_panel`.
        time: As in `dynamic_panel`.
        amemiya_macurdy: Use every period's value of the exogenous regressors in place of their
            means (Amemiya and MaCurdy, 1986). The panel must be balanced.
        method: `"2sls"`, or any method of `fit`.
        cov: The default clusters by unit. `Homoskedastic` gives the classical errors, and a
            `Cluster` must be of whole units.
        **options: The other arguments of `fit`. `weights` must be constant within units.

    Example:
        >>> import gmmjax as gj
        >>> result = gj.models.hausman_taylor(
        ...     "log(emp) ~ log(wage) + log(capital) + sector", gj.datasets.load("empluk"),
        ...     unit="firm", time="year", endogenous=["log(capital)"],
        ... )
        >>> print(f"{result.params['log(capital)']:.2f}")
        0.64
    """
    check_options(options, "endogenous", "unit", "time", "amemiya_macurdy")
    method = method_among(method, ["2sls"])
    equation = _formula.equation(with_operators(formula) if isinstance(formula, str) else formula)
    if equation.endogenous or isinstance(cov, gj.HAC):
        raise gj.InputError(
            "Hausman-Taylor takes neither brackets in the formula nor HAC. List terms in "
            "`endogenous`, and leave `cov` out to allow any dependence within units."
        )
    suspect = _endogenous_terms(endogenous, equation.exogenous)
    panel = Panel(data, unit, time, drops_missing(options))
    outcome, design = panel.design(equation.outcome, single=True), panel.design(equation.exogenous)
    weights, clusters = panel.unit_weights(options), panel.unit_clusters(cov)
    xp = namespace(outcome.values, design.values, weights, clusters)
    usable = ~xp.isnan(xp.concatenate([outcome.values, design.values], axis=1)).any(axis=1)
    for labels in clusters:
        usable &= (labels == labels)[:, None]
    rows = _Rows(usable, np.ones(len(usable)) if weights is None else weights)

    y, x = rows.filled(outcome), rows.filled(design)
    keep, varies = rows.independent(x), _varies(panel, design, x, rows)
    notes = [f"Dropped as collinear: {listing(np.array(design.names)[~keep])}."] * (not keep.all())
    names, x, varies = np.array(design.names)[keep], x[..., keep], varies[keep]
    exogenous = ~design.of(suspect)[keep]
    if (varies & exogenous).sum() < (~varies & ~exogenous).sum():
        raise gj.InputError(
            f"Each endogenous regressor that is constant over time "
            f"({listing(names[~varies & ~exogenous])}) needs an exogenous one that varies, and "
            f"there are {(varies & exogenous).sum()}. Add some, or shorten `endogenous`."
        )
    idiosyncratic, effect = _variances(rows, y, x, varies, exogenous)
    share = 1 - xp.sqrt(idiosyncratic / (idiosyncratic + rows.length * effect))

    within, means = rows.within(x), rows.means(x)
    between = {f"mean({names[j]})": means[..., j] for j in np.flatnonzero(exogenous)}
    if amemiya_macurdy:
        both, depth = varies & exogenous, panel.depth(_formula.union(*equation))
        between = {f"mean({names[j]})": means[..., j] for j in np.flatnonzero(exogenous & ~varies)}
        by_period = _by_period(rows, x[..., both], names[both], panel.periods)
        between |= {k: v for i, (k, v) in enumerate(by_period.items()) if i % y.shape[1] >= depth}
    columns = {f"within({names[j]})": within[..., j] for j in np.flatnonzero(varies)}
    columns |= {name: (1 - share[..., 0]) * values for name, values in between.items()}
    z = xp.stack(list(columns.values()), axis=-1)
    useful = rows.independent(z)
    labels = np.array(list(columns))[useful].tolist()

    used = slice(None) if is_traced(usable) else usable.ravel()
    arrays = {"y": y - share * rows.means(y), "x": x - share * means, "z": z[..., useful]}
    if cov is None or clusters:
        groups = [xp.repeat(xp.nan_to_num(c), y.shape[1])[used] for c in clusters]
        groups = groups or [np.repeat(np.arange(len(y)), y.shape[1])[used]]
        cov = gj.Cluster(*groups, center=cov is not None and cov.center)
    is_weighted = weights is not None or is_traced(usable)
    options |= {"weights": rows.mass[used] if is_weighted else None, "missing": "raise"}
    result = gj.fit(
        gj.Instrumented(
            lambda p, d: d["y"][0] - d["x"] @ vector(p, names.tolist()),
            lambda d: dict(zip(labels, d["z"], strict=True)),
        ),
        {name: _flat(values)[used] for name, values in arrays.items()},
        dict.fromkeys(names.tolist(), 0.0),
        method="onestep" if isinstance(method, str) and method == "2sls" else method,
        cov=cov,
        **options,
    )
    details = {
        "Units": rows.units,
        "Error variance": idiosyncratic,
        "Effect variance": effect,
        "Mean theta": rows.mass @ (share * rows.usable).ravel() / rows.count,
        "Endogenous": listing(names[~exogenous], 20) or "none",
        "Constant over time": listing(names[~varies], 20) or "none",
    }
    if not is_traced(usable) and (lost := int(panel.present.sum() - usable.sum())):
        notes.append(f"Dropped: {lost:,} rows that lack a lag or a value.")
    title = "Amemiya-MaCurdy" if amemiya_macurdy else "Hausman-Taylor"
    return result.annotate(title=f"{title}: {outcome.names[0]}", details=details, notes=notes)
