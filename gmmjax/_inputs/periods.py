"""A column of times as consecutive whole numbers."""

import datetime
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from gmmjax._errors import InputError, listing
from gmmjax._inputs import categories, columns, labels
from gmmjax._numerics.arrays import is_traced
from gmmjax._typing import Column

_DAY = 86_400_000_000  # microseconds
_MIN_DAYS_BETWEEN_MONTHS = 24  # dates that are further apart than this may be monthly
# Times that fill too few of their periods are not evenly spaced. A short span is always accepted.
_MAX_PERIODS_PER_TIME = 5
_SHORT_SPAN = 50
#: Integers that are evenly spaced in time, and the function that names one.
_Ticks: TypeAlias = tuple[np.ndarray, Callable[[int], object]]


class Periods(NamedTuple):
    codes: np.ndarray  # of each row, from zero
    labels: tuple[str, ...]  # of each period, whether or not it has rows


def _ticks_of_dates(times: pd.Series) -> _Ticks:
    """Count dates in years, months, days or microseconds. Monthly dates need their own unit, since
    months differ in length."""
    dates = times.dt.tz_localize(None).to_numpy("datetime64[us]")
    distinct = np.unique(dates)
    instants: np.ndarray = distinct.astype(np.int64)
    months: np.ndarray = distinct.astype("datetime64[M]").astype(np.int64)
    are_far_apart = np.all(np.diff(instants) > _MIN_DAYS_BETWEEN_MONTHS * _DAY)
    are_in_different_months = np.all(np.diff(months) > 0)
    if are_far_apart and are_in_different_months:
        unit = "M" if len(np.unique(months % 12)) > 1 else "Y"
    else:
        unit = "us" if len(np.unique(instants % _DAY)) > 1 else "D"
    ticks = dates.astype(f"datetime64[{unit}]").astype(np.int64)
    return ticks, lambda tick: np.datetime64(tick, unit)  # type: ignore[call-overload]


def _ticks(times: pd.Series, label: str) -> _Ticks:
    """Convert whole numbers, dates or periods to integers that are evenly spaced in time."""
    if isinstance(times.dtype, pd.CategoricalDtype):
        times = times.astype(times.cat.categories.dtype)
    if times.dtype == object and isinstance(times.iloc[0], datetime.date):
        times = pd.to_datetime(times)
    times = times.infer_objects()
    if isinstance(times.dtype, pd.PeriodDtype):
        return times.array.asi8, lambda tick: pd.Period(ordinal=tick, freq=times.dt.freq)
    if times.dtype.kind == "M":
        return _ticks_of_dates(times)
    try:
        numbers = np.asarray(columns.floats(times, label))
    except InputError:
        numbers = np.full(len(times), np.nan)
    if (bad := ~np.isfinite(numbers) | (numbers != np.round(numbers))).any():
        raise InputError(
            f"{label} must hold whole numbers, dates or periods, but it holds "
            f"{listing(map(repr, times[bad].astype(str).unique()), 3)}. Number the periods, or "
            "convert text with pandas.to_datetime."
        )
    return numbers.astype(np.int64), int


def as_codes(column: Column, label: str) -> np.ndarray:
    """The period of each row, and `labels.MISSING` for one that has no time."""
    if is_traced(column):
        raise InputError(
            f"{label} is traced, but the times must be known. Pass them as a NumPy array that the "
            "function closes over."
        )
    times = categories.as_series(column, label)
    is_known, codes = times.notna().to_numpy(), np.full(len(times), labels.MISSING)
    if is_known.any():
        codes[is_known] = read(times[is_known], label).codes
    return codes


def read(times: pd.Series, label: str) -> Periods:
    """Number the periods from zero. A period is the longest step that divides every distance
    between two times."""
    ticks, name = _ticks(times, label)
    distinct = np.unique(ticks)
    step = max(int(np.gcd.reduce(np.diff(distinct))), 1)
    count = int(distinct[-1] - distinct[0]) // step + 1
    if count > max(_MAX_PERIODS_PER_TIME * len(distinct), _SHORT_SPAN):
        raise InputError(
            f"{label} has {len(distinct)} distinct times spread over {count:,} periods, so they "
            "are not evenly spaced. Number the periods, or convert dates with .dt.to_period()."
        )
    names = tuple(str(name(int(distinct[0]) + step * t)) for t in range(count))
    return Periods((ticks - distinct[0]) // step, names)
