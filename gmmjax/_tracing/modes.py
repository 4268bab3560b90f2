"""Make a program differentiable in both modes.

A `lax.while_loop` has only forward derivatives and a `custom_vjp` only reverse ones. Either gives
a Jacobian, and multiplying by a Jacobian works in both. The Jacobian is itself treated the same
way, which gives higher orders.
"""

import functools
from collections.abc import Callable, Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from gmmjax._errors import InputError
from gmmjax._numerics.rules import custom_jvp
from gmmjax._tracing.extremes import POSITION, by_position
from gmmjax._tracing.jaxprs import (
    CALLS,
    AnyJaxpr,
    Atom,
    FlatFunction,
    evaluate,
    opened,
    primitives,
    shape_of,
    with_some_given,
)
from gmmjax._tracing.keys import settings_key
from gmmjax._tracing.origins import is_library_source, outside_libraries
from gmmjax._tracing.programs import Code, Program, Rules, trace
from gmmjax._tracing.unbatching import guarded, needs_guards
from gmmjax._typing import AnyArray, PyTree

_ONE_MODE = {"while", "custom_vjp_call"}
_CUSTOM = {"custom_vjp_call", "custom_jvp_call"}
_HIGHEST_ORDER = 4  # a fit takes two derivatives of the moments, and its Hessian takes two more


def _is_float(x: Array | jax.ShapeDtypeStruct) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


def _restrict(function: FlatFunction, args: Sequence[Array], moving: Sequence[int]) -> FlatFunction:
    """The float outputs as a function of the arguments at `moving`."""

    restricted = with_some_given(function, args, moving)
    return lambda *values: list(filter(_is_float, restricted(*values)))


def _derivative(jaxpr: core.Jaxpr, forward: bool) -> core.ClosedJaxpr | None:
    """The jaxpr of the derivative in one mode, or `None` if JAX cannot take it."""
    moving = [i for i, x in enumerate(jaxpr.invars) if _is_float(shape_of(x))]

    def derivative(*args: Array) -> Sequence[Array]:
        function = _restrict(functools.partial(evaluate, jaxpr), args, moving)
        point = [args[i] for i in moving]
        if forward:
            return jax.jvp(function, point, point)[1]
        out, pull_back = jax.vjp(function, *point)
        return pull_back(out)

    try:
        traced = jax.make_jaxpr(derivative)(*(x.aval for x in jaxpr.invars))
    except (TypeError, ValueError, NotImplementedError):
        return None
    # Under `jit` a forward derivative of a `custom_vjp` traces, and fails only when it is run.
    return None if "custom_lin" in primitives(traced) else traced


def _through_jacobian(
    function: FlatFunction, jacobian: Callable[..., Callable[..., PyTree]]
) -> FlatFunction:
    wrapped = custom_jvp(lambda *args: list(function(*args)))

    def rule(
        args: Sequence[Array], tangents: Sequence[Array]
    ) -> tuple[list[Array], list[AnyArray]]:
        out = wrapped(*args)
        moving = [
            i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero) and _is_float(t)
        ]

        def blocks(*args: Array) -> list[Array]:
            partial = jacobian(_restrict(function, args, moving), tuple(range(len(moving))))
            return jax.tree.leaves(partial(*(args[i] for i in moving))) if moving else []

        jacobians = iter(_apply(blocks, args))

        def push(y: Array) -> AnyArray:
            if not _is_float(y):
                return np.zeros(y.shape, jax.dtypes.float0)
            terms = (jnp.tensordot(next(jacobians), tangents[i], args[i].ndim) for i in moving)
            return sum(terms, jnp.zeros_like(y)).astype(y.dtype)

        return out, [push(y) for y in out]

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _apply(function: FlatFunction, args: Sequence[Array]) -> list[Array]:
    program, _ = trace(function, args, len(args))
    return _in_both_modes(program.code.jaxpr)(*program.constants, *args)


def _alone(like: core.Jaxpr, equation: core.JaxprEqn) -> core.Jaxpr:
    """One operation as a function of its variables."""
    variables = [x for x in equation.invars if not isinstance(x, core.Literal)]
    return like.replace(
        invars=list(dict.fromkeys(variables)),
        outvars=equation.outvars,
        eqns=[equation],
        effects=equation.effects,
    )


def _piecewise(jaxpr: core.Jaxpr) -> FlatFunction:
    """Treat each operation by itself, for a program that mixes the two kinds."""

    def run(*args: Array) -> list[Array]:
        values = dict(zip(jaxpr.invars, args, strict=True))

        def read(x: Atom) -> Array:
            return x.val if isinstance(x, core.Literal) else values[x]

        for equation in jaxpr.eqns:
            piece = _alone(jaxpr, equation)
            out = _in_both_modes(piece)(*map(read, piece.invars))
            values.update(zip(equation.outvars, out, strict=True))
        return [jnp.asarray(read(x)) for x in jaxpr.outvars]

    return run


def _in_both_modes(jaxpr: core.Jaxpr) -> FlatFunction:
    function = functools.partial(evaluate, jaxpr)
    if not _ONE_MODE.intersection(primitives(jaxpr)):
        return function
    forward = _derivative(jaxpr, forward=True) is not None
    reverse = _derivative(jaxpr, forward=False) is not None
    if forward and reverse:
        return function
    if forward or reverse:
        return _through_jacobian(function, jax.jacfwd if forward else jax.jacrev)
    if len(jaxpr.eqns) > 1:
        return _piecewise(jaxpr)
    (equation,) = jaxpr.eqns
    if equation.primitive.name not in CALLS:
        raise InputError(
            "JAX cannot differentiate this function in either mode: a `lax.while_loop` and a "
            "`jax.custom_vjp` are nested in one loop or branch. Write the outer loop as a "
            "`lax.scan` of fixed length, or give the whole loop a `jax.custom_jvp`."
        )
    closed = equation.params["jaxpr"]

    def inlined(*args: Array) -> list[Array]:
        values = dict(zip(jaxpr.invars, args, strict=True))
        given = [x.val if isinstance(x, core.Literal) else values[x] for x in equation.invars]
        inner = functools.partial(jax.core.eval_jaxpr, opened(closed), closed.consts)
        out = dict(zip(equation.outvars, _apply(inner, given), strict=True)) | values
        return [x.val if isinstance(x, core.Literal) else out[x] for x in jaxpr.outvars]

    return inlined


def _open_calls(jaxpr: AnyJaxpr) -> list[tuple[Hashable, core.JaxprEqn]]:
    """The operations with a rule that the user may have written, each with what identifies it."""
    calls: list[tuple[Hashable, core.JaxprEqn]] = []
    for equation in outside_libraries(jaxpr):
        if equation.primitive.name in _CUSTOM:
            rule = equation.params.get("jvp_jaxpr_fun") or equation.params["bwd"]
            if not is_library_source(source := rule.debug_info.func_src_info):
                calls.append(((source, settings_key(equation)), equation))
    return calls


def rules_of(jaxpr: core.Jaxpr) -> Rules:
    """The derivatives that show what the custom rules in a jaxpr compute.

    A rule can call functions with rules of their own, which a higher derivative uses. They are
    followed until they only repeat those of a lower order.
    """
    if not _CUSTOM.intersection(primitives(jaxpr)):
        return ()
    rules: list[core.ClosedJaxpr | None] = []
    pending, seen = [jaxpr], {key for key, _ in _open_calls(jaxpr)}
    for _ in range(_HIGHEST_ORDER):
        found = [_derivative(x, "custom_vjp_call" not in primitives(x)) for x in pending]
        rules += found
        calls = [call for x in found if x is not None for call in _open_calls(x)]
        pending = [_alone(jaxpr, equation) for key, equation in calls if key not in seen]
        seen.update(key for key, _ in calls)
    return tuple(rules)


def differentiable(program: Program) -> Program:
    """The program in a form that has both modes, that is safe under `vmap`, and whose key covers
    its custom rules."""
    jaxpr = program.code.jaxpr
    is_plain = not {*_ONE_MODE, *_CUSTOM, *POSITION}.intersection(primitives(jaxpr))
    if is_plain and not needs_guards(jaxpr):
        return program
    rules = program.code.rules or rules_of(jaxpr)

    @functools.cache
    def adapted() -> FlatFunction:
        factorises = any(x is None or needs_guards(x) for x in (jaxpr, *rules))
        changed = by_position(jaxpr)
        return _in_both_modes(guarded(changed, rules=True) if factorises else changed)

    return Program(program.constants, Code(jaxpr, lambda *args: adapted()(*args), rules))
