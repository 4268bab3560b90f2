"""Separation: regressors that predict a count of zero, or a binary outcome, without error.

An outcome at an end of its range is fitted only as the index x'b goes to infinity. If some
direction moves the index of such rows that way and leaves all other rows still, the fit improves
along it for ever (Albert and Anderson, 1984; Santos Silva and Tenreyro, 2010).
"""

from typing import NamedTuple

import numpy as np

from gmmjax._numerics import least_squares

_SLACK = 1e-6  # in an index whose mean square is about one; above the linear program's own
_ROWS_AT_A_TIME = 200


class Separation(NamedTuple):
    columns: np.ndarray  # the regressors that take part
    rows: np.ndarray  # the rows that they predict


def _one_sided(margins: np.ndarray) -> np.ndarray | None:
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
        if values.min() > -_SLACK:
            return np.asarray(best.x)
        is_imposed[np.argsort(values)[:_ROWS_AT_A_TIME]] = True


def _by_combination(x: np.ndarray, side: np.ndarray) -> Separation | None:
    keep, mixing = least_squares.straightened(x[side == 0], 1.0)
    still = mixing[~keep]  # the directions that move no row inside the range
    if not len(still):
        return None
    margins = (x @ still.T * side[:, None])[side != 0]
    moves = least_squares.span(margins, 1.0, is_whole=np.ones(len(still), bool))
    combination = _one_sided(np.asarray(moves.basis[:, moves.keep])) if moves.keep.any() else None
    if combination is None:
        return None
    direction = combination @ moves.mixing[moves.keep] @ still
    index = x @ direction * side
    parts = np.abs(direction) * np.abs(x).max(axis=0)
    return Separation(parts > _SLACK * index.max(), index > _SLACK * index.max())


def find(x: np.ndarray, side: np.ndarray, allowed: np.ndarray) -> Separation | None:
    """The regressors that separate on their own or, failing any, a smallest set that does.

    Args:
        side: For each row, -1 at the bottom of the outcome's range, 1 at its top, and else 0.
        allowed: The columns of x to consider.
    """
    if not side.any() or not allowed.any():
        return None
    signs = np.sign(x)
    agrees = (signs == 0) | (signs == side[:, None])
    opposes = (signs == 0) | (signs == -side[:, None])
    alone = allowed & signs.any(axis=0) & (agrees.all(axis=0) | opposes.all(axis=0))
    if alone.any():
        return Separation(alone, signs[:, alone].any(axis=1))

    def among(columns: np.ndarray) -> Separation | None:
        separation = _by_combination(x[:, columns], side) if columns.any() else None
        if separation is None:
            return None
        involved = np.zeros_like(columns)
        involved[columns] = separation.columns
        return separation._replace(columns=involved)

    smallest = among(allowed)
    if smallest is None:
        return None
    for j in np.flatnonzero(smallest.columns)[::-1]:
        if smallest.columns[j]:
            smallest = among(smallest.columns & (np.arange(len(allowed)) != j)) or smallest
    return smallest
