"""A dynamic panel made ready for a fit: its sample, its instruments and its first step."""

import dataclasses
import itertools

import numpy as np

from gmmjax._covariance.capabilities import label_sources
from gmmjax._errors import InputError, listing
from gmmjax._numerics.arrays import float_type, is_traced, namespace
from gmmjax._numerics.collinearity import Straightened
from gmmjax._numerics.linalg import gram_whitener
from gmmjax._numerics.machine import available_bytes
from gmmjax._typing import AnyArray
from gmmjax.models import _formula
from gmmjax.models._formula import INTERCEPT, Terms
from gmmjax.models._formulas.matrices import Design
from gmmjax.models._notes import near_collinearity_note
from gmmjax.models._options import FitOptions
from gmmjax.models._panel import instruments
from gmmjax.models._panel.equations import (
    InstrumentGroup,
    StackedEquations,
    Units,
    early_differences,
)
from gmmjax.models._panel.first_step import FirstStep, PanelLayout
from gmmjax.models._panel.grid import Panel
from gmmjax.models._panel.independence import PanelColumns
from gmmjax.models._panel.operators import panel_terms
from gmmjax.models._panel.settings import PanelSettings, Placement, lag_range, lag_sets

_MATRICES_HELD = 10  # at one time, with a row and a column for each instrument
_FEWER_INSTRUMENTS = "Pass collapse=True, or set lag limits in `gmm`, as in (2, 4)."


class PreparedPanel:
    """A dynamic panel's sample, instruments and one-step estimate.

    Collinear columns and units without usable rows are dropped. With traced data they cannot be
    found: such units then add zeros, and `fit` leaves out redundant moments.

    Attributes:
        first_period: The first period in which the equation can be evaluated.
        kept: The units of the panel that enter.
        weights: The kept units' weights. They add up to the number of units.
        frequencies: How many units each stands for.
        clusters: The kept units' cluster labels, or `None`.
        gram: Σ Z_i'H Z_i / n.
        root: R, such that R'R is the inverse of `gram`.
        cross: Σ Z_i'(X_i, y_i) / n.
        directions: Its columns combine the regressors into ones that are far from collinear.
        mixing: Its rows combine the moments that were asked for into those that are used, or
            `None` if they are the same.
    """

    def __init__(
        self,
        panel: Panel,
        settings: PanelSettings,
        options: FitOptions,
        is_efficient: bool,
    ) -> None:
        self.panel, self.settings, self.is_sampled = panel, settings, options.is_sampled
        self.notes: list[str] = []
        self.outcome = panel.design(settings.equation.outcome, single=True)
        self.regressors = panel.design(settings.equation.exogenous).without_intercept()
        # With an intercept, categories lose their first level.
        terms = {key: (_formula.CONSTANT, *panel_terms(key)) for key in settings.iv}
        standard = {key: panel.design(own).without_intercept() for key, own in terms.items()}
        self.equations = StackedEquations(
            settings.orthogonal, settings.system, np.zeros((0, len(panel.periods)))
        )
        usable = self._choose_sample([self.outcome, self.regressors, *standard.values()], options)

        first = panel.depth(_formula.union(*settings.equation, *terms.values()))
        first = first if is_traced(usable) else int(usable.any(axis=0).argmax())
        self.first_period = first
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
            nonlinear=self._ahn_schmidt_selection(usable, first) if settings.ahn_schmidt else None,
        )
        y, x = self._filled(self.outcome, usable), self._filled(self.regressors, usable)
        self.units = Units(y[:, 0], x, usable, builder.sources)
        if is_efficient:
            self._check_instrument_count()
        self._check_memory()
        self._take_first_step()

    def _filled(self, design: Design, usable: AnyArray) -> AnyArray:
        """A design's values for the kept units, with zeros in the periods that are not usable."""
        xp = namespace((design.values, usable))
        return xp.where(usable[:, None] > 0, design.values[self.kept], 0)

    def _choose_sample(self, designs: list[Design], options: FitOptions) -> AnyArray:
        """Set the kept units with their weights and clusters, and return the indicator of their
        usable periods."""
        weights, sources = self.panel.unit_weights(options.weights), label_sources(options.cov)
        clusters = self.panel.unit_clusters(sources[0]) if sources else None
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
            self._note_dropped(usable, rows, self.kept)
        # With sampling weights, a traced unit that has no usable row must not count as observed.
        has_rows = (usable if self.settings.system else rows).any(axis=1)
        self.weights = options.normalised(
            (weights * has_rows if self.is_sampled else weights)[self.kept]
        )
        self.frequencies = options.frequencies(self.weights)
        self.clusters = None if clusters is None else clusters[self.kept]
        self.transformed_rows = self.frequencies @ rows[self.kept].sum(axis=1)
        in_levels = self.frequencies @ usable[self.kept].sum(axis=1)
        self.observations = in_levels if self.settings.system else self.transformed_rows
        return usable[self.kept]

    def _note_dropped(self, usable: AnyArray, rows: AnyArray, kept: AnyArray) -> None:
        panel = self.panel
        total = panel.present.size if panel.position is None else panel.table.rows
        used_up = 0 if self.settings.system else usable.sum() - rows.sum()
        losses = {
            "rows that lack a lag, a value or a weight": total - usable.sum(),
            "rows used up by the transformation": used_up,
            "units left with no rows": (~kept).sum(),
        }
        if dropped := [f"{count:,.0f} {what}" for what, count in losses.items() if count]:
            self.notes.append(f"Dropped: {'; '.join(dropped)}.")
        if empty := [panel.periods[t] for t in np.flatnonzero(~panel.present.any(axis=0))]:
            self.notes.append(f"No unit has a row in these periods: {listing(empty)}.")

    def _gmm_design(self, terms: Terms) -> Design:
        """The design of one key of `gmm`: a numeric variable, or a product, which has a column for
        each level of any categorical factor."""
        is_product = len(terms) == 1 and len(terms[0].factors) > 1
        return self.panel.design(terms, single=not is_product)

    def _check_lags(self, key: str, design: Design, lags: range, only: Placement | None) -> None:
        """Refuse lags of the dependent variable that are correlated with the error."""
        if only == "levels" and not self.settings.system:
            raise InputError('An instrument for the "levels" equation needs system=True.')
        if design.names != self.outcome.names:
            return
        if only == "levels" and lags.start < 1:
            raise InputError(
                f"The current change in {key!r} is correlated with the error, since it is the "
                "dependent variable. Start its lags at 1."
            )
        if only != "levels" and lags.start < 2:
            raise InputError(
                f"Lags of {key!r} below 2 are correlated with the transformed error, since it "
                f"is the dependent variable. Write gmm={{{key!r}: (2, None)}}."
            )

    def _add_gmm(self, builder: instruments.InstrumentBuilder) -> None:
        for key, given in self.settings.gmm.items():
            terms, listed = panel_terms(key), len(builder.added)
            design = self._gmm_design(terms)
            for limits, only in lag_sets(key, given):
                lags = lag_range(key, limits, len(self.panel.periods))
                self._check_lags(key, design, lags, only)
                for name, values in zip(
                    design.names, design.values[self.kept].swapaxes(0, 1), strict=True
                ):
                    collapse = key in self.settings.collapse
                    builder.add_gmm(name, values, self.panel.depth(terms), lags, collapse, only)
            if len(builder.added) == listed:
                self.notes.append(
                    f"No instrument comes from {key!r}: the panel is too short for its lags."
                )

    def _add_deterministic(
        self, builder: instruments.InstrumentBuilder, first: int
    ) -> dict[str, np.ndarray]:
        """Add the intercept and time dummies as instruments, and return each one's value in every
        period."""
        settings, periods = self.settings, self.panel.periods
        dummies: dict[str, np.ndarray] = {}
        if settings.system and _formula.CONSTANT in settings.equation.exogenous:
            dummies[INTERCEPT] = np.ones(len(periods))
            builder.add_deterministic(
                instruments.INTERCEPT_GROUP, INTERCEPT, dummies[INTERCEPT], transformed=False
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

    def _ahn_schmidt_selection(self, usable: AnyArray, first: int) -> np.ndarray:
        """For each of Ahn and Schmidt's moments, an indicator of the differences that it adds
        up."""
        count = usable.shape[1]
        exists: AnyArray = (np.arange(count - 1) >= first) & (np.arange(count - 1) < count - 2)
        if not is_traced(usable):
            exists = np.asarray(early_differences(np.arange(count), usable).any(axis=0))
        if not exists.any():
            raise InputError(
                "Ahn and Schmidt's moments need a unit with three periods in which the equation "
                "can be evaluated. Use fewer lags, or ahn_schmidt=False."
            )
        gmm, collapsed = self.settings.gmm, self.settings.collapse
        is_collapsed = bool(gmm) and len(collapsed) == len(gmm)
        return np.array([exists], float) if is_collapsed else np.eye(count - 1)[exists]

    @property
    def _columns(self) -> PanelColumns:
        return PanelColumns(self.equations, self.units, self.weights)

    def too_many_instruments(self, count: int, is_lower_bound: bool = False) -> str | None:
        """The message for more instruments than units or clusters, or `None` if `count` is not too
        many."""
        available, what = len(self.weights), "units"
        if self.clusters is not None and not is_traced(self.clusters):
            available, what = len(np.unique(self.clusters)), "clusters"
        if count <= max(available, len(self.names)) or available <= 1:
            return None
        number = f"at least {count}" if is_lower_bound else count
        return (
            f"There are {number} instruments for {available} {what}, so "
            "the moments' covariance has no inverse: two-step estimates and Hansen's test do not "
            f"exist. {_FEWER_INSTRUMENTS}"
        )

    def _check_memory(self) -> None:
        count = len(self.equations.instruments)
        needed = _MATRICES_HELD * count**2 * float_type().itemsize
        if needed > available_bytes():
            raise InputError(
                f"The matrices of {count:,} instruments need about {needed / 1e9:,.1f} GB of "
                f"memory and there are {available_bytes() / 1e9:,.1f} GB. {_FEWER_INSTRUMENTS}"
            )

    def _check_instrument_count(self) -> None:
        """Refuse a count that is surely too large, before making matrices that grow as T⁴."""
        listed = len(self.equations.instruments)
        if not self.too_many_instruments(listed):
            return
        count = listed
        if not is_traced((self.units, self.weights)):
            count = self._columns.min_independent_instruments()
        if message := self.too_many_instruments(count, is_lower_bound=count < listed):
            raise InputError(message)

    def _cross_products(self) -> list[AnyArray]:
        pattern = self.equations.error_covariance(self.settings.first_weight)
        products = self.equations.cross_products(self.units, self.weights, pattern)
        return [product / self.weights.sum() for product in products]

    def _take_first_step(self) -> None:
        self.gram, self.cross, variables = self._cross_products()
        self.directions, self.is_ill_conditioned = np.eye(len(self.names)), False
        self.mixing: np.ndarray | None = None
        if not is_traced((self.gram, self.cross)):
            self._drop_regressors(np.asarray(variables[:-1, :-1]))
            self._drop_instruments()
        self.root = gram_whitener(self.gram)
        layout = PanelLayout(
            self.equations, self.equations.error_covariance(self.settings.first_weight)
        )
        self.first_step = FirstStep(self.units, self.directions, layout)
        self.start = self.first_step.estimate(self.cross, self.root)

    def _drop_regressors(self, gram: np.ndarray) -> None:
        """Drop the regressors that do not vary or are collinear, with a note."""
        x, count = self.units.x, self.units.x.shape[1]
        noise = (100 * np.finfo(float).eps) ** 2 * np.einsum("nkt,nkt->k", x, x) / len(x)
        varies = gram.diagonal() > np.pad(noise, (0, len(gram) - count))
        # Of collinear regressors, time effects are dropped first and the intercept last.
        order = np.argsort([name != INTERCEPT for name in self.names], kind="stable")
        order = order[varies[order]]
        collinearity = self._columns.regressors(gram, order)
        keep, mixing = np.zeros_like(varies), np.eye(len(gram))
        keep[order], mixing[np.ix_(order, order)] = collinearity
        names = np.array(self.names)
        for dropped, reason in (
            (~varies, "no variation is left"),
            (varies & ~keep, "they are collinear"),
        ):
            if dropped.any():
                self.notes.append(
                    f"Regressors dropped because {reason}: {listing(names[dropped])}."
                )
        if not keep.any():
            raise InputError("No regressor varies over time within units. Add one that does.")
        self.directions = mixing[np.ix_(keep, keep)].T
        self.is_ill_conditioned = collinearity.is_needed
        self.names, self.cross = names[keep].tolist(), self.cross[:, np.append(keep, True)]
        self.units = self.units._replace(x=x if keep[:count].all() else x[:, keep[:count]])
        deterministic = self.equations.deterministic[keep[count:]]
        self.equations = dataclasses.replace(self.equations, deterministic=deterministic)

    def _drop_instruments(self) -> None:
        """Drop the instruments that are zero or collinear, with a note."""
        pattern = self.equations.error_covariance(self.settings.first_weight)
        collinearity = self._columns.instruments(np.asarray(self.gram), pattern)
        keep, candidates = collinearity.keep, self.equations.instruments
        is_zero = self.gram.diagonal() == 0
        for dropped, reason in ((is_zero, "always zero"), (~keep & ~is_zero, "collinear")):
            if dropped.any():
                names = listing((z.name for z in itertools.compress(candidates, dropped)), 4)
                self.notes.append(f"Instruments dropped as {reason} ({dropped.sum()}): {names}.")
        if collinearity.is_needed:
            self._orthogonalise_instruments(collinearity)
            return
        self.gram, self.cross = self.gram[np.ix_(keep, keep)], self.cross[keep]
        remaining = list(itertools.compress(candidates, keep))
        self.equations = dataclasses.replace(self.equations, instruments=remaining)

    def _orthogonalise_instruments(self, collinearity: Straightened) -> None:
        """Replace each nearly collinear instrument by its residual, with sources of its own.
        Otherwise the first weight would have no correct digit."""
        (keep, mixing), candidates = collinearity, list(self.equations.instruments)
        self.notes.append(near_collinearity_note([z.name for z in candidates], collinearity))
        changed = np.flatnonzero(keep & np.tril(mixing, -1).any(axis=1))
        residuals = self._columns.combinations(mixing[changed])
        rows, stored = self.equations.rows, self.units.sources.shape[1]
        for position, j in enumerate(changed):
            cells = {row: stored + position * rows + row for row in range(rows)}
            candidates[j] = candidates[j]._replace(cells=cells)
        sources = np.hstack([self.units.sources, residuals.reshape(len(residuals), -1)])
        order = sorted(np.flatnonzero(keep), key=lambda j: len(candidates[j].cells) > 1)
        self.units = self.units._replace(sources=sources)
        remaining = [candidates[j] for j in order]
        self.equations = dataclasses.replace(self.equations, instruments=remaining)
        self.mixing = np.eye(len(self.moment_names))
        self.mixing[: len(order), : len(order)] = mixing[np.ix_(order, order)]
        self.gram, self.cross, _ = self._cross_products()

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
            for selection in self.equations.nonlinear:
                label = (
                    self.panel.periods[selection.argmax() + 1] if selection.sum() == 1 else "all"
                )
                names.append(f"{instruments.NONLINEAR_GROUP}:{label}")
        return names

    def error_variance(self, theta: AnyArray) -> AnyArray:
        """σ² from the transformed residuals."""
        return self.first_step.error_variance(theta, self.weights, self.transformed_rows)

    def first_weight(self) -> AnyArray:
        return self.first_step.weight(self.root, self.error_variance(self.start))
