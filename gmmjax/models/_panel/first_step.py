"""The first step of a dynamic panel, as a function of the units' weights."""

import dataclasses
import functools
import pickle

import equinox as eqx
import numpy as np

from gmmjax._numerics import least_squares
from gmmjax._numerics.arrays import namespace
from gmmjax._numerics.linalg import gram_whitener
from gmmjax._typing import AnyArray
from gmmjax.models._panel.equations import StackedEquations, Units


@dataclasses.dataclass(frozen=True, eq=False)
class PanelLayout:
    """The equations and the error covariance H, hashable so that equal layouts share compiled
    programs."""

    equations: StackedEquations
    pattern: np.ndarray

    @functools.cached_property
    def _key(self) -> bytes:
        equations = self.equations
        cells = [list(z.cells.items()) for z in equations.instruments]
        arrays = (equations.deterministic, equations.nonlinear, self.pattern)
        values = [None if x is None else x.tolist() for x in arrays]
        return pickle.dumps((equations.orthogonal, equations.system, cells, values))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PanelLayout) and self._key == other._key


class FirstStep(eqx.Module):
    """The one-step estimator. Calling it with the units' weights gives the first weight matrix,
    which influence functions and refits on other units must estimate again.

    Attributes:
        directions: Its columns combine the regressors into ones that are far from collinear.
    """

    units: Units
    directions: AnyArray
    layout: PanelLayout = eqx.field(static=True)

    def estimate(self, cross: AnyArray, root: AnyArray) -> AnyArray:
        """The one-step estimate of θ, from Σ Z_i'(X_i, y_i) / n and the root of the weight
        matrix."""
        mean, jacobian = cross[:, -1], -cross[:, :-1] @ self.directions
        return self.directions @ least_squares.least_quadratic(mean, jacobian, root).step

    def error_variance(self, theta: AnyArray, weights: AnyArray, rows: AnyArray) -> AnyArray:
        """σ² from the transformed residuals, of which there are `rows`."""
        equations = self.layout.equations
        levels = equations.residuals(theta, self.units)
        squares = equations.transformed(levels, self.units.usable) ** 2
        return weights @ squares.sum(axis=1) / (self.layout.pattern[0, 0] * rows)

    def weight(self, root: AnyArray, variance: AnyArray) -> AnyArray:
        """(σ² Σ Z_i'H Z_i / n)⁻¹, with no weight on any nonlinear moments."""
        xp, nonlinear = namespace((root, variance)), self.layout.equations.nonlinear
        weight = root.T @ root / xp.where(variance > 0, variance, 1)
        return xp.pad(weight, (0, 0 if nonlinear is None else len(nonlinear)))

    def __call__(self, weights: AnyArray) -> AnyArray:
        equations = self.layout.equations
        shares = weights / weights.sum()
        gram, cross, _ = equations.cross_products(self.units, shares, self.layout.pattern)
        root = gram_whitener(gram)
        rows = shares @ equations.has_transformed(self.units.usable).sum(axis=1)
        return self.weight(root, self.error_variance(self.estimate(cross, root), shares, rows))
