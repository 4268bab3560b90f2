"""What an estimator of the moments' covariance must define, and the interfaces that it may add.

The rest of the package asks about those interfaces through `capabilities`.
"""

import abc
from typing import Self

import equinox as eqx
import jax
from jax import Array

from gmmjax._covariance.sampling import IndependentRows, Sampling
from gmmjax._errors import InputError
from gmmjax._moments.base import Moments
from gmmjax._numerics.arrays import replace
from gmmjax._typing import ERROR_FORMS, AnyArray, ColumnSource, ErrorForm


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

    @property
    def has_independent_rows(self) -> bool:
        return False

    @property
    def sampling(self) -> Sampling:
        """Its independent units, and how to resample them."""
        return (IndependentRows if self.has_independent_rows else Sampling)(self.name)

    @property
    def is_definite(self) -> bool:
        """Whether S is positive semidefinite by construction."""
        return True

    @property
    def is_bilinear(self) -> bool:
        """Whether each element of S is linear in each of its two moments and reads no other, so
        that the same formula gives the covariances of the moments' derivatives."""
        return False

    @property
    def errors(self) -> tuple[ErrorForm, ...]:
        """The values of `se` that it allows."""
        return ERROR_FORMS

    def max_rank(self, moments: Moments) -> tuple[int, str]:
        """The highest rank that S can have, and what that counts."""
        return moments.rows, "observations"

    def bind(self, moments: Moments, labels: tuple[AnyArray, ...]) -> Self:
        """A copy for this sample, given the integer labels that a `Labelled` one asked for."""
        return self

    def tuned(self, moments: Moments, theta: Array, keep: Array, unit_free: bool) -> Self:
        """A copy with any data-driven setting chosen at θ, from the moments in `keep`."""
        return self


class Labelled(Covariance):
    """A covariance that reads labels of the rows: their clusters, or their times."""

    @property
    @abc.abstractmethod
    def sources(self) -> tuple[ColumnSource, ...]:
        """The columns that must be read with the data."""

    @abc.abstractmethod
    def with_sources(self, *labels: ColumnSource) -> Self:
        """A copy that reads these labels in place of its `sources`."""

    def matches(self, other: Covariance) -> bool:
        """Whether another has the same settings and labels, as far as their values are known."""
        return has_same_settings(self, other)


class HasBandwidth(Covariance):
    """A covariance with a bandwidth, which `tuned` may choose."""

    @property
    @abc.abstractmethod
    def is_automatic(self) -> bool:
        """Whether it has yet to be chosen."""

    @property
    @abc.abstractmethod
    def width(self) -> Array:
        """The bandwidth in force."""


class MayHaveFiniteDf(Covariance):
    """A covariance whose sampling error the tests can allow for, with t and F distributions."""

    @property
    @abc.abstractmethod
    def has_finite_df(self) -> bool: ...

    @abc.abstractmethod
    def degrees_of_freedom(self, moments: Moments) -> Array | None:
        """If `has_finite_df`, the number of independent outer products of which S is the mean."""

    @property
    def errors(self) -> tuple[ErrorForm, ...]:
        if self.has_finite_df:  # the others have no theory for fixed degrees of freedom
            return ("sandwich", "efficient", "weight", "windmeijer")
        return ERROR_FORMS


class Paddable(Covariance):
    """A covariance that may be unchanged by rows of zero weight at the end of the sample."""

    def padded(self, rows: int) -> Self | None:
        """A copy for the sample padded to this many rows, or `None` if that could change S."""
        return self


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
        """Refuse the EL family, unless tilting the independent units implies this covariance."""
        if self.center:
            raise InputError(
                "center=True has no meaning for EL, ET and their relatives: their implied "
                "probabilities already give the moments a mean of zero. Leave it out."
            )


def has_same_settings(cov: Covariance, other: Covariance) -> bool:
    own: object = jax.tree.structure(cov)
    return own == jax.tree.structure(other)


def deviations(block: Moments, theta: Array, mean: Array | None) -> Array:
    values = block.contributions(theta)
    return values if mean is None else values - mean[:, None]


def combine(times: Array | None, values: Array) -> Array:
    return values if times is None else times @ values
