"""Which moments enter an estimated weight."""

import jax.numpy as jnp
from jax import Array

from gmmjax._covariance.robust import Robust
from gmmjax._estimators import weight_matrices
from gmmjax._numerics.arrays import all_finite
from gmmjax._numerics.linalg import independent
from gmmjax._problem import Problem


def is_possible(problem: Problem) -> bool:
    """With more moments than rows, some repeat others in any sample."""
    return problem.moments.count <= problem.moments.rows


def not_collinear(instruments: Array | None, keep: Array) -> Array:
    """Those moments in `keep` whose instruments, given as Z'Z/n, do not repeat earlier ones."""
    return keep if instruments is None else keep & independent(instruments)


def usable_moments(problem: Problem) -> Array:
    """The moments that are worth keeping, as far as can be told before any estimate."""
    instruments = weight_matrices.instrument_matrix(problem.moments, problem.start)
    return not_collinear(instruments, jnp.ones(problem.moments.count, bool))


def screened(problem: Problem, theta: Array, keep: Array) -> Array:
    """Those moments in `keep` that are not combinations of earlier ones at θ."""
    cov = problem.cov if problem.cov.shows_redundancy else Robust()
    gram = cov.estimate(problem.moments, theta)
    return keep & (independent(gram * (keep & keep[:, None])) | ~all_finite(gram))
