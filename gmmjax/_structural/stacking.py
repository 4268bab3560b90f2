"""The moment functions of several stages as one."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._errors import InputError
from gmmjax._fit.problem_setup import MomentModel
from gmmjax._inputs import parameters
from gmmjax._inputs.factors import factors_of
from gmmjax._inputs.parameters import Layout
from gmmjax._inputs.wrappers import Gradient, Instrumented, WholeSample, sees_whole_sample
from gmmjax._numerics.arrays import replace
from gmmjax._typing import (
    Observation,
    Params,
    PyTree,
    Scalar,
)


class Stage(NamedTuple):
    """One stage of a sequential fit."""

    label: str
    moments: MomentModel
    visible: Callable[[Params], Params]  # from all the parameters to those that this stage may read
    own: np.ndarray  # the positions of its free parameters in θ

    @property
    def is_score(self) -> bool:
        function = self.moments.function if isinstance(self.moments, WholeSample) else self.moments
        return isinstance(function, Gradient) and len(self.own) > 0


def moments_of(stage: Stage, layout: Layout) -> MomentModel:
    """The stage's moments as a function of all the parameters."""
    moments = stage.moments
    if isinstance(moments, Instrumented):
        return replace(
            moments, residual=moments_of(stage._replace(moments=moments.residual), layout)
        )
    whole = isinstance(moments, WholeSample)
    function = moments.function if isinstance(moments, WholeSample) else moments
    if not callable(function):
        raise InputError(
            f"The moments of {stage.label} must be a function (params, observation), but they are "
            f"{type(function)}."
        )

    def plain(params: Params, observation: Observation) -> PyTree:
        return function(stage.visible(params), observation)

    def own_score(params: Params, observation: Observation) -> PyTree:
        assert isinstance(function, Gradient)
        theta = jnp.asarray(parameters.read(params).values)[layout.free]

        def loss(own: Array) -> Array:
            moved = layout.params(theta.at[stage.own].set(own))
            return function.loss(stage.visible(moved), observation)

        differentiate = jax.jacfwd if whole else jax.grad
        gradient = differentiate(loss)(theta[stage.own])
        return {layout.free_names[j]: gradient[..., i] for i, j in enumerate(stage.own)}

    chosen = own_score if stage.is_score else plain
    return WholeSample(chosen) if whole else chosen


def stacked(parts: dict[str, MomentModel], layout: Layout) -> MomentModel:
    """One moment function for all stages. If any stage has instruments, the others get a constant
    instrument, so that the stack is `Instrumented` and has a 2SLS weight."""
    if any(isinstance(x, Instrumented) and sees_whole_sample(x) for x in parts.values()):
        raise InputError(
            "A stage cannot be gj.Instrumented(gj.WholeSample(...)). Multiply the residuals by the "
            "instruments inside a gj.WholeSample function, or fit all the moments with gj.fit."
        )
    whole = {key: part for key, part in parts.items() if isinstance(part, WholeSample)}
    if len(whole) == len(parts):
        return WholeSample(lambda p, d: {key: part.function(p, d) for key, part in whole.items()})
    if whole:
        raise InputError("If one stage is a gj.WholeSample function, all must be. Wrap the others.")
    plain = {
        key: part for key, part in parts.items() if not isinstance(part, Instrumented | WholeSample)
    }
    if len(plain) == len(parts):
        return lambda p, d: {key: part(p, d) for key, part in plain.items()}

    def equations(
        params: Params, observation: Observation
    ) -> tuple[dict[str, PyTree], dict[str, Scalar]]:
        """The residuals of all stages, and under the same keys their instruments."""
        residuals: dict[str, PyTree] = {}
        instruments: dict[str, Scalar] = {}
        for key, part in parts.items():
            if not isinstance(part, Instrumented):
                residuals[key] = plain[key](params, observation)
                instruments[key] = 1.0
                continue
            u, z, equation, _ = factors_of(part, params, lambda *_: observation, [])
            for j in range(len(u)):
                residuals[f"{key}.u[{j}]"] = u[j]
                instruments[f"{key}.u[{j}]"] = z[np.flatnonzero(np.array(equation) == j)]
        return residuals, instruments

    # Instruments do not depend on the parameters, so any value of those will do.
    start = layout.params(jnp.asarray(layout.start))
    return Instrumented(lambda p, d: equations(p, d)[0], lambda d: equations(start, d)[1])
