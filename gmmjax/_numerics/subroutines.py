"""Say how a function is to be compiled and batched. Nothing here changes a value."""

from collections.abc import Callable

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from gmmjax._typing import PyTree

_Function = Callable[..., PyTree]


def subroutine(function: _Function) -> _Function:
    """A function of arrays that XLA calls, and does not merge with the code around each call.

    On a CPU each distinct kernel takes about 20 ms to compile, however little it computes, and a
    kernel that equals an earlier one takes a tenth of that. Merging makes each use different.
    """
    called = jax.jit(function)
    return lambda *args: set_xla_metadata(called(*args), inlineable="false")


def _over_lanes(function: _Function, is_batched: PyTree, args: PyTree) -> PyTree:
    """`lax.map` over the leaves that are batched. The others are the same in every lane."""
    leaves, structure = jax.tree.flatten(args)
    flags = jax.tree.leaves(is_batched)

    def lane(own: list[PyTree]) -> PyTree:
        chosen = [shared if x is None else x for x, shared in zip(own, leaves, strict=True)]
        return function(*jax.tree.unflatten(structure, chosen))

    return lax.map(lane, [x if flag else None for x, flag in zip(leaves, flags, strict=True)])


def lane_by_lane(function: _Function, on_accelerator: _Function | None = None) -> _Function:
    """A function that `vmap` runs for one lane after another. It cannot be differentiated.

    Args:
        on_accelerator: The same function, to be vectorised wherever the device is not a CPU.
    """
    single = jax.custom_batching.custom_vmap(function)

    @single.def_vmap
    def batched(size: int, is_batched: list[PyTree], *args: PyTree) -> tuple[PyTree, PyTree]:
        def in_turn(*args: PyTree) -> PyTree:
            return _over_lanes(single, is_batched, args)

        if on_accelerator is None:
            out = in_turn(*args)
        else:
            axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
            out = lax.platform_dependent(*args, cpu=in_turn, default=jax.vmap(on_accelerator, axes))
        return out, jax.tree.map(lambda _: True, out)

    return single
