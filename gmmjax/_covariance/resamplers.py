"""The ways in which the bootstrap draws a sample: by rows, by clusters or by blocks of rows."""

import abc
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._errors import InputError
from gmmjax._moments.base import Moments
from gmmjax._numerics.arrays import extended, float_type, positive_or_one, replace, rounded_up
from gmmjax._tracing.programs import owned

# With more draws than this for each unit, drawing them one by one may not fit in memory.
_MAX_DRAWS_PER_UNIT = 16


class Resampler(eqx.Module):
    """A scheme for drawing bootstrap samples."""

    @property
    @abc.abstractmethod
    def words(self) -> str:
        """What is drawn, as summaries and messages name it."""

    @abc.abstractmethod
    def draw(self, key: Array, moments: Moments) -> Moments: ...

    def padded(self, rows: int, units: int) -> Self | None:
        """A copy that makes the same draws from a sample that was padded to this many rows and
        units, if there is one. It needs a key whose first numbers do not depend on how many follow.
        """
        return None

    def with_chances(self, chances: Array) -> Self:
        """A copy that draws each of the covariance's `units` with these probabilities."""
        raise InputError(f'scheme="implied" cannot draw {self.words}. Use "recentered".')


class _Independent(Resampler):
    """Draws units one at a time, with replacement.

    Attributes:
        chances: Proportional to each unit's probability. `None` if the probabilities are equal.
        units: How many there are to draw from.
        draws: The number of units in a sample.
        room: The number of random numbers to make, of which those past `draws` are not used.
    """

    chances: Array | None
    units: int
    draws: int | Array
    room: int = eqx.field(static=True)

    def with_chances(self, chances: Array) -> Self:
        return replace(self, chances=chances)

    def padded(self, rows: int, units: int) -> Self | None:
        room = max(units, rounded_up(int(self.draws)))
        if self.draws > _MAX_DRAWS_PER_UNIT * self.units or room > _MAX_DRAWS_PER_UNIT * units:
            return None
        chances = None if self.chances is None else extended(self.chances, units)
        return replace(self, chances=chances, room=room)

    def counts(self, key: Array, units: int) -> Array:
        """How often each unit is drawn. `units` includes any padding."""
        if self.chances is None:
            chosen = jax.random.randint(key, (self.room,), 0, self.units, jnp.int32)
        else:
            shares = self.chances / self.chances.sum()
            if self.room > _MAX_DRAWS_PER_UNIT * units:
                return jax.random.multinomial(key, float(self.room), shares)
            chosen = jax.random.choice(key, units, (self.room,), p=shares)
        return jnp.zeros(units).at[chosen].add(jnp.arange(self.room) < self.draws)


class RowResampler(_Independent):
    """Draws observations. A row with a frequency weight of three counts as three of them."""

    @classmethod
    def of(cls, moments: Moments) -> Self:
        weights = np.ones(moments.rows) if moments.weights is None else np.asarray(moments.weights)
        observations = (weights > 0).astype(weights.dtype) if moments.is_sampled else weights
        draws = round(float(observations.sum(dtype=float)))
        if draws < 2:
            raise InputError(
                "There are fewer than 2 observations to draw. Weights count as frequencies, unless "
                "they are passed as gj.SamplingWeights."
            )
        are_equal = moments.weights is None or (moments.is_sampled and draws == moments.rows)
        chances = None if are_equal else owned(observations)
        return cls(chances=chances, units=moments.rows, draws=draws, room=draws)

    @property
    def words(self) -> str:
        return "observations"

    def draw(self, key: Array, moments: Moments) -> Moments:
        counts = self.counts(key, moments.rows)
        return moments.drawn(counts / positive_or_one(moments.observations))


class ClusterResampler(_Independent):
    """Draws whole clusters. `codes` holds the cluster of each row."""

    codes: Array

    @classmethod
    def of(cls, occupied: np.ndarray, codes: Array) -> Self:
        chances, draws = owned(occupied, float_type()), int(occupied.sum())
        return cls(chances=chances, units=len(occupied), draws=draws, room=draws, codes=codes)

    def padded(self, rows: int, units: int) -> Self | None:
        padded = super().padded(rows, units)
        return None if padded is None else replace(padded, codes=extended(self.codes, rows))

    @property
    def words(self) -> str:
        return "clusters"

    def draw(self, key: Array, moments: Moments) -> Moments:
        assert self.chances is not None
        return moments.drawn(self.counts(key, len(self.chances))[self.codes])


class BlockResampler(Resampler):
    """The circular block bootstrap, in which all rows are equally likely (Politis and Romano,
    1992).

    Attributes:
        rows: The number of rows, without any padding.
        room: The number of starts to draw, of which there may be more than are used.
    """

    length: int
    rows: int
    room: int = eqx.field(static=True)

    @classmethod
    def of(cls, length: int, rows: int) -> Self:
        return cls(length=length, rows=rows, room=-(-rows // length))

    def padded(self, rows: int, units: int) -> Self:
        return replace(self, room=rows)

    @property
    def words(self) -> str:
        return f"blocks of {self.length} rows"

    def index(self, key: Array, rows: int) -> Array:
        """The row drawn at each of `rows` positions. Padding rows stay in place."""
        position = jnp.arange(rows)
        starts = jax.random.randint(key, (self.room,), 0, self.rows)
        index = (starts[position // self.length] + position % self.length) % self.rows
        return jnp.where(position < self.rows, index, position)

    def draw(self, key: Array, moments: Moments) -> Moments:
        return moments.take(self.index(key, moments.rows))


class PeriodResampler(Resampler):
    """Blocks of whole periods. A period stays in its place, and counts as often as it is drawn."""

    blocks: BlockResampler
    codes: Array
    periods: int = eqx.field(static=True)

    @property
    def words(self) -> str:
        return f"blocks of {self.blocks.length} periods"

    def draw(self, key: Array, moments: Moments) -> Moments:
        counts = jnp.zeros(self.periods).at[self.blocks.index(key, self.periods)].add(1)
        return moments.drawn(counts[self.codes])
