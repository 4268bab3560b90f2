"""A simulation study as the rows of a table for a paper."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol, runtime_checkable

from gmmjax._errors import InputError, unknown
from gmmjax._results.formatting import format_estimate, format_number

if TYPE_CHECKING:
    import pandas

_HEADINGS = {
    "truth": "Truth",
    "bias": "Bias",
    "median_bias": "Median bias",
    "relative_median_bias": "Median bias / s.e.",
    "median_abs_error": "Median abs. error",
    "rmse": "RMSE",
    "coverage90": "90% coverage",
    "coverage95": "95% coverage",
    "j_rejection": "J rejects at 5%",
    "rejection": "Rejects at 5%",
    "failures": "Failures",
}
_DEFAULT_COLUMNS = (
    "bias",
    "median_bias",
    "rmse",
    "coverage95",
    "j_rejection",
    "rejection",
    "failures",
)
_RATE_COLUMNS = ("coverage90", "coverage95", "j_rejection", "rejection")
_LABEL_DIGITS = 12  # enough to tell values apart, and too few to show the rounding of `linspace`


@runtime_checkable
class StudyLike(Protocol):
    """What a table reads of a `Study`, which is defined in a higher layer."""

    @property
    def reps(self) -> int: ...

    @property
    def grid(self) -> Mapping[str, Sequence[object]] | None: ...

    def summary(self) -> "pandas.DataFrame": ...

    def rejections(self) -> "pandas.DataFrame": ...


class StudyRows(NamedTuple):
    header: list[str]
    body: list[list[str]]
    footer: list[list[str]]
    labels: int  # how many columns on the left say what a row is


def _label_text(label: object) -> str:
    return f"{label:.{_LABEL_DIGITS}g}" if isinstance(label, float) else str(label)


def _cell(column: str, value: float, digits: int) -> str:
    if math.isnan(value):
        return ""
    if column.removesuffix("_mcse") in _RATE_COLUMNS:
        return f"{value:.{digits}f}"
    is_not_estimated = column in ("truth", "failures")
    return format_number(value, digits) if is_not_estimated else format_estimate(value, digits)


def _heading(column: str) -> str:
    figure = column.removesuffix("_mcse")
    return _HEADINGS[figure] if figure == column else f"{_HEADINGS[figure]} (MCSE)"


def _chosen_columns(
    columns: Sequence[str] | None, figures: Sequence[Mapping[str, float]]
) -> list[str]:
    present = dict.fromkeys(column for row in figures for column in row)
    if columns is None:
        # A column is left out if it is empty, and that of failures if there were none.
        filled = {
            column for row in figures for column in _DEFAULT_COLUMNS if _is_informative(column, row)
        }
        return [column for column in _DEFAULT_COLUMNS if column in filled] or ["failures"]
    columns = [columns] if isinstance(columns, str) else list(columns)
    if not columns:
        raise InputError("`columns` is empty. Name at least one, or leave it out.")
    valid = [column for column in present if column.removesuffix("_mcse") in _HEADINGS]
    for column in columns:
        if column not in valid:
            raise unknown("column", column, valid)
    return columns


def _is_informative(column: str, row: Mapping[str, float]) -> bool:
    value = row.get(column, math.nan)
    return value > 0 if column == "failures" else not math.isnan(value)


def _without_repeats(labels: Sequence[list[str]]) -> list[list[str]]:
    """Blank the leading labels that a row shares with the one above it."""
    shown = []
    for above, own in zip([[], *labels], labels, strict=False):
        shared = sum(above[:n] == own[:n] for n in range(1, len(own)))
        shown.append([""] * shared + own[shared:])
    return shown


def rows(
    study: StudyLike, columns: Sequence[str] | None, digits: int, *, repeat_labels: bool
) -> StudyRows:
    """A row for each estimator and parameter and then for each test, point after point."""
    grid, fits, tests = study.grid or {}, study.summary(), study.rejections()
    if fits.empty and tests.empty:
        raise InputError("This study holds only arrays, so it has no table. See `study.draws`.")
    figures = dict(zip(fits.index, fits.to_dict("records"), strict=True))
    for key, row in zip(tests.index, tests.to_dict("records"), strict=True):
        figures[(*key, "") if grid else (key, "")] = row
    columns = _chosen_columns(columns, list(figures.values()))

    def grid_position(key: tuple[object, ...]) -> list[int]:
        return [labels.index(x) for labels, x in zip(grid.values(), key, strict=False)]

    keys = [key for key in sorted(figures, key=grid_position) if set(columns) & set(figures[key])]
    label_headings = (
        [*grid, "Estimator", "Parameter"] if any(key[-1] for key in keys) else [*grid, "Test"]
    )
    labels = [[_label_text(x) for x in key[: len(label_headings)]] for key in keys]
    if not repeat_labels:
        labels = _without_repeats(labels)
    body = [
        [*own, *(_cell(column, figures[key].get(column, math.nan), digits) for column in columns)]
        for key, own in zip(keys, labels, strict=True)
    ]
    header = [*label_headings, *map(_heading, columns)]
    footer = ["Replications", *[""] * (len(header) - 2), format_number(study.reps)]
    return StudyRows(header, body, [footer], len(label_headings))
