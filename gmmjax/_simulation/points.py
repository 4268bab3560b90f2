"""The `grid=` argument as a list of points, and the functions that take their entries."""

import dataclasses
import functools
import inspect
import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Set
from typing import NamedTuple, TypeAlias

import numpy as np
from jax import Array

from gmmjax._errors import InputError, listing

#: What stands for a value of the grid in an index, a legend and a file.
Label: TypeAlias = bool | int | float | str
GridValues: TypeAlias = Mapping[str, Iterable[object]]

_INDEX_LEVELS = ("estimator", "parameter", "test")
_MEMORY_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
_BY_KEYWORD = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)


class Coordinate(NamedTuple):
    """One value of one name."""

    label: Label
    value: object
    identity: str | None  # its key in a checkpoint; `None` if only its position tells it apart


@dataclasses.dataclass(frozen=True, eq=False)
class GridPoint:
    """One value for each name. A study without a grid has one point, with no names."""

    coordinates: dict[str, Coordinate]

    @property
    def labels(self) -> tuple[Label, ...]:
        return tuple(x.label for x in self.coordinates.values())

    @property
    def values(self) -> dict[str, object]:
        return {name: x.value for name, x in self.coordinates.items()}

    @property
    def floats(self) -> list[str]:
        """The names whose values can be traced."""
        return [name for name, value in self.values.items() if isinstance(value, float)]

    def shares_program(self, other: "GridPoint", traced: Collection[str]) -> bool:
        """Whether the two differ only in floats, and only in those that are traced."""
        return all(
            name in other.floats if name in traced else own is other.coordinates[name]
            for name, own in self.coordinates.items()
        )

    def identity(self) -> dict[str, str]:
        """The point in a form that does not depend on the rest of the grid."""
        identities = {}
        for name, coordinate in sorted(self.coordinates.items()):
            if coordinate.identity is None:
                raise InputError(
                    f"A checkpoint cannot tell the values of {name!r} apart, since they print "
                    f"alike. Label them with a dict, as in {name!r}: {{'first': f, 'second': g}}."
                )
            identities[name] = coordinate.identity
        return identities

    def __str__(self) -> str:
        return ", ".join(f"{name}={x.label!r}" for name, x in self.coordinates.items())


def _python_scalar(value: object) -> object:
    """Python's own number or string for one of NumPy's or JAX's."""
    is_array = isinstance(value, np.generic | np.ndarray | Array)
    return value.item() if is_array and not value.ndim else value  # type: ignore[attr-defined]


def _description(value: object) -> str:
    """A text that is the same in every process, and holds each digit of a number."""
    if isinstance(value, np.generic | np.ndarray | Array):
        return repr(value.tolist())
    return getattr(value, "__name__", None) or _MEMORY_ADDRESS.sub("", repr(value))


def label_of(value: object) -> Label:
    """The value itself if it is a number or a string, and otherwise a description of it."""
    value = _python_scalar(value)
    return value if type(value) in (bool, int, float, str) else _description(value)  # type: ignore[return-value]


def _promote_integers(values: Iterable[object]) -> list[object]:
    """Convert the integers among some values to floats, if any of the values is a float."""
    plain = list(map(_python_scalar, values))
    if any(isinstance(x, float) for x in plain):
        return [float(x) if type(x) is int else x for x in plain]
    return plain


def _refuse_repeats(name: str, labels: Iterable[Label]) -> None:
    repeated = [label for label, count in Counter(labels).items() if count > 1]
    if repeated:
        raise InputError(f"`grid` repeats {name}={repeated[0]!r}. Give each value once.")


def _coordinates(name: str, given: object) -> list[Coordinate]:
    is_one_value = isinstance(_python_scalar(given), str | bytes) or not isinstance(
        _python_scalar(given), Iterable
    )
    if is_one_value or isinstance(given, Set):
        raise InputError(f"`grid` needs a list of values for {name!r}, not {given!r}.")
    assert isinstance(given, Iterable)
    values = _promote_integers(given.values() if isinstance(given, Mapping) else given)
    labels = list(map(label_of, given if isinstance(given, Mapping) else values))
    if not values:
        raise InputError(f"`grid` has no values for {name!r}. Give at least one.")
    if any(isinstance(x, float) and math.isnan(x) for x in (*values, *labels)):
        raise InputError(f"`grid` has NaN among the values of {name!r}. Give numbers.")

    coordinates = []
    for position, (label, value) in enumerate(zip(labels, values, strict=True), 1):
        # Two lambdas, say, are different values although they print alike.
        is_opaque = callable(value) or _MEMORY_ADDRESS.search(repr(value))
        if is_opaque and labels.count(label) > sum(x is value for x in values):
            coordinates.append(Coordinate(f"{label} {position}", value, None))
        else:
            coordinates.append(Coordinate(label, value, f"{label!r}: {_description(value)}"))
    _refuse_repeats(name, (x.label for x in coordinates))
    return coordinates


def read(grid: GridValues | None) -> list[GridPoint]:
    """Every combination, with the last name changing fastest."""
    if grid is None:
        return [GridPoint({})]
    if not isinstance(grid, Mapping) or not all(isinstance(name, str) for name in grid):
        raise InputError(
            '`grid` must be a dict from names to lists of values, as in {"n": [100, 400]}.'
        )
    if not grid:
        raise InputError("`grid` is empty. Give a name and its values, or leave `grid` out.")
    for name in grid:
        if name in _INDEX_LEVELS:
            raise InputError(
                f"A study's tables have a level {name!r} of their own. Rename that entry of `grid`."
            )
    axes = [_coordinates(name, given) for name, given in grid.items()]
    return [GridPoint(dict(zip(grid, x, strict=True))) for x in itertools.product(*axes)]


def axes_of(points: list[GridPoint]) -> dict[str, tuple[Label, ...]]:
    """For each name, its labels in the order given."""
    return {
        name: tuple(dict.fromkeys(point.coordinates[name].label for point in points))
        for name in points[0].coordinates
    }


def accepted_names(
    function: Callable[..., object], names: Collection[str], leading: int
) -> list[str]:
    """Those of the grid's names that a function takes, after its `leading` arguments."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # a built-in function may have no signature
        return []
    filled = {p.name for p in parameters[:leading] if p.kind is p.POSITIONAL_OR_KEYWORD}
    if any(p.kind is p.VAR_KEYWORD for p in parameters):
        return [name for name in names if name not in filled]
    named = {p.name for p in parameters if p.kind in _BY_KEYWORD}
    return [name for name in names if name in named - filled]


def names_to_pass(
    function: Callable[..., object], names: Collection[str], leading: int, subject: str
) -> list[str]:
    """The names of the grid to pass to a function, leaving out any that `partial` has set.

    If the function cannot be called with them, the error refers to it as `subject`.
    """
    preset = function.keywords if isinstance(function, functools.partial) else {}
    wanted = [name for name in accepted_names(function, names, leading) if name not in preset]
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return wanted
    try:
        signature.bind(*[None] * leading, **dict.fromkeys(wanted))
    except TypeError as error:
        raise InputError(
            f"{subject} cannot be called with the entries of `grid` ({listing(names) or 'none'}): "
            f"{error}. Add the name to `grid`, or give the parameter a default."
        ) from None
    return wanted
