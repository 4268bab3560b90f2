"""JAX's matrix products, factorisations and Fourier transforms, in NumPy.

Where NumPy raises for a matrix that has no factor, JAX gives NaN. Stacks of matrices, of which
only some may fail, are left to XLA.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import lax
from jax.extend import core

from gmmjax._tracing.interpreter.operations import (
    Builder,
    Operation,
    Value,
    operand_shape,
    operand_type,
    result_shape,
    result_type,
)
from gmmjax._tracing.jaxprs import shape_of


class _Factor(NamedTuple):
    """Turns an operand of a product into a matrix, or a stack of them."""

    order: tuple[int, ...]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, shape: tuple[int, ...], *groups: Sequence[int]) -> "_Factor":
        order = tuple(axis for group in groups for axis in group)
        return cls(order, tuple(math.prod(shape[axis] for axis in group) for group in groups))


def _product(
    multiply: Operation, left: _Factor, right: _Factor, shape: tuple[int, ...], x: Value, y: Value
) -> Value:
    x = x.transpose(left.order).reshape(left.shape)
    y = y.transpose(right.order).reshape(right.shape)
    return multiply(x, y).reshape(shape)


def _dot(equation: core.JaxprEqn) -> Operation | None:
    if np.result_type(operand_type(equation), operand_type(equation, 1)) != result_type(equation):
        return None
    if isinstance(equation.params["precision"], lax.DotAlgorithm | lax.DotAlgorithmPreset):
        return None  # which may round the operands first
    summed, stacked = equation.params["dimension_numbers"]
    shapes = operand_shape(equation), operand_shape(equation, 1)
    free = [
        [axis for axis in range(len(shape)) if axis not in (*summed[side], *stacked[side])]
        for side, shape in enumerate(shapes)
    ]
    left = _Factor.of(shapes[0], stacked[0], free[0], summed[0])
    right = _Factor.of(shapes[1], stacked[1], summed[1], free[1])
    # With nothing to add up, `matmul` would make a call to BLAS for each pair of numbers.
    multiply = np.multiply if left.shape[-1] == 1 else np.matmul
    return partial(_product, multiply, left, right, result_shape(equation))


def _or_nan(
    operation: Operation, shapes: list[tuple[int, ...]], is_list: bool, *matrices: Value
) -> Value:
    try:
        return operation(*matrices)
    except np.linalg.LinAlgError:
        results = [np.full(shape, np.nan, matrices[0].dtype) for shape in shapes]
        return results if is_list else results[0]


def _of_one_matrix(operation: Operation, equation: core.JaxprEqn) -> Operation | None:
    if len(operand_shape(equation)) > 2 or operand_type(equation).kind != "f":
        return None
    shapes = [shape_of(x).shape for x in equation.outvars]
    return partial(_or_nan, operation, shapes, equation.primitive.multiple_results)


def _cholesky(matrix: Value) -> Value:
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return np.tril(np.full_like(matrix, np.nan))


def _solved(lower: bool, transposed: bool, matrix: Value, right: Value) -> Value:
    """`solve` is back substitution for an upper triangle, in which it never pivots."""
    if transposed:
        matrix, lower = matrix.T, not lower
    if lower:
        return _solved(False, False, matrix[::-1, ::-1], right[::-1])[::-1]
    return np.linalg.solve(np.triu(matrix), right)


def _triangular_solve(equation: core.JaxprEqn) -> Operation | None:
    parameters = equation.params
    if parameters["unit_diagonal"] or not parameters["left_side"]:
        return None
    return _of_one_matrix(
        partial(_solved, parameters["lower"], parameters["transpose_a"]), equation
    )


def _singular(full: bool, matrix: Value) -> list[Value]:
    left, values, right = np.linalg.svd(matrix, full)
    return [values, left, right]


def _svd(equation: core.JaxprEqn) -> Operation | None:
    parameters = equation.params
    if not parameters["compute_uv"] or parameters["subset_by_index"] is not None:
        return None
    return _of_one_matrix(partial(_singular, parameters["full_matrices"]), equation)


def _symmetric(lower: bool, matrix: Value) -> list[Value]:
    values, vectors = np.linalg.eigh(matrix, "L" if lower else "U")
    return [vectors, values]


def _eigh(equation: core.JaxprEqn) -> Operation | None:
    if equation.params["subset_by_index"] is not None:
        return None
    return _of_one_matrix(partial(_symmetric, equation.params["lower"]), equation)


def _fft(equation: core.JaxprEqn) -> Operation | None:
    transforms: dict[lax.FftType, Operation] = {
        lax.FftType.RFFT: np.fft.rfft,
        lax.FftType.IRFFT: np.fft.irfft,
        lax.FftType.FFT: np.fft.fft,
        lax.FftType.IFFT: np.fft.ifft,
    }
    lengths = equation.params["fft_lengths"]
    if len(lengths) != 1:
        return None
    return partial(transforms[equation.params["fft_type"]], n=lengths[0])


BUILDERS: dict[str, Builder] = {
    "dot_general": _dot,
    "cholesky": partial(_of_one_matrix, _cholesky),
    "triangular_solve": _triangular_solve,
    "svd": _svd,
    "eigh": _eigh,
    "fft": _fft,
}
