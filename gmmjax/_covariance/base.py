"""What every estimator of the moments' covariance provides."""

import abc
from typing import Any, Self

import equinox as eqx
from jax import Array

from gmmjax._errors import InputError
from gmmjax._moments.base import Moments
from gmmjax._numerics.linalg import reflect_negative, whitener


class Covariance(eqx.Module):
    """An estimator of S, the variance of √n ḡ(θ)."""

    @abc.abstractmethod
    def estimate(self, moments: Moments, theta: Array, times: Array | None = None) -> Array:
        """S(θ), or `S(θ) @ times` for a vector, which is cheaper to compute and differentiate."""

    @abc.abstractmethod
    def describe(self) -> str:
        """The conventions, in words."""

    @property
    def sources(self) -> tuple[Any, ...]:
        """Columns of labels that must be read with the data."""
        return ()

    @property
    def is_serial(self) -> bool:
        """Whether the distance between rows matters."""
        return False

    @property
    def is_definite(self) -> bool:
        """Whether S is positive semidefinite by construction."""
        return True

    @property
    def shows_redundancy(self) -> bool:
        """Whether S is singular only if some moments are combinations of others."""
        return False

    @property
    def is_automatic(self) -> bool:
        """Whether `tuned` has something to choose."""
        return False

    def bind(self, moments: Moments, labels: tuple[Any, ...]) -> Self:
        """A copy for this sample, given the integer labels read from `sources`."""
        return self

    def tuned(self, moments: Moments, theta: Array, keep: Array, unit_free: bool) -> Self:
        """A copy with any data-driven setting chosen at θ, from the moments in `keep`."""
        return self

    def max_rank(self, moments: Moments) -> tuple[Any, str]:
        """The highest rank that S can have, and what that counts."""
        return moments.rows, "observations"

    def small_sample(self, moments: Moments, parameters: int) -> tuple[Array, Array]:
        """The usual factor for the parameters' covariance, and the degrees of freedom of t."""
        return moments.nobs / (moments.nobs - parameters), moments.nobs - parameters

    def for_series(self) -> "Covariance":
        """The counterpart for an array that has lost the moments' structure."""
        return self

    def check_tilting(self) -> None:
        """Refuse settings that have no counterpart in the empirical-likelihood family."""
        if getattr(self, "center", False):
            raise InputError(
                "center=True has no meaning for EL, ET and their relatives: their implied "
                "probabilities already give the moments a mean of zero. Leave it out."
            )

    def units(self, moments: Moments) -> Moments:
        """Nearly independent units with the same weighted sum as the moments, for tilting."""
        return moments

    def inverse_root(self, moment_cov: Array, keep: Array) -> Array:
        """R with R'R = S⁻¹ on the moments in `keep`, after any repair that S needs."""
        if not self.is_definite:
            moment_cov, _ = reflect_negative(moment_cov * (keep & keep[:, None]))
        return whitener(moment_cov, keep)


def deviations(block: Moments, theta: Array, mean: Array | None) -> Array:
    values = block.contributions(theta)
    return values if mean is None else values - mean[:, None]


def combine(times: Array | None, values: Array) -> Array:
    return values if times is None else times @ values


def centring(center: bool) -> str:
    return "centred" if center else "uncentred"
