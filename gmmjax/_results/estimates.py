"""Estimates with their covariance, from the delta method or an estimator of the user's."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._errors import InputError, listing
from gmmjax._inputs import outputs
from gmmjax._keywords import checks_keywords
from gmmjax._numerics.arrays import float_type, is_traced, safe_sqrt
from gmmjax._results.spelling import printable
from gmmjax._results.tails import critical_value, t_ratios, two_sided_tail
from gmmjax._typing import AnyArray, Matrix, Params, Scalar

if TYPE_CHECKING:
    import pandas


def _vcov_from_std_errors(std_errors: Params, names: tuple[str, ...]) -> Array:
    """A covariance matrix of which only the diagonal is known."""
    errors, own = outputs.as_vector(std_errors, "theta")
    by_name = isinstance(std_errors, Mapping)
    if len(own) != len(names) or (by_name and set(own) != set(names)):
        raise InputError(
            f"`std_errors` has {listing(own)}, but the estimates are {listing(names)}. "
            "Give it the shape of `estimates`."
        )
    if by_name:
        errors = errors[np.array([own.index(name) for name in names])]
    variances = jnp.where(errors < 0, jnp.nan, errors**2)
    return jnp.where(np.eye(len(names), dtype=bool), variances, jnp.nan)


class Estimates(eqx.Module):
    """A vector of asymptotically normal quantities.

    `delta_method` and `moment_tests` return one. An estimator of your own can return one too, and
    `monte_carlo` then summarises it like a fit.

    Args:
        estimates: A number, an array or a dict of those. It is kept as one vector, in the order
            of `names`.
        vcov: The covariance matrix of that vector.
        df_resid: The degrees of freedom of t, where intervals and p-values are not the normal's.
        names: One for each element. By default they are named as the parameters of `fit` are.
        std_errors: In place of `vcov`, and shaped like `estimates`. The covariances are then NaN.

    Example:
        >>> import gmmjax as gj
        >>> mean = gj.Estimates({"mu": 3.0}, std_errors={"mu": 0.5})
        >>> print(mean.names, mean.conf_int().round(2))
        ('mu',) [[2.02 3.98]]
    """

    estimates: Array
    vcov: Array
    df_resid: Array | None
    names: tuple[str, ...] = eqx.field(static=True)

    @checks_keywords
    def __init__(
        self,
        estimates: Params,
        vcov: Matrix | None = None,
        df_resid: Scalar | None = None,
        names: Sequence[str] | None = None,
        *,
        std_errors: Params | None = None,
    ) -> None:
        if (vcov is None) == (std_errors is None):
            raise InputError("Estimates need standard errors. Pass either `vcov` or `std_errors`.")
        self.estimates, own = outputs.as_vector(estimates, "theta")
        size = len(own)
        names = [names] if isinstance(names, str) else names
        self.names = own if names is None else tuple(map(str, names))
        if len(self.names) != size:
            raise InputError(f"There are {len(self.names)} `names` for {size} estimates.")
        self.vcov = (
            _vcov_from_std_errors(std_errors, own)
            if vcov is None
            else jnp.asarray(vcov, float_type())
        )
        if self.vcov.shape != (size, size):
            raise InputError(
                f"`vcov` must be a {size} by {size} matrix, but its shape is {self.vcov.shape}. "
                "Pass standard errors by name, as `std_errors=`."
            )
        self.df_resid = None if df_resid is None else jnp.asarray(df_resid)

    @property
    def std_errors(self) -> Array:
        return safe_sqrt(jnp.diagonal(self.vcov, axis1=-2, axis2=-1))

    @property
    def stat(self) -> Array:
        """Each estimate over its standard error. NaN for one that has no sampling error."""
        return jnp.asarray(t_ratios(self.estimates, self.std_errors))

    @property
    def _df(self) -> Array | None:
        return None if self.df_resid is None else self.df_resid[..., None]

    @property
    def pvalue(self) -> AnyArray:
        """For each quantity, the two-sided p-value of the null that it is zero."""
        return two_sided_tail(self.stat, self._df)

    @checks_keywords
    def conf_int(self, level: float = 0.95) -> Array:
        """Wald intervals: one row (low, high) for each of `names`."""
        half_width = critical_value(level, self._df) * self.std_errors
        return jnp.stack([self.estimates - half_width, self.estimates + half_width], axis=-1)

    @checks_keywords
    def to_frame(self, level: float = 0.95) -> "pandas.DataFrame":
        """The columns of `Result.to_frame`, indexed by name."""
        import pandas

        if is_traced(self) or self.estimates.ndim > 1:
            raise InputError("A table needs one finished fit. Call it outside `jit` and `vmap`.")
        columns = [self.estimates, self.std_errors, self.stat, self.pvalue, self.conf_int(level)]
        labels = ["estimate", "std_error", "stat", "pvalue", "lower", "upper"]
        return pandas.DataFrame(np.column_stack(columns), list(self.names), labels)

    def __repr__(self) -> str:
        if is_traced(self) or self.estimates.ndim > 1:
            return f"<Estimates of shape {self.estimates.shape}>"
        return printable(self.to_frame().to_string(float_format="{:.5g}".format))
