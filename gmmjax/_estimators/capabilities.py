"""What the rest of the package asks of any estimator, beyond the members of `Method`.

Each function gives the answer of an estimator that has the interface in question, and for any other
the answer that assumes least.
"""

from typing import TypeGuard

from jax import Array

from gmmjax._estimators.base import InStages, Method
from gmmjax._estimators.continuous import Continuous
from gmmjax._estimators.gel.family import Tilting
from gmmjax._estimators.gmm import OneWeight, Stepwise, TwoWeights
from gmmjax._numerics.arrays import replace
from gmmjax._tracing.retracing import is_users_class


def is_tilting(method: Method) -> TypeGuard[Tilting]:
    """Whether it implies probabilities, as the EL family does."""
    return isinstance(method, Tilting)


def has_positive_probabilities(method: Method) -> bool:
    return is_tilting(method) and method.has_positive_probabilities


def has_own_criterion(method: Method) -> TypeGuard[Continuous]:
    """Whether it minimises one criterion that needs no earlier estimate."""
    return isinstance(method, Continuous)


def is_stepwise(method: Method) -> TypeGuard[Stepwise]:
    """Whether its estimate minimises ḡ'Wḡ with its last weight held still."""
    return isinstance(method, Stepwise)


def has_fixed_weight(method: Method) -> bool:
    """Whether it has a single weight, which needs no estimate."""
    return isinstance(method, OneWeight)


def has_other_estimated_weight(method: Method) -> bool:
    """Whether its weight depends on S without being S⁻¹."""
    if isinstance(method, InStages):
        return method.has_estimated_weight
    return isinstance(method, TwoWeights) and not method.is_efficient


def accepts_first_weight(method: Method) -> TypeGuard[Stepwise]:
    """Whether a model may give it a first weight in place of the default one."""
    return isinstance(method, Stepwise) and method.accepts_first_weight


def can_be_stage(method: Method) -> TypeGuard[Stepwise]:
    """Whether it can fit one stage of `sequential`."""
    return isinstance(method, Stepwise) and method.can_be_stage


def stages_of(method: Method) -> tuple[tuple[int, bool], ...]:
    """If it has stages, each one's number of parameters and whether its weight is efficient."""
    return method.stages if isinstance(method, InStages) else ()


def for_rows(method: Method, mass: Array) -> Method:
    """The estimator for the same rows, counted with these weights. A model's first weight, which
    is made from the rows, is made again."""
    if isinstance(method, Stepwise) and method.remake is not None:
        return replace(method, weight=method.remake(mass))
    return method


def allows_padded_rows(method: Method) -> bool:
    """Whether it is sure to be unchanged by rows of zero weight, and holds no rows of its own."""
    holds_rows = isinstance(method, Stepwise) and method.remake is not None
    return not (holds_rows or is_users_class(method))


def allows_padded_columns(method: Method) -> bool:
    """Whether a linear equation may be padded with regressors and instruments that are all zero."""
    if not isinstance(method, Stepwise) or is_users_class(method):
        return False
    return method.allows_padded_columns and method.has_default_weight
