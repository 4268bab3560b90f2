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
from gmmjax.models._coefficients import Start, coefficient_vector
from gmmjax.models._fitted import Effects, FittedEquation
from gmmjax.models._fixed_effects.within import Within
from gmmjax.models._formula import Equation
from gmmjax.models._formulas.frame import ModelFrame
from gmmjax.models._formulas.matrices import Design
from gmmjax.models._formulas.timing import Timing
from gmmjax.models._options import FitOptions, Strings


class Absorption(NamedTuple):
    """An equation's absorbed fixed effects, and its y and x before they were removed."""

    within: Within
    y: Design
    x: Design
    effects: Effects


class SingleEquation(NamedTuple):
    """A formula with its outcome y, regressors x and instruments z."""

    frame: ModelFrame
    equation: Equation
    y: Design
    x: Design
    z: Design
    absorption: Absorption | None = None

    def with_fitted_model(
        self, result: gj.Result, mean: Callable[[Array], Array] | None
    ) -> gj.Result:
        """Attach `result.model` and the frame's notes to a result."""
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
    """Build the design matrices as the formula writes them. Call `drop_collinear` or
    `absorb_effects` next."""
    frame = ModelFrame(
        data, _formula.union(*equation), options, absorb, timing, can_absorb=can_absorb
    )
    y = frame.outcome(equation.outcome)
    x, z = frame.designs(equation.regressors, equation.instruments)
    return SingleEquation(frame, equation, y, x, z)


def _remaining_instruments(model: SingleEquation, x: Design) -> Design:
    """The excluded instruments, and the exogenous regressors that are still in `x`."""
    return model.z.select(
        np.isin(model.z.names, x.names) | model.z.belongs_to(model.equation.excluded)
    )


def _check_order_condition(model: SingleEquation) -> SingleEquation:
    """Return the model if it has a regressor, and at least as many instruments as regressors."""
    frame, equation, _, x, z, _ = model
    if not x.names:
        remedy = "Write at least `y ~ 1`."
        if frame.factors:
            remedy = " ".join(["Add one that varies within the absorbed groups.", *frame.notes])
        raise InputError(f"The formula has no regressors. {remedy}")
    if len(z.names) < len(x.names):
        endogenous = np.array(x.names)[x.belongs_to(equation.endogenous)]
        raise InputError(
            f"There are {z.belongs_to(equation.excluded).sum()} excluded instruments for the "
            f"{len(endogenous)} endogenous regressors {listing(endogenous)}, and each needs one. "
            f"Add instruments after the ~ in the brackets. {' '.join(frame.notes)}"
        )
    return model


def drop_collinear(model: SingleEquation) -> SingleEquation:
    """Drop the regressors and instruments that earlier ones span."""
    x = model.frame.without_collinear(model.x, "regressors")
    z = model.frame.without_collinear(_remaining_instruments(model, x), "instruments")
    return _check_order_condition(model._replace(x=x, z=z))


def absorb_effects(model: SingleEquation, within: Within) -> SingleEquation:
    """Partial out the fixed effects, and drop the columns that are then collinear."""
    projection = within.projection()
    y, y_effects = within.demeaned(model.y, projection)
    x, x_effects = within.demeaned(model.x, projection, "regressors")
    z = x
    if model.z.names != model.x.names:
        z, _ = within.demeaned(_remaining_instruments(model, x), projection, "instruments")
    original_x = model.x.select(np.isin(model.x.names, x.names))
    absorption = Absorption(within, model.y, original_x, within.effects(y_effects, x_effects))
    return _check_order_condition(model._replace(y=y, x=x, z=z, absorption=absorption))


def fit(
    model: SingleEquation,
    residual: Callable[[Array, Array], Array],
    start: Start,
    method: gj.Method | MethodName,
    mean: Callable[[Array], Array] | None = None,
    throw: bool = True,
) -> gj.Result:
    """Fit E z residual(y, x'b) = 0. With `throw=False`, a failed fit is returned whatever the
    user's options say."""
    frame, _, y, x, z, absorption = model
    moments = IndexEquation(
        residual=lambda p, d: residual(d["y"], d["x"] @ coefficient_vector(p, x.names)),
        instruments=lambda d: dict(zip(z.names, d["z"], strict=True)),
        instrument_names=tuple(z.names),
        link=residual,
    )
    data = {"x": x.values, "y": frame.with_nan_rows(y.values[:, 0]), "z": z.values}
    if absorption is not None:
        return model.with_fitted_model(
            absorption.within.fit(moments, data, dict(start), method), mean
        )
    options = dataclasses.replace(frame.options, throw=throw and frame.options.throw)
    return model.with_fitted_model(options.fit(moments, data, dict(start), method), mean)
