"""Make a program differentiable in both modes.

A `lax.while_loop` has only forward derivatives and a `custom_vjp` only reverse ones. Either gives
a Jacobian, and multiplying by a Jacobian works in both. The Jacobian is itself treated the same
way, which gives higher orders. Where JAX has none of those, they are central differences.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.flatten_util import ravel_pytree

from gmmjax._errors import InputError
from gmmjax._numerics.arrays import epsilon, holds_floats
from gmmjax._numerics.rules import batched_with, custom_jvp, protected
from gmmjax._tracing.fixed_points import with_implicit_loops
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
from gmmjax._tracing.workarounds.lapack_deadlock import guarded, needs_guards
from gmmjax._tracing.workarounds.max_gradient import POSITION, by_position
from gmmjax._typing import AnyArray, PyTree

_ONE_MODE = {"while", "custom_vjp_call"}
_CUSTOM = {"custom_vjp_call", "custom_jvp_call"}
_Jacobian: TypeAlias = Callable[..., Callable[..., PyTree]]  # like `jax.jacfwd`
_HIGHEST_ORDER = 4  # a fit takes two derivatives of the moments, and its Hessian takes two more


def _restrict(function: FlatFunction, args: Sequence[Array], moving: Sequence[int]) -> FlatFunction:
    """The float outputs as a function of the arguments at `moving`."""

    restricted = with_some_given(function, args, moving)
    return lambda *values: list(filter(holds_floats, restricted(*values)))


def _derivative(
    jaxpr: core.Jaxpr, forward: bool, moving: Sequence[int] | None = None
) -> core.ClosedJaxpr | None:
    """The jaxpr of the derivative in one mode, or `None` if JAX cannot take it.

    Args:
        moving: The arguments to take it in. The default is all the floats.
    """
    if moving is None:
        moving = [i for i, x in enumerate(jaxpr.invars) if holds_floats(shape_of(x))]

    def derivative(*args: Array) -> Sequence[Array]:
        function = _restrict(functools.partial(evaluate, jaxpr), args, moving)
        point = [args[i] for i in moving]
        if forward:
            return jax.jvp(function, point, point)[1]
        out, pull_back = jax.vjp(function, *point)
        return pull_back(out)

    try:
        traced = jax.make_jaxpr(derivative)(*(x.aval for x in jaxpr.invars))
    except (TypeError, ValueError, RuntimeError):
        return None
    # Under `jit` a forward derivative of a `custom_vjp` traces, and fails only when it is run.
    return None if "custom_lin" in primitives(traced) else traced


def _by_differences(
    function: Callable[..., PyTree], argnums: Sequence[int], has_aux: bool
) -> Callable[..., PyTree]:
    """Like `jax.jacfwd` in all arguments, for a function that returns its value twice."""

    def jacobian(*args: Array) -> PyTree:
        flat, unravel = ravel_pytree(args)
        # Such a function's own error, from a solver's tolerance, is far above rounding.
        steps = epsilon() ** 0.25 * jnp.where(flat == 0, 1, jnp.maximum(jnp.abs(flat), 0.01))
        moves = jnp.concatenate([jnp.diag(steps), -jnp.diag(steps), jnp.zeros((1, len(flat)))])
        values = lax.map(lambda move: function(*unravel(flat + move))[0], moves)

        def blocks(stack: Array) -> list[Array]:
            ahead, behind = jnp.split(jnp.moveaxis(stack[:-1], 0, -1), 2, axis=-1)
            edges = np.cumsum([x.size for x in args])[:-1]
            parts = jnp.split((ahead - behind) / (2 * steps), edges, axis=-1)
            return [
                part.reshape(stack.shape[1:] + x.shape) for part, x in zip(parts, args, strict=True)
            ]

        return list(map(blocks, values)), [stack[-1] for stack in values]

    return jacobian


def _mode(jaxpr: core.Jaxpr, moving: Sequence[int], order: int) -> tuple[FlatFunction, _Jacobian]:
    """The function in a form that has a Jacobian in these arguments, and how to take that."""
    function = functools.partial(evaluate, jaxpr)
    if _derivative(jaxpr, True, moving) is not None:
        return function, jax.jacfwd
    if _derivative(jaxpr, False, moving) is not None:
        return function, jax.jacrev
    return (_in_pieces(jaxpr), jax.jacfwd) if order == 1 else (function, _by_differences)


def _through_jacobian(jaxpr: core.Jaxpr, order: int) -> FlatFunction:
    """The function, with a rule that multiplies by its derivative of this order."""
    wrapped = custom_jvp(lambda *args: [batched_with(y, args) for y in evaluate(jaxpr, *args)])
    floats = [i for i, x in enumerate(jaxpr.outvars) if holds_floats(shape_of(x))]

    @functools.cache
    def with_jacobians(moving: tuple[int, ...]) -> FlatFunction:
        """From the arguments to the float outputs and then their Jacobians, in one evaluation."""
        function, jacobian = _mode(jaxpr, moving, order)

        def both(*args: Array) -> list[Array]:
            restricted, argnums = _restrict(function, args, moving), tuple(range(len(moving)))
            partial = jacobian(lambda *x: (restricted(*x),) * 2, argnums, has_aux=True)
            blocks, values = partial(*(args[i] for i in moving))
            return [*values, *jax.tree.leaves(blocks)]

        return _traced(both, [x.aval for x in jaxpr.invars], order + 1)

    def rule(
        args: Sequence[Array], tangents: Sequence[Array]
    ) -> tuple[list[Array], list[AnyArray]]:
        moving = tuple(
            i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero) and holds_floats(t)
        )
        results = with_jacobians(moving)(*args) if moving else []
        values, jacobians = dict(zip(floats, results, strict=False)), iter(results[len(floats) :])
        out = protected(lambda out: [batched_with(y, args) for y in out])(results[: len(floats)])
        if len(values) < len(jaxpr.outvars):
            out = [values.get(i, y) for i, y in enumerate(wrapped(*args))]

        def push(y: Array) -> AnyArray:
            if not holds_floats(y):
                return np.zeros(y.shape, jax.dtypes.float0)
            terms = (jnp.tensordot(next(jacobians), tangents[i], args[i].ndim) for i in moving)
            return sum(terms, jnp.zeros_like(y)).astype(y.dtype)

        return out, [push(y) for y in out]

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _traced(function: FlatFunction, shapes: Sequence[PyTree], order: int) -> FlatFunction:
    """A Python function, differentiable in both modes."""
    program, _ = trace(function, shapes, len(shapes))
    adapted = functools.cache(lambda: _in_both_modes(program.code.jaxpr, order))
    return lambda *args: adapted()(*program.constants, *args)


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


def _in_both_modes(jaxpr: core.Jaxpr, order: int = 1) -> FlatFunction:
    # To find that a derivative has both modes of its own would take longer than it could save.
    if not _ONE_MODE.intersection(primitives(jaxpr)) or (
        order == 1 and all(_derivative(jaxpr, forward) is not None for forward in (True, False))
    ):
        return functools.partial(evaluate, jaxpr)
    return _through_jacobian(jaxpr, order)


def _in_pieces(jaxpr: core.Jaxpr) -> FlatFunction:
    """For a function that has neither mode as a whole."""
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
        out = dict(zip(equation.outvars, _traced(inner, given, 1)(*given), strict=True)) | values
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
        changed = with_implicit_loops(jaxpr)
        factorises = changed is not jaxpr or factorises
        changed = by_position(changed)
        return _in_both_modes(guarded(changed, rules=True) if factorises else changed)

    return Program(program.constants, Code(jaxpr, lambda *args: adapted()(*args), rules))
