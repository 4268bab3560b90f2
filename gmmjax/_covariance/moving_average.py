"""Serial correlation that ends at a known lag."""

from typing import Self

import equinox as eqx
from jax import Array

from gmmjax._covariance import serial
from gmmjax._covariance.base import combine
from gmmjax._covariance.dated import Dated
from gmmjax._errors import InputError, check_count
from gmmjax._moments.base import Moments
from gmmjax._numerics import moving_average
from gmmjax._typing import AnyArray, ColumnSource


class MovingAverage(Dated):
    """Moments that are uncorrelated beyond a known lag, as the errors of overlapping forecasts are.

    S = (I + Σ B_j) V (I + Σ B_j)', from a moving average that is fitted to the moments by two
    regressions (Eichenbaum, Hansen and Singleton, 1988). It is positive semidefinite, unlike `HAC`
    with the truncated kernel, and does not shrink the autocovariances, unlike the other kernels.

    Args:
        order: The last lag with any correlation. For forecasts h periods ahead it is h - 1.
        center: Subtract the mean of the moments first.
        time: As in `HAC`.

    Example:
        >>> import gmmjax as gj, numpy as np
        >>> e = np.random.default_rng(0).normal(size=(20_000, 1))
        >>> print(gj.long_run_cov(e[1:] + e[:-1], gj.MovingAverage(1)).round())
        [[4.]]
    """

    order: int = eqx.field(static=True)
    center: bool = eqx.field(static=True)

    def __init__(
        self, order: int, *, center: bool = False, time: ColumnSource | None = None
    ) -> None:
        self.order, self.center = check_count("order", order, least=0), center
        self.time, self.periods = time, None

    @property
    def is_bilinear(self) -> bool:
        return False

    def bind(self, moments: Moments, labels: tuple[AnyArray, ...]) -> Self:
        bound = super().bind(moments, labels)
        periods, needed = bound.sampling.unit_count(moments), 2 * (self.order + 1) * moments.count
        if self.order and periods < needed:
            raise InputError(
                f"A moving average of order {self.order} in {moments.count} moments needs at least "
                f"{needed} periods, and there are {periods}. Use fewer moments, or gj.HAC()."
            )
        return bound

    def padded(self, rows: int) -> None:
        """Padding is not possible, since the length of the autoregression depends on the rows."""

    def estimate(self, moments: Moments, theta: Array, times: Array | None = None) -> Array:
        dated = self.sampling.in_time(moments)
        max_lag = self.order + moving_average.long_order(dated.rows, dated.count, self.order)
        rows = None if dated.block_rows is None else max(dated.block_rows, 3 * max_lag)
        series = serial.TimeSeries(dated, theta, self.centre(dated, theta), rows, max_lag)

        def term(values: Array, observed: Array, own: Array) -> Array:
            return moving_average.lagged_products(values * own, values, max_lag)

        fitted = moving_average.estimate(
            series.add_up(term, max_lag + 1) / moments.nobs, self.order
        )
        return combine(times, fitted.long_run_cov)

    def check_tilting(self) -> None:
        raise InputError(
            "MovingAverage cannot be used with EL, ET or their relatives, which smooth the moments "
            'with a kernel. Use gj.HAC(), or method="cue".'
        )

    @property
    def kind(self) -> str:
        return "moving average"

    def describe(self) -> str:
        return f"{self.kind_and_sums}, order {self.order}, {self.centring}"
