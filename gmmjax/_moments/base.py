"""The interface through which estimators and covariances read moments.

Contributions are stored as m × n, which makes their Gram matrix faster to form. A large sample is
read in blocks of rows, so that nothing of size n × m exists at any time.
"""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, Self, TypedDict, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from gmmjax._numerics.arrays import replace, safe_sqrt
from gmmjax._tracing.analysis.dependence import Dependence
from gmmjax._typing import AnyArray, PyTree

T = TypeVar("T")

RowData = dict[str, PyTree]  # by the name of a field

_FEW_BLOCKS = 32  # up to here, stacking costs more than it saves


class Block(NamedTuple):
    """Some consecutive rows of a sample, from `start`.

    Blocks may overlap. `own` marks the rows that this block counts in a sum, and each row is marked
    in exactly one block.
    """

    moments: "Moments"
    start: Array | int
    own: Array

    def cut(self, array: Array) -> Array:
        """This block's rows of an array that has all of them."""
        return lax.dynamic_slice_in_dim(array, self.start, len(self.own))


class Basis(NamedTuple):
    """A change of basis for nearly collinear moments. The new moments are `forward` times the
    user's, and the user's are `backward` times the new ones."""

    forward: Array
    backward: Array


class Summary(NamedTuple):
    """The moments at θ: their mean, its Jacobian, and a mean of their outer products."""

    theta: Array
    mean: Array
    jacobian: Array
    gram: Array


class Weighting(TypedDict):
    """The fields of `Moments` that say how much each row counts."""

    weights: Array | None
    frequency: Array | None
    is_sampled: bool


class Moments(eqx.Module):
    """The moments g_i(θ) of n rows.

    Attributes:
        weights: The user's observation weights.
        is_sampled: Whether they are sampling weights. Each row is then one observation, and the
            weights are scaled to add up to the number of observations.
        frequency: How often each row is drawn, for resampling and influence. It differs from a
            weight only where rows are dependent: drawing a cluster twice adds a second cluster,
            whereas doubling its weights makes one cluster twice as large.
        plane: The mean at θ = 0 and its Jacobian, if the moments are affine and these are known.
        basis: How these moments relate to the user's, if they are not the same.
        absorbed: The degrees of freedom that fixed effects have used up, if there were any.
        is_gradient: Whether the moments are the gradient in θ of a loss.
        block_rows: The rows to read at a time, or `None` for all.
        in_place: Read blocks from the arrays as they are. Otherwise they are first stacked, which
            costs a copy but keeps reverse-mode derivatives linear in n.
    """

    _: dataclasses.KW_ONLY
    weights: Array | None = None
    frequency: Array | None = None
    plane: tuple[Array, Array] | None = None
    basis: Basis | None = None
    absorbed: AnyArray | None = None
    is_sampled: bool = eqx.field(static=True, default=False)
    rows: int = eqx.field(static=True)
    count: int = eqx.field(static=True)
    dependence: Dependence = eqx.field(static=True, default=Dependence.SMOOTH)
    is_gradient: bool = eqx.field(static=True, default=False)
    block_rows: int | None = eqx.field(static=True, default=None)
    in_place: bool = eqx.field(static=True, default=False)

    @abc.abstractmethod
    def contributions(self, theta: Array) -> Array:
        """The m × n array of g_i(θ) for all rows at once. Call it on a block."""

    def sums(self, theta: Array, weights: Array) -> Array:
        """Σ w_i g_i(θ). Call it on a block."""
        return self.contributions(theta) @ weights

    def combined(self, theta: Array, coefficients: Array) -> Array:
        """c'g_i(θ) for a vector c, or for each row c of a matrix. Call it on a block."""
        return coefficients @ self.contributions(theta)

    def row_data(self) -> RowData:
        """The fields whose arrays have one row for each observation."""
        return {"weights": self.weights, "frequency": self.frequency}

    def with_rows(self, data: RowData, rows: int) -> Self:
        return replace(self, **data, rows=rows, plane=None)

    def take(self, index: Array) -> Self:
        """The sample made of these rows."""
        data = jax.tree.map(lambda x: x[index], self.row_data())
        return self.with_rows(data, len(index)).normalised()

    def drawn(self, frequency: Array) -> Self:
        """The sample in which each row is drawn this often."""
        changed = replace(self, frequency=frequency * self.draws, plane=None, in_place=False)
        return changed.normalised()

    def scaled(self, factor: Array) -> Self:
        """The sample with each row's weight multiplied by a factor."""
        return replace(self, weights=self.weight * factor, plane=None).normalised()

    def normalised(self) -> Self:
        """Sampling weights have no scale of their own. Frequencies are left as they are."""
        if not self.is_sampled:
            return self
        return replace(self, weights=self.weight * (self.nobs / self.mass.sum()))

    def weighting(self) -> Weighting:
        """The fields that give other moments of the same rows the same weights."""
        return Weighting(weights=self.weights, frequency=self.frequency, is_sampled=self.is_sampled)

    @property
    def is_affine(self) -> bool:
        return self.dependence <= Dependence.AFFINE

    @property
    def weight(self) -> Array:
        return jnp.ones(self.rows) if self.weights is None else self.weights

    @property
    def draws(self) -> Array:
        return jnp.ones(self.rows) if self.frequency is None else self.frequency

    @property
    def mass(self) -> Array:
        """Each row's multiplier in a sum: its weight times how often it is drawn."""
        return self.weight * self.draws

    @property
    def amplitude(self) -> Array:
        """Each row's factor in a covariance that multiplies different rows together."""
        return self.weight if self.frequency is None else self.weight * safe_sqrt(self.frequency)

    @property
    def observations(self) -> Array:
        """How many observations each row stands for."""
        return self.draws * (self.weight > 0) if self.is_sampled else self.mass

    @property
    def nobs(self) -> Array:
        if self.weights is None and self.frequency is None:
            return jnp.asarray(self.rows, float)
        return self.observations.sum()

    def residual_df(self, parameters: Array | int) -> Array:
        return self.nobs - parameters - (0 if self.absorbed is None else self.absorbed)

    def fold(
        self, step: Callable[[T, Block], T], initial: T, rows: int | None = None, halo: int = 0
    ) -> T:
        """Run `step` over blocks of about `rows` rows, each with `halo` more on either side."""
        rows = rows or self.block_rows
        if self.block_rows is None or rows is None or self.rows <= 2 * (rows + halo):
            return step(initial, Block(self, 0, jnp.ones(self.rows, bool)))
        blocks = math.ceil(self.rows / rows)
        core = math.ceil(self.rows / blocks)
        size, in_place = core + 2 * halo, self.in_place or blocks <= _FEW_BLOCKS
        firsts = core * jnp.arange(blocks)
        starts = jnp.clip(firsts - halo, 0, self.rows - size)

        def window(start: Array) -> RowData:
            return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, size), self.row_data())

        @jax.checkpoint
        def body(carry: T, item: tuple[Array, Array, RowData | None]) -> tuple[T, None]:
            first, start, data = item
            part = self.with_rows(window(start) if data is None else data, size)
            index = start + jnp.arange(size)
            own = (index >= first) & (index < first + core)
            return step(carry, Block(replace(part, block_rows=None), start, own)), None

        stacked = None if in_place else jax.vmap(window)(starts)
        return lax.scan(body, initial, (firsts, starts, stacked))[0]

    def add_up(self, term: Callable[[Block], T], rows: int | None = None, halo: int = 0) -> T:
        """The sum of `term` over blocks."""
        everything = Block(self, 0, jnp.ones(self.rows, bool))
        if self.block_rows is None:
            return term(everything)
        shapes = jax.eval_shape(lambda: term(everything))
        zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        return self.fold(lambda s, block: jax.tree.map(jnp.add, s, term(block)), zeros, rows, halo)

    def total(self, term: Callable[[Self, Array], T]) -> T:
        """The sum over blocks of `term(block, mass)`, which must ignore rows of zero mass."""
        return self.add_up(
            lambda block: term(cast(Self, block.moments), block.moments.mass * block.own)
        )

    def collect(self, series: Callable[["Moments"], Array]) -> Array:
        """Evaluate `series`, which gives a number for each row, block by block, and join the
        results."""

        def step(out: Array, block: Block) -> Array:
            return out.at[block.start + jnp.arange(len(block.own))].add(
                jnp.where(block.own, series(block.moments), 0), indices_are_sorted=True
            )

        return series(self) if self.block_rows is None else self.fold(step, jnp.zeros(self.rows))

    def by_row(self, theta: Array, combinations: Array) -> Array:
        """Linear combinations of the moments, as an array of combinations × observations."""
        return jax.vmap(lambda c: self.collect(lambda b: b.combined(theta, c)))(combinations)

    def mean(self, theta: Array) -> Array:
        """ḡ(θ)."""
        if self.plane is not None:
            return self.plane[0] + self.plane[1] @ theta
        return self.total(lambda block, mass: block.sums(theta, mass)) / self.nobs

    def mean_and_jacobian(self, theta: Array) -> tuple[Array, Array]:
        """ḡ(θ) and G = ∂ḡ/∂θ'."""
        if self.plane is not None:
            return self.mean(theta), self.plane[1]
        sums, jacobian = self.total(lambda block, mass: block.sums_and_jacobian(theta, mass))
        return sums / self.nobs, jacobian / self.nobs

    def summary(self, theta: Array) -> Summary:
        """ḡ(θ), G and the mean of g g', from one pass over the rows."""
        if self.plane is not None:
            return Summary(theta, *self.mean_and_jacobian(theta), self.gram(theta) / self.nobs)

        def term(block: Moments, mass: Array) -> tuple[Array, Array, Array]:
            return *block.sums_and_jacobian(theta, mass), block.outer_products(theta, mass)

        return Summary(theta, *(total / self.nobs for total in self.total(term)))

    def prefers_reverse(self, parameters: int) -> bool:
        """Whether to take the Jacobian in reverse mode, with one pass for each moment."""
        return parameters > self.count

    def sums_and_jacobian(self, theta: Array, weights: Array) -> tuple[Array, Array]:
        """Σ w_i g_i and Σ w_i ∂g_i/∂θ'. Call it on a block."""
        differentiate = jax.jacrev if self.prefers_reverse(len(theta)) else jax.jacfwd
        jacobian, sums = differentiate(lambda t: (self.sums(t, weights),) * 2, has_aux=True)(theta)
        return sums, jacobian

    def weighted_jacobian(self, theta: Array, factor: Array) -> Array:
        """Σ factor_i w_i ∂g_i/∂θ', for one factor in each row."""

        def term(block: Block) -> Array:
            mass = block.moments.mass * block.own * block.cut(factor)
            return block.moments.sums_and_jacobian(theta, mass)[1]

        return self.add_up(term)

    def outer_products(self, theta: Array, weights: Array) -> Array:
        """Σ w_i g_i g_i'. Call it on a block."""
        values = self.contributions(theta)
        return values @ (values * weights).T

    def gram(self, theta: Array, factor: Array | None = None) -> Array:
        """Σ w_i g_i g_i', with a further factor in each row if one is given."""

        def term(block: Block) -> Array:
            mass = block.moments.mass * block.own
            weights = mass if factor is None else mass * block.cut(factor)
            return block.moments.outer_products(theta, weights)

        return self.add_up(term)

    def shares(self, tilts: Array) -> Array:
        """The implied probabilities, from numbers that are proportional to them."""
        return tilts / tilts.sum()

    def curvature(self, theta: Array, coefficients: Array, weights: Array) -> Array:
        """Σ w_i ∂²(c'g_i)/∂θ∂θ'. Call it on a block."""
        if self.is_affine:
            return jnp.zeros((len(theta), len(theta)))
        return jax.hessian(lambda t: self.combined(t, coefficients) @ weights)(theta)

    def squares(self, theta: Array, combinations: Array | None, weights: Array) -> Array:
        """Σ w_i g_i², or the same for each of some combinations of g. Call it on a block."""
        if combinations is None:
            return self.contributions(theta) ** 2 @ weights
        return self.combined(theta, combinations) ** 2 @ weights

    def mean_square(self, theta: Array, combinations: Array | None = None) -> Array:
        """The mean square of each moment, or of each of some combinations of them."""
        return self.total(lambda block, mass: block.squares(theta, combinations, mass)) / self.nobs
