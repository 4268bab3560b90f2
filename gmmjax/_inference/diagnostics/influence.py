"""How the estimates depend on each observation."""

import dataclasses
import math
from typing import Literal, NamedTuple, TypeAlias, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gmmjax._errors import InputError, Status, choose, listing
from gmmjax._fit.fit import model_of
from gmmjax._fit.fitted import Fitted, run
from gmmjax._fit.report import Report, report
from gmmjax._inputs import trees
from gmmjax._keywords import checks_keywords
from gmmjax._numerics.arrays import is_traced, replace, select
from gmmjax._numerics.implicit import valid_if
from gmmjax._problem import Estimate
from gmmjax._results.result import Result
from gmmjax._results.spelling import printable
from gmmjax._results.tails import check_level, critical_value
from gmmjax._tracing import compiling
from gmmjax._typing import PyTree

Change: TypeAlias = Literal["sign", "significance"]


def _scaled(fitted: Fitted, factor: Array) -> Fitted:
    """The model with each row's weight multiplied by a factor. A weight, unlike a frequency, also
    takes the row out of its cluster's sum and out of the autocovariances."""
    moments = replace(fitted.problem.moments.scaled(factor), in_place=False)
    problem = replace(fitted.problem, moments=moments)
    return replace(fitted, problem=problem, method=fitted.method.for_rows(moments.mass))


def _followed(fitted: Fitted, factor: Array) -> Fitted:
    """The fit as a differentiable function of `factor`, at the factor that it was made with."""
    return _scaled(fitted, factor).reweighted(jnp.ones_like(factor))


def _in_given_rows(result: Result, values: Array) -> Array:
    """From the rows of the sample to the user's, with zeros for those that were dropped."""
    if result._rows is None:
        return values
    rows = jnp.flatnonzero(result._rows, size=len(values))
    return jnp.zeros((len(result._rows), *values.shape[1:]), values.dtype).at[rows].set(values)


def _identified(result: Result) -> Fitted:
    fitted = model_of(result)
    if result.vcov is None:
        raise InputError("Influence is not defined with more parameters than moments.")
    return fitted


@compiling.jit
def _influence(fitted: Fitted, ok: Array) -> Array:
    ones = jnp.ones(fitted.problem.moments.rows)
    return valid_if(ok, jax.jacrev(lambda factor: _followed(fitted, factor).estimate.theta)(ones).T)


@checks_keywords
def influence(result: Result) -> Array:
    """The derivative of each estimate in the logarithm of each row's weight (Hampel, 1974).

    Removing row i changes the estimates by about `-influence[i]`, and removing several by about
    minus their sum. The derivative is exact for the estimator that was used: it includes the row's
    effect on an estimated weight matrix and on earlier stages.

    Returns:
        A row for each row of the data, zero where it was dropped as missing, and a column for each
        of `result.names`. It is NaN after a failed fit.

    Example:
        >>> import gmmjax as gj
        >>> print(gj.influence(gj.fit(lambda mean, x: x - mean, [1.0, 2.0, 6.0], 0)).ravel())
        [-0.66666667 -0.33333333  1.        ]
    """
    derivatives = _influence(
        _identified(result), result.converged & result.diagnostics.has_std_errors
    )
    if result._layout.fixed:
        blank = jnp.zeros((len(derivatives), len(result.names)))
        derivatives = blank.at[:, result._layout.free].set(derivatives)
    return _in_given_rows(result, derivatives)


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
        used = self.refit._rows
        share = f"{self.count} of {len(self.removed) if used is None else used.sum()} rows"
        if self.flipped:
            return f"Removing {share} changes {self._claim}: {listing(self.rows)}."
        return f"Removing the most influential {share} does not change {self._claim}."


class _Refit(NamedTuple):
    """A fit without some rows. Its data stays out, or the loop would carry a copy."""

    figures: Report
    searched: PyTree
    estimate: Estimate


class _Search(NamedTuple):
    """Rows go in the order of `rank`. Removing `low` is not enough; `high` is, or fails."""

    rank: Array
    trial: Array  # how many to remove next
    low: Array
    high: Array
    flipped: Array
    removed: Array
    fit: _Refit


@dataclasses.dataclass(frozen=True)
class _Goal:
    index: int
    level: float | None  # `None` to flip the sign
    most: int
    fixed: tuple[int, ...]
    small_sample: bool


class _Figures(NamedTuple):
    """What a conclusion rests on, from a `Result` or a `Report`."""

    estimates: Array
    flat_std_errors: Array
    df_resid: Array | None
    status: Array


def _margin(figures: _Figures | Report, goal: _Goal, sign: Array) -> Array:
    """How far the estimate, or the near end of its interval, is from zero on its original side."""
    margin = sign * figures.estimates[goal.index]
    if goal.level is None:
        return margin
    reach = critical_value(goal.level, figures.df_resid) * figures.flat_std_errors[goal.index]
    return margin - reach


def _search(fitted: Fitted, original: _Figures, *, goal: _Goal) -> _Search:
    values, rows = original.estimates, fitted.problem.moments.rows
    sign = jnp.where(values[goal.index] < 0, -1.0, 1.0)
    side = jnp.where(_margin(original, goal, sign) < 0, -1.0, 1.0)
    fitted = replace(fitted, problem=replace(fitted.problem, start=fitted.estimate.theta))

    @jax.jit
    def attempt(removed: Array) -> tuple[Array, Array, _Refit]:
        factor = 1.0 - removed
        rest = _scaled(fitted, factor)
        refit = run(rest.problem, rest.method, fitted.se)

        def margin(factor: Array) -> tuple[Array, _Refit]:
            moved = _followed(replace(fitted, searched=refit.searched), factor)
            valid = original.status == Status.CONVERGED
            fields = report(moved, values, valid, fixed=goal.fixed, small_sample=goal.small_sample)
            return side * _margin(fields, goal, sign), _Refit(
                fields, refit.searched, moved.estimate
            )

        (left, fit), gains = jax.value_and_grad(margin, has_aux=True)(factor)
        return left, gains, fit

    def step(state: _Search) -> _Search:
        removed = state.rank < state.trial
        left, gains, fit = attempt(removed)
        usable = (fit.figures.status == Status.CONVERGED) & jnp.isfinite(left)
        short, flipped = usable & (left >= 0), usable & (left < 0)
        low = jnp.where(short, state.trial, state.low)
        high = jnp.where(short, state.high, state.trial)
        # The rows that are left are ranked again, by their influence on this refit.
        order = jnp.argsort(-jnp.where(removed, jnp.inf, gains), stable=True)
        enough = jnp.cumsum(jnp.where(removed, 0, gains)[order]) > left
        guess = jnp.where(enough.any(), jnp.argmax(enough) + 1, rows)
        count = jnp.where(short & (guess < high), guess, (low + high) // 2)
        better = flipped | (~state.flipped & (short | (state.trial == 0)))
        best_removed, best_fit = select(better, (removed, fit), (state.removed, state.fit))
        return _Search(
            rank=jnp.where(short, jnp.argsort(order), state.rank),
            trial=jnp.maximum(count, low + 1),
            low=low,
            high=high,
            flipped=state.flipped | flipped,
            removed=best_removed,
            fit=best_fit,
        )

    no_rows = jnp.zeros(rows, bool)
    state = _Search(
        rank=jnp.arange(rows),
        trial=jnp.array(0, int),  # the first attempt removes nothing, and only ranks the rows
        low=jnp.array(-1, int),
        high=jnp.array(goal.most + 1, int),
        flipped=jnp.array(False),
        removed=no_rows,
        fit=jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, no_rows)[2]),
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
    fitted, layout = _identified(result), result._layout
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
        most=math.ceil(max_share * fitted.problem.moments.rows),
        fixed=layout.fixed,
        small_sample=result.df_resid is not None,
    )
    original = _Figures(result.estimates, result.flat_std_errors, result.df_resid, result.status)
    search = _compiled_search(*lax.stop_gradient((fitted, original)), goal=goal)
    fields, searched, estimate = search.fit
    diagnostics = replace(fields.diagnostics, dropped=result.diagnostics.dropped)
    refit = fields._replace(diagnostics=diagnostics).as_result(
        fitted=replace(_scaled(fitted, 1.0 - search.removed), searched=searched, estimate=estimate),
        layout=layout,
        conventions=dataclasses.replace(result._conventions, details=()),
        moment_names=result.moment_names,
        rows=result._rows,
    )
    claim = f"the {change} of {name}" + (f" at {1 - level:.0%}" if change != "sign" else "")
    return Fragility(search.flipped, _in_given_rows(result, search.removed), refit, claim)
