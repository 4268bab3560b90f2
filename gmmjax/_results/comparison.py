"""Tables for a paper: several results side by side, or a simulation study."""

import csv
import io
import math
import re
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from gmmjax._errors import InputError, choose, unknown
from gmmjax._keywords import checks_keywords
from gmmjax._results import study_rows, summary
from gmmjax._results.result import Result
from gmmjax._results.study_rows import StudyLike
from gmmjax._typing import Names

_LATEX = {
    "\\": r"\textbackslash{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "[": "{[}",
    "*": "{*}",
    **{character: "\\" + character for character in "&%$#_{}"},
}
_NUMBER = re.compile(r"-?[\d.,]+(e[+-]\d+)?\**")


def _statistic(value: str | float | None, digits: int) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    return "" if math.isnan(value) else summary.number(value, digits)


def _matching(patterns: Names, names: Sequence[str], option: str) -> list[str]:
    """The names that some patterns stand for, in the patterns' order. A pattern is a name, a family
    such as `C(region)` or `b`, or a text with `*` for any characters."""
    chosen = []
    for pattern in map(str, [patterns] if isinstance(patterns, str | int) else patterns):
        wild = re.compile(".*".join(map(re.escape, pattern.split("*"))))
        families = (f"{pattern}[", f"{pattern}.")
        found = [x for x in names if x.startswith(families) or wild.fullmatch(x)]
        if not found:
            raise unknown(f"term in `{option}`", pattern, names)
        chosen += [pattern] if pattern in names else found
    return list(dict.fromkeys(chosen))


class _Choices(NamedTuple):
    """The options of `table` that apply to results."""

    keep: Names | None
    drop: Names | None
    order: Names | None
    labels: Mapping[str, str] | None
    stars: bool | Sequence[float]
    statistics: Sequence[str] | None

    def terms(self, names: list[str]) -> list[str]:
        kept = names if self.keep is None else _matching(self.keep, names, "keep")
        dropped = _matching(self.drop or [], names, "drop")
        first = [x for x in _matching(self.order or [], names, "order") if x in kept]
        return [x for x in dict.fromkeys([*first, *kept]) if x not in dropped]

    @property
    def levels(self) -> list[float]:
        """The p-values below which an estimate gets one star, two and so on."""
        if isinstance(self.stars, bool):
            return [0.1, 0.05, 0.01] if self.stars else []
        levels = sorted(np.ravel(self.stars).tolist(), reverse=True)
        if not all(isinstance(x, float) and 0 < x < 1 for x in levels):
            raise InputError(
                f"`stars` takes True, or p-values such as [0.05, 0.01], not {self.stars!r}."
            )
        return levels


def _footer(
    results: Mapping[str, Result], digits: int, keys: Sequence[str] | None
) -> list[list[str]]:
    figures = [summary.table_statistics(result) for result in results.values()]
    texts = {"N": "Observations", **summary.TABLE_LABELS}
    if keys is None:
        if all("Instruments" in x for x in figures):
            del texts["moments"]
        keys = [
            key
            for key in texts
            if key != "method" and any(_statistic(x.get(key), digits) for x in figures)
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
        rows.append([text, *(_statistic(x.get(key), digits) for x in figures)])
    return rows


def _rows(
    results: Mapping[str, Result], digits: int, choices: _Choices
) -> tuple[list[list[str]], list[list[str]]]:
    """The coefficients, each above its standard error, and then the statistics."""
    cells: dict[str, dict[str, tuple[str, str]]] = {}
    for label, result in results.items():
        columns = result._columns(0.95)
        for i, name in enumerate(result.names):
            estimate, error = (
                summary.measured(columns[c][i], digits) for c in ("estimate", "std_error")
            )
            error = "fixed" if i in result._layout.fixed else error
            estimate += "*" * sum(columns["pvalue"][i] < level for level in choices.levels)
            cell = (estimate, f"({error})") if result.converged else ("failed", "")
            cells.setdefault(name, {})[label] = cell
    footer, labels = _footer(results, digits, choices.statistics), choices.labels or {}
    for name in labels.keys() - cells.keys() - {row[0] for row in footer}:
        raise unknown("term in `labels`", name, cells)
    body = [
        [
            labels.get(name, name) * (line == 0),
            *(cells[name].get(x, ("", ""))[line] for x in results),
        ]
        for name in choices.terms(list(cells))
        for line in (0, 1)
    ]
    return body, [[labels.get(text, text), *row] for text, *row in footer]


def _latex(*sections: Sequence[Sequence[str]], labels: int, notes: Sequence[str]) -> str:
    def cell(text: str) -> str:
        if starred := re.fullmatch(r"(-?[\d.]+(?:e[+-]\d+)?)(\*+)", text):
            return f"{cell(starred[1])}$^{{{starred[2]}}}$"
        if re.fullmatch(r"-[\d.]+", text):
            return f"${text}$"
        return text.translate(str.maketrans(_LATEX))

    lines = [
        r"\begin{tabular}{" + "l" * labels + "r" * (len(sections[0][0]) - labels) + "}",
        r"\hline",
    ]
    for rows in sections:
        lines += [" & ".join(map(cell, row)) + r" \\" for row in rows] + [r"\hline"]
    lines += [rf"\multicolumn{{{len(sections[0][0])}}}{{l}}{{{cell(x)}}} \\" for x in notes]
    return "\n".join([*lines, r"\end{tabular}"])


def _csv_cell(text: str) -> str:
    # A spreadsheet runs what begins like a formula, and reads (0.1) as a negative number.
    risky = text.lstrip(" ").startswith(tuple("=+-@(\t\r\n")) and not _NUMBER.fullmatch(text)
    return f"'{text}" if risky else text


def _csv_line(row: Sequence[str]) -> str:
    # The writer quotes a cell for the characters of its own line ending, so that must have both.
    out = io.StringIO()
    csv.writer(out, lineterminator="\r\n").writerow(map(_csv_cell, row))
    return out.getvalue().removesuffix("\r\n") + "\n"


def _by_heading(results: Mapping[str, Result] | Sequence[Result]) -> Mapping[str, Result]:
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
    choices, notes = _Choices(keep, drop, order, labels, stars, statistics), []
    if isinstance(results, StudyLike):
        if given := [
            name for name, x in choices._asdict().items() if x is not None and x is not False
        ]:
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
        body, footer = _rows(results, digits, choices)
        if marks := [f"{'*' * i} p < {x:g}" for i, x in enumerate(choices.levels, 1)]:
            notes.append(", ".join(marks))
    if format == "latex":
        return _latex([header], body, footer, labels=leading, notes=notes)
    if format == "csv":
        return "".join(map(_csv_line, [header, *body, *footer]))
    laid_out = summary.render("", [], [header, *body, *footer], notes)
    return laid_out.html if format == "html" else laid_out
