"""GMM with a weight that is held fixed while the criterion is minimised."""

import abc
from collections.abc import Callable
from typing import ClassVar, Literal, Self, TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from gmmjax._errors import choose
from gmmjax._estimators import degeneracy, plans, steps, weight_matrices
from gmmjax._estimators.base import PLAIN_ERRORS, ROBUST_ERRORS, HasFastErrors, Method
from gmmjax._estimators.plans import Plan
from gmmjax._estimators.quadratic import Quadratic, overidentification
from gmmjax._estimators.steps import Path
from gmmjax._moments.kinds import as_instrumented
from gmmjax._numerics.arrays import matvec, replace
from gmmjax._numerics.implicit import known_value
from gmmjax._problem import Estimate, Problem, Screen
from gmmjax._solvers.criterion import follow
from gmmjax._typing import ErrorForm, Matrix

#: A pytree that maps the weights of the rows to a weight matrix.
Reweigher: TypeAlias = Callable[[Array], Matrix]


def describe(
    problem: Problem,
    path: Path,
    theta: Array,
    root: Array | None,
    *,
    efficient: bool = True,
    unit_free: bool = False,
) -> Estimate:
    """Assemble the `Estimate` at θ, under the weight `root`, or under S(θ)⁻¹ if that is `None`.

    Args:
        efficient: Whether the weight estimates S⁻¹.
        unit_free: Whether to standardise the moments before a bandwidth is chosen.
    """
    moments = problem.moments
    at = problem.summary(theta)
    mean, jacobian = at.mean, at.jacobian
    cov = problem.cov.tuned(moments, theta, path.screen.varying, unit_free)
    moment_cov = problem.moment_cov(cov, at)
    root = path.screen.inverse_root(cov, moment_cov) if root is None else root
    if efficient:
        statistic = moments.nobs * jnp.sum(matvec(root, mean) ** 2)
    elif not problem.may_invert:
        statistic = jnp.array(jnp.nan)
    else:
        inverse_root = path.screen.inverse_root(cov, moment_cov)
        statistic = overidentification(problem, theta, mean, jacobian, inverse_root)
    return Estimate(
        theta=theta,
        mean=mean,
        jacobian=jacobian,
        moment_cov=moment_cov,
        root=root,
        screen=path.screen,
        statistic=statistic,
        cov=cov,
        solution=path.last,
        updates=path.updates,
    )


class Stepwise(Method):
    """The estimators that begin with a first-step weight."""

    weight: Matrix | Literal["identity"] | None = None
    identity: bool = eqx.field(static=True, default=False, init=False, repr=False)
    remake: Reweigher | None = eqx.field(default=None, init=False, repr=False)
    allows_any_basis: ClassVar[bool] = True
    #: Whether it can fit one stage of `sequential`.
    can_be_stage: ClassVar[bool] = True
    #: Whether a linear equation may be padded with regressors and instruments that are all zero.
    allows_padded_columns: ClassVar[bool] = False

    @property
    def has_default_weight(self) -> bool:
        return self.weight is None and not self.identity

    @property
    def accepts_first_weight(self) -> bool:
        """Whether a model may give it a first weight in place of the default one."""
        return self.has_default_weight

    def with_first_weight(self, weight: Matrix, remake: Reweigher | None = None) -> Self:
        """A copy with a model's own first weight, which `remake` estimates from the rows."""
        return replace(self, weight=weight, remake=remake)

    def with_instruments(self, weight: Array) -> Self:
        """A copy for moments whose instruments it cannot see, given their 2SLS weight."""
        return self.with_first_weight(weight) if self.accepts_first_weight else self

    def bind(self, problem: Problem) -> Self:
        if self.weight is None:
            return self
        if isinstance(self.weight, str):
            choose("weight", self.weight, ["identity"])
            return replace(self, weight=None, identity=True)
        weight = weight_matrices.checked_weight(self.weight, problem.moments.count)
        return replace(self, weight=weight)

    def given_root(self) -> Array | None:
        """The root of the user's matrix, once bound."""
        return None if self.weight is None else weight_matrices.root_of(jnp.asarray(self.weight))

    def plan_of(self, problem: Problem, updates: int, unit_free: bool = False) -> Plan:
        """A plan that begins with this estimator's first weight."""
        # The 2SLS weight makes a dummy's moment hold unaided if the residual's derivative in its
        # coefficient is a multiple of the dummy. That is so in a linear model, or if the dummy has
        # one row.
        is_instrumented = as_instrumented(problem.moments) is not None
        may_not_hold = problem.cov.sampling.has_clusters and not problem.moments.is_affine
        imposes = self.has_default_weight and (not is_instrumented or may_not_hold)
        two_stage = plans.two_stage_after_imposing if imposes else plans.two_stage
        return Plan(
            updates,
            unit_free,
            given=self.given_root(),
            of_instruments=None if self.identity else two_stage,
            imposes=imposes,
        )

    @abc.abstractmethod
    def plan(self, problem: Problem) -> Plan: ...

    def search(self, problem: Problem) -> Path:
        return steps.run(problem, self.plan(problem))

    def describe_first(self, problem: Problem) -> str:
        if self.weight is not None:
            return "the given matrix"
        two_stage = as_instrumented(problem.moments) is not None and not self.identity
        return "(Z'Z/n)⁻¹, as in 2SLS" if two_stage else "the identity"


class OneWeight(Stepwise):
    """The estimators whose only weight needs no estimate."""

    @property
    def errors(self) -> tuple[ErrorForm, ...]:
        # The forms that take the weight to be efficient need a user who knows that it is.
        return ROBUST_ERRORS if self.weight is None else PLAIN_ERRORS

    def fixed_root(self, problem: Problem, screen: Screen) -> Array:
        return plans.first_root(problem, self.plan(problem), screen)

    def estimate(self, problem: Problem, searched: Path) -> Estimate:
        root = self.fixed_root(problem, searched.screen)
        theta, _ = follow(Quadratic(problem.moments, root), problem.region, searched.last)
        return describe(problem, searched, theta, root, efficient=False)

    def objective(self, problem: Problem, theta: Array) -> Array:
        root = self.fixed_root(problem, degeneracy.before_any_estimate(problem))
        return 2 * Quadratic(problem.moments, root).value(theta)


class TwoWeights(Stepwise):
    """The estimators whose second weight is a function of S at the first step."""

    def estimate(self, problem: Problem, searched: Path) -> Estimate:
        def second_root(args: tuple[TwoWeights, Problem, Array, Screen]) -> Array:
            method, problem, first, screen = args
            return plans.next_root(problem, method.plan(problem), first, screen)

        first_root = plans.first_root(problem, self.plan(problem), searched.screen)
        first, _ = follow(Quadratic(problem.moments, first_root), problem.region, searched.first)
        root = known_value(second_root, searched.root, (self, problem, first, searched.screen))
        theta, _ = follow(Quadratic(problem.moments, root), problem.region, searched.last)
        estimate = describe(problem, searched, theta, root, efficient=self.is_efficient)
        return replace(estimate, first_step=first, first_root=first_root)


class OneStep(OneWeight):
    """GMM with one weight: minimise ḡ(θ)' W ḡ(θ) (Hansen, 1982).

    Its `j_test` allows for a weight that is not efficient.

    Args:
        weight: A positive semidefinite m × m matrix, or `"identity"`. The default is (Z'Z/n)⁻¹
            for `Instrumented` moments, which gives 2SLS, and the identity otherwise.

    Example:
        >>> import gmmjax as gj, numpy as np
        >>> data = np.array([[1.0, 4.0], [2.0, 6.0], [0.0, 5.0]])
        >>> method = gj.OneStep(weight=np.diag([3.0, 1.0]))
        >>> print(f"{gj.fit(lambda mean, x: x - mean, data, 0, method=method).params:.3f}")
        2.000
    """

    allows_padded_columns: ClassVar[bool] = True

    @property
    def label(self) -> str:
        return "One-step GMM"

    def describe_weight(self, problem: Problem) -> str:
        return self.describe_first(problem)

    def plan(self, problem: Problem) -> Plan:
        return self.plan_of(problem, 0)


class TwoStep(TwoWeights, HasFastErrors):
    """Efficient GMM in two steps: the second uses W = S(θ₁)⁻¹ from the first (Hansen, 1982).

    Args:
        weight: The first step's weight, as for `OneStep`.

    Example:
        >>> import gmmjax as gj, numpy as np
        >>> data = np.array([[1.0, 4.0], [2.0, 6.0], [0.0, 5.0], [9.0, 1.0]])
        >>> result = gj.fit(lambda mean, x: x - mean, data, 0, method=gj.TwoStep("identity"))
        >>> print(f"{result.first_step:.3f} {result.params:.3f}")
        3.500 3.658
    """

    is_efficient: ClassVar[bool] = True
    allows_padded_columns: ClassVar[bool] = True

    @property
    def label(self) -> str:
        return "Two-step GMM"

    @property
    def errors(self) -> tuple[ErrorForm, ...]:
        return (*PLAIN_ERRORS, "windmeijer")

    def describe_weight(self, problem: Problem) -> str:
        return f"S⁻¹ at the first step, whose own weight is {self.describe_first(problem)}"

    def plan(self, problem: Problem) -> Plan:
        return self.plan_of(problem, 1)

    def with_weight_from_last_step(self, estimate: Estimate) -> Estimate:
        return estimate


class _FixedPoint(Quadratic):
    """The first-order conditions with the weight evaluated at the same θ."""

    problem: Problem
    screen: Screen

    def conditions(self, x: Array, inner: None) -> tuple[Array, None]:
        root = plans.next_root(self.problem, Plan(plans.MAX_UPDATES), x, self.screen)
        return Quadratic(self.moments, root).conditions(x, None)


class Iterated(Stepwise):
    """GMM repeated until θ minimises the criterion weighted by S(θ)⁻¹ (Hansen, Heaton and Yaron,
    1996). The limit does not depend on the first weight or on the moments' units.

    Args:
        weight: The first step's weight, as for `OneStep`. By default each moment is first divided
            by its root mean square, so that the path does not depend on units either.

    Example:
        >>> import gmmjax as gj, numpy as np
        >>> data = np.array([[1.0, 4.0], [2.0, 6.0], [0.0, 5.0], [9.0, 1.0]])
        >>> print(f"{gj.fit(lambda mean, x: x - mean, data, 0, method=gj.Iterated()).params:.3f}")
        3.664
    """

    is_efficient: ClassVar[bool] = True
    is_unit_free: ClassVar[bool] = True

    @property
    def label(self) -> str:
        return "Iterated GMM"

    @property
    def errors(self) -> tuple[ErrorForm, ...]:
        return (*PLAIN_ERRORS, "windmeijer")

    def describe_weight(self, problem: Problem) -> str:
        return "S⁻¹ at the estimate"

    def plan(self, problem: Problem) -> Plan:
        return self.plan_of(problem, plans.MAX_UPDATES, unit_free=self.has_default_weight)

    def estimate(self, problem: Problem, searched: Path) -> Estimate:
        criterion = _FixedPoint(problem.moments, searched.root, problem, searched.screen)
        theta, _ = follow(criterion, problem.region, searched.last)
        return describe(problem, searched, theta, None, unit_free=True)
