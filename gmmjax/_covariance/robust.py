"""Independent observations."""

import equinox as eqx
from jax import Array

from gmmjax._covariance.base import Covariance, centring, combine, deviations
from gmmjax._moments.base import Moments


class Robust(Covariance):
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
        mean = moments.mean(theta) if self.center else None

        def term(block: Moments, mass: Array) -> Array:
            if times is not None and mean is None:
                return block.sums(theta, mass * block.combined(theta, times))
            values = deviations(block, theta, mean)
            return values @ (combine(times, values) * mass).T

        return moments.total(term) / moments.nobs

    @property
    def shows_redundancy(self) -> bool:
        return not self.center

    def max_rank(self, moments: Moments) -> tuple[int, str]:
        return moments.rows - self.center, "observations" + " less one for centring" * self.center

    def describe(self) -> str:
        return f"robust to heteroskedasticity, {centring(self.center)}"
