"""Estimates, their covariances and J."""

from functools import cached_property

import numpy as np
from scipy import linalg

from bench.messy.oracle.algebra import (
    Unsolved,
    derivative,
    hessian,
    inverse_root,
    second_derivative,
)
from bench.messy.oracle.criteria import GAMMAS, Continuous, Quadratic, Tilted
from bench.messy.oracle.model import Model, Sample

EFFICIENT = ("twostep", "iterated", "cue", *GAMMAS)


def _tikhonov_root(matrix: np.ndarray, penalty: float) -> np.ndarray:
    scale = 1 / np.sqrt(len(matrix) * np.diag(matrix))
    values, vectors = np.linalg.eigh(matrix * np.outer(scale, scale))
    damped = np.maximum(values, 0) / (values**2 + penalty)
    return np.sqrt(damped)[:, None] * vectors.T * scale


class Solution:
    """A fit. `start` moves the search of an iterated, CUE or EL estimate.

    Attributes:
        first: The first step's estimate.
        root: R, with R'R the last weight.
        criterion: What the last step minimises.
    """

    def __init__(self, sample: Sample, method: str, start: np.ndarray | None = None) -> None:
        self.method = method
        # Under homoskedasticity a dummy's moment has a variance, and only S⁻¹ makes it hold.
        imposes = not (self.has_own_weight and sample.cov == "homoskedastic")
        self.model = model = Model(sample, imposes)
        self.axes = np.eye(model.x.shape[1])
        self.first_root = self._first_root()
        self.first = Quadratic(model, self.first_root).minimum(0 * self.axes[0], self.axes)
        self.theta, self.root = self.first, self.first_root
        if method == "liml":
            self._take_k_class()
        elif method != "onestep":
            self._update(self.first)
        if start is not None:
            self.theta = start
        if method == "iterated":
            self._iterate()

        self.criterion = Quadratic(model, self.root)
        if self.is_profiled:
            self.criterion = self.criterion_of(model.efficient)
            self.theta = self.criterion.minimum(self.theta, self.errors_at(self.theta))
        if method in GAMMAS:
            self.jacobian, self.variance = self.criterion.implied(self.theta)
        else:
            self.jacobian, self.variance = model.jacobian(self.theta), model.variance(self.theta)
        if self.is_profiled:
            self.root = model.efficient_root(self.variance, model.efficient)
        self.influence = linalg.pinv(self.root @ self.jacobian, rtol=0) @ self.root  # M
        self.df = int(model.efficient.sum()) - len(self.theta)

    @property
    def is_profiled(self) -> bool:
        return self.method == "cue" or self.method in GAMMAS

    @property
    def has_own_weight(self) -> bool:
        return self.method in ("diagonal", "regularized")

    def criterion_of(self, chosen: np.ndarray) -> Continuous | Tilted | Quadratic:
        """The efficient criterion of some of the moments."""
        if self.method in GAMMAS:
            return Tilted(self.model, chosen, self.method)
        if self.method == "cue":
            return Continuous(self.model, chosen)
        variance = self.model.variance(self.weighted_at)
        return Quadratic(self.model, self.model.efficient_root(variance, chosen))

    def errors_at(self, theta: np.ndarray) -> np.ndarray:
        """Directions that are an efficient standard error long."""
        model = self.model
        root = model.efficient_root(model.variance(theta), model.efficient)
        slopes = root @ model.jacobian(theta)
        return inverse_root(slopes.T @ slopes).T

    def _first_root(self) -> np.ndarray:
        model = self.model
        if model.sample.has_identity_weight:
            return model.basis.T / np.sqrt(model.nobs)
        return self._own_root(model.gram) if self.has_own_weight else inverse_root(model.gram)

    def _own_root(self, matrix: np.ndarray) -> np.ndarray:
        """The diagonal or regularised weight, which depends on the moments as they were given."""
        model, basis = self.model, self.model.basis
        given = basis.T @ matrix @ basis
        if np.diag(given).min() <= 0:
            raise Unsolved("a moment's variance is negative")
        if self.method == "diagonal":
            return basis.T / np.sqrt(np.diag(given))[:, None]
        return _tikhonov_root(given, penalty=1 / (model.clusters or model.nobs)) @ basis.T

    def _update(self, weighted_at: np.ndarray) -> None:
        model, variance = self.model, self.model.variance(weighted_at)
        if self.has_own_weight:
            self.root = self._own_root(variance)
        else:
            self.root = model.efficient_root(variance, model.efficient)
        self.weighted_at = weighted_at
        self.theta = Quadratic(model, self.root).minimum(weighted_at, self.axes)

    def _iterate(self) -> None:
        for _ in range(60):
            self._update(self.theta)
            if np.linalg.norm(self.theta - self.weighted_at) < 1e-8:
                return
        raise Unsolved("iterated GMM did not settle")

    def _take_k_class(self) -> None:
        model = self.model
        columns = np.column_stack([model.y - model.index, model.x])
        weighted = columns.T * model.weights
        projected = self.first_root @ (weighted @ model.z[:, 0]).T
        total = weighted @ columns
        annihilated = total - projected.T @ projected
        kappa = 1 / linalg.eigvalsh(annihilated, total)[-1]
        self.normal = (total - kappa * annihilated)[1:]
        self.theta = np.linalg.solve(self.normal[:, 1:], self.normal[:, 0])

    @cached_property
    def j(self) -> float | None:
        """The test of all the moments, or `None` if there are too few clusters for it."""
        model = self.model
        if self.method in EFFICIENT:
            return self.criterion(self.theta)
        if model.clusters is not None and model.clusters < model.efficient.sum():
            return None
        root = model.efficient_root(self.variance, model.efficient)
        level, slopes = root @ model.total(self.theta), root @ self.jacobian
        return np.sum((level - slopes @ linalg.lstsq(slopes, level)[0]) ** 2)

    def is_minimum(self) -> bool:
        return np.linalg.eigvalsh(hessian(self.criterion, self.theta))[0] > 0

    def vcov(self, se: str) -> np.ndarray | None:
        """The covariance of θ, or `None` for a form that the oracle lacks."""
        if se == "misspecification":
            return self._misspecification()
        if self.method == "liml":
            return self._k_class_vcov()
        if se == "sandwich":
            return self.influence @ self.variance @ self.influence.T
        root = self.root
        if se == "efficient":
            root = self.model.efficient_root(self.variance, self.model.efficient)
        spread = linalg.pinv(root @ self.jacobian, rtol=0)
        bread = spread @ spread.T
        if se == "windmeijer":
            return self._windmeijer(bread)
        return bread * self._panel_variance() if self.method == "onestep" else bread

    def _panel_variance(self) -> float:
        """The σ² in a panel's first weight."""
        sample, weights = self.model.sample, self.model.weights
        if sample.pattern is None:
            return 1.0
        squares = sample.transformed * self.model.residuals(self.theta) ** 2
        expected = sample.transformed * np.diag(sample.pattern)
        return weights @ squares.sum(axis=1) / (weights @ expected.sum(axis=1))

    def _k_class_vcov(self) -> np.ndarray:
        model, bread = self.model, np.linalg.inv(self.normal[:, 1:])
        if model.sample.cov == "homoskedastic":
            return bread * (model.weights @ model.residuals(self.theta)[:, 0] ** 2) / model.nobs
        influence = bread @ (self.root @ self.jacobian).T @ self.root
        return influence @ self.variance @ influence.T

    def _windmeijer(self, bread: np.ndarray) -> np.ndarray:
        model = self.model
        criterion = Continuous(model, model.efficient)
        change = derivative(lambda t: criterion.pull(self.theta, t), self.weighted_at)
        effect = -bread @ self.jacobian.T @ change
        if self.method == "iterated":
            multiplier = np.linalg.inv(self.axes - effect)
            return multiplier @ bread @ multiplier.T
        first = linalg.pinv(self.first_root @ model.jacobian(self.first), rtol=0) @ self.first_root
        first_vcov = first @ model.variance(self.first) @ first.T
        return bread + effect @ bread + bread @ effect.T + effect @ first_vcov @ effect.T

    def _misspecification(self) -> np.ndarray | None:
        """The variance of Σ ∂θ/∂f_i. By the implicit function theorem each term is minus the
        inverse Hessian of the criterion times the gradient of observation i's share in it."""
        model, theta = self.model, self.theta
        if self.has_own_weight:
            return None
        if self.method in GAMMAS:
            if model.sample.cov == "hac":
                return None
            scores = derivative(self.criterion.shares, theta)
            effects = np.linalg.solve(hessian(self.criterion, theta), scores.T)
            return (effects * self.criterion.counts) @ effects.T
        effects = self._first_effects() if self.method == "onestep" else self._efficient_effects()
        return model.spread(effects.T / np.where(model.is_used, model.weights, 1)[:, None])

    def _first_effects(self) -> np.ndarray:
        model, root = self.model, self.first_root

        def shares(theta: np.ndarray) -> np.ndarray:
            pull = root.T @ root @ model.total(theta)
            through_weight = (
                0 if model.sample.has_identity_weight else model.own_grams @ pull @ pull
            )
            return model.weights * (2 * model.moments(theta) @ pull - through_weight)

        curvature = hessian(Quadratic(model, root), self.first)
        return -np.linalg.solve(curvature, derivative(shares, self.first).T)

    def _efficient_effects(self) -> np.ndarray:
        theta, continuous = self.theta, Continuous(self.model, self.model.efficient)
        curvature = hessian(self.criterion, theta)
        if self.method == "cue":
            scores = derivative(lambda t: continuous.shares(t, t), theta).T
            return -np.linalg.solve(curvature, scores)
        scores = derivative(lambda t: continuous.shares(t, self.weighted_at), theta).T
        through_weight = second_derivative(continuous.held, theta, self.weighted_at)
        if self.method == "iterated":
            return -np.linalg.solve(curvature + through_weight, scores)
        return -np.linalg.solve(curvature, scores + through_weight @ self._first_effects())

    @property
    def estimates(self) -> dict[str, float]:
        values = self.model.offset + self.model.loadings @ self.theta
        return dict(zip(self.model.names, values, strict=True))

    def loadings(self, names: list[str]) -> np.ndarray:
        return self.model.loadings[[self.model.names.index(name) for name in names]]

    def moved(self, values: dict[str, float]) -> tuple[np.ndarray, np.ndarray]:
        """The nearest θ with these values of parameters, and the directions that keep them."""
        errors = self.errors_at(self.theta)
        slopes = self.loadings(list(values)) @ errors
        gaps = [value - self.estimates[name] for name, value in values.items()]
        step = errors @ linalg.pinv(slopes, rtol=1e-9) @ gaps
        return self.theta + step, errors @ linalg.null_space(slopes)
