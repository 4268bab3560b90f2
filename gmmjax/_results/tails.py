"""Tail probabilities and quantiles: SciPy's for concrete values, which need no compilation, and
JAX's under a transformation."""

from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._errors import InputError
from gmmjax._numerics.arrays import is_traced, namespace
from gmmjax._typing import AnyArray, Scalar

_NEWTON_STEPS = 30  # for a quantile of t under a transformation


def _special(*values: Scalar) -> ModuleType:
    """The module of special functions that suits these values: JAX's if any is traced."""
    if is_traced(values):
        import jax.scipy.special

        return jax.scipy.special
    import scipy.special

    return scipy.special


def _tail(stat: Scalar, df: Scalar, tail: Callable[[AnyArray, AnyArray], AnyArray]) -> AnyArray:
    """A tail probability, with its edge cases: NaN for no degrees of freedom, and one for a
    statistic of zero, where `tail` itself has no derivative."""
    xp = namespace((stat, df))
    stat, df = xp.asarray(stat, dtype=float), xp.asarray(df, dtype=float)
    value = tail(xp.where(stat <= 0, 1.0, stat), xp.maximum(df, 1e-3))
    return xp.where(df > 0, xp.where(stat <= 0, 1.0, value), xp.nan)[()]


def chi2_tail(stat: Scalar, df: Scalar) -> AnyArray:
    return _tail(stat, df, lambda x, df: _special(x, df).gammaincc(df / 2, x / 2))


def f_tail(stat: Scalar, df: Scalar, df_denominator: Scalar) -> AnyArray:
    if is_traced(df_denominator):
        stat, df_denominator = jnp.asarray(stat), jax.lax.stop_gradient(df_denominator)
    else:
        df_denominator = np.asarray(df_denominator)

    def tail(x: AnyArray, df: AnyArray) -> AnyArray:
        share = df_denominator / (df_denominator + df * x)
        return _special(x, df).betainc(df_denominator / 2, df / 2, share)

    return _tail(stat, df, tail)


def two_sided_tail(ratio: Scalar, df: Scalar | None = None) -> AnyArray:
    """The p-value of a z ratio, or of a t ratio if `df` is given."""
    return chi2_tail(ratio**2, 1) if df is None else f_tail(ratio**2, 1, df)


def t_ratios(estimates: AnyArray, std_errors: AnyArray) -> AnyArray:
    """Each estimate over its standard error. NaN for one that has no sampling error."""
    xp = namespace((estimates, std_errors))
    std_errors = xp.asarray(std_errors)
    return xp.asarray(estimates) / xp.where(std_errors > 0, std_errors, xp.nan)


def check_level(level: float, name: str = "level") -> None:
    if not 0 < level < 1:
        raise InputError(f"`{name}` must be a share between 0 and 1, but it is {level!r}.")


def critical_value(level: float, df: Scalar | None = None) -> AnyArray | float:
    """The two-sided critical value of the normal distribution, or of t if `df` is given."""
    import scipy.special

    check_level(level)
    normal = float(scipy.special.ndtri((1 + level) / 2))
    if df is None:
        return normal
    if not is_traced(df):
        return scipy.special.stdtrit(np.asarray(df), (1 + level) / 2)
    df = jax.lax.stop_gradient(df)

    # The tail is convex and t exceeds the normal quantile, so Newton's steps rise to the root.
    def step(_: int, t: Array) -> AnyArray:
        return t + (two_sided_tail(t, df) - (1 - level)) / (2 * jax.scipy.stats.t.pdf(t, df))

    return jax.lax.fori_loop(0, _NEWTON_STEPS, step, jnp.full(jnp.shape(df), normal))
