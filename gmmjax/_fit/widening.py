"""Add columns of zeros to a linear equation, so that its specifications share a program.

A spare instrument is a redundant moment, which no weight includes. A spare regressor is a direction
that least squares leaves at zero, and `Region.padding` says that this is no failure.
"""

import functools
from typing import TypeVar

import jax
import numpy as np

from gmmjax._estimators.base import Method
from gmmjax._fit import padding
from gmmjax._inputs.wrappers import IndexEquation
from gmmjax._moments.kinds import InstrumentedMoments
from gmmjax._numerics.arrays import extended, float_type, replace
from gmmjax._problem import Problem
from gmmjax._solvers.region import Region
from gmmjax._tracing.programs import Program, trace
from gmmjax._typing import ErrorForm

_Tree = TypeVar("_Tree")

# The columns come in multiples of these. With few rows, spare ones cost next to nothing.
_WIDE_STEP, _NARROW_STEP = 32, 8
_FEW_ROWS = 8192


@functools.lru_cache(maxsize=16)
def _program(parameters: int, count: int) -> Program:
    shapes = [(parameters,), (parameters,), (), (count,)]
    arguments = [jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes]
    return trace(IndexEquation.factors, arguments, len(arguments))[0]


def _is_suitable(problem: Problem, method: Method, se: ErrorForm) -> bool:
    """Misspecification errors invert a Hessian, and in float32 the rule of rank reads the size."""
    is_plain = problem.region.is_everything and problem.moments.basis is None
    is_solve = (
        problem.solver.is_quick and method.allows_spare_columns and not problem.handles_degeneracy
    )
    return is_plain and is_solve and se != "misspecification" and float_type() == np.float64


def widened(problem: Problem, method: Method, se: ErrorForm) -> Problem:
    """The problem of a linear `IndexEquation` with standard numbers of columns, or else itself."""
    moments, size = problem.moments, len(problem.start)
    if not _is_suitable(problem, method, se) or not padding.is_plain(moments):
        return problem
    assert isinstance(moments, InstrumentedMoments)
    step = _WIDE_STEP if moments.rows <= _FEW_ROWS else _NARROW_STEP
    parameters = count = -(-size // step) * step
    while not problem.is_just_identified and count < max(moments.count, parameters + 1):
        count += step // 2
    if moments.rows * (parameters + count) > padding.MAX_COPIED:
        return problem
    x, y, z = moments.data
    moments = replace(
        moments,
        program=_program(parameters, count),
        data=(extended(x, parameters, axis=1), y, extended(z, count, axis=1)),
        count=count,
        equation=(0,) * count,
    )
    region = Region(padding=np.asarray(parameters - size))
    wide = replace(problem, moments=moments, region=region, start=np.zeros(parameters))
    return wide if padding.decides_alike(wide, problem) else problem


def narrowed(results: _Tree, wide: Problem, problem: Problem) -> _Tree:
    """What a fit gave, without the spare columns. No other axis is as long as those."""
    lengths = {len(wide.start): len(problem.start), wide.moments.count: problem.moments.count}

    arrays, structure = jax.tree.flatten(results)
    # Many of the arrays are one and the same.
    cut = {
        id(x): np.asarray(x)[tuple(slice(lengths.get(length)) for length in x.shape)]
        for x in arrays
        if not lengths.keys().isdisjoint(x.shape)
    }
    cut = jax.device_put(cut)
    return jax.tree.unflatten(structure, [cut.get(id(x), x) for x in arrays])
