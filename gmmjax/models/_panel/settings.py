"""The options of `dynamic_panel`, checked."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, Literal, NamedTuple, TypeAlias, cast, get_args

import numpy as np

from gmmjax._errors import InputError, check_count, choose, unknown
from gmmjax.models._formula import Equation
from gmmjax.models._options import Strings, as_list
from gmmjax.models._panel.operators import panel_equation

Lags: TypeAlias = (
    tuple[int | None, int | None] | Literal["endogenous", "predetermined", "exogenous"]
)
Placement: TypeAlias = Literal["both", "transformed", "levels"]
_PlacedLags: TypeAlias = tuple[int | None, int | None, Placement]
GMMLags: TypeAlias = Lags | _PlacedLags | Sequence[_PlacedLags]
Transform: TypeAlias = Literal["difference", "orthogonal"]
FirstWeight: TypeAlias = Literal["full", "block", "identity"]

_LAGS_BY_KIND = {"endogenous": (2, None), "predetermined": (1, None), "exogenous": (None, None)}


class PanelSettings(NamedTuple):
    equation: Equation
    gmm: Mapping[str, GMMLags]
    iv: Mapping[str, Placement]
    collapse: list[str]
    system: bool
    orthogonal: bool
    time_effects: bool | Literal["both"]
    ahn_schmidt: bool
    first_weight: FirstWeight
    ar_tests: int


def lag_sets(name: str, given: GMMLags) -> list[tuple[Lags, Placement | None]]:
    """Split one entry of `gmm` into sets of lags, each with the equation that it is limited to, or
    `None` for both."""
    is_list = (
        isinstance(given, tuple | list)
        and given
        and all(isinstance(x, tuple | list) for x in given)
    )
    sets: list[tuple[Any, Placement | None]] = []
    for one in cast(Sequence[Any], given if is_list else [given]):
        if isinstance(one, tuple | list) and len(one) == 3 and isinstance(one[2], str):
            where = choose(f"equation for {name!r} in `gmm`", one[2], get_args(Placement))
            sets.append((one[:2], None if where == "both" else where))
        else:
            sets.append((one, None))
    return sets


def lag_range(name: str, lags: Lags, periods: int) -> range:
    """The lags that a pair `(first, last)` or a kind of variable allows. Leads are negative."""
    pair: tuple[int | None, int | None]
    if isinstance(lags, str):
        pair = _LAGS_BY_KIND[choose(f"kind of variable for {name!r}", lags, _LAGS_BY_KIND)]
    else:
        pair = lags
    is_pair = isinstance(pair, tuple | list) and len(pair) == 2
    if is_pair and all(lag is None or isinstance(lag, Integral) for lag in pair):
        first, last = pair
        if first is None or last is None or first <= last:
            last = periods if last is None else min(last, periods)
            return range(-periods if first is None else max(first, -periods), last + 1)
    raise InputError(
        f"The lags of {name!r} in `gmm` must be (first, last) with first <= last and None for no "
        f'limit, or "endogenous", "predetermined" or "exogenous", not {lags!r}.'
    )


def _collapsed_variables(collapse: bool | Strings, gmm: Mapping[str, GMMLags]) -> list[str]:
    if isinstance(collapse, bool | np.bool_):
        return list(gmm) if collapse else []
    for name in as_list(collapse):
        if name not in gmm:
            raise unknown("variable in `collapse`", name, gmm)
    return as_list(collapse)


def _placements(iv: Strings | Mapping[str, Placement], system: bool) -> dict[str, Placement]:
    """The equations that each standard instrument enters."""
    given = iv if isinstance(iv, Mapping) else dict.fromkeys(as_list(iv), "both")
    placements = {
        name: choose(f"equation for {name!r} in `iv`", where, get_args(Placement))
        for name, where in given.items()
    }
    if not system and "levels" in placements.values():
        raise InputError('An instrument for the "levels" equation needs system=True.')
    return placements


def _check_flag(name: str, value: object, choices: Sequence[object] = (True, False)) -> None:
    if value not in choices:
        raise InputError(f"`{name}` takes one of {list(choices)}, not {value!r}.")


def read_settings(
    formula: str,
    *,
    gmm: Mapping[str, GMMLags] | None,
    iv: Strings | Mapping[str, Placement],
    collapse: bool | Strings,
    system: bool,
    transform: Transform,
    time_effects: bool | Literal["both"],
    ahn_schmidt: bool,
    first_weight: FirstWeight,
    ar_tests: int,
) -> PanelSettings:
    """Check the options of `dynamic_panel`, and put them in one form."""
    equation = panel_equation(formula)
    if equation.endogenous or equation.excluded:
        raise InputError("A panel's formula has no brackets. Pass instruments in `gmm` and `iv`.")
    if gmm is None:
        gmm = {formula.partition("~")[0].strip(): (2, None)}
    if not isinstance(gmm, Mapping):
        raise InputError(f"`gmm` takes a dict, as in {{'y': (2, None)}}, not {gmm!r}.")
    _check_flag("system", system)
    _check_flag("ahn_schmidt", ahn_schmidt)
    _check_flag("time_effects", time_effects, (True, False, "both"))
    if system and ahn_schmidt:
        raise InputError(
            "The moments in levels imply Ahn and Schmidt's. Choose system=True or "
            "ahn_schmidt=True, not both."
        )
    return PanelSettings(
        equation=equation,
        gmm=gmm,
        iv=_placements(iv, system),
        collapse=_collapsed_variables(collapse, gmm),
        system=system,
        orthogonal=choose("transform", transform, get_args(Transform)) == "orthogonal",
        time_effects=time_effects,
        ahn_schmidt=ahn_schmidt,
        first_weight=choose("value of `first_weight`", first_weight, get_args(FirstWeight)),
        ar_tests=check_count("ar_tests", ar_tests, 2),
    )
