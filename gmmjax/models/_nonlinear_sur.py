"""Feasible generalised nonlinear least squares."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

import gmmjax as gj
from gmmjax.models._linalg import inverse

NOTE = "The estimate minimises u'Σ⁻¹u, with Σ from the least-squares residuals."


def fit(
    residuals: Callable[[Any, Any], Mapping[str, Any]],
    count: int,
    data: dict[str, Any],
    keep: Any,
    start: Any,
    **options: Any,
) -> gj.Result:
    """Least squares, then Σ = U'U/n, then the minimum of Σ_i u_i'Σ⁻¹u_i (Gallant, 1975)."""
    # Rows outside `keep` are marked as missing, in a column that every step reads.
    data = data | {"<rows>": jnp.where(keep, 0.0, jnp.nan)}

    def stacked(params: Any, d: Any) -> Array:
        return jnp.stack([jnp.reshape(u, ()) for u in residuals(params, d).values()]) + d["<rows>"]

    def minimise(precision: Array, start: Any) -> gj.Result:
        loss = gj.score(lambda p, d: stacked(p, d) @ precision @ stacked(p, d) / 2)
        return gj.fit(loss, data, start, **options)

    first = minimise(jnp.eye(count), start)
    params = first.params
    sample = {name: options[name] for name in ("weights", "missing") if name in options}
    products = gj.fit(
        lambda sigma, d: jnp.outer(stacked(params, d), stacked(params, d)) - sigma,
        data,
        jnp.zeros((count, count)),
        throw=False,
        **sample,
    )
    precision = inverse(products.params) * jnp.where(first.converged, 1, jnp.nan)
    return minimise(precision, params)
