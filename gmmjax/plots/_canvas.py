"""What the figures share."""

from typing import TYPE_CHECKING, Any

import gmmjax as gj
from gmmjax._errors import import_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes


GUIDE: dict[str, Any] = {"color": "0.35", "linestyle": ":", "linewidth": 1.2}
Z95 = 1.96  # the normal quantile of a two-sided 95% band


def canvas(ax: "Axes | None", height: float = 3.8) -> "Axes":
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    pyplot = import_extra("matplotlib.pyplot", "plot")
    return pyplot.subplots(figsize=(6, height), layout="constrained")[1]


def require(value: object, kind: type, source: str) -> None:
    if not isinstance(value, kind):
        raise gj.InputError(f"This plot takes the output of {source}, not {type(value)}.")
