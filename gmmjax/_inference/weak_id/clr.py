"""The conditional likelihood ratio and the J-K combination, from K, J and the rank statistic."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import chi2

from gmmjax._numerics.arrays import positive_or_one
from gmmjax._results.tails import chi2_tail
from gmmjax._typing import AnyArray

_QUADRATURE_POINTS = 64
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(_QUADRATURE_POINTS)
_SHARE_OF_K = 0.8  # of the size; Kleibergen (2005) gives 4% to K and 1% to J


def likelihood_ratio(k: Array, j: Array, rank: Array) -> Array:
    """(S - r + √((S + r)² - 4 J r)) / 2 for S = K + J, without cancellation when r is large."""
    difference = k + j - rank
    square_root = jnp.hypot(difference, 2 * jnp.sqrt(k * rank))
    return jnp.where(
        difference >= 0,
        (difference + square_root) / 2,
        2 * k * rank / positive_or_one(square_root - difference),
    )


def conditional_tail(stat: Array, rank: Array, df_k: int, df_j: Array) -> Array:
    """P(CLR > c) given r, for independent chi-squares K and J.

    CLR > c exactly when K + J c / (c + r) > c. The integral over K = c cos²t is smooth in t, and
    it is cut where the value that J must exceed has a negligible probability.
    """
    c = positive_or_one(stat)
    # A chi-square exceeds d + 2√(dx) + 2x with probability below exp(-x) (Laurent and Massart,
    # 2000). This is beyond that point for x = 30.
    largest_j = df_j + 12 * jnp.sqrt(2.0 * df_j) + 60
    end = jnp.arcsin(jnp.sqrt(jnp.minimum(largest_j / (c + rank), 1)))
    angle = end * (_NODES + 1) / 2
    density = chi2.pdf(c * jnp.cos(angle) ** 2, df_k) * c * jnp.sin(2 * angle)
    j_tail = chi2_tail((c + rank) * jnp.sin(angle) ** 2, df_j)
    integral = jnp.where((df_j > 0) & (stat > 0), (density * j_tail) @ _WEIGHTS * end / 2, 0)
    return jnp.minimum(chi2_tail(stat, df_k) + integral, 1)


def test(k: Array, j: Array, rank: Array, df_k: int, df_j: Array) -> tuple[Array, Array]:
    """The conditional likelihood-ratio statistic and its p-value."""
    stat = likelihood_ratio(k, j, rank)
    return stat, conditional_tail(stat, rank, df_k, df_j)


def combined_tail(k: Array, j: Array, df_k: int, df_j: Array) -> Array:
    """The p-value of the J-K test, for chi-square statistics."""
    return combine_pvalues(chi2_tail(k, df_k), chi2_tail(j, df_j), df_j)


def combine_pvalues(k_pvalue: AnyArray, j_pvalue: AnyArray, df_j: Array) -> Array:
    """The p-value of the J-K test: the smallest size at which K or J rejects at its share of that
    size. It allows for their being independent."""
    total = jnp.minimum(k_pvalue / _SHARE_OF_K, j_pvalue / (1 - _SHARE_OF_K))
    return jnp.where(df_j > 0, total - _SHARE_OF_K * (1 - _SHARE_OF_K) * total**2, k_pvalue)
