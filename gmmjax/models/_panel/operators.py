"""Stata's lag and difference operators, as they are written in a formula."""

import re
from typing import NamedTuple

import numpy as np

from gmmjax._errors import InputError
from gmmjax._numerics.arrays import namespace
from gmmjax._typing import AnyArray
from gmmjax.models import _formula
from gmmjax.models._formula import Equation, Terms
from gmmjax.models._formulas.expressions import QUOTED
from gmmjax.models._options import Strings, as_list

_OPERATOR = re.compile(
    r"(?<![\w.`])(?=[LD])(?:L(?P<lags>\d*|\(\d+/\d+\)))?\.?(?P<d>D\d*)?\.(?P<name>\w+|`[^`]+`)"
    rf"(?P<call>[.(])?|{QUOTED}"
)
_QUOTED_OPERATOR = re.compile(r"(?=[LD])(?:L(\d+))?(D\d*)?\.(.+)")


class LaggedColumn(NamedTuple):
    """A column, differenced and then lagged."""

    column: str
    lag: int = 0
    differences: int = 0


def parse_operators(name: str) -> LaggedColumn:
    """Split a name that `quote_operators` wrote, such as `L2D.x`, into its column and operators."""
    match = _QUOTED_OPERATOR.fullmatch(name)
    if match is None:
        return LaggedColumn(name)
    lag, difference, column = match.groups()
    differences = 0 if difference is None else int(difference.removeprefix("D") or 1)
    return LaggedColumn(column, int(lag or 0), differences)


def _lags(written: str | None) -> range:
    """The lags in what follows an `L`: nothing, a number, or a range such as `(1/2)`."""
    if written is None:
        return range(1)
    ends = [int(end) for end in re.findall(r"\d+", written)] or [1]
    return range(min(ends), max(ends) + 1)


def _is_inside_call(before: str) -> bool:
    """Whether this start of a formula leaves a function's parenthesis or a brace open."""
    are_calls = []
    for mark in re.findall(r"\w?\(|[{})]", re.sub(QUOTED, "", before)):
        if mark not in (")", "}"):
            are_calls.append(mark != "(")
        elif are_calls:
            are_calls.pop()
    return any(are_calls)


def quote_operators(text: str) -> str:
    """Rewrite `L.x`, `L(1/2).x` and `LD.x` as the quoted names `L1.x`, `L2.x` and `L1D.x`."""

    def quoted(match: re.Match[str]) -> str:
        if match["name"] is None:
            return match[0]
        if match["call"]:
            raise InputError(
                f"In {text!r}, a lag must be applied to a column. Put it inside any function, as "
                "in log(L1.x), and write two lags as L2.x."
            )
        column, names = match["name"].strip("`"), []
        for lag in _lags(match["lags"]):
            prefix = (f"L{lag}" if lag else "") + (match["d"] or "")
            names.append(f"`{prefix}.{column}`" if prefix else f"`{column}`")
        if len(names) == 1:
            return names[0]
        before, after = match.string[: match.start()], match.string[match.end() :]
        if _is_inside_call(before) or after.lstrip().startswith(("^", "**")):
            raise InputError(
                f"In {text!r}, {match[0]} stands for several terms, so it cannot be put in a "
                "function or raised to a power. Write a term for each lag, as in log(L1.x) + "
                "log(L2.x)."
            )
        return f"({' + '.join(names)})"

    return _OPERATOR.sub(quoted, str(text))


def panel_terms(texts: Strings, intercept: bool = False) -> Terms:
    """The terms of one side of a formula that may hold operators, or of several."""
    return _formula.parse([quote_operators(text) for text in as_list(texts)], intercept)


def panel_equation(formula: str) -> Equation:
    """Parse a formula that may hold lag and difference operators."""
    # `equation` explains what is wrong with anything but a string.
    return _formula.equation(quote_operators(formula) if isinstance(formula, str) else formula)


def without_lags(name: str) -> str:
    """A term's name with its lag operators removed."""
    return re.sub(r"(?<![\w.])L\d+(\.|(?=D\d*\.))", "", name)


def shifted(values: AnyArray, lag: int, fill: float = np.nan) -> AnyArray:
    """The values of `lag` periods earlier, along the last axis."""
    xp, lag = namespace(values), min(lag, values.shape[-1])
    padding = xp.full((*values.shape[:-1], lag), fill)
    return xp.concatenate([padding, values[..., : values.shape[-1] - lag]], axis=-1)
