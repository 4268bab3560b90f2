"""Independent observations."""

import equinox as eqx
from jax import Array

from gmmjax._covariance.base import Centrable, Paddable, combine, deviations
from gmmjax._moments.base import Moments


class Robust(Centrable, Paddable):
    """Independent observations with any heteroskedasticity: S = (1/n) Σ g_i g_i' (White, 1980).

    Args:
        center: Subtract the mean of the moments first.

    Example:
        >>> import gmmjax as gj
        >>> print(gj.long_run_cov([[1.0], [3.0]], gj.Robust(center=True)))
        [[1.]]
    """

    center: bool = eqx.field(static=True, default=False)

    def estimate(self, moments: Moments, theta: Array, times: Array | None = None) -> Array:
        mean = self.centre(moments, theta)
        if times is None and self.is_gram_of(moments):
            return moments.gram(theta) / moments.nobs

        def term(block: Moments, mass: Array) -> Array:
            if moments.is_sampled:  # one observation of w g, and not w observations of g
                mass = mass * block.weight
            if times is not None and mean is None:
                return block.sums(theta, mass * block.combined(theta, times))
            values = deviations(block, theta, mean)
            return values @ (combine(times, values) * mass).T

        return moments.total(term) / moments.nobs

    @property
    def has_independent_rows(self) -> bool:
        return True

    def is_gram_of(self, moments: Moments) -> bool:
        """Whether S is simply the mean of g g' over these rows."""
        return not self.center and not moments.is_sampled

    def max_rank(self, moments: Moments) -> tuple[int, str]:
        return self.rank_of(moments.rows, "observations")

    @property
    def kind(self) -> str:
        return "robust to heteroskedasticity"

    def describe(self) -> str:
        return f"{self.kind}, {self.centring}"


class Given(Robust):
    """The covariance of rows that were made to have a given one, as for minimum distance. A zero
    in it is the user's to explain."""
