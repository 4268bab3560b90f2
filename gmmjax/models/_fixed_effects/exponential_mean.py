"""An exponential mean with absorbed fixed effects.

Each effect makes its rows' residuals add up to zero, whatever the slopes are. So the residuals are
a function of the slopes alone, and with instruments that are orthogonal to the effects, under the
residuals' derivatives, they give the standard errors that the dummies would.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import gmmjax as gj
from gmmjax._errors import warn
from gmmjax._numerics import least_squares
from gmmjax._numerics.arrays import epsilon
from gmmjax._typing import AnyArray, MethodName, Observation, Params
from gmmjax.models import _equation
from gmmjax.models._coefficients import Start, coefficient_vector, starting_values
from gmmjax.models._equation import SingleEquation
from gmmjax.models._fixed_effects import irls
from gmmjax.models._fixed_effects.irls import IRLSFit
from gmmjax.models._fixed_effects.projection import Projection
from gmmjax.models._fixed_effects.within import Within

# In the search for separation, rows with a positive outcome must get a fitted value of zero.
_POSITIVE_ROW_WEIGHT = 1e8
_ZERO_TOLERANCE = 1e-4  # a fitted value below this counts as zero
_MAX_SEPARATION_ITERATIONS = 2000
_MAX_SWEEPS = 10_000  # over all sets of fixed effects, in one evaluation of the residuals


def _find_separated_rows(within: Within, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """A mask of the zeros that a combination of the fixed effects and `x` predicts perfectly.

    This is the iterative rectifier of Correia, Guimarães and Zylkin (2019): regress on them, cut
    off negative fitted values, and repeat. Whole groups of zeros are returned first, since they are
    quicker to find.
    """
    is_zero = y == 0
    in_empty_group = np.any(
        [np.bincount(codes, ~is_zero)[codes] == 0 for codes in within.codes], axis=0
    )
    if in_empty_group.any() or not is_zero.any():
        return in_empty_group
    projection = within.projection(
        np.where(is_zero, 1, _POSITIVE_ROW_WEIGHT) / within.used_rows_of(within.row_weights)
    )
    weights, target = projection.weights, 1.0 * is_zero
    columns = least_squares.span(projection.within(x)[0], weights, np.ones(x.shape[1], bool))
    for _ in range(_MAX_SEPARATION_ITERATIONS):
        fitted = projection.fitted(projection.effects(weights * target))
        fitted += columns.fitted_values(target - fitted)
        is_nonnegative = fitted.min() > -_ZERO_TOLERANCE / 100
        has_vanished = fitted.max() < _ZERO_TOLERANCE
        if is_nonnegative or has_vanished:
            return is_zero & (fitted > _ZERO_TOLERANCE)
        target = np.maximum(fitted, 0) * is_zero
    warn(
        "The search for separation (zeros that the fixed effects and regressors single out) did "
        "not converge, so no rows were dropped. If an estimate is very large, look for such rows "
        "and drop them yourself."
    )
    return np.zeros_like(is_zero)


def _drop_separated_rows(model: SingleEquation, within: Within) -> None:
    """Drop separated rows until none is left. Dropping some can separate others."""
    is_free = ~model.frame.options.is_fixed(model.x.names)
    x = model.x.select(is_free & ~model.x.belongs_to(model.equation.endogenous)).without_intercept()
    while True:
        rows = _find_separated_rows(
            within, within.used_rows_of(model.y.values)[:, 0], within.used_rows_of(x.values)
        )
        if not rows.any():
            return
        within.drop_separated(within.on_all_rows(rows) > 0)


def _concentrated_residuals(
    names: tuple[str, ...], sizes: Sequence[int], is_additive: bool
) -> gj.WholeSample:
    """The residuals as a function of the slopes, with the fixed effects solved out. They are NaN if
    those do not converge."""

    def residuals(params: Params, d: Observation) -> Array:
        index_without_effects = d["offset"] + d["x"] @ coefficient_vector(params, names)
        codes = list(d["codes"].astype(jnp.int32).T)

        def parts_at(effects: list[Array]) -> tuple[AnyArray, AnyArray]:
            index = index_without_effects + sum(
                own[rows] for own, rows in zip(effects, codes, strict=True)
            )
            return irls.residual_parts(d["y"], index, is_additive)

        def sweep(state: tuple[list[Array], Array, Array]) -> tuple[list[Array], Array, Array]:
            effects, change = list(state[0]), jnp.zeros(())
            for j, size in enumerate(sizes):
                observed, expected = (
                    jax.ops.segment_sum(d["weights"] * x, codes[j], size) for x in parts_at(effects)
                )
                shift = jnp.log(
                    jnp.where(expected > 0, observed, 1) / jnp.where(expected > 0, expected, 1)
                )
                effects[j], change = effects[j] + shift, jnp.maximum(change, jnp.abs(shift).max())
            return effects, change, state[2] + 1

        def is_unfinished(state: tuple[list[Array], Array, Array]) -> Array:
            _, change, sweeps = state
            return (change > epsilon() ** 0.7) & (sweeps < _MAX_SWEEPS)

        effects, change, _ = lax.while_loop(
            is_unfinished,
            sweep,
            (
                [jnp.zeros(size) for size in sizes],
                jnp.full((), jnp.inf, index_without_effects.dtype),
                jnp.array(0),
            ),
        )
        observed, expected = parts_at(effects)
        return jnp.where(change > epsilon() ** 0.5, jnp.nan, observed - expected)

    return gj.WholeSample(residuals)


def _effects_at(
    slopes: np.ndarray, irls_fit: IRLSFit, y: np.ndarray, row_weights: np.ndarray, is_additive: bool
) -> list[np.ndarray]:
    """Solve for the fixed effects at other slopes than those of `irls_fit`."""
    projection, levels = irls_fit.projection, irls_fit.effects
    index = projection.fitted(levels) + irls_fit.regressors @ slopes
    for count in range(1, irls.MAX_STEPS + 1):
        observed, expected = irls.residual_parts(y, index, is_additive)
        shifts = projection.effects(row_weights * (observed - expected))
        levels, step = list(map(np.add, levels, shifts)), projection.fitted(shifts)
        index += step
        if np.abs(step).max() <= epsilon() ** 0.6:
            return levels
        if count > 1:  # the slopes are far from those of `irls_fit`, and so are the weights
            weights = irls.working_weights(y, index, is_additive)
            projection = Projection(projection.dummies, row_weights * weights)
    warn(
        "The absorbed fixed effects did not converge at the estimate, so predictions are NaN. The "
        "slopes and their standard errors are not affected."
    )
    return [np.full_like(own, np.nan) for own in levels]


def fit(
    model: SingleEquation,
    start: Start | None,
    method: gj.Method | MethodName,
    is_additive: bool,
    mean: Callable[[Array], Array],
) -> gj.Result:
    """Fit an exponential mean with the frame's fixed effects absorbed."""
    frame, within = model.frame, Within(model.frame, (model.y, model.x, model.z))
    _drop_separated_rows(model, within)
    outcome = model.y
    model = _equation.absorb_effects(model, within)
    assert model.absorption is not None
    y, x = within.used_rows_of(outcome.values)[:, 0], within.used_rows_of(model.absorption.x.values)
    z = x if model.z is model.x else within.used_rows_of(model.z.values)
    row_weights = within.used_rows_of(within.row_weights)
    irls_fit = irls.fit(y, x, z, row_weights, within.dummies, is_additive)
    # The demeaned regressors already carry the first-order response of the fixed effects to the
    # slopes, so the moment function has little left to solve for.
    columns = {
        "x": irls_fit.regressors,
        "z": irls_fit.instruments,
        "offset": irls_fit.projection.fitted(irls_fit.effects),
        "weights": row_weights,
        "codes": np.column_stack(within.codes),
    }
    data = {name: within.on_all_rows(values) for name, values in columns.items()}
    data["y"] = np.asarray(frame.with_nan_rows(within.on_all_rows(y)))
    moments = gj.Instrumented(
        _concentrated_residuals(model.x.names, within.dummies.sizes, is_additive),
        lambda d: dict(zip(model.z.names, d["z"], strict=True)),
    )
    start = starting_values(dict(zip(model.x.names, irls_fit.slopes, strict=True)), start)
    result = within.fit(moments, data, start, method)
    levels = irls_fit.effects
    if result.converged:
        levels = _effects_at(np.asarray(result.estimates), irls_fit, y, row_weights, is_additive)
    absorption = model.absorption._replace(
        effects=within.effects(levels, irls_fit.regressor_effects)
    )
    return model._replace(absorption=absorption).with_fitted_model(result, mean)
