"""Linear algebra in NumPy, for concrete values. It compiles nothing."""

import jax
import numpy as np

from gmmjax._numerics.arrays import is_traced
from gmmjax._typing import PyTree


def known(tree: PyTree) -> PyTree:
    """Convert each array in a tree that is not traced to a NumPy array."""
    return jax.tree.map(lambda x: x if is_traced(x) else np.asarray(x), tree)


def inverse_cholesky(matrix: np.ndarray) -> np.ndarray:
    """L⁻¹, where LL' is the matrix. A variable to which the earlier ones leave no positive
    variance gets a row of NaN, and the later ones are factorised without it."""
    from scipy.linalg import get_lapack_funcs  # Slow to import, and `fit` never needs it.

    if not matrix.size or not np.isfinite(matrix).all():
        return np.full_like(matrix, np.nan)
    factorise, invert = get_lapack_funcs(("potrf", "trtri"), (matrix,))
    skipped = np.zeros(len(matrix), bool)
    lower, failed_pivot = factorise(matrix, lower=True)
    while failed_pivot:  # LAPACK counts from one
        skipped[failed_pivot - 1] = True
        identity = np.eye(len(matrix), dtype=matrix.dtype)
        rest = np.where(skipped | skipped[:, None], identity, matrix)
        lower, failed_pivot = factorise(rest, lower=True)
    inverse, _ = invert(lower, lower=True)
    inverse[skipped] = np.nan
    return inverse
