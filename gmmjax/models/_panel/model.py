"""A dynamic panel made ready for a fit: its sample, its instruments and its first step."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

import gmmjax as gj
from gmmjax.models import _formula, _linalg
from gmmjax.models._checks import is_traced, listing, namespace
from gmmjax.models._formula import INTERCEPT, Design, Equation
from gmmjax.models._panel import instruments as instruments
from gmmjax.models._panel.equations import Equations, Units, early_differences
from gmmjax.models._panel.grid import Panel, with_operators


class Specification(NamedTuple):
    """The options of `dynamic_panel`, checked."""

    equation: Equation
    gmm: Mapping[str, Any]
    iv: Mapping[str, str]
    collapse: list[str]
    system: bool
    orthogonal: bool
    time_effects: Any
    ahn_schmidt: bool
    first_weight: str


def _without_intercept(design: Design) -> Design:
    keep = [i for i, name in enumerate(design.names) if name != INTERCEPT]
    names, owners = (tuple(x[i] for i in keep) for x in (design.names, design.owners))
    return Design(design.values[:, np.array(keep, int)], names, owners, design.recipe)


class Model:
    """Under a transformation nothing can be dropped for its values. Units without usable rows
    then add zeros, and `fit` leaves out redundant moments.

    Attributes:
        kept: The units of the panel that enter.
        weights: Of those units.
        clusters: Of those units, or `None`.
        gram: Σ Z_i'H Z_i / n.
        cross: Σ Z_i'(X_i, y_i) / n.
    """

    def __init__(self, panel: Panel, spec: Specification, weights: Any, clusters: Any) -> None:
        self.panel, self.spec, self.notes = panel, spec, list[str]()
        self.outcome = panel.design(spec.equation.outcome, single=True)
        self.regressors = _without_intercept(panel.design(spec.equation.exogenous))
        terms = {
            k: _formula.union(_formula.parse("1", True), _formula.parse(with_operators(k)))
            for k in spec.iv
        }
        standard = {k: _without_intercept(panel.design(own)) for k, own in terms.items()}
        self.equations = Equations(spec.orthogonal, spec.system, np.zeros((0, len(panel.periods))))
        usable = self._choose_sample(
            [self.outcome, self.regressors, *standard.values()], weights, clusters
        )

        first = panel.depth(_formula.union(*spec.equation, *terms.values()))
        first = first if is_traced(usable) else int(usable.any(axis=0).argmax())
        builder = instruments.Builder(self.equations, usable, first, panel.periods)
        self._add_gmm(builder)
        for key, design in standard.items():
            for name, values in zip(
                design.names, self._filled(design, usable).swapaxes(0, 1), strict=True
            ):
                builder.add_standard(name, values, spec.iv[key])
        dummies = self._add_deterministic(builder, first)
        self.names = [*self.regressors.names, *dummies]
        self.equations = dataclasses.replace(
            self.equations,
            deterministic=np.array(list(dummies.values())).reshape(-1, len(panel.periods)),
            instruments=builder.instruments,
            nonlinear=self._nonlinear(usable, first) if spec.ahn_schmidt else None,
        )
        y, x = (self._filled(design, usable) for design in (self.outcome, self.regressors))
        self.units = Units(y[:, 0], x, usable, builder.sources)
        self._take_first_step()

    def _filled(self, design: Design, usable: Any) -> Any:
        xp = namespace(design.values, usable)
        return xp.where(usable[:, None] > 0, design.values[self.kept], 0)

    def _choose_sample(self, designs: list[Design], weights: Any, clusters: Any) -> Any:
        xp, usable = namespace([d.values for d in designs], weights, clusters), self.panel.present
        for design in designs:
            usable = usable & ~xp.isnan(design.values).any(axis=1)
        weights = np.ones(len(usable)) if weights is None else weights
        usable = (usable & (weights > 0)[:, None]) * 1.0
        if clusters is not None:
            usable, clusters = usable * (clusters == clusters)[:, None], xp.nan_to_num(clusters)
        rows = self.equations.has_transformed(usable)
        self.kept: Any = slice(None)
        if not is_traced(usable):
            if not rows.any():
                raise gj.InputError(
                    "No unit has two periods in a row in which the equation can be evaluated. The "
                    f"panel has {usable.shape[1]} periods, and a lag never crosses a gap. Use "
                    "fewer lags, or check `time`."
                )
            self.kept = (usable if self.spec.system else rows).any(axis=1)
            self._note_losses(usable, rows)
        self.weights = weights[self.kept]
        self.clusters = None if clusters is None else clusters[self.kept]
        self.transformed_rows = self.weights @ rows[self.kept].sum(axis=1)
        in_levels = self.weights @ usable[self.kept].sum(axis=1)
        self.observations = in_levels if self.spec.system else self.transformed_rows
        return usable[self.kept]

    def _note_losses(self, usable: np.ndarray, rows: np.ndarray) -> None:
        panel = self.panel
        total = panel.present.size if panel.position is None else panel.table.rows
        losses = {
            "rows that lack a lag, a value or a weight": total - usable.sum(),
            "rows used up by the transformation": (usable.sum() - rows.sum())
            * (not self.spec.system),
            "units left with no rows": (~self.kept).sum(),
        }
        if lost := [f"{count:,.0f} {what}" for what, count in losses.items() if count]:
            self.notes.append(f"Dropped: {'; '.join(lost)}.")
        if empty := [panel.periods[t] for t in np.flatnonzero(~panel.present.any(axis=0))]:
            self.notes.append(f"No unit has a row in these periods: {listing(empty)}.")

    def _add_gmm(self, builder: instruments.Builder) -> None:
        for key, lags in self.spec.gmm.items():
            terms = _formula.parse(with_operators(key))
            design = self.panel.design(terms, single=True)
            lags = instruments.lag_range(key, lags, len(self.panel.periods))
            if design.names == self.outcome.names and lags.start < 2:
                raise gj.InputError(
                    f"Lags of {key!r} below 2 are correlated with the transformed error, since it "
                    f"is the dependent variable. Write gmm={{{key!r}: (2, None)}}."
                )
            values, depth = design.values[self.kept, 0], self.panel.depth(terms)
            builder.add_gmm(design.names[0], values, depth, lags, key in self.spec.collapse)

    def _add_deterministic(self, builder: instruments.Builder, first: int) -> dict[str, Any]:
        spec, periods, dummies = self.spec, self.panel.periods, {}
        if spec.system and any(str(term) == "1" for term in spec.equation.exogenous):
            dummies[INTERCEPT] = np.ones(len(periods))
            builder.add_deterministic(
                instruments.INTERCEPT_GROUP, INTERCEPT, dummies[INTERCEPT], False
            )
        has_base = bool(dummies) or not spec.system
        for t in range(first + has_base, len(periods)) if spec.time_effects else ():
            name = f"{self.panel.time}[{periods[t]}]"
            dummies[name] = (np.arange(len(periods)) == t) * 1.0
            transformed = spec.time_effects == "both" or not spec.system
            builder.add_deterministic(instruments.STANDARD_GROUP, name, dummies[name], transformed)
        return dummies

    def _nonlinear(self, usable: Any, first: int) -> np.ndarray:
        count = usable.shape[1]
        exists = (np.arange(count - 1) >= first) & (np.arange(count - 1) < count - 2)
        if not is_traced(usable):
            exists = early_differences(np.arange(count), usable).any(axis=0)
        if not exists.any():
            raise gj.InputError(
                "Ahn and Schmidt's moments need a unit with three periods in which the equation "
                "can be evaluated. Use fewer lags, or ahn_schmidt=False."
            )
        is_collapsed = bool(self.spec.gmm) and len(self.spec.collapse) == len(self.spec.gmm)
        return exists[None] * 1.0 if is_collapsed else np.eye(count - 1)[exists]

    def _take_first_step(self) -> None:
        pattern, count = self.equations.error_pattern(self.spec.first_weight), self.weights.sum()
        products = self.equations.cross_products(self.units, self.weights, pattern)
        self.gram, self.cross, moments = jax.tree.map(lambda x: x / count, products)
        if not is_traced(products):
            self._drop_regressors(moments[:-1, :-1])
            self._drop_instruments()
        self.inverse = _linalg.inverse(self.gram)
        self.start, _, _ = _linalg.least_quadratic(
            self.cross[:, -1], -self.cross[:, :-1], self.inverse
        )

    def _drop_regressors(self, gram: np.ndarray) -> None:
        x, count = self.units.x, self.units.x.shape[1]
        noise = (100 * np.finfo(float).eps) ** 2 * np.einsum("nkt,nkt->k", x, x) / len(x)
        varies = gram.diagonal() > np.pad(noise, (0, len(gram) - count))
        gram = gram * (varies & varies[:, None])
        # The intercept has the first claim, and time effects the last.
        order = np.argsort([name != INTERCEPT for name in self.names], kind="stable")
        keep = _linalg.independent(gram[np.ix_(order, order)])[np.argsort(order)]
        names = np.array(self.names)
        for lost, why in (
            (~varies, "no variation is left"),
            (varies & ~keep, "they are collinear"),
        ):
            if lost.any():
                self.notes.append(f"Regressors dropped because {why}: {listing(names[lost])}.")
        if not keep.any():
            raise gj.InputError("No regressor varies over time within units. Add one that does.")
        self.names, self.cross = names[keep].tolist(), self.cross[:, np.append(keep, True)]
        self.units = self.units._replace(x=x if keep[:count].all() else x[:, keep[:count]])
        deterministic = self.equations.deterministic[keep[count:]]
        self.equations = dataclasses.replace(self.equations, deterministic=deterministic)

    def _drop_instruments(self) -> None:
        keep, found = _linalg.independent(self.gram), self.equations.instruments
        is_zero = self.gram.diagonal() == 0
        for lost, why in ((is_zero, "always zero"), (~keep & ~is_zero, "collinear")):
            if lost.any():
                names = listing(
                    (f"{found[j].group}:{found[j].label}" for j in np.flatnonzero(lost).tolist()), 4
                )
                self.notes.append(f"Instruments dropped as {why} ({lost.sum()}): {names}.")
        self.gram, self.cross = self.gram[np.ix_(keep, keep)], self.cross[keep]
        found = [found[j] for j in np.flatnonzero(keep).tolist()]
        self.equations = dataclasses.replace(self.equations, instruments=found)

    @property
    def moment_names(self) -> list[str]:
        nonlinear = self.equations.nonlinear
        names = [f"{z.group}:{z.label}" for z in self.equations.instruments]
        for adds in () if nonlinear is None else nonlinear:
            label = self.panel.periods[adds.argmax() + 1] if adds.sum() == 1 else "all"
            names.append(f"{instruments.NONLINEAR_GROUP}:{label}")
        return names

    def error_variance(self, theta: Any) -> Any:
        """σ² from the transformed residuals. In a system the divisor counts the rows in levels,
        as in xtabond2."""
        levels = self.equations.residuals(theta, self.units)
        squares = self.equations.transformed(levels, self.units.usable) ** 2
        scale = self.equations.error_pattern(self.spec.first_weight)[0, 0]
        return self.weights @ squares.sum(axis=1) / (scale * self.observations)

    def first_weight(self) -> Any:
        """(σ² Σ Z_i'H Z_i / n)⁻¹, with no weight on any nonlinear moments."""
        xp, variance = namespace(self.inverse, self.start), self.error_variance(self.start)
        weight = self.inverse / xp.where(variance > 0, variance, 1)
        return xp.pad(weight, (0, len(self.moment_names) - len(weight)))
