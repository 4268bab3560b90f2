"""The continuously updated estimator."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gmmjax._covariance.base import Covariance
from gmmjax._covariance.capabilities import is_homoskedastic
from gmmjax._errors import Status
from gmmjax._estimators import joint
from gmmjax._estimators.base import PLAIN_ERRORS
from gmmjax._estimators.continuous import Continuous, Descent
from gmmjax._estimators.gmm import describe
from gmmjax._moments.base import Moments
from gmmjax._numerics.arrays import epsilon, replace
from gmmjax._numerics.linalg import whitener
from gmmjax._numerics.subspaces import principal_directions
from gmmjax._problem import Estimate, Problem, Screen
from gmmjax._solvers.criterion import Criterion, Expansion, Solution, first_failure, follow
from gmmjax._solvers.saddle import Slopes
from gmmjax._typing import ErrorForm


class _Carry(NamedTuple):
    """What `local` computes that is needed again later."""

    curvature: Array
    root: Array  # of S(θ)⁻¹


class Updated(Criterion):
    """(n/2) ḡ'S(θ)⁻¹ḡ, which is the maximum over λ of n (λ'ḡ - λ'Sλ/2).

    In that form the derivatives need only the vector S(θ)λ, never those of the whole matrix.
    Where S is not positive definite the value is NaN, and the solver steps back.
    """

    moments: Moments
    cov: Covariance
    screen: Screen

    has_curvature: ClassVar[bool] = True

    @property
    def size(self) -> Array:
        return self.moments.nobs

    def root(self, x: Array) -> Array:
        return whitener(self.screen.filled(self.cov.estimate(self.moments, x)), self.screen.keep)

    def value(self, x: Array) -> Array:
        return self.size * jnp.sum((self.root(x) @ self.moments.mean(x)) ** 2) / 2

    def saddle_gradient(self, x: Array, multipliers: Array) -> tuple[Array, Array]:
        """The gradient of the saddle function in θ, per observation, and S(θ)λ."""

        def saddle(theta: Array) -> tuple[Array, Array]:
            product = self.cov.estimate(self.moments, theta, multipliers)
            return multipliers @ (self.moments.mean(theta) - product / 2), product

        return jax.grad(saddle, has_aux=True)(x)

    def first_carry(self, x: Array) -> _Carry:
        return _Carry(jnp.zeros((len(x), len(x))), jnp.zeros((self.moments.count,) * 2))

    def factor(self, carry: _Carry) -> Array:
        return carry.root

    def local(self, x: Array, carry: _Carry, count: Array) -> Expansion:
        mean, jacobian = self.moments.mean_and_jacobian(x)
        root, n = self.root(x), self.size
        whitened = root @ mean

        def gradient(theta: Array) -> tuple[tuple[Array, Array], Array]:
            slope, product = self.saddle_gradient(theta, whitened @ root)
            return (slope, product), slope

        (hessian, product), slope = jax.jacfwd(gradient, has_aux=True)(x)
        whitened_jacobian, cross = root @ jacobian, root @ (jacobian - product)
        curvature = n * (hessian + cross.T @ cross - whitened_jacobian.T @ whitened_jacobian)
        value, zero = n * whitened @ whitened / 2, jnp.zeros(())
        return Expansion(
            value=value,
            root=jnp.sqrt(n) * whitened_jacobian,
            residual=jnp.zeros_like(mean),
            slope=n * slope,
            pending=zero,
            carry=_Carry(curvature, root),
        )

    def curvature(self, x: Array, local: Expansion) -> Array:
        return local.carry.curvature

    def variance(self, x: Array, local: Expansion, combinations: Array) -> Array:
        return jnp.sum(combinations**2, axis=1)

    def frame(self, x: Array) -> Array:
        return principal_directions(self.root(x) @ self.moments.mean_and_jacobian(x)[1]).basis

    def conditions(self, x: Array, inner: None) -> tuple[Array, None]:
        root = self.root(x)
        return self.size * self.saddle_gradient(x, root @ self.moments.mean(x) @ root)[0], None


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

    def slopes(self, problem: Problem, screen: Screen) -> Slopes | None:
        if is_homoskedastic(problem.cov) or not problem.cov.is_definite:
            return None
        criterion = self.criterion(problem, screen)

        def slopes(theta: Array, multipliers: Array) -> tuple[Array, Array]:
            """The gradient of the saddle function, with λ given the sign that it has in the EL
            family."""
            in_theta, product = criterion.saddle_gradient(theta, -multipliers)
            size = criterion.size
            return size * in_theta, size * (product - problem.moments.mean(theta))

        return slopes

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
