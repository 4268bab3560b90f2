"""The search for a few rows whose removal changes a conclusion."""

import dataclasses
import math
from typing import Literal, NamedTuple, TypeAlias, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gmmjax._errors import InputError, Status, choose, listing
from gmmjax._fit.fitted import Fitted, run
from gmmjax._fit.report import Report, report
from gmmjax._inference.diagnostics.influence import (
    differentiable_fit,
    identified_model,
    in_original_rows,
    with_scaled_rows,
)
from gmmjax._inputs import trees
from gmmjax._keywords import checks_keywords
from gmmjax._numerics.arrays import is_traced, replace, select
from gmmjax._problem import Estimate
from gmmjax._results.result import Result
from gmmjax._results.spelling import printable
from gmmjax._results.tails import check_level, critical_value
from gmmjax._tracing import compiling
from gmmjax._typing import PyTree

Change: TypeAlias = Literal["sign", "significance"]


class Fragility(eqx.Module):
    """The outcome of `fragility`.

    Attributes:
        flipped: Whether a refit confirmed the change.
        removed: For each row of the data, whether the refit leaves it out. If nothing flipped,
            these are the most rows that were tried.
        refit: The fit without those rows.
    """

    flipped: Array
    removed: Array
    refit: Result
    _claim: str = eqx.field(static=True)

    @property
    def count(self) -> Array:
        """The number of rows removed."""
        return self.removed.sum(axis=-1)

    @property
    def rows(self) -> np.ndarray:
        """Their positions in the data, counting from 0. Inside `jit` or `vmap`, use `removed`."""
        return np.flatnonzero(self.removed)

    def __repr__(self) -> str:
        return printable(self._text())

    def _text(self) -> str:
        if is_traced(self) or np.ndim(self.flipped):
            return f"<Fragility of {self._claim}>"
        is_used = self.refit._rows
        total = len(self.removed) if is_used is None else is_used.sum()
        share = f"{self.count} of {total} rows"
        if self.flipped:
            return f"Removing {share} changes {self._claim}: {listing(self.rows)}."
        return f"Removing the most influential {share} does not change {self._claim}."


class _Refit(NamedTuple):
    """A fit without some rows. It holds no data, of which the loop would carry a copy."""

    figures: Report
    searched: PyTree
    estimate: Estimate


class _SearchState(NamedTuple):
    """The state of a bisection on the number of rows to remove."""

    rank: Array  # of each row, in the order of removal
    trial: Array  # how many rows to remove next
    low: Array  # the most that are known to leave the conclusion as it is
    high: Array  # the fewest that are known to change it, or to make the fit fail
    flipped: Array
    removed: Array
    fit: _Refit


@dataclasses.dataclass(frozen=True)
class _Goal:
    """The conclusion to change, and the settings that each refit needs."""

    index: int  # of the parameter
    level: float | None  # `None` to flip the sign
    max_rows: int
    fixed: tuple[int, ...]
    small_sample: bool


class _OriginalFit(NamedTuple):
    """The fields of the `Result` on which the conclusion rests. A `Report` has them too."""

    estimates: Array
    flat_std_errors: Array
    df_resid: Array | None
    status: Array


def _margin(figures: _OriginalFit | Report, goal: _Goal, sign: Array) -> Array:
    """How far the estimate, or the near end of its interval, is from zero on its original side."""
    margin = sign * figures.estimates[goal.index]
    if goal.level is None:
        return margin
    half_width = critical_value(goal.level, figures.df_resid) * figures.flat_std_errors[goal.index]
    return margin - half_width


def _search(fitted: Fitted, original: _OriginalFit, *, goal: _Goal) -> _SearchState:
    values, rows = original.estimates, fitted.problem.moments.rows
    sign = jnp.where(values[goal.index] < 0, -1.0, 1.0)
    side = jnp.where(_margin(original, goal, sign) < 0, -1.0, 1.0)
    fitted = replace(fitted, problem=replace(fitted.problem, start=fitted.estimate.theta))

    @jax.jit
    def refit_without(removed: Array) -> tuple[Array, Array, _Refit]:
        """The margin that remains, its derivative in each row's weight, and the fit."""
        factor = 1.0 - removed
        reduced = with_scaled_rows(fitted, factor)
        refit = run(reduced.problem, reduced.method, fitted.se)

        def margin(factor: Array) -> tuple[Array, _Refit]:
            moved = differentiable_fit(replace(fitted, searched=refit.searched), factor)
            valid = original.status == Status.CONVERGED
            figures = report(moved, values, valid, fixed=goal.fixed, small_sample=goal.small_sample)
            fit = _Refit(figures, refit.searched, moved.estimate)
            return side * _margin(figures, goal, sign), fit

        (remaining, fit), influences = jax.value_and_grad(margin, has_aux=True)(factor)
        return remaining, influences, fit

    def step(state: _SearchState) -> _SearchState:
        removed = state.rank < state.trial
        remaining, influences, fit = refit_without(removed)
        is_usable = (fit.figures.status == Status.CONVERGED) & jnp.isfinite(remaining)
        falls_short = is_usable & (remaining >= 0)
        flipped = is_usable & (remaining < 0)
        low = jnp.where(falls_short, state.trial, state.low)
        high = jnp.where(falls_short, state.high, state.trial)
        # The remaining rows are ranked again, by their influence on this refit.
        order = jnp.argsort(-jnp.where(removed, jnp.inf, influences), stable=True)
        is_enough = jnp.cumsum(jnp.where(removed, 0, influences)[order]) > remaining
        predicted = jnp.where(is_enough.any(), jnp.argmax(is_enough) + 1, rows)
        # Try the number that the influences predict, if it is in the bracket. Otherwise bisect.
        count = jnp.where(falls_short & (predicted < high), predicted, (low + high) // 2)
        is_better = flipped | (~state.flipped & (falls_short | (state.trial == 0)))
        best_removed, best_fit = select(is_better, (removed, fit), (state.removed, state.fit))
        return _SearchState(
            rank=jnp.where(falls_short, jnp.argsort(order), state.rank),
            trial=jnp.maximum(count, low + 1),
            low=low,
            high=high,
            flipped=state.flipped | flipped,
            removed=best_removed,
            fit=best_fit,
        )

    no_rows = jnp.zeros(rows, bool)
    state = _SearchState(
        rank=jnp.arange(rows),
        trial=jnp.array(0, int),  # the first attempt removes nothing, and only ranks the rows
        low=jnp.array(-1, int),
        high=jnp.array(goal.max_rows + 1, int),
        flipped=jnp.array(False),
        removed=no_rows,
        fit=jax.tree.map(jnp.zeros_like, jax.eval_shape(refit_without, no_rows)[2]),
    )
    return lax.while_loop(lambda state: state.high - state.low > 1, step, state)


_compiled_search = compiling.jit(_search, "goal")


@checks_keywords
def fragility(
    result: Result,
    parameter: str | int,
    *,
    change: Change = "sign",
    level: float = 0.95,
    max_share: float = 0.25,
) -> Fragility:
    """A small set of rows whose removal changes a conclusion, confirmed by a refit (Broderick,
    Giordano and Meager, 2020).

    Rows are ranked by their influence on the estimate, or on the end of its interval, and ranked
    again after each refit that falls short. The search ends when one row fewer would not do. It is
    greedy, so a smaller set may exist, and it has no derivative.

    Args:
        result: A fit.
        parameter: One of `result.names`, or its position.
        change: `"sign"`, or `"significance"` to make a significant estimate insignificant, or an
            insignificant one significant with the sign that it has.
        level: The confidence level that defines significance.
        max_share: The largest share of the rows to remove.

    Returns:
        A pytree with `flipped`, `count`, the positions `rows`, the mask `removed` and the `refit`.

    Example:
        >>> import gmmjax as gj
        >>> result = gj.fit(lambda mean, x: x - mean, [-1.0, 9.0, -2.0, 0.5, -1.5], 0)
        >>> gj.fragility(result, "theta")
        Removing 1 of 5 rows changes the sign of theta: 1.
    """
    fitted, layout = identified_model(result), result._layout
    change = choose("change", change, get_args(Change))
    check_level(level)
    check_level(max_share, "max_share")
    index, *others = trees.positions(result.names, parameter, "parameter")
    name = result.names[index]
    if others or index in layout.fixed:
        raise InputError(f"`parameter` must name one free parameter: {listing(layout.free_names)}.")
    if not is_traced(result) and not (result.converged and result.diagnostics.has_std_errors):
        raise InputError("This fit failed or has no derivatives, so its rows cannot be ranked.")
    goal = _Goal(
        index=index,
        level=None if change == "sign" else level,
        max_rows=math.ceil(max_share * fitted.problem.moments.rows),
        fixed=layout.fixed,
        small_sample=result.df_resid is not None,
    )
    original = _OriginalFit(
        result.estimates, result.flat_std_errors, result.df_resid, result.status
    )
    search = _compiled_search(*lax.stop_gradient((fitted, original)), goal=goal)
    figures, searched, estimate = search.fit
    diagnostics = replace(figures.diagnostics, dropped=result.diagnostics.dropped)
    refit = figures._replace(diagnostics=diagnostics).as_result(
        fitted=replace(
            with_scaled_rows(fitted, 1.0 - search.removed), searched=searched, estimate=estimate
        ),
        layout=layout,
        conventions=dataclasses.replace(result._conventions, details=()),
        moment_names=result.moment_names,
        rows=result._rows,
    )
    claim = f"the {change} of {name}" + (f" at {1 - level:.0%}" if change != "sign" else "")
    return Fragility(search.flipped, in_original_rows(result, search.removed), refit, claim)
