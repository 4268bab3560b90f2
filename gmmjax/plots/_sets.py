"""Criteria and p-values as functions of one or two parameters."""

from typing import Any

import numpy as np

import gmmjax as gj
from gmmjax._typing import SetStatistic
from gmmjax.plots._canvas import GUIDE, canvas, require


def _legend(ax: Any) -> None:
    ax.legend(frameon=False, fontsize="small", ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))


def _curve(ax: Any, found: gj.ConfidenceSet, values: np.ndarray, label: str) -> None:
    (grid,) = found.grid
    ax.plot(grid, np.where(np.isfinite(values), values, np.nan))
    name = f"{100 * found.level:g}% set" + ("" if found.is_bounded else ", unbounded")
    for i, interval in enumerate(found.intervals):
        shown = np.clip(interval, grid[0], grid[-1])
        ax.axvspan(*shown, alpha=0.15, linewidth=0, label=None if i else name)
    if found.is_empty:
        ax.plot([], [], " ", label=f"The {name} is empty")
    ax.axvline(found.estimates[0], color="0.2", linewidth=0.8, label="Estimate")
    ax.set(xlabel=found.names[0], ylabel=label, xlim=(grid[0], grid[-1]))


def _surface(ax: Any, found: gj.ConfidenceSet, values: np.ndarray, levels: Any, label: str) -> None:
    from scipy.special import ndtri

    filled = ax.contourf(*found.grid, np.ma.masked_invalid(values.T), levels, cmap="Blues")
    ax.figure.colorbar(filled, ax=ax, label=label, format="%.3g")
    name, size = f"{100 * found.level:g}% set", 1 - found.level
    if np.nanmin(found.pvalues) < size < np.nanmax(found.pvalues):
        # On the scale of a z ratio the surface is nearly straight between grid points.
        ratios = ndtri(np.clip(found.pvalues.T, 1e-300, 1) / 2)
        ax.contour(*found.grid, ratios, [ndtri(size / 2)], colors="C3", linestyles="solid")
    if found.is_empty:
        name = f"The {name} is empty"
    ax.plot([], [], color="C3", label=name + ("" if found.is_bounded else ", unbounded"))
    ax.plot(*found.estimates, "+", color="C3", markersize=9, label="Estimate")
    ax.set(xlabel=found.names[0], ylabel=found.names[1])


def criterion(
    result: gj.Result,
    parameters: Any,
    *,
    statistic: SetStatistic = "distance",
    level: float = 0.95,
    points: int | None = None,
    ax: Any = None,
) -> Any:
    """The criterion's profile in one parameter, or its contours in two, with the confidence set.

    The other parameters are concentrated out. By default it shows the rise of the result's own
    criterion above its minimum; `statistic="s"` shows the continuously updated criterion, after
    any method. The arguments are those of `gj.confidence_set`.

    Example:
        >>> import gmmjax as gj
        >>> from matplotlib.figure import Figure
        >>> result = gj.fit(lambda mean, x: x - mean, [1.0, 2.0, 6.0], 0)
        >>> gj.plots.criterion(result, "theta", statistic="s", ax=Figure().subplots()).get_xlabel()
        'theta'
    """
    found = gj.confidence_set(result, parameters, statistic=statistic, level=level, points=points)
    ax, label = canvas(ax), f"{found.test} statistic"
    if len(found.names) == 1:
        _curve(ax, found, found.stats, label)
        ax.set_ylim(bottom=0)
    else:
        # A criterion grows as a square, so equal steps in its root give evenly spaced contours.
        roots = np.sqrt(found.stats[np.isfinite(found.stats)])
        _surface(ax, found, found.stats, np.linspace(0, roots.max(), 13) ** 2, label)
    _legend(ax)
    return ax


def pvalues(confidence_set: gj.ConfidenceSet, *, ax: Any = None) -> Any:
    """The p-value of each parameter value, with the set that is not rejected.

    Example:
        >>> import gmmjax as gj
        >>> from matplotlib.figure import Figure
        >>> result = gj.fit(lambda mean, x: x - mean, [1.0, 2.0, 6.0], 0)
        >>> found = gj.confidence_set(result, "theta", statistic="s", level=0.8)
        >>> gj.plots.pvalues(found, ax=Figure().subplots()).get_ylabel()
        'p-value, Stock-Wright S test'
    """
    require(confidence_set, gj.ConfidenceSet, "gj.confidence_set")
    ax, found, label = canvas(ax), confidence_set, f"p-value, {confidence_set.test}"
    if len(found.names) == 1:
        _curve(ax, found, found.pvalues, label)
        ax.axhline(1 - found.level, **GUIDE)
        ax.set_ylim(0, 1.02)
    else:
        _surface(ax, found, found.pvalues, np.linspace(0, 1, 11), label)
    _legend(ax)
    return ax
