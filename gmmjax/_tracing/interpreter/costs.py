"""What an operation costs in NumPy, and what it costs to compile.

These are nominal seconds, so that the choices made from them are the same in every run. Only their
ratios matter.
"""

import math

from jax.extend import core

from gmmjax._tracing.interpreter.shapes import is_view
from gmmjax._tracing.jaxprs import shape_of

_CALL = 2e-6  # of a NumPy function
_ELEMENT = 1e-9
_COSTLY_ELEMENT = 1e-8
_COSTLY = {
    *("gather", "scatter", "scatter-add", "sort", "pow", "erf", "erfc", "erf_inv"),
    *("lgamma", "igamma", "igammac", "regularized_incomplete_beta"),
}
_PROGRAM = 0.03  # to compile, however short it is
_STEP = 6e-3  # to compile each operation

# To compile once the host has spent the whole price is never worse than twice the best choice
# (Karlin et al., 1988). Work that has been repeated tends to be repeated again, so a share will do.
PATIENCE = 1 / 3

DISPATCH = 5e-5  # to hand arrays to a compiled program and take its results
RESULT = 5e-5  # to make a JAX array from a result


def in_numpy(equation: core.JaxprEqn) -> float:
    if is_view(equation):
        return _CALL
    size = max(math.prod(shape_of(x).shape) for x in (*equation.invars, *equation.outvars))
    return _CALL + size * (_COSTLY_ELEMENT if equation.primitive.name in _COSTLY else _ELEMENT)


def threshold(steps: int, *, pieces: int = 0) -> float:
    """The host's time beyond which this many steps are compiled.

    Args:
        pieces: How many of them would otherwise be compiled one by one.
    """
    price = _PROGRAM + steps * _STEP
    return PATIENCE * (price - pieces * _PROGRAM)
