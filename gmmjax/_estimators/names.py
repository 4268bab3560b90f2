"""Estimators by name."""

from collections.abc import Callable

from gmmjax._errors import InputError, choose, refuse_retired
from gmmjax._estimators.base import Method
from gmmjax._estimators.cue import CUE
from gmmjax._estimators.gel.family import EL, ET, ETEL, CressieRead
from gmmjax._estimators.gmm import Iterated, OneStep, TwoStep
from gmmjax._estimators.kclass import LIML
from gmmjax._tracing.retracing import is_users_class, retrace_engine
from gmmjax._typing import MethodName

_METHODS: dict[MethodName, Callable[[], Method]] = {
    "onestep": OneStep,
    "twostep": TwoStep,
    "iterated": Iterated,
    "cue": CUE,
    "el": EL,
    "et": ET,
    "hellinger": lambda: CressieRead(-0.5),
    "etel": ETEL,
    "liml": LIML,
}
# Members that any estimator could define in version 0.2, and that now belong to an interface.
_RETIRED = (
    "accepts_first_weight approach can_be_stage criterion finite_objective for_rows has_first_step "
    "has_fixed_weight has_own_criterion holds_weight_still is_tilting reads_rows stages vcov "
    "vcov_with_many_moments with_first_weight"
)


def as_method(method: object) -> Method:
    if isinstance(method, type) and issubclass(method, Method):
        raise InputError(f"`method` needs an instance. Write gj.{method.__name__}().")
    if isinstance(method, str) and method.lower() in ("2sls", "3sls"):
        raise InputError(
            'With gj.Instrumented moments, 2SLS is method="onestep", and 3SLS is method="twostep" '
            "with cov=gj.Homoskedastic()."
        )
    if isinstance(method, Method):
        if is_users_class(method):
            refuse_retired(method, _RETIRED)
            retrace_engine()
        return method
    return _METHODS[choose("method", method, _METHODS)]()
