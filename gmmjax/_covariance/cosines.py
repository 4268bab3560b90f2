"""The equal-weighted cosine (EWC) estimator of the long-run covariance."""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gmmjax._covariance.base import Covariance, MayHaveFiniteDf, combine, deviations
from gmmjax._covariance.dated import Dated, Periods
from gmmjax._errors import InputError, check_count
from gmmjax._moments.base import Block, Moments
from gmmjax._numerics.arrays import is_traced, namespace, replace
from gmmjax._typing import AnyArray, ColumnSource, Scalar

_TERMS_CONSTANT = 0.4  # times T^(2/3), from Lazarus, Lewis, Stock and Watson (2018)
# Cosines beyond the number of moments; with fewer, J's F distribution has no variance.
_MIN_EXTRA_TERMS = 4
_MAX_TERMS = 500  # t is then nearly normal, and each further term costs a pass over the data
_MAX_COSINE_VALUES = 2**22  # held in memory at a time


@dataclasses.dataclass(frozen=True)
class _PeriodsForCosines(Periods):
    cov: "EWC"

    def has_enough_units(self, moments: Moments) -> Array:
        return jnp.sum(self.in_time(moments).weight > 0) > (self.cov.terms or 1)


class EWC(Dated, MayHaveFiniteDf):
    """Equal-weighted cosines, for a short or persistent time series (Lazarus et al., 2018).

    S is the mean of Λ_j Λ_j' over j = 1, ..., K, where Λ_j = √(2/T) Σ_t cos(πj(t - ½)/T) g_t.
    Intervals and tests allow for the noise in S: they use t and F distributions, and an efficient
    fit's variance is multiplied by (K + J) / (K - q), with q overidentifying restrictions (Hwang
    and Sun, 2017). Rows must be in time order, unless `time` gives theirs. Gaps are closed up.

    Args:
        terms: K. Fewer allow for more persistence, and give wider intervals. The default is
            0.4 T^(2/3), rounded, up to 500, and at least four more than there are moments.
        time: As in `HAC`.

    Example:
        >>> import gmmjax as gj, numpy as np
        >>> series = np.sin(np.arange(200.0) ** 2)
        >>> print(gj.fit(lambda mean, x: x - mean, series, 0, cov=gj.EWC()).df_resid)
        14
    """

    terms: int | None = eqx.field(static=True)
    # The default's minimum, once the moments are counted.
    least: int | None = eqx.field(static=True)
    center: bool = eqx.field(static=True)

    def __init__(self, terms: int | None = None, *, time: ColumnSource | None = None) -> None:
        self.terms = None if terms is None else int(check_count("terms", terms))
        self.time, self.periods, self.least, self.center = time, None, None, True

    @property
    def sampling(self) -> Periods:
        return _PeriodsForCosines(self.name, self)

    @property
    def has_finite_df(self) -> bool:
        return True

    def for_moments(self, count: int) -> Self:
        return self if self.least is not None else replace(self, least=count + _MIN_EXTRA_TERMS)

    def matches(self, other: Covariance) -> bool:
        return isinstance(other, EWC) and Dated.matches(replace(self, least=other.least), other)

    def bind(self, moments: Moments, labels: tuple[AnyArray, ...]) -> Self:
        bound = super().bind(moments, labels).for_moments(moments.count)
        length = bound.sampling.unit_count(moments)
        if not is_traced(moments.weights):
            is_used = np.ones(moments.rows) if moments.weights is None else moments.weights
            periods = labels[0] if labels else np.arange(moments.rows)
            length = len(np.unique(np.asarray(periods)[np.asarray(is_used) > 0]))
        if length <= (self.terms or 1):
            raise InputError(
                f"{length} periods allow at most {length - 1} cosines, and EWC needs "
                f"{self.terms or 1}. Lower `terms`, or use a longer series."
            )
        return bound

    def _terms_for(self, length: Scalar) -> AnyArray:
        xp = namespace(length)
        rule = xp.maximum(
            xp.minimum(xp.round(_TERMS_CONSTANT * length ** (2 / 3)), _MAX_TERMS), self.least or 1
        )
        return xp.minimum(self.terms or rule, length - 1).astype(int)

    def _observed(self, moments: Moments) -> Array:
        return self.sampling.in_time(moments).weight > 0

    def degrees_of_freedom(self, moments: Moments) -> Array:
        return jnp.asarray(self._terms_for(jnp.sum(self._observed(moments), dtype=float)))

    def max_rank(self, moments: Moments) -> tuple[int, str]:
        return int(self._terms_for(self.sampling.unit_count(moments))), "cosines"

    def estimate(self, moments: Moments, theta: Array, times: Array | None = None) -> Array:
        # With gaps closed up the cosines stay orthogonal, so the t and F distributions hold (Rho
        # and Vogelsang, 2019). The cosines add up to zero, so centring matters only where rows have
        # unequal weight.
        observed, terms = self._observed(moments), self.degrees_of_freedom(moments)
        angles = jnp.pi * (jnp.cumsum(observed) - 0.5) / observed.sum()
        orders = jnp.arange(1, self.max_rank(moments)[0] + 1)
        mean = moments.mean(theta)
        if self.periods is not None:
            angles = angles[self.periods.codes]

        def projections(block: Block) -> Array:
            values = deviations(block.moments, theta, mean) * (block.moments.amplitude * block.own)

            def on_cosine(order: Array) -> Array:
                return values @ jnp.cos(order * block.cut(angles))

            batch_size = min(max(_MAX_COSINE_VALUES // len(block.own), 1), len(orders))
            return lax.map(on_cosine, orders, batch_size=batch_size).T

        sums = moments.add_up(projections) * (orders <= terms)
        return 2 * sums @ combine(times, sums).T / (terms * moments.nobs)

    def check_tilting(self) -> None:
        raise InputError(
            "EWC cannot be used with EL, ET or their relatives, which estimate S from their own "
            'probabilities. Use method="cue", or gj.HAC().'
        )

    @property
    def kind(self) -> str:
        return "EWC"

    def describe(self) -> str:
        return f"{self.kind_and_sums}: equal-weighted cosines"
