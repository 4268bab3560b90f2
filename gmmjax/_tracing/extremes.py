"""Maxima and minima whose derivatives survive compilation.

JAX differentiates `x.max()` by finding the elements of x that equal it. XLA may compute x once for
the maximum and again for that comparison, and round the two differently. Nothing is then equal,
and the derivative is 0 / 0. Choosing the element by its position needs no comparison of floats.
"""

from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from gmmjax._tracing.programs import opened, primitives

POSITION: dict[str, Callable[..., Array]] = {"reduce_max": jnp.argmax, "reduce_min": jnp.argmin}


def _rewritten(equation: core.JaxprEqn) -> core.JaxprEqn:
    if equation.primitive.name not in POSITION:
        return equation.replace(params={k: by_position(v) for k, v in equation.params.items()})
    operand = cast(jax.core.ShapedArray, equation.invars[0].aval)
    if not (operand.size and jnp.issubdtype(operand.dtype, jnp.floating)):
        return equation

    def extreme(x: Array) -> Array:
        for axis in sorted(equation.params["axes"], reverse=True):
            chosen = POSITION[equation.primitive.name](x, axis, keepdims=True)
            x = jnp.take_along_axis(x, chosen, axis).squeeze(axis)
        return x

    (call,) = jax.make_jaxpr(jax.jit(extreme))(operand).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def by_position(value: Any) -> Any:  # an operation's parameter can be of any type
    """A jaxpr with its extremes rewritten, nested ones included. Anything else is unchanged."""
    if type(value) is tuple:
        return tuple(map(by_position, value))
    is_jaxpr = isinstance(value, core.Jaxpr | core.ClosedJaxpr)
    if not is_jaxpr or POSITION.keys().isdisjoint(primitives(value)):
        return value
    if opened(value) is not value:
        return value.replace(jaxpr=by_position(opened(value)))
    return value.replace(eqns=[_rewritten(equation) for equation in value.eqns])
