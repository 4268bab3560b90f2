"""A moment function whose derivative in θ is a central difference, because its values jump.

The values stay as they are. The mean of many small jumps has a slope, which differences find if
their steps shrink more slowly than the standard errors (Pakes and Pollard, 1989, section 3; Hong,
Mahajan and Nekipelov, 2015). Second derivatives are zero.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from gmmjax._numerics.arrays import epsilon, only_if
from gmmjax._numerics.rules import batched_with, custom_jvp
from gmmjax._typing import PyTree


class Stencil(NamedTuple):
    """Where the differences are taken.

    Attributes:
        steps: One in each row. Each is taken forwards and backwards.
        dual: The inverse of `steps`, which converts changes along them to a Jacobian. It is zero in
            any direction that was found to have no effect, so that rounding cannot pass for one.
        lower: The lowest centre from which no step leaves the bounds.
        upper: The highest such centre.
    """

    steps: Array
    dual: Array
    lower: Array
    upper: Array

    def points(self, theta: Array) -> Array:
        """The k points ahead, and then the k behind."""
        return jnp.clip(theta, self.lower, self.upper) + jnp.concatenate([self.steps, -self.steps])


def changes(values: Array) -> Array:
    """The values at the points ahead less those behind. A difference of rounding size is set to
    zero, since XLA may round equal values differently."""
    ahead, behind = jnp.split(values, 2)
    return jnp.where(jnp.abs(ahead - behind) < 4 * epsilon() * jnp.abs(ahead), 0, ahead - behind)


class Differenced(eqx.Module):
    """`program`, with the derivative of its first output replaced. Any second output holds
    instruments. Its derivatives in anything but θ are NaN, as they would miss the jumps.

    Attributes:
        jumps: Whether to use differences, if that is known only at run time. `None` means always.
    """

    program: Callable[..., list[Array]]
    stencil: Stencil
    jumps: Array | None = None

    def __call__(self, theta: Array, *data: Array) -> list[Array]:
        first, *rest = self.program(
            lax.stop_gradient(theta) if self.jumps is None else theta, *data
        )
        return [_with_slope(first, theta, self, data), *rest]

    def jacobian(self, theta: Array, data: tuple[Array, ...], like: Array) -> Array:
        """The Jacobian by central differences, with θ along its first axis. Zero unless `jumps`."""

        def differences() -> Array:
            values = jax.vmap(lambda x: self.program(x, *data)[0])(self.stencil.points(theta))
            return jnp.tensordot(self.stencil.dual, changes(values) / 2, 1)

        if self.jumps is None:
            return differences()
        return only_if(self.jumps, differences, jnp.zeros((len(theta), *like.shape), like.dtype))


@custom_jvp
def _with_slope(
    values: Array, theta: Array, function: Differenced, data: tuple[Array, ...]
) -> Array:
    """Return `values`, with differences as their derivative. These are computed only on demand."""
    return batched_with(values, (theta, function, data))


def _slope_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    values, theta, function, data = lax.stop_gradient(primals)
    change = jnp.zeros_like(values)
    if not isinstance(tangents[1], SymbolicZero):
        change = jnp.tensordot(tangents[1], function.jacobian(theta, data, values), 1)
    unknown = jnp.nan if function.jumps is None else jnp.where(function.jumps, jnp.nan, 0)
    for tangent in jax.tree.leaves((tangents[2].program, tangents[3])):
        if not isinstance(tangent, SymbolicZero) and jnp.issubdtype(tangent.dtype, jnp.floating):
            change += unknown * tangent.sum()
    if function.jumps is not None and not isinstance(tangents[0], SymbolicZero):
        change += jnp.where(function.jumps, 0, tangents[0])
    return _with_slope(*primals), change


_with_slope.defjvp(_slope_jvp, symbolic_zeros=True)
