"""The `truth=` argument, matched with the parameters of each estimator."""

import functools
from collections.abc import Collection, Mapping

import jax
import numpy as np

from gmmjax._errors import InputError, listing, unknown
from gmmjax._inputs import parameters
from gmmjax._simulation.points import GridPoint, wanted_by
from gmmjax._typing import Params


def at_point(truth: Params | None, point: GridPoint) -> Params | None:
    """`truth` itself, or its value at this point if it is a function."""
    # A module can be called too, but it is a tree of parameters.
    is_tree = not isinstance(truth, functools.partial) and not jax.tree_util.all_leaves([truth])
    if is_tree or not callable(truth):
        return truth
    values = point.values
    return truth(**{name: values[name] for name in wanted_by(truth, values, 0, "`truth`")})


def matched(
    truth: Params | None,
    names: Mapping[str, tuple[str, ...]],
    fits: Collection[str],
    known: Collection[str],
) -> dict[str, np.ndarray]:
    """For each estimator, the truth by parameter name, or by position if it has no names.

    Args:
        names: The parameters of each estimator.
        fits: The estimators that give a `Result`. A position refers to their parameters, and not
            to a function of those, such as `delta_method` gives.
        known: The parameters at any point of the grid.
    """
    if truth is None or not names:
        return {key: np.full(len(own), np.nan) for key, own in names.items()}
    layout = parameters.read(truth)
    values = np.asarray(layout.values)
    given = dict(zip(layout.names, values, strict=True))

    leading = {key: names[key] for key in fits or names}
    every = {name for own in leading.values() for name in own}
    by_position = {}
    if isinstance(truth, Mapping) or every.issuperset(given):
        for name in given:
            if name not in known:
                raise unknown("parameter in `truth`", name, sorted(known))
    else:
        is_ambiguous = not fits and len(set(leading.values())) > 1
        if is_ambiguous or any(len(own) != len(given) for own in leading.values()):
            raise InputError(
                f"`truth` has {len(given)} values for the parameters {listing(sorted(every))}. "
                "Give a dict by name."
            )
        for key, own in leading.items():
            by_position[key] = values
            given |= zip(own, values, strict=True)
    by_name = {key: np.array([given.get(x, np.nan) for x in own]) for key, own in names.items()}
    return by_name | by_position
