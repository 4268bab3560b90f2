"""Evaluate discontinuous moments at θ and at a step to either side, and summarise the changes.

A *plateau* is a region of θ where some combination of the moments is the same in every row, as when
a quantile lies beyond all the data. The chi-square statistic of the moments is greatest there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gmmjax._moments.base import Block, Moments
from gmmjax._moments.differenced import Stencil, changes
from gmmjax._numerics.arrays import diagonal, positive_or_one
from gmmjax._numerics.linalg import among, gram_whitener

# A row's squares are trimmed to the larger of these two limits.
_MAX_SHARE_OF_VARIANCE = 1 / 200  # of one moment's variance
_MAX_MULTIPLE_OF_AVERAGE = 3  # times the average row's contribution to all the moments

# This share of the changes' Gram matrix is added to the moments', so that a plateau has a weight.
_CHANGES_SHARE_IN_WEIGHT = 0.1


class Probe(NamedTuple):
    """The moments at θ, and their changes along the steps of a stencil.

    Attributes:
        root: The whitener that puts a sum of the moments in standard errors.
        scale: The root mean square of each moment.
        residual: The whitened sum of the moments at θ.
        chi_square: The statistic of the moments at θ, under their own covariance.
        slopes: Half the whitened central difference along each step, in columns.
        second_differences: Half the whitened second difference along each step, in columns.
        mean_square_changes: For each step, the mean square change of the moments that it affects,
            relative to their own mean square.
        correlations: Between the changes that the steps make in the rows.
        is_finite: The steps whose changes are finite.
    """

    root: Array
    scale: Array
    residual: Array
    chi_square: Array
    slopes: Array
    second_differences: Array
    mean_square_changes: Array
    correlations: Array
    is_finite: Array


class _Sums(NamedTuple):
    """Sums over the rows. In the trimmed ones, no single row counts for much."""

    values: Array  # the moments at θ, then the central differences, then the forward differences
    gram: Array  # of the moments at θ
    trimmed_grams: Array  # of the moments at θ, and then of each step's changes
    trimmed_products: Array  # for each moment, of one step's changes with another's


def _variance_factors(moments: Moments) -> Array:
    """Each row's factor in a variance. A row that occurs many times still makes a single jump."""
    return jnp.maximum(moments.weight, 1)


def effective_size(moments: Moments) -> Array:
    """The number of equally weighted observations that would have the same sampling noise."""
    return moments.nobs**2 / (moments.mass @ _variance_factors(moments))


def _chi_square(sums: Array, gram: Array) -> Array:
    return jnp.sum((gram_whitener(gram) @ sums) ** 2)


def sum_and_chi_square(moments: Moments, theta: Array) -> tuple[Array, Array]:
    """The sum of the moments at θ, and its chi-square statistic."""
    sums = moments.mean(theta) * moments.nobs
    return sums, _chi_square(sums, moments.gram(theta, _variance_factors(moments)))


def _sum_over_rows(moments: Moments, theta: Array, stencil: Stencil) -> _Sums:
    points = jnp.concatenate([theta[None], stencil.points(theta)])
    row_limit = jnp.maximum(
        _MAX_SHARE_OF_VARIANCE * effective_size(moments), _MAX_MULTIPLE_OF_AVERAGE * moments.count
    )

    def term(block: Block) -> _Sums:
        mass = block.moments.mass * block.own
        values = jax.vmap(block.moments.contributions)(points)
        series = jnp.concatenate([values[:1], changes(values[1:])])
        sums = jnp.concatenate([series, values[1 : 1 + len(theta)] - values[0]]) @ mass
        series *= jnp.sqrt(mass * _variance_factors(block.moments))
        # Without trimming, one row with an extreme regressor would decide every step.
        largest = jnp.max(jnp.where(jnp.isfinite(series), series**2, 0), axis=0)
        average = positive_or_one(largest.sum(axis=1) / jnp.sum(mass > 0))
        trimmed = series * jnp.sqrt(jnp.minimum(1, row_limit / (1 / average @ largest)))
        return _Sums(
            values=sums,
            gram=series[0] @ series[0].T,
            trimmed_grams=jnp.einsum("jan,jbn->jab", trimmed, trimmed),
            trimmed_products=jnp.einsum("jan,lan->ajl", trimmed[1:], trimmed[1:]),
        )

    return moments.add_up(term)


def take_probe(moments: Moments, theta: Array, stencil: Stencil) -> Probe:
    """Measure the moments at θ and along each step, in one pass over the data."""
    sums = _sum_over_rows(moments, theta, stencil)
    is_finite = jnp.isfinite(sums.trimmed_grams[1:]).all(axis=(1, 2))
    change_grams = jnp.where(is_finite[:, None, None], sums.trimmed_grams[1:], 0)
    gram, trimmed_gram = (
        x + _CHANGES_SHARE_IN_WEIGHT * change_grams.mean(axis=0)
        for x in (sums.gram, sums.trimmed_grams[0])
    )
    root, trimmed_root = gram_whitener(gram), gram_whitener(trimmed_gram)
    central, forward = (jnp.where(is_finite[:, None], x, 0) for x in jnp.split(sums.values[1:], 2))

    # Σλ² / Σλ is the typical eigenvalue among those that are not zero.
    whitened = trimmed_root @ change_grams @ trimmed_root.T
    sum_of_squares = jnp.sum(whitened**2, axis=(1, 2))
    mean_square_changes = sum_of_squares / positive_or_one(jnp.einsum("jaa->j", whitened))

    inverse_variances = 1 / positive_or_one(diagonal(trimmed_gram))
    products = among(jnp.tensordot(inverse_variances, sums.trimmed_products, 1), is_finite)
    length = jnp.sqrt(positive_or_one(diagonal(products)))
    return Probe(
        root=root,
        scale=jnp.sqrt(diagonal(gram) / moments.nobs),
        residual=root @ sums.values[0],
        chi_square=_chi_square(sums.values[0], sums.gram),
        slopes=root @ central.T / 2,
        second_differences=root @ (forward - central / 2).T,
        mean_square_changes=mean_square_changes,
        correlations=jnp.where(
            jnp.eye(len(length), dtype=bool), 1, products / length / length[:, None]
        ),
        is_finite=is_finite,
    )
