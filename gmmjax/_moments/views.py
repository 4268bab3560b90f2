"""Moments that are made from others, row by row or by a change of basis."""

import abc
from collections.abc import Callable
from typing import Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from gmmjax._moments.base import Basis, Block, Moments
from gmmjax._moments.kinds import AffineMoments, FunctionMoments, InstrumentedMoments
from gmmjax._numerics.arrays import replace
from gmmjax._tracing.analysis.dependence import Dependence

T = TypeVar("T")


class View(Moments):
    """Moments that transform a `source` row by row, and so are read in its blocks."""

    source: Moments

    @abc.abstractmethod
    def of(self, source: Moments) -> Self:
        """This view applied to another source, such as one block."""

    def fold(
        self, step: Callable[[T, Block], T], initial: T, rows: int | None = None, halo: int = 0
    ) -> T:
        def on_view(carry: T, block: Block) -> T:
            return step(carry, block._replace(moments=self.of(block.moments)))

        return self.source.fold(on_view, initial, rows, halo)


class Weighted(View):
    """Each row times its sampling weight, as one observation."""

    def of(self, source: Moments) -> "Weighted":
        return weighted(source)

    def contributions(self, theta: Array) -> Array:
        return self.source.contributions(theta) * self.source.weight

    def sums(self, theta: Array, weights: Array) -> Array:
        return self.source.sums(theta, weights * self.source.weight)

    def combined(self, theta: Array, coefficients: Array) -> Array:
        return self.source.combined(theta, coefficients) * self.source.weight


def weighted(source: Moments) -> Weighted:
    return Weighted(
        source=source,
        weights=source.observations,
        rows=source.rows,
        count=source.count,
        dependence=source.dependence,
        block_rows=source.block_rows,
    )


class Mixed(View):
    """Linear combinations of the moments, one in each row of `mixing`."""

    mixing: Array

    def of(self, source: Moments) -> "Mixed":
        return mixed(source, self.mixing)

    def contributions(self, theta: Array) -> Array:
        return self.source.combined(theta, self.mixing)


def mixed(source: Moments, mixing: Array) -> Mixed:
    return Mixed(
        source=source,
        mixing=mixing,
        **source.weighting(),
        rows=source.rows,
        count=len(mixing),
        dependence=source.dependence,
        block_rows=source.block_rows,
    )


def as_given(moments: Moments) -> Moments:
    """The user's own moments, whatever basis these are in."""
    return moments if moments.basis is None else mixed(moments, moments.basis.backward)


class _Rebased(eqx.Module):
    """A moment program whose last output, the moments or their instruments, is mixed."""

    program: Callable[..., list[Array]]
    mixing: Array

    def __call__(self, theta: Array, *data: Array) -> list[Array]:
        *residuals, last = self.program(theta, *data)
        return [*residuals, last @ self.mixing.T]


def rebased(moments: Moments, basis: Basis) -> Moments:
    """The same moments in another basis. Instruments must be mixed within their equations."""
    if isinstance(moments, AffineMoments) and moments.source is not None:
        moments = moments.source
    assert isinstance(moments, FunctionMoments)
    program = moments.program
    if isinstance(program, _Rebased):
        program = program.program
    dependence = moments.dependence
    if not isinstance(moments, InstrumentedMoments):
        # Each term of a + Bθ would be mixed with its own rounding error, which does not cancel as
        # the terms do. So the function is evaluated at θ itself, as if it were not affine.
        dependence = max(dependence, Dependence.SMOOTH)
    program = _Rebased(program, jnp.asarray(basis.forward))
    return replace(moments, program=program, basis=basis, plane=None, dependence=dependence)
