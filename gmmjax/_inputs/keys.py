"""The `key=` argument."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._errors import InputError
from gmmjax._typing import Key


def as_key(key: Key) -> Array:
    """A typed random key, from one in either of JAX's forms or from a seed."""
    if isinstance(key, int | np.integer):
        return jax.random.key(key)
    if getattr(key, "dtype", None) == np.uint32 and key.ndim == 1:  # from `jax.random.PRNGKey`
        return jax.random.wrap_key_data(jnp.asarray(key))
    if isinstance(key, Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and not key.ndim:
        return key
    raise InputError(f"`key` must be one random key, as from jax.random.key(0), not {key!r}.")
