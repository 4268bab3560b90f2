"""Central differences, for the derivatives that JAX lacks."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from gmmjax._numerics.arrays import epsilon

# A function that holds a solver has an error far above rounding, so the steps are long.
_STEP_EXPONENT = 1 / 4  # of epsilon, which gives a step's share of its argument
_NOISE_EXPONENT = 3 / 8  # the same, for the share of a value below which a change may be noise
_MIN_SIZE = 0.01  # that an argument is taken to have, if it is small only by chance


def value_and_jacobian(
    function: Callable[[Array], list[Array]], x: Array, stretch: float = 1
) -> tuple[list[Array], list[Array]]:
    """The outputs at a vector x, and their derivatives with x along a last axis.

    A step is in proportion to its element of x, so that units do not matter. An element may also
    be near zero by chance, and its step then changes nothing but noise. So a small one gets a
    second, wider step, which is used where the first shows no change.

    Args:
        stretch: A factor on all the steps.
    """
    share = stretch * epsilon() ** _STEP_EXPONENT
    size = jnp.where(x == 0, 1, jnp.abs(x))
    steps, wide_steps = share * size, share * jnp.maximum(size, _MIN_SIZE)
    is_small = size < _MIN_SIZE
    moves = [sign * jnp.diag(length) for length in (steps, wide_steps) for sign in (1, -1)]
    are_needed = jnp.concatenate([jnp.ones(1 + 2 * len(x), bool), is_small, is_small])
    zeros = [jnp.zeros(y.shape, y.dtype) for y in jax.eval_shape(function, x)]

    def evaluate(trial: tuple[Array, Array]) -> list[Array]:
        move, is_needed = trial
        return lax.cond(is_needed, lambda: function(x + move), lambda: zeros)

    def derivative(values: Array) -> Array:
        ahead, behind, far_ahead, far_behind = jnp.split(jnp.moveaxis(values, 0, -1), 4, axis=-1)
        wide = (far_ahead - far_behind) / (2 * wide_steps)
        is_noise = jnp.abs(ahead - behind) <= epsilon() ** _NOISE_EXPONENT * jnp.abs(ahead)
        use_wide = is_small & is_noise & jnp.isfinite(wide)
        return jnp.where(use_wide, wide, (ahead - behind) / (2 * steps))

    outputs = lax.map(evaluate, (jnp.vstack([jnp.zeros_like(x), *moves]), are_needed))
    return [values[0] for values in outputs], [derivative(values[1:]) for values in outputs]
