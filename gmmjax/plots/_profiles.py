"""Criteria and p-values as functions of one or two parameters."""

from typing import TYPE_CHECKING

import numpy as np

import gmmjax as gj
from gmmjax._keywords import checks_keywords
from gmmjax._typing import Names, SetStatistic
from gmmjax.plots._canvas import REFERENCE_LINE, as_label, axes_or_new, require_type

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MIN_PVALUE = 1e-300  # keeps the z ratio finite where a p-value underflows


def _add_legend(ax: "Axes") -> None:
    ax.legend(frameon=False, fontsize="small", ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))


def _draw_curve(
    ax: "Axes", confidence_set: gj.ConfidenceSet, values: np.ndarray, label: str
) -> None:
    """Draw `values` against one parameter, and shade the confidence set."""
    (grid,) = confidence_set.grid
    ax.plot(grid, np.where(np.isfinite(values), values, np.nan))
    name = f"{100 * confidence_set.level:g}% set"
    if not confidence_set.is_bounded:
        name += ", unbounded"
    for i, interval in enumerate(confidence_set.intervals):
        shown = np.clip(interval, grid[0], grid[-1])
        ax.axvspan(*shown, alpha=0.15, linewidth=0, label=None if i else name)
    if confidence_set.is_empty:
        ax.plot([], [], " ", label=f"The {name} is empty")
    ax.axvline(confidence_set.estimates[0], color="0.2", linewidth=0.8, label="Estimate")
    ax.set(xlabel=as_label(confidence_set.names[0]), ylabel=label, xlim=(grid[0], grid[-1]))


def _draw_contours(
    ax: "Axes", confidence_set: gj.ConfidenceSet, values: np.ndarray, levels: np.ndarray, label: str
) -> None:
    """Draw the contours of `values` in two parameters, and the boundary of the confidence set."""
    from scipy.special import ndtri

    filled = ax.contourf(*confidence_set.grid, np.ma.masked_invalid(values.T), levels, cmap="Blues")
    ax.figure.colorbar(filled, ax=ax, label=label, format="%.3g")
    name, size = f"{100 * confidence_set.level:g}% set", 1 - confidence_set.level
    if np.nanmin(confidence_set.pvalues) < size < np.nanmax(confidence_set.pvalues):
        # On the scale of a z ratio the surface is nearly straight between grid points.
        ratios = ndtri(np.clip(confidence_set.pvalues.T, _MIN_PVALUE, 1) / 2)
        ax.contour(*confidence_set.grid, ratios, [ndtri(size / 2)], colors="C3", linestyles="solid")
    if confidence_set.is_empty:
        name = f"The {name} is empty"
    ax.plot([], [], color="C3", label=name + ("" if confidence_set.is_bounded else ", unbounded"))
    ax.plot(*confidence_set.estimates, "+", color="C3", markersize=9, label="Estimate")
    ax.set(xlabel=as_label(confidence_set.names[0]), ylabel=as_label(confidence_set.names[1]))


@checks_keywords
def criterion(
    result: gj.Result,
    parameters: Names,
    *,
    statistic: SetStatistic = "distance",
    level: float = 0.95,
    points: int | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the criterion's profile in one parameter, or its contours in two, with the confidence
    set.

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
    confidence_set = gj.confidence_set(
        result, parameters, statistic=statistic, level=level, points=points
    )
    ax = axes_or_new(ax)
    label = f"{confidence_set.test} statistic"
    if len(confidence_set.names) == 1:
        _draw_curve(ax, confidence_set, confidence_set.stats, label)
        ax.set_ylim(bottom=0)
    else:
        # A criterion grows as a square, so equal steps in its root give evenly spaced contours.
        roots = np.sqrt(confidence_set.stats[np.isfinite(confidence_set.stats)])
        _draw_contours(
            ax, confidence_set, confidence_set.stats, np.linspace(0, roots.max(), 13) ** 2, label
        )
    _add_legend(ax)
    return ax


@checks_keywords
def pvalues(confidence_set: gj.ConfidenceSet, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the p-value of each parameter value, with the set that is not rejected.

    Example:
        >>> import gmmjax as gj
        >>> from matplotlib.figure import Figure
        >>> result = gj.fit(lambda mean, x: x - mean, [1.0, 2.0, 6.0], 0)
        >>> accepted = gj.confidence_set(result, "theta", statistic="s", level=0.8)
        >>> gj.plots.pvalues(accepted, ax=Figure().subplots()).get_ylabel()
        'p-value, Stock-Wright S test'
    """
    require_type(confidence_set, gj.ConfidenceSet, "gj.confidence_set")
    ax = axes_or_new(ax)
    label = f"p-value, {confidence_set.test}"
    if len(confidence_set.names) == 1:
        _draw_curve(ax, confidence_set, confidence_set.pvalues, label)
        ax.axhline(1 - confidence_set.level, **REFERENCE_LINE)
        ax.set_ylim(0, 1.02)
    else:
        _draw_contours(ax, confidence_set, confidence_set.pvalues, np.linspace(0, 1, 11), label)
    _add_legend(ax)
    return ax
