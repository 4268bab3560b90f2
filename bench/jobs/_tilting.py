"""EL and ET in NumPy, for moments with derivatives written by hand. It has no safeguards."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_factor, cho_solve

# θ -> the m × n moments, and a function from weights on the rows to the m × k weighted Jacobian.
Model = Callable[[np.ndarray], tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]]

_MAX_STEPS = 100
_SETTLED = 1e-12  # the square of a step, in standard errors


def _two_step(model: Model, theta: np.ndarray) -> np.ndarray:
    """A rough estimate to start from: a few Gauss-Newton steps under each weight."""
    g, jacobian_of = model(theta)
    weight, even = np.eye(len(g)), np.full(g.shape[1], 1 / g.shape[1])
    for steps in (4, 2):
        for _ in range(steps):
            jacobian = jacobian_of(even)
            selection = jacobian.T @ weight
            theta = theta - np.linalg.solve(selection @ jacobian, selection @ (g @ even))
            g, jacobian_of = model(theta)
        weight = np.linalg.inv(g @ g.T)
    return theta


def fit(model: Model, start: np.ndarray, *, is_exponential: bool) -> tuple[np.ndarray, np.ndarray]:
    """The estimate and its efficient errors, by Gauss-Newton steps on θ and λ together."""
    theta = _two_step(model, start)
    multipliers = np.zeros(len(model(theta)[0]))
    for _ in range(_MAX_STEPS):
        g, jacobian_of = model(theta)
        index = multipliers @ g
        if not is_exponential and index.max() >= 1:
            multipliers /= 2
            continue
        tilt = np.exp(index) if is_exponential else 1 / (1 - index)
        scaled = g * (np.sqrt(tilt) if is_exponential else tilt)
        score, jacobian = g @ tilt, jacobian_of(tilt)
        factor = cho_factor(scaled @ scaled.T, check_finite=False)
        solved = cho_solve(factor, np.column_stack([score, jacobian]), check_finite=False)
        information = jacobian.T @ solved[:, 1:]
        move = np.linalg.solve(information, jacobian.T @ (multipliers - solved[:, 0]))
        step = -solved[:, 0] - solved[:, 1:] @ move
        theta, multipliers = theta + move, multipliers + step
        if move @ information @ move + np.sum((step @ scaled) ** 2) < _SETTLED:
            break
    information = jacobian.T @ np.linalg.solve((g * tilt) @ g.T, jacobian)
    return theta, np.sqrt(np.diag(np.linalg.inv(information)) * tilt.mean())
