"""A result as text and as HTML."""

import html
import re
import textwrap
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Self

import numpy as np

from gmmjax._details import OBSERVATIONS
from gmmjax._errors import Status
from gmmjax._results import notes
from gmmjax._results.formatting import format_estimate, format_number
from gmmjax._results.spelling import printable

if TYPE_CHECKING:
    from gmmjax._results.result import Result

_WIDTH = 88  # characters, at which text is wrapped
_MAX_ROWS = 200  # of coefficients


class Summary(str):
    """Text that a notebook shows as HTML."""

    html: str

    def __new__(cls, text: str, html: str = "") -> Self:
        self = super().__new__(cls, text)
        self.html = html
        return self

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


def _as_text(
    title: str,
    facts: Sequence[Sequence[str]],
    table: Sequence[Sequence[str]],
    paragraphs: Sequence[str],
) -> str:
    # Spelling out a symbol changes its width, so that comes before the layout.
    title, *paragraphs = map(printable, (title, *paragraphs))
    facts, table = ([list(map(printable, row)) for row in rows] for rows in (facts, table))
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    rows = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in table
    ]
    indent = max((len(label) for label, _ in facts), default=0) + 2
    rule = "-" * max(map(len, rows))
    lines = [title, "=" * len(rule)] if title else []
    for label, text in facts:
        lines += textwrap.wrap(label.ljust(indent) + text, _WIDTH, subsequent_indent=" " * indent)
    lines += [rule, rows[0], rule, *rows[1:], rule]
    lines += [textwrap.fill(text, _WIDTH, subsequent_indent="  ") for text in paragraphs]

    return "\n".join(lines)


def render(
    title: str,
    facts: Sequence[tuple[str, str]],
    table: Sequence[Sequence[str]],
    paragraphs: Sequence[str],
) -> Summary:
    """Lay out a title, labelled facts, a table whose first row is its header, and notes."""

    def cells(row: Sequence[str], tag: str, align: str) -> str:
        head, *rest = map(html.escape, row)
        style = f"text-align:{align};padding-left:1em"
        others = "".join(f'<{tag} style="{style}">{x}</{tag}>' for x in rest)
        return f'<tr><th style="text-align:left">{head}</th>{others}</tr>'

    heading = (
        f"<p><strong>{html.escape(title)}</strong></p>"
        f"<table>{''.join(cells(fact, 'td', 'left') for fact in facts)}</table>"
    )
    markup = (
        f"<div>{heading if title else ''}"
        f"<table><thead>{cells(table[0], 'th', 'right')}</thead>"
        f"<tbody>{''.join(cells(row, 'td', 'right') for row in table[1:])}</tbody></table>"
        f"{''.join(f'<p>{html.escape(text)}</p>' for text in paragraphs)}</div>"
    )
    return Summary(_as_text(title, facts, table, paragraphs), markup)


def _jump_bandwidth(result: "Result") -> str | None:
    """For discontinuous moments, the step of their differences, in standard errors if possible."""
    bandwidth, std_errors = result.diagnostics.jump_bandwidth, np.asarray(result.flat_std_errors)
    if bandwidth is None or not np.any(bandwidth):
        return None
    if not (std_errors > 0).any():
        return format_number(bandwidth)
    ratios = np.asarray(bandwidth)[std_errors > 0] / std_errors[std_errors > 0]
    ends = dict.fromkeys(f"{x:.2g}" for x in (ratios.min(), ratios.max()))
    return f"{' to '.join(ends)} standard errors"


def _solver_outcome(result: "Result", *, is_discontinuous: bool) -> str:
    status, count = Status(int(result.status)), int(result.diagnostics.steps)
    outcome = "converged" if result.converged else f"FAILED ({status.name})"
    steps = "1 step" if count == 1 else f"{count} steps"
    text = f"{outcome} after {steps}"
    last_step = float(result.diagnostics.optimality)
    has_last_step = 0 < last_step < np.inf
    if has_last_step and is_discontinuous:
        return f"{text}, to within jumps of {last_step:.1g} standard errors"
    if has_last_step:
        text += f", the last {last_step:.0e} standard errors long"
    if result._conventions.uses_secants:
        text += "; judged by first derivatives alone, as the moments hold a solver"
    return text


def _facts(result: "Result") -> Iterator[tuple[str, str]]:
    """The labelled lines above the table of coefficients."""
    conventions, diagnostics = result._conventions, result.diagnostics
    if conventions.title:
        yield "Estimator", conventions.method
    dropped = ""
    if diagnostics.dropped:
        dropped = f" ({format_number(diagnostics.dropped)} dropped for missing values)"
    # A panel's rows are units, so it reports its observations itself. Minimum distance has none.
    if OBSERVATIONS not in result.details and not np.isnan(result.nobs):
        yield "Observations", format_number(result.nobs, 8) + dropped
    if diagnostics.clusters is not None:
        yield "Clusters", format_number(diagnostics.clusters)
    yield "Moments", format_number(np.sum(~np.asarray(diagnostics.redundant)))
    for label, value in result.details.items():
        yield label, value if isinstance(value, str) else format_number(value)
    yield "Weight", conventions.weight
    if conventions.shows_criterion:
        mean, weight = np.asarray(result.mean_moments), np.asarray(result.weight)
        criterion = float(result.nobs) * (mean @ weight @ mean)
        yield "Criterion", f"n ḡ'Wḡ = {format_number(criterion, 6)}"
    covariance = conventions.covariance
    if conventions.chooses_bandwidth and diagnostics.bandwidth is not None:
        covariance += f"; bandwidth {format_number(diagnostics.bandwidth)}"
    if diagnostics.cov_df is not None:
        covariance += f"; {format_number(diagnostics.cov_df)} degrees of freedom"
    yield "Covariance", covariance
    yield "Std. errors", conventions.std_errors
    if (bandwidth := _jump_bandwidth(result)) is not None:
        yield "Jacobian", f"central differences of discontinuous moments; bandwidth {bandwidth}"
    yield "Solver", _solver_outcome(result, is_discontinuous=bandwidth is not None)


def _shown_rows(names: Sequence[str]) -> list[int]:
    """The positions of the parameters to show. If there are too many, members of the largest
    families, such as dummies, are left out first."""
    families = [re.sub(r"\[.*?\]", "", name) for name in names]
    sizes = Counter(families)
    return sorted(sorted(range(len(names)), key=lambda i: sizes[families[i]])[:_MAX_ROWS])


def of_result(result: "Result", level: float) -> Summary:
    columns = result._columns(level)
    ratio = "z" if result.df_resid is None else "t"
    table = [
        ["", "Estimate", "Std. error", ratio, f"P>|{ratio}|", f"[{100 * level:g}%", "interval]"]
    ]
    shown = _shown_rows(result.names)
    for i in shown:
        name = result.names[i]
        estimate, std_error, stat, pvalue, lower, upper = (column[i] for column in columns.values())
        if i in result._layout.fixed:
            table.append([name, format_number(estimate, 6), "(fixed)", "", "", "", ""])
            continue
        tests = ["." if np.isnan(stat) else text for text in (f"{stat:.2f}", f"{pvalue:.3f}")]
        table.append(
            [
                name,
                format_estimate(estimate, 6),
                format_estimate(std_error),
                *tests,
                *map(format_estimate, (lower, upper)),
            ]
        )
    if int(result.j_test.df) > 0:
        paragraphs = [str(result.j_test)]
    else:
        paragraphs = ["The model is just identified, so there is no J test."]
    paragraphs += [str(test) for test in result.tests.values()]
    if len(result.names) > len(shown):
        paragraphs.append(f"{len(result.names) - len(shown)} more rows are in result.to_frame().")
    paragraphs += [f"Note: {note}" for note in notes.all_notes(result) if note]
    title = result._conventions.title or result._conventions.method
    return render(title, list(_facts(result)), table, paragraphs)
