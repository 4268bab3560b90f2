"""Separation: regressors that predict a count of zero, or a binary outcome, without error.

An outcome at an end of its range is fitted only as the index x'b goes to infinity. If some
direction moves the index of such rows that way and leaves all other rows unchanged, the fit
improves along it for ever (Albert and Anderson, 1984; Santos Silva and Tenreyro, 2010).
"""

from typing import NamedTuple

import numpy as np

from gmmjax._numerics import least_squares

# For an index whose mean square is about one. It is above the linear program's own tolerance.
_TOLERANCE = 1e-6
_CONSTRAINTS_PER_ROUND = 200  # the most violated rows that join the linear program at a time


class Separation(NamedTuple):
    columns: np.ndarray  # the regressors that take part
    rows: np.ndarray  # the rows that they predict


def _nonnegative_combination(margins: np.ndarray) -> np.ndarray | None:
    """A combination of these orthonormal columns that is nowhere negative, if there is one.

    A linear program maximises its sum. Few of the rows' constraints bind, so they are added only
    as they are violated.
    """
    from scipy.optimize import linprog  # Slow to import.

    scaled = margins * len(margins) ** 0.5
    totals, is_imposed = scaled.sum(axis=0), np.zeros(len(scaled), bool)
    while True:
        imposed = scaled[is_imposed]
        best = linprog(-totals, A_ub=-imposed, b_ub=np.zeros(len(imposed)), bounds=(-1, 1))
        # With a coefficient of ±1 the squares add up to at least n, and so the values to √n.
        if not best.success or -best.fun < len(scaled) ** 0.5 / 2:
            return None
        values = np.where(is_imposed, 0, scaled @ best.x)
        if values.min() > -_TOLERANCE:
            return np.asarray(best.x)
        is_imposed[np.argsort(values)[:_CONSTRAINTS_PER_ROUND]] = True


def _separating_combination(x: np.ndarray, side: np.ndarray) -> Separation | None:
    """Find a linear combination of the regressors that separates, if there is one."""
    keep, mixing = least_squares.straightened(x[side == 0], 1.0)
    null_directions = mixing[~keep]  # the directions that move no row inside the range
    if not len(null_directions):
        return None
    margins = (x @ null_directions.T * side[:, None])[side != 0]
    margin_space = least_squares.span(margins, 1.0, is_whole=np.ones(len(null_directions), bool))
    if not margin_space.keep.any():
        return None
    combination = _nonnegative_combination(np.asarray(margin_space.basis[:, margin_space.keep]))
    if combination is None:
        return None
    direction = combination @ margin_space.mixing[margin_space.keep] @ null_directions
    index = x @ direction * side
    contributions = np.abs(direction) * np.abs(x).max(axis=0)
    return Separation(contributions > _TOLERANCE * index.max(), index > _TOLERANCE * index.max())


def find(x: np.ndarray, side: np.ndarray, allowed: np.ndarray) -> Separation | None:
    """Find the regressors that each separate alone or, if none does, a minimal set that separates
    together.

    Args:
        side: For each row, -1 at the bottom of the outcome's range, 1 at its top, and else 0.
        allowed: The columns of x to consider.
    """
    if not side.any() or not allowed.any():
        return None
    signs = np.sign(x)
    agrees = (signs == 0) | (signs == side[:, None])
    opposes = (signs == 0) | (signs == -side[:, None])
    separates_alone = allowed & signs.any(axis=0) & (agrees.all(axis=0) | opposes.all(axis=0))
    if separates_alone.any():
        return Separation(separates_alone, signs[:, separates_alone].any(axis=1))

    def search_among(columns: np.ndarray) -> Separation | None:
        separation = _separating_combination(x[:, columns], side) if columns.any() else None
        if separation is None:
            return None
        involved = np.zeros_like(columns)
        involved[columns] = separation.columns
        return separation._replace(columns=involved)

    smallest = search_among(allowed)
    if smallest is None:
        return None
    for j in np.flatnonzero(smallest.columns)[::-1]:
        if smallest.columns[j]:
            smallest = search_among(smallest.columns & (np.arange(len(allowed)) != j)) or smallest
    return smallest
