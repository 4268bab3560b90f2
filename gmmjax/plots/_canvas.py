"""Axes, labels and styles that the figures share."""

import re
from typing import TYPE_CHECKING, Any

import gmmjax as gj
from gmmjax._errors import import_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes


REFERENCE_LINE: dict[str, Any] = {"color": "0.35", "linestyle": ":", "linewidth": 1.2}
Z95 = 1.96  # the normal quantile of a two-sided 95% band
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def axes_or_new(ax: "Axes | None", height: float = 3.8) -> "Axes":
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    pyplot = import_extra("matplotlib.pyplot", "plot")
    return pyplot.subplots(figsize=(6, height), layout="constrained")[1]


def as_label(name: object) -> str:
    """A user's name, written so that matplotlib shows it as it is spelt.

    The escapes are in the text itself, so they still hold when the user redraws a legend.
    """
    settings = import_extra("matplotlib", "plot").rcParams
    # Only "\n" breaks a line, and fonts have no glyph for the other control characters.
    text = _CONTROL_CHARACTERS.sub(" ", "\n".join(str(name).splitlines()))
    if settings["text.parse_math"]:
        text = text.replace("$", r"\$")
    # A legend leaves out a label that is empty or starts with an underscore.
    return f" {text}" if not text or text.startswith("_") else text


def require_type(value: object, kind: type, source: str) -> None:
    """Refuse an argument of the wrong type, naming the function `source` that makes the right
    one."""
    if not isinstance(value, kind):
        raise gj.InputError(f"This plot takes the output of {source}, not {type(value)}.")
