"""Moments from a loss or a likelihood."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from gmmjax._errors import InputError
from gmmjax._inputs import trees
from gmmjax._inputs.wrappers import Gradient, WholeSample
from gmmjax._keywords import checks_keywords
from gmmjax._typing import MomentFunction, Observation, Params, Scalar


class Score(Gradient):
    """The gradient of a loss, as moments. `fit` differentiates the loss in the free parameters
    only. A direct call gives the gradient in all of them, for use in a larger moment function."""

    whole: bool = eqx.field(static=True, default=False)

    def __call__(self, params: Params, observation: Observation) -> Params:
        leaves, _, structure = trees.flatten(params, "theta")
        floats, others = eqx.partition(leaves, eqx.is_inexact_array_like)

        def loss(floats: list[Array | None]) -> Array:
            return self.loss(
                jax.tree.unflatten(structure, eqx.combine(floats, others)), observation
            )

        # A whole-sample loss has a value for each row, and so a Jacobian.
        differentiate = jax.jacfwd if self.whole else jax.grad
        gradient = differentiate(loss)(floats)
        return jax.tree.unflatten(structure, gradient)


@checks_keywords
def score(
    loss: Callable[[Params, Observation], Scalar] | WholeSample,
) -> MomentFunction | WholeSample:
    """The moments g = ∂ℓ/∂θ of a loss ℓ, which make `fit` an M-estimator (Huber, 1967).

    A negative log-likelihood gives maximum likelihood, and a squared residual gives least squares.
    The covariance is the sandwich H⁻¹ S H⁻¹/n, where H is the mean Hessian of the loss. A fit that
    ends at a saddle point or a maximum of the loss fails.

    Args:
        loss: `(params, observation)` to one number, or a `WholeSample` with one for each row.

    Example:
        >>> import gmmjax as gj, jax.numpy as jnp
        >>> poisson = gj.score(lambda log_rate, y: jnp.exp(log_rate) - y * log_rate)
        >>> print(f"{jnp.exp(gj.fit(poisson, [1, 2, 6], 0).params):.3f}")
        3.000
    """
    whole = isinstance(loss, WholeSample)
    function = loss.function if isinstance(loss, WholeSample) else loss
    if not callable(function):
        raise InputError(f"`loss` must be a function (params, observation), not {loss!r}.")

    def checked(params: Params, observation: Observation) -> Array:
        value = function(params, observation)
        if not eqx.is_array_like(value) or jnp.ndim(value) != (1 if whole else 0):
            returned = f"shape {jnp.shape(value)}" if eqx.is_array_like(value) else type(value)
            raise InputError(
                f"The loss must return one number for each observation, but it returns {returned}. "
                "Add up the terms of one observation, and do not average over the sample."
            )
        return jnp.asarray(value, float)

    moments = Score(checked, whole)
    return WholeSample(moments) if whole else moments
