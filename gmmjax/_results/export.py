"""Rows of text as LaTeX or CSV, with every cell escaped."""

import csv
import io
import re
from collections.abc import Sequence

_LATEX_ESCAPES = {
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


def to_latex(*sections: Sequence[Sequence[str]], labels: int, notes: Sequence[str]) -> str:
    """A `tabular` with a rule after each section, whose first `labels` columns align left."""

    def cell(text: str) -> str:
        if starred := re.fullmatch(r"(-?[\d.]+(?:e[+-]\d+)?)(\*+)", text):
            return f"{cell(starred[1])}$^{{{starred[2]}}}$"
        if re.fullmatch(r"-[\d.]+", text):
            return f"${text}$"
        return text.translate(str.maketrans(_LATEX_ESCAPES))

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
    looks_like_formula = text.lstrip(" ").startswith(
        tuple("=+-@(\t\r\n")
    ) and not _NUMBER.fullmatch(text)
    return f"'{text}" if looks_like_formula else text


def _csv_line(row: Sequence[str]) -> str:
    # The writer quotes a cell for the characters of its own line ending, so that must have both.
    out = io.StringIO()
    csv.writer(out, lineterminator="\r\n").writerow(map(_csv_cell, row))
    return out.getvalue().removesuffix("\r\n") + "\n"


def to_csv(rows: Sequence[Sequence[str]]) -> str:
    return "".join(map(_csv_line, rows))
