"""The `truth=` argument, matched with the parameters of each estimator."""

import functools
from collections.abc import Collection, Mapping

import jax
import numpy as np

from gmmjax._errors import InputError, listing, unknown
from gmmjax._inputs import parameters
from gmmjax._simulation.points import GridPoint, names_to_pass
from gmmjax._typing import Params


def at_point(truth: Params | None, point: GridPoint) -> Params | None:
    """`truth` itself, or its value at this point if it is a function."""
    # A module can be called too, but it is a tree of parameters.
    is_tree = not isinstance(truth, functools.partial) and not jax.tree_util.all_leaves([truth])
    if is_tree or not callable(truth):
        return truth
    values = point.values
    return truth(**{name: values[name] for name in names_to_pass(truth, values, 0, "`truth`")})


def match_to_estimators(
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
        return {key: np.full(len(own_names), np.nan) for key, own_names in names.items()}
    layout = parameters.read(truth)
    values = np.asarray(layout.values)
    given = dict(zip(layout.names, values, strict=True))

    positional = {key: names[key] for key in fits or names}
    all_names = {name for own_names in positional.values() for name in own_names}
    by_position = {}
    if isinstance(truth, Mapping) or all_names.issuperset(given):
        for name in given:
            if name not in known:
                raise unknown("parameter in `truth`", name, sorted(known))
    else:
        is_ambiguous = not fits and len(set(positional.values())) > 1
        if is_ambiguous or any(len(own_names) != len(given) for own_names in positional.values()):
            raise InputError(
                f"`truth` has {len(given)} values for the parameters {listing(sorted(all_names))}. "
                "Give a dict by name."
            )
        for key, own_names in positional.items():
            by_position[key] = values
            given |= zip(own_names, values, strict=True)
    by_name = {
        key: np.array([given.get(x, np.nan) for x in own_names]) for key, own_names in names.items()
    }
    return by_name | by_position
