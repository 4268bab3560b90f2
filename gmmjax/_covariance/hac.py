"""Serially correlated observations."""

import dataclasses
import math
import numbers
from typing import Literal, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from gmmjax._covariance import serial
from gmmjax._covariance.base import HasBandwidth, combine
from gmmjax._covariance.dated import Dated, Periods
from gmmjax._covariance.kernels import KERNELS, convolve
from gmmjax._covariance.smoothing import smoothed
from gmmjax._errors import InputError, choose
from gmmjax._moments.base import Moments
from gmmjax._moments.views import as_given
from gmmjax._numerics.arrays import positive_or_one, replace
from gmmjax._numerics.linalg import inverse
from gmmjax._typing import ColumnSource

_RULES = {"andrews": serial.andrews, "neweywest": serial.newey_west}
_RULE_NAMES = {"andrews": "Andrews' rule", "neweywest": "Newey and West's rule"}
_MAX_UNBLOCKED_NUMBERS = 2**21  # a series with more numbers than this is convolved in blocks
_HALO = 2**13  # the longest lag within such a block, if a rule chooses the bandwidth


KernelName = Literal["bartlett", "parzen", "qs", "truncated", "tukey-hanning"]
BandwidthRule = Literal["andrews", "neweywest"]


def _checked_bandwidth(kernel: str, bandwidth: float | str, lags: int | None) -> float | str:
    """The bandwidth as a number, or the name of its rule."""
    if lags is not None:
        if bandwidth != "neweywest":
            raise InputError("HAC takes `bandwidth` or `lags`, not both. Leave one out.")
        if not isinstance(lags, numbers.Real) or not 0 <= float(lags) < math.inf or lags % 1:
            raise InputError(f"`lags` must be a whole number, zero or more, not {lags!r}.")
        bandwidth = max(lags, 0.5) if kernel == "truncated" else lags + 1
    if not isinstance(bandwidth, str):
        if not 0 < float(bandwidth) < math.inf:
            raise InputError(f"`bandwidth` must be positive and finite, not {float(bandwidth)!r}.")
        return float(bandwidth)
    rule = choose("bandwidth rule", bandwidth, _RULES)
    if rule == "neweywest" and KERNELS[kernel].lag_rate is None:
        raise InputError(
            f"Newey and West's bandwidth rule is not defined for the {kernel} kernel. "
            'Pass bandwidth="andrews", a number, or `lags`.'
        )
    return rule


@dataclasses.dataclass(frozen=True)
class _SmoothedPeriods(Periods):
    """Periods that the EL family can tilt, once they are smoothed with the kernel's filter."""

    cov: "HAC"

    @property
    def unit_name(self) -> str:
        return "kernel-smoothed moments"

    def units(self, moments: Moments) -> Moments:
        moments = self.in_time(moments)
        rows, halo = self.cov.blocks(moments)
        smoother = KERNELS[self.cov.kernel].filter
        assert smoother is not None
        # The filter is cut to the sample's length, not counting rows of no weight at either end.
        lags, (first, last) = jnp.arange(halo + 1.0), serial.observed_ends(moments.weight)
        taps = smoother(lags, jnp.maximum(self.cov.width, 1e-3)) * (lags <= last - first + 1)
        units = smoothed(moments, taps / (2 * taps.sum() - taps[0]))
        return replace(units, block_rows=rows if rows < moments.rows else None)


class HAC(Dated, HasBandwidth):
    """Serial correlation: S = Σ_j k(j / b) C_j, with C_j = (1/n) Σ g_t g_{t-j}'.

    Rows must be in time order, unless `time` gives theirs. See Newey and West (1987, 1994) and
    Andrews (1991).

    Args:
        kernel: `"bartlett"`, `"parzen"`, `"qs"`, `"truncated"` or `"tukey-hanning"`.
        bandwidth: The number b, `"andrews"` or `"neweywest"`.
        lags: The last lag used, in place of `bandwidth`. As in Stata, b is `lags + 1`; for the
            truncated kernel it is `lags`. The `"qs"` kernel gives weight to every lag regardless.
        prewhiten: Apply the kernel to the residuals of a VAR(1), and recolour.
        center: Subtract the mean of the moments first.
        time: A column or array of whole numbers, dates or periods. Rows may then come in any order,
            and a period without rows is a gap. Those of one period are added up, which for a panel
            is the estimator of Driscoll and Kraay (1998).

    Example:
        >>> import gmmjax as gj
        >>> print(gj.long_run_cov([[1.0], [2.0], [-1.0], [-2.0]], gj.HAC(lags=1)).round(8))
        [[3.]]
    """

    kernel: str = eqx.field(static=True)
    bandwidth: float | str = eqx.field(static=True)
    prewhiten: bool = eqx.field(static=True)
    center: bool = eqx.field(static=True)
    chosen: Array | None  # the bandwidth that the rule chose

    def __init__(
        self,
        kernel: KernelName = "bartlett",
        bandwidth: float | BandwidthRule = "neweywest",
        lags: int | None = None,
        prewhiten: bool = False,
        center: bool = False,
        *,
        time: ColumnSource | None = None,
    ) -> None:
        self.kernel = choose("kernel", kernel, KERNELS)
        self.bandwidth = _checked_bandwidth(self.kernel, bandwidth, lags)
        self.prewhiten, self.center = prewhiten, center
        self.chosen, self.time, self.periods = None, time, None

    @property
    def sampling(self) -> Periods:
        return _SmoothedPeriods(self.name, self)

    @property
    def is_definite(self) -> bool:
        return KERNELS[self.kernel].filter is not None

    @property
    def is_bilinear(self) -> bool:
        return not self.prewhiten

    @property
    def is_automatic(self) -> bool:
        return isinstance(self.bandwidth, str) and self.chosen is None

    @property
    def width(self) -> Array:
        return jnp.asarray(self.bandwidth) if self.chosen is None else self.chosen

    def blocks(self, moments: Moments) -> tuple[int, int]:
        """The rows of a block, and the longest lag that gets any weight."""
        reach = moments.rows
        if not isinstance(self.bandwidth, str):
            reach = min(reach, math.ceil(self.bandwidth * KERNELS[self.kernel].reach))
        if moments.block_rows is None or moments.rows * moments.count <= _MAX_UNBLOCKED_NUMBERS:
            return moments.rows, moments.rows if self.kernel == "qs" else reach
        halo = _HALO if isinstance(self.bandwidth, str) else reach
        return max(moments.block_rows, 3 * halo), halo

    def _series(self, moments: Moments, theta: Array) -> serial.TimeSeries:
        mean = self.centre(moments, theta)
        series = serial.TimeSeries(moments, theta, mean, *self.blocks(moments))
        return series.prewhitened() if self.prewhiten else series

    def tuned(self, moments: Moments, theta: Array, keep: Array, unit_free: bool) -> Self:
        if not self.is_automatic:
            return self
        moments, scale = self.sampling.in_time(as_given(moments)), keep.astype(float)
        if unit_free:
            scale /= jnp.sqrt(positive_or_one(moments.mean_square(theta)))
        series = self._series(moments, theta)
        chosen = _RULES[str(self.bandwidth)](series, KERNELS[self.kernel], scale, unit_free)
        if series.halo < moments.rows:
            chosen = jnp.minimum(chosen, series.halo)
        return replace(self, chosen=chosen)

    def estimate(self, moments: Moments, theta: Array, times: Array | None = None) -> Array:
        width = self.tuned(moments, theta, jnp.ones(moments.count, bool), False).width
        series = self._series(self.sampling.in_time(moments), theta)
        recolouring = None
        if series.transition is not None:
            recolouring = inverse(jnp.eye(moments.count) - series.transition)
            times = None if times is None else times @ recolouring

        def weight(lags: Array) -> Array:
            return KERNELS[self.kernel].weight(lags / width)

        def term(values: Array, observed: Array, own: Array) -> Array:
            return values @ (convolve(combine(times, values), weight, series.halo) * own).T

        product = series.add_up(term, series.halo + 1) / moments.nobs
        if recolouring is not None:
            product = recolouring @ product
            if times is None:
                product = product @ recolouring.T
        return product if times is not None else (product + product.T) / 2

    def check_tilting(self) -> None:
        super().check_tilting()
        if self.prewhiten or not self.is_definite:
            setting = "prewhiten=True" if self.prewhiten else f"The {self.kernel} kernel"
            raise InputError(
                f"{setting} cannot be used with EL, ET or their relatives, which smooth the "
                'moments. Use the "bartlett", "parzen" or "qs" kernel without prewhitening, or '
                'method="cue".'
            )

    @property
    def name(self) -> str:
        return "HAC with prewhiten=True" if self.prewhiten else "HAC"

    @property
    def kind(self) -> str:
        return "HAC"

    def describe(self) -> str:
        if isinstance(self.bandwidth, str):
            width = f"bandwidth by {_RULE_NAMES[self.bandwidth]}"
        else:
            width = f"bandwidth {self.bandwidth:g}"
        whitening = "VAR(1) prewhitening" if self.prewhiten else "no prewhitening"
        kind = self.kind_and_sums
        return f"{kind}, {self.kernel} kernel, {width}, {whitening}, {self.centring}"
