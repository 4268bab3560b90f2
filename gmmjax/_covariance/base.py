"""What every estimator of the moments' covariance provides, and what it says of itself."""

import abc
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from gmmjax._covariance.resamplers import Resampler, RowResampler
from gmmjax._errors import InputError
from gmmjax._moments.base import Moments
from gmmjax._moments.views import weighted
from gmmjax._numerics.arrays import replace
from gmmjax._numerics.linalg import among, reflect_negative, whitener
from gmmjax._typing import ERROR_FORMS, AnyArray, ColumnSource, ErrorForm

_USUAL = "Use gj.Robust(), gj.Cluster(...) or gj.HAC()."


class Covariance(eqx.Module):
    """An estimator of S, the variance of √n ḡ(θ): the base of everything that `cov=` takes.

    Its members serve the engine and may change between releases. A subclass defines `estimate`
    and `describe`. Whatever needs to know more is refused until the subclass says it.
    """

    @abc.abstractmethod
    def estimate(self, moments: Moments, theta: Array, times: Array | None = None) -> Array:
        """S(θ), or `S(θ) @ times` for a vector, which is cheaper to compute and differentiate."""

    @abc.abstractmethod
    def describe(self) -> str:
        """The conventions, in words."""

    @property
    def name(self) -> str:
        """How messages refer to it."""
        return type(self).__name__

    @property
    def kind(self) -> str:
        """The few words that a table of results shows."""
        return self.name

    # What it assumes about the rows.

    @property
    def has_independent_rows(self) -> bool:
        return False

    @property
    def is_serial(self) -> bool:
        """Whether the distance in time between rows matters. Any `sources` are then times."""
        return False

    @property
    def needs_row_order(self) -> bool:
        """Whether that distance is the one between the rows' positions."""
        return self.is_serial

    @property
    def is_homoskedastic(self) -> bool:
        """Whether S is the residuals' covariance times the instruments' second moments."""
        return False

    @property
    def has_clusters(self) -> bool:
        return False

    @property
    def sources(self) -> tuple[ColumnSource, ...]:
        """Columns of cluster labels or times that must be read with the data."""
        return ()

    def with_sources(self, *labels: ColumnSource) -> Self:
        """A copy that reads these labels in place of its `sources`."""
        if labels:
            raise InputError(f"{self.name} cannot be used in a ready model. {_USUAL}")
        return self

    def clustered(self, *labels: ColumnSource) -> "Covariance":
        """The counterpart that allows any dependence within the groups of these labels."""
        raise InputError(f"{self.name} cannot be clustered. Use gj.Robust() or gj.Cluster(...).")

    # What is known of the matrix.

    @property
    def is_definite(self) -> bool:
        """Whether S is positive semidefinite by construction."""
        return True

    @property
    def is_bilinear(self) -> bool:
        """Whether each element of S is linear in each of its two moments and reads no other, so
        that the same formula gives the covariances of the moments' derivatives."""
        return False

    def is_gram_of(self, moments: Moments) -> bool:
        """Whether S is simply the mean of g g' over these rows."""
        return False

    @property
    def is_estimated(self) -> bool:
        """Whether S comes from observations, as opposed to being given."""
        return True

    @property
    def errors(self) -> tuple[ErrorForm, ...]:
        """The values of `se` that it allows."""
        if self.has_finite_df:  # the others have no theory for a fixed number of degrees of freedom
            return ("sandwich", "efficient", "weight", "windmeijer")
        return ERROR_FORMS

    @property
    def has_finite_df(self) -> bool:
        """Whether tests allow for the sampling error of S, through its `degrees_of_freedom`."""
        return False

    def degrees_of_freedom(self, moments: Moments) -> Array | None:
        """If `has_finite_df`, the number of independent outer products of which S is the mean."""
        return None

    def max_rank(self, moments: Moments) -> tuple[int, str]:
        """The highest rank that S can have, and what that counts."""
        return moments.rows, "observations"

    def inverse_root(self, moment_cov: Array, keep: Array) -> Array:
        """R with R'R = S⁻¹ on the moments in `keep`, after any repair that S needs."""
        if not self.is_definite:
            moment_cov, _ = reflect_negative(among(moment_cov, keep))
        return whitener(moment_cov, keep)

    # Its settings for one sample.

    def bind(self, moments: Moments, labels: tuple[AnyArray, ...]) -> Self:
        """A copy for this sample, given the integer labels read from `sources`."""
        return self

    def for_moments(self, count: int) -> Self:
        """A copy with the settings that it would choose for this many moments."""
        return self

    def padded(self, rows: int) -> Self | None:
        """A copy for the sample with rows of zero weight at its end, up to this many in all.
        `None` unless they are sure to change nothing."""
        return None

    def is_valid(self, moments: Moments) -> Array:
        """Whether the sample allows an estimate, by the checks that need its values."""
        return jnp.array(True)

    def matches(self, other: "Covariance") -> bool:
        """Whether another has the same settings, as far as their values are known."""
        own: object = jax.tree.structure(self)
        return own == jax.tree.structure(other)

    @property
    def is_automatic(self) -> bool:
        """Whether `tuned` has something to choose."""
        return False

    def tuned(self, moments: Moments, theta: Array, keep: Array, unit_free: bool) -> Self:
        """A copy with any data-driven setting chosen at θ, from the moments in `keep`."""
        return self

    @property
    def width(self) -> Array | None:
        """The bandwidth in force, if it has one."""
        return None

    def centred(self) -> Self:
        """The counterpart that subtracts the mean of the moments."""
        raise InputError(f"{self.name} has no centred form, which this test needs. {_USUAL}")

    def for_series(self) -> "Covariance":
        """The counterpart for an array that has lost the moments' structure."""
        return self

    # Its independent units.

    @property
    def unit_name(self) -> str:
        """What `units` are, in words."""
        return "rows"

    def units(self, moments: Moments) -> Moments:
        """Nearly independent units with the same weighted sum as the moments."""
        if not self.has_independent_rows:
            raise InputError(f"{self.name} does not say which units are independent. {_USUAL}")
        return weighted(moments) if moments.is_sampled else moments

    def by_row(self, values: Array) -> Array:
        """From a value for each of `units` to its value in each row."""
        return values

    def unit_count(self, moments: Moments) -> int:
        """The rows of `units`."""
        return moments.rows

    def finest_units(self, moments: Moments) -> Moments:
        """The smallest parts of the sample whose sums S is made of."""
        return moments

    def cluster_counts(self, moments: Moments) -> Array | None:
        """The number of clusters with any weight in each dimension, if there are clusters."""
        return None

    def sample_size(self, moments: Moments) -> Array:
        """The count that asymptotics rest on: observations, or the fewest clusters."""
        counts = self.cluster_counts(moments)
        return moments.nobs if counts is None else counts.min().astype(float)

    def small_sample(self, moments: Moments, parameters: Array | int) -> tuple[Array, Array]:
        """The usual factor for the parameters' covariance, and the degrees of freedom of t."""
        return moments.nobs / moments.residual_df(parameters), moments.residual_df(parameters)

    def check_tilting(self) -> None:
        """Refuse the EL family, unless tilting `units` implies this very covariance."""
        raise InputError(
            f"{self.name} cannot be used with EL, ET or their relatives, which estimate S from "
            f'their own probabilities. {_USUAL} Or use method="cue".'
        )

    def resampler(self, moments: Moments, block_length: int | None) -> Resampler:
        """How the bootstrap draws samples. `block_length` is given only if `is_serial`."""
        if not self.has_independent_rows:
            raise InputError(f"{self.name} does not say how its data is resampled. {_USUAL}")
        return RowResampler.of(moments)


class Centrable(Covariance):
    """The covariances that add up products of the moments, or of their deviations from ḡ."""

    center: eqx.AbstractVar[bool]

    @property
    def is_bilinear(self) -> bool:
        return True

    @property
    def centring(self) -> str:
        return "centred" if self.center else "uncentred"

    def centre(self, moments: Moments, theta: Array) -> Array | None:
        """What to subtract from each row, if anything."""
        return moments.mean(theta) if self.center else None

    def centred(self) -> Self:
        return replace(self, center=True)

    def rank_of(self, units: int, what: str) -> tuple[int, str]:
        """`max_rank` for this many independent units."""
        return (units - 1, f"{what} less one for centring") if self.center else (units, what)

    def check_tilting(self) -> None:
        if self.center:
            raise InputError(
                "center=True has no meaning for EL, ET and their relatives: their implied "
                "probabilities already give the moments a mean of zero. Leave it out."
            )


def deviations(block: Moments, theta: Array, mean: Array | None) -> Array:
    values = block.contributions(theta)
    return values if mean is None else values - mean[:, None]


def combine(times: Array | None, values: Array) -> Array:
    return values if times is None else times @ values
