"""Numbers as text."""

import numpy as np

from gmmjax._errors import listing
from gmmjax._typing import Scalar


def format_number(value: Scalar, digits: int = 5) -> str:
    """A number or a few as text: whole ones in full, and NaN as a full stop."""
    values = np.ravel(value)
    if len(values) != 1:
        return listing(format_number(x, digits) for x in values)
    x = float(values[0])
    if not np.isfinite(x):
        return "." if np.isnan(x) else str(x)
    return f"{x:,.0f}" if x == round(x) and abs(x) < 1e15 else f"{x:.{digits}g}"


def format_estimate(value: Scalar, digits: int = 5) -> str:
    """An estimate, with its trailing zeros, so that a column shows one precision."""
    x = float(value)
    return f"{x:#.{digits}g}".replace(".e", "e").rstrip(".") if np.isfinite(x) else format_number(x)
