"""Store the many small arrays of a loop's state as a few.

In every turn XLA copies each array that a loop carries or a branch returns, and it shares a long
list of such copies among its threads. For a small fit that takes longer than the arithmetic.
"""

from collections import defaultdict
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")

_MAX_STACKED = 8  # XLA computes the parts of a longer stack one by one


class Packing(Generic[T]):
    """Stores a pytree as a few arrays of floats. Its integers must be exact as floats."""

    def __init__(self, like: T) -> None:
        leaves, self._structure = jax.tree.flatten(like)
        self._types = [jnp.result_type(x) for x in leaves]
        by_shape = defaultdict(list)
        for position, leaf in enumerate(leaves):
            by_shape[jnp.shape(leaf)].append(position)
        self._stacks = [
            positions[first : first + _MAX_STACKED]
            for positions in by_shape.values()
            for first in range(0, len(positions), _MAX_STACKED)
        ]

    def pack(self, tree: T) -> list[Array]:
        leaves = jax.tree.leaves(tree)
        return [jnp.stack([jnp.asarray(leaves[i], float) for i in stack]) for stack in self._stacks]

    def unpack(self, arrays: list[Array]) -> T:
        leaves = {
            position: leaf.astype(self._types[position])
            for stack, array in zip(self._stacks, arrays, strict=True)
            for position, leaf in zip(stack, jnp.unstack(array), strict=True)
        }
        return jax.tree.unflatten(self._structure, [leaves[i] for i in range(len(leaves))])
