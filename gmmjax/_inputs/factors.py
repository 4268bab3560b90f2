"""Evaluate `Instrumented` moments: on one observation, or on all if the residual needs them."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from gmmjax._errors import InputError, listing
from gmmjax._inputs import trees
from gmmjax._inputs.outputs import MomentFactors, as_equations
from gmmjax._inputs.wrappers import Instrumented, WholeSample
from gmmjax._typing import Observation, Params, PyTree

#: Builds the argument of the user's function from the data's columns. The flag says whether they
#: hold all rows, or one.
Build = Callable[[Sequence[Array], bool], Observation]


def _count_rows(leaves: Sequence[Array], what: str) -> int:
    """The number of rows that the arrays share. `what` names them in the error if they do not."""
    leading_shapes = {jnp.shape(leaf)[:1] for leaf in leaves}
    if len(leading_shapes) != 1 or leading_shapes == {()}:
        raise InputError(
            f"{what} must be arrays with one row for each observation, but their shapes are "
            f"{listing(map(jnp.shape, leaves))}. Do not average them."
        )
    return leading_shapes.pop()[0]


def _expand_to_residual_rows(columns: Sequence[Array], rows: int) -> list[Array]:
    """Expand the data's columns to one row for each residual.

    Each row of data may be a market with J residuals. An array whose second axis has length J is
    then split along that axis, and any other array is repeated J times.
    """
    data_rows = len(columns[0])
    per_row, remainder = divmod(rows, data_rows)
    if per_row == 1 and not remainder:
        return list(columns)
    if remainder or not any(x.shape[1:2] == (per_row,) for x in columns):
        raise InputError(
            f"The residual has {rows} rows and the data has {data_rows}, so it is unclear which "
            "instruments go with which. Give them as gj.WholeSample(function), a function of all "
            f"the data that returns {rows} rows."
        )
    return [
        x.reshape(rows, *x.shape[2:])
        if x.shape[1:2] == (per_row,)
        else jnp.repeat(x, per_row, axis=0)
        for x in columns
    ]


def _whole_sample_factors(
    residual: PyTree, moments: Instrumented, build: Build, columns: Sequence[Array]
) -> MomentFactors:
    residuals, _, residual_structure = trees.flatten(residual, "u")
    rows, instruments = _count_rows(residuals, "The residuals"), moments.instruments
    if isinstance(instruments, WholeSample):
        sources, _, instrument_structure = trees.flatten(
            instruments.function(build(columns, True)), "z"
        )
        if (count := _count_rows(sources, "The instruments")) != rows:
            raise InputError(
                f"The residual has {rows} rows and the instruments have {count}. Return the same "
                "rows from both."
            )
    else:
        sources = _expand_to_residual_rows(columns, rows)
    traced_factors = []  # `vmap` returns only arrays, so the names are taken from here

    def factors_of_row(residual_row: list[Array], row: list[Array]) -> tuple[Array, Array]:
        if isinstance(instruments, WholeSample):
            traced_factors.append(
                as_equations(
                    residual_structure.unflatten(residual_row), instrument_structure.unflatten, row
                )
            )
        else:
            traced_factors.append(
                as_equations(
                    residual_structure.unflatten(residual_row), instruments, build(row, False)
                )
            )
        return traced_factors[0].residuals, traced_factors[0].instruments

    stacked = jax.vmap(factors_of_row)(
        list(map(jnp.asarray, residuals)), list(map(jnp.asarray, sources))
    )
    return MomentFactors(*stacked, traced_factors[0].equation, traced_factors[0].names)


def factors_of(
    moments: Instrumented, params: Params, build: Build, columns: Sequence[Array]
) -> MomentFactors:
    """Evaluate the residuals and the instruments of `Instrumented` moments."""
    if isinstance(moments.residual, WholeSample):
        residual = moments.residual.function(params, build(columns, True))
        return _whole_sample_factors(residual, moments, build, columns)
    if isinstance(moments.instruments, WholeSample):
        raise InputError(
            "The instruments are a gj.WholeSample function, so the residual must be one too. Wrap "
            "it, or put the instruments in the data."
        )
    observation = build(columns, False)
    return as_equations(moments.residual(params, observation), moments.instruments, observation)
