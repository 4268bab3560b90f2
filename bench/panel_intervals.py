"""The panel's intervals in docs/size-and-coverage.md: python -m bench.panel_intervals [reps T ...]

Coverage comes from each test at the truth. `gj.confidence_set` runs on the host and would take
hours, so for the lengths each statistic is evaluated on a grid and interpolated. A set's length is
the total of its pieces, and is infinite if the test accepts at an end of the grid.
"""

import functools
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.linalg import cho_factor, cho_solve
from scipy.optimize import brentq
from scipy.special import ndtri

import gmmjax as gj
from gmmjax._fit.fit import model_of
from gmmjax._inference.objective import own_objective
from gmmjax._inference.weak_id import clr
from gmmjax.studies import panel

LEVELS = (0.9, 0.95)
TRUTH = {"theta": panel.THETA}
FAR = 1e4  # the ends of a grid
FINE, COARSE = 99, 21  # points; the second for a likelihood ratio with many moments, which is dear
MANY_MOMENTS = 14
ROUNDS, CELLS = 8, 6  # of refinement, and the cells that each splits in four
BEYOND = 3  # a root of K that no set accepts
RANKS = np.append(0, np.geomspace(1e-2, 1e6, 200))


def grid(estimate: Any, error: Any, near: int, far: int) -> Any:
    """Points on the scale of the standard error, and on that of the coefficient itself."""

    def spread(points: int) -> np.ndarray:
        return np.tan(np.linspace(-np.pi / 2, np.pi / 2, points + 2)[1:-1])

    offsets = jnp.concatenate([2.5 * error * spread(near), spread(far), np.array([-FAR, FAR])])
    return estimate + jnp.sort(offsets)


def length(points: Any, margins: Any) -> Any:
    """Of the set where a margin is negative, taking it to be linear between the points."""
    low, high = jnp.minimum(margins[1:], margins[:-1]), jnp.maximum(margins[1:], margins[:-1])
    inside = jnp.where(high <= 0, 1, jnp.where(low >= 0, 0, low / (low - high)))
    return jnp.where((margins[0] <= 0) | (margins[-1] <= 0), jnp.inf, inside @ jnp.diff(points))


@functools.cache
def clr_limits(level: float, spare: int) -> np.ndarray:
    """The critical value at each of `RANKS`."""
    with jax.ensure_compile_time_eval():
        tail = jax.jit(lambda stat, rank: clr.conditional_tail(stat, rank, 1, spare))
        return np.array([brentq(lambda x, r=r: tail(x, r) - (1 - level), 1, 200) for r in RANKS])


def robust_lengths(result: gj.Result, points: Any) -> dict[str, list[Any]]:
    """Of the K and CLR sets. K has narrow pieces wherever S is flat, which only the root of K with
    its sign can find on a grid. With one parameter, centred S plus the rank statistic is fixed."""
    moments, zero = model_of(result).problem.moments, jnp.zeros(1)
    count, at_zero = moments.count, moments.contributions(zero)
    both = jnp.vstack([at_zero, moments.contributions(zero + 1) - at_zero])
    sums, gram = both.sum(axis=1).reshape(2, count), both @ both.T
    total = sums.ravel() @ jnp.linalg.pinv(gram, 1e-11, hermitian=True) @ sums.ravel()
    gram = gram.reshape(2, count, 2, count)

    def statistics(theta: Any) -> Any:
        with_moments = gram[:, :, 0] + theta * gram[:, :, 1]
        factor = cho_factor(with_moments[0] + theta * with_moments[1])
        mean = sums[0] + theta * sums[1]
        pull = cho_solve(factor, mean)
        purged = sums[1] - with_moments[1] @ pull
        return pull @ purged / jnp.sqrt(purged @ cho_solve(factor, purged)), pull @ mean

    def centred(stat: Any) -> Any:
        return stat / (1 - stat / moments.rows)

    def refine(_: Any, known: Any) -> Any:
        """Split the steepest cells that may hold an end point, in place of the last spare slots."""
        points, root = known[:2]
        low, high = jnp.minimum(root[1:], root[:-1]), jnp.maximum(root[1:], root[:-1])
        cells = jax.lax.top_k((high - low) * (low < BEYOND) * (high > -BEYOND), CELLS)[1]
        angles = jnp.arctan(points)
        new = jnp.tan(jnp.linspace(angles[cells], angles[cells + 1], 5)[1:-1].ravel())
        found = jnp.stack([new, *jax.lax.map(statistics, new)])
        known = jnp.hstack([known[:, : -len(new)], found])
        return known[:, jnp.argsort(known[0])]

    known = jnp.stack([points, *jax.lax.map(statistics, points)])
    known = jnp.pad(known, ((0, 0), (0, 3 * CELLS * ROUNDS)), "edge")
    points, root, s = jax.lax.fori_loop(0, ROUNDS, refine, known)
    rank, j = centred(total) - centred(s), s - root**2
    sets = {"K": [], "CLR": []}
    for level in LEVELS:
        limit = jnp.interp(rank, RANKS, clr_limits(level, count - 1))
        room = limit - j * limit / (limit + rank)  # CLR is below its limit if K is below this
        sets["K"].append(length(points, abs(root) - ndtri((1 + level) / 2)))
        sets["CLR"].append(length(points, abs(root) - jnp.sign(room) * jnp.sqrt(abs(room))))
    return sets


def ratio_lengths(result: gj.Result, points: Any) -> list[Any]:
    ratios = jax.lax.map(own_objective(model_of(result)).value, points[:, None])
    roots = jnp.sqrt(jnp.clip(ratios - result.j_test.stat, 0, 1e6))
    return [length(points, roots - ndtri((1 + level) / 2)) for level in LEVELS]


def candidates(y: Any) -> dict[str, Any]:
    """For each interval, the p-value at the truth and then its length at each level."""
    twostep, cue, et = panel.estimate(y, ("twostep", "cue", "et")).values()
    wald = {
        "Two-step, Wald": twostep,
        "Two-step, Windmeijer": gj.with_se(twostep, "windmeijer"),
        "ET, Wald": et,
        "ET, many": gj.with_se(et, "many"),
        "CUE, many": gj.with_se(cue, "many"),
    }
    figures = {}
    for name, result in wald.items():
        widths = [jnp.diff(result.conf_int(level))[0, 0] for level in LEVELS]
        figures[name] = jnp.array([gj.wald_test(result, TRUTH).pvalue, *widths])

    near, far = (COARSE, 2) if len(et.moment_names) >= MANY_MOMENTS else (FINE, 40)
    widths = ratio_lengths(et, grid(et.params, et.std_errors, near, far))
    figures["ET, likelihood ratio"] = jnp.array([gj.distance_test(et, TRUTH).pvalue, *widths])
    points = grid(twostep.params, twostep.std_errors, FINE, 40)
    for name, widths in robust_lengths(twostep, points).items():
        figures[name] = jnp.array([gj.weak_id_test(twostep, TRUTH, statistic=name).pvalue, *widths])
    return figures


def summary(values: np.ndarray) -> dict[str, float]:
    """Replications in which a fit failed are counted and left out."""
    has_failed = np.isnan(values[:, 0])
    pvalues, *widths = values[~has_failed].T
    figures = {"failures": has_failed.sum()}
    for level, width in zip(LEVELS, widths, strict=True):
        figures[f"coverage {level}"] = np.mean(pvalues > 1 - level)
        figures[f"median length {level}"] = np.nanmedian(width)
        figures[f"unbounded {level}"] = np.mean(np.isinf(width))
    return figures | {"no length": np.isnan(widths[0]).sum()}


def main(reps: int = 10_000, *periods: int) -> None:
    for periods_seen in periods or range(3, 12):
        study = panel.study(periods_seen, candidates, seed=0, reps=reps, progress=False)
        rows = {name: summary(draws["value"]) for name, draws in study.draws.items()}
        print(f"\nT = {periods_seen}\n{pd.DataFrame(rows).T.round(4).to_string()}", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
