"""Tables for a paper: several results side by side, or a simulation study."""

import csv
import io
import math
import re
from collections.abc import Mapping, Sequence
from typing import Literal

from gmmjax._errors import InputError, choose
from gmmjax._results import study_rows, summary
from gmmjax._results.result import Result
from gmmjax._results.study_rows import StudyLike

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
_NUMBER = re.compile(r"-?[\d.,]+(e[+-]\d+)?")


def _statistic(value: str | float | None, digits: int) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    return "" if math.isnan(value) else summary.number(value, digits)


def _rows(results: Mapping[str, Result], digits: int) -> tuple[list[list[str]], list[list[str]]]:
    """The coefficients, each above its standard error, and then the statistics."""
    cells: dict[str, dict[str, tuple[str, str]]] = {}
    for label, result in results.items():
        columns = result._columns(0.95)
        for i, name in enumerate(result.names):
            estimate, error = (
                summary.measured(columns[c][i], digits) for c in ("estimate", "std_error")
            )
            error = "fixed" if i in result._layout.fixed else error
            cell = (estimate, f"({error})") if result.converged else ("failed", "")
            cells.setdefault(name, {})[label] = cell
    body = [
        [name * (line == 0), *(by_result.get(label, ("", ""))[line] for label in results)]
        for name, by_result in cells.items()
        for line in (0, 1)
    ]
    figures = [summary.table_statistics(result) for result in results.values()]
    footer = [
        [text, *(_statistic(x.get(key), digits) for x in figures)]
        for key, text in {"N": "Observations", **summary.TABLE_LABELS}.items()
        if key != "method" and any(_statistic(x.get(key), digits) for x in figures)
    ]
    return body, footer


def _latex(*sections: Sequence[Sequence[str]], labels: int) -> str:
    def cell(text: str) -> str:
        return (
            f"${text}$" if re.fullmatch(r"-[\d.]+", text) else text.translate(str.maketrans(_LATEX))
        )

    lines = [
        r"\begin{tabular}{" + "l" * labels + "r" * (len(sections[0][0]) - labels) + "}",
        r"\hline",
    ]
    for rows in sections:
        lines += [" & ".join(map(cell, row)) + r" \\" for row in rows] + [r"\hline"]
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


def table(
    results: Mapping[str, Result] | Sequence[Result] | StudyLike,
    *,
    format: Literal["text", "html", "latex", "csv"] = "text",
    digits: int = 4,
    columns: Sequence[str] | None = None,
) -> str:
    """Results side by side, with standard errors in parentheses and every name escaped.

    A `Study` gets a row for each estimator, parameter and test, at each point of its grid.

    For significance stars, Word or Typst, pass the results to `maketables.ETable` instead.

    Args:
        results: A list, a dict from column heading to result, or a `Study`.
        format: `"text"` (which a notebook shows as HTML), `"html"`, `"latex"` or `"csv"`.
        digits: Significant digits. A study's coverage and rejection rates get as many decimals.
        columns: For a study, the figures to show, as `summary()` and `rejections()` name them. By
            default: bias, median bias, RMSE, 95% coverage, rejection rates and any failures.

    Example:
        >>> import gmmjax as gj
        >>> result = gj.fit(lambda p, x: x - p["mu_x"], [1.0, 2.0, 6.0], {"mu_x": 0})
        >>> print(gj.table({"Mean": result}, format="latex").splitlines()[4])
        mu\\_x & 3.000 \\\\
    """
    format = choose("format", format, ["text", "html", "latex", "csv"])
    if isinstance(results, StudyLike):
        # A program that reads a CSV file needs the labels on every row.
        header, body, footer, labels = study_rows.rows(
            results, columns, digits, repeat_labels=format == "csv"
        )
    elif columns is not None:
        raise InputError("`columns` chooses the figures of a study. Leave it out for results.")
    else:
        results = _by_heading(results)
        header, labels = ["", *map(str, results)], 1
        body, footer = _rows(results, digits)
    if format == "latex":
        return _latex([header], body, footer, labels=labels)
    if format == "csv":
        return "".join(map(_csv_line, [header, *body, *footer]))
    laid_out = summary.render("", [], [header, *body, *footer], [])
    return laid_out.html if format == "html" else laid_out
