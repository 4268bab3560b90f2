"""Rank, derivatives and minima, for functions whose arguments are of order one."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize

# Relative to a column's length. The square of a calendar year keeps 1e-5 of its length after its
# regression on the year, and a repeated column keeps 1e-15.
NEGLIGIBLE = 1e-9
# Nested central differences lose about as much to truncation as to rounding at this step.
STEP = 1e-4
# In standard errors: the steepest slope at a minimum, and the farthest that one is sought.
FLAT, FAR = 2e-6, 30


class Unsolved(Exception):
    """The problem has no answer that the oracle can vouch for."""


def independent(columns: np.ndarray) -> np.ndarray:
    """Which columns are not combinations of earlier ones."""
    basis, is_new = np.empty((len(columns), 0)), []
    for column in columns.T:
        rest = column - basis @ (basis.T @ column)
        rest = rest - basis @ (basis.T @ rest)
        is_new.append(np.linalg.norm(rest) > NEGLIGIBLE * np.linalg.norm(column))
        if is_new[-1]:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return np.array(is_new, bool)


def span(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the columns."""
    return np.linalg.qr(columns[:, independent(columns)])[0]


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """R with R'R equal to the inverse of the matrix."""
    values, vectors = np.linalg.eigh(matrix)
    if not values[0] > 1e-7 * values[-1]:
        raise Unsolved("a covariance is indefinite or nearly singular")
    return vectors.T / np.sqrt(values)[:, None]


def derivative(function: Callable, point: np.ndarray, step: float = STEP / 10) -> np.ndarray:
    """Central differences, with the argument on the last axis."""
    changes = [function(point + h) - function(point - h) for h in step * np.eye(len(point))]
    return np.stack(changes, axis=-1) / (2 * step)


def second_derivative(function: Callable, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """∂²f(a, b)/∂a∂b'."""

    def gradient(b: np.ndarray) -> np.ndarray:
        return derivative(lambda a: function(a, b), first, STEP)

    return derivative(gradient, second, STEP)


def hessian(function: Callable, point: np.ndarray) -> np.ndarray:
    return second_derivative(lambda a, b: function(a + b), point, 0 * point)


def least_squares(residuals: Callable, start: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The point with the shortest residuals, among `start` plus combinations of `directions`."""
    point = start
    for _ in range(200):
        level = residuals(point)
        slopes = derivative(residuals, point) @ directions
        if not np.isfinite(slopes).all():
            break
        step = directions @ linalg.lstsq(slopes, -level)[0]
        # Gauss-Newton overshoots an exponential mean from afar.
        point = point + step / max(1, 2 * np.linalg.norm(step))
        if np.linalg.norm(step) < 1e-8:
            return point
    raise Unsolved("Gauss-Newton did not converge")


def minimise(criterion: Callable, start: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The same for a criterion on the chi-square scale. A direction is a standard error long."""

    def half(step: np.ndarray) -> float:
        return criterion(start + directions @ step) / 2

    origin = np.zeros(directions.shape[1])
    search = optimize.minimize(
        half, origin, jac=lambda step: derivative(half, step, STEP), options={"gtol": FLAT / 10}
    )
    if not (np.abs(search.jac).max() < FLAT and np.abs(search.x).max() < FAR):
        raise Unsolved("BFGS found no minimum")
    return start + directions @ search.x
