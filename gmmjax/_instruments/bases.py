"""Instruments that approximate any function of the conditioning variables."""

import functools
import itertools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._errors import InputError, check_count, listing
from gmmjax._inputs import columns, functions, outputs, parameters, tables
from gmmjax._keywords import checks_keywords
from gmmjax._numerics.arrays import is_traced
from gmmjax._tracing import compiling
from gmmjax._tracing.programs import Program
from gmmjax._typing import Data, Instruments, Observation, Params


def _evaluate_variables(
    variables: Instruments, observation: Observation
) -> tuple[Array, tuple[str, ...]]:
    """The variables of one observation, and their names."""
    return outputs.as_vector(outputs.evaluate_instruments(variables, observation), "x")


def _quantiles(variables: Instruments, data: Data, count: int) -> Array:
    """Equally spaced quantiles of each variable, from its minimum to its maximum."""
    dataset = tables.read(data)
    names: list[str] = []

    def values(_: Params, observation: Observation) -> Array:
        vector, labels = _evaluate_variables(variables, observation)
        names[:] = labels
        return vector

    traced = functions.trace_moments(values, dataset, parameters.read(0.0), dataset.rows)
    used = [
        jnp.asarray(columns.numeric(dataset.columns[i], dataset.labels[i]), dtype)
        for i, dtype in zip(traced.used, traced.dtypes, strict=True)
    ]
    points = _sample_quantiles(traced.program, used, rows=dataset.rows, count=count)
    if not is_traced(points):
        span = np.asarray(points[:, -1] - points[:, 0])
        is_degenerate = ~(np.isfinite(span) & (span > 0))
        if is_degenerate.any():
            raise InputError(
                f"{listing(np.array(names)[is_degenerate])} is constant or infinite, so no basis "
                "can span it. Leave it out: the basis includes a constant."
            )
    return points


@compiling.jit_with("rows", "count")
def _sample_quantiles(program: Program, data: list[Array], *, rows: int, count: int) -> Array:
    values = jax.vmap(lambda row: program(jnp.zeros(1), *row)[0], axis_size=rows)(data)
    return jnp.nanquantile(values, jnp.linspace(0, 1, count), axis=0).T


class _Polynomials(eqx.Module):
    """What `polynomial_basis` returns. Pickles name this class and its fields."""

    variables: Instruments
    limits: Array
    degree: int = eqx.field(static=True)

    def __call__(self, observation: Observation) -> Array:
        low, high = self.limits.T
        x = (2 * _evaluate_variables(self.variables, observation)[0] - low - high) / (high - low)
        legendre = [jnp.ones_like(x), x]
        for j in range(1, self.degree):  # Bonnet's recursion
            legendre.append(((2 * j + 1) * x * legendre[j] - j * legendre[j - 1]) / (j + 1))
        powers = [
            np.bincount(np.array(factors, int), minlength=len(x))
            for total in range(self.degree + 1)
            for factors in itertools.combinations_with_replacement(range(len(x)), total)
        ]
        return jnp.stack(legendre)[np.array(powers), np.arange(len(x))].prod(axis=1)


def _b_splines(x: Array, breaks: Array, degree: int) -> Array:
    """The recursion of Cox and de Boor. Beyond the outer breaks the splines are constant."""
    x = jnp.where(x < breaks[0], breaks[0], jnp.where(x > breaks[-1], breaks[-1], x))
    knots = jnp.pad(breaks, degree, mode="edge")
    left, right = knots[:-1], knots[1:]
    is_last = (right == breaks[-1]) & (left < right)  # the one interval that includes its right end
    values = ((left <= x) & ((x < right) | is_last)) * 1.0
    for order in range(1, degree + 1):
        width = knots[order:] - knots[:-order]
        rising = (x - knots[:-order]) / jnp.where(width > 0, width, 1)
        values = (rising * values)[:-1] + ((1 - rising) * values)[1:]
    return values


class _Splines(eqx.Module):
    """What `spline_basis` returns. Pickles name this class and its fields."""

    variables: Instruments
    breaks: Array
    degree: int = eqx.field(static=True)
    tensor: bool = eqx.field(static=True)

    def __call__(self, observation: Observation) -> Array:
        x = _evaluate_variables(self.variables, observation)[0]
        first, *rest = jax.vmap(lambda x, b: _b_splines(x, b, self.degree))(x, self.breaks)
        if self.tensor:
            return functools.reduce(jnp.kron, rest, first)
        # Each variable's splines add up to one, which the first variable's already span.
        return jnp.concatenate([first, *(splines[1:] for splines in rest)])


@checks_keywords
def polynomial_basis(
    variables: Instruments, data: Data, *, degree: int = 3
) -> Callable[[Observation], Array]:
    """Instruments that span all polynomials in some variables, with a constant and interactions.

    They are products of Legendre polynomials over each variable's range in `data`, which are far
    better conditioned than raw powers. There are C(d + degree, degree) for d variables.

    Args:
        variables: Column names, or a function of the observation.
        data: The sample that sets the ranges. Missing values are ignored.
        degree: The highest total degree.

    Returns:
        A function of the observation, for `Instrumented` or `optimal_instruments`.

    Example:
        >>> import gmmjax as gj
        >>> print(gj.polynomial_basis("x", {"x": [0.0, 1.0, 4.0]}, degree=2)({"x": 2.0}))
        [ 1.   0.  -0.5]
    """
    check_count("degree", degree)
    return _Polynomials(variables, _quantiles(variables, data, 2), degree)


@checks_keywords
def spline_basis(
    variables: Instruments, data: Data, *, knots: int = 2, degree: int = 3, tensor: bool = False
) -> Callable[[Observation], Array]:
    """B-spline instruments with knots at equally spaced quantiles. They span a constant.

    Args:
        variables: Column names, or a function of the observation.
        data: The sample that sets the knots. Missing values are ignored.
        knots: The number of interior knots. One variable has `knots + degree + 1` splines.
        degree: The degree of each piece.
        tensor: Use all products across variables. The default is additive.

    Returns:
        A function of the observation, for `Instrumented` or `optimal_instruments`.

    Example:
        >>> import gmmjax as gj
        >>> print(gj.spline_basis("x", {"x": [0.0, 2.0, 4.0]}, knots=1, degree=1)({"x": 0.5}))
        [0.75 0.25 0.  ]
    """
    check_count("knots", knots, 0)
    check_count("degree", degree)
    return _Splines(variables, _quantiles(variables, data, knots + 2), degree, bool(tensor))
