"""The forms that moments take."""

from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from gmmjax._moments.base import Moments, RowData
from gmmjax._numerics.arrays import replace
from gmmjax._tracing.analysis.dependence import Dependence

_MAX_TABULATED = 2**20  # numbers; beyond this, evaluating the function again is faster
_MIN_INSTRUMENTS_IN_BLOCK = 12  # instruments; a product of fewer is too narrow to run at full speed


class FunctionMoments(Moments):
    """A user's function and the columns that it reads.

    Attributes:
        is_whole: Whether the function sees the whole sample, and not one observation.
        index: The rows of such a function's output that are in the sample, if not all.
        row_axis: The axis of `data` along which rows run. Only `precompute` changes it.
    """

    program: Callable[..., list[Array]]
    data: tuple[Array, ...]
    is_whole: bool = eqx.field(static=True, default=False, kw_only=True)
    index: Array | None = eqx.field(default=None, kw_only=True)
    row_axis: int = eqx.field(static=True, default=0, kw_only=True)

    def row_data(self) -> RowData:
        assert self.row_axis == 0
        return super().row_data() | ({} if self.is_whole else {"data": self.data})

    def take(self, index: Array) -> Self:
        if not self.is_whole:
            return super().take(index)
        return replace(
            super().take(index), index=index if self.index is None else self.index[index]
        )

    def outputs(self, theta: Array) -> list[Array]:
        """The function's outputs, with the rows along their last axis."""
        if self.is_whole:
            outputs = self.program(theta, *self.data)
            return [(x if self.index is None else x[self.index]).T for x in outputs]

        def one(row: tuple[Array, ...]) -> list[Array]:
            return self.program(theta, *row)

        return jax.vmap(one, self.row_axis, -1, axis_size=self.rows)(self.data)

    def contributions(self, theta: Array) -> Array:
        return self.outputs(theta)[0]

    def prefers_reverse(self, parameters: int) -> bool:
        # In a new basis, reverse mode lets nearly equal moments cancel before they are multiplied
        # by anything large. Forward mode would round each of those products by itself.
        return self.basis is not None or super().prefers_reverse(parameters)


class InstrumentedMoments(FunctionMoments):
    """Residuals times instruments. Only the residuals depend on θ, so sums and combinations are
    taken over the instruments first, and derivatives never touch an m × n array."""

    equation: tuple[int, ...] = eqx.field(static=True)

    @property
    def membership(self) -> np.ndarray:
        """The m × q indicator of each moment's equation."""
        return np.array(self.equation)[:, None] == np.arange(self.equation[-1] + 1)

    def prefers_reverse(self, parameters: int) -> bool:
        return Moments.prefers_reverse(self, parameters)  # its instruments cancel in either mode

    def spread(self, residuals: Array) -> Array:
        """Repeat each equation's residual for every moment of that equation."""
        return residuals if len(residuals) == 1 else residuals[np.array(self.equation)]

    def contributions(self, theta: Array) -> Array:
        residuals, instruments = self.outputs(theta)
        return instruments * self.spread(residuals)

    def sums(self, theta: Array, weights: Array) -> Array:
        residuals, instruments = self.outputs(theta)
        if len(residuals) == 1:
            return instruments @ (residuals[0] * weights)
        return jnp.where(self.membership, instruments @ (residuals * weights).T, 0).sum(axis=1)

    def sums_and_jacobian(self, theta: Array, weights: Array) -> tuple[Array, Array]:
        if self.is_whole or self.equation[-1] > 0 or not 1 < len(theta) <= self.count:
            return super().sums_and_jacobian(theta, weights)

        # A single residual's gradient takes one reverse pass, where forward mode takes k.
        def one(row: tuple[Array, ...], weight: Array) -> tuple[Array, Array, Array]:
            (residual, instruments), pull = jax.vjp(lambda t: self.program(t, *row), theta)
            (gradient,) = pull([weight[None], jnp.zeros_like(instruments)])
            return instruments, weight * residual[0], gradient

        over_rows = jax.vmap(one, (self.row_axis, 0), self.row_axis)
        instruments, residuals, gradients = over_rows(self.data, weights)
        if self.row_axis:
            return instruments @ residuals, instruments @ gradients.T
        return residuals @ instruments, jnp.einsum("nm,nk->mk", instruments, gradients)

    def combined(self, theta: Array, coefficients: Array) -> Array:
        residuals, instruments = self.outputs(theta)
        if len(residuals) == 1:
            return coefficients @ instruments * residuals[0]
        if coefficients.ndim > 1:
            return super().combined(theta, coefficients)
        return ((coefficients * self.membership.T) @ instruments * residuals).sum(axis=0)

    def instrument_blocks(self, theta: Array) -> Array:
        """Z'Z/n within each equation, and zero between equations."""
        equation = np.array(self.equation)
        edges = [0]
        for edge in (np.flatnonzero(np.diff(equation)) + 1).tolist():
            if min(edge - edges[-1], self.count - edge) >= _MIN_INSTRUMENTS_IN_BLOCK:
                edges.append(edge)

        def term(block: InstrumentedMoments, mass: Array) -> Array:
            parts = jnp.split(block.outputs(theta)[1], edges[1:])
            return block_diag(*((part * mass) @ part.T for part in parts))

        return self.total(term) / self.nobs * (equation == equation[:, None])

    def second_moments(self, theta: Array, output: int) -> Array:
        """The mean outer product of the residuals (output 0) or the instruments (output 1)."""

        def term(block: InstrumentedMoments, mass: Array) -> Array:
            values = block.outputs(theta)[output]
            return (values * mass) @ values.T

        return self.total(term) / self.nobs


class Series(Moments):
    """An n × m array that does not depend on θ."""

    values: Array

    def row_data(self) -> RowData:
        return {**super().row_data(), "values": self.values}

    def contributions(self, theta: Array) -> Array:
        return self.values.T


class AffineMoments(Moments):
    """Affine moments a_i + B_i θ, evaluated once. `source` is what they were evaluated from."""

    source: Moments | None
    intercept: Array
    slopes: Array  # k × m × n

    def contributions(self, theta: Array) -> Array:
        if len(self.slopes) == 0:
            return self.intercept
        if len(self.slopes) == 1:
            return self.intercept + theta[0] * self.slopes[0]
        return self.intercept + jnp.tensordot(theta, self.slopes, 1)

    def shares(self, tilts: Array) -> Array:
        return super().shares(tilts) if self.source is None else self.source.shares(tilts)

    def sums(self, theta: Array, weights: Array) -> Array:
        return self.intercept @ weights + theta[: len(self.slopes)] @ (self.slopes @ weights)

    def combined(self, theta: Array, coefficients: Array) -> Array:
        if coefficients.ndim > 1:
            return super().combined(theta, coefficients)
        slopes = jnp.einsum("m,kmn->kn", coefficients, self.slopes)
        return coefficients @ self.intercept + theta[: len(slopes)] @ slopes


def _tabulated(
    moments: Moments, source: Moments | None, intercept: Array, slopes: Array
) -> Moments:
    return AffineMoments(
        source=source,
        intercept=intercept,
        slopes=slopes,
        **moments.weighting(),
        basis=moments.basis,
        absorbed=moments.absorbed,
        rows=moments.rows,
        count=moments.count,
        dependence=Dependence.AFFINE,
    )


def prepared(moments: Moments, size: int) -> Moments:
    """Precompute the intercept and slopes of affine moments in `size` parameters. Other moments are
    returned unchanged."""
    if not moments.is_affine or moments.plane is not None or size > moments.count:
        return moments
    zero = jnp.zeros(size)
    if moments.block_rows is None and (size + 1) * moments.count * moments.rows <= _MAX_TABULATED:
        intercept, push = jax.linearize(moments.contributions, zero)
        moments = _tabulated(moments, moments, intercept, jax.vmap(push)(jnp.eye(size)))
    return replace(moments, plane=moments.mean_and_jacobian(zero))


def evaluated(moments: Moments, theta: Array) -> Moments:
    """Moments for repeated use at this θ alone: stored, unless they are read in blocks."""
    if moments.block_rows is not None:
        return moments
    values = moments.contributions(theta)
    return _tabulated(moments, None, values, jnp.zeros((0, *values.shape)))


def as_instrumented(moments: Moments) -> InstrumentedMoments | None:
    """The residuals and instruments behind the moments, if they have that form."""
    source = moments.source if isinstance(moments, AffineMoments) else moments
    return source if isinstance(source, InstrumentedMoments) else None
