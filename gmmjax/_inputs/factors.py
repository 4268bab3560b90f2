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

#: From the data's columns, and whether they hold all rows, to what the user's function is given.
Build = Callable[[Sequence[Array], bool], Observation]


def _rows_of(leaves: Sequence[Array], what: str) -> int:
    heads = {jnp.shape(leaf)[:1] for leaf in leaves}
    if len(heads) != 1 or heads == {()}:
        raise InputError(
            f"{what} must be arrays with one row for each observation, but their shapes are "
            f"{listing(map(jnp.shape, leaves))}. Do not average them."
        )
    return heads.pop()[0]


def _by_observation(columns: Sequence[Array], rows: int) -> list[Array]:
    """The columns with a row for each residual. Where each row of data is a market with J
    residuals, an array whose second axis has length J is split along it, and any other repeated."""
    given = len(columns[0])
    each, left_over = divmod(rows, given)
    if each == 1 and not left_over:
        return list(columns)
    if left_over or not any(x.shape[1:2] == (each,) for x in columns):
        raise InputError(
            f"The residual has {rows} rows and the data has {given}, so it is unclear which "
            "instruments go with which. Give them as gj.WholeSample(function), a function of all "
            f"the data that returns {rows} rows."
        )
    return [
        x.reshape(rows, *x.shape[2:]) if x.shape[1:2] == (each,) else jnp.repeat(x, each, axis=0)
        for x in columns
    ]


def _of_whole_sample(
    residual: PyTree, moments: Instrumented, build: Build, columns: Sequence[Array]
) -> MomentFactors:
    residuals, _, form = trees.flatten(residual, "u")
    rows, instruments = _rows_of(residuals, "The residuals"), moments.instruments
    if isinstance(instruments, WholeSample):
        sources, _, their_form = trees.flatten(instruments.function(build(columns, True)), "z")
        if (count := _rows_of(sources, "The instruments")) != rows:
            raise InputError(
                f"The residual has {rows} rows and the instruments have {count}. Return the same "
                "rows from both."
            )
    else:
        sources = _by_observation(columns, rows)
    seen = []

    def one(own: list[Array], row: list[Array]) -> tuple[Array, Array]:
        if isinstance(instruments, WholeSample):
            seen.append(as_equations(form.unflatten(own), their_form.unflatten, row))
        else:
            seen.append(as_equations(form.unflatten(own), instruments, build(row, False)))
        return seen[0].residuals, seen[0].instruments

    stacked = jax.vmap(one)(list(map(jnp.asarray, residuals)), list(map(jnp.asarray, sources)))
    return MomentFactors(*stacked, seen[0].equation, seen[0].names)


def factors_of(
    moments: Instrumented, params: Params, build: Build, columns: Sequence[Array]
) -> MomentFactors:
    if isinstance(moments.residual, WholeSample):
        residual = moments.residual.function(params, build(columns, True))
        return _of_whole_sample(residual, moments, build, columns)
    if isinstance(moments.instruments, WholeSample):
        raise InputError(
            "The instruments are a gj.WholeSample function, so the residual must be one too. Wrap "
            "it, or put the instruments in the data."
        )
    observation = build(columns, False)
    return as_equations(moments.residual(params, observation), moments.instruments, observation)
