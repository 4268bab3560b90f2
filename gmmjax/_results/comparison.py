"""Tables for a paper: several results side by side, or a simulation study."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from gmmjax._errors import InputError, choose, unknown
from gmmjax._keywords import checks_keywords
from gmmjax._results import export, study_rows, summary, table_statistics
from gmmjax._results.formatting import format_estimate, format_number
from gmmjax._results.result import Result
from gmmjax._results.study_rows import StudyLike
from gmmjax._typing import Names


def _format_statistic(value: str | float | None, digits: int) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    return "" if math.isnan(value) else format_number(value, digits)


def _matching_names(patterns: Names, names: Sequence[str], option: str) -> list[str]:
    """The names that some patterns stand for, in the patterns' order. A pattern is a name, a family
    such as `C(region)` or `b`, or a text with `*` for any characters."""
    chosen = []
    for pattern in map(str, [patterns] if isinstance(patterns, str | int) else patterns):
        wildcard = re.compile(".*".join(map(re.escape, pattern.split("*"))))
        families = (f"{pattern}[", f"{pattern}.")
        found = [x for x in names if x.startswith(families) or wildcard.fullmatch(x)]
        if not found:
            raise unknown(f"term in `{option}`", pattern, names)
        chosen += [pattern] if pattern in names else found
    return list(dict.fromkeys(chosen))


class _ResultOptions(NamedTuple):
    """The options of `table` that apply to results."""

    keep: Names | None
    drop: Names | None
    order: Names | None
    labels: Mapping[str, str] | None
    stars: bool | Sequence[float]
    statistics: Sequence[str] | None

    def terms(self, names: list[str]) -> list[str]:
        kept = names if self.keep is None else _matching_names(self.keep, names, "keep")
        dropped = _matching_names(self.drop or [], names, "drop")
        first = [x for x in _matching_names(self.order or [], names, "order") if x in kept]
        return [x for x in dict.fromkeys([*first, *kept]) if x not in dropped]

    @property
    def star_thresholds(self) -> list[float]:
        """The p-values below which an estimate gets one star, two and so on."""
        if isinstance(self.stars, bool):
            return [0.1, 0.05, 0.01] if self.stars else []
        star_thresholds = sorted(np.ravel(self.stars).tolist(), reverse=True)
        if not all(isinstance(x, float) and 0 < x < 1 for x in star_thresholds):
            raise InputError(
                f"`stars` takes True, or p-values such as [0.05, 0.01], not {self.stars!r}."
            )
        return star_thresholds


def _footer(
    results: Mapping[str, Result], digits: int, keys: Sequence[str] | None
) -> list[list[str]]:
    """The rows of statistics that `keys` names or, by default, that any result has."""
    figures = [table_statistics.of_result(result) for result in results.values()]
    texts = {"N": "Observations", **table_statistics.LABELS}
    if keys is None:
        if all("Instruments" in x for x in figures):
            del texts["moments"]
        keys = [
            key
            for key in texts
            if key != "method" and any(_format_statistic(x.get(key), digits) for x in figures)
        ]
    by_text = {text: key for key, text in texts.items()}
    known = [*texts.values(), *(key for x in figures for key in x if key not in texts)]
    rows = []
    for key in [keys] if isinstance(keys, str) else keys:
        if key not in known and key not in texts:
            raise unknown("statistic", key, dict.fromkeys(known))
        key = by_text.get(key, key)
        is_test = any(key in result.tests for result in results.values())
        text = texts.get(key, f"{key} p-value" if is_test else key)
        rows.append([text, *(_format_statistic(x.get(key), digits) for x in figures)])
    return rows


def _rows(
    results: Mapping[str, Result], digits: int, options: _ResultOptions
) -> tuple[list[list[str]], list[list[str]]]:
    """The coefficients, each above its standard error, and then the statistics."""
    cells: dict[str, dict[str, tuple[str, str]]] = {}
    for label, result in results.items():
        columns = result._columns(0.95)
        for i, name in enumerate(result.names):
            estimate = format_estimate(columns["estimate"][i], digits)
            estimate += "*" * sum(columns["pvalue"][i] < x for x in options.star_thresholds)
            std_error = format_estimate(columns["std_error"][i], digits)
            if i in result._layout.fixed:
                std_error = "fixed"
            cell = (estimate, f"({std_error})") if result.converged else ("failed", "")
            cells.setdefault(name, {})[label] = cell
    footer, labels = _footer(results, digits, options.statistics), options.labels or {}
    for name in labels.keys() - cells.keys() - {row[0] for row in footer}:
        raise unknown("term in `labels`", name, cells)
    body = []
    for name in options.terms(list(cells)):
        estimates, std_errors = zip(*(cells[name].get(x, ("", "")) for x in results), strict=True)
        body += [[labels.get(name, name), *estimates], ["", *std_errors]]
    return body, [[labels.get(text, text), *row] for text, *row in footer]


def _by_heading(results: Mapping[str, Result] | Sequence[Result]) -> Mapping[str, Result]:
    """The results under their column headings, which for a list are (1), (2) and so on."""
    results = [results] if isinstance(results, Result) else results
    if not isinstance(results, Mapping):
        results = {f"({i})": result for i, result in enumerate(results, 1)}
    if not results or not all(isinstance(result, Result) for result in results.values()):
        raise InputError(
            "`results` must be a list or dict of one or more results of gj.fit, or one study."
        )
    return results


@checks_keywords
def table(
    results: Mapping[str, Result] | Sequence[Result] | StudyLike,
    *,
    format: Literal["text", "html", "latex", "csv"] = "text",
    digits: int = 4,
    columns: Sequence[str] | None = None,
    keep: Names | None = None,
    drop: Names | None = None,
    order: Names | None = None,
    labels: Mapping[str, str] | None = None,
    stars: bool | Sequence[float] = False,
    statistics: Sequence[str] | None = None,
) -> str:
    """Results side by side, with standard errors in parentheses and every name escaped.

    A `Study` gets a row for each estimator, parameter and test, at each point of its grid.

    For Word or Typst, pass the results to `maketables.ETable` instead.

    Args:
        results: A list, a dict from column heading to result, or a `Study`.
        format: `"text"` (which a notebook shows as HTML), `"html"`, `"latex"` or `"csv"`.
        digits: Significant digits. A study's coverage and rejection rates get as many decimals.
        columns: For a study, the figures to show, as `summary()` and `rejections()` name them. By
            default: bias, median bias, RMSE, 95% coverage, rejection rates and any failures.
        keep: The terms to show, in this order. Each is a name, a family such as `"C(region)"`, or
            a pattern in which `*` stands for any characters.
        drop: The terms to leave out, given likewise.
        order: The terms to put first.
        labels: What to call some terms or statistics. Labels are escaped too.
        stars: Whether to mark p-values below 0.1, 0.05 and 0.01, or which others to mark.
        statistics: The rows below the coefficients, by their headings or their keys in `details`
            and `tests`. By default they are those by which each model is judged.

    Example:
        >>> import gmmjax as gj
        >>> result = gj.fit(lambda p, x: x - p["mu_x"], [1.0, 2.0, 6.0], {"mu_x": 0})
        >>> print(gj.table({"Mean": result}, format="latex").splitlines()[4])
        mu\\_x & 3.000 \\\\
    """
    format = choose("format", format, ["text", "html", "latex", "csv"])
    options, notes = _ResultOptions(keep, drop, order, labels, stars, statistics), []
    if isinstance(results, StudyLike):
        given = [name for name, x in options._asdict().items() if x is not None and x is not False]
        if given:
            raise InputError(f"`{given[0]}` is for results. For a study, use `columns`.")
        # A program that reads a CSV file needs the labels on every row.
        header, body, footer, leading = study_rows.rows(
            results, columns, digits, repeat_labels=format == "csv"
        )
    elif columns is not None:
        raise InputError("`columns` chooses the figures of a study. Leave it out for results.")
    else:
        results = _by_heading(results)
        header, leading = ["", *map(str, results)], 1
        body, footer = _rows(results, digits, options)
        if marks := [f"{'*' * i} p < {x:g}" for i, x in enumerate(options.star_thresholds, 1)]:
            notes.append(", ".join(marks))
    if format == "latex":
        return export.to_latex([header], body, footer, labels=leading, notes=notes)
    if format == "csv":
        return export.to_csv([header, *body, *footer])
    laid_out = summary.render("", [], [header, *body, *footer], notes)
    return laid_out.html if format == "html" else laid_out
