"""A dynamic panel made ready for a fit: its sample, its instruments and its first step."""

import dataclasses
import itertools

import jax
import numpy as np

from gmmjax._errors import InputError, listing
from gmmjax._numerics import least_squares
from gmmjax._numerics.arrays import is_traced, namespace
from gmmjax._numerics.linalg import gram_whitener, independent
from gmmjax._typing import AnyArray
from gmmjax.models import _formula
from gmmjax.models._design import Design
from gmmjax.models._formula import INTERCEPT
from gmmjax.models._panel import instruments
from gmmjax.models._panel.equations import (
    InstrumentGroup,
    StackedEquations,
    Units,
    early_differences,
)
from gmmjax.models._panel.grid import Panel
from gmmjax.models._panel.operators import panel_terms
from gmmjax.models._panel.settings import PanelSettings, lag_range


class PreparedPanel:
    """Under a transformation nothing can be dropped for its values. Units without usable rows
    then add zeros, and `fit` leaves out redundant moments.

    Attributes:
        kept: The units of the panel that enter.
        weights: Of those units.
        clusters: Of those units, or `None`.
        gram: Σ Z_i'H Z_i / n.
        root: R, such that R'R is the inverse of `gram`.
        cross: Σ Z_i'(X_i, y_i) / n.
    """

    def __init__(
        self,
        panel: Panel,
        settings: PanelSettings,
        weights: AnyArray | None,
        clusters: AnyArray | None,
    ) -> None:
        self.panel, self.settings = panel, settings
        self.notes: list[str] = []
        self.outcome = panel.design(settings.equation.outcome, single=True)
        self.regressors = panel.design(settings.equation.exogenous).without_intercept()
        # With an intercept, categories lose their first level.
        terms = {key: (_formula.CONSTANT, *panel_terms(key)) for key in settings.iv}
        standard = {key: panel.design(own).without_intercept() for key, own in terms.items()}
        self.equations = StackedEquations(
            settings.orthogonal, settings.system, np.zeros((0, len(panel.periods)))
        )
        usable = self._choose_sample(
            [self.outcome, self.regressors, *standard.values()], weights, clusters
        )

        first = panel.depth(_formula.union(*settings.equation, *terms.values()))
        first = first if is_traced(usable) else int(usable.any(axis=0).argmax())
        builder = instruments.InstrumentBuilder(self.equations, usable, first, panel.periods)
        self._add_gmm(builder)
        for key, design in standard.items():
            for name, values in zip(
                design.names, self._filled(design, usable).swapaxes(0, 1), strict=True
            ):
                builder.add_standard(name, values, settings.iv[key])
        dummies = self._add_deterministic(builder, first)
        self.names = [*self.regressors.names, *dummies]
        self.equations = dataclasses.replace(
            self.equations,
            deterministic=np.array(list(dummies.values())).reshape(-1, len(panel.periods)),
            instruments=builder.instruments,
            nonlinear=self._nonlinear(usable, first) if settings.ahn_schmidt else None,
        )
        y, x = self._filled(self.outcome, usable), self._filled(self.regressors, usable)
        self.units = Units(y[:, 0], x, usable, builder.sources)
        self._take_first_step()

    def _filled(self, design: Design, usable: AnyArray) -> AnyArray:
        xp = namespace((design.values, usable))
        return xp.where(usable[:, None] > 0, design.values[self.kept], 0)

    def _choose_sample(
        self, designs: list[Design], weights: AnyArray | None, clusters: AnyArray | None
    ) -> AnyArray:
        xp = namespace(([design.values for design in designs], weights, clusters))
        usable: AnyArray = self.panel.present
        for design in designs:
            usable = usable & ~xp.isnan(design.values).any(axis=1)
        weights = np.ones(len(usable)) if weights is None else weights
        usable = (usable & (weights > 0)[:, None]) * 1.0
        if clusters is not None:
            usable = usable * ~xp.isnan(clusters)[:, None]
            clusters = xp.nan_to_num(clusters)
        rows = self.equations.has_transformed(usable)
        self.kept: AnyArray | slice = slice(None)
        if not is_traced(usable):
            if not rows.any():
                raise InputError(
                    "No unit has two periods in a row in which the equation can be evaluated. The "
                    f"panel has {usable.shape[1]} periods, and a lag never crosses a gap. Use "
                    "fewer lags, or check `time`."
                )
            self.kept = np.asarray((usable if self.settings.system else rows).any(axis=1))
            self._note_losses(usable, rows, self.kept)
        self.weights = weights[self.kept]
        self.clusters = None if clusters is None else clusters[self.kept]
        self.transformed_rows = self.weights @ rows[self.kept].sum(axis=1)
        in_levels = self.weights @ usable[self.kept].sum(axis=1)
        self.observations = in_levels if self.settings.system else self.transformed_rows
        return usable[self.kept]

    def _note_losses(self, usable: AnyArray, rows: AnyArray, kept: AnyArray) -> None:
        panel = self.panel
        total = panel.present.size if panel.position is None else panel.table.rows
        losses = {
            "rows that lack a lag, a value or a weight": total - usable.sum(),
            "rows used up by the transformation": 0
            if self.settings.system
            else usable.sum() - rows.sum(),
            "units left with no rows": (~kept).sum(),
        }
        if lost := [f"{count:,.0f} {what}" for what, count in losses.items() if count]:
            self.notes.append(f"Dropped: {'; '.join(lost)}.")
        if empty := [panel.periods[t] for t in np.flatnonzero(~panel.present.any(axis=0))]:
            self.notes.append(f"No unit has a row in these periods: {listing(empty)}.")

    def _add_gmm(self, builder: instruments.InstrumentBuilder) -> None:
        for key, limits in self.settings.gmm.items():
            terms = panel_terms(key)
            design = self.panel.design(terms, single=True)
            lags = lag_range(key, limits, len(self.panel.periods))
            if design.names == self.outcome.names and lags.start < 2:
                raise InputError(
                    f"Lags of {key!r} below 2 are correlated with the transformed error, since it "
                    f"is the dependent variable. Write gmm={{{key!r}: (2, None)}}."
                )
            values, depth = design.values[self.kept, 0], self.panel.depth(terms)
            builder.add_gmm(design.names[0], values, depth, lags, key in self.settings.collapse)

    def _add_deterministic(
        self, builder: instruments.InstrumentBuilder, first: int
    ) -> dict[str, np.ndarray]:
        settings, periods = self.settings, self.panel.periods
        dummies: dict[str, np.ndarray] = {}
        if settings.system and _formula.CONSTANT in settings.equation.exogenous:
            dummies[INTERCEPT] = np.ones(len(periods))
            builder.add_deterministic(
                instruments.INTERCEPT_GROUP, INTERCEPT, dummies[INTERCEPT], False
            )
        if not settings.time_effects:
            return dummies
        # An intercept, or the transformation, takes the place of the first period's effect.
        has_base = bool(dummies) or not settings.system
        for t in range(first + 1 if has_base else first, len(periods)):
            name = f"{self.panel.time}[{periods[t]}]"
            dummies[name] = (np.arange(len(periods)) == t) * 1.0
            transformed = settings.time_effects == "both" or not settings.system
            builder.add_deterministic(instruments.STANDARD_GROUP, name, dummies[name], transformed)
        return dummies

    def _nonlinear(self, usable: AnyArray, first: int) -> np.ndarray:
        count = usable.shape[1]
        exists: AnyArray = (np.arange(count - 1) >= first) & (np.arange(count - 1) < count - 2)
        if not is_traced(usable):
            exists = np.asarray(early_differences(np.arange(count), usable).any(axis=0))
        if not exists.any():
            raise InputError(
                "Ahn and Schmidt's moments need a unit with three periods in which the equation "
                "can be evaluated. Use fewer lags, or ahn_schmidt=False."
            )
        is_collapsed = bool(self.settings.gmm) and len(self.settings.collapse) == len(
            self.settings.gmm
        )
        return np.array([exists], float) if is_collapsed else np.eye(count - 1)[exists]

    def _take_first_step(self) -> None:
        pattern, count = (
            self.equations.error_pattern(self.settings.first_weight),
            self.weights.sum(),
        )
        products = self.equations.cross_products(self.units, self.weights, pattern)
        self.gram, self.cross, moments = jax.tree.map(lambda x: x / count, products)
        if not is_traced(products):
            self._drop_regressors(moments[:-1, :-1])
            self._drop_instruments()
        self.root = gram_whitener(self.gram)
        mean, jacobian = self.cross[:, -1], -self.cross[:, :-1]
        self.start = least_squares.least_quadratic(mean, jacobian, self.root).step

    def _drop_regressors(self, gram: np.ndarray) -> None:
        x, count = self.units.x, self.units.x.shape[1]
        noise = (100 * np.finfo(float).eps) ** 2 * np.einsum("nkt,nkt->k", x, x) / len(x)
        varies = gram.diagonal() > np.pad(noise, (0, len(gram) - count))
        gram = gram * (varies & varies[:, None])
        # The intercept has the first claim, and time effects the last.
        order = np.argsort([name != INTERCEPT for name in self.names], kind="stable")
        keep = independent(gram[np.ix_(order, order)])[np.argsort(order)]
        names = np.array(self.names)
        for lost, why in (
            (~varies, "no variation is left"),
            (varies & ~keep, "they are collinear"),
        ):
            if lost.any():
                self.notes.append(f"Regressors dropped because {why}: {listing(names[lost])}.")
        if not keep.any():
            raise InputError("No regressor varies over time within units. Add one that does.")
        self.names, self.cross = names[keep].tolist(), self.cross[:, np.append(keep, True)]
        self.units = self.units._replace(x=x if keep[:count].all() else x[:, keep[:count]])
        deterministic = self.equations.deterministic[keep[count:]]
        self.equations = dataclasses.replace(self.equations, deterministic=deterministic)

    def _drop_instruments(self) -> None:
        keep, candidates = independent(self.gram), self.equations.instruments
        is_zero = self.gram.diagonal() == 0
        for lost, why in ((is_zero, "always zero"), (~keep & ~is_zero, "collinear")):
            if lost.any():
                names = listing((z.name for z in itertools.compress(candidates, lost)), 4)
                self.notes.append(f"Instruments dropped as {why} ({lost.sum()}): {names}.")
        self.gram, self.cross = self.gram[np.ix_(keep, keep)], self.cross[keep]
        remaining = list(itertools.compress(candidates, keep))
        self.equations = dataclasses.replace(self.equations, instruments=remaining)

    @property
    def moment_groups(self) -> list[InstrumentGroup]:
        groups = [z.group for z in self.equations.instruments]
        if self.equations.nonlinear is not None:
            groups += [instruments.NONLINEAR_GROUP] * len(self.equations.nonlinear)
        return groups

    @property
    def moment_names(self) -> list[str]:
        names = [z.name for z in self.equations.instruments]
        if self.equations.nonlinear is not None:
            for adds in self.equations.nonlinear:
                label = self.panel.periods[adds.argmax() + 1] if adds.sum() == 1 else "all"
                names.append(f"{instruments.NONLINEAR_GROUP}:{label}")
        return names

    def error_variance(self, theta: AnyArray) -> AnyArray:
        """σ² from the transformed residuals. In a system the divisor counts the rows in levels,
        as in xtabond2."""
        levels = self.equations.residuals(theta, self.units)
        squares = self.equations.transformed(levels, self.units.usable) ** 2
        scale = self.equations.error_pattern(self.settings.first_weight)[0, 0]
        return self.weights @ squares.sum(axis=1) / (scale * self.observations)

    def first_weight(self) -> AnyArray:
        """(σ² Σ Z_i'H Z_i / n)⁻¹, with no weight on any nonlinear moments."""
        xp, variance = namespace((self.root, self.start)), self.error_variance(self.start)
        weight = self.root.T @ self.root / xp.where(variance > 0, variance, 1)
        return xp.pad(weight, (0, len(self.moment_names) - len(weight)))
