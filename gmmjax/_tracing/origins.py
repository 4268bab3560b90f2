"""Tell the user's own code in a jaxpr from that of JAX and gmmjax."""

from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from jax.extend import core

from gmmjax._tracing.jaxprs import AnyJaxpr, inner_jaxpr, nested

#: The name of a call of gmmjax's whose code may have some of the user's data written into it.
CALL_WITH_DATA = "with_unknown_constants"
#: The name of a call of the user's that gmmjax has built again.
USERS_CALL = "users_function"

_JAX = str(Path(jax.__file__).parent / "_")[:-1]  # with a separator at the end
# These functions of JAX's compare values or pivot, but only to choose among formulas that join. So
# they are continuous wherever they are finite. Any other function is judged by its operations.
_CONTINUOUS_BY_FILE = {
    "lax/other.py": "logaddexp logaddexp2",
    "numpy/linalg.py": "det inv slogdet solve tensorsolve",
    "numpy/reductions.py": "median",
    "ops/special.py": "logsumexp",
    "scipy/linalg.py": "det expm inv solve",
    "scipy/special.py": (
        "beta betaln boxcox boxcox1p entr erfcx exp1 expi factorial gamma kl_div log_ndtr ndtr "
        "ndtri poch rel_entr spence xlog1py xlogy"
    ),
}
_CONTINUOUS = {
    (str(Path(_JAX, "_src", file)), name)
    for file, names in _CONTINUOUS_BY_FILE.items()
    for name in names.split()
}
_OURS = str(Path(__file__).parents[1] / "_")[:-1]


def source_file(jaxpr: AnyJaxpr) -> str:
    return inner_jaxpr(jaxpr).debug_info.func_filename or ""


def is_from_jax(jaxpr: AnyJaxpr) -> bool:
    return source_file(jaxpr).startswith(_JAX)


def is_from_user(jaxpr: AnyJaxpr) -> bool:
    """Any other library counts as the user's."""
    return not source_file(jaxpr).startswith((_JAX, _OURS))


def has_users_batching_rule(equation: core.JaxprEqn) -> bool:
    """Whether it calls a `custom_vmap` function other than our own."""
    is_custom = equation.primitive.name == "custom_vmap_call"
    return is_custom and not source_file(equation.params["call"]).startswith(_OURS)


def is_continuous_function(jaxpr: AnyJaxpr) -> bool:
    return (source_file(jaxpr), inner_jaxpr(jaxpr).debug_info.func_name) in _CONTINUOUS


def is_in_continuous_function(equation: core.JaxprEqn) -> bool:
    """Whether it was traced inside one of JAX's functions that are known not to jump. Ask only
    outside JAX's own compiled functions, whose operations remember their first caller."""
    if (traceback := equation.source_info.traceback) is None:
        return False
    callers = ((code.co_filename, code.co_name) for code in traceback.raw_frames()[0])
    return not _CONTINUOUS.isdisjoint(callers)


def is_library_source(source: str) -> bool:
    """For JAX's description of a function, which reads "name at file:line"."""
    return source.partition(" at ")[2].startswith((_JAX, _OURS))


def is_library_call(equation: core.JaxprEqn) -> bool:
    if equation.primitive.name != "jit" or USERS_CALL in equation.params["name"]:
        return False
    return not is_from_user(equation.params["jaxpr"])


def outside_libraries(jaxpr: AnyJaxpr) -> Iterator[core.JaxprEqn]:
    """All operations, nested ones included, except those inside a library's compiled function."""
    for equation in inner_jaxpr(jaxpr).eqns:
        yield equation
        if not is_library_call(equation):
            for inner in nested(equation):
                yield from outside_libraries(inner)


def _constants(parameter: object) -> list[object]:
    if isinstance(parameter, tuple | list):
        return [x for part in parameter for x in _constants(part)]
    return (
        [parameter] if isinstance(parameter, np.ndarray) else list(getattr(parameter, "consts", ()))
    )


def may_hold_data(jaxpr: AnyJaxpr) -> bool:
    """Whether an array of the user's may be written into the code, and not passed to it."""
    constants = _constants(jaxpr)
    for equation in outside_libraries(jaxpr):
        constants += [x.val for x in equation.invars if isinstance(x, core.Literal)]
        if not is_library_call(equation):
            constants += _constants([*equation.params.values(), *nested(equation)])
        elif CALL_WITH_DATA in equation.params["name"]:
            return True
    return any(getattr(x, "size", 1) > 1 for x in constants)
