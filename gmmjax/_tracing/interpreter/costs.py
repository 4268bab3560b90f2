"""What an operation costs on the host, and what it costs to compile.

These are nominal seconds and no clock is read, so a script makes the same choices, and gets the
same digits, in every run. Only their ratios matter.
"""

import math
from typing import NamedTuple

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
_QUICK_STEP, _OPTIMISED_STEP = 8e-4, 2e-3  # to compile, with XLA's optimiser turned down or not

# To compile once the host has spent the whole price is never worse than twice the best choice
# (Karlin et al., 1988). Work that has been repeated tends to be repeated again, so a share will do.
PATIENCE = 1 / 3


class Cost(NamedTuple):
    """The host's time for calls, and for the elements of arrays."""

    calls: float = 0.0
    elements: float = 0.0

    @property
    def total(self) -> float:
        return self.calls + self.elements

    def plus(self, other: "Cost", times: float = 1) -> "Cost":
        return Cost(self.calls + times * other.calls, self.elements + times * other.elements)


#: Of handing arrays to a compiled program and taking its results.
DISPATCH = Cost(calls=5e-5)
#: Of making a JAX array from a result.
RESULT = Cost(calls=5e-5)


def on_host(equation: core.JaxprEqn) -> Cost:
    if is_view(equation):
        return Cost(calls=_CALL)
    size = max(math.prod(shape_of(x).shape) for x in (*equation.invars, *equation.outvars))
    return Cost(_CALL, size * (_COSTLY_ELEMENT if equation.primitive.name in _COSTLY else _ELEMENT))


def threshold(steps: int, *, quick: bool = False, pieces: int = 0) -> float:
    """The host's time beyond which this many steps are compiled.

    Args:
        pieces: How many of them would otherwise be compiled one by one.
    """
    price = _PROGRAM + steps * (_QUICK_STEP if quick else _OPTIMISED_STEP)
    return PATIENCE * (price - pieces * _PROGRAM)
