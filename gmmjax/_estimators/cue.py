"""The continuously updated estimator."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gmmjax._covariance.base import Covariance
from gmmjax._covariance.capabilities import is_gram_of, is_homoskedastic
from gmmjax._errors import Status
from gmmjax._estimators import joint
from gmmjax._estimators.base import PLAIN_ERRORS
from gmmjax._estimators.continuous import Continuous, Descent
from gmmjax._estimators.gel.dual import Dual
from gmmjax._estimators.gmm import describe
from gmmjax._moments.base import Moments
from gmmjax._numerics.arrays import epsilon, matmul, matvec, replace, vecmat
from gmmjax._numerics.linalg import whitener
from gmmjax._numerics.subspaces import principal_directions
from gmmjax._problem import Estimate, Problem, Screen
from gmmjax._solvers.criterion import Criterion, Expansion, Solution, first_failure, follow
from gmmjax._solvers.saddle import Curvatures, SaddleFunction
from gmmjax._typing import ErrorForm


class _Carry(NamedTuple):
    """What `local` computes that is needed again later."""

    curvature: Array
    root: Array  # of S(θ)⁻¹


class _AnyCovariance(NamedTuple):
    """L(θ, λ) = -n (λ'ḡ + λ'Sλ/2), whose maximum over λ is CUE's criterion.

    In that form the derivatives need only the vector S(θ)λ, never those of the whole matrix.
    """

    moments: Moments
    cov: Covariance

    def slopes(self, theta: Array, multipliers: Array) -> tuple[Array, Array]:
        def value(x: Array) -> tuple[Array, Array]:
            mean, product = self.moments.mean(x), self.cov.estimate(self.moments, x, multipliers)
            return multipliers @ (mean + product / 2), mean + product

        in_theta, in_multipliers = jax.grad(value, has_aux=True)(theta)
        return -self.moments.nobs * in_theta, -self.moments.nobs * in_multipliers

    def curvatures(self, theta: Array, multipliers: Array) -> Curvatures:
        differentiate = jax.jacfwd(lambda x: (self.slopes(x, multipliers),) * 2, has_aux=True)
        (theta_hessian, cross), (in_theta, _) = differentiate(theta)
        return Curvatures(in_theta, cross, theta_hessian)


class Updated(Criterion):
    """(n/2) ḡ'S(θ)⁻¹ḡ. Where S is not positive definite it is NaN, and the solver steps back."""

    moments: Moments
    cov: Covariance
    screen: Screen

    has_curvature: ClassVar[bool] = True

    @property
    def size(self) -> Array:
        return self.moments.nobs

    @property
    def saddle_function(self) -> SaddleFunction:
        """If S is a Gram matrix, L belongs to the EL family. Its second derivatives then have a
        formula, which with many parameters is several times as fast as differentiating twice."""
        if is_gram_of(self.cov, self.moments):
            return Dual.of(self.moments, self.screen, gamma=1.0, nobs=self.size)
        return _AnyCovariance(self.moments, self.cov)

    def root(self, x: Array) -> Array:
        return whitener(self.screen.filled(self.cov.estimate(self.moments, x)), self.screen.keep)

    def value(self, x: Array) -> Array:
        return self.size * jnp.sum(matvec(self.root(x), self.moments.mean(x)) ** 2) / 2

    def first_carry(self, x: Array) -> _Carry:
        return _Carry(jnp.zeros((len(x), len(x))), jnp.zeros((self.moments.count,) * 2))

    def factor(self, carry: _Carry) -> Array:
        return carry.root

    def local(self, x: Array, carry: _Carry, count: Array) -> Expansion:
        mean, jacobian = self.moments.mean_and_jacobian(x)
        root, n = self.root(x), self.size
        whitened = matvec(root, mean)
        slope, cross, theta_hessian = self.saddle_function.curvatures(x, -vecmat(whitened, root))
        gauss_newton, cross = jnp.sqrt(n) * matmul(root, jacobian), matmul(root, cross)
        hessian = theta_hessian + matmul(cross.T, cross) / n
        return Expansion(
            value=n * jnp.sum(whitened**2) / 2,
            root=gauss_newton,
            residual=jnp.zeros_like(mean),
            slope=slope,
            pending=jnp.zeros(()),
            carry=_Carry(hessian - matmul(gauss_newton.T, gauss_newton), root),
        )

    def curvature(self, x: Array, local: Expansion) -> Array:
        return local.carry.curvature

    def variance(self, x: Array, local: Expansion, combinations: Array) -> Array:
        return jnp.sum(combinations**2, axis=1)

    def frame(self, x: Array) -> Array:
        return principal_directions(self.root(x) @ self.moments.mean_and_jacobian(x)[1]).basis

    def conditions(self, x: Array, inner: None) -> tuple[Array, None]:
        root = self.root(x)
        multipliers = -vecmat(matvec(root, self.moments.mean(x)), root)
        # `Dual` skips the rows of zero weight, so it has no derivative in those weights.
        return _AnyCovariance(self.moments, self.cov).slopes(x, multipliers)[0], None


class CUE(Continuous):
    """The continuously updated estimator: minimise ḡ(θ)' S(θ)⁻¹ ḡ(θ) (Hansen, Heaton and Yaron,
    1996). It finds the minimum next to the two-step estimate; `Solver(starts=...)` looks further.

    Example:
        >>> import gmmjax as gj, numpy as np
        >>> data = np.array([[1.0, 4.0], [2.0, 6.0], [0.0, 5.0], [9.0, 1.0]])
        >>> print(f"{gj.fit(lambda mean, x: x - mean, data, 0, method=gj.CUE()).params:.3f}")
        3.664
    """

    @property
    def label(self) -> str:
        return "Continuously updated GMM"

    @property
    def errors(self) -> tuple[ErrorForm, ...]:
        return (*PLAIN_ERRORS, "many")

    def gradient_variance(self, problem: Problem, estimate: Estimate, directions: Array) -> Array:
        moments, root = problem.moments, estimate.root
        multipliers = root @ estimate.mean @ root
        covariances = joint.covariances_with(
            moments, problem.cov, estimate.theta, directions, multipliers
        )
        weighted = root.T @ root @ (estimate.jacobian @ directions - covariances)
        return moments.nobs * weighted.T @ estimate.moment_cov @ weighted

    def describe_weight(self, problem: Problem) -> str:
        return "S(θ)⁻¹, updated continuously"

    def criterion(self, problem: Problem, screen: Screen) -> Updated:
        return Updated(problem.moments, problem.cov, screen)

    def saddle_function(self, problem: Problem, screen: Screen) -> SaddleFunction | None:
        if is_homoskedastic(problem.cov) or not problem.cov.is_definite:
            return None
        return self.criterion(problem, screen).saddle_function

    def minimise(self, problem: Problem, start: Array, root: Array, screen: Screen) -> Solution:
        start = self.head_start(problem, start, root, screen).theta
        solution = super().minimise(problem, start, root, screen)
        # The moments are finite at the preliminary estimate, so the fault is with S.
        singular = (solution.status == Status.NOT_FINITE, Status.SINGULAR_COVARIANCE)
        return solution._replace(status=first_failure(singular, otherwise=solution.status))

    def search(self, problem: Problem) -> Descent:
        preliminary, solution = super().search(problem)
        # The criterion is the explained sum of squares in a regression of a constant on the units'
        # moments. If that fit is perfect, it is perfect at every θ, and the solver has only
        # followed rounding error.
        units = problem.cov.sampling.sample_size(problem.moments)
        is_flat = jnp.abs(2 * solution.value - units) <= epsilon() ** 0.4 * units
        status = first_failure((is_flat, Status.FLAT_CRITERION), otherwise=solution.status)
        return Descent(preliminary, solution._replace(status=status))

    def with_weight_from_last_step(self, estimate: Estimate) -> Estimate:
        # At a minimum the solver's last step changes the criterion by its square.
        solution = estimate.solution
        return replace(estimate, root=solution.factor, statistic=2 * solution.value)

    def estimate(self, problem: Problem, searched: Descent) -> Estimate:
        problem, path = self.tuned(problem, searched.preliminary), searched.preliminary
        theta, _ = follow(self.criterion(problem, path.screen), problem.region, searched.solution)
        return describe(problem, path._replace(last=searched.solution), theta, None)
