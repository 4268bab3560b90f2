"""Null hypotheses: read from the user's arguments, and put into words."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from gmmjax._errors import InputError, listing
from gmmjax._inputs import functions, trees
from gmmjax._inputs.parameters import Layout
from gmmjax._numerics.arrays import float_type, is_traced
from gmmjax._solvers.region import Region
from gmmjax._tracing.programs import Program, trace
from gmmjax._typing import AnyArray, ByParameter, Names, Restriction

RESTRICTIONS_HOLD = "the restrictions hold"


class PointNull(NamedTuple):
    """The hypothesis that some elements of θ have given values."""

    tested: tuple[int, ...]
    values: AnyArray
    description: str


def positions_of(names: Sequence[str], keys: Names, kind: str) -> list[int]:
    """The positions in `names`, without repeats, that a name, an index or a list refers to."""
    listed = [keys] if isinstance(keys, str | int | np.integer) else list(keys)
    with_repeats = [i for key in listed for i in trees.positions(names, key, kind)]
    positions = list(dict.fromkeys(with_repeats))
    if not positions:
        raise InputError(f"Name at least one {kind}, out of {listing(map(repr, names))}.")
    return positions


def positions_in_theta(layout: Layout, where: list[int]) -> tuple[int, ...]:
    """Convert positions among all the parameters to positions in θ, which has only free ones."""
    fixed_names = [layout.names[i] for i in where if i in layout.fixed]
    if fixed_names:
        raise InputError(
            f"{listing(fixed_names)} was held fixed in this fit, so there is nothing to infer "
            "about it. Fit the model again without `fixed`."
        )
    return tuple(np.searchsorted(layout.free, where).tolist())


def read_point(layout: Layout, null: ByParameter, region: Region | None = None) -> PointNull:
    """A null that is given as a dict of values. They must lie within any `region`'s bounds."""
    vector: AnyArray = np.zeros(len(layout.names), float_type())
    where: list[int] = []
    for places, value in layout.entries(null, "null"):
        vector = layout.assign(vector, places, value, "null")
        where += [i for i in places if i not in where]
    if not where:
        raise InputError(f"The null is empty. Give a value, as in {{{layout.names[0]!r}: 0}}.")
    tested, values = positions_in_theta(layout, where), vector[np.array(where)]
    names = [layout.names[i] for i in where]
    if is_traced(values):
        return PointNull(tested, values, f"the given values of {listing(names)} are right")
    description = listing(f"{name} = {value:g}" for name, value in zip(names, values, strict=True))
    if not np.isfinite(values).all():
        raise InputError(f"The null is {description}, but its values must be finite.")
    if region is not None and region.lower is not None and not is_traced(region):
        lower, upper = (np.asarray(side)[list(tested)] for side in (region.lower, region.upper))
        if np.any((values < lower) | (values > upper)):
            raise InputError(f"The null, {description}, is outside the fit's `bounds`. Widen them.")
    return PointNull(tested, values, description)


def read_restriction(layout: Layout, restriction: Restriction) -> tuple[Program, str]:
    """h(θ), from a function of the parameters or a dict of their values, and the null in words."""
    if isinstance(restriction, str):
        raise InputError(
            "The restriction must be a function of the parameters or a dict of their values, as "
            f"in {{{layout.names[0]!r}: 0}}, not {restriction!r}."
        )
    if not isinstance(restriction, Mapping):
        program = functions.trace_of_parameters(restriction, layout, "The restriction")
        if not program.output_size:
            raise InputError("The restriction returned no elements. Return at least one.")
        return program, RESTRICTIONS_HOLD
    point = read_point(layout, restriction)

    def differences(theta: Array) -> list[Array]:
        return [theta[np.array(point.tested)] - point.values]

    program, _ = trace(differences, [np.zeros(len(layout.free), float_type())], 1)
    return program, point.description
