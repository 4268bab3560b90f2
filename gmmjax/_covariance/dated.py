"""What the covariances of time series share: the order of the rows, and their periods."""

import dataclasses
import math
from typing import Self

import equinox as eqx
import numpy as np
from jax import Array

from gmmjax._covariance.base import Centrable, Covariance, HasBandwidth, Labelled, Paddable
from gmmjax._covariance.cluster import Partition, cluster_sums
from gmmjax._covariance.resamplers import BlockResampler, PeriodResampler, Resampler
from gmmjax._covariance.sampling import Sampling
from gmmjax._errors import InputError, check_count
from gmmjax._moments.base import Moments
from gmmjax._numerics.arrays import is_traced, replace
from gmmjax._tracing.programs import owned
from gmmjax._typing import AnyArray, ColumnSource


@dataclasses.dataclass(frozen=True)
class Periods(Sampling):
    """A time series, whose periods are the rows or groups of them."""

    cov: "Dated"

    @property
    def periods(self) -> Partition | None:
        return self.cov.periods

    @property
    def is_serial(self) -> bool:
        return True

    @property
    def needs_row_order(self) -> bool:
        return self.cov.time is None and self.periods is None

    @property
    def has_clusters(self) -> bool:
        return self.periods is not None

    def in_time(self, moments: Moments) -> Moments:
        """The moments with a row for each period."""
        if self.periods is None:
            return moments
        sums = cluster_sums(moments, self.periods)
        is_observed = self.periods.add(moments.weight) > 0
        frequency = None if moments.frequency is None else sums.weights
        return replace(sums, weights=is_observed.astype(float), frequency=frequency)

    def finest_units(self, moments: Moments) -> Moments:
        return moments if self.periods is None else cluster_sums(moments, self.periods)

    def unit_count(self, moments: Moments) -> int:
        return moments.rows if self.periods is None else self.periods.size

    def sample_size(self, moments: Moments) -> Array:
        return self.in_time(moments).nobs

    def resampler(self, moments: Moments, block_length: int | None) -> Resampler:
        rows = self.unit_count(moments)
        if block_length is None:
            width = float(self.cov.width) if isinstance(self.cov, HasBandwidth) else 0.0
            block_length = min(math.ceil(max(rows ** (1 / 3), width)), rows // 2)
        elif check_count("block_length", block_length) > rows // 2:
            raise InputError(
                f"`block_length` must be at most {rows // 2}, half the "
                f"{'rows' if self.periods is None else 'periods'}, not {block_length}."
            )
        blocks = BlockResampler.of(int(block_length), rows)
        return blocks if self.periods is None else PeriodResampler(blocks, self.periods.codes, rows)


class Dated(Centrable, Labelled, Paddable):
    """The base of the covariances for time series.

    Rows are in time order, unless `time` gives theirs. `bind` reads `time` into `periods`.
    """

    time: ColumnSource | None = eqx.field(default=None, kw_only=True)
    periods: Partition | None = eqx.field(default=None, kw_only=True)

    @property
    def sampling(self) -> Periods:
        return Periods(self.name, self)

    @property
    def sources(self) -> tuple[ColumnSource, ...]:
        return () if self.time is None else (self.time,)

    def with_sources(self, *labels: ColumnSource) -> Self:
        return replace(self, time=labels[0]) if labels else self

    def bind(self, moments: Moments, labels: tuple[AnyArray, ...]) -> Self:
        if not labels:
            return self
        if is_traced(labels):
            raise InputError(
                f'Inside jit, vmap or grad, {self.name} with `time` cannot use missing="drop". '
                "Drop the incomplete rows beforehand."
            )
        codes = np.asarray(labels[0]) - labels[0].min()
        if not codes.any():
            raise InputError(
                f"All rows have the same time, so {self.name} cannot estimate a variance. "
                "Check the column given as `time`."
            )
        periods = Partition(owned(codes, np.int32), int(codes.max()) + 1, 1)
        return replace(self, time=None, periods=periods)

    def matches(self, other: Covariance) -> bool:
        if not (super().matches(other) and isinstance(other, Dated)):
            return False
        return self.periods is None or other.periods is None or self.periods.matches(other.periods)

    def max_rank(self, moments: Moments) -> tuple[int, str]:
        if self.periods is None:
            return super().max_rank(moments)
        return self.rank_of(self.periods.size, "periods")

    def padded(self, rows: int) -> Self | None:
        return self if self.periods is None else None

    @property
    def kind_and_sums(self) -> str:
        if self.sampling.needs_row_order:
            return self.kind
        return f"{self.kind}, of the sums in each period"
