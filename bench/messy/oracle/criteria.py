"""What the estimators minimise, on the chi-square scale.

`shares` is the derivative of a criterion in how often each unit is drawn.
"""

import numpy as np

from bench.messy.oracle.algebra import Unsolved, derivative, least_squares, minimise
from bench.messy.oracle.model import Model

GAMMAS = {"el": -1.0, "hellinger": -0.5, "et": 0.0, "etel": 0.0}


class Quadratic:
    """s'W s, for a fixed W = R'R."""

    def __init__(self, model: Model, root: np.ndarray) -> None:
        self.model, self.root = model, root

    def __call__(self, theta: np.ndarray) -> float:
        return np.sum((self.root @ self.model.total(theta)) ** 2)

    def minimum(self, start: np.ndarray, directions: np.ndarray) -> np.ndarray:
        return least_squares(lambda t: self.root @ self.model.total(t), start, directions)


class Continuous:
    """s'A⁻¹s for the chosen moments, with A at the same θ."""

    def __init__(self, model: Model, chosen: np.ndarray) -> None:
        self.model, self.directions = model, model.directions(chosen)

    def pull(self, theta: np.ndarray, weighted_at: np.ndarray) -> np.ndarray:
        """A⁻¹s."""
        variance = self.directions.T @ self.model.variance(weighted_at) @ self.directions
        total = self.model.total(theta) @ self.directions
        return self.directions @ np.linalg.solve(variance, total)

    def held(self, theta: np.ndarray, weighted_at: np.ndarray) -> float:
        return self.model.total(theta) @ self.pull(theta, weighted_at)

    def __call__(self, theta: np.ndarray) -> float:
        return self.held(theta, theta)

    def minimum(self, start: np.ndarray, directions: np.ndarray) -> np.ndarray:
        return minimise(self, start, directions)

    def shares(self, theta: np.ndarray, weighted_at: np.ndarray) -> np.ndarray:
        model, pull = self.model, self.pull(theta, weighted_at)
        through_total = 2 * model.weights * (model.moments(theta) @ pull)
        return through_total - model.variance_shares(weighted_at, pull)


class Tilted:
    """The likelihood ratio of the EL family (Newey and Smith, 2004; Schennach, 2007).

    Attributes:
        pooling: Makes the units that are tilted from the observations.
        counts: How many observations each unit counts as.
    """

    def __init__(self, model: Model, chosen: np.ndarray, method: str) -> None:
        self.model, self.directions = model, model.directions(chosen)
        self.method, self.gamma = method, GAMMAS[method]
        sample, weights = model.sample, model.weights
        if sample.cov == "cluster":
            self.pooling = model.cluster_members() * weights
            self.counts = np.ones(len(self.pooling))
        elif sample.cov == "hac":
            time, width = np.arange(len(weights)), sample.lags + 1
            first, last = np.flatnonzero(weights)[[0, -1]]
            window = np.abs(time[first : last + 1, None] - time) <= sample.lags / 2
            self.pooling = width * window / np.maximum(window.sum(axis=0), 1) * weights
            self.counts = np.full(len(window), 1 / width)
        elif sample.is_sampled:
            self.pooling = np.diag(weights)[model.is_used]
            self.counts = np.ones(len(self.pooling))
        else:
            self.pooling = np.eye(len(weights))[model.is_used]
            self.counts = weights[model.is_used]
        self.multipliers = np.zeros(self.directions.shape[1])

    def units(self, theta: np.ndarray) -> np.ndarray:
        return self.pooling @ self.model.moments(theta)

    def _rho(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """ρ, -ρ' and -ρ''. Outside its domain ρ is -∞."""
        if self.gamma == 0:
            return 1 - np.exp(v), np.exp(v), np.exp(v)
        base = 1 + self.gamma * v
        if base.min() <= 0:
            return np.full_like(v, -np.inf), base, base
        mass = base ** (1 / self.gamma)
        rho = np.log(base) if self.gamma == -1 else (1 - base * mass) / (self.gamma + 1)
        return rho, mass, mass / base

    def _tilt(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The units' chosen moments, and λ'g at the λ that maximises Σ ρ, by Newton's method."""
        units, multipliers = self.units(theta) @ self.directions, self.multipliers
        if not self.counts @ self._rho(units @ multipliers)[0] > 0:
            multipliers = 0 * multipliers
        for _ in range(40):
            rho, mass, curvature = self._rho(units @ multipliers)
            gradient = (self.counts * mass) @ units
            step = -np.linalg.solve((units.T * self.counts * curvature) @ units, gradient)
            if np.abs(units @ step).max() < 1e-7:
                self.multipliers = multipliers + step
                return units, units @ self.multipliers
            floor = self.counts @ rho - 1e-10
            while self.counts @ self._rho(units @ (multipliers + step))[0] < floor:
                step = step / 2
            multipliers = multipliers + step
        raise Unsolved("zero is outside the convex hull")

    def __call__(self, theta: np.ndarray) -> float:
        _, v = self._tilt(theta)
        if self.method == "etel":
            return -2 * self.counts @ (v - np.log(self.counts @ np.exp(v) / self.counts.sum()))
        return 2 * self.counts @ self._rho(v)[0]

    def minimum(self, start: np.ndarray, directions: np.ndarray) -> np.ndarray:
        return minimise(self, start, directions)

    def implied(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """G and A under the implied probabilities."""
        mass = self.counts * self._rho(self._tilt(theta)[1])[1]
        mass *= self.counts.sum() / mass.sum()
        units = self.units(theta)
        return derivative(lambda t: mass @ self.units(t), theta), (units.T * mass) @ units

    def shares(self, theta: np.ndarray) -> np.ndarray:
        units, v = self._tilt(theta)
        if self.method != "etel":
            return 2 * self._rho(v)[0]
        # ETEL's λ does not optimise its criterion, so the change in λ counts too.
        ratios = np.exp(v) * self.counts.sum() / (self.counts @ np.exp(v))
        curvature = (units.T * self.counts * ratios) @ units
        through_tilt = ratios * (units @ np.linalg.solve(curvature, self.counts @ units))
        return 2 * (ratios - 1 - np.log(ratios) + through_tilt)
