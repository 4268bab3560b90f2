"""Trace a user's function, and turn the usual mistakes into advice."""

import contextlib
import dataclasses
import difflib
import operator
from collections.abc import Iterator, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, errors

from gmmjax._errors import GMMError, InputError, unknown
from gmmjax._inputs import chunks, columns, outputs
from gmmjax._inputs.factors import factors_of
from gmmjax._inputs.parameters import Layout
from gmmjax._inputs.tables import Dataset
from gmmjax._inputs.wrappers import (
    Gradient,
    IndexEquation,
    Instrumented,
    WholeSample,
    sees_whole_sample,
)
from gmmjax._numerics.arrays import float_type
from gmmjax._tracing.analysis import dependence
from gmmjax._tracing.analysis.indices import check_indices
from gmmjax._tracing.programs import Program, trace
from gmmjax._tracing.transforms.autodiff import differentiable
from gmmjax._tracing.transforms.checked_derivatives import with_checked_derivative
from gmmjax._tracing.transforms.custom_rules import rules_of
from gmmjax._tracing.transforms.literals import numbers_as_data
from gmmjax._typing import Column, MomentFunction, ParamsFunction

_Moments: TypeAlias = MomentFunction | Instrumented | WholeSample | Gradient

_WHOLE_SAMPLE = (
    "The moment function seems to be written for the whole sample, but it is called with one "
    "observation at a time. Write it for one observation, or wrap it: gj.WholeSample(function)."
)
_PANDAS_METHODS = ("shift", "values", "iloc", "loc", "diff", "to_numpy", "rolling", "columns")


def _advice(error: BaseException) -> str | None:
    text = str(error)
    if isinstance(error, errors.TracerArrayConversionError):
        return (
            "passes a JAX value to NumPy, SciPy or pandas. Use jax.numpy and jax.scipy instead, "
            "as in jnp.exp(x) and jnp.array([a, b]). To index an array, make it a jnp.array. In "
            "place of a DataFrame, make a dict of arrays."
        )
    if isinstance(error, errors.TracerBoolConversionError):
        return (
            "branches on a value, with `if`, `while`, `and`, `max` or the like. Use "
            "jnp.where(condition, a, b), `&`, jnp.maximum or jax.lax.while_loop instead."
        )
    if isinstance(error, errors.NonConcreteBooleanIndexError):
        return "selects with a mask, as in x[x > 0]. Use jnp.where(x > 0, x, 0) instead."
    if isinstance(error, errors.ConcretizationTypeError | errors.TracerIntegerConversionError):
        return (
            "turns a JAX value into a plain Python number, with float(x), int(x), math.exp(x) or "
            "the like. Leave float out, and write x.astype(int) or jnp.exp(x)."
        )
    if "SeedSequence" in text:
        return "gives its key to NumPy. Draw with jax.random, as in jax.random.normal(key, (n,))."
    if "setting an array element" in text or "immutable" in text:
        return (
            "assigns to an element of an array. Use jnp.stack([a, b]), or "
            "x = x.at[i].set(value) on a jax.numpy array."
        )
    if isinstance(error, AttributeError) and any(text.endswith(m) for m in _PANDAS_METHODS):
        return (
            f"uses a pandas method ({text}), but it receives JAX arrays. Make lags and other "
            "derived columns in the table before the fit, or use gj.WholeSample and slices."
        )
    if isinstance(error, AttributeError) and "'Row' object" in text:
        return f'reads a column as an attribute ({text}). Write d["name"].'
    return None


@contextlib.contextmanager
def explained(subject: str, layout: Layout | None = None) -> Iterator[None]:
    """Translate JAX's tracing errors, and a key that is nearly one of the parameters'."""
    try:
        yield
    except GMMError:
        raise
    except Exception as error:
        if isinstance(error, KeyError) and error.args and layout is not None:
            key, keys = error.args[0], layout.keys
            if key not in keys and difflib.get_close_matches(str(key), list(map(str, keys))):
                raise unknown("parameter", key, keys) from error
            error.add_note(f"If {key!r} is a parameter, give it a value in `start`.")
        advice = _advice(error)
        if advice is None:
            raise
        raise InputError(f"{subject} {advice}") from error


def _theta_shape(layout: Layout) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((len(layout.free),), float_type())


def trace_of_parameters(function: ParamsFunction, layout: Layout, subject: str) -> Program:
    """A function of the parameter tree as a program from θ to one vector."""
    if not callable(function):
        raise InputError(f"{subject} must be a function of the parameters, not {function!r}.")

    def flat(theta: Array) -> list[Array]:
        return [outputs.as_vector(function(layout.params(theta)), "h")[0]]

    with explained(subject, layout):
        as_written, _ = trace(flat, [_theta_shape(layout)], 1)
        program = numbers_as_data(as_written, rules_of)
    check_indices(program, [], subject)
    if dependence.of_outputs(as_written) >= dependence.Dependence.JUMPING:
        return with_checked_derivative(differentiable(program))
    return differentiable(program)


@dataclasses.dataclass(frozen=True)
class TracedMoments:
    """A moment function as a program of θ and the columns that it reads."""

    program: Program
    as_written: Program  # for reading how it depends on θ
    used: Sequence[int]
    dtypes: Sequence[np.dtype]  # of the used columns
    names: tuple[str, ...]
    equation: tuple[int, ...] | None  # for instrumented moments, the residual of each
    whole: bool
    is_gradient: bool = False
    is_linear_equation: bool = False


def _dtype_of(column: Column, exact: bool) -> np.dtype:
    dtype = columns.exact_type(column)
    if dtype is None:
        return float_type()
    is_random_key = not isinstance(dtype, np.dtype)
    return dtype if exact or is_random_key else float_type()


def _trace(
    moments: _Moments, data: Dataset, layout: Layout, rows: int, exact: bool
) -> TracedMoments:
    whole = sees_whole_sample(moments)
    function = moments.function if isinstance(moments, WholeSample) else moments
    known = moments if isinstance(moments, IndexEquation) and not layout.fixed else None
    # Tracing `flat` reveals these.
    names: tuple[str, ...] = ()
    equation: tuple[int, ...] | None = None

    def flat(theta: Array, *leaves: Array) -> list[Array]:
        nonlocal names, equation
        if known is not None:
            names, equation = known.instrument_names, (0,) * len(known.instrument_names)
            x, y, z = leaves
            return known.factors(theta, x, y, z, known.link)
        params, observation = layout.params(theta), data.build(leaves, whole)
        if isinstance(moments, Instrumented):
            factors = factors_of(moments, params, data.build, leaves)
            names, equation = factors.names, factors.equation
            return [factors.residuals, factors.instruments]
        if isinstance(function, Gradient):
            names = tuple(layout.free_names)
            differentiate = jax.jacfwd if whole else jax.grad
            loss, _ = trace(lambda t: [function.loss(layout.params(t), observation)], [theta], 1)
            return [differentiate(lambda t: differentiable(loss)(t)[0])(theta)]
        out = function(params, observation)  # type: ignore[operator]
        shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(out)]
        if not whole and rows > 30 and any(len(s) > 1 and s[0] == rows for s in shapes):
            raise InputError(_WHOLE_SAMPLE)
        vector, names = outputs.as_vector(out, "g", int(whole))
        return [vector]

    dtypes = [_dtype_of(column, exact) for column in data.columns]
    leading = (rows,) if whole else ()
    shapes = [
        jax.ShapeDtypeStruct(leading + data.shape(i)[1:], dtype) for i, dtype in enumerate(dtypes)
    ]
    as_written, flags = trace(flat, [_theta_shape(layout), *shapes], 1)
    used = [i for i, flag in enumerate(flags) if flag]
    return TracedMoments(
        program=numbers_as_data(as_written, rules_of),
        as_written=as_written,
        used=used,
        dtypes=[dtypes[i] for i in used],
        names=names,
        equation=equation,
        whole=whole,
        is_gradient=isinstance(function, Gradient),
        is_linear_equation=known is not None and known.link is operator.sub,
    )


def _works_on_whole_sample(moments: _Moments, data: Dataset, layout: Layout, rows: int) -> bool:
    if isinstance(moments, WholeSample | Instrumented):
        return False
    try:
        _trace(WholeSample(moments), data, layout, rows, False)  # type: ignore[arg-type]
    except Exception:  # it fails either way, and the first error is the one to report
        return False
    return True


def trace_moments(moments: _Moments, data: Dataset, layout: Layout, rows: int) -> TracedMoments:
    """Trace a moment function.

    Integer and boolean columns arrive as floats, which cannot overflow or truncate, unless the
    function needs them as they are, to index an array or to combine conditions.
    """
    if not (callable(moments) or isinstance(moments, Instrumented | WholeSample)):
        raise InputError(
            f"`moments` must be a function (params, observation), but it is {type(moments)}. "
            "The order of arguments is gj.fit(moments, data, start)."
        )
    with explained("The moment function", layout):
        try:
            traced = _trace(moments, data, layout, rows, False)
        except GMMError:
            raise
        except (TypeError, IndexError, ValueError) as error:
            try:
                traced = _trace(moments, data, layout, rows, True)
            except (TypeError, IndexError, ValueError):
                if data.may_be_chunks and chunks.is_indexing_by_name(error):
                    raise chunks.error(error) from error
                if _advice(error) is None and _works_on_whole_sample(moments, data, layout, rows):
                    raise InputError(_WHOLE_SAMPLE) from error
                raise
    return dataclasses.replace(traced, program=differentiable(traced.program))
