"""Optimal instruments for residuals that are a moving average (Hansen, 1985).

A filter of present and later residuals makes white noise that is still orthogonal to all that was
known before (Hayashi and Sims, 1983). The best instruments for that noise are the expectations of
its derivatives, which are estimated by a regression on the basis and its lags.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from gmmjax._inputs.factors import factors_of
from gmmjax._inputs.row import Row
from gmmjax._inputs.wrappers import Instrumented
from gmmjax._moments.kinds import InstrumentedMoments
from gmmjax._numerics import moving_average
from gmmjax._numerics.arrays import epsilon
from gmmjax._numerics.linalg import gram_whitener
from gmmjax._typing import Data, Observation, Params

_MAX_FILTER_LENGTH = 100  # a root of 0.95 then leaves under 1% of the first coefficient
_MIN_ROWS_PER_REGRESSOR = 10  # which limits the number of lags of the basis


class FilteredInstruments(NamedTuple):
    """The filter and the forecasts, for q residuals, k parameters and K terms of the basis."""

    taps: Array  # the filter's coefficients A_j, each q × q
    slopes: Array  # q × k × lags × K
    centre: Array  # of the basis, which stands in for its values before the sample

    def whitened(self, series: Array) -> Array:
        """Σ_j A_j x_{t+j}, for q series along the first axis and time along the last."""
        rows = series.shape[-1]
        size = rows + len(self.taps)
        response = jnp.fft.rfft(self.taps, size, axis=0).conj()
        product = jnp.einsum("fab,b...f->a...f", response, jnp.fft.rfft(series, size))
        return jnp.fft.irfft(product, size)[..., :rows]

    def instruments(self, basis: Array) -> Array:
        """The forecasts of the filtered derivatives in T periods, as q × k × T."""
        return jnp.tensordot(
            self.slopes, _lagged_basis(basis, self.centre, self.slopes.shape[2]), 2
        )


def _lagged_basis(basis: Array, centre: Array, length: int) -> Array:
    """The basis and its lags, as length × K × T."""
    rows = basis.shape[1]
    padded = jnp.hstack([jnp.tile(centre[:, None], length), basis])
    return jnp.stack([padded[:, length - lag :][:, :rows] for lag in range(length)])


def _regression(targets: Array, lagged_basis: Array) -> Array:
    """Regress the targets on as many lags of the basis as Akaike's criterion chooses. Rows that
    lack any lag are left out."""
    length, count = lagged_basis.shape[:2]
    targets = targets[:, length - 1 :]
    regressors = lagged_basis.reshape(length * count, -1)[:, length - 1 :]
    root, rows = gram_whitener(regressors @ regressors.T), regressors.shape[1]
    coordinates = targets @ (root @ regressors).T
    totals = jnp.sum(targets**2, axis=1, keepdims=True)
    residual_squares = totals - jnp.cumsum(coordinates**2, axis=1)[:, count - 1 :: count]
    ranks = jnp.cumsum(jnp.diagonal(root) > 0)[count - 1 :: count]
    # A derivative that the basis fits exactly has only rounding error, so the choice ignores it.
    has_error = residual_squares[:, -1:] > epsilon() ** 0.5 * totals
    aic = jnp.where(has_error, rows * jnp.log(residual_squares) + 2 * ranks, 0).sum(axis=0)
    is_kept = jnp.arange(length * count) // count <= jnp.argmin(jax.lax.stop_gradient(aic))
    return ((coordinates * is_kept) @ root).reshape(-1, length, count)


def estimate_instruments(
    moments: InstrumentedMoments, theta: Array, order: int
) -> tuple[FilteredInstruments, Array]:
    """The filter and the forecasts at θ, and the sample's information matrix."""
    residuals, basis = moments.outputs(theta)
    count, rows = residuals.shape
    basis = basis[: len(basis) // count]  # every equation has the same one
    backwards = (residuals - residuals.mean(axis=1, keepdims=True))[:, ::-1]
    last = order + moving_average.long_order(rows, count, order)
    autocovariances = moving_average.lagged_products(backwards, backwards, last) / rows
    length = max(min(_MAX_FILTER_LENGTH, rows // 4), order + 1)
    taps = moving_average.estimate(autocovariances, order).whitening_filter(length)

    derivatives = jax.jacfwd(lambda theta: moments.outputs(theta)[0])(theta).swapaxes(1, 2)
    model = FilteredInstruments(taps, jnp.zeros(0), basis.mean(axis=1))
    # The filter runs past the end of the sample, where each derivative is put at its mean.
    mean = derivatives.mean(axis=-1, keepdims=True)
    targets = model.whitened(derivatives - mean) + jnp.tensordot(taps.sum(axis=0), mean, 1)
    lags = min(round(rows ** (1 / 3)), rows // (_MIN_ROWS_PER_REGRESSOR * len(basis)))
    slopes = _regression(targets.reshape(-1, rows), _lagged_basis(basis, model.centre, lags + 1))
    model = model._replace(slopes=slopes.reshape(count, len(theta), lags + 1, len(basis)))
    instruments = model.instruments(basis)
    return model, jnp.einsum("qkt,qlt->kl", instruments, instruments)


class FilteredMoments(eqx.Module):
    """The instruments times the filtered residuals, for the whole sample."""

    source: Instrumented
    model: FilteredInstruments
    names: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, params: Params, data: Data) -> dict[str, Array]:
        def factors(row: Observation) -> tuple[Array, Array]:
            row = row.as_one() if isinstance(row, Row) else row
            residuals, features, _, _ = factors_of(self.source, params, lambda *_: row, [])
            return residuals, features[: len(features) // len(residuals)]

        residuals, basis = jax.vmap(factors, out_axes=1)(data)
        instruments, noise = self.model.instruments(basis), self.model.whitened(residuals)
        return dict(zip(self.names, jnp.einsum("qkt,qt->kt", instruments, noise), strict=True))
