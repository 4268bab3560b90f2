"""Custom derivative rules that survive inside loops.

When JAX takes a reverse derivative of a `lax.scan`, it hoists the loop's invariants, and in doing
so replaces each `custom_jvp` by its body. A second derivative then ignores the rule, and is
silently wrong if the body has no derivative of its own. A checkpoint is moved whole, so a rule
inside one is kept. These checkpoints save everything, so nothing is computed twice.
"""

from collections.abc import Callable
from typing import Any

import jax


def protected(function: Callable[..., Any]) -> Callable[..., Any]:
    policy = jax.checkpoint_policies.everything_saveable
    return jax.checkpoint(function, prevent_cse=False, policy=policy)


class custom_jvp:
    """`jax.custom_jvp`, protected."""

    def __init__(self, function: Callable[..., Any]) -> None:
        rule = jax.custom_jvp(function)
        self.defjvp, self.__doc__ = rule.defjvp, function.__doc__
        self._call = protected(rule)

    def __call__(self, *args: Any) -> Any:
        return self._call(*args)
