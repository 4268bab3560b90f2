"""What every estimator provides."""

import abc
from typing import Any, ClassVar, Self

import equinox as eqx
from jax import Array

from gmmjax._problem import Estimate, Problem

PLAIN_ERRORS = ("sandwich", "efficient", "weight", "misspecification")


class Method(eqx.Module):
    """An estimator, in two halves: `search` runs the solvers and is never differentiated, and
    `estimate` turns what they found into differentiable quantities without running them again."""

    #: Whether the weight estimates S⁻¹, so that S must have an inverse.
    is_efficient: ClassVar[bool] = True
    #: Whether it implies probabilities.
    is_tilting: ClassVar[bool] = False
    #: Whether it is invariant to the moments' units, which a bandwidth rule must then respect.
    is_unit_free: ClassVar[bool] = False
    #: Whether it minimises no weighted criterion, and need not solve even as few moments as there
    #: are parameters.
    is_k_class: ClassVar[bool] = False
    has_first_step: ClassVar[bool] = False
    test_name: ClassVar[str] = "Hansen's J test"

    @property
    @abc.abstractmethod
    def label(self) -> str: ...

    @property
    def errors(self) -> tuple[str, ...]:
        """The values of `se` that apply. The first is the default."""
        return PLAIN_ERRORS

    @abc.abstractmethod
    def describe_weight(self, problem: Problem) -> str: ...

    def bind(self, problem: Problem) -> Self:
        """Check the options against the problem, and return a copy that holds only arrays."""
        return self

    def approach(self, problem: Problem) -> Array:
        """The point from which to solve the equations when no moment is left over."""
        return problem.start

    @abc.abstractmethod
    def search(self, problem: Problem) -> Any: ...

    @abc.abstractmethod
    def estimate(self, problem: Problem, found: Any) -> Estimate: ...

    @abc.abstractmethod
    def objective(self, problem: Problem, theta: Array) -> Array:
        """The criterion at θ, on the scale of a chi-square statistic."""

    def vcov(self, problem: Problem, estimate: Estimate) -> Array | None:
        """The covariance of θ̂, if the estimator has a formula of its own."""
        return None

    def fixed_root(self, problem: Problem, keep: Array) -> Array | None:
        """The root of the final weight, if it does not depend on any estimate."""
        return None
