"""Judge collinearity on the columns themselves.

A Gram matrix squares the condition number, and so cannot tell the square of a calendar year from
a combination of the year and a constant. Any column that it shows as nearly collinear is therefore
replaced by its residual on the earlier ones, and measured again. Here that is called
*straightening* the columns.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gmmjax._numerics import tall
from gmmjax._numerics.arrays import namespace
from gmmjax._numerics.linalg import among, independent, residual_maker
from gmmjax._typing import AnyArray, Scalar

# Data often passes through single precision, as it does in Stata's files.
_STORAGE_ERROR = 2.0**-24


class Straightened(NamedTuple):
    """Columns made well conditioned.

    Attributes:
        keep: The columns that are not combinations of earlier ones.
        mixing: A unit lower-triangular matrix. Its row j combines the columns into column j
            itself or, if the earlier ones nearly span that, into its residual on them.
    """

    keep: np.ndarray
    mixing: np.ndarray

    @property
    def is_needed(self) -> bool:
        """Whether some column can be kept only as a residual."""
        return bool(np.tril(self.mixing, -1)[self.keep].any())


def clearly_independent(gram: np.ndarray) -> np.ndarray:
    """The columns whose Gram matrix keeps at least two fifths of the digits when inverted."""
    return independent(gram, rounding=float(np.finfo(gram.dtype).eps) ** 0.6)


def is_nothing(
    lengths: AnyArray, mixing: AnyArray, sizes: AnyArray, is_whole: AnyArray
) -> AnyArray:
    """Whether each combination of some columns is zero, up to rounding in the stored data.

    Args:
        lengths: The length of each combination.
        mixing: Their coefficients, one in each row.
        sizes: The length of each column.
        is_whole: The columns of whole numbers, which storing does not round.
    """
    xp = namespace((lengths, mixing, sizes, is_whole))
    arithmetic = float(np.finfo(sizes.dtype).eps) ** 0.7
    rounding = sizes * xp.where(is_whole, arithmetic, max(arithmetic, _STORAGE_ERROR))
    return lengths**2 <= mixing**2 @ rounding**2


def straighten(gram_of: Callable[[np.ndarray], np.ndarray], is_whole: np.ndarray) -> Straightened:
    """Find the collinear columns, and a better basis for the nearly collinear ones.

    Args:
        gram_of: From a matrix of combinations, one in each row, to the Gram matrix of those
            combinations, computed from the columns.
    """
    mixing = np.eye(len(is_whole))
    gram = gram_of(mixing)
    sizes, keep = np.sqrt(gram.diagonal()), gram.diagonal() > 0
    if not np.isfinite(gram).all():
        return Straightened(np.ones_like(keep), mixing)
    # Each round resolves one more power of a polynomial, so few are ever needed.
    for _ in range(len(keep)):
        clear = clearly_independent(among(gram, keep))
        nearly_collinear = keep & ~clear
        if not nearly_collinear.any():
            break
        # The second regression removes the rounding error of the first (Giraud et al., 2005).
        for _ in range(2):
            mixing[nearly_collinear] = residual_maker(gram, clear)[nearly_collinear] @ mixing
            gram = gram_of(mixing)
        keep &= ~is_nothing(np.sqrt(gram.diagonal()), mixing, sizes, is_whole)
    if Straightened(keep, mixing).is_needed:
        # The errors of the columns and of the Jacobian multiply, so milder cases now matter too.
        eps = float(np.finfo(gram.dtype).eps)
        mildly_collinear = keep & ~independent(gram, keep, rounding=eps**0.3)
        mixing[mildly_collinear] = residual_maker(gram, keep)[mildly_collinear] @ mixing
    return Straightened(keep, mixing)


def straighten_columns(columns: np.ndarray, weights: Scalar = 1.0) -> Straightened:
    """`straighten` for an n × m array."""

    def gram_of(mixing: np.ndarray) -> np.ndarray:
        mixed = columns @ mixing.T if np.tril(mixing, -1).any() else columns
        return np.asarray(tall.products(mixed, weights, mixed))

    is_whole = np.ones(columns.shape[1], bool)
    for block in tall.blocks(len(columns)):
        is_whole &= (columns[block] == np.round(columns[block])).all(axis=0)
        if not is_whole.any():
            break
    return straighten(gram_of, is_whole)
