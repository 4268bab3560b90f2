"""JAX's default random bits, in a form that a CPU can vectorise.

On a CPU, JAX runs the generator as a loop that passes over the whole array ten times. Written out,
it is one pass and several times faster. The bits are the same.
"""

import functools

import jax
import jax.extend.random
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from gmmjax._tracing.jaxprs import shape_of
from gmmjax._tracing.transforms.rewriting import calling, each_rewritten

_MIN_DRAWS = 512  # fewer do not repay the longer compilation
# Later versions of JAX have more options. A draw with any other is left as it is.
_PLAIN_OPTIONS = (("num_streams", 1), ("out_sharding", None))

# Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011).
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = 0x1BD11BDA
_GROUPS_OF_ROUNDS = 5


def _encrypted(first_key: Array, second_key: Array, left: Array, right: Array) -> list[Array]:
    keys = (first_key, second_key, first_key ^ second_key ^ jnp.uint32(_KEY_PARITY))
    left, right = left + keys[0], right + keys[1]
    for group in range(1, _GROUPS_OF_ROUNDS + 1):
        for distance in _ROTATIONS[(group - 1) % 2]:
            left = left + right
            right = ((right << distance) | (right >> (32 - distance))) ^ left
        left, right = left + keys[group % 3], right + keys[(group + 1) % 3] + group
    return [left, right]


def _without_loop(equation: core.JaxprEqn) -> core.JaxprEqn:
    is_cipher = equation.primitive is jax.extend.random.threefry2x32_p
    return calling(_encrypted, equation) if is_cipher else equation


def _bits(keys: Array, *, bit_width: int, shape: tuple[int, ...]) -> Array:
    """What JAX does with the cipher's output is left to JAX."""

    def draw(words: Array) -> Array:
        return jax.extend.random.threefry_prng_impl.random_bits(words, bit_width, shape)

    for _ in keys.shape:
        draw = jax.vmap(draw)
    words = jax.random.key_data(keys)
    closed = jax.make_jaxpr(draw)(words)
    (bits,) = jax.core.eval_jaxpr(each_rewritten(closed.jaxpr, _without_loop), closed.consts, words)
    # Fused with a logarithm, which XLA takes one number at a time, it would not be vectorised.
    return lax.optimization_barrier(bits)


def _unrolled(equation: core.JaxprEqn) -> core.JaxprEqn:
    if equation.primitive is not core.primitives.random_bits_p:
        return equation
    is_threefry = str(shape_of(equation.invars[0]).dtype) == "key<fry>"
    if not is_threefry or shape_of(equation.outvars[0]).size < _MIN_DRAWS:
        return equation
    options = dict(equation.params)
    draw = functools.partial(_bits, bit_width=options.pop("bit_width"), shape=options.pop("shape"))
    is_plain = all(option in _PLAIN_OPTIONS for option in options.items())
    return calling(draw, equation) if is_plain else equation


def unrolled(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """The jaxpr with each large draw written out."""
    return each_rewritten(jaxpr, _unrolled)
