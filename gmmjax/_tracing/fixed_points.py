"""Differentiate the answer of a loop that iterates to a fixed point, and not its every round.

If x = B(x, c), then dx = (I - ∂B/∂x)⁻¹ ∂B/∂c dc, which costs about one round. A loop is only
suspected of being of this kind. Its rule checks that, and otherwise goes through the rounds.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.interpreters import partial_eval

from gmmjax._numerics.arrays import epsilon, only_if
from gmmjax._numerics.rules import batched_with, custom_jvp
from gmmjax._tracing.jaxprs import (
    AnyJaxpr,
    FlatFunction,
    bind,
    is_float,
    opened,
    primitives,
    shape_of,
    while_layout,
    with_some_given,
)
from gmmjax._tracing.transforms.rewriting import calling, rewritten, with_equations
from gmmjax._typing import AnyArray

_LARGEST_MATRIX = 512  # unknowns that are solved for together
_NEAR = 1e-4  # the distance from the fixed point, as a share of the state's size or its way there


def _reads(called: AnyJaxpr, outputs: set[int], constants: int) -> set[int]:
    """The parts of the state that these outputs of a loop's body or test are computed from."""
    jaxpr = opened(called)
    _, used = partial_eval.dce_jaxpr(jaxpr, [i in outputs for i in range(len(jaxpr.outvars))])
    return {i for i, is_used in enumerate(used[constants:]) if is_used}


def _feedback(loop: core.JaxprEqn, outputs: set[int]) -> set[int]:
    """The parts of the state that reach these parts in any number of rounds."""
    body, constants, found = loop.params["body_jaxpr"], loop.params["body_nconsts"], set[int]()
    while (more := _reads(body, outputs | found, constants)) != found:
        found = more
    return found


def _blocks(shapes: Sequence[tuple[int, ...]]) -> int | None:
    """Into how many separate problems to split the unknowns, or `None` if they stay too large.
    Those along a first axis, such as markets, are tried as separate."""
    size, heads = sum(map(math.prod, shapes)), {shape[:1] for shape in shapes}
    if size <= _LARGEST_MATRIX:
        return 1
    (count,) = heads.pop() or (1,) if len(heads) == 1 else (1,)
    return count if 1 < size // count <= _LARGEST_MATRIX or len(shapes[0]) == 1 < count else None


def _solver(
    step: Callable[[Array], Array], x: Array
) -> tuple[Callable[[Array], Array], Array, Array]:
    """A function that applies (I - ∂B/∂x)⁻¹, whether it can be trusted, and B(x). Each row of x is
    taken for a problem of its own, and a probe shows whether that is so."""
    blocks, size = x.shape
    probe = np.cos(np.arange(x.size, dtype=x.dtype) ** 2).reshape(1, blocks, size)
    identity = jnp.eye(size, dtype=x.dtype)
    seeds = jnp.concatenate([jnp.broadcast_to(identity[:, None], (size, blocks, size)), probe])
    following, changes = jax.vmap(lambda seed: jax.jvp(step, (x,), (seed,)), out_axes=(None, 0))(
        seeds
    )
    matrices = identity - jnp.moveaxis(changes[:-1], 0, -1)
    inverse = 1 / matrices if size == 1 else jnp.linalg.inv(matrices)

    def solve(right: Array) -> Array:
        return jnp.einsum("bij,bj->bi", inverse, right)

    error = jnp.max(jnp.abs(solve(probe[0] - changes[-1]) - probe[0]))
    return solve, error < epsilon() ** 0.5, following


def _implicit(
    loop: core.JaxprEqn, wanted: list[int], unknowns: list[int], blocks: int
) -> FlatFunction:
    """The loop, with a rule for the parts of its state that are `wanted`."""
    first, last = while_layout(loop)
    body = core.jaxpr_as_fun(loop.params["body_jaxpr"])
    run = custom_jvp(lambda *operands: [batched_with(y, operands) for y in bind(loop, operands)])

    def packed(state: Sequence[Array]) -> Array:
        return jnp.concatenate([state[i].reshape(blocks, -1) for i in unknowns], axis=1)

    def unpacked(x: Array, like: Sequence[Array]) -> list[Array]:
        edges = np.cumsum([like[i].size // blocks for i in unknowns])[:-1]
        parts = dict(zip(unknowns, jnp.split(x, edges, axis=1), strict=True))
        return [
            parts[i].reshape(y.shape).astype(y.dtype) if i in parts else y
            for i, y in enumerate(like)
        ]

    def rule(
        operands: Sequence[Array], tangents: Sequence[Array]
    ) -> tuple[list[Array], list[AnyArray]]:
        end = run(*operands)
        moving = [
            i
            for i, t in enumerate(tangents)
            if is_float(loop.invars[i]) and not isinstance(t, SymbolicZero)
        ]
        x, given, changes = (
            packed(end),
            [operands[i] for i in moving],
            [tangents[i] for i in moving],
        )

        def advanced(x: Array, given: list[Array]) -> list[Array]:
            state = unpacked(x, end)
            return with_some_given(lambda *all: body(*all[first:last], *state), operands, moving)(
                *given
            )

        def through_rounds() -> list[Array]:
            function = with_some_given(lambda *all: bind(loop, all), operands, moving)
            return jax.jvp(lambda *given: [function(*given)[i] for i in wanted], given, changes)[1]

        solve, is_sound, following = _solver(lambda x: packed(advanced(x, given)), x)
        reach = jnp.max(jnp.abs(x) + jnp.abs(x - packed(operands[last:])), axis=1, keepdims=True)
        is_sound &= jnp.all(jnp.abs(solve(following - x)) <= _NEAR * reach)
        moved = solve(jax.jvp(lambda given: packed(advanced(x, given)), (given,), (changes,))[1])
        state = unpacked(moved, end)
        if not set(wanted) <= set(unknowns):
            state = jax.jvp(advanced, (x, given), (moved, changes))[1]
        found = only_if(~lax.stop_gradient(is_sound), through_rounds, [state[i] for i in wanted])
        by_place = dict(zip(wanted, found, strict=True))
        return end, [by_place.get(i, _no_change(y)) for i, y in enumerate(end)]

    run.defjvp(rule, symbolic_zeros=True)
    return run


def _no_change(value: Array) -> AnyArray:
    is_inexact = jnp.issubdtype(value.dtype, jnp.inexact)
    return jnp.zeros_like(value) if is_inexact else np.zeros(value.shape, jax.dtypes.float0)


def _rewritten(loop: core.JaxprEqn, used: set[core.Var]) -> core.JaxprEqn:
    if loop.primitive.name != "while" or loop.effects:
        return loop
    if "custom_vjp_call" in primitives(loop.params["body_jaxpr"]):  # it has no forward derivative
        return loop
    wanted = {i for i, x in enumerate(loop.outvars) if x in used and is_float(x)}
    unknowns = _feedback(loop, wanted)
    tested = _reads(loop.params["cond_jaxpr"], {0}, loop.params["cond_nconsts"])
    # A counter never settles, and a loop that does not watch its state need not.
    shapes = [shape_of(loop.outvars[i]) for i in sorted(unknowns)]
    if not all(x.size and jnp.issubdtype(x.dtype, jnp.floating) for x in shapes):
        return loop
    if unknowns.isdisjoint(tested | _feedback(loop, tested)):
        return loop
    if (blocks := _blocks([x.shape for x in shapes])) is None:
        return loop
    return calling(_implicit(loop, sorted(wanted), sorted(unknowns), blocks), loop)


def with_implicit_loops(jaxpr: core.Jaxpr) -> core.Jaxpr:
    def rule(part: core.Jaxpr) -> core.Jaxpr:
        atoms = [*part.outvars, *(x for equation in part.eqns for x in equation.invars)]
        used = {x for x in atoms if isinstance(x, core.Var)}
        return with_equations(part, [_rewritten(equation, used) for equation in part.eqns])

    return rewritten(jaxpr, rule, under_rules=False)
