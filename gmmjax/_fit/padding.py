"""Add rows of zero weight, so that samples of about the same size share a program.

Only what a program is given is padded. A result keeps the sample as it was.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._fit.fitted import Fitted
from gmmjax._moments.kinds import FunctionMoments
from gmmjax._numerics.arrays import extended, float_type, is_traced, replace, rounded_up
from gmmjax._problem import Estimate, Problem
from gmmjax._tracing import compiling
from gmmjax._tracing.programs import Program
from gmmjax._typing import PyTree

MAX_COPIED = 2**21  # numbers in the data; for more, a copy in every call costs too much
# Up to this many numbers in an evaluation, calls take more time than rows, and the sizes are powers
# of two. Beyond it there are eight sizes to a doubling, which wastes 6% on average.
_CHEAP = 2**18
_FINE_SIZES = 8


def is_plain(tree: PyTree) -> bool:
    """Whether NumPy can copy these arrays, and JAX may put the copies where it likes."""
    arrays = [x for x in jax.tree.leaves(tree) if isinstance(x, Array)]
    if is_traced(arrays) or any(x.committed for x in arrays):
        return False
    return not any(jnp.issubdtype(x.dtype, jax.dtypes.extended) for x in arrays)


def decides_alike(padded: Problem, problem: Problem) -> bool:
    """Whether all that the engine concludes from counts alone is the same for the two."""

    def conclusions(problem: Problem) -> tuple[bool, ...]:
        return (
            problem.may_invert,
            problem.is_just_identified,
            problem.moments.count <= problem.moments.rows,
        )

    return conclusions(padded) == conclusions(problem)


def _size(moments: FunctionMoments) -> int:
    work: float = moments.count + sum(x.size for x in moments.data) / moments.rows
    if isinstance(moments.program, Program):
        work += moments.program.code.work
    coarse = rounded_up(moments.rows)
    return coarse if coarse * work <= _CHEAP else rounded_up(moments.rows, _FINE_SIZES)


def padded_problem(problem: Problem) -> Problem:
    """The same problem with a standard number of rows, or itself where that cannot be."""
    moments = problem.moments
    if compiling.is_transformed(problem) or not is_plain((moments, problem.cov)):
        return problem
    if not isinstance(moments, FunctionMoments) or moments.is_whole:
        return problem
    if sum(x.size for x in moments.data) > MAX_COPIED:
        return problem
    rows = _size(moments)
    cov = problem.cov.padded(rows)
    if cov is None or moments.frequency is not None:
        return problem
    weights = np.ones(moments.rows, float_type()) if moments.weights is None else moments.weights
    # The first row has finite moments if any fit is possible, and its copies count for nothing.
    data = tuple(extended(x, rows, np.asarray(x)[0]) for x in moments.data)
    moments = moments.with_rows({"data": data, "weights": extended(weights, rows)}, rows)
    padded = replace(problem, moments=moments, cov=cov)
    return padded if decides_alike(padded, problem) else problem


def padded(fitted: Fitted) -> Fitted:
    """The same for a fit, to be given to a function whose result has no rows."""
    if fitted.method.holds_row_data or is_traced(fitted):
        return fitted
    if (problem := padded_problem(fitted.problem)) is fitted.problem:
        return fitted
    cov, shares = fitted.estimate.cov.padded(problem.moments.rows), fitted.estimate.probabilities
    if shares is not None:
        shares = extended(shares, problem.cov.unit_count(problem.moments))
    estimate = replace(fitted.estimate, cov=cov, probabilities=shares)
    return replace(fitted, problem=problem, estimate=estimate)


def padded_checks(columns: tuple[Array, ...], rows: int) -> tuple[Array, ...]:
    """The columns that are only checked for NaN."""
    return tuple(extended(x, rows) for x in columns) if is_plain(columns) else columns


def unpadded(estimate: Estimate, problem: Problem) -> Estimate:
    """The estimate for a problem, from that for its padded form."""
    shares = estimate.probabilities
    if shares is not None:
        shares = jax.device_put(np.asarray(shares)[: problem.cov.unit_count(problem.moments)])
    cov = problem.cov if problem.cov.has_clusters else estimate.cov
    return replace(estimate, cov=cov, probabilities=shares)
