"""Make a program differentiable in both modes, and to any order.

A `lax.while_loop` has only forward derivatives and a `custom_vjp` only reverse ones. Either gives
a Jacobian, and multiplying by a Jacobian works in both. The Jacobian is itself treated the same
way, which gives higher orders. Where JAX has none of those, as for the gamma distribution function
in its shape, they are central differences.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.flatten_util import ravel_pytree

from gmmjax._errors import InputError, listing
from gmmjax._numerics.arrays import holds_floats
from gmmjax._numerics.differences import value_and_jacobian
from gmmjax._numerics.rules import batched_with, custom_jvp, protected
from gmmjax._tracing.cache.memory import Recent
from gmmjax._tracing.jaxprs import (
    AnyJaxpr,
    Atom,
    FlatFunction,
    all_equations,
    evaluate,
    inner_jaxpr,
    is_float,
    primitive_names,
    shape_of,
)
from gmmjax._tracing.primitives import Kind, kind_of
from gmmjax._tracing.programs import Code, Program, Rules, trace
from gmmjax._tracing.transforms.custom_rules import (
    CUSTOM,
    as_jaxpr,
    calls_with_users_rules,
    derivative_of,
    float_outputs,
    has_late_rules,
    rules_of,
    with_fresh_rules,
)
from gmmjax._tracing.workarounds.lapack_deadlock import guarded, needs_guards
from gmmjax._tracing.workarounds.max_gradient import POSITION, by_position
from gmmjax._typing import AnyArray, PyTree

_ONE_MODE = {"while", "custom_vjp_call"}
# JAX lacks a first or a second derivative of these smooth functions, in some operand.
_FEW_DERIVATIVES = {
    *("igamma", "igammac", "igamma_grad_a", "regularized_incomplete_beta", "polygamma", "zeta"),
    "scatter-mul",
}
_Jacobian: TypeAlias = Callable[..., Callable[..., PyTree]]  # like `jax.jacfwd`

_WITH_RULES_READ: Recent[Code] = Recent(16)


def _by_differences(
    function: Callable[..., PyTree], argnums: Sequence[int], has_aux: bool
) -> Callable[..., PyTree]:
    """Like `jax.jacfwd` in all arguments, for a function that returns its value twice."""

    def jacobian(*args: Array) -> PyTree:
        flat, unravel = ravel_pytree(args)
        values, derivatives = value_and_jacobian(lambda x: function(*unravel(x))[0], flat)
        edges = np.cumsum([x.size for x in args])[:-1]

        def blocks(derivative: Array) -> list[Array]:
            parts = zip(jnp.split(derivative, edges, axis=-1), args, strict=True)
            return [part.reshape(derivative.shape[:-1] + x.shape) for part, x in parts]

        return list(map(blocks, derivatives)), values

    return jacobian


def _mode(jaxpr: core.Jaxpr, varying: Sequence[int], order: int) -> tuple[FlatFunction, _Jacobian]:
    """The function in a form that has a Jacobian in these arguments, and how to take that."""
    function = functools.partial(evaluate, jaxpr)
    if derivative_of(jaxpr, True, varying) is not None:
        return function, jax.jacfwd
    if derivative_of(jaxpr, False, varying) is not None:
        return function, jax.jacrev
    if order > 1:
        return function, _by_differences
    if _ONE_MODE.isdisjoint(primitive_names(jaxpr)):
        raise _no_derivative(jaxpr)
    return _in_pieces(jaxpr), jax.jacfwd


def _through_jacobian(jaxpr: core.Jaxpr, order: int) -> FlatFunction:
    """The function, with a rule that multiplies by its derivative of this order."""
    wrapped = custom_jvp(lambda *args: [batched_with(y, args) for y in evaluate(jaxpr, *args)])
    floats = [i for i, x in enumerate(jaxpr.outvars) if holds_floats(shape_of(x))]

    @functools.cache
    def with_jacobians(varying: tuple[int, ...]) -> FlatFunction:
        """From the arguments to the float outputs and then their Jacobians, in one evaluation."""
        function, jacobian = _mode(jaxpr, varying, order)

        def both(*args: Array) -> list[Array]:
            restricted, argnums = float_outputs(function, args, varying), tuple(range(len(varying)))
            partial = jacobian(lambda *x: (restricted(*x),) * 2, argnums, has_aux=True)
            blocks, values = partial(*(args[i] for i in varying))
            return [*values, *jax.tree.leaves(blocks)]

        return _traced(both, [x.aval for x in jaxpr.invars], order + 1)

    def rule(
        args: Sequence[Array], tangents: Sequence[Array]
    ) -> tuple[list[Array], list[AnyArray]]:
        varying = tuple(
            i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero) and holds_floats(t)
        )
        results = with_jacobians(varying)(*args) if varying else []
        values, jacobians = dict(zip(floats, results, strict=False)), iter(results[len(floats) :])
        out = protected(lambda out: [batched_with(y, args) for y in out])(results[: len(floats)])
        if len(values) < len(jaxpr.outvars):
            out = [values.get(i, y) for i, y in enumerate(wrapped(*args))]

        def push(y: Array) -> AnyArray:
            if not holds_floats(y):
                return np.zeros(y.shape, jax.dtypes.float0)
            terms = (jnp.tensordot(next(jacobians), tangents[i], args[i].ndim) for i in varying)
            return sum(terms, jnp.zeros_like(y)).astype(y.dtype)

        return out, [push(y) for y in out]

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _traced(function: FlatFunction, shapes: Sequence[PyTree], order: int) -> FlatFunction:
    """A Python function, differentiable in both modes."""
    program, _ = trace(function, shapes, len(shapes))
    adapted = functools.cache(lambda: _in_both_modes(program.code.jaxpr, order))
    return lambda *args: adapted()(*program.constants, *args)


def _piecewise(jaxpr: core.Jaxpr) -> FlatFunction:
    """Treat each operation by itself, for a program that mixes the two kinds."""

    def run(*args: Array) -> list[Array]:
        values = dict(zip(jaxpr.invars, args, strict=True))

        def read(x: Atom) -> Array:
            return x.val if isinstance(x, core.Literal) else values[x]

        for equation in jaxpr.eqns:
            piece = as_jaxpr(jaxpr, equation)
            out = _in_both_modes(piece)(*map(read, piece.invars))
            values.update(zip(equation.outvars, out, strict=True))
        return [jnp.asarray(read(x)) for x in jaxpr.outvars]

    return run


def _is_limited(equation: core.JaxprEqn) -> bool:
    """Whether an operation is not known to have derivatives of every order."""
    if equation.primitive.name in _FEW_DERIVATIVES:
        return True
    is_of_floats = any(map(is_float, equation.invars)) and any(map(is_float, equation.outvars))
    return is_of_floats and kind_of(equation) in (Kind.PIECEWISE_SMOOTH, Kind.OPAQUE, Kind.UNKNOWN)


def _may_lack_derivatives(jaxpr: AnyJaxpr | None) -> bool:
    return jaxpr is None or any(map(_is_limited, all_equations(jaxpr)))


def _has_second_derivative(jaxpr: core.Jaxpr, argument: int) -> bool:
    if not holds_floats(shape_of(jaxpr.invars[argument])):
        return True
    first = derivative_of(jaxpr, True, [argument])
    return first is not None and derivative_of(first, True, [argument]) is not None


def _in_both_modes(jaxpr: core.Jaxpr, order: int = 1) -> FlatFunction:
    has_one_mode = not _ONE_MODE.isdisjoint(primitive_names(jaxpr))
    if order == 1:
        is_complete = not has_one_mode or all(
            derivative_of(jaxpr, forward) is not None for forward in (True, False)
        )
    else:  # to try a derivative's own derivatives would take longer than it could save
        is_complete = not (
            has_one_mode or _may_lack_derivatives(jaxpr) or calls_with_users_rules(jaxpr)
        )
    return functools.partial(evaluate, jaxpr) if is_complete else _through_jacobian(jaxpr, order)


def _no_derivative(jaxpr: core.Jaxpr) -> InputError:
    if _ONE_MODE.issubset(primitive_names(jaxpr)):
        return InputError(
            "JAX cannot differentiate this function in either mode: a `lax.while_loop` and a "
            "`jax.custom_vjp` are nested in one loop or branch. Write the outer loop as a "
            "`lax.scan` of fixed length, or give the whole loop a `jax.custom_jvp`."
        )
    limited = {x.primitive.name for x in all_equations(jaxpr) if _is_limited(x)}
    return InputError(
        "JAX has no first derivative of this function. The cause is among its operations "
        f"{listing(sorted(limited))}. Give that part a derivative with `jax.custom_jvp`, or list "
        "the parameters that reach it in `fixed`."
    )


def _in_pieces(jaxpr: core.Jaxpr) -> FlatFunction:
    """For a function that has neither mode as a whole."""
    if len(jaxpr.eqns) > 1:
        return _piecewise(jaxpr)
    (equation,) = jaxpr.eqns
    if equation.primitive.name != "jit":
        raise _no_derivative(jaxpr)
    closed = equation.params["jaxpr"]

    def inlined(*args: Array) -> list[Array]:
        values = dict(zip(jaxpr.invars, args, strict=True))
        given = [x.val if isinstance(x, core.Literal) else values[x] for x in equation.invars]
        inner = functools.partial(jax.core.eval_jaxpr, inner_jaxpr(closed), closed.consts)
        out = dict(zip(equation.outvars, _traced(inner, given, 1)(*given), strict=True)) | values
        return [x.val if isinstance(x, core.Literal) else out[x] for x in jaxpr.outvars]

    return inlined


def _adapted(jaxpr: core.Jaxpr, rules: Rules, theta: int) -> FlatFunction:
    changed = by_position(with_fresh_rules(jaxpr))
    if any(x is None or needs_guards(x) for x in (jaxpr, *rules)):
        changed = guarded(changed, rules=True)
    may_lack_some = any(map(_may_lack_derivatives, (jaxpr, *rules)))
    if may_lack_some and theta < len(jaxpr.invars) and not _has_second_derivative(jaxpr, theta):
        return _through_jacobian(changed, order=1)
    return _in_both_modes(changed)


def _with_rules_read(code: Code, theta: int) -> Code:
    """Trace the derivative in θ now. Otherwise a later test of the result could be the first to
    call the user's rules, after a global that they read has changed."""
    types = [x.aval for x in code.jaxpr.invars]
    with contextlib.suppress(InputError):  # it is raised again if the derivative is needed
        derivative_of(jax.make_jaxpr(code.run)(*types), True, [theta])
    return code


def differentiable(program: Program) -> Program:
    """The program in a form that has both modes and every order, that is safe under `vmap`, and
    whose key covers its custom rules. Its first argument is θ."""
    jaxpr, theta = program.code.jaxpr, len(program.constants)
    special = {*_ONE_MODE, *CUSTOM, *POSITION, "custom_vmap_call"}
    is_plain = special.isdisjoint(primitive_names(jaxpr))
    if is_plain and not needs_guards(jaxpr) and not _may_lack_derivatives(jaxpr):
        return program
    rules = program.code.rules or rules_of(jaxpr, theta)
    adapted = functools.cache(lambda: _adapted(jaxpr, rules, theta))
    code = Code(jaxpr, lambda *args: adapted()(*args), rules)
    if theta < len(jaxpr.invars) and has_late_rules(jaxpr):
        code = _WITH_RULES_READ.get((code, theta), lambda: _with_rules_read(code, theta))
    return Program(program.constants, code)
