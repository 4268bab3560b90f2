"""What the figures share."""

from typing import Any

import gmmjax as gj

GUIDE = {"color": "0.35", "linestyle": ":", "linewidth": 1.2}


def canvas(ax: Any, height: float = 3.8) -> Any:
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib, which comes with gmmjax's 'plot' extra. In a checkout of "
            'gmmjax, run: pip install ".[plot]"'
        ) from error
    return pyplot.subplots(figsize=(6, height), layout="constrained")[1]


def require(value: Any, kind: type, source: str) -> None:
    if not isinstance(value, kind):
        raise gj.InputError(f"This plot takes the output of {source}, not {type(value)}.")
