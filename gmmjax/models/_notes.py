"""Notes that several models add to a summary."""

from collections.abc import Sequence

import numpy as np

from gmmjax._errors import listing
from gmmjax._numerics.collinearity import Straightened


def near_collinearity_note(names: Sequence[str], collinearity: Straightened) -> str:
    """The note that names the instruments which were replaced by their residuals."""
    changed = collinearity.keep & np.tril(collinearity.mixing, -1).any(axis=1)
    return (
        "These instruments are nearly collinear with earlier ones, and enter as their residuals on "
        f"them, which leaves the model the same: {listing(np.array(names)[changed])}."
    )
