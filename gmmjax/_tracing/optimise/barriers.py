"""Make XLA store the arrays that are costly to compute and are read more than once.

On a CPU, XLA copies a chain of elementwise operations into every kernel that reads its result. A
normal draw is some fifty of them, so a simulator that loops over periods makes the same draws
again for each period, and a fit makes them again for each of its products.
"""

from collections import Counter

import jax
from jax import Array, lax
from jax.extend import core

from gmmjax._tracing.jaxprs import AnyJaxpr, Atom, inner_jaxpr
from gmmjax._tracing.transforms.rewriting import calling, rewritten, with_equations

_MIN_SIZE = 256  # numbers; for fewer, one more kernel costs more than it saves
_LONGEST_CHAIN = 12  # operations, which take about as long as writing an array and reading it

_POLYNOMIALS = {"erf_inv", "erf", "erfc", "lgamma", "digamma", "bessel_i0e", "bessel_i1e"}
_MOVES = {
    *("reshape", "squeeze", "broadcast_in_dim", "transpose", "convert_element_type"),
    *("slice", "dynamic_slice", "gather", "split", "unstack"),
}
# XLA stores the results of these in any case. So it does for those named `reduce...` and `cum...`.
_STORED = {"dot_general", "sort", "while", "scan", "cond", "optimization_barrier"}


def stored(array: Array) -> Array:
    """The same array, computed once and laid out row after row.

    On a CPU this has its effect only in a program that is compiled with `executables.FOR_BATCHES`.
    """
    # XLA may choose any layout for a matrix, but has no choice for a vector.
    return lax.optimization_barrier(array.ravel()).reshape(array.shape)


def _is_large(atom: Atom) -> bool:
    aval = atom.aval
    if not isinstance(aval, jax.core.ShapedArray) or aval.size < _MIN_SIZE:
        return False
    return jax.dtypes.issubdtype(aval.dtype, jax.numpy.floating)


def _reads(jaxpr: core.Jaxpr) -> Counter[core.Var]:
    """How often each variable is read. A call or a move is taken to read it repeatedly."""
    reads = Counter(x for x in jaxpr.outvars if isinstance(x, core.Var))
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        times = 2 if name == "jit" or name in _MOVES else 1
        reads.update({x: times for x in equation.invars if isinstance(x, core.Var)})
    return reads


def _length(equation: core.JaxprEqn, lengths: dict[core.Var, int]) -> int:
    """The number of operations that a reader of this one's result would repeat."""
    name = equation.primitive.name
    if name in _STORED or name.startswith(("reduce", "cum")):
        return 0
    inputs = [lengths.get(x, 0) if isinstance(x, core.Var) else 0 for x in equation.invars]
    if name == "jit":
        return _length_of_call(equation.params["jaxpr"], inputs)
    if name in _POLYNOMIALS:
        return _LONGEST_CHAIN + 1
    if name in ("concatenate", "stack"):  # each element comes from one operand
        return max(inputs)
    return sum(inputs) + (name not in _MOVES)


def _length_of_call(called: AnyJaxpr, inputs: list[int]) -> int:
    jaxpr = inner_jaxpr(called)
    lengths = dict(zip(jaxpr.invars, inputs, strict=True))
    for equation in jaxpr.eqns:
        lengths |= dict.fromkeys(filter(_is_large, equation.outvars), _length(equation, lengths))
    return max((lengths.get(x, 0) for x in jaxpr.outvars if isinstance(x, core.Var)), default=0)


def _with_barriers(jaxpr: core.Jaxpr) -> core.Jaxpr:
    reads, equations = _reads(jaxpr), []
    lengths: dict[core.Var, int] = {}
    for equation in jaxpr.eqns:
        large = list(filter(_is_large, equation.outvars))
        length = _length(equation, lengths) if large else 0
        if length <= _LONGEST_CHAIN or len(equation.outvars) > 1 or reads[large[0]] < 2:
            lengths |= dict.fromkeys(large, length)
            equations.append(equation)
            continue
        computed = core.Var(large[0].aval)
        equations.append(equation.replace(outvars=[computed]))
        equations.append(calling(lax.optimization_barrier, equation.replace(invars=[computed])))
    return with_equations(jaxpr, equations)


def computed_once(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """The jaxpr with a barrier after each long chain whose result is read more than once."""
    return rewritten(jaxpr, _with_barriers)
