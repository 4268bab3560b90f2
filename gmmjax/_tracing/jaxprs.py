"""Read and run jaxprs, in a way that suits every supported version of JAX."""

import functools
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeAlias, cast

import jax
from jax import Array
from jax.extend import core
from jax.typing import ArrayLike

from gmmjax._tracing.primitives import GUARD_NAME, known_name, package_of

#: An input of an operation: a variable, or a constant written in place.
Atom: TypeAlias = core.Var | core.Literal
AnyJaxpr: TypeAlias = core.Jaxpr | core.ClosedJaxpr
#: A function from arrays to arrays, as a jaxpr computes.
FlatFunction: TypeAlias = Callable[..., list[Array]]

#: Operations whose value is that of a function of their operands, with the parameter that holds it.
CALLED = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
}
#: Calls of a function that has its own rule for derivatives or for `vmap`.
WITH_RULES = {
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    GUARD_NAME: "jaxpr",
}
#: From JAX 0.12, `searchsorted`, `custom_root` and others are one such operation: a Python object
#: with its own rules, which expands into ordinary operations when it is compiled.
HIGH_LEVEL = "call_hi_primitive"

_EXPANSIONS: dict[int, core.ClosedJaxpr] = {}  # by the identity of the object


def inner_jaxpr(jaxpr: AnyJaxpr) -> core.Jaxpr:
    """The jaxpr inside a closed one. From JAX 0.12 the two are one class."""
    return cast(core.Jaxpr, getattr(jaxpr, "jaxpr", jaxpr))


def is_float(atom: Atom) -> bool:
    return jax.dtypes.issubdtype(getattr(atom.aval, "dtype", bool), jax.numpy.inexact)


def is_complex(atom: Atom) -> bool:
    return jax.dtypes.issubdtype(getattr(atom.aval, "dtype", bool), jax.numpy.complexfloating)


def is_precise_float(atom: Atom) -> bool:
    """With fewer than 32 bits, rounding makes a function a staircase."""
    return is_float(atom) and shape_of(atom).dtype.itemsize >= 4


def shape_of(atom: Atom) -> jax.ShapeDtypeStruct:
    """The shape and type of a variable that holds an array."""
    aval = cast(jax.core.ShapedArray, atom.aval)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype)


def is_of_equinox(equation: core.JaxprEqn) -> bool:
    """Whether it is a primitive that was made with Equinox, such as the solve of lineax."""
    if equation.primitive.name == "vprim":  # the form of one under `vmap`
        return package_of(equation.primitive) == "equinox"
    return type(equation.params.get("flatten")).__module__.startswith("equinox.")


def expansion(equation: core.JaxprEqn) -> core.ClosedJaxpr:
    """What an operation computes, if it is `HIGH_LEVEL` or `is_of_equinox`. Its parameters hold
    Python functions, which only tracing can read."""
    types = [x.aval for x in equation.invars]
    if is_of_equinox(equation):
        return jax.make_jaxpr(functools.partial(equation.primitive.impl, **equation.params))(*types)
    operation = equation.params["_prim"]

    def expanded(*operands: Array) -> list[Array]:
        return jax.tree.leaves(operation.expand(*operation.in_tree.unflatten(operands)))

    if id(operation) not in _EXPANSIONS:
        _EXPANSIONS[id(operation)] = jax.make_jaxpr(expanded)(*types)
        weakref.finalize(operation, _EXPANSIONS.pop, id(operation), None)
    return _EXPANSIONS[id(operation)]


def callee(equation: core.JaxprEqn) -> AnyJaxpr | None:
    """The function whose value an operation returns, if it is a call of any kind."""
    name = known_name(equation)
    if name == HIGH_LEVEL:
        return expansion(equation)
    parameter = CALLED.get(name) or WITH_RULES.get(name)
    return None if parameter is None else equation.params[parameter]


def nested(equation: core.JaxprEqn) -> Iterable[AnyJaxpr]:
    """The jaxprs that an operation holds."""
    if equation.primitive.name == HIGH_LEVEL and known_name(equation):
        return [expansion(equation)]
    return core.jaxprs_in_params(equation.params)


def all_equations(jaxpr: AnyJaxpr) -> Iterator[core.JaxprEqn]:
    """All operations, nested ones included."""
    for equation in inner_jaxpr(jaxpr).eqns:
        yield equation
        for inner in nested(equation):
            yield from all_equations(inner)


def primitive_names(jaxpr: AnyJaxpr) -> Iterator[str]:
    return (equation.primitive.name for equation in all_equations(jaxpr))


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


def reorders_axes(equation: core.JaxprEqn) -> bool:
    """Whether a `reshape` or a `broadcast_in_dim` also transposes its operand."""
    name = equation.primitive.name
    if name == "broadcast_in_dim":
        axes = list(equation.params["broadcast_dimensions"])
        return axes != sorted(axes)
    return name == "reshape" and equation.params["dimensions"] is not None


def while_layout(equation: core.JaxprEqn) -> tuple[int, int]:
    """Where the constants of a loop's body begin among its operands, and where its state does."""
    first = equation.params["cond_nconsts"]
    return first, first + equation.params["body_nconsts"]


def scan_layout(equation: core.JaxprEqn) -> tuple[int, int]:
    """How many of a scan's operands are constant, and how many are carried. The rest have one axis
    more than its body sees, as do the results that are not carried."""
    body = inner_jaxpr(equation.params["jaxpr"])

    def whole(outer: Sequence[Atom], inner: Sequence[Atom]) -> int:
        return sum(shape_of(a).ndim == shape_of(b).ndim for a, b in zip(outer, inner, strict=True))

    carried = whole(equation.outvars, body.outvars)
    return whole(equation.invars, body.invars) - carried, carried
