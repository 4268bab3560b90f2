"""From a problem's arrays to moments of full rank, and their covariance."""

from dataclasses import dataclass, field

import numpy as np
from scipy import linalg, sparse

from bench.messy.oracle.algebra import (
    NEGLIGIBLE,
    Unsolved,
    derivative,
    independent,
    inverse_root,
    span,
)


@dataclass(frozen=True)
class Sample:
    """Observation i has the moments Z_i'(y_i - X_i θ), or Z_i'(y_i - exp(X_i θ)).

    Attributes:
        y: Observations × equations. Only a panel's units have several, padded with zeros.
        x: With regressors on a third axis.
        z: With instruments on a third axis.
        weights: Zero for an observation that is left out.
        cov: "robust", "centred", "homoskedastic", "cluster", "twoway" or "hac".
        groups: The labels in each dimension of clustering.
        lags: Of the Bartlett kernel.
        pattern: H of a panel's first weight, (σ² Σ Z_i'H Z_i)⁻¹.
        transformed: Which of a panel's equations estimate that σ².
        restrictions: Each holds coefficients by name, and the value of their combination.
        has_identity_weight: Whether the first weight is the identity.
    """

    y: np.ndarray
    x: np.ndarray
    z: np.ndarray
    x_names: list[str]
    z_names: list[str]
    weights: np.ndarray
    is_sampled: bool
    cov: str
    groups: list[np.ndarray]
    lags: int = 0
    pattern: np.ndarray | None = None
    transformed: np.ndarray | None = None
    restrictions: list[tuple[dict[str, float], float]] = field(default_factory=list)
    is_exponential: bool = False
    has_identity_weight: bool = False


class Model:
    """Dummies that hold exactly are partialled out, collinear columns dropped and restrictions
    substituted. The regressors and instruments that remain are made orthonormal.

    Attributes:
        names: The parameters that no such dummy changes. They are `offset + loadings @ θ`.
        basis: The given instruments, `z_names`, are the orthonormal ones times this.
        kernel: K in A = g'K g.
        efficient: Which of `z_names` enter an efficient weight.
    """

    def __init__(self, sample: Sample, imposes_dummies: bool = True) -> None:
        self.sample, self.is_used = sample, sample.weights > 0
        self.weights = sample.weights.astype(float)
        if sample.is_sampled:
            self.weights /= self.weights[self.is_used].mean()
        self.nobs = self.weights.sum()
        self.kernel = self._kernel()
        self.clusters = min((len(set(g[self.is_used])) for g in sample.groups), default=None)

        # From here a row is one equation of one observation.
        self.mass = np.repeat(self.weights, sample.y.shape[1])
        self.scale = np.sqrt(self.mass / self.nobs)[:, None]
        y, x, z = (
            np.where(self.mass[:, None] > 0, array.reshape(len(self.mass), -1), 0)
            for array in (sample.y, sample.x, sample.z)
        )
        self.dummies = self._exact_dummies(x, z) if imposes_dummies else np.zeros((len(x), 0))
        self.y = y[:, 0] if sample.is_exponential else self._partial(y)[:, 0]
        if sample.is_exponential and np.any(self.y @ self.dummies <= 0):
            raise Unsolved("a dummy separates the outcome")
        self._set_regressors(x)
        self._set_instruments(z)
        self.efficient = self._well_supported()

    def _kernel(self) -> sparse.csr_array:
        sample, weights = self.sample, self.weights
        if sample.groups:
            linked = np.any([g[:, None] == g for g in sample.groups], axis=0)
        elif sample.cov == "hac":
            time = np.arange(len(weights))
            linked = np.maximum(1 - np.abs(time[:, None] - time) / (sample.lags + 1), 0)
        else:
            return sparse.diags_array(weights**2 if sample.is_sampled else weights).tocsr()
        return sparse.csr_array(linked * np.outer(weights, weights))

    def cluster_members(self) -> np.ndarray:
        """Clusters × observations, in the first dimension of clustering."""
        labels = self.sample.groups[0]
        return (np.unique(labels[self.is_used])[:, None] == labels) * self.is_used * 1.0

    def _exact_dummies(self, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The dummies for one row or one cluster that both regressors and instruments span."""
        spans = span(x), span(z)
        leverage = np.min([np.sum(basis**2, axis=1) for basis in spans], axis=0)
        dummies = np.arange(len(x))[:, None] == np.flatnonzero(leverage > 1 - NEGLIGIBLE)
        if self.sample.cov == "cluster":
            members = np.repeat(self.cluster_members(), self.sample.y.shape[1], axis=1)
            explained = np.min([np.sum((members @ b) ** 2, axis=1) for b in spans], axis=0)
            is_spanned = explained > (1 - NEGLIGIBLE) * members.sum(axis=1)
            dummies = np.column_stack([dummies, members[is_spanned].T])
        return dummies[:, independent(dummies * 1.0)] * 1.0

    def _partial(self, columns: np.ndarray) -> np.ndarray:
        weighted = self.dummies.T * self.mass
        return columns - self.dummies @ np.linalg.solve(weighted @ self.dummies, weighted @ columns)

    def _beyond_dummies(self, columns: np.ndarray) -> np.ndarray:
        return independent(np.column_stack([self.dummies, columns]))[self.dummies.shape[1] :]

    def _set_regressors(self, x: np.ndarray) -> None:
        all_names = np.array(self.sample.x_names)
        keep = self._beyond_dummies(x)
        names = all_names[keep].tolist()
        offset, free = self._substitution(names)
        partialled = self._partial(x[:, keep])
        triangle = np.linalg.qr(self.scale * partialled @ free)[1]
        loadings = free @ np.linalg.inv(triangle)
        self.index, self.x = partialled @ offset, partialled @ loadings

        # A coefficient is comparable if its regressor has no part in forming a dummy.
        distinct = independent(x)
        lengths = np.linalg.norm(x[:, distinct], axis=0)
        parts = linalg.lstsq(x[:, distinct] / lengths, np.column_stack([self.dummies, 0 * self.y]))
        involved = all_names[distinct][np.abs(parts[0]).max(axis=1) > 1e-6]
        is_shown = ~np.isin(names, involved)
        self.names = np.array(names)[is_shown].tolist()
        self.offset, self.loadings = offset[is_shown], loadings[is_shown]

    def _substitution(self, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """A point that satisfies the restrictions, and the directions that keep them."""
        identity, restrictions = np.eye(len(names)), self.sample.restrictions
        if not restrictions:
            return np.zeros(len(names)), identity
        matrix = np.array([[terms.get(name, 0.0) for name in names] for terms, _ in restrictions])
        offset = np.linalg.pinv(matrix) @ [value for _, value in restrictions]
        is_bound = matrix.any(axis=0)
        within = identity[:, is_bound] @ linalg.null_space(matrix[:, is_bound])
        return offset, np.column_stack([identity[:, ~is_bound], within])

    def _set_instruments(self, z: np.ndarray) -> None:
        keep, pattern = self._beyond_dummies(z), self.sample.pattern
        shape = (*self.sample.y.shape, -1)
        if pattern is not None:
            # A difference of two equations in levels can repeat a transformed equation.
            effective = pattern @ self._partial(z[:, keep]).reshape(shape)
            keep[keep] = independent(effective.reshape(len(z), -1))
        self.z_names = np.array(self.sample.z_names)[keep].tolist()
        partialled = self._partial(z[:, keep])
        self.basis = np.linalg.qr(self.scale * partialled)[1]
        self.given_z = partialled.reshape(shape)
        self.z = linalg.solve_triangular(self.basis.T, partialled.T, lower=True).T.reshape(shape)
        self.own_grams = self.z.mT @ (self.z if pattern is None else pattern @ self.z)
        self.gram = np.tensordot(self.weights, self.own_grams, 1)

    def _well_supported(self) -> np.ndarray:
        """All the moments, less those that make A singular by resting on too few units."""
        everything = np.ones(len(self.z_names), bool)
        units = self.cluster_members() if self.sample.cov == "cluster" else np.diag(self.is_used)
        # Rank and leverage are the same for almost all residuals.
        residuals = np.random.default_rng(0).normal(size=self.sample.y.shape)
        sums = span(units @ np.einsum("nrm,nr->nm", self.z, residuals))
        if sums.shape[1] in (len(everything), units.any(axis=1).sum()):
            return everything
        is_thin = np.sum(sums**2, axis=1) > 1 - NEGLIGIBLE
        elsewhere = self.given_z[units[~is_thin].any(axis=0)]
        return independent(elsewhere.reshape(-1, len(everything)))

    def directions(self, chosen: np.ndarray) -> np.ndarray:
        """An orthonormal basis of some of the given moments."""
        return np.eye(len(chosen)) if chosen.all() else np.linalg.qr(self.basis[:, chosen])[0]

    def residuals(self, theta: np.ndarray) -> np.ndarray:
        mean = self.index + self.x @ theta
        if self.sample.is_exponential:
            mean = np.exp(mean)
            # Concentrate each dummy out: its rows' means add up to their outcomes.
            ratios = ((self.mass * self.y) @ self.dummies) / ((self.mass * mean) @ self.dummies)
            mean = mean * (1 + self.dummies @ (ratios - 1))
        return (self.y - mean).reshape(self.sample.y.shape)

    def moments(self, theta: np.ndarray) -> np.ndarray:
        """g, with a row for each observation."""
        return np.einsum("nrm,nr->nm", self.z, self.residuals(theta))

    def total(self, theta: np.ndarray) -> np.ndarray:
        return self.weights @ self.moments(theta)

    def jacobian(self, theta: np.ndarray) -> np.ndarray:
        return derivative(self.total, theta)

    def spread(self, rows: np.ndarray) -> np.ndarray:
        """The variance of the weighted sum of the rows."""
        if self.sample.cov == "centred":
            rows = rows - self.weights @ rows / self.nobs
        return rows.T @ (self.kernel @ rows)

    def variance(self, theta: np.ndarray) -> np.ndarray:
        """A."""
        if self.sample.cov == "homoskedastic":
            return self.weights @ self.residuals(theta)[:, 0] ** 2 / self.nobs * self.gram
        return self.spread(self.moments(theta))

    def variance_shares(self, theta: np.ndarray, pull: np.ndarray) -> np.ndarray:
        """∂(λ'Aλ)/∂f_i, where f_i is how often observation i is drawn."""
        if self.sample.cov == "homoskedastic":
            squares = self.residuals(theta)[:, 0] ** 2
            variance, length = self.weights @ squares / self.nobs, pull @ self.gram @ pull
            through_variance = (squares - variance) * length / self.nobs
            return self.weights * (through_variance + variance * (self.own_grams @ pull @ pull))
        values = self.moments(theta) @ pull
        if self.sample.cov != "centred":
            return values * (self.kernel @ values)
        values = values - self.weights @ values / self.nobs
        linked = self.kernel @ values
        return values * (linked - 2 * self.weights * linked.sum() / self.nobs)

    def efficient_root(self, variance: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """R with R'R the inverse variance of the chosen moments, and zero for the others."""
        directions = self.directions(chosen)
        return inverse_root(directions.T @ variance @ directions) @ directions.T
