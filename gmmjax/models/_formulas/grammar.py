"""From the text of a formula to its terms, so that each token has an effect or is refused.

formulaic makes the syntax tree and multiplies terms. Its own evaluation of the tree follows R,
which passes over `x^2`, `x:x` and the removal of a term that is not there. So the tree is walked
here, which also lets products reach into `[endogenous ~ instruments]`.
"""

import contextlib
import itertools
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from formulaic.errors import DataMismatchWarning, FormulaicError  # type: ignore[import-untyped]
from formulaic.parser import DefaultFormulaParser  # type: ignore[import-untyped]
from formulaic.parser.types import (  # type: ignore[import-untyped]
    ASTNode,
    Factor,
    OrderedSet,
    Term,
    Token,
)

from gmmjax._errors import GMMError, InputError, listing
from gmmjax.models._formulas.expressions import QUOTED, Backticks, Expression

Terms: TypeAlias = tuple[Term, ...]
Node: TypeAlias = ASTNode | Token

CONSTANT = Term([Factor("1", eval_method="literal")])
EXAMPLE = '"y ~ 1 + w + [x ~ z]"'

_PARSER_FEATURES = DefaultFormulaParser.FeatureFlags.ALL
# Keyed by whether the parser adds an intercept to each right-hand side.
_PARSERS = {
    intercept: DefaultFormulaParser(include_intercept=intercept, feature_flags=_PARSER_FEATURES)
    for intercept in (True, False)
}
_BRACKETS_ADVICE = f"Endogenous regressors go in brackets with their instruments, as in {EXAMPLE}."


@contextlib.contextmanager
def explained(text: str) -> Iterator[None]:
    """Turn any error in the block into an `InputError` that quotes the formula."""
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except (GMMError, FormulaicError, SyntaxError, DataMismatchWarning, ValueError) as error:
        reason = re.sub(r"\x1b\[[\d;]*m", "", str(error))
        reason = Backticks(text).restore(reason)
        raise InputError(f"The formula {text!r} cannot be used. {reason}") from error


def is_column(factor: Factor) -> bool:
    return factor.eval_method is Factor.EvalMethod.LOOKUP


def is_code(factor: Factor) -> bool:
    return factor.eval_method is Factor.EvalMethod.PYTHON


def is_literal(factor: Factor) -> bool:
    return factor.eval_method is Factor.EvalMethod.LITERAL


def _is_operator(node: Node | None, *symbols: str) -> bool:
    return isinstance(node, ASTNode) and node.operator.symbol in symbols


def _restore_backticks(token: Token, backticks: Backticks) -> Token:
    """Put back in a token the column names that were in backticks."""
    if token.kind is Token.Kind.NAME and token.token in backticks.columns:
        name = backticks.columns[token.token]
        if name == "1":  # formulaic compares terms by their text, and would see the intercept
            return token.copy_with_attrs(token="I(`1`)", kind=Token.Kind.PYTHON)
        return token.copy_with_attrs(token=name)
    if token.kind is Token.Kind.PYTHON:
        return token.copy_with_attrs(token=backticks.restore(token.token))
    return token


def _insert_implied_tokens(tokens: list[Token]) -> Iterator[Token]:
    """Insert what a user may omit around brackets: a + next to them, or their left side."""
    for token, following in itertools.pairwise(tokens):
        pair = token.token, following.token
        if pair != ("+", "]") or token.source is not None:
            yield token
        ends_term = token.kind is not Token.Kind.OPERATOR and token.token not in ("(", "[")
        starts_term = following.kind is not Token.Kind.OPERATOR and pair[1] not in (")", "]")
        if ends_term and starts_term and (pair[0] == "]" or pair[1] == "["):
            yield Token("+", kind=Token.Kind.OPERATOR)
        if pair == ("[", "~"):
            yield Token("1", kind=Token.Kind.VALUE)
    yield from tokens[-1:]


def _syntax_tree(text: str, intercept: bool, tildes: int) -> Node:
    """Parse a text that must have exactly `tildes` ~ signs outside brackets."""
    backticks, parser = Backticks(text), _PARSERS[intercept]
    # Without a space, `w[x ~ z]` would be read as Python's indexing.
    spaced = re.sub(rf"{QUOTED}|(\[[^\[\]]*~)", _with_space, backticks.text)
    tokens = list(_insert_implied_tokens(list(parser.get_tokens(spaced))))
    symbols = "".join(
        t.token for t in tokens if t.kind in (Token.Kind.OPERATOR, Token.Kind.CONTEXT)
    )
    outside = re.sub(r"\[[^\[\]~]*~[^\[\]~]*\]", "", symbols)
    if outside.count("~") != tildes or re.search(r"[\[\]|]|\([^)]*~", outside):
        if tildes:
            raise InputError(
                f"It needs one dependent variable, a ~ and the regressors. {_BRACKETS_ADVICE}"
            )
        raise InputError("It must be a sum of terms, with no further ~ or |.")
    return parser.get_ast_from_tokens(
        [_restore_backticks(t, backticks) for t in tokens], context={}
    )


def _with_space(match: re.Match[str]) -> str:
    return f" {match[0]}" if match[1] else match[0]


class Side(NamedTuple):
    """The terms of one side of a formula, or of a part of it."""

    exogenous: Terms = ()
    endogenous: Terms = ()
    excluded: Terms = ()
    removes_constant: bool = False  # whether some brackets say `0 +` of their instruments

    @property
    def has_brackets(self) -> bool:
        return bool(self.endogenous or self.excluded)


def _distinct(*groups: Iterable[Term]) -> Terms:
    return tuple(dict.fromkeys(itertools.chain(*groups)))


def _without(terms: Terms, others: Terms) -> Terms:
    return tuple(term for term in terms if term not in others)


def _read_token(token: Token) -> Side:
    """The term of one name, number or piece of code."""
    factor = token.to_factor()
    if is_code(factor):
        Expression(factor.expr).check()
        if factor.expr.endswith("]"):
            raise InputError(f"{factor.expr} would pick out one row. {_BRACKETS_ADVICE}")
    if is_literal(factor) and not factor.expr.replace(".", "", 1).isdigit():
        raise InputError(f"{factor.expr} is not a term. Put a column's name in `backticks`.")
    return Side((Term([factor]),))


def _subtract(side: Side, removed: Side, is_whole_side: bool) -> Side:
    """Remove terms from a sum. Removing a term that is not there is an error."""
    absent = _without(removed.exogenous, side.exogenous)
    if removed.has_brackets or set(absent) & {*side.endogenous, *side.excluded}:
        raise InputError("A minus cannot reach into brackets. Write out the terms in them.")
    for term in absent:
        if term != CONSTANT:
            raise InputError(
                f"A minus removes a term, and {term} is not among those before it. For a "
                "difference or a change of sign, write I(a - b) or I(-a)."
            )
        if not is_whole_side:
            raise InputError(
                "0 and -1 remove the intercept, and there is none to remove where they stand. "
                "For arithmetic, write I(x - 1)."
            )
    return side._replace(exogenous=_without(side.exogenous, removed.exogenous))


def _read_sum(node: Node, is_whole_side: bool = False) -> Side:
    """The terms of any part of the syntax tree. Only a whole right-hand side may remove an
    intercept that is already gone."""
    steps = []  # A loop, since a sum can be longer than Python's stack is deep.
    first: Node | None = node
    while first is not None and _is_operator(first, "+", "-"):
        steps.append((first.operator.symbol, first.args[-1]))
        first = first.args[0] if len(first.args) == 2 else None
    total = Side() if first is None else _read_summand(first)
    for sign, operand in reversed(steps):
        side = _read_sum(operand)
        if sign == "-":
            total = _subtract(total, side, is_whole_side)
            continue
        total = Side(
            exogenous=_distinct(total.exogenous, side.exogenous),
            endogenous=_distinct(total.endogenous, side.endogenous),
            excluded=_distinct(total.excluded, side.excluded),
            removes_constant=total.removes_constant or side.removes_constant,
        )
    return total


def _read_summand(node: Node) -> Side:
    if isinstance(node, Token):
        return _read_token(node)
    if _is_operator(node, "~"):
        return _read_brackets(*node.args)
    if _is_operator(node, "^", "**"):
        return _read_power(node)
    if _is_operator(node, "*", ":", "/", "in"):
        return _read_product(node)
    raise InputError(f"{node.operator.symbol!r} has no meaning here. List the terms.")


def _writes_constant(node: Node) -> bool:
    """Whether the user put a 1 in this sum. The parser's own has no place in the text."""
    pending = [node]
    while pending:
        node = pending.pop()
        if _is_operator(node, "+", "-"):
            pending += node.args
        elif isinstance(node, Token) and node.token == "1" and node.source is not None:
            return True
    return False


def _is_zero(node: Node) -> bool:
    """Whether this is a lone 0, which the parser spells -1. `[0 ~ z]` has no endogenous term."""
    if not _is_operator(node, "-") or len(node.args) != 1:
        return False
    return isinstance(node.args[0], Token) and node.args[0].token == "1"


def _read_brackets(left: Node, right: Node) -> Side:
    """The terms of `[endogenous ~ instruments]`."""
    endogenous = () if _is_zero(left) else _read_sum(left).exogenous
    instruments = _read_sum(right, is_whole_side=True).exogenous
    if _writes_constant(left):
        raise InputError("The intercept cannot be endogenous. Write the 1 outside the brackets.")
    return Side(
        endogenous=_without(endogenous, (CONSTANT,)),
        excluded=instruments if _writes_constant(right) else _without(instruments, (CONSTANT,)),
        removes_constant=CONSTANT not in instruments,
    )


def _apply_operator(node: ASTNode, left: Terms, right: Terms) -> Terms:
    return tuple(node.operator.to_terms(OrderedSet(left), OrderedSet(right), context={}))


def _read_power(node: ASTNode) -> Side:
    """The interactions of `(a + b + c)**2`."""
    base, exponent = _read_sum(node.args[0]), node.args[1]
    if base.has_brackets:
        raise InputError("Brackets cannot be raised to a power. Write [x + I(x**2) ~ z + I(z**2)].")
    is_count = isinstance(exponent, Token) and exponent.token.isdigit()
    if is_count and int(exponent.token) == 1:
        return base
    if not is_count or len(_without(base.exogenous, (CONSTANT,))) < 2:
        power = exponent.token if isinstance(exponent, Token) else "2"
        raise InputError(
            f"Outside I(), {node.operator.symbol} makes interactions, as in (a + b + c)**2. For a "
            f"power, write I({' + '.join(map(str, base.exogenous))}**{power})."
        )
    return Side(_apply_operator(node, base.exogenous, _read_token(exponent).exogenous))


def _multiply(node: ASTNode, left: Terms, right: Terms) -> Terms:
    """The products of two lists of terms. A variable times itself is an error."""
    is_square_of_sum = len(left) > 1 and set(left) == set(right)  # the same as (a + b)**2
    on_left = {factor for term in _without(left, (CONSTANT,)) for factor in term.factors}
    for factor in (factor for term in right for factor in term.factors):
        is_dummy = is_code(factor) and Expression(factor.expr).makes_dummies
        if factor in on_left and not is_dummy and not is_square_of_sum:
            raise InputError(
                f"It multiplies {factor} by itself, which in a formula leaves it as it is. For a "
                f"square, write I({factor}**2)."
            )
    return _apply_operator(node, left, right)


def _read_product(node: ASTNode) -> Side:
    """The terms of a product. One with an endogenous factor is endogenous, and is instrumented by
    the same product with that factor's instruments."""
    left, right = (_read_sum(operand) for operand in node.args)
    if (left.has_brackets or right.has_brackets) and not _is_operator(node, "*", ":"):
        raise InputError("Brackets can be joined to other terms only by +, * and :.")
    exogenous = _multiply(node, left.exogenous, right.exogenous)
    regressors = _multiply(
        node, left.exogenous + left.endogenous, right.exogenous + right.endogenous
    )
    instruments = _multiply(node, left.exogenous + left.excluded, right.exogenous + right.excluded)
    return Side(
        exogenous=exogenous,
        endogenous=_without(regressors, exogenous),
        excluded=_distinct(map(_without_constant_factor, _without(instruments, exogenous))),
        removes_constant=left.removes_constant or right.removes_constant,
    )


def _without_constant_factor(term: Term) -> Term:
    """Turn `1:w`, which `[x ~ 1 + z]:w` produces, into `w`."""
    factors = [factor for factor in term.factors if factor not in CONSTANT.factors]
    return Term(factors) if factors else term


def _check_numbers(terms: Terms) -> None:
    """Refuse a number that is neither the intercept's 1 nor the scale of a term, as in `2:x`."""
    scaled: dict[frozenset[Factor], Term] = {}
    for term in terms:
        variables = frozenset(factor for factor in term.factors if not is_literal(factor))
        is_bare_number = not variables and term != CONSTANT
        repeats_a_term = scaled.setdefault(variables, term) != term
        if is_bare_number or repeats_a_term:
            numbers = [factor for one in terms for factor in one.factors if is_literal(factor)]
            shown = listing(dict.fromkeys(n for n in numbers if n not in CONSTANT.factors)) or "1"
            raise InputError(
                f"The number {shown} is not a term. Do arithmetic inside I(), as in I(2*x)."
            )


def _read_side(node: Node, is_whole_side: bool) -> Side:
    side = _read_sum(node, is_whole_side)
    _check_numbers(side.exogenous + side.endogenous)
    _check_numbers(side.exogenous + side.excluded)
    return side


def read_terms(text: str, intercept: bool) -> Terms:
    """Parse a sum of terms. With `intercept`, it starts with one unless the text removes it."""
    with explained(text):
        side = _read_side(_syntax_tree(text, intercept, tildes=0), intercept)
        if side.has_brackets:
            raise InputError("It must be a sum of terms, with no brackets.")
    return side.exogenous


def read_equation(text: str) -> tuple[Term, Side]:
    """Parse a formula into its dependent variable and its right-hand side."""
    with explained(text):
        tree = _syntax_tree(text, intercept=True, tildes=1)
        has_two_sides = _is_operator(tree, "~") and len(tree.args) == 2
        left = _read_side(tree.args[0], is_whole_side=False) if has_two_sides else Side()
        if left.has_brackets or len(left.exogenous) != 1 or left.exogenous == (CONSTANT,):
            raise InputError(
                "It needs one dependent variable before the ~. For arithmetic, write I(y + 1)."
            )
        right = _read_side(tree.args[1], is_whole_side=True)
        if right.removes_constant and CONSTANT in right.exogenous:
            raise InputError(
                "The intercept is its own instrument, so a 0 or -1 in the brackets cannot remove "
                'it. Write that outside them, as in "y ~ 0 + [x ~ z]".'
            )
    return left.exogenous[0], right
