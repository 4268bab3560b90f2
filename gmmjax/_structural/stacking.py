"""The moment functions of several stages as one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax._errors import InputError
from gmmjax._inputs import outputs, parameters
from gmmjax._inputs.parameters import Layout
from gmmjax._inputs.wrappers import Gradient, Instrumented, WholeSample
from gmmjax._numerics.arrays import replace


class Stage(NamedTuple):
    label: str
    moments: Any
    visible: Callable[[Any], Any]  # from all the parameters to those that this stage may read
    own: np.ndarray  # the positions of its free parameters in θ

    @property
    def is_score(self) -> bool:
        function = self.moments.function if isinstance(self.moments, WholeSample) else self.moments
        return isinstance(function, Gradient) and len(self.own) > 0


def moments_of(stage: Stage, layout: Layout) -> Any:
    """The stage's moments as a function of all the parameters."""
    moments = stage.moments
    if isinstance(moments, Instrumented):
        return replace(moments, residual=lambda p, d: moments.residual(stage.visible(p), d))
    whole = isinstance(moments, WholeSample)
    function = moments.function if whole else moments
    if not callable(function):
        raise InputError(
            f"The moments of {stage.label} must be a function (params, observation), but they are "
            f"{type(function)}."
        )

    def plain(params: Any, observation: Any) -> Any:
        return function(stage.visible(params), observation)

    def own_score(params: Any, observation: Any) -> Any:
        theta = jnp.asarray(parameters.read(params).values)[layout.free]

        def loss(own: Any) -> Any:
            moved = layout.params(theta.at[stage.own].set(own))
            return function.loss(stage.visible(moved), observation)

        gradient = (jax.jacfwd if whole else jax.grad)(loss)(theta[stage.own])
        return {layout.free_names[j]: gradient[..., i] for i, j in enumerate(stage.own)}

    chosen = own_score if stage.is_score else plain
    return WholeSample(chosen) if whole else chosen


def stacked(parts: dict[str, Any], layout: Layout) -> Any:
    """One moment function for all stages. If any has instruments, the others get a constant for
    theirs, so that the stack keeps the form from which the 2SLS weights come."""
    whole = [isinstance(part, WholeSample) for part in parts.values()]
    if all(whole):
        return WholeSample(lambda p, d: {key: part.function(p, d) for key, part in parts.items()})
    if any(whole):
        raise InputError("If one stage is a gj.WholeSample function, all must be. Wrap the others.")
    if not any(isinstance(part, Instrumented) for part in parts.values()):
        return lambda p, d: {key: part(p, d) for key, part in parts.items()}

    def equations(params: Any, observation: Any, side: int) -> dict[str, Any]:
        pairs: dict[str, tuple[Any, Any]] = {}
        for key, part in parts.items():
            if not isinstance(part, Instrumented):
                pairs[key] = (part(params, observation), 1.0)
                continue
            residual = part.residual(params, observation)
            u, z, equation, _ = outputs.as_equations(residual, part.instruments, observation)
            for j in range(len(u)):
                pairs[f"{key}.u[{j}]"] = (u[j], z[np.flatnonzero(np.array(equation) == j)])
        return {key: pair[side] for key, pair in pairs.items()}

    start = layout.params(jnp.asarray(layout.start))
    return Instrumented(lambda p, d: equations(p, d, 0), lambda d: equations(start, d, 1))
