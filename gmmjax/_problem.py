"""What an estimator is given, and what it hands to the standard errors and the result."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from gmmjax._covariance.base import Covariance
from gmmjax._covariance.capabilities import inverse_root, is_gram_of, is_homoskedastic
from gmmjax._moments.base import Moments, Summary
from gmmjax._moments.kinds import prepared
from gmmjax._moments.precompute import precomputed
from gmmjax._numerics.arrays import (
    diagonal,
    epsilon,
    matmul,
    matvec,
    norm,
    positive_or_one,
    replace,
)
from gmmjax._numerics.linalg import left_inverse
from gmmjax._numerics.machine import on_cpu
from gmmjax._numerics.subroutines import lane_by_lane
from gmmjax._solvers.criterion import Criterion, Minimiser, Solution
from gmmjax._solvers.region import Region
from gmmjax._tracing.switch import shortcuts_are_on
from gmmjax._typing import PyTree

T = TypeVar("T")

# With fewer moments in all its rows, a lane by itself spends most of its time launching kernels.
_MIN_NUMBERS_IN_LANE = 512


class Repair(NamedTuple):
    """What makes the moments that have no variance hold exactly. It has no derivative.

    Attributes:
        augmentation: F, whose columns are combinations of the Jacobian's. GMM weighted by
            (S + FF')⁻¹ is efficient even where S is singular (Rao, 1971), and FF' has no other
            effect on it.
        imposed: The moments that a weight other than S⁻¹ must be made to satisfy.
        projector: Moves the parameters of those moments until they hold: ḡ becomes this times ḡ.
        scale: The usual size of each moment.
    """

    augmentation: Array
    imposed: Array
    projector: Array
    scale: Array


class Screen(NamedTuple):
    """The part that each moment plays.

    Attributes:
        keep: The moments in an efficient weight and in J.
        redundant: Those that repeat others, and so are in no weight. The rest of those outside
            `keep` are thin: they rest on too few units, and are in a first step only.
        exact: Those in `keep` that have no variance and hold exactly.
        may_be_degenerate: Whether a quick look found that some moment may be of these kinds.
        is_imprecise: Whether a moment that only nearly repeats others had to be left out.
        repair: `None` if the moments were not examined: see `Problem.handles_degeneracy`.
    """

    keep: Array
    redundant: Array
    exact: Array
    may_be_degenerate: Array
    is_imprecise: Array
    repair: Repair | None = None

    @classmethod
    def of(cls, keep: Array) -> "Screen":
        """All the other moments are redundant."""
        no = jnp.array(False)
        return cls(keep, ~keep, jnp.zeros_like(keep), may_be_degenerate=no, is_imprecise=no)

    @property
    def thin(self) -> Array:
        return ~self.keep & ~self.redundant

    @property
    def imposed(self) -> Array:
        return jnp.zeros_like(self.keep) if self.repair is None else self.repair.imposed

    @property
    def varying(self) -> Array:
        """The moments that a bandwidth rule may read. An imposed one is rounding error."""
        return self.keep & ~self.imposed

    @property
    def varying_or_thin(self) -> Array:
        """The same, for a step that keeps the thin moments."""
        return ~(self.redundant | self.imposed)

    def filled(self, moment_cov: Array) -> Array:
        """S, made invertible on the moments that hold exactly."""
        if self.repair is None:
            return moment_cov
        return moment_cov + self.repair.augmentation @ self.repair.augmentation.T

    def inverse_root(self, cov: Covariance, moment_cov: Array) -> Array:
        """The root of the efficient weight."""
        return inverse_root(cov, self.filled(moment_cov), self.keep)

    def imposing(self, root: Array) -> Array:
        """The root of a weight that is this one on the other moments, once the imposed ones hold.
        Each row of `root` must belong to one moment."""
        if self.repair is None:
            return root
        _, imposed, projector, scale = self.repair
        others = jnp.where(imposed | imposed[:, None], 0, root)
        # Any weight would do if the model were linear. A heavy one serves the others too.
        heavy = positive_or_one(jnp.max(norm(others * scale, axis=1))) * epsilon() ** -0.125
        return others @ projector + jnp.diag(jnp.where(imposed, heavy / scale, 0))


class Problem(eqx.Module):
    """A model, its sample and the settings of a fit, in terms of the free parameters θ."""

    moments: Moments
    cov: Covariance
    region: Region
    start: Array
    solver: Minimiser

    #: Whether the program can deal with degenerate moments, or only notices them. A direct call
    #: compiles that part when it is first needed.
    handles_degeneracy: bool = eqx.field(static=True, default=True)

    #: Whether this is one of the many fits of a study or a bootstrap, which is worth a longer
    #: program and keeps few of its figures.
    in_study: bool = eqx.field(static=True, default=False)

    @property
    def dimension(self) -> int:
        """The number of free parameters less the number of constraints. It is too low if some
        constraints follow from the others."""
        return max(self.start.shape[-1] - self.region.restrictions, 0)

    def dimension_at(self, theta: Array) -> Array | int:
        """The number of directions in which the constraints let θ move."""
        return len(theta) - self.region.rank(theta)

    @property
    def is_just_identified(self) -> bool:
        """Whether there are no overidentifying restrictions."""
        return self.moments.count <= self.dimension

    @property
    def may_invert(self) -> bool:
        """Whether the counts allow S an inverse. The moment of a cluster's own dummy holds exactly
        and uses up no cluster, so as many moments as there are parameters may not count."""
        excused = self.dimension if self.cov.sampling.has_clusters else 0
        rank, count = self.cov.max_rank(self.moments)[0], self.moments.count
        return count <= rank or (count < rank + excused and count <= self.moments.rows)

    def prepared(self) -> "Problem":
        moments = precomputed(self.moments) if self.in_study else self.moments
        return replace(self, moments=prepared(moments, len(self.start)))

    def summary(self, theta: Array) -> Summary:
        """The moments at θ, with a `gram` that is singular where S is, apart from centring."""
        moments, cov = self.moments, self.cov
        if is_gram_of(cov, moments):
            return moments.summary(theta)
        return Summary(theta, *moments.mean_and_jacobian(theta), self.unit_gram(theta))

    def unit_gram(self, theta: Array) -> Array:
        """The `gram` of `summary` by itself."""
        if is_homoskedastic(self.cov):
            return self.cov.estimate(self.moments, theta)
        return self.cov.sampling.finest_units(self.moments).gram(theta) / self.moments.nobs

    def moment_cov(self, cov: Covariance, at: Summary) -> Array:
        """S at the point of a summary, from a tuned copy of the problem's covariance."""
        return at.gram if is_gram_of(cov, self.moments) else cov.estimate(self.moments, at.theta)

    def run_search(self, search: Callable[..., T], *args: PyTree) -> T:
        """`search(problem, *args)`, for a function that has loops and is not differentiated.

        Under `vmap` a CPU takes its lanes one by one. Vectorised, each would wait for the slowest
        and take both sides of every branch. A study makes that choice for itself.
        """
        is_tiny = self.moments.rows * self.moments.count < _MIN_NUMBERS_IN_LANE
        if self.in_study or is_tiny or not on_cpu():
            return search(self, *args)

        def lane(problem: Problem, *args: PyTree) -> T:
            # The program that only notices degenerate moments is a direct call's. It runs in NumPy,
            # and would take longer to rewrite than to run.
            if problem.handles_degeneracy and shortcuts_are_on():
                problem = replace(problem, moments=precomputed(problem.moments))
            return search(problem, *args)

        return lane_by_lane(lane)(self, *args)

    def minimise(self, criterion: Criterion, start: Array) -> Solution:
        return self.solver.minimise(criterion, start, self.region)

    def influence(self, theta: Array, jacobian: Array, root: Array) -> Array:
        """M = (G'WG)⁻¹G'W for W = root' root, within the constraints: θ̂ - θ ≈ -M ḡ(θ)."""
        return matmul(self.whitened_influence(theta, matmul(root, jacobian)), root)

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
        screen: The part that each moment plays.
        statistic: The test of the overidentifying restrictions.
        df: Its degrees of freedom, if they are not the number of those restrictions.
        cov: The covariance estimator, with its bandwidth chosen.
        solution: The end of the last minimisation. Its status and steps cover all of them.
        updates: How often the weight was estimated.
        first_step: The estimate that gave a two-step fit its weight.
        first_root: The root of that step's own weight.
        stage_tests: After a fit in stages, the J statistic of each with its degrees of freedom.
        stage_roots: The root of each stage's efficient weight, which allows for the earlier ones.
    """

    _: dataclasses.KW_ONLY
    theta: Array
    mean: Array
    jacobian: Array
    moment_cov: Array
    root: Array
    screen: Screen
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
    stage_roots: tuple[Array, ...] = ()

    @property
    def keep(self) -> Array:
        return self.screen.keep

    @property
    def efficient_root(self) -> Array:
        """The root of S⁻¹ at the estimate."""
        return self.screen.inverse_root(self.cov, self.moment_cov)

    @property
    def row_scale(self) -> Array:
        """Divisors that free the Jacobian's rows of their units. The second term stands in for
        the standard deviation of a moment that the estimate fits exactly."""
        deviation = jnp.sqrt(jnp.abs(diagonal(self.moment_cov)))
        terms = matvec(jnp.abs(self.jacobian), jnp.abs(self.theta))
        return positive_or_one(deviation + 1e-4 * terms)
