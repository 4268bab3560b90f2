"""The ways in which the bootstrap draws a sample: by rows, by clusters or by blocks of rows."""

import abc
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from gmmjax._errors import InputError
from gmmjax._moments.base import Moments
from gmmjax._numerics.arrays import positive_or_one, replace

# With more draws than this for each unit, drawing them one by one may not fit in memory.
_MOST_DRAWS_FOR_EACH = 16


class Resampler(eqx.Module):
    """Draws samples like a given one."""

    @property
    @abc.abstractmethod
    def words(self) -> str:
        """What is drawn."""

    @abc.abstractmethod
    def draw(self, key: Array, moments: Moments) -> Moments: ...

    def with_chances(self, chances: Array) -> Self:
        """A copy that draws each of the covariance's `units` with these probabilities."""
        raise InputError(f'scheme="implied" cannot draw {self.words}. Use "recentered".')


class _Independent(Resampler):
    """Draws units one at a time, with replacement.

    Attributes:
        chances: Of each unit, up to a factor, unless they are equal.
        draws: The number of units in a sample.
    """

    chances: Array | None
    draws: int = eqx.field(static=True)

    def with_chances(self, chances: Array) -> Self:
        return replace(self, chances=chances)

    def counts(self, key: Array, units: int) -> Array:
        """How often each unit comes up."""
        if self.chances is None:
            chosen = jax.random.randint(key, (self.draws,), 0, units, jnp.int32)
            return jnp.zeros(units).at[chosen].add(1)
        shares = self.chances / self.chances.sum()
        if self.draws > _MOST_DRAWS_FOR_EACH * units:
            return jax.random.multinomial(key, float(self.draws), shares)
        chosen = jax.random.choice(key, units, (self.draws,), p=shares)
        return jnp.zeros(units).at[chosen].add(1)


class RowResampler(_Independent):
    """A row with a frequency of three is three observations, each of which can be drawn."""

    @classmethod
    def of(cls, moments: Moments) -> Self:
        draws = round(float(moments.nobs))
        if draws < 2:
            raise InputError(
                "There are fewer than 2 observations to draw. Weights count as frequencies, unless "
                "they are passed as gj.SamplingWeights."
            )
        are_equal = moments.weights is None or (moments.is_sampled and draws == moments.rows)
        return cls(None if are_equal else moments.observations, draws)

    @property
    def words(self) -> str:
        return "observations"

    def draw(self, key: Array, moments: Moments) -> Moments:
        counts = self.counts(key, moments.rows)
        return moments.drawn(counts / positive_or_one(moments.observations))


class ClusterResampler(_Independent):
    """`codes` holds the cluster of each row."""

    codes: Array

    @property
    def words(self) -> str:
        return "clusters"

    def draw(self, key: Array, moments: Moments) -> Moments:
        assert self.chances is not None
        return moments.drawn(self.counts(key, len(self.chances))[self.codes])


class BlockResampler(Resampler):
    """Blocks wrap around, so every row is as likely as any other (Politis and Romano, 1992)."""

    length: int = eqx.field(static=True)

    @property
    def words(self) -> str:
        return f"blocks of {self.length} rows"

    def draw(self, key: Array, moments: Moments) -> Moments:
        rows = moments.rows
        starts = jax.random.randint(key, (-(-rows // self.length), 1), 0, rows)
        index = starts + jnp.arange(self.length)[None]
        return moments.take(index.ravel()[:rows] % rows)
