"""Replace nearly collinear moments, such as those of a year and its square, by better ones.

The estimators form S and Z'Z, which squares the condition number. A direct call that meets such
moments measures them on the rows, and fits their residuals on the earlier moments in their place.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._estimators import weight_matrices
from gmmjax._moments.base import Basis, Moments
from gmmjax._moments.kinds import as_instrumented
from gmmjax._moments.views import mixed
from gmmjax._numerics.collinearity import clearly_independent, straighten
from gmmjax._problem import Problem
from gmmjax._tracing import compiling


def may_need_basis(problem: Problem, moment_cov: Array) -> bool:
    """Whether S, from a first attempt, suggests that the moments are nearly collinear."""
    if not problem.dimension <= problem.moments.count <= problem.moments.rows:
        return False
    with np.errstate(invalid="ignore"):  # S is infinite if the moments overflowed
        return not clearly_independent(np.asarray(moment_cov)).all()


@compiling.jit
def _gram(columns: Moments, theta: Array, mixing: Array) -> tuple[Array, Array]:
    return mixed(columns, mixing).gram(theta), weight_matrices.is_whole(columns, theta)


def better_basis(problem: Problem, theta: Array) -> Basis | None:
    """The basis to fit in, or `None` if the user's own will do."""
    columns, products = problem.moments, as_instrumented(problem.moments)
    together = np.array(True)
    if products is not None:
        columns = weight_matrices.instruments_of(products)
        together = products.membership @ products.membership.T

    def gram_of(mixing: np.ndarray) -> np.ndarray:
        return np.asarray(_gram(columns, theta, mixing.astype(theta.dtype))[0]) * together

    identity = np.eye(columns.count, dtype=theta.dtype)
    straightened = straighten(gram_of, np.asarray(_gram(columns, theta, identity)[1]))
    if not straightened.is_needed:
        return None
    keep, mixing = straightened
    if products is None:
        # These moments may repeat others at this θ alone, so the screen decides on them.
        forward = mixing = np.where(keep[:, None], mixing, identity)
    else:
        forward = mixing * keep[:, None]
    return Basis(jnp.asarray(forward, float), jnp.asarray(_inverse(mixing), float))


def _inverse(mixing: np.ndarray) -> np.ndarray:
    from scipy.linalg import solve_triangular  # Slow to import, and seldom needed.

    return solve_triangular(mixing, np.eye(len(mixing)), lower=True, unit_diagonal=True)
