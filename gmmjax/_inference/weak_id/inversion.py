"""Find where a p-value exceeds a size, on the whole real line. This code is never traced."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable

import numpy as np

from gmmjax._numerics.arrays import epsilon

Interval = tuple[float, float]
#: From points, one in each row, to their statistics and p-values. NaN marks a failure.
Evaluate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_MAX_EXTREMES = 8  # each costs a search, so only those with the lowest statistics get one
_MAX_STEPS = 500  # at a jump, Brent's method takes a few times as many as bisection
_MIN_PVALUE = 1e-30  # keeps the logarithm finite where a p-value underflows


@dataclasses.dataclass(frozen=True)
class Axis:
    """One parameter: its estimate, the scale on which the p-value changes, and its bounds."""

    centre: float
    scale: float
    lower: float
    upper: float

    def grid(self, points: int) -> np.ndarray:
        """Points that are dense near the estimate and extend to the bounds. Without a bound they
        stop where the Jacobian's regression on the moments would lose half of its digits."""
        far = epsilon() ** -0.25
        middle = np.tan(np.linspace(-np.pi / 2, np.pi / 2, points + 2)[1:-1])
        # The tangent thins out quickly, so a geometric grid covers the tails.
        tails = np.geomspace(4, far, points // 4 + 4)
        grid = self.centre + self.scale * np.concatenate([middle, [0], tails, -tails])
        if math.isfinite(self.upper - self.lower):
            grid = np.append(grid, np.linspace(self.lower, self.upper, points // 2))
        bounds = [bound for bound in (self.lower, self.upper) if math.isfinite(bound)]
        return np.unique(np.append(np.clip(grid, self.lower, self.upper), bounds))

    def window(self, intervals: list[Interval]) -> Interval:
        """A finite range that shows the estimate and every end point."""
        ends = [end for interval in intervals for end in interval]
        marks = [self.centre, *filter(math.isfinite, ends)]
        margin = (max(marks) - min(marks)) / 4 or self.scale
        if not ends or not all(map(math.isfinite, ends)):
            margin = max(4 * margin, 2 * self.scale)
        return max(min(marks) - margin, self.lower), min(max(marks) + margin, self.upper)


class Curve:
    """A test along one axis, with the statistic and p-value at every point evaluated so far."""

    def __init__(self, evaluate: Evaluate, axis: Axis, size: float) -> None:
        self.evaluate, self.axis, self.size = evaluate, axis, size
        self.evaluated: dict[float, tuple[float, float]] = {}

    def add(self, points: np.ndarray) -> None:
        new = [x for x in points.tolist() if x not in self.evaluated]
        if new:
            outcomes = zip(*self.evaluate(np.array(new)[:, None]), strict=True)
            self.evaluated.update(zip(new, outcomes, strict=True))

    def at(self, x: float) -> tuple[float, float]:
        self.add(np.array([x]))
        return self.evaluated[x]

    def table(self) -> np.ndarray:
        """Rows of points, statistics and p-values."""
        return np.array([(x, *self.evaluated[x]) for x in sorted(self.evaluated)]).T

    def _search_between(self, low: float, high: float, sign: int) -> None:
        """Search between two points for the lowest `sign` times the statistic, but only until
        the test changes between rejecting and not rejecting."""
        from scipy.optimize import minimize_scalar

        def signed_statistic(share: float) -> float:
            stat, pvalue = self.at(float(low + share * (high - low)))
            if not np.isfinite(stat) or (pvalue > self.size) == (sign > 0):
                raise StopIteration
            return sign * stat

        try:
            minimize_scalar(
                signed_statistic, bounds=(0, 1), method="bounded", options={"xatol": 1e-4}
            )
        except StopIteration:
            return

    def search_extremes(self, max_extremes: int = _MAX_EXTREMES) -> None:
        """Search the dips and peaks of the statistic, where a piece of the set or a gap in it may
        lie between two grid points."""
        x, stat, pvalue = self.table()
        sign = np.where(pvalue > self.size, -1, 1)[1:-1]
        with np.errstate(invalid="ignore"):
            rises = sign * (np.stack([stat[:-2], stat[2:]]) - stat[1:-1])
            exceeds_rounding = rises.max(axis=0) > epsilon() ** 0.25 * (1 + stat[1:-1])
        extremes = np.flatnonzero((rises.min(axis=0) >= 0) & exceeds_rounding)
        for i in sorted(extremes, key=lambda i: stat[i + 1])[:max_extremes]:
            self._search_between(x[i], x[i + 2], sign[i])

    def _crossing(self, inside: float, outside: float) -> float:
        """The end point of the set between a value that is accepted and one that is rejected."""
        from scipy.optimize import brentq

        def excess(x: float) -> float:
            pvalue = self.at(x)[1]
            if pvalue == self.size:  # a step of a bootstrap p-value, which is not yet its edge
                return -1.0
            return 1.0 if np.isnan(pvalue) else math.log(max(pvalue, _MIN_PVALUE) / self.size)

        # Ten digits in float64: the p-values come from inner fits, and hold few more.
        precision = epsilon() ** 0.625
        limits = {"xtol": precision * self.axis.scale, "rtol": precision, "maxiter": _MAX_STEPS}
        return brentq(excess, inside, outside, **limits)

    def _true_runs(self, chosen: np.ndarray) -> list[tuple[int, int]]:
        """The first and last position of each run of true values."""
        edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2)
        return [(first, last - 1) for first, last in edges.tolist()]

    def accepted(self) -> list[Interval]:
        """The intervals that the test does not reject. Points where it failed count as accepted
        when they adjoin one that is, so that a failure never makes an end point."""
        x, _, pvalue = self.table()
        return [
            (
                self.axis.lower if first == 0 else self._crossing(x[first], x[first - 1]),
                self.axis.upper if last == len(x) - 1 else self._crossing(x[last], x[last + 1]),
            )
            for first, last in self._true_runs(~(pvalue <= self.size))
            if np.any(pvalue[first : last + 1] > self.size)
        ]

    def plot_points(self, intervals: list[Interval], points: int) -> np.ndarray:
        """Points for a plot. Several pieces can differ in size too much for an even grid."""
        low, high = self.axis.window(intervals)
        grid = np.linspace(low, high, points)
        if len(intervals) == 1 and np.isfinite(intervals).all():
            return grid
        pieces = [np.linspace(*x, points // 2) for x in intervals if np.isfinite(x).all()]
        grid = np.unique(np.concatenate([grid, self.axis.grid(points), *pieces]))
        return grid[(low <= grid) & (grid <= high)]

    def failed(self) -> list[Interval]:
        """From the first to the last point of each stretch where the test failed."""
        x, _, pvalue = self.table()
        ends = [self.axis.lower, *x[1:-1].tolist(), self.axis.upper]
        return [(ends[first], ends[last]) for first, last in self._true_runs(np.isnan(pvalue))]


def invert(evaluate: Evaluate, axis: Axis, size: float, points: int) -> Curve:
    """Evaluate the test on the axis's grid, and wherever that grid may have missed something."""
    curve = Curve(evaluate, axis, size)
    curve.add(axis.grid(points))
    curve.search_extremes()
    return curve


def projected(
    evaluate: Evaluate, axes: list[Axis], kept: int, size: float, points: int
) -> Evaluate:
    """A test of two parameters as a test of one, by its largest p-value over the other."""
    other = axes[1 - kept]

    def along(value: float, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return evaluate(np.insert(others, kept, value, axis=1))

    def best(value: float) -> tuple[float, float]:
        curve = Curve(functools.partial(along, value), other, size)
        curve.add(other.grid(points))
        if not np.any(curve.table()[2] > size):
            curve.search_extremes(max_extremes=2)
        _, stat, pvalue = curve.table()
        if np.isnan(pvalue).all():
            return np.nan, np.nan
        return np.nanmin(stat), np.nanmax(pvalue)

    def profile(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        stat, pvalue = np.array([best(value) for value in values[:, 0]]).T
        return stat, pvalue

    return profile


def on_grid(evaluate: Evaluate, grid: list[np.ndarray]) -> list[np.ndarray]:
    """The statistics and p-values at every combination of the axes' points."""
    stats_and_pvalues = evaluate(np.array(list(itertools.product(*grid))))
    return [values.reshape([len(axis) for axis in grid]) for values in stats_and_pvalues]
