"""An exponential mean with absorbed effects.

Each effect makes its rows' residuals add up to zero, whatever the slopes are. So the residuals are
a function of the slopes alone, and with instruments that are orthogonal to the effects, under the
residuals' derivatives, they give the errors that the dummies would.
"""

import warnings
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import gmmjax as gj
from gmmjax._errors import GMMWarning
from gmmjax._numerics import least_squares
from gmmjax._numerics.arrays import epsilon
from gmmjax._typing import AnyArray, MethodName, Observation, Params
from gmmjax.models import _equation
from gmmjax.models._coefficients import Start, starting, vector
from gmmjax.models._equation import SingleEquation
from gmmjax.models._fixed_effects import irls
from gmmjax.models._fixed_effects.irls import Reweighted
from gmmjax.models._fixed_effects.projection import Projection
from gmmjax.models._fixed_effects.within import Within

_HEAVY, _ZERO = 1e8, 1e-4  # the weight of a row that must be fitted exactly, and how exactly
_MAX_RECTIFICATIONS = 2000
_MAX_ROUNDS = 10_000


def _separated(within: Within, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Zeros that some combination of the effects and these regressors singles out. The combination
    is found by regressing on them and cutting off negative values, again and again (Correia,
    Guimarães and Zylkin, 2019). Whole groups of zeros are found first, which is quicker."""
    is_zero = y == 0
    in_empty_group = np.any(
        [np.bincount(codes, ~is_zero)[codes] == 0 for codes in within.codes], axis=0
    )
    if in_empty_group.any() or not is_zero.any():
        return in_empty_group
    projection = within.projection(np.where(is_zero, 1, _HEAVY) / within.taken(within.mass))
    weights, target = projection.weights, 1.0 * is_zero
    columns = least_squares.span(projection.within(x)[0], weights, np.ones(x.shape[1], bool))
    for _ in range(_MAX_RECTIFICATIONS):
        fitted = projection.fitted(projection.effects(weights * target))
        fitted += columns.fitted_values(target - fitted)
        if fitted.min() > -_ZERO / 100 or fitted.max() < _ZERO:
            return is_zero & (fitted > _ZERO)
        target = np.maximum(fitted, 0) * is_zero
    warnings.warn(
        "The search for zeros that the effects and regressors single out did not settle, so none "
        "were dropped. If an estimate is very large, look for such rows and drop them yourself.",
        GMMWarning,
        stacklevel=2,
    )
    return np.zeros_like(is_zero)


def _leave_out_separated(model: SingleEquation, within: Within) -> None:
    is_free = ~model.frame.options.is_fixed(model.x.names)
    x = model.x.only(is_free & ~model.x.of(model.equation.endogenous)).without_intercept()
    while True:
        rows = _separated(within, within.taken(model.y.values)[:, 0], within.taken(x.values))
        if not rows.any():
            return
        within.leave_out(within.spread(rows) > 0)


def _residuals(names: tuple[str, ...], sizes: Sequence[int], is_additive: bool) -> gj.WholeSample:
    def residuals(params: Params, d: Observation) -> Array:
        given = d["offset"] + d["x"] @ vector(params, names)
        codes = list(d["codes"].astype(jnp.int32).T)

        def sides(effects: list[Array]) -> tuple[AnyArray, AnyArray]:
            index = given + sum(own[rows] for own, rows in zip(effects, codes, strict=True))
            return irls.sides(d["y"], index, is_additive)

        def advance(state: tuple[list[Array], Array, Array]) -> tuple[list[Array], Array, Array]:
            effects, change = list(state[0]), jnp.zeros(())
            for j, size in enumerate(sizes):
                first, second = (
                    jax.ops.segment_sum(d["mass"] * x, codes[j], size) for x in sides(effects)
                )
                shift = jnp.log(jnp.where(second > 0, first, 1) / jnp.where(second > 0, second, 1))
                effects[j], change = effects[j] + shift, jnp.maximum(change, jnp.abs(shift).max())
            return effects, change, state[2] + 1

        effects, change, _ = lax.while_loop(
            lambda state: (state[1] > epsilon() ** 0.7) & (state[2] < _MAX_ROUNDS),
            advance,
            ([jnp.zeros(size) for size in sizes], jnp.full((), jnp.inf, given.dtype), jnp.array(0)),
        )
        first, second = sides(effects)
        return jnp.where(change > epsilon() ** 0.5, jnp.nan, first - second)

    return gj.WholeSample(residuals)


def _levels_at(
    slopes: np.ndarray, found: Reweighted, y: np.ndarray, mass: np.ndarray, is_additive: bool
) -> list[np.ndarray]:
    """The effects that go with other slopes than those found."""
    projection, levels = found.projection, found.levels
    index = projection.fitted(levels) + found.regressors @ slopes
    for count in range(1, irls.MAX_STEPS + 1):
        first, second = irls.sides(y, index, is_additive)
        shifts = projection.effects(mass * (first - second))
        levels, step = list(map(np.add, levels, shifts)), projection.fitted(shifts)
        index += step
        if np.abs(step).max() <= epsilon() ** 0.6:
            return levels
        if count > 1:  # the slopes are far from those found, and so are the weights
            weights = irls.steepness(y, index, is_additive)
            projection = Projection(projection.dummies, mass * weights)
    warnings.warn(
        "The absorbed effects did not settle at the estimate, so predictions are NaN. The slopes "
        "and their errors are not affected.",
        GMMWarning,
        stacklevel=2,
    )
    return [np.full_like(own, np.nan) for own in levels]


def fit(
    model: SingleEquation,
    start: Start | None,
    method: gj.Method | MethodName,
    is_additive: bool,
    mean: Callable[[Array], Array],
) -> gj.Result:
    frame, within = model.frame, Within(model.frame, (model.y, model.x, model.z))
    _leave_out_separated(model, within)
    given, model = model, _equation.demeaned(model, within)
    assert model.absorption is not None
    y, x = within.taken(given.y.values)[:, 0], within.taken(model.absorption.x.values)
    z = x if model.z is model.x else within.taken(model.z.values)
    mass = within.taken(within.mass)
    found = irls.two_stage(y, x, z, mass, within.dummies, is_additive)
    # To first order the effects follow the slopes as those in the regressors do, so little is left
    # for the moment function to solve for.
    columns = {
        "x": found.regressors,
        "z": found.instruments,
        "offset": found.projection.fitted(found.levels),
        "mass": mass,
        "codes": np.column_stack(within.codes),
    }
    data = {name: within.spread(values) for name, values in columns.items()}
    data["y"] = np.asarray(frame.marked(within.spread(y)))
    moments = gj.Instrumented(
        _residuals(model.x.names, within.dummies.sizes, is_additive),
        lambda d: dict(zip(model.z.names, d["z"], strict=True)),
    )
    start = starting(dict(zip(model.x.names, found.slopes, strict=True)), start)
    result = within.fit(moments, data, start, method)
    levels = found.levels
    if result.converged:
        levels = _levels_at(np.asarray(result.estimates), found, y, mass, is_additive)
    absorption = model.absorption._replace(effects=within.effects(levels, found.tables))
    return model._replace(absorption=absorption).fitted(result, mean)
