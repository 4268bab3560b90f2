"""The sequence of weights that a GMM estimator asks for."""

import dataclasses
from collections.abc import Callable
from typing import Protocol

import jax.numpy as jnp
from jax import Array

from gmmjax._covariance.base import Covariance
from gmmjax._estimators import degeneracy, weight_matrices
from gmmjax._moments.base import Moments, Summary
from gmmjax._numerics.linalg import whitener
from gmmjax._problem import Problem, Screen

Reweight = Callable[[Covariance, Array, Screen], Array]  # (estimator, S, screen) -> root
FromInstruments = Callable[[Array, Screen], Array]  # (Z'Z/n, screen) -> root


class Screening(Protocol):
    """From the moments at an estimate and the screen so far to the new screen, if one is due."""

    def __call__(
        self, problem: Problem, at: Summary, earlier: Screen, *, is_due: Array | bool = True
    ) -> Screen: ...


MAX_UPDATES = 1000  # of the weight, in iterated GMM


def efficient_root(cov: Covariance, moment_cov: Array, screen: Screen) -> Array:
    return screen.inverse_root(cov, moment_cov)


def two_stage(instruments: Array, screen: Screen) -> Array:
    """The root of the 2SLS weight, (Z'Z/n)⁻¹, on the moments that are not redundant."""
    return weight_matrices.two_stage_root(instruments, ~screen.redundant)


def partialled(instruments: Array, screen: Screen) -> Array:
    """Z'Z/n with the dummies that must hold exactly partialled out of the other instruments."""
    if screen.repair is None:
        return instruments
    explained = whitener(instruments, screen.repair.imposed) @ instruments
    return instruments - explained.T @ explained


def two_stage_after_imposing(instruments: Array, screen: Screen) -> Array:
    """The 2SLS root for the moments that are not imposed, once those hold."""
    return weight_matrices.two_stage_root(partialled(instruments, screen), screen.varying_or_thin)


@dataclasses.dataclass(frozen=True)
class Plan:
    """A sequence of weights.

    Attributes:
        updates: How often to estimate the weight. More than one means until convergence.
        unit_free: Begin with a weight that does not depend on the moments' units. Then only the
            last step must succeed; otherwise the first defines the estimate too.
        screen: How to screen the moments for degeneracy after the first step, if at all.
        given: The root of the first weight, if the user chose it.
        of_instruments: Makes that root from Z'Z/n, if there are instruments. Without it the
            first weight is the identity.
        imposes: Make the first step satisfy the moments that fix parameters of their own. A
            weight that the user chose is left as it is.
        reweight: Makes the root of each later weight from S.
    """

    updates: int
    unit_free: bool = False
    screen: Screening | None = degeneracy.screened
    given: Array | None = None
    of_instruments: FromInstruments | None = two_stage
    imposes: bool = False
    reweight: Reweight = efficient_root

    @property
    def iterates(self) -> bool:
        return self.updates > 1

    def first_root(self, moments: Moments, instruments: Array | None, screen: Screen) -> Array:
        """The root of the first weight, given Z'Z/n if there are instruments."""
        if self.given is None and instruments is not None and self.of_instruments is not None:
            return self.of_instruments(instruments, screen)
        root = jnp.diag(jnp.where(screen.redundant, 0.0, 1)) if self.given is None else self.given
        # A weight that only supplies a start is better off in the well-conditioned basis.
        if moments.basis is not None and not self.unit_free:
            return root @ moments.basis.backward
        return root


def first_root(problem: Problem, plan: Plan, screen: Screen) -> Array:
    instruments = weight_matrices.instrument_matrix(problem.moments, problem.start)
    root = plan.first_root(problem.moments, instruments, screen)
    return screen.imposing(root) if plan.imposes else root


def next_root(
    problem: Problem, plan: Plan, theta: Array, screen: Screen, at: Summary | None = None
) -> Array:
    """The root of the weight estimated at θ. `at` is the summary there, if that is known."""
    cov = problem.cov.tuned(problem.moments, theta, screen.varying, plan.unit_free or plan.iterates)
    moment_cov = cov.estimate(problem.moments, theta) if at is None else problem.moment_cov(cov, at)
    return plan.reweight(cov, moment_cov, screen)
