"""Two-step weights for moments whose covariance cannot be inverted, or should not be."""

import abc
from typing import ClassVar, Literal, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._covariance.base import Covariance
from gmmjax._errors import InputError
from gmmjax._estimators import degeneracy, weight_matrices
from gmmjax._estimators.base import register_as_subclass
from gmmjax._estimators.gmm import TwoStep, TwoWeights
from gmmjax._estimators.plans import Plan, Screening, partialled
from gmmjax._estimators.steps import Path
from gmmjax._moments.kinds import as_instrumented
from gmmjax._numerics.arrays import diagonal, epsilon, is_traced, positive_or_one, replace
from gmmjax._numerics.linalg import among, inverse, reflect_negative, unit_scale
from gmmjax._problem import Estimate, Problem, Screen
from gmmjax._typing import Matrix, Scalar, Vector


class _Inefficient(TwoWeights):
    """Two steps, with some other function of S in place of its inverse."""

    allows_any_basis: ClassVar[bool] = False

    @property
    def accepts_first_weight(self) -> bool:
        # A model's first weight inverts a matrix, which is what these estimators set out to avoid.
        return False

    @abc.abstractmethod
    def root(self, problem: Problem, matrix: Array) -> Array:
        """The root of the weight that stands in for the inverse of `matrix`."""

    @abc.abstractmethod
    def screener(self, problem: Problem) -> Screening | None:
        """The function that screens the moments after the first step, if they are screened."""

    def describe_first(self, problem: Problem) -> str:
        if self.has_default_weight and as_instrumented(problem.moments) is not None:
            return "the same function of Z'Z/n"
        return super().describe_first(problem)

    def plan(self, problem: Problem) -> Plan:
        def reweight(cov: Covariance, moment_cov: Array, screen: Screen) -> Array:
            moment_cov = among(moment_cov, screen.varying)
            if not cov.is_definite:
                moment_cov, _ = reflect_negative(moment_cov)
            return screen.imposing(self.root(problem, moment_cov))

        def of_instruments(gram: Array, screen: Screen) -> Array:
            return self.root(problem, among(partialled(gram, screen), screen.varying_or_thin))

        return Plan(
            updates=1,
            screen=self.screener(problem),
            given=self.given_root(),
            of_instruments=None if self.identity else of_instruments,
            imposes=self.has_default_weight,
            reweight=reweight,
        )


class Diagonal(_Inefficient):
    """Two-step GMM that weights each moment by the inverse of its variance alone: W = diag(S)⁻¹.

    It gives up efficiency to avoid the bias that an estimated S⁻¹ causes in small samples (Altonji
    and Segal, 1996). Its `j_test` allows for the weight, and needs S to have an inverse.

    Args:
        weight: The first step's weight, as for `OneStep`. The default is diag(Z'Z/n)⁻¹ for
            `Instrumented` moments, and the identity otherwise.

    Example:
        >>> import gmmjax as gj, numpy as np
        >>> data = np.array([[1.0, 4.0], [2.0, 6.0], [0.0, 5.0]])
        >>> print(f"{gj.fit(lambda mean, x: x - mean, data, 0, method=gj.Diagonal()).params:.3f}")
        3.000
    """

    @property
    def label(self) -> str:
        return "Diagonally weighted GMM"

    def describe_weight(self, problem: Problem) -> str:
        return f"diag(S)⁻¹ at the first step, whose own weight is {self.describe_first(problem)}"

    def screener(self, problem: Problem) -> Screening | None:
        # With more moments than rows, some are combinations of others in any sample. All are kept.
        return degeneracy.screened if problem.moments.count <= problem.moments.rows else None

    def with_instruments(self, weight: Array) -> Self:
        return self.with_first_weight(weight) if self.has_default_weight else self

    def root(self, problem: Problem, matrix: Array) -> Array:
        return jnp.diag(unit_scale(matrix) * (diagonal(matrix) != 0))


class Regularized(_Inefficient):
    """Two-step GMM with a Tikhonov inverse of S, for many moments or a continuum of them
    (Carrasco and Florens, 2000). It allows more moments than observations.

    The weight is W = D (K² + αI)⁻¹ K D, where K = D S D is scaled to a trace of one. The diagonal
    matrix D standardises the moments, or holds the square roots of the quadrature weights. The
    `j_test` refers n ḡ'Wḡ to the scaled chi-square with its mean and variance (Satterthwaite).

    Args:
        penalty: α. The default is 1/n, or one over the number of clusters, under which the
            effective number of moments, Σ λ²/(λ² + α) over K's eigenvalues, is at most √n / 2.
        quadrature: For a continuum on a grid, the integration weight of each moment.
        weight: The first step's weight, as for `OneStep`. The default is the quadrature weights,
            or else the regularised inverse of Z'Z/n for `Instrumented` moments, or the identity.

    Example:
        >>> import gmmjax as gj, numpy as np
        >>> data = 1 + np.random.default_rng(0).normal(size=(20, 50))
        >>> result = gj.fit(lambda mean, x: x - mean, data, 0, method=gj.Regularized())
        >>> print(f"{result.params:.1f}")
        1.0
    """

    penalty: Scalar | None = None
    quadrature: Vector | None = None
    can_be_stage: ClassVar[bool] = False

    def __init__(
        self,
        penalty: Scalar | None = None,
        *,
        quadrature: Vector | None = None,
        weight: Matrix | Literal["identity"] | None = None,
    ) -> None:
        self.penalty, self.quadrature = penalty, quadrature
        self.weight, self.identity, self.remake = weight, False, None

    @property
    def label(self) -> str:
        return "Regularised GMM"

    @property
    def test_name(self) -> str:
        return "J test with Satterthwaite's degrees of freedom"

    def describe_first(self, problem: Problem) -> str:
        if self.quadrature is not None and self.has_default_weight:
            return "the quadrature's"
        return super().describe_first(problem)

    def describe_weight(self, problem: Problem) -> str:
        size = "n"
        if problem.cov.sampling.has_clusters:
            _, unit_name = problem.cov.max_rank(problem.moments)
            size = unit_name.split()[0]
        penalty = f"penalty 1/{size}" if self.penalty is None else "the given penalty"
        scaling = "standardised" if self.quadrature is None else "quadrature-weighted"
        return (
            f"Tikhonov inverse, with {penalty}, of the {scaling} S at the first step, whose own "
            f"weight is {self.describe_first(problem)}"
        )

    def bind(self, problem: Problem) -> Self:
        return replace(
            super().bind(problem),
            penalty=_checked_positive(self.penalty, (), "`penalty`", "one positive number"),
            quadrature=_checked_positive(
                self.quadrature,
                (problem.moments.count,),
                "`quadrature`",
                f"one positive weight for each of the {problem.moments.count} moments",
            ),
        )

    def given_root(self) -> Array | None:
        if self.quadrature is not None and self.has_default_weight:
            return jnp.diag(jnp.sqrt(jnp.asarray(self.quadrature)))
        return super().given_root()

    def screener(self, problem: Problem) -> Screening:
        return degeneracy.own_moments_only

    def search(self, problem: Problem) -> Path:
        # Its screening is so cheap to compile that it is always included.
        return super().search(replace(problem, handles_degeneracy=True))

    def _penalty(self, problem: Problem) -> Array:
        if self.penalty is not None:
            return jnp.asarray(self.penalty)
        return 1 / problem.cov.sampling.sample_size(problem.moments)

    def root(self, problem: Problem, matrix: Array) -> Array:
        count = len(matrix)
        scale = (
            unit_scale(matrix)
            if self.quadrature is None
            else jnp.sqrt(jnp.asarray(self.quadrature))
        )
        scale = scale / jnp.sqrt(positive_or_one(scale**2 @ diagonal(matrix)))
        # λ / (λ² + α) is the real part of 1 / (λ + i√α), which does not square the condition
        # number. The real shift outweighs rounding, so that the root exists and is smooth.
        shift = max(16 * (8 + count) * epsilon(), 2e-12) + 1j * jnp.sqrt(self._penalty(problem))
        weight = inverse(matrix * scale * scale[:, None] + shift * jnp.eye(count)).real
        return weight_matrices.root_of(weight) * scale

    def estimate(self, problem: Problem, searched: Path) -> Estimate:
        estimate = super().estimate(problem, searched)
        root, whitened = estimate.root, estimate.root @ estimate.jacobian
        residual_root = root - whitened @ problem.influence(estimate.theta, estimate.jacobian, root)
        # n ḡ'Wḡ is a sum of chi-squares, weighted by the eigenvalues of this matrix.
        residual_cov = residual_root @ estimate.moment_cov @ residual_root.T
        expected = jnp.trace(residual_cov)
        factor = jnp.trace(residual_cov) / positive_or_one(jnp.sum(residual_cov**2))
        statistic = problem.moments.nobs * jnp.sum((residual_root @ estimate.mean) ** 2)
        if problem.is_just_identified:
            return estimate
        return replace(estimate, statistic=factor * statistic, df=factor * expected)


register_as_subclass(TwoStep, Diagonal, Regularized)


def _checked_positive(
    values: Scalar | Vector | None, shape: tuple[int, ...], what: str, wanted: str
) -> Array | None:
    """An optional argument as an array of positive numbers with this shape."""
    if values is None:
        return None
    if isinstance(values, str) or np.shape(values) != shape:
        raise InputError(f"{what} takes {wanted}, not {np.shape(values) or repr(values)}.")
    array = weight_matrices.as_matrix(values, what)
    if not is_traced(array) and not (np.asarray(array) > 0).all():
        raise InputError(f"{what} takes {wanted}, but it holds {np.min(array):g}.")
    return array
