"""Custom derivative rules that survive inside loops.

When JAX takes a reverse derivative of a `lax.scan`, it hoists the loop's invariants, and in doing
so replaces each `custom_jvp` by its body. A second derivative then ignores the rule, and is
silently wrong if the body has no derivative of its own. A checkpoint is moved whole, so a rule
inside one is kept. What is computed twice is small.

Under `vmap`, JAX also assumes that a function and its rule put the batch axis in the same place. A
checkpoint puts it first, so the function's body is protected as well.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from gmmjax._numerics.precision import precise
from gmmjax._typing import PyTree


def protected(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Wrap a function in a checkpoint, so that custom derivative rules inside it are kept."""
    return jax.checkpoint(function, prevent_cse=False)


def batched_with(value: Array, sources: PyTree) -> Array:
    """Return `value`, in such a way that `vmap` batches it whenever it batches any source.

    JAX assumes that a derivative rule is batched as its function is. So a function needs this if
    its rule mixes the tangents of arguments that its value does not read.
    """
    for source in jax.tree.leaves(sources):
        if jnp.size(source):
            element = jnp.ravel(source)[0]
            value = lax.select(element == element, value, value)
    return value


class custom_jvp:
    """`jax.custom_jvp`, with a rule that survives inside loops and runs at full precision."""

    def __init__(self, function: Callable[..., PyTree]) -> None:
        self._rule = jax.custom_jvp(protected(precise(function)))
        self._call = protected(self._rule)
        self.__doc__ = function.__doc__

    def defjvp(self, rule: Callable[..., PyTree], *, symbolic_zeros: bool = False) -> None:
        # JAX traces a rule when it differentiates, which is after the fit has returned.
        self._rule.defjvp(precise(rule), symbolic_zeros=symbolic_zeros)

    def __call__(self, *args: PyTree) -> PyTree:
        return self._call(*args)
