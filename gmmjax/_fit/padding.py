"""Pad a problem to standard sizes, so that similar ones share a compiled program.

A row of padding has zero weight. In a linear equation, an instrument of padding is a column of
zeros, and so a redundant moment that no weight includes. A regressor of padding is a direction that
least squares leaves at zero, and `Region.padding` says that this is no failure.

Only what a program is given is padded. A result keeps the sample as it was.
"""

import functools
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._covariance.capabilities import for_padded_rows
from gmmjax._estimators.base import Method
from gmmjax._estimators.capabilities import allows_padded_columns, allows_padded_rows
from gmmjax._fit.fitted import Fitted
from gmmjax._inputs.wrappers import IndexEquation
from gmmjax._moments.kinds import FunctionMoments, InstrumentedMoments
from gmmjax._numerics.arrays import extended, float_type, is_traced, replace, rounded_up
from gmmjax._problem import Estimate, Problem
from gmmjax._solvers.region import Region
from gmmjax._tracing import compiling
from gmmjax._tracing.programs import Program, trace
from gmmjax._tracing.switch import shortcuts_are_on
from gmmjax._typing import ErrorForm, PyTree

_Outputs = TypeVar("_Outputs")

_MAX_COPIED = 2**21  # numbers in the data; for more, a copy in every call costs too much
# Up to this many numbers in an evaluation, calls take more time than rows, and the sizes are powers
# of two. Beyond it there are eight sizes to a doubling, which wastes 6% on average.
_MAX_CHEAP_NUMBERS = 2**18
_SIZES_TO_A_DOUBLING = 8

# Columns come in multiples of a step. With few rows, more of them cost next to nothing.
_FEW_ROWS = 8192
_COLUMN_STEP_WITH_FEW_ROWS = 32
_COLUMN_STEP = 8

# The axes of each array that a fit returns, by the name of its field: k for one over the
# parameters, and m for one over the moments. Scalars are not listed.
_AXES = {
    name: axes
    for axes, names in {
        "k": "estimates flat_std_errors first_step theta x spread scale active unidentified "
        "at_bound no_variance",
        "m": "mean mean_moments keep redundant exact thin",
        "kk": "vcov",
        "mk": "jacobian",
        "mm": "weight moment_cov root first_root",
        "": "clusters codes",
    }.items()
    for name in names.split()
}


def _can_be_copied(tree: PyTree) -> bool:
    """Whether NumPy can copy these arrays, and JAX may put the copies where it likes."""
    arrays = [x for x in jax.tree.leaves(tree) if isinstance(x, Array)]
    if is_traced(arrays) or any(x.committed for x in arrays):
        return False
    return not any(jnp.issubdtype(x.dtype, jax.dtypes.extended) for x in arrays)


def _has_same_count_checks(padded: Problem, problem: Problem) -> bool:
    """Whether all that the engine concludes from counts alone is the same for the two."""

    def conclusions(problem: Problem) -> tuple[bool, ...]:
        has_enough_rows = problem.moments.count <= problem.moments.rows
        return problem.may_invert, problem.is_just_identified, has_enough_rows

    return conclusions(padded) == conclusions(problem)


def _standard_rows(moments: FunctionMoments) -> int:
    work: float = moments.count + sum(x.size for x in moments.data) / moments.rows
    if isinstance(moments.program, Program):
        work += moments.program.code.work
    coarse, fine = rounded_up(moments.rows), rounded_up(moments.rows, _SIZES_TO_A_DOUBLING)
    return coarse if coarse * work <= _MAX_CHEAP_NUMBERS else fine


def padded_problem(problem: Problem) -> Problem:
    """The same problem with a standard number of rows, or itself where that cannot be."""
    moments = problem.moments
    if not shortcuts_are_on():
        return problem
    if compiling.is_transformed(problem) or not _can_be_copied((moments, problem.cov)):
        return problem
    if not isinstance(moments, FunctionMoments) or moments.is_whole:
        return problem
    if sum(x.size for x in moments.data) > _MAX_COPIED:
        return problem
    rows = _standard_rows(moments)
    cov = for_padded_rows(problem.cov, rows)
    if cov is None or moments.frequency is not None:
        return problem
    weights = np.ones(moments.rows, float_type()) if moments.weights is None else moments.weights
    # The first row has finite moments if any fit is possible, and its copies count for nothing.
    data = tuple(extended(x, rows, np.asarray(x)[0]) for x in moments.data)
    moments = moments.with_rows({"data": data, "weights": extended(weights, rows)}, rows)
    padded = replace(problem, moments=moments, cov=cov)
    return padded if _has_same_count_checks(padded, problem) else problem


def padded(fitted: Fitted) -> Fitted:
    """A fit with a standard number of rows, for a function whose result has no rows."""
    if not allows_padded_rows(fitted.method) or is_traced(fitted):
        return fitted
    if (problem := padded_problem(fitted.problem)) is fitted.problem:
        return fitted
    cov, shares = (
        for_padded_rows(fitted.estimate.cov, problem.moments.rows),
        fitted.estimate.probabilities,
    )
    if shares is not None:
        shares = extended(shares, problem.cov.sampling.unit_count(problem.moments))
    estimate = replace(fitted.estimate, cov=cov, probabilities=shares)
    return replace(fitted, problem=problem, estimate=estimate)


def padded_checks(columns: tuple[Array, ...], rows: int) -> tuple[Array, ...]:
    """Pad the columns that are only checked for NaN."""
    return tuple(extended(x, rows) for x in columns) if _can_be_copied(columns) else columns


def unpadded(estimate: Estimate, problem: Problem) -> Estimate:
    """The estimate for a problem, from that for its padded form."""
    shares = estimate.probabilities
    if shares is not None:
        shares = jax.device_put(
            np.asarray(shares)[: problem.cov.sampling.unit_count(problem.moments)]
        )
    cov = problem.cov if problem.cov.sampling.has_clusters else estimate.cov
    return replace(estimate, cov=cov, probabilities=shares)


@functools.lru_cache(maxsize=16)
def _linear_program(parameters: int, count: int) -> Program:
    shapes = [(parameters,), (parameters,), (), (count,)]
    arguments = [jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes]
    return trace(IndexEquation.factors, arguments, len(arguments))[0]


def _allows_padded_columns(problem: Problem, method: Method, se: ErrorForm) -> bool:
    is_unrestricted = problem.region.is_unrestricted and problem.moments.basis is None
    is_linear_solve = problem.solver.is_quick and allows_padded_columns(method)
    inverts_hessian = se == "misspecification"  # which padding would make singular
    rank_depends_on_size = float_type() != np.float64
    if inverts_hessian or rank_depends_on_size or problem.handles_degeneracy:
        return False
    return is_unrestricted and is_linear_solve and _can_be_copied(problem.moments)


def with_padded_columns(problem: Problem, method: Method, se: ErrorForm) -> Problem:
    """The problem of a linear `IndexEquation` with standard numbers of columns, or else itself."""
    moments, size = problem.moments, len(problem.start)
    if not (shortcuts_are_on() and _allows_padded_columns(problem, method, se)):
        return problem
    assert isinstance(moments, InstrumentedMoments)
    step = _COLUMN_STEP_WITH_FEW_ROWS if moments.rows <= _FEW_ROWS else _COLUMN_STEP
    parameters = count = -(-size // step) * step
    while not problem.is_just_identified and count < max(moments.count, parameters + 1):
        count += step // 2
    if moments.rows * (parameters + count) > _MAX_COPIED:
        return problem
    x, y, z = moments.data
    moments = replace(
        moments,
        program=_linear_program(parameters, count),
        data=(extended(x, parameters, axis=1), y, extended(z, count, axis=1)),
        count=count,
        equation=(0,) * count,
    )
    region = Region(padding=np.asarray(parameters - size))
    padded = replace(problem, moments=moments, region=region, start=np.zeros(parameters))
    return padded if _has_same_count_checks(padded, problem) else problem


def without_padded_columns(outputs: _Outputs, problem: Problem) -> _Outputs:
    """What a fit with padded columns returned, cut to the sizes of the problem itself."""
    lengths = {"k": len(problem.start), "m": problem.moments.count}
    leaves, structure = jax.tree.flatten_with_path(outputs)
    keys, cut = [], {}  # many fields hold the same array, which is then copied once
    for path, array in leaves:
        axes = _AXES[path[-1].name] if array.ndim else ""
        keys.append((id(array), axes))
        if axes:
            cut[keys[-1]] = np.asarray(array)[tuple(slice(lengths[axis]) for axis in axes)]
    cut = jax.device_put(cut)
    arrays = [cut.get(key, array) for key, (_, array) in zip(keys, leaves, strict=True)]
    return jax.tree.unflatten(structure, arrays)
