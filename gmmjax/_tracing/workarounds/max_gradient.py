"""Maxima and minima whose derivatives survive compilation.

JAX differentiates `x.max()` by finding the elements of x that equal it. XLA may compute x once for
the maximum and again for that comparison, and round the two differently. Nothing is then equal,
and the derivative is 0 / 0. Choosing the element by its position needs no comparison of floats.

Seen with JAX 0.10.2.
"""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from gmmjax._tracing.primitives import known_name
from gmmjax._tracing.transforms.rewriting import calling, each_rewritten

POSITION: dict[str, Callable[..., Array]] = {"reduce_max": jnp.argmax, "reduce_min": jnp.argmin}


def _rewritten(equation: core.JaxprEqn) -> core.JaxprEqn:
    if known_name(equation) not in POSITION:
        return equation
    operand = cast(jax.core.ShapedArray, equation.invars[0].aval)
    if not (operand.size and jnp.issubdtype(operand.dtype, jnp.floating)):
        return equation

    def extreme(x: Array) -> Array:
        for axis in sorted(equation.params["axes"], reverse=True):
            chosen = POSITION[equation.primitive.name](x, axis, keepdims=True)
            x = jnp.take_along_axis(x, chosen, axis).squeeze(axis)
        return x

    return calling(extreme, equation)


def by_position(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """The jaxpr with its extremes rewritten, nested ones included."""
    return each_rewritten(jaxpr, _rewritten)
