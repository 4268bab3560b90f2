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

from gmmjax._typing import PyTree


def protected(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    return jax.checkpoint(function, prevent_cse=False)


class custom_jvp:
    """`jax.custom_jvp`, protected."""

    def __init__(self, function: Callable[..., PyTree]) -> None:
        rule = jax.custom_jvp(protected(function))
        self.defjvp, self.__doc__ = rule.defjvp, function.__doc__
        self._call = protected(rule)

    def __call__(self, *args: PyTree) -> PyTree:
        return self._call(*args)
