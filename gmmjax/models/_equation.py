"""One equation with instruments, read from a table and handed to `fit`."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

import gmmjax as gj
from gmmjax._errors import InputError, listing
from gmmjax._inputs.wrappers import IndexEquation
from gmmjax._typing import Data, MethodName
from gmmjax.models import _formula
from gmmjax.models._coefficients import Start, vector
from gmmjax.models._fitted import Effects, FittedEquation
from gmmjax.models._fixed_effects.within import Within
from gmmjax.models._formula import Equation
from gmmjax.models._formulas.frame import ModelFrame
from gmmjax.models._formulas.matrices import Design
from gmmjax.models._formulas.timing import Timing
from gmmjax.models._options import FitOptions, Strings


class Absorption(NamedTuple):
    """What an equation was before its effects were taken out."""

    within: Within
    y: Design
    x: Design
    effects: Effects


class SingleEquation(NamedTuple):
    frame: ModelFrame
    equation: Equation
    y: Design
    x: Design
    z: Design
    absorption: Absorption | None = None

    def fitted(self, result: gj.Result, mean: Callable[[Array], Array] | None) -> gj.Result:
        _, y, x, effects = self.absorption or (None, self.y, self.x, None)
        model = FittedEquation(
            result.estimates, y, x, mean, effects=effects, timing=self.frame.timing
        )
        return result.annotate(model=model, notes=self.frame.notes)


def read(
    equation: Equation,
    data: Data,
    options: FitOptions,
    absorb: Strings | None = None,
    timing: Timing | None = None,
    *,
    can_absorb: bool,
) -> SingleEquation:
    """The designs as they are written. `identified` or `demeaned` must follow."""
    frame = ModelFrame(
        data, _formula.union(*equation), options, absorb, timing, can_absorb=can_absorb
    )
    y = frame.outcome(equation.outcome)
    x, z = frame.designs(equation.regressors, equation.instruments)
    return SingleEquation(frame, equation, y, x, z)


def _own_and_excluded(model: SingleEquation, x: Design) -> Design:
    """The instruments, without the regressors that were dropped."""
    return model.z.only(np.isin(model.z.names, x.names) | model.z.of(model.equation.excluded))


def _counted(model: SingleEquation) -> SingleEquation:
    frame, equation, _, x, z, _ = model
    if not x.names:
        remedy = "Write at least `y ~ 1`."
        if frame.factors:
            remedy = " ".join(["Add one that varies within the absorbed groups.", *frame.notes])
        raise InputError(f"The formula has no regressors. {remedy}")
    if len(z.names) < len(x.names):
        endogenous = np.array(x.names)[x.of(equation.endogenous)]
        raise InputError(
            f"There are {z.of(equation.excluded).sum()} excluded instruments for the "
            f"{len(endogenous)} endogenous regressors {listing(endogenous)}, and each needs one. "
            f"Add instruments after the ~ in the brackets. {' '.join(frame.notes)}"
        )
    return model


def identified(model: SingleEquation) -> SingleEquation:
    """Without the collinear columns."""
    x = model.frame.pruned(model.x, "regressors")
    return _counted(
        model._replace(x=x, z=model.frame.pruned(_own_and_excluded(model, x), "instruments"))
    )


def demeaned(model: SingleEquation, within: Within) -> SingleEquation:
    """Without the effects, and the columns that are then collinear."""
    projection = within.projection()
    y, of_y = within.demeaned(model.y, projection)
    x, of_x = within.demeaned(model.x, projection, "regressors")
    z = x
    if model.z.names != model.x.names:
        z, _ = within.demeaned(_own_and_excluded(model, x), projection, "instruments")
    given = model.x.only(np.isin(model.x.names, x.names))
    absorption = Absorption(within, model.y, given, within.effects(of_y, of_x))
    return _counted(model._replace(y=y, x=x, z=z, absorption=absorption))


def fit(
    model: SingleEquation,
    residual: Callable[[Array, Array], Array],
    start: Start,
    method: gj.Method | MethodName,
    mean: Callable[[Array], Array] | None = None,
    throw: bool = True,
) -> gj.Result:
    """Fit E z residual(y, x'b) = 0. With `throw` false it does not raise, whatever the options."""
    frame, _, y, x, z, absorption = model
    factors = (
        lambda p, d: residual(d["y"], d["x"] @ vector(p, x.names)),
        lambda d: dict(zip(z.names, d["z"], strict=True)),
    )
    moments = IndexEquation(*factors, tuple(z.names), residual)
    data = {"x": x.values, "y": frame.marked(y.values[:, 0]), "z": z.values}
    if absorption is not None:
        return model.fitted(absorption.within.fit(moments, data, dict(start), method), mean)
    options = dataclasses.replace(frame.options, throw=throw and frame.options.throw)
    return model.fitted(options.fit(moments, data, dict(start), method), mean)
