"""Keep a CPU from giving LAPACK a batch of matrices.

jaxlib shares such a batch among XLA's threads, and one of them waits for the parts. Once every
thread is waiting, the program hangs for good. A user's function gets its batches from `vmap`, ours
or the user's, and derivatives add factorisations of their own. So each factorisation is put in a
*guard*: an operation that every transformation turns into guarded operations again, and that is
compiled as a loop over the matrices.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from gmmjax._tracing.jaxprs import AnyJaxpr, bind, opened, shape_of, with_some_given
from gmmjax._tracing.origins import is_from_user
from gmmjax._tracing.transforms.rewriting import calling, each_rewritten
from gmmjax._typing import PyTree

_LAPACK = {
    *("cholesky", "lu", "triangular_solve", "tridiagonal_solve"),
    *("qr", "geqrf", "geqp3", "householder_product", "ormqr"),
    *("eig", "eigh", "svd", "schur", "hessenberg", "tridiagonal"),
}
# The solve of lineax, and so of optimistix and diffrax, shows its operations only when it is run.
_HIDING = {"linear_solve", "vprim"}
# These show theirs when they are transformed.
_WITH_RULES = {"custom_jvp_call", "custom_vjp_call", "custom_lin", "custom_vmap_call"}

GUARD = core.Primitive("one_matrix_at_a_time")
GUARD.multiple_results = True


def _is_safe(equation: core.JaxprEqn) -> bool:
    """Whether it is guarded, or one of the factorisations in `_numerics/linalg.py`."""
    if equation.primitive.name == "custom_vmap_call":
        return not is_from_user(equation.params["call"])
    if "branches_platforms" in equation.params:
        return not any(map(is_from_user, equation.params["branches"]))
    return equation.primitive is GUARD


def needs_guards(jaxpr: AnyJaxpr) -> bool:
    return any(
        equation.primitive.name in _LAPACK | _HIDING
        or any(map(needs_guards, core.jaxprs_in_params(equation.params)))
        for equation in opened(jaxpr).eqns
        if not _is_safe(equation)
    )


def _guarded_once(equation: core.JaxprEqn) -> core.JaxprEqn:
    """A rewrite reaches inside a guard too. Guards of guards would double with each derivative."""
    jaxpr = opened(equation.params["jaxpr"])
    for inner in jaxpr.eqns:
        is_all = inner.invars == jaxpr.invars and inner.outvars == jaxpr.outvars
        if is_all and inner.primitive is GUARD:
            return equation.replace(params=inner.params)
    return equation


def guard(equation: core.JaxprEqn, *, rules: bool = False) -> core.JaxprEqn:
    """The operation in a guard, if it may call LAPACK. See `guarded`."""
    if equation.primitive is GUARD:
        return _guarded_once(equation)
    name = equation.primitive.name
    if equation.effects or not (name in _LAPACK | _HIDING or (rules and name in _WITH_RULES)):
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
    results = _with_guards(jax.vmap(core.jaxpr_as_fun(jaxpr), tuple(axes)), *operands)
    return results, [0] * len(results)


def _as_loop(equation: core.JaxprEqn) -> core.JaxprEqn:
    name = equation.primitive.name
    if name in _HIDING:
        call = calling(functools.partial(equation.primitive.impl, **equation.params), equation)
        return call.replace(params=call.params | {"jaxpr": _with_loops(call.params["jaxpr"])})
    if name not in _LAPACK:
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
    return core.ClosedJaxpr(each_rewritten(opened(closed), _as_loop), closed.consts)


def _run_on_cpu(*operands: Array, jaxpr: core.ClosedJaxpr) -> list[Array]:
    return _run(*operands, jaxpr=_with_loops(jaxpr))


GUARD.def_impl(_run)  # by itself, an operation leaves the other threads free to do its parts
GUARD.def_abstract_eval(lambda *operands, jaxpr: jaxpr.out_avals)
ad.primitive_jvps[GUARD] = _jvp
ad.primitive_transposes[GUARD] = _transposed
batching.primitive_batchers[GUARD] = _batched
mlir.register_lowering(GUARD, mlir.lower_fun(_run))
mlir.register_lowering(GUARD, mlir.lower_fun(_run_on_cpu), platform="cpu")
