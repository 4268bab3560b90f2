"""JAX's operations on single elements and along an axis, in NumPy."""

import importlib
from functools import partial

import numpy as np
from jax import lax
from jax.extend import core

from gmmjax._tracing.interpreter.operations import (
    Builder,
    Operation,
    Value,
    always,
    operand_shape,
    operand_type,
    result_type,
    without_subnormals,
)


def _rsqrt(x: Value) -> Value:
    return 1 / np.sqrt(x)


def _logistic(x: Value) -> Value:
    return 1 / (1 + np.exp(-x))


def _complex(real: Value, imaginary: Value) -> Value:
    """Multiplying by i would turn an infinite part into NaN."""
    result = np.empty(np.broadcast(real, imaginary).shape, np.result_type(real, np.complex64))
    result.real, result.imag = real, imaginary
    return result


def _clamp(low: Value, x: Value, high: Value) -> Value:
    return np.minimum(np.maximum(x, low), high)


_OF_ANY_TYPE: dict[str, Operation] = {
    "add": np.add,
    "add_any": np.add,
    "sub": np.subtract,
    "neg": np.negative,
    "square": np.square,
    "abs": np.abs,
    "eq": np.equal,
    "ne": np.not_equal,
    "complex": _complex,
    "real": np.real,
    "imag": np.imag,
    "conj": np.conj,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
}
_OF_REALS: dict[str, Operation] = {
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "max": np.maximum,
    "min": np.minimum,
    "clamp": _clamp,
    "sign": np.sign,
    "floor": np.floor,
    "ceil": np.ceil,
    "is_finite": np.isfinite,
    "sqrt": np.sqrt,
    "rsqrt": _rsqrt,
    "cbrt": np.cbrt,
    "exp": np.exp,
    "exp2": np.exp2,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "logistic": _logistic,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
}
_SPECIAL = {
    "erf": "erf",
    "erfc": "erfc",
    "erf_inv": "erfinv",
    "igamma": "gammainc",
    "igammac": "gammaincc",
    "regularized_incomplete_beta": "betainc",
}


def _of_reals(operation: Operation, equation: core.JaxprEqn) -> Operation | None:
    """NumPy would promote operands of two types, and has other rules for complex numbers."""
    types = {operand_type(equation, i) for i in range(len(equation.invars))}
    return operation if len(types) == 1 and types.pop().kind != "c" else None


def _flushed(function: Operation, *operands: Value) -> Value:
    """SciPy does not tell NumPy of an underflow."""
    return without_subnormals(function(*operands))


def _special(name: str, equation: core.JaxprEqn) -> Operation | None:
    # SciPy is slow to import, and few fits need it.
    function = getattr(importlib.import_module("scipy.special"), name)
    return _of_reals(partial(_flushed, function), equation)


def _log_gamma(x: Value) -> Value:
    from scipy.special import gammaln

    return gammaln(np.where(x == -np.inf, np.inf, x))


def _multiply(equation: core.JaxprEqn) -> Operation | None:
    types = {operand_type(equation), operand_type(equation, 1), result_type(equation)}
    return np.multiply if len(types) == 1 else None


def _whole_quotient(x: Value, y: Value) -> Value:
    """Rounded towards zero. In XLA a division by zero sets every bit."""
    return np.where(y == 0, ~np.zeros_like(x), (x - np.fmod(x, y)) // y)


def _whole_remainder(x: Value, y: Value) -> Value:
    return np.where(y == 0, x, np.fmod(x, y))


def _divide(equation: core.JaxprEqn) -> Operation:
    return _whole_quotient if result_type(equation).kind in "iu" else np.divide


def _remainder(equation: core.JaxprEqn) -> Operation:
    return _whole_remainder if result_type(equation).kind in "iu" else np.fmod


def _to_power(exponent: int, x: Value) -> Value:
    """By repeated squaring, as in XLA. `np.power` is many times slower for a negative x."""
    if exponent < 0:
        return 1 / _to_power(-exponent, x)
    if exponent < 2:
        return x if exponent else np.ones_like(x)
    square = np.square(_to_power(exponent // 2, x))
    return square * x if exponent % 2 else square


def _power(equation: core.JaxprEqn) -> Operation | None:
    """The exponent may be an integer, with which NumPy would make float32 a float64."""
    dtype = result_type(equation)
    return partial(np.power, dtype=dtype, casting="unsafe") if dtype.kind == "f" else None


def _round(equation: core.JaxprEqn) -> Operation | None:
    to_even = equation.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
    return np.rint if to_even else None


def _cast(dtype: np.dtype, x: Value) -> Value:
    return x.astype(dtype, copy=False)


def _saturate(dtype: np.dtype, x: Value) -> Value:
    """A float as an integer. NumPy leaves NaN and values out of range undefined."""
    limits = np.iinfo(dtype)
    whole = np.where(np.isnan(x), 0, x).astype(dtype)
    whole = np.where(x >= limits.max, dtype.type(limits.max), whole)
    return np.where(x <= limits.min, dtype.type(limits.min), whole)


def _convert(equation: core.JaxprEqn) -> Operation | None:
    old, new = operand_type(equation), result_type(equation)
    if old.kind == "c" and new.kind != "c":
        return None
    return partial(_saturate if old.kind == "f" and new.kind in "iu" else _cast, new)


def _where(is_second: Value, first: Value, second: Value) -> Value:
    if is_second.ndim == 0 and first.shape == second.shape:
        return second if is_second else first  # no operation changes its operands, so none copies
    return np.where(is_second, second, first)


def _select(equation: core.JaxprEqn) -> Operation | None:
    return _where if len(equation.invars) == 3 else None


def _reduce(ufunc: np.ufunc, equation: core.JaxprEqn) -> Operation | None:
    axes, shape = tuple(equation.params["axes"]), operand_shape(equation)
    if ufunc.identity is None and not all(shape[axis] for axis in axes):
        return None
    return partial(_reduced, ufunc, axes, result_type(equation))


def _reduced(ufunc: np.ufunc, axes: tuple[int, ...], dtype: np.dtype, x: Value) -> Value:
    return ufunc.reduce(x, axes, dtype)


def _position(find: Operation, axis: int, dtype: np.dtype, x: Value) -> Value:
    return find(x, axis).astype(dtype)


def _arg(find: Operation, equation: core.JaxprEqn) -> Operation:
    (axis,) = equation.params["axes"]
    return partial(_position, find, axis, result_type(equation))


def _accumulated(ufunc: np.ufunc, axis: int, reverse: bool, x: Value) -> Value:
    if reverse:
        return np.flip(_accumulated(ufunc, axis, False, np.flip(x, axis)), axis)
    return ufunc.accumulate(x, axis, x.dtype)


def _accumulate(ufunc: np.ufunc, equation: core.JaxprEqn) -> Operation:
    return partial(_accumulated, ufunc, equation.params["axis"], equation.params["reverse"])


def _sorted(axis: int, keys: int, *arrays: Value) -> list[Value]:
    order = np.lexsort(arrays[:keys][::-1], axis)
    return [np.take_along_axis(x, order, axis) for x in arrays]


def _sort(equation: core.JaxprEqn) -> Operation:
    return partial(_sorted, equation.params["dimension"], equation.params["num_keys"])


BUILDERS: dict[str, Builder] = {
    **{name: always(operation) for name, operation in _OF_ANY_TYPE.items()},
    **{name: partial(_of_reals, operation) for name, operation in _OF_REALS.items()},
    **{name: partial(_special, other) for name, other in _SPECIAL.items()},
    "lgamma": partial(_of_reals, _log_gamma),
    "mul": _multiply,
    "div": _divide,
    "rem": _remainder,
    "integer_pow": lambda equation: partial(_to_power, equation.params["y"]),
    "pow": _power,
    "round": _round,
    "convert_element_type": _convert,
    "select_n": _select,
    "reduce_sum": partial(_reduce, np.add),
    "reduce_prod": partial(_reduce, np.multiply),
    "reduce_max": partial(_reduce, np.maximum),
    "reduce_min": partial(_reduce, np.minimum),
    "reduce_and": partial(_reduce, np.bitwise_and),
    "reduce_or": partial(_reduce, np.bitwise_or),
    "argmax": partial(_arg, np.argmax),
    "argmin": partial(_arg, np.argmin),
    "cumsum": partial(_accumulate, np.add),
    "cumprod": partial(_accumulate, np.multiply),
    "cummax": partial(_accumulate, np.maximum),
    "cummin": partial(_accumulate, np.minimum),
    "sort": _sort,
}
