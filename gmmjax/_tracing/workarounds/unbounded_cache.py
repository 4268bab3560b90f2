"""Free the traces that JAX will never use again.

JAX keeps every trace of a function for as long as the function lives, which for those of
`jax.numpy` is for ever. Since we trace afresh in each call, a process would grow by tens of
kilobytes with every fit. JAX has no public way to drop only some traces. If the private one goes,
that growth comes back, and nothing else changes.

Seen with JAX 0.10.2 and 0.12.1.
"""

import contextlib
from collections.abc import Callable


def drop_traces(is_expired: Callable[[object], bool]) -> None:
    """Forget each function that was traced while some setting of JAX's had an expired value. What
    has been compiled from it stays."""
    with contextlib.suppress(ImportError, AttributeError, TypeError, ValueError):
        from jax._src.interpreters.partial_eval import trace_to_jaxpr

        keys = trace_to_jaxpr.cache_keys()
        expired = [function() for function, settings, *_ in keys if any(map(is_expired, settings))]
        for function in {id(x): x for x in expired if x is not None}.values():
            trace_to_jaxpr.evict_weakref(function)
