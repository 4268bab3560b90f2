"""How well a model fits its moments."""

import math
from typing import TYPE_CHECKING

import numpy as np

import gmmjax as gj
from gmmjax._keywords import checks_keywords
from gmmjax.plots._canvas import REFERENCE_LINE, as_label, axes_or_new, require_type

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MAX_LABELS = 60  # about what a page can hold
_MAX_VECTOR_POINTS = 5000  # more are drawn as an image, to keep a PDF small


@checks_keywords
def moments(result: gj.Result, *, level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
    """Plot the t-ratio of each moment, from `gj.moment_tests`, with a pointwise band of probability
    `level`. A moment that the estimate sets to zero is an open circle.

    Example:
        >>> import gmmjax as gj, numpy as np
        >>> from matplotlib.figure import Figure
        >>> data = np.array([[1.0, 4.0], [2.0, 6.0], [0.0, 5.0], [9.0, 1.0]])
        >>> result = gj.fit(lambda mean, x: x - mean, data, 0)
        >>> len(gj.plots.moments(result, ax=Figure().subplots()).get_yticks())
        2
    """
    table = gj.moment_tests(result).to_frame(level)
    if table["std_error"].isna().any():
        raise gj.InputError("This fit failed, so its moments have no t-ratios. See its `status`.")
    ax = axes_or_new(ax, height=1.4 + 0.22 * min(len(table), _MAX_LABELS))
    rows, has_ratio = np.arange(len(table)), table["stat"].notna().to_numpy()
    if has_ratio.any():
        half_width = ((table["upper"] - table["estimate"]) / table["std_error"])[has_ratio].iloc[0]
        ax.axvspan(-half_width, half_width, color="0.9", linewidth=0)
    ax.axvline(0, **REFERENCE_LINE)
    ax.hlines(rows[has_ratio], 0, table["stat"][has_ratio], color="C0")
    ax.plot(table["stat"][has_ratio], rows[has_ratio], "o", color="C0")
    ax.plot(
        np.zeros(np.sum(~has_ratio)), rows[~has_ratio], "o", color="0.35", markerfacecolor="white"
    )
    label_step = math.ceil(len(table) / _MAX_LABELS)
    ax.set_yticks(rows[::label_step], [as_label(name) for name in table.index[::label_step]])
    ax.set(xlabel=f"t-ratio of the mean moment, with a {100 * level:g}% band")
    ax.set_ylim(len(table) - 0.5, -0.5)
    return ax


@checks_keywords
def probabilities(result: gj.Result, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the implied probability of each row or cluster, as a multiple of their mean. Those of
    zero weight are left out.

    Example:
        >>> import gmmjax as gj, numpy as np
        >>> from matplotlib.figure import Figure
        >>> data = np.array([[1.0, 4.0], [2.0, 6.0], [0.0, 5.0], [9.0, 1.0]])
        >>> result = gj.fit(lambda mean, x: x - mean, data, 0, method="el")
        >>> gj.plots.probabilities(result, ax=Figure().subplots()).get_xlabel()
        'Row'
    """
    require_type(result, gj.Result, "gj.fit")
    if result.probabilities is None or result.probabilities.ndim > 1 or not result.converged:
        raise gj.InputError(
            'Implied probabilities need one converged fit with method="el", "et" or a relative.'
        )
    values = np.asarray(result.probabilities)
    units = np.flatnonzero(values)
    ax = axes_or_new(ax)
    ax.plot(
        units,
        values[units] * len(units),
        ".",
        markersize=4,
        rasterized=len(units) > _MAX_VECTOR_POINTS,
    )
    ax.axhline(1, **REFERENCE_LINE)
    unit = "Row" if result.diagnostics.clusters is None else "Cluster"
    ax.set(xlabel=unit, ylabel="Implied probability / mean probability")
    return ax
