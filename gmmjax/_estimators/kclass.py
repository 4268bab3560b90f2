"""Limited-information maximum likelihood and Fuller's modification, in closed form."""

from typing import ClassVar, Self, cast

import jax
import jax.numpy as jnp
from jax import Array

from gmmjax._covariance.capabilities import is_homoskedastic
from gmmjax._errors import InputError
from gmmjax._estimators import degeneracy
from gmmjax._estimators.base import Method
from gmmjax._estimators.gmm import OneStep, describe
from gmmjax._estimators.steps import Path
from gmmjax._moments.base import Moments
from gmmjax._moments.binding import series
from gmmjax._moments.kinds import InstrumentedMoments, as_instrumented
from gmmjax._numerics.arrays import is_traced, replace
from gmmjax._numerics.linalg import eigh, inverse, orthonormaliser, whitener
from gmmjax._problem import Estimate, Problem
from gmmjax._typing import ErrorForm, Scalar


def _directions(problem: Problem, theta: Array, root: Array) -> Array:
    """Directions in θ whose regressors are far from collinear, as a Gram matrix needs them."""
    jacobian = problem.moments.mean_and_jacobian(theta)[1]
    return orthonormaliser(jax.lax.stop_gradient(root @ jacobian))


def _columns(block: InstrumentedMoments, theta: Array, directions: Array) -> Array:
    """V: a column for the residual at θ, and one for its derivative in each direction."""
    slopes, residual = jax.jacfwd(lambda t: (block.outputs(t)[0][0],) * 2, has_aux=True)(theta)
    return jnp.column_stack([residual, slopes @ directions])


def _grams(problem: Problem, theta: Array, root: Array, directions: Array) -> tuple[Array, Array]:
    """V'V/n and V'PV/n, where V is from `_columns` and P projects on the instruments."""
    instrumented = as_instrumented(problem.moments)
    assert instrumented is not None

    def term(block: InstrumentedMoments, mass: Array) -> Array:
        columns = _columns(block, theta, directions)
        return (columns.T * mass) @ columns

    mean, jacobian = problem.moments.mean_and_jacobian(theta)
    projected = root @ jnp.column_stack([mean, jacobian @ directions])
    return instrumented.total(term) / instrumented.nobs, projected.T @ projected


class LIML(Method):
    """The k-class estimator [X'(I - κM)X]⁻¹ X'(I - κM)y for one linear `Instrumented` equation.

    M removes the instruments, and κ is the least value of u'u / u'Mu (Anderson and Rubin, 1949).
    The covariance is s² [X'(I - κM)X]⁻¹ under `Homoskedastic`, and otherwise a sandwich with
    that bread. The estimate does not depend on `cov`. κ is in `diagnostics.kappa`.

    Args:
        fuller: Subtract `fuller` / (n - m) from κ, which gives the estimator finite moments
            (Fuller, 1977). With 1 it is nearly unbiased.

    Example:
        >>> import gmmjax as gj
        >>> wage = gj.Instrumented(
        ...     lambda b, d: d["lwage"] - b[0] - b[1] * d["educ"], ["1", "motheduc", "fatheduc"]
        ... )
        >>> mroz = gj.datasets.load("mroz").dropna()
        >>> print(f"{gj.fit(wage, mroz, [0, 0], method=gj.LIML()).params[1]:.3f}")
        0.050
    """

    fuller: Scalar = 0.0
    allows_any_basis: ClassVar[bool] = True
    solves_equations: ClassVar[bool] = False  # with Fuller's modification it does not

    @property
    def label(self) -> str:
        is_plain = not is_traced(self.fuller) and self.fuller == 0
        return "LIML" if is_plain else "LIML with Fuller's modification"

    @property
    def errors(self) -> tuple[ErrorForm, ...]:
        return ("sandwich", "many")

    def describe_weight(self, problem: Problem) -> str:
        return "(Z'Z/n)⁻¹, with X'(I - κM)X/n in place of G'WG"

    def bind(self, problem: Problem) -> Self:
        instrumented = as_instrumented(problem.moments)
        if instrumented is None or instrumented.equation[-1] > 0 or not instrumented.is_affine:
            raise InputError(
                "LIML needs gj.Instrumented moments with one residual that is linear in the "
                'parameters. For other models use method="cue", which generalises it.'
            )
        if not problem.region.is_unrestricted:
            raise InputError(
                'LIML takes no bounds or constraint. Use `fixed`, or method="cue" with '
                "cov=gj.Homoskedastic(), which has the same estimate."
            )
        if not is_traced(self.fuller) and not self.fuller >= 0:
            raise InputError(f"`fuller` must be zero or more, not {self.fuller}. Try 1.")
        return self

    def search(self, problem: Problem) -> Path:
        return OneStep().search(problem)

    def estimate(self, problem: Problem, searched: Path) -> Estimate:
        root = OneStep().fixed_root(problem, searched.screen)
        directions = _directions(problem, searched.last.x, root)
        total, projected = _grams(problem, searched.last.x, root, directions)
        scale = whitener(total, jnp.ones(len(total), bool))
        kappa = 1 / (1 - eigh(scale @ projected @ scale.T)[0][0])
        kappa -= self.fuller / problem.moments.residual_df(jnp.sum(~searched.screen.redundant))
        normal = total - kappa * (total - projected)
        theta = searched.last.x - directions @ inverse(normal[1:, 1:]) @ normal[1:, 0]
        return replace(describe(problem, searched, theta, root, efficient=False), kappa=kappa)

    def own_vcov(self, problem: Problem, estimate: Estimate, se: ErrorForm) -> Array:
        if se == "many":
            return self._vcov_with_many_moments(problem, estimate)
        assert estimate.kappa is not None
        directions = _directions(problem, estimate.theta, estimate.root)
        total, projected = _grams(problem, estimate.theta, estimate.root, directions)
        bread = inverse((total - estimate.kappa * (total - projected))[1:, 1:])
        if is_homoskedastic(estimate.cov):
            return total[0, 0] * directions @ bread @ directions.T / problem.moments.nobs
        whitened = estimate.root @ estimate.jacobian @ directions
        influence = directions @ bread @ whitened.T @ estimate.root
        return influence @ estimate.moment_cov @ influence.T / problem.moments.nobs

    def _vcov_with_many_moments(self, problem: Problem, estimate: Estimate) -> Array:
        """The estimate solves X̃'(P - αI)u = 0, where α = u'Pu / u'u and X̃ is X less its regression
        on u. Under `Homoskedastic` the sandwich of that equation is Bekker's (1994), in the form of
        Hansen, Hausman and Newey (2008)."""
        moments, theta, root = problem.moments, estimate.theta, estimate.root
        directions = _directions(problem, theta, root)
        total, projected = _grams(problem, theta, root, directions)
        alpha = projected[0, 0] / total[0, 0]
        bread = directions @ inverse((projected - alpha * total)[1:, 1:])
        projector = jnp.vstack([-total[0, 1:] / total[0, 0], jnp.eye(len(theta))])
        if is_homoskedastic(estimate.cov):
            squared = (1 - 2 * alpha) * projected + alpha**2 * total  # V'(P - αI)²V / n
            meat = total[0, 0] * projector.T @ squared @ projector
            return bread @ meat @ bread.T / moments.nobs
        sums = jnp.column_stack([estimate.mean, estimate.jacobian @ directions])
        instrumented = as_instrumented(moments)
        assert instrumented is not None

        def scores(combination: Array, on_instruments: Array) -> Array:
            def of_block(block: Moments) -> Array:
                columns = _columns(cast(InstrumentedMoments, block), theta, directions)
                correction = alpha * columns[:, 0] * (columns @ combination)
                return block.combined(theta, on_instruments) - correction

            return instrumented.collect(of_block)

        values = jax.vmap(scores, 1, 1)(projector, root.T @ root @ sums @ projector)
        meat = estimate.cov.estimate(series(values, moments), jnp.zeros(0))
        return bread @ meat @ bread.T / moments.nobs

    def objective(self, problem: Problem, theta: Array) -> Array:
        root = OneStep().fixed_root(problem, degeneracy.before_any_estimate(problem))
        total, projected = _grams(problem, theta, root, jnp.zeros((len(theta), 0)))
        return problem.moments.nobs * projected[0, 0] / total[0, 0]
