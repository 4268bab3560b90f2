"""Tests whose covariance matrix has few degrees of freedom.

If S is the mean of K independent outer products, a statistic that would be chi-square is
Hotelling's T². One that is taken after d₀ other directions have been regressed out, as an efficient
weight does with the overidentifying restrictions, is Rao's U (Hwang and Sun, 2017).
"""

import jax.numpy as jnp
from jax import Array

from gmmjax._numerics.arrays import namespace
from gmmjax._typing import AnyArray, Scalar


def conditioned(cov_df: Scalar, given: Scalar, given_df: Scalar) -> tuple[Scalar, Scalar]:
    """The factor on a variance, and its remaining degrees of freedom, conditional on a statistic
    `given` in `given_df` other directions. S has `cov_df` degrees of freedom."""
    remaining_df = cov_df - given_df
    return (cov_df + given) / namespace(remaining_df).maximum(remaining_df, 1), remaining_df


def f_form(stat: Scalar, df: Scalar, cov_df: Scalar) -> tuple[AnyArray, Scalar]:
    """T² as an F statistic, and its denominator degrees of freedom. NaN if there are none."""
    xp, remaining_df = namespace((stat, df, cov_df)), cov_df - df + 1
    factor = xp.where(remaining_df > 0, remaining_df / xp.maximum(cov_df * df, 1), xp.nan)
    return (stat * factor)[()], remaining_df


def from_f_form(stat: Scalar, df: Scalar, df_denominator: Scalar) -> Scalar:
    """Convert an F statistic back to T². This is the inverse of `f_form`."""
    return stat * df * (df_denominator + df - 1) / df_denominator


def as_chi2(stat: Array, df: Scalar, cov_df: Scalar) -> Array:
    """The chi-square value with about the tail of T², by Bartlett's form of Wilks' Λ."""
    return jnp.log1p(stat / cov_df) * (cov_df - df / 2)
