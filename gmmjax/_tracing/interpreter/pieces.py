"""The operations that the host hands to XLA, each as a function of its own."""

from collections.abc import Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from gmmjax._tracing.interpreter.operations import Value
from gmmjax._tracing.jaxprs import FlatFunction, bind, shape_of, while_layout
from gmmjax._tracing.workarounds.lapack_deadlock import guard


def advanced(
    xp: ModuleType, running: Value, new: Sequence[Value], old: Sequence[Value]
) -> list[Value]:
    """The next state of a loop. Under `vmap` its test has a lane for each, and some are done."""
    if not running.ndim:
        return list(new)
    return [
        xp.where(running.reshape(running.shape + (1,) * (a.ndim - running.ndim)), a, b)
        for a, b in zip(new, old, strict=True)
    ]


def _stride(loop: core.JaxprEqn) -> FlatFunction:
    """At most so many rounds of a `while` loop. The first result says whether it must go on."""
    test = core.jaxpr_as_fun(loop.params["cond_jaxpr"])
    body = core.jaxpr_as_fun(loop.params["body_jaxpr"])
    first, last = while_layout(loop)

    def stride(max_rounds: Array, *operands: Array) -> list[Array]:
        def advance(rounds: tuple[Array, Array, list[Array]]) -> tuple[Array, Array, list[Array]]:
            left, running, state = rounds
            state = advanced(jnp, running, body(*operands[first:last], *state), state)
            return left - 1, test(*operands[:first], *state)[0], state

        state = list(operands[last:])
        _, running, state = lax.while_loop(
            lambda rounds: (rounds[0] > 0) & rounds[1].any(),
            advance,
            (max_rounds, test(*operands[:first], *state)[0], state),
        )
        return [running.any(), *state]

    return stride


def as_function(equation: core.JaxprEqn) -> tuple[FlatFunction, list[jax.ShapeDtypeStruct]]:
    """The function, and the shapes of its arguments."""
    shapes = list(map(shape_of, equation.invars))
    if equation.primitive.name == "while":
        return _stride(equation), [jax.ShapeDtypeStruct((), jnp.int32), *shapes]
    return lambda *operands: bind(guard(equation), operands), shapes
