"""Keep a CPU from giving LAPACK a batch of matrices.

jaxlib shares such a batch among XLA's threads, and one of them waits for the parts. Once every
thread is waiting, the program hangs for good. A user's function gets its batches from `vmap`, ours
or the user's, and derivatives add factorisations of their own. So each factorisation is put in a
*guard*: an operation that every transformation turns into guarded operations again, and that is
compiled as a loop over the matrices. An unknown operation on a matrix may be a factorisation too.

Seen with jaxlib 0.10.2. It did not hang in one run with 0.12.1, which is too little to rely on.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from gmmjax._tracing.jaxprs import (
    HIGH_LEVEL,
    AnyJaxpr,
    bind,
    expansion,
    inner_jaxpr,
    is_float,
    is_of_equinox,
    shape_of,
    with_some_given,
)
from gmmjax._tracing.origins import is_from_user
from gmmjax._tracing.primitives import GUARD_NAME, LAPACK, Kind, kind_of, known_name, package_of
from gmmjax._tracing.transforms.rewriting import calling, each_rewritten
from gmmjax._typing import PyTree

# These show their operations when they are transformed.
_WITH_RULES = {"custom_jvp_call", "custom_vjp_call", "custom_lin", "custom_vmap_call"}


class _Guard(core.Primitive):
    multiple_results = True

    def is_high(self, *operands: object, **parameters: object) -> bool:
        """Whether JAX must expand it before compiling. What it holds is expanded with it, later."""
        return False


GUARD = _Guard(GUARD_NAME)


def _is_safe(equation: core.JaxprEqn) -> bool:
    """Whether it is guarded, or one of our own functions that run lane by lane."""
    if equation.primitive.name == "custom_vmap_call":
        return not is_from_user(equation.params["call"])
    if "branches_platforms" in equation.params:
        return not any(map(is_from_user, equation.params["branches"]))
    return equation.primitive is GUARD


def _hides_operations(equation: core.JaxprEqn) -> bool:
    """Whether only its `expansion` shows what it does, as with the solve of lineax."""
    return is_of_equinox(equation) or known_name(equation) == HIGH_LEVEL


def _is_unknown_on_matrix(equation: core.JaxprEqn) -> bool:
    if kind_of(equation) is not Kind.UNKNOWN or package_of(equation.primitive) == "equinox":
        return False  # Equinox's own only steer loops and errors
    has_matrix = any(is_float(x) and shape_of(x).ndim > 1 for x in equation.invars)
    return has_matrix and not is_of_equinox(equation)


def _may_factorise(equation: core.JaxprEqn) -> bool:
    """Whether an operation may call LAPACK in a way that no rewrite of a nested jaxpr reaches."""
    if known_name(equation) == HIGH_LEVEL:
        return needs_guards(expansion(equation))
    return (
        equation.primitive.name in LAPACK
        or is_of_equinox(equation)
        or _is_unknown_on_matrix(equation)
    )


def needs_guards(jaxpr: AnyJaxpr) -> bool:
    return any(
        _may_factorise(equation) or any(map(needs_guards, core.jaxprs_in_params(equation.params)))
        for equation in inner_jaxpr(jaxpr).eqns
        if not _is_safe(equation)
    )


def _guarded_once(equation: core.JaxprEqn) -> core.JaxprEqn:
    """A rewrite reaches inside a guard too. Guards of guards would double with each derivative."""
    jaxpr = inner_jaxpr(equation.params["jaxpr"])
    for inner in jaxpr.eqns:
        is_all = inner.invars == jaxpr.invars and inner.outvars == jaxpr.outvars
        if is_all and inner.primitive is GUARD:
            return equation.replace(params=inner.params)
    return equation


def guard(equation: core.JaxprEqn, *, rules: bool = False) -> core.JaxprEqn:
    """The operation in a guard, if it may call LAPACK. See `guarded`."""
    if equation.primitive is GUARD:
        return _guarded_once(equation)
    has_rules = rules and equation.primitive.name in (*_WITH_RULES, HIGH_LEVEL)
    if equation.effects or not (has_rules or _may_factorise(equation)):
        return equation
    call = calling(lambda *operands: bind(equation, operands), equation)
    return call.replace(primitive=GUARD, params={"jaxpr": call.params["jaxpr"]})


def guarded(jaxpr: core.Jaxpr, *, rules: bool) -> core.Jaxpr:
    """The same function with its factorisations in guards.

    Args:
        rules: Whether it may yet be differentiated, so that its custom rules need guards too.
    """
    return each_rewritten(jaxpr, functools.partial(guard, rules=rules))


def _run(*operands: Array, jaxpr: core.ClosedJaxpr) -> list[Array]:
    return core.jaxpr_as_fun(jaxpr)(*operands)


def _with_guards(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """Call a function, with guards on the operations that it turns out to have."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    jaxpr = guarded(closed.jaxpr, rules=True)
    results = jax.core.eval_jaxpr(jaxpr, closed.consts, *jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _is_inexact(value: PyTree) -> bool:
    return not isinstance(value, ad.Zero) and jnp.issubdtype(value.dtype, jnp.inexact)


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Array], *, jaxpr: core.ClosedJaxpr
) -> tuple[list[Array], list[Array | ad.Zero]]:
    moving = [i for i, tangent in enumerate(tangents) if _is_inexact(tangent)]

    def derivative(operands: list[Array], changes: list[Array]) -> PyTree:
        function = with_some_given(core.jaxpr_as_fun(jaxpr), operands, moving)
        return jax.jvp(function, [operands[i] for i in moving], changes)

    results, changes = _with_guards(derivative, list(primals), [tangents[i] for i in moving])
    return results, [x if _is_inexact(x) else ad.Zero(jax.typeof(x)) for x in changes]


def _transposed(
    cotangents: Sequence[Array], *operands: PyTree, jaxpr: core.ClosedJaxpr
) -> list[Array | None]:
    linear = [i for i, x in enumerate(operands) if ad.is_undefined_primal(x)]

    def pulled_back(known: list[Array], given: list[Array]) -> Sequence[Array]:
        function = with_some_given(core.jaxpr_as_fun(jaxpr), known, linear)
        return jax.linear_transpose(
            lambda *values: list(filter(_is_inexact, function(*values))),
            *(operands[i].aval for i in linear),
        )(given)

    known = [None if i in linear else x for i, x in enumerate(operands)]
    given = list(filter(_is_inexact, map(ad.instantiate_zeros, cotangents)))
    results = dict(zip(linear, _with_guards(pulled_back, known, given), strict=True))
    return [results.get(i) for i in range(len(operands))]


def _batched(
    operands: Sequence[Array], axes: Sequence[int | None], *, jaxpr: core.ClosedJaxpr
) -> tuple[list[Array], list[int]]:
    function = core.jaxpr_as_fun(jaxpr)
    if any(map(_is_unknown_on_matrix, inner_jaxpr(jaxpr).eqns)):
        # Its axes cannot be told apart later, so the loop is made now.
        batched = [i for i, axis in enumerate(axes) if axis is not None]
        lanes = [jnp.moveaxis(operands[i], cast(int, axes[i]), 0) for i in batched]
        of_lane = with_some_given(function, operands, batched)
        results = _with_guards(lambda lanes: lax.map(lambda lane: of_lane(*lane), lanes), lanes)
    else:
        results = _with_guards(jax.vmap(function, tuple(axes)), *operands)
    return results, [0] * len(results)


def _as_loop(equation: core.JaxprEqn) -> core.JaxprEqn:
    if _hides_operations(equation):
        return calling(core.jaxpr_as_fun(_with_loops(expansion(equation))), equation)
    if equation.primitive.name not in LAPACK:
        return equation
    # Every operand and result begins with the axes of the batch.
    batch = max((shape_of(x).shape for x in equation.invars), key=len)[:-2]
    if math.prod(batch) <= 1:
        return equation

    def loop(*operands: Array) -> list[Array]:
        stacks = [x.reshape(math.prod(batch), *x.shape[len(batch) :]) for x in operands]
        results = lax.map(lambda matrices: bind(equation, matrices), stacks)
        return [x.reshape(*batch, *x.shape[1:]) for x in results]

    return calling(loop, equation)


def _with_loops(closed: core.ClosedJaxpr) -> core.ClosedJaxpr:
    return core.ClosedJaxpr(each_rewritten(inner_jaxpr(closed), _as_loop), closed.consts)


def _run_on_cpu(*operands: Array, jaxpr: core.ClosedJaxpr) -> list[Array]:
    return _run(*operands, jaxpr=_with_loops(jaxpr))


GUARD.def_impl(_run)  # by itself, an operation leaves the other threads free to do its parts
GUARD.def_abstract_eval(lambda *operands, jaxpr: jaxpr.out_avals)
ad.primitive_jvps[GUARD] = _jvp
ad.primitive_transposes[GUARD] = _transposed
batching.primitive_batchers[GUARD] = _batched
mlir.register_lowering(GUARD, mlir.lower_fun(_run))
mlir.register_lowering(GUARD, mlir.lower_fun(_run_on_cpu), platform="cpu")
