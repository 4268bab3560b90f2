"""Parsing a formula into its terms. Stored results name this module's `Recipe`."""

import dataclasses
import re
from collections.abc import Container, Iterable, Iterator
from typing import NamedTuple

import formulaic  # type: ignore[import-untyped]
from formulaic.parser.types import Factor, Term  # type: ignore[import-untyped]

from gmmjax._errors import InputError
from gmmjax.models._formulas import grammar
from gmmjax.models._formulas.expressions import Expression
from gmmjax.models._formulas.grammar import CONSTANT, Terms

INTERCEPT = "Intercept"  # the name of the coefficient of `CONSTANT`
_STATA_TERMS = {
    r"i\.(?P<x>\w+)": "C({x})",
    r"ib(\d+)\.(?P<x>\w+)": "C({x}, contr.treatment({0}))",
    r"c\.(?P<x>\w+)": "{x}",
    r"(l\d*d?|d\d*)\.(?P<x>\w+)": "{0}.{x}, with `time` and any `unit` given",
}


def name_of(term: Term) -> str:
    """The name of a term's coefficient."""
    return INTERCEPT if term == CONSTANT else str(term).replace("`", "")


def parse(text: str | Iterable[str], intercept: bool = False) -> Terms:
    """The terms of one side of a formula, or of a list of such, in the order written.

    Args:
        intercept: Whether an intercept is implied. If it is not, writing one is an error.
    """
    texts = [text] if isinstance(text, str) else list(map(str, text))
    # Each is read by itself, so that a minus in one cannot remove the term of another.
    parts = [grammar.read_terms(one, intercept) for one in texts if one.strip()]
    terms = tuple(dict.fromkeys(term for part in parts for term in part))
    if not intercept:
        if CONSTANT in terms:
            raise InputError(f"A constant has no place in {text!r}. Leave out the 1.")
        return terms
    if all(CONSTANT in part for part in parts):
        return union((CONSTANT,), terms)
    return tuple(term for term in terms if term != CONSTANT)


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
    """Parse a formula that has a dependent variable, and perhaps instruments in brackets."""
    if not isinstance(formula, str):
        raise InputError(f"The formula comes first and is a string, as in {grammar.EXAMPLE}.")
    outcome, right = grammar.read_equation(formula)
    for term in right.endogenous:
        if term in right.exogenous or term in right.excluded:
            raise InputError(
                f"{term} is both endogenous and an instrument in {formula!r}. Name it only once."
            )
    excluded = tuple(term for term in right.excluded if term not in right.exogenous)
    return Equation((outcome,), right.exogenous, right.endogenous, union(excluded))


def expressions(terms: Terms) -> Iterator[Expression]:
    """The factors of the terms that are Python code, such as `log(x)`."""
    for term in terms:
        yield from (Expression(f.expr) for f in term.factors if grammar.is_code(f))


def uses_row_order(terms: Terms) -> bool:
    """Whether a term calls a function such as `lag` or `diff`, which reads neighbouring rows."""
    return any(expression.uses_row_order for expression in expressions(terms))


def _refuse_stata(name: str) -> None:
    """If an unknown column name is Stata's syntax, say what to write instead."""
    for pattern, replacement in _STATA_TERMS.items():
        if match := re.fullmatch(pattern, name):
            parts = (part.upper() for part in match.groups()[:-1])
            raise InputError(
                f"{name} is Stata's spelling. Write {replacement.format(*parts, x=match['x'])}."
            )


def variables(terms: Terms, columns: Container[str]) -> dict[str, bool]:
    """The columns that the terms read, and whether each appears only inside `C(...)`."""
    is_categorical: dict[str, bool] = {}
    for factor in (factor for term in terms for factor in term.factors):
        if grammar.is_column(factor):
            is_categorical[factor.expr] = False
        elif grammar.is_code(factor):
            expression = Expression(factor.expr)
            for name in expression.columns(columns):
                is_categorical[name] = is_categorical.get(name, True) and expression.makes_dummies
    for name in is_categorical:
        if name not in columns:
            _refuse_stata(name)
    return is_categorical


@dataclasses.dataclass(frozen=True)
class Recipe:
    """How to make the same columns from new data. It is static under `jit`."""

    terms: Terms
    spec: formulaic.ModelSpec | None = dataclasses.field(default=None, compare=False)
    state: bytes = b""  # the pickled spec, by which recipes compare

    @property
    def categorical(self) -> set[str]:
        """The names of the factors that were categorical in the fit, and so must be in new data."""
        states = {} if self.spec is None else self.spec.encoder_state
        return {name for name, (kind, _) in states.items() if kind is Factor.Kind.CATEGORICAL}


def union(*groups: Terms) -> Terms:
    """The terms of several groups, each once, with any intercept first."""
    terms = dict.fromkeys(term for group in groups for term in group)
    return tuple(sorted(terms, key=lambda term: term != CONSTANT))
