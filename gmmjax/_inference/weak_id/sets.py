"""Confidence sets, by inverting a test."""

import dataclasses
import math
from typing import TypeAlias, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gmmjax._covariance.capabilities import has_finite_df
from gmmjax._errors import ConvergenceError, InputError, Status, choose, listing, warn
from gmmjax._estimators.capabilities import is_tilting
from gmmjax._fit.fit import model_of
from gmmjax._fit.padding import padded
from gmmjax._inference import guards, nulls, outcomes
from gmmjax._inference.hypothesis import stages
from gmmjax._inference.hypothesis.wald import wald_statistic
from gmmjax._inference.objective import Objective, bounds_of
from gmmjax._inference.outcomes import Evaluation
from gmmjax._inference.resampling import likelihood_ratios, wild
from gmmjax._inference.resampling.wild import WildTest
from gmmjax._inference.weak_id import inversion, robust_tests
from gmmjax._inference.weak_id.inversion import Axis, Evaluate, Interval
from gmmjax._inference.weak_id.robust_tests import WeakTest
from gmmjax._keywords import checks_keywords
from gmmjax._numerics import hotelling
from gmmjax._numerics.arrays import float_type
from gmmjax._numerics.machine import on_cpu
from gmmjax._results.result import Result
from gmmjax._results.spelling import printable
from gmmjax._results.tails import check_level, chi2_tail, f_tail
from gmmjax._tracing import compiling
from gmmjax._typing import Key, Names, SetStatistic

_BATCH_SIZE = 256  # points in one call; every batch is padded to this, so one program serves all
_DEFAULT_POINTS = {1: 101, 2: 31}  # on each axis, by the number of parameters


def _format_intervals(intervals: list[Interval]) -> str:
    def one(low: float, high: float) -> str:
        opening = "[" if math.isfinite(low) else "("
        closing = "]" if math.isfinite(high) else ")"
        return f"{opening}{low:.5g}, {high:.5g}{closing}"

    return " ∪ ".join(one(*interval) for interval in intervals) or "nothing"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ConfidenceSet:
    """The values of one or two parameters that a test does not reject.

    Attributes:
        test: The name of the test.
        estimates: The estimate of each parameter.
        projections: For each name, the values that occur in the set, as a list of (low, high).
            With two parameters each covers with at least the stated level.
        undetermined: For each name, the stretches where the test could not be computed.
        grid: For each parameter, points that span the set's finite end points, for a plot.
        stats: The statistic on that grid, with one axis for each parameter.
        pvalues: Its p-values.
    """

    names: tuple[str, ...]
    level: float
    test: str
    estimates: np.ndarray
    projections: dict[str, list[Interval]]
    undetermined: dict[str, list[Interval]]
    grid: tuple[np.ndarray, ...]
    stats: np.ndarray
    pvalues: np.ndarray

    @property
    def intervals(self) -> list[Interval]:
        """For one parameter, the set as a list of (low, high), which may be empty or infinite."""
        if len(self.names) > 1:
            raise InputError(
                "A set of two parameters is not a list of intervals. See `projections`."
            )
        return self.projections[self.names[0]]

    @property
    def is_empty(self) -> bool:
        """Whether every value is rejected, which is evidence against the model."""
        return not any(self.projections.values())

    @property
    def is_bounded(self) -> bool:
        return all(np.isfinite(intervals).all() for intervals in self.projections.values())

    def __repr__(self) -> str:
        flags = {
            "empty": self.is_empty,
            "disjoint": any(len(intervals) > 1 for intervals in self.projections.values()),
            "unbounded": not self.is_bounded,
        }
        shape = "".join(f", {word}" for word, holds in flags.items() if holds)
        lines = [f"{100 * self.level:g}% confidence set ({self.test}{shape})"]
        lines += [
            f"  {name}: {_format_intervals(pieces)}" for name, pieces in self.projections.items()
        ]
        lines += [
            f"  The test could not be computed for {name} in {_format_intervals(stretches)}."
            for name, stretches in self.undetermined.items()
            if stretches
        ]
        return printable("\n".join(lines))


class _DistanceTest(eqx.Module):
    """The distance or likelihood-ratio test as a function of the tested values."""

    objective: Objective
    lowest: Array
    factor: float | Array
    df_resid: Array | None
    draws: Array | None  # of the bootstrap, which then gives the p-value
    is_hotelling: bool = eqx.field(static=True)
    tested: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, values: Array) -> Evaluation:
        _, stat, status = self.objective.concentrated(self.tested, values)
        stat, df = jnp.maximum(stat - self.lowest, 0) / self.factor, len(self.tested)
        if self.draws is not None:
            return Evaluation(
                stat, outcomes.bootstrap_pvalue(stat, self.draws / self.factor), status
            )
        if self.df_resid is None:
            return Evaluation(stat, chi2_tail(stat, df), status)
        if self.is_hotelling:
            ratio, df_resid = hotelling.f_form(stat, df, self.df_resid)
        else:
            ratio, df_resid = stat / df, self.df_resid
        return Evaluation(ratio, f_tail(ratio, df, df_resid), status)


_PointTest: TypeAlias = WeakTest | WildTest | _DistanceTest


_distance_criterion = compiling.jit(stages.criterion)
_prepare_weak_test = compiling.jit(
    robust_tests.prepare, "tested", "statistic", "small_sample", "is_reused"
)


@compiling.jit
def _evaluate_batch(test: _PointTest, points: Array, count: Array) -> Array:
    """The statistic and p-value at the first `count` points. One program serves the grid and the
    single points that refine it. On a CPU a wide `vmap` would wait for its slowest lane."""

    def one(point: Array) -> Array:
        evaluation = test(point)
        return jnp.stack([evaluation.stat, evaluation.pvalue])

    if not on_cpu():
        return jax.vmap(one)(points)
    empty = jnp.zeros((len(points), 2))
    return lax.fori_loop(0, count, lambda i, out: out.at[i].set(one(points[i])), empty)


def _evaluator(test: _PointTest) -> Evaluate:
    """A function that evaluates the test at any number of points, batch by batch."""

    def evaluate(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        parts = np.split(points.astype(float_type()), range(_BATCH_SIZE, len(points), _BATCH_SIZE))
        batches = [np.pad(part, ((0, _BATCH_SIZE - len(part)), (0, 0)), "edge") for part in parts]
        runs = [
            _evaluate_batch(test, full, len(part))
            for full, part in zip(batches, parts, strict=True)
        ]
        stat, pvalue = np.concatenate(runs, dtype=float)[: len(points)].T
        return stat, pvalue

    return evaluate


def _test_for(
    result: Result, tested: tuple[int, ...], statistic: SetStatistic, key: Key | None, reps: int
) -> tuple[_PointTest, str]:
    """The test that the set inverts, and its name."""
    fitted = model_of(result)
    if statistic == "wild":
        if key is None:
            raise InputError('statistic="wild" draws random numbers. Pass `key`, as in key=0.')
        guards.require_converged(result, "A set from the wild bootstrap")
        return wild.prepare_for_set(result, tested, key, reps), wild.NAME
    outcomes.refuse_reps_without_key(key, reps)
    if statistic in robust_tests.NAMES:
        if key is not None:
            raise InputError('`key` is for statistic="wild" or "lr". Leave it out.')
        robust_tests.require_applicable(result, fitted, statistic)
        small_sample = result.df_resid is not None
        test = _prepare_weak_test(
            padded(fitted),
            tested=tested,
            statistic=statistic,
            small_sample=small_sample,
            is_reused=True,
        )
        return test, robust_tests.NAMES[statistic]
    if statistic == "lr" and not is_tilting(fitted.method):
        raise InputError(
            f'{fitted.method.label} has no likelihood ratio. Use statistic="distance", or fit '
            'with method="el" or "et".'
        )
    guards.require_result(result)
    guards.require_converged(result, "A set from the distance test")
    involved = np.isin(np.arange(len(fitted.estimate.theta)), tested)
    stages.require_criterion(fitted, involved, "A set from the distance test")
    if fitted.problem.region.constraint is not None:
        # The Wald statistic refuses parameters that the constraint determines.
        null = {result._layout.free_names[i]: 0.0 for i in tested}
        wald_statistic(result, nulls.read_restriction(result._layout, null)[0])
    factor = outcomes.variance_factor(result, fitted)
    objective, lowest = _distance_criterion(padded(fitted), involved)
    distance = _DistanceTest(
        objective=objective,
        lowest=lowest,
        factor=factor,
        df_resid=result.df_resid,
        draws=None if key is None else likelihood_ratios.resample(fitted, key, reps, tested),
        is_hotelling=has_finite_df(fitted.problem.cov),
        tested=tested,
    )
    return distance, "Likelihood-ratio test" if is_tilting(fitted.method) else "Distance test"


def _axes(result: Result, test: _PointTest, positions: list[int]) -> list[Axis]:
    centres = np.asarray(test.objective.centre, float)
    lower, upper = np.array(bounds_of(test.objective.problem.region, test.objective.centre), float)
    std_errors = np.asarray(result.flat_std_errors, float)[positions]
    return [
        Axis(
            centre=centres[i].item(),
            scale=2 * std_error.item() if std_error > 0 else max(abs(centres[i].item()), 1.0),
            lower=lower[i].item(),
            upper=upper[i].item(),
        )
        for i, std_error in zip(test.tested, std_errors, strict=True)
    ]


def _warn_of_failures(confidence: ConfidenceSet) -> None:
    for name, stretches in confidence.undetermined.items():
        inside = [
            (a, b)
            for a, b in stretches
            for low, high in confidence.projections[name]
            if low <= a <= high
        ]
        if inside:
            warn(
                f"The test could not be computed for {name} in {_format_intervals(inside)}. Those "
                "values are kept in the set, which may be too large. If the model is not defined "
                "there, fit it with `bounds`."
            )


@checks_keywords
def confidence_set(
    result: Result,
    parameters: Names,
    *,
    statistic: SetStatistic = "clr",
    level: float = 0.95,
    points: int | None = None,
    key: Key | None = None,
    reps: int = outcomes.DEFAULT_REPS,
) -> ConfidenceSet:
    """The values that a test does not reject, with the other parameters concentrated out.

    The search covers the fit's `bounds`, or the whole line. A grid finds the pieces, each dip and
    peak of the statistic is searched for one that the grid stepped over, and end points are solved
    for. An end is infinite if the test still accepts 16,000 standard errors from the estimate.

    Args:
        result: A fit.
        parameters: One name or index, or a list of two.
        statistic: `"s"`, `"k"`, `"jk"` or `"clr"` as in `weak_id_test`, or `"distance"` as in
            `distance_test`, which for the EL family is also called `"lr"`; or `"wild"` as in
            `wild_test`.
        level: The confidence level.
        points: The grid's size on each axis: 101 for one parameter and 31 for two by default.
        key: A random key or a seed, for `"wild"` and optionally for `"lr"`. Every value is tested
            with the same draws.
        reps: The number of bootstrap replications.

    Example:
        >>> import gmmjax as gj
        >>> result = gj.fit(lambda mean, x: x - mean, [1.0, 2.0, 6.0], 0)
        >>> print(gj.confidence_set(result, "theta", statistic="s", level=0.8))
        80% confidence set (Stock-Wright S test)
          theta: [0.62398, 5.376]
    """
    statistic = choose("statistic", statistic, get_args(SetStatistic))
    model_of(result)
    result._require_single("A confidence set")
    check_level(level)
    positions = nulls.positions_of(result.names, parameters, "parameter")
    names = tuple(result.names[i] for i in positions)
    if len(positions) > 2:
        raise InputError(
            f"A confidence set has one or two parameters, not {listing(names)}. Name fewer; the "
            "rest are concentrated out."
        )
    points = _DEFAULT_POINTS[len(positions)] if points is None else points
    if not isinstance(points, int | np.integer) or points < 5:
        raise InputError(f"`points` must be a whole number, 5 or more, not {points!r}.")
    if int(result.status) == Status.INVALID_INPUT:
        guards.require_converged(result, "A confidence set")
    test, label = _test_for(
        result, nulls.positions_in_theta(result._layout, positions), statistic, key, reps
    )
    size = round(1 - level, 15)  # a bootstrap p-value can be exactly this
    evaluate, axes = _evaluator(test), _axes(result, test, positions)

    projections, undetermined, grid = {}, {}, []
    for i, (name, axis) in enumerate(zip(names, axes, strict=True)):
        along_axis = (
            evaluate if len(axes) == 1 else inversion.projected(evaluate, axes, i, size, points)
        )
        curve = inversion.invert(along_axis, axis, size, points)
        if np.isnan(curve.table()[2]).all():
            raise ConvergenceError(
                f"The test could not be computed at any value of {name}. Call the test at one "
                "value to see why."
            )
        projections[name], undetermined[name] = curve.accepted(), curve.failed()
        grid.append(curve.plot_points(projections[name], points))
    stats, pvalues = inversion.on_grid(evaluate, grid)
    estimates = np.asarray(result.estimates)[positions]
    confidence = ConfidenceSet(
        names=names,
        level=level,
        test=label,
        estimates=estimates,
        projections=projections,
        undetermined=undetermined,
        grid=tuple(grid),
        stats=stats,
        pvalues=pvalues,
    )
    _warn_of_failures(confidence)
    return confidence
