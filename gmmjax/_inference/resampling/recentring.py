"""Make the moments hold in the population that the bootstrap draws from."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from gmmjax._estimators.capabilities import has_positive_probabilities
from gmmjax._estimators.gel.dual import Dual
from gmmjax._fit.fitted import Fitted
from gmmjax._moments.base import Moments
from gmmjax._moments.kinds import FunctionMoments, InstrumentedMoments
from gmmjax._numerics.arrays import replace
from gmmjax._tracing import compiling

_EL_POWER = -1.0  # the member of the Cressie-Read family that is empirical likelihood


class _ShiftedProgram(eqx.Module):
    """A moment program minus a constant."""

    program: Callable[..., list[Array]]
    shift: Array

    def __call__(self, theta: Array, *data: Array) -> list[Array]:
        (values,) = self.program(theta, *data)
        return [values - jnp.broadcast_to(self.shift, values.shape)]


class _ShiftedInstrumentedMoments(InstrumentedMoments):
    """z u minus a constant. The residuals and instruments stay available for the 2SLS weight."""

    shift: Array

    @property
    def _unshifted(self) -> InstrumentedMoments:
        return InstrumentedMoments(**{k: v for k, v in vars(self).items() if k != "shift"})

    def contributions(self, theta: Array) -> Array:
        return self._unshifted.contributions(theta) - self.shift[:, None]

    def sums(self, theta: Array, weights: Array) -> Array:
        return self._unshifted.sums(theta, weights) - self.shift * weights.sum()

    def sums_and_jacobian(self, theta: Array, weights: Array) -> tuple[Array, Array]:
        sums, jacobian = self._unshifted.sums_and_jacobian(theta, weights)
        return sums - self.shift * weights.sum(), jacobian

    def combined(self, theta: Array, coefficients: Array) -> Array:
        return (
            self._unshifted.combined(theta, coefficients) - (coefficients @ self.shift)[..., None]
        )


def recentred(moments: Moments, mean: Array) -> Moments:
    """g_i(θ) - ḡ(θ̂) (Hall and Horowitz, 1996)."""
    if isinstance(moments, InstrumentedMoments):
        return _ShiftedInstrumentedMoments(**vars(moments), shift=mean)
    assert isinstance(moments, FunctionMoments)
    return replace(moments, program=_ShiftedProgram(moments.program, mean))


@compiling.jit
def implied_probabilities(fitted: Fitted) -> Array:
    """A probability for each row or cluster (Brown and Newey, 2002). They are the fit's own if
    those are sure to be positive, and otherwise empirical likelihood's at the estimate."""
    estimate = fitted.estimate
    if estimate.probabilities is not None and has_positive_probabilities(fitted.method):
        return estimate.probabilities
    units = estimate.cov.sampling.units(fitted.problem.moments)
    dual = Dual.of(units, estimate.screen, _EL_POWER, fitted.problem.moments.nobs)
    return dual.probabilities(estimate.theta, dual.solve(estimate.theta))
