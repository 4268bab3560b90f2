"""What an estimator is given, and what it hands to the standard errors and the result."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from gmmjax._covariance.base import Covariance
from gmmjax._moments.base import Moments
from gmmjax._moments.kinds import prepared
from gmmjax._numerics.arrays import norm, positive_or_one, replace
from gmmjax._numerics.linalg import left_inverse
from gmmjax._solvers.criterion import Criterion, Minimiser, Solution
from gmmjax._solvers.region import Region

_SMALL_WORK = 2**21  # numbers computed for one Jacobian
_SMALL_CLOSED_FORM = 2**27  # the same, where a fit needs only a few passes over the data


class Problem(eqx.Module):
    """A model, its sample and the settings of a fit, in terms of the free parameters θ."""

    moments: Moments
    cov: Covariance
    region: Region
    start: Array
    solver: Minimiser
    #: Whether the estimator takes at most two linear solves if the moments are affine.
    closed_form: bool = eqx.field(static=True, default=False)

    @property
    def dimension(self) -> int:
        """The number of free parameters less the number of constraints."""
        return self.start.shape[-1] - self.region.restrictions

    @property
    def is_exact(self) -> bool:
        """Whether no moment is left over."""
        return self.moments.count <= self.dimension

    @property
    def is_small(self) -> bool:
        """Whether a fit is sure to take far less time to run than to compile."""
        if not self.solver.is_quick:
            return False
        closed_form = self.closed_form and self.moments.is_affine and self.region.is_everything
        limit = _SMALL_CLOSED_FORM if closed_form else _SMALL_WORK
        return self.moments.work * (1 + self.start.shape[-1]) <= limit

    def prepared(self) -> "Problem":
        return replace(self, moments=prepared(self.moments, len(self.start)))

    def minimise(self, criterion: Criterion, start: Array) -> Solution:
        return self.solver.minimise(criterion, start, self.region)

    def influence(self, theta: Array, jacobian: Array, root: Array) -> Array:
        """M = (G'WG)⁻¹G'W for W = root' root, within the constraints: θ̂ - θ ≈ -M ḡ(θ)."""
        return self.whitened_influence(theta, root @ jacobian) @ root

    def whitened_influence(self, theta: Array, whitened: Array) -> Array:
        """The same matrix for moments that are already multiplied by the root."""
        if self.region.constraint is None:
            return left_inverse(whitened)
        basis = self.region.basis(theta, positive_or_one(norm(whitened, axis=0)))
        return basis @ left_inverse(whitened @ basis)


class Estimate(eqx.Module):
    """An estimate and the quantities at it, all differentiable.

    Attributes:
        mean: ḡ(θ̂), without implied probabilities.
        jacobian: G. For the EL family it is weighted by the implied probabilities.
        moment_cov: S at θ̂, weighted likewise, before any repair.
        root: R, where the last weight matrix is R'R.
        keep: The moments that are not redundant.
        statistic: The test of the over-identifying restrictions.
        df: Its degrees of freedom, if they are not the number of moments to spare.
        cov: The covariance estimator, with its bandwidth chosen.
        solution: The end of the last minimisation. Its status and steps cover all of them.
        updates: How often the weight was estimated.
        first_step: The estimate that gave a two-step fit its weight.
        first_root: The root of that step's own weight.
        stage_tests: After a fit in stages, the J statistic of each with its degrees of freedom.
    """

    _: dataclasses.KW_ONLY
    theta: Array
    mean: Array
    jacobian: Array
    moment_cov: Array
    root: Array
    keep: Array
    statistic: Array
    df: Array | None = None
    cov: Covariance
    solution: Solution
    updates: Array | None = None
    first_step: Array | None = None
    first_root: Array | None = None
    kappa: Array | None = None
    multipliers: Array | None = None
    probabilities: Array | None = None
    stage_tests: tuple[tuple[Array, Array], ...] = ()

    @property
    def efficient_root(self) -> Array:
        """The root of S⁻¹ at the estimate."""
        return self.cov.inverse_root(self.moment_cov, self.keep)

    @property
    def row_scale(self) -> Array:
        """Divisors that free the Jacobian's rows of their units. The second term stands in for
        the standard deviation of a moment that the estimate fits exactly."""
        deviation = jnp.sqrt(jnp.abs(jnp.diagonal(self.moment_cov)))
        return positive_or_one(deviation + 1e-4 * jnp.abs(self.jacobian) @ jnp.abs(self.theta))
