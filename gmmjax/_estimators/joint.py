"""The covariance of the moments together with their derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from gmmjax._covariance.base import Covariance, combine
from gmmjax._covariance.capabilities import is_homoskedastic
from gmmjax._estimators.weight_matrices import instrument_matrix
from gmmjax._moments.base import Moments
from gmmjax._moments.kinds import AffineMoments, FunctionMoments, InstrumentedMoments
from gmmjax._numerics.arrays import replace
from gmmjax._numerics.linalg import independent, whitener


class Joint(NamedTuple):
    """Covariances of g_i and q_ij, its derivative in direction j.

    The directions are those of `principal_directions`. Along the parameters' own axes, the
    covariances of nearly collinear regressors would lose twice as many digits.
    """

    moments: Array  # S, m × m
    cross: Array  # of q_j with g, k × m × m
    slopes: Array  # of q_j with q_l, k × m × k × m


class _Stacked(eqx.Module):
    """A moment program followed by its derivatives, in any `directions`.

    Attributes:
        regression: Coefficients on the instruments, whose fit is taken out of each residual.
    """

    program: Callable[..., list[Array]]
    regression: Array | None
    directions: Array | None

    def __call__(self, theta: Array, *data: Array) -> list[Array]:
        values, *instruments = self.program(theta, *data)
        blocks = values[..., None, :]
        if self.directions is not None:
            slopes = jax.jacfwd(lambda t: self.program(t, *data)[0])(theta) @ self.directions
            blocks = jnp.concatenate([blocks, jnp.swapaxes(slopes, -1, -2)], axis=-2)
        if self.regression is not None:
            blocks -= jnp.einsum("jqm,...m->...jq", self.regression, instruments[0])
        stacked = blocks.reshape(*values.shape[:-1], -1)
        return [stacked, *(jnp.tile(z, blocks.shape[-2]) for z in instruments)]


def _stacked_moments(
    moments: Moments, theta: Array, directions: Array | None, project: bool
) -> Moments:
    """Moments that hold g and then its derivatives in each direction. See `stacked_cov`."""
    blocks = 1 if directions is None else 1 + directions.shape[1]
    count = moments.count
    fields: dict[str, object] = {"count": blocks * count, "plane": None}
    regression = None
    if isinstance(moments, InstrumentedMoments):
        equations = moments.equation[-1] + 1
        fields["equation"] = tuple(
            block * equations + equation for block in range(blocks) for equation in moments.equation
        )
        if project:
            gram = instrument_matrix(moments, theta)
            assert gram is not None
            root = whitener(gram, independent(gram))
            mean, jacobian = moments.mean_and_jacobian(theta)
            means = mean[:, None] if directions is None else jnp.c_[mean, jacobian @ directions]
            regression = (root.T @ (root @ means)).T[:, None, :] * moments.membership.T[None]
    if directions is not None or regression is not None:
        assert isinstance(moments, FunctionMoments)
        program = _Stacked(moments.program, regression, directions)
        moments = replace(moments, program=program, **fields)
    return moments


def stacked_cov(
    moments: Moments, cov: Covariance, theta: Array, directions: Array | None, project: bool = False
) -> Array:
    """The covariance of (g, q_1, ..., q_k), or of g alone, with axes (block, m, block, m).

    Args:
        project: First regress the residuals on their instruments. That is how `Homoskedastic`
            moments are centred, and it is always done for them.
    """
    stacked = _stacked_moments(moments, theta, directions, project or is_homoskedastic(cov))
    shape = (stacked.count // moments.count, moments.count)
    return cov.estimate(stacked, theta).reshape(*shape, *shape)


def covariances_with(
    moments: Moments, cov: Covariance, theta: Array, directions: Array, coefficients: Array
) -> Array:
    """The covariance of each derivative with c'g, as an m × k matrix. It forms no larger one."""
    if isinstance(moments, AffineMoments) and moments.source is not None:
        moments = moments.source
    stacked = _stacked_moments(moments, theta, directions, project=False)
    times = jnp.zeros(stacked.count).at[: moments.count].set(coefficients)
    return cov.estimate(stacked, theta, times).reshape(-1, moments.count)[1:].T


def split(stacked: Array) -> Joint:
    """Separate the output of `stacked_cov` into its blocks."""
    return Joint(stacked[0, :, 0], stacked[1:, :, 0], stacked[1:, :, 1:])


class Bilinear(Covariance):
    """For affine moments, g(θ) = g(θ₀) + Σ (θ - θ₀)_j q_j, so one pass over the data at θ₀ gives
    the covariances at every θ."""

    stacked: Array
    origin: Array
    coordinates: Array  # from a change in θ to its coordinates in the directions

    def _coefficients(self, theta: Array) -> Array:
        return jnp.concatenate([jnp.ones(1), self.coordinates @ (theta - self.origin)])

    def estimate(self, moments: Moments, theta: Array, times: Array | None = None) -> Array:
        c = self._coefficients(theta)
        return combine(times, jnp.einsum("j,jalb,l->ab", c, self.stacked, c))

    def joint(self, theta: Array) -> Joint:
        c = self._coefficients(theta)
        with_moments = jnp.einsum("jalb,l->jab", self.stacked, c)
        return Joint(jnp.tensordot(c, with_moments, 1), with_moments[1:], self.stacked[1:, :, 1:])

    def describe(self) -> str:
        return "tabulated"
