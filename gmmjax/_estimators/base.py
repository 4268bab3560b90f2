"""What an estimator must define, and the interfaces that it may add.

`Stepwise`, `Continuous` and `Tilting` are interfaces too. `capabilities` asks about them all.
"""

import abc
from typing import ClassVar, Self

import equinox as eqx
from jax import Array

from gmmjax._errors import InputError
from gmmjax._problem import Estimate, Problem, Screen
from gmmjax._typing import ErrorForm, PyTree

#: The forms of standard error that hold for any weight.
ROBUST_ERRORS: tuple[ErrorForm, ...] = ("sandwich", "misspecification")
#: Those, and the forms that take the weight to be efficient.
PLAIN_ERRORS: tuple[ErrorForm, ...] = ("sandwich", "efficient", "weight", "misspecification")
ANY_WEIGHT_TEST = "J test for any weight"


class Method(eqx.Module):
    """An estimator: the base of everything that `method=` takes, apart from a name.

    Its members serve the engine and may change between releases. It has two halves. `search`
    runs the solvers and is never differentiated, and `estimate` turns what they reached into
    differentiable quantities without running them again. A subclass defines those two, `label` and
    `describe_weight`. Whatever needs to know more is refused until the subclass says it.
    """

    #: Whether the weight estimates S⁻¹, so that S must have an inverse.
    is_efficient: ClassVar[bool] = False
    #: Whether it is invariant to the moments' units, which a bandwidth rule must then respect.
    is_unit_free: ClassVar[bool] = False
    #: Whether its estimate solves ḡ = 0 when there are as many moments as parameters.
    solves_equations: ClassVar[bool] = True
    #: Whether it gives the same answer in any basis of the moments, once its first weight is
    #: carried over, so that nearly collinear moments can be replaced by better ones.
    allows_any_basis: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def label(self) -> str:
        """How summaries and messages refer to it."""

    @property
    def test_name(self) -> str:
        """The name of its test of the overidentifying restrictions."""
        return "Hansen's J test" if self.is_efficient else ANY_WEIGHT_TEST

    @property
    def errors(self) -> tuple[ErrorForm, ...]:
        """The values of `se` that apply. The first is the default."""
        return PLAIN_ERRORS if self.is_efficient else ROBUST_ERRORS

    @abc.abstractmethod
    def describe_weight(self, problem: Problem) -> str: ...

    def bind(self, problem: Problem) -> Self:
        """Check the options against the problem, and return a copy that holds only arrays."""
        return self

    @abc.abstractmethod
    def search(self, problem: Problem) -> PyTree: ...

    @abc.abstractmethod
    def estimate(self, problem: Problem, searched: PyTree) -> Estimate:
        """The estimate, from the output of `search`."""

    def objective(self, problem: Problem, theta: Array) -> Array:
        """The criterion at θ, on the scale of a chi-square statistic."""
        raise InputError(
            f"{self.label} has no criterion of its own, because its weight comes from an earlier "
            'step. Use method="cue", or gj.OneStep(weight=result.weight).'
        )

    def own_vcov(self, problem: Problem, estimate: Estimate, se: ErrorForm) -> Array | None:
        """The covariance of θ̂, if the estimator has its own formula for this value of `se`."""
        return None

    def fixed_root(self, problem: Problem, screen: Screen) -> Array | None:
        """The root of the final weight, if it does not depend on any estimate."""
        return None


class InStages(Method):
    """An estimator that fits blocks of the parameters one after another."""

    @property
    @abc.abstractmethod
    def stages(self) -> tuple[tuple[int, bool], ...]:
        """Each stage's number of parameters, and whether its weight is efficient."""

    @property
    @abc.abstractmethod
    def has_estimated_weight(self) -> bool:
        """Whether the weight of any stage depends on S."""

    @abc.abstractmethod
    def approach(self, problem: Problem) -> Array:
        """The point from which to solve the equations of a just-identified model."""


class HasFastErrors(Method):
    """An estimator whose standard errors a study can find without S at the estimate."""

    @abc.abstractmethod
    def with_weight_from_last_step(self, estimate: Estimate) -> Estimate | None:
        """The estimate with a root and a statistic that do not need that S, if it can have them.
        The root may be off by a factor, and by as much as the solver's last step."""


def register_as_subclass(released: type[Method], *classes: type[Method]) -> None:
    """Keep an `isinstance` relation that users may rely on, without inheriting any behaviour."""
    for cls in classes:
        # Equinox's metaclass turns `register` off, as it would skip the checks of abstract fields.
        abc.ABCMeta.register(released, cls)
