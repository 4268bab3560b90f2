"""Dependence within groups, in one or several dimensions."""

import dataclasses
import itertools
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._covariance.base import (
    Centrable,
    Covariance,
    Labelled,
    MayHaveFiniteDf,
    Paddable,
    combine,
    deviations,
)
from gmmjax._covariance.resamplers import ClusterResampler, Resampler
from gmmjax._covariance.sampling import Sampling
from gmmjax._errors import InputError
from gmmjax._moments.base import Block, Moments
from gmmjax._numerics.arrays import extended, is_traced, positive_or_one, ranks, replace, rounded_up
from gmmjax._tracing.programs import owned
from gmmjax._typing import AnyArray, ColumnSource


class Partition(eqx.Module):
    """One grouping of the rows, with its `sign` in the sum by inclusion and exclusion.

    Under a transformation the number of groups is unknown. `size` is then the number of rows, and
    the unused groups are empty.
    """

    codes: Array
    size: int = eqx.field(static=True)
    sign: int = eqx.field(static=True)

    def add(self, values: Array) -> Array:
        """The sum in each group, of an array with one row for each observation."""
        return jax.ops.segment_sum(values, self.codes, self.size)

    def sums(self, moments: Moments, theta: Array, factor: Array, mean: Array | None) -> Array:
        """Σ factor_i (g_i - mean) in each group, as an m × groups array."""

        def step(sums: Array, block: Block) -> Array:
            values = deviations(block.moments, theta, mean) * (block.cut(factor) * block.own)
            return sums.at[block.cut(self.codes)].add(values.T)

        return moments.fold(step, jnp.zeros((self.size, moments.count))).T

    def matches(self, other: "Partition") -> bool:
        """Whether the groups are the same, as far as they are known."""
        return is_traced((self, other)) or np.array_equal(self.codes, other.codes)

    def occupied(self, moments: Moments) -> Array:
        return self.add(moments.mass) > 0

    def draws(self, moments: Moments) -> Array:
        """How often each cluster is drawn: once if it has any weight, unless it was resampled."""
        return self.add(moments.mass) / positive_or_one(self.add(moments.weight))


def _partition(labels: tuple[AnyArray, ...], sign: int) -> Partition:
    """The cells formed by crossing some labels."""
    if not is_traced(labels):
        codes = np.zeros(len(labels[0]), np.int64)
        for label in labels:
            codes = ranks(np.asarray(codes * (label.max() + 1) + label))
        return Partition(owned(codes.astype(np.int32)), int(codes.max()) + 1, sign)
    order = jnp.lexsort(labels)
    changes = sum(jnp.diff(jnp.asarray(label)[order]) != 0 for label in labels) > 0
    numbers = jnp.concatenate([jnp.zeros(1, jnp.int32), jnp.cumsum(changes, dtype=jnp.int32)])
    return Partition(numbers.at[order].set(numbers), len(order), sign)


class ClusterSums(Moments):
    """The sum of the moments in each cluster."""

    source: Moments
    partition: Partition

    def contributions(self, theta: Array) -> Array:
        return self.partition.sums(self.source, theta, self.source.weight, None)

    def sums(self, theta: Array, weights: Array) -> Array:
        by_row = weights[self.partition.codes] * self.source.weight
        return self.source.add_up(lambda b: b.moments.sums(theta, b.cut(by_row) * b.own))

    def combined(self, theta: Array, coefficients: Array) -> Array:
        if coefficients.ndim > 1:
            return super().combined(theta, coefficients)
        values = self.source.collect(lambda block: block.combined(theta, coefficients))
        return self.partition.add(values * self.source.weight)


@dataclasses.dataclass(frozen=True)
class Clusters(Sampling):
    """Independent clusters. The first `ways` partitions are the user's, and the rest cross them."""

    partitions: tuple[Partition, ...]
    ways: int

    @property
    def has_clusters(self) -> bool:
        return True

    @property
    def unit_name(self) -> str:
        return "cluster sums"

    def units(self, moments: Moments) -> Moments:
        return cluster_sums(moments, self.partitions[0])

    def by_row(self, values: Array) -> Array:
        return values[self.partitions[0].codes]

    def unit_count(self, moments: Moments) -> int:
        return self.partitions[0].size

    def finest_units(self, moments: Moments) -> Moments:
        return cluster_sums(moments, self.partitions[-1])

    def cluster_counts(self, moments: Moments) -> Array:
        counts = [partition.draws(moments).sum() for partition in self.partitions[: self.ways]]
        return jnp.round(jnp.stack(counts)).astype(int)

    def sample_size(self, moments: Moments) -> Array:
        return self.cluster_counts(moments).min().astype(float)

    def small_sample(self, moments: Moments, parameters: Array | int) -> tuple[Array, Array]:
        clusters, nobs = self.sample_size(moments), moments.nobs
        factor = clusters / (clusters - 1) * (nobs - 1) / moments.residual_df(parameters)
        return factor, clusters - 1

    def has_enough_units(self, moments: Moments) -> Array:
        return jnp.stack([p.occupied(moments).sum() for p in self.partitions]).min() > 1

    def resampler(self, moments: Moments, block_length: int | None) -> Resampler:
        if self.ways > 1:
            raise InputError(
                "Multiway clusters cannot be resampled as independent units. Cluster in the "
                "dimension that has the fewest clusters."
            )
        (partition,) = self.partitions
        weights = None if moments.weights is None else np.asarray(moments.weights)
        occupied = np.bincount(np.asarray(partition.codes), weights, partition.size) > 0
        return ClusterResampler.of(occupied, partition.codes)


class Cluster(Centrable, Labelled, MayHaveFiniteDf, Paddable):
    """Any dependence within clusters: S = (1/n) Σ_c s_c s_c', with s_c the sum in cluster c.

    With several groupings, S adds the one-way matrices and removes their overlaps by inclusion
    and exclusion (Cameron, Gelbach and Miller, 2011). By default it has no small-sample factor.

    Args:
        *groups: Column names, or arrays with one label of any type for each row.
        center: Subtract the mean of the moments first.
        few: For a few clusters of about one size. S is centred and multiplied by C / (C - 1), and
            intervals and tests allow for its noise as under `EWC`, with K = C - 1 (Hwang, 2021).

    Example:
        >>> import gmmjax as gj
        >>> print(gj.long_run_cov([[1.0], [3.0], [-2.0], [0.0]], gj.Cluster(["a", "a", "b", "b"])))
        [[5.]]
    """

    groups: tuple[ColumnSource, ...]
    partitions: tuple[Partition, ...]
    center: bool = eqx.field(static=True)
    ways: int = eqx.field(static=True)
    few: bool = eqx.field(static=True, default=False)

    def __init__(self, *groups: ColumnSource, center: bool = False, few: bool = False) -> None:
        if not groups:
            raise InputError('Cluster needs a column name or an array, as in gj.Cluster("firm").')
        if few and len(groups) > 1:
            raise InputError(
                "few=True needs independent clusters, in one dimension. Cluster in the one that "
                "has the fewest, or use gj.with_se(result, small_sample=True)."
            )
        self.groups, self.partitions, self.ways = groups, (), len(groups)
        self.center, self.few = center or few, few

    @property
    def name(self) -> str:
        return "Cluster with few=True" if self.few else "Cluster"

    @property
    def sampling(self) -> Clusters:
        return Clusters(self.name, self.partitions, self.ways)

    @property
    def has_finite_df(self) -> bool:
        return self.few

    def degrees_of_freedom(self, moments: Moments) -> Array | None:
        return self.sampling.cluster_counts(moments)[0] - 1 if self.few else None

    @property
    def sources(self) -> tuple[ColumnSource, ...]:
        return self.groups

    def with_sources(self, *labels: ColumnSource) -> Self:
        return replace(self, groups=labels, ways=len(labels))

    @property
    def is_definite(self) -> bool:
        return self.ways == 1

    def bind(self, moments: Moments, labels: tuple[AnyArray, ...]) -> Self:
        partitions = tuple(
            _partition(subset, (-1) ** (size + 1))
            for size in range(1, self.ways + 1)
            for subset in itertools.combinations(labels, size)
        )
        if min(partition.size for partition in partitions) < 2:
            raise InputError(
                "All rows are in a single cluster, from which no variance can be estimated. "
                "Cluster at a finer level, or use gj.Robust() or gj.HAC()."
            )
        return replace(self, groups=(), partitions=partitions)

    def padded(self, rows: int) -> Self:
        """Padding rows join the first cluster, and empty clusters pad the number of clusters."""
        partitions = tuple(
            Partition(extended(p.codes, rows), rounded_up(p.size), p.sign) for p in self.partitions
        )
        return replace(self, partitions=partitions)

    def estimate(self, moments: Moments, theta: Array, times: Array | None = None) -> Array:
        mean = self.centre(moments, theta)

        def term(partition: Partition) -> Array:
            if times is not None and mean is None:
                units = cluster_sums(
                    replace(moments, weights=moments.amplitude, frequency=None), partition
                )
                return units.sums(theta, units.combined(theta, times))
            sums = partition.sums(moments, theta, moments.amplitude, mean)
            return sums @ combine(times, sums).T

        df = self.degrees_of_freedom(moments)
        factor = 1 if df is None else (df + 1) / df
        return factor * sum(p.sign * term(p) for p in self.partitions) / moments.nobs

    def matches(self, other: Covariance) -> bool:
        if not isinstance(other, Cluster):
            return False
        if (self.ways, self.center, self.few) != (other.ways, other.center, other.few):
            return False
        return all(map(Partition.matches, self.partitions, other.partitions))

    def max_rank(self, moments: Moments) -> tuple[int, str]:
        return self.rank_of(min(partition.size for partition in self.partitions), "clusters")

    def check_tilting(self) -> None:
        if self.few:
            raise InputError(
                "few=True cannot be used with EL, ET or their relatives. Leave it out, or use "
                'method="cue".'
            )
        super().check_tilting()
        if self.ways > 1:
            raise InputError(
                "Multiway clusters cannot be used with EL, ET or their relatives, which need "
                'independent cluster sums. Cluster in one dimension, or use method="cue".'
            )

    @property
    def kind(self) -> str:
        return "clustered" if self.ways == 1 else f"clustered in {self.ways} ways"

    def describe(self) -> str:
        return f"{self.kind}, {self.centring}{', times C / (C - 1)' * self.few}"


def cluster_sums(moments: Moments, partition: Partition) -> ClusterSums:
    return ClusterSums(
        source=moments,
        partition=partition,
        weights=partition.draws(moments),
        rows=partition.size,
        count=moments.count,
        dependence=moments.dependence,
    )
