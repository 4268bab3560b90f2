"""Read and run jaxprs, in a way that suits every supported version of JAX."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias, cast

import jax
from jax import Array
from jax.extend import core
from jax.typing import ArrayLike

#: An input of an operation: a variable, or a constant written in place.
Atom: TypeAlias = core.Var | core.Literal
AnyJaxpr: TypeAlias = core.Jaxpr | core.ClosedJaxpr
#: A function from arrays to arrays, as a jaxpr computes.
FlatFunction: TypeAlias = Callable[..., list[Array]]

#: The names that versions of JAX give to the call of a compiled function.
CALLS = ("jit", "pjit")
#: Operations whose value is that of a function of their operands, with the setting that holds it.
CALLED = dict.fromkeys((*CALLS, "remat2"), "jaxpr") | {"closed_call": "call_jaxpr"}
#: The same, for functions that come with a rule of their own.
WITH_RULES = {
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}


def opened(jaxpr: AnyJaxpr) -> core.Jaxpr:
    """The jaxpr inside a closed one. From JAX 0.12 the two are one class."""
    return cast(core.Jaxpr, getattr(jaxpr, "jaxpr", jaxpr))


def is_float(atom: Atom) -> bool:
    return jax.dtypes.issubdtype(getattr(atom.aval, "dtype", bool), jax.numpy.inexact)


def shape_of(atom: Atom) -> jax.ShapeDtypeStruct:
    """The shape and type of a variable that holds an array."""
    aval = cast(jax.core.ShapedArray, atom.aval)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype)


def primitives(jaxpr: AnyJaxpr) -> Iterator[str]:
    """The names of all operations, nested ones included."""
    for equation in opened(jaxpr).eqns:
        yield equation.primitive.name
        for inner in core.jaxprs_in_params(equation.params):
            yield from primitives(inner)


def is_of_equinox(equation: core.JaxprEqn) -> bool:
    """Whether it is a primitive that was made with Equinox, such as the solve of lineax."""
    is_filtered = type(equation.params.get("flatten")).__module__.startswith("equinox.")
    return is_filtered or equation.primitive.name == "vprim"  # its form under `vmap`


def downstream(jaxpr: core.Jaxpr, sources: Sequence[core.Var]) -> set[core.Var]:
    """These variables, and all that are computed from them."""
    reached = set(sources)
    for equation in jaxpr.eqns:
        if any(isinstance(x, core.Var) and x in reached for x in equation.invars):
            reached.update(equation.outvars)
    return reached


def evaluate(jaxpr: core.Jaxpr, *args: ArrayLike) -> list[Array]:
    return jax.core.eval_jaxpr(jaxpr, (), *args)


def with_some_given(
    function: FlatFunction, args: Sequence[Array], free: Sequence[int]
) -> FlatFunction:
    """A function of the arguments at the positions `free`. The others are those in `args`."""

    def restricted(*values: Array) -> list[Array]:
        given = dict(zip(free, values, strict=True))
        return function(*(given.get(i, x) for i, x in enumerate(args)))

    return restricted


def bind(equation: core.JaxprEqn, operands: Sequence[ArrayLike]) -> list[Array]:
    """Apply an operation to other operands."""
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def while_layout(equation: core.JaxprEqn) -> tuple[int, int]:
    """Where the constants of a loop's body begin among its operands, and where its state does."""
    first = equation.params["cond_nconsts"]
    return first, first + equation.params["body_nconsts"]


def scan_layout(equation: core.JaxprEqn) -> tuple[int, int]:
    """How many of a scan's operands are constant, and how many are carried. The rest have one axis
    more than its body sees, as do the results that are not carried."""
    body = opened(equation.params["jaxpr"])

    def whole(outer: Sequence[Atom], inner: Sequence[Atom]) -> int:
        return sum(shape_of(a).ndim == shape_of(b).ndim for a, b in zip(outer, inner, strict=True))

    carried = whole(equation.outvars, body.outvars)
    return whole(equation.invars, body.invars) - carried, carried
