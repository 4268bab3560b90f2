"""Formulas, as the terms of each of their parts."""

import ast
import contextlib
import dataclasses
import re
import warnings
from collections.abc import Container, Iterable, Iterator
from typing import NamedTuple, TypeAlias

import formulaic  # type: ignore[import-untyped]
import numpy as np
from formulaic.errors import DataMismatchWarning, FormulaicError  # type: ignore[import-untyped]
from formulaic.parser.types import Factor, Term  # type: ignore[import-untyped]
from formulaic.transforms import TRANSFORMS  # type: ignore[import-untyped]

from gmmjax._errors import InputError

Terms: TypeAlias = tuple[Term, ...]

CONSTANT = Term([Factor("1", eval_method="literal")])
INTERCEPT = "Intercept"  # the name of its coefficient
_BUILTINS = ("abs", "round", "float", "int")


def is_column(factor: Factor) -> bool:
    return factor.eval_method is Factor.EvalMethod.LOOKUP


def is_code(factor: Factor) -> bool:
    return factor.eval_method is Factor.EvalMethod.PYTHON


def name_of(term: Term) -> str:
    return INTERCEPT if term == CONSTANT else str(term).replace("`", "")


@contextlib.contextmanager
def explained(text: object) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except (FormulaicError, SyntaxError, DataMismatchWarning) as error:
        reason = re.sub(r"\x1b\[[\d;]*m", "", str(error))
        raise InputError(f"The formula {str(text)!r} cannot be used. {reason}") from error


def parse(text: str | Iterable[str], intercept: bool = False) -> Terms:
    """The terms of one side of a formula, or of a list of such, in the order written."""
    text = text if isinstance(text, str) else " + ".join(map(str, text))
    if not text.strip():
        return (CONSTANT,) if intercept else ()
    with explained(text):
        terms = formulaic.Formula(text, _ordering="none")
    if not isinstance(terms, formulaic.SimpleFormula):
        raise InputError(f"{text!r} must be a sum of terms, with no further ~ or |.")
    return tuple(term for term in terms if intercept or term != CONSTANT)


def _outside(text: str) -> str:
    """The text with whatever is quoted or in a call blanked out."""
    pattern = r"`[^`]*`|'[^']*'|\"[^\"]*\"|\([^()]*\)|\{[^{}]*\}"
    blanked = re.sub(pattern, lambda match: "_" * len(match[0]), text)
    return text if blanked == text else _outside(blanked)


class Equation(NamedTuple):
    """`outcome ~ exogenous + [endogenous ~ excluded]`."""

    outcome: Terms
    exogenous: Terms
    endogenous: Terms
    excluded: Terms

    @property
    def regressors(self) -> Terms:
        return self.exogenous + self.endogenous

    @property
    def instruments(self) -> Terms:
        return self.exogenous + self.excluded


def equation(formula: str) -> Equation:
    example = '"y ~ 1 + w + [x ~ z]"'
    if not isinstance(formula, str):
        raise InputError(f"The formula comes first and is a string, as in {example}.")
    endogenous: list[Term] = []
    excluded: list[Term] = []
    rest = formula
    while bracket := re.search(r"\+?\s*\[([^\[\]~]*)~([^\[\]~]*)\]", _outside(rest)):
        endogenous += parse(rest[slice(*bracket.span(1))])
        excluded += parse(rest[slice(*bracket.span(2))])
        rest = rest[: bracket.start()] + rest[bracket.end() :]
    bare = _outside(rest)
    if (
        bare.count("~") != 1
        or re.search(r"[\[\]|]", bare)
        or len(parse(rest[: bare.find("~")])) != 1
    ):
        raise InputError(
            f"The formula {formula!r} needs one dependent variable, a ~ and the regressors. "
            f"Endogenous regressors go in brackets with their instruments, as in {example}."
        )
    split = bare.index("~")
    exogenous = parse(rest[split + 1 :], intercept=True)
    for term in endogenous:
        if term in exogenous or term in excluded:
            raise InputError(
                f"{term} is both endogenous and an instrument in {formula!r}. Name it only once."
            )
    excluded = [term for term in excluded if term not in exogenous]
    return Equation(
        outcome=parse(rest[:split]),
        exogenous=exogenous,
        endogenous=tuple(dict.fromkeys(endogenous)),
        excluded=tuple(dict.fromkeys(excluded)),
    )


def unquoted(expression: str) -> tuple[str, dict[str, str]]:
    """Valid Python for an expression, and the column behind each name that was in backticks."""
    quoted = {f"_q{i}_": name for i, name in enumerate(re.findall(r"`([^`]*)`", expression))}
    aliases = iter(quoted)
    return re.sub(r"`[^`]*`", lambda _: next(aliases), expression), quoted


def _names_in_code(expression: str, columns: Container[str]) -> list[str]:
    code, quoted = unquoted(expression)
    nodes = list(ast.walk(ast.parse(code, mode="eval")))
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    called += [node.value for node in nodes if isinstance(node, ast.Attribute)]
    names = []
    for node in nodes:
        if isinstance(node, ast.Name):
            is_builtin = node.id in TRANSFORMS or node.id in _BUILTINS
            if not is_builtin or (node.id in columns and node not in called):
                names.append(quoted.get(node.id, node.id))
    return names


def _makes_dummies(factor: Factor) -> bool:
    """Whether the factor is a call of `C`."""
    if not is_code(factor):
        return False
    match ast.parse(unquoted(factor.expr)[0], mode="eval").body:
        case ast.Call(func=ast.Name(id="C")):
            return True
    return False


def variables(terms: Terms, columns: Container[str]) -> dict[str, bool]:
    """The columns that the terms read, and whether each appears only inside `C(...)`."""
    is_categorical: dict[str, bool] = {}
    for term in terms:
        for factor in term.factors:
            if is_code(factor):
                names = _names_in_code(factor.expr, columns)
            else:
                names = [factor.expr] if is_column(factor) else []
            for name in names:
                is_categorical[name] = is_categorical.get(name, True) and _makes_dummies(factor)
    return is_categorical


@dataclasses.dataclass(frozen=True)
class Recipe:
    """How to make the same columns from new data. It is static under `jit`."""

    terms: Terms
    spec: formulaic.ModelSpec | None = dataclasses.field(default=None, compare=False)
    state: bytes = b""  # the pickled spec, by which recipes compare


def union(*groups: Terms) -> Terms:
    """The terms of several groups, each once, with any intercept first."""
    terms = dict.fromkeys(term for group in groups for term in group)
    return tuple(sorted(terms, key=lambda term: term != CONSTANT))
