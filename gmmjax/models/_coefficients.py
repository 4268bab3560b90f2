"""Parameters as the ready models hold them: a dict with one number for each term."""

from collections.abc import Iterable, Mapping
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array

from gmmjax._errors import InputError, listing, unknown
from gmmjax._typing import Scalar

Start: TypeAlias = Mapping[str, Scalar]


def starting_values(defaults: Start, start: Start | None) -> dict[str, Scalar]:
    """A model's default starting values, overridden by those that the user gave."""
    if start is None:
        return dict(defaults)
    if not isinstance(start, Mapping):
        raise InputError(f"`start` takes a dict keyed by parameter: {listing(defaults)}.")
    for name in start:
        if name not in defaults:
            raise unknown("parameter in `start`", name, defaults)
    return {**defaults, **start}


def coefficient_vector(params: Mapping[str, Scalar], names: Iterable[str]) -> Array:
    """The values of the named parameters as one array, in the order of `names`."""
    return jnp.array([params[name] for name in names], float)
