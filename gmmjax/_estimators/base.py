"""What every estimator provides, and what it says of itself."""

import abc
from collections.abc import Callable
from typing import ClassVar, Self, TypeAlias

import equinox as eqx
from jax import Array

from gmmjax._errors import InputError
from gmmjax._problem import Estimate, Problem, Screen
from gmmjax._solvers.criterion import Criterion, Solution
from gmmjax._typing import ErrorForm, Matrix, PyTree

#: The forms of standard error that hold for any weight.
ROBUST_ERRORS: tuple[ErrorForm, ...] = ("sandwich", "misspecification")
#: Those, and the forms that take the weight to be efficient.
PLAIN_ERRORS: tuple[ErrorForm, ...] = ("sandwich", "efficient", "weight", "misspecification")
#: A pytree that maps the weights of the rows to a weight matrix.
Reweigher: TypeAlias = Callable[[Array], Matrix]
ANY_WEIGHT_TEST = "J test for any weight"


class Method(eqx.Module):
    """An estimator: the base of everything that `method=` takes, apart from a name.

    Its members serve the engine and may change between releases. It has two halves. `search`
    runs the solvers and is never differentiated, and `estimate` turns what they reached into
    differentiable quantities without running them again.
    """

    #: Whether the weight estimates S⁻¹, so that S must have an inverse.
    is_efficient: ClassVar[bool] = False
    #: Whether it implies probabilities.
    is_tilting: ClassVar[bool] = False
    #: Whether it is invariant to the moments' units, which a bandwidth rule must then respect.
    is_unit_free: ClassVar[bool] = False
    #: Whether its estimate solves ḡ = 0 when there are as many moments as parameters.
    solves_equations: ClassVar[bool] = True
    #: Whether its estimate minimises ḡ'Wḡ with its last weight held still.
    holds_weight_still: ClassVar[bool] = False
    #: Whether that weight needs no estimate.
    has_fixed_weight: ClassVar[bool] = False
    #: Whether it minimises one criterion that needs no earlier estimate: see `criterion`.
    has_own_criterion: ClassVar[bool] = False
    #: Whether it has a first step, to show in `Result.first_step`.
    has_first_step: ClassVar[bool] = False
    #: Whether it gives the same answer in any basis of the moments, once its first weight is
    #: carried over, so that nearly collinear moments can be replaced by better ones.
    allows_any_basis: ClassVar[bool] = False
    #: Whether it can fit one stage of `sequential`.
    can_be_stage: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def label(self) -> str:
        """How summaries and messages refer to it."""

    @property
    def test_name(self) -> str:
        """The name of its test of the over-identifying restrictions."""
        return "Hansen's J test" if self.is_efficient else ANY_WEIGHT_TEST

    @property
    def errors(self) -> tuple[ErrorForm, ...]:
        """The values of `se` that apply. The first is the default."""
        return PLAIN_ERRORS if self.is_efficient else ROBUST_ERRORS

    @property
    def has_other_estimated_weight(self) -> bool:
        """Whether its weight depends on S without being S⁻¹."""
        return self.has_first_step and not self.is_efficient

    @property
    def stages(self) -> tuple[tuple[int, bool], ...]:
        """If it has stages, each one's number of parameters and whether its weight is efficient."""
        return ()

    @property
    def has_positive_probabilities(self) -> bool:
        """Whether it implies probabilities that are sure to be positive."""
        return False

    @property
    def accepts_first_weight(self) -> bool:
        """Whether a model may give it a first weight in place of the default one."""
        return False

    def with_first_weight(self, weight: Matrix, remake: Reweigher | None = None) -> Self:
        """A copy with a model's own first weight, which `remake` estimates from the rows."""
        raise InputError(f"{self.label} takes no first weight from a model.")

    @property
    def holds_row_data(self) -> bool:
        """Whether it holds data of its own, for `for_rows`."""
        return False

    @property
    def allows_spare_columns(self) -> bool:
        """Whether a linear equation may be given regressors and instruments that are all zero."""
        return False

    def for_rows(self, mass: Array) -> Self:
        """A copy for the same rows, counted with these weights."""
        return self

    def with_instruments(self, weight: Array) -> Self:
        """A copy for moments whose instruments it cannot see, given their 2SLS weight."""
        return self.with_first_weight(weight) if self.accepts_first_weight else self

    @abc.abstractmethod
    def describe_weight(self, problem: Problem) -> str: ...

    def bind(self, problem: Problem) -> Self:
        """Check the options against the problem, and return a copy that holds only arrays."""
        return self

    def approach(self, problem: Problem) -> Array:
        """The point from which to solve the equations when no moment is left over."""
        return problem.start

    @abc.abstractmethod
    def search(self, problem: Problem) -> PyTree: ...

    @abc.abstractmethod
    def estimate(self, problem: Problem, searched: PyTree) -> Estimate:
        """The estimate, from the output of `search`."""

    def objective(self, problem: Problem, theta: Array) -> Array:
        """The criterion at θ, on the scale of a chi-square statistic."""
        raise self._no_criterion()

    def finite_objective(self, problem: Problem, theta: Array) -> Array:
        """`objective`, continued to where it is infinite."""
        return self.objective(problem, theta)

    def criterion(self, problem: Problem, screen: Screen) -> Criterion:
        """Half the chi-square statistic, once `problem.cov` is tuned, if `has_own_criterion`."""
        raise self._no_criterion()

    def minimise(self, problem: Problem, start: Array, root: Array, screen: Screen) -> Solution:
        """Minimise `criterion` from a preliminary estimate, whose weight has this root."""
        return problem.minimise(self.criterion(problem, screen), start)

    def _no_criterion(self) -> InputError:
        return InputError(
            f"{self.label} has no criterion of its own, because its weight comes from an earlier "
            'step. Use method="cue", or gj.OneStep(weight=result.weight).'
        )

    def vcov(self, problem: Problem, estimate: Estimate) -> Array | None:
        """The covariance of θ̂, if the estimator has a formula of its own."""
        return None

    def vcov_with_many_moments(self, problem: Problem, estimate: Estimate) -> Array:
        """The same under se="many", for an estimator that lists that among its `errors`."""
        raise InputError(f'se="many" does not apply to {self.label}. Omit it.')

    def outline(self, estimate: Estimate) -> Estimate | None:
        """The estimate with a root and a statistic that do not need S at the estimate, if it can
        have them. The root may be off by a factor, and by as much as the solver's last step."""
        return None

    def fixed_root(self, problem: Problem, screen: Screen) -> Array | None:
        """The root of the final weight, if it does not depend on any estimate."""
        return None


def count_as(released: type[Method], *classes: type[Method]) -> None:
    """Keep an `isinstance` relation that users may rely on, without inheriting any behaviour."""
    for cls in classes:
        # Equinox's metaclass turns `register` off, as it would skip the checks of abstract fields.
        abc.ABCMeta.register(released, cls)
