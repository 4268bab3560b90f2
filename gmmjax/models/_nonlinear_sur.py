"""Feasible generalised nonlinear least squares."""

from collections.abc import Callable, Hashable, Mapping

import jax.numpy as jnp
from jax import Array

import gmmjax as gj
from gmmjax._numerics.host import known
from gmmjax._numerics.linalg import gram_inverse
from gmmjax._typing import AnyArray, Column, Observation, Params
from gmmjax.models._coefficients import Start
from gmmjax.models._options import FitOptions, without_gmm_warnings

NOTE = "The estimate minimises u'Σ⁻¹u, with Σ from the least-squares residuals."


def fit(
    residuals: Callable[[Params, Observation], Mapping[str, Array]],
    equation_count: int,
    data: dict[Hashable, Column],
    keep: AnyArray,
    start: Start,
    options: FitOptions,
) -> gj.Result:
    """Fit by least squares, estimate Σ = U'U/n from the residuals, and then minimise the sum of
    u_i'Σ⁻¹u_i (Gallant, 1975)."""
    # Rows outside `keep` are marked as missing, in a column that every step reads.
    data = data | {"<rows>": jnp.where(keep, 0.0, jnp.nan)}

    def stacked(params: Params, d: Observation) -> Array:
        return jnp.stack([jnp.reshape(u, ()) for u in residuals(params, d).values()]) + d["<rows>"]

    def minimise(precision: Array, start: Start) -> gj.Result:
        loss = gj.score(lambda p, d: stacked(p, d) @ precision @ stacked(p, d) / 2)
        return options.fit(loss, data, start)

    with without_gmm_warnings():
        first = minimise(jnp.eye(equation_count), start)
        params = first.params
        residual_cov = gj.fit(
            lambda sigma, d: jnp.outer(stacked(params, d), stacked(params, d)) - sigma,
            data,
            jnp.zeros((equation_count, equation_count)),
            weights=options.weights,
            missing=options.missing,
            throw=False,
            progress=options.progress,
        )
    precision = jnp.where(first.converged, 1, jnp.nan) * gram_inverse(known(residual_cov.params))
    return minimise(precision, params)
