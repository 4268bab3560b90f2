"""Formulas: their parts, and the matrices that they make of a table or of arrays."""

import ast
import contextlib
import dataclasses
import functools
import operator
import pickle
import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import formulaic  # type: ignore[import-untyped]
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError  # type: ignore[import-untyped]
from formulaic.transforms import TRANSFORMS  # type: ignore[import-untyped]

import gmmjax as gj
from gmmjax.models._checks import namespace
from gmmjax.models._table import Table, is_text

INTERCEPT = "Intercept"
Terms = tuple[Any, ...]  # of formulaic


@contextlib.contextmanager
def _explained(text: object) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except (FormulaicError, SyntaxError, DataMismatchWarning) as error:
        reason = re.sub(r"\x1b\[[\d;]*m", "", str(error))
        raise gj.InputError(f"The formula {str(text)!r} cannot be used. {reason}") from error


def parse(text: Any, intercept: bool = False) -> Terms:
    """The terms of one side of a formula, or of a list of such, in the order written."""
    text = text if isinstance(text, str) else " + ".join(map(str, text))
    if not text.strip():
        return parse("1", True) if intercept else ()
    with _explained(text):
        terms = formulaic.Formula(text, _ordering="none")
    if not isinstance(terms, formulaic.SimpleFormula):
        raise gj.InputError(f"{text!r} must be a sum of terms, with no further ~ or |.")
    return tuple(term for term in terms if intercept or str(term) != "1")


def _outside(text: str) -> str:
    """The text with whatever is quoted or in a call blanked out."""
    pattern = r"`[^`]*`|'[^']*'|\"[^\"]*\"|\([^()]*\)|\{[^{}]*\}"
    blanked = re.sub(pattern, lambda found: "_" * len(found[0]), text)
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


def equation(formula: Any) -> Equation:
    example = '"y ~ 1 + w + [x ~ z]"'
    if not isinstance(formula, str):
        raise gj.InputError(f"The formula comes first and is a string, as in {example}.")
    endogenous, excluded, rest = list[Any](), list[Any](), formula
    while found := re.search(r"\+?\s*\[([^\[\]~]*)~([^\[\]~]*)\]", _outside(rest)):
        endogenous += parse(rest[slice(*found.span(1))])
        excluded += parse(rest[slice(*found.span(2))])
        rest = rest[: found.start()] + rest[found.end() :]
    bare = _outside(rest)
    if (
        bare.count("~") != 1
        or re.search(r"[\[\]|]", bare)
        or len(parse(rest[: bare.find("~")])) != 1
    ):
        raise gj.InputError(
            f"The formula {formula!r} needs one dependent variable, a ~ and the regressors. "
            f"Endogenous regressors go in brackets with their instruments, as in {example}."
        )
    split = bare.index("~")
    exogenous = parse(rest[split + 1 :], intercept=True)
    for term in endogenous:
        if term in exogenous or term in excluded:
            raise gj.InputError(
                f"{term} is both endogenous and an instrument in {formula!r}. Name it only once."
            )
    excluded = [term for term in excluded if term not in exogenous]
    endogenous, excluded = (list(dict.fromkeys(terms)) for terms in (endogenous, excluded))
    return Equation(parse(rest[:split]), exogenous, tuple(endogenous), tuple(excluded))


def _unquoted(expression: str) -> tuple[str, dict[str, str]]:
    """Valid Python for an expression, and the column behind each name that was in backticks."""
    quoted = {f"_q{i}_": name for i, name in enumerate(re.findall(r"`([^`]*)`", expression))}
    aliases = iter(quoted)
    return re.sub(r"`[^`]*`", lambda _: next(aliases), expression), quoted


def variables(terms: Terms, columns: Any) -> dict[str, bool]:
    """The columns that the terms read, and whether each appears only inside `C(...)`."""
    found: dict[str, bool] = {}
    for factor in (factor for term in terms for factor in term.factors):
        names = [factor.expr] if factor.eval_method.value == "lookup" else []
        if factor.eval_method.value == "python":
            code, quoted = _unquoted(factor.expr)
            nodes = list(ast.walk(ast.parse(code, mode="eval")))
            called = [node.func for node in nodes if isinstance(node, ast.Call)]
            called += [node.value for node in nodes if isinstance(node, ast.Attribute)]
            for node in (node for node in nodes if isinstance(node, ast.Name)):
                builtin = node.id in TRANSFORMS or node.id in ("abs", "round", "float", "int")
                if not builtin or (node.id in columns and node not in called):
                    names.append(quoted.get(node.id, node.id))
        for name in names:
            found[name] = found.get(name, True) and factor.expr.startswith("C(")
    return found


def read(table: Table, name: str, categorical: bool = False) -> Any:
    """A variable as floats, or as a pandas column of categories."""
    if not table.is_arrays:
        series = table.series(name)
        if categorical or isinstance(series.dtype, pd.CategoricalDtype) or is_text(series):
            return series.infer_objects()
    return table.numbers(name)


def _by_name(term: Any, columns: Mapping[str, Any], xp: Any) -> Any:
    """A term of arrays, computed with `xp` in the place of NumPy."""
    scope = {name: getattr(xp, name) for name in ("log", "log2", "log10", "exp", "exp2")}
    scope |= {"np": xp, "I": lambda x: x, "__builtins__": {"abs": abs}}
    parts = []
    for factor in term.factors:
        if factor.eval_method.value == "lookup":
            parts.append(columns[factor.expr])
            continue
        code, quoted = _unquoted(factor.expr)
        try:  # a formula is code, as it is to formulaic
            parts.append(
                eval(code, {**scope, **columns}, {k: columns[v] for k, v in quoted.items()})
            )
        except NameError as error:
            raise gj.InputError(
                f"The term {factor.expr} needs a table. With arrays, a formula can use names, "
                "products, I(), log, exp and np. Pass other terms as columns of a matrix."
            ) from error
    rows = len(next(iter(columns.values())))
    matrices = [xp.asarray(x, float).reshape(rows if xp.ndim(x) else 1, -1) for x in parts]

    def interact(a: Any, b: Any) -> Any:
        return (a[:, None, :] * b[:, :, None]).reshape(rows, -1)

    return functools.reduce(interact, matrices, xp.ones((rows, 1)))


@dataclasses.dataclass(frozen=True)
class Recipe:
    """How to make the same columns from new data. It is static under `jit`."""

    terms: Terms
    spec: Any = dataclasses.field(default=None, compare=False)
    state: bytes = b""  # the pickled spec, by which recipes compare


class Design(NamedTuple):
    values: Any
    names: tuple[str, ...]
    owners: Terms  # the term of each column
    recipe: Recipe

    def only(self, keep: Any) -> "Design":
        index = np.flatnonzero(keep)
        names, owners = (tuple(x[i] for i in index) for x in (self.names, self.owners))
        return Design(self.values[:, index], names, owners, self.recipe)

    def of(self, terms: Terms) -> np.ndarray:
        """Which columns belong to these terms."""
        return np.array([owner in terms for owner in self.owners], bool)


def _from_arrays(terms: Terms, columns: Mapping[str, Any], rows: int) -> Design:
    xp, columns = namespace(columns), {"": np.ones(rows), **columns}
    with np.errstate(all="ignore"):
        blocks = [_by_name(term, columns, xp) for term in terms]
    names, owners = [], []
    for term, block in zip(terms, blocks, strict=True):
        name, width = INTERCEPT if str(term) == "1" else str(term).replace("`", ""), block.shape[1]
        names += [name] if width == 1 else [f"{name}[{j}]" for j in range(width)]
        owners += [term] * width
    values = xp.concatenate([xp.zeros((rows, 0)), *blocks], axis=1)
    return Design(values, tuple(names), tuple(owners), Recipe(terms))


def design(terms: Terms, columns: Mapping[str, Any], keep: Any, spec: Any = None) -> Design:
    """The matrix of some terms, with NaN in the rows outside `keep`.

    Args:
        columns: What `read` gives for at least the variables of the terms.
        keep: The rows from which categories, and means for centring and the like, are taken.
        spec: From the recipe of an earlier design, whose categories and means are then used.
    """
    columns = {name: columns[name] for name in variables(terms, columns)}
    plain = all(f.eval_method.value != "python" for term in terms for f in term.factors)
    plain &= not any(isinstance(x, pd.Series) for x in columns.values())
    xp = namespace(columns, keep)
    if spec is None and (plain or xp is not np or any(x.ndim > 1 for x in columns.values())):
        found = _from_arrays(terms, columns, len(keep))
        return found._replace(values=xp.where(keep[:, None], found.values, np.nan))
    frame = pd.DataFrame(columns, pd.RangeIndex(len(keep)))[keep].reset_index(drop=True)
    for name in frame.select_dtypes("category"):
        frame[name] = frame[name].cat.remove_unused_categories()
    formula = formulaic.Formula(list(terms), _ordering="none")
    with _explained(formula):
        options = {"context": {}, "na_action": "ignore", "output": "numpy"}
        matrix = (formula if spec is None else spec).get_model_matrix(frame, **options)
    spec = matrix.model_spec
    values = np.full((len(keep), matrix.shape[1]), np.nan)
    values[keep] = np.asarray(matrix, float)
    owners = tuple(term for term, where in spec.term_indices.items() for _ in where)
    names = tuple(name.replace("`", "") for name in spec.column_names)
    return Design(values, names, owners, Recipe(terms, spec, pickle.dumps(spec)))


def one_column(found: Design) -> Design:
    if len(found.names) != 1:
        raise gj.InputError(
            f"{' + '.join(map(str, found.recipe.terms))!r} must be one numeric variable, but it "
            f"makes {len(found.names)} columns. Name them one at a time."
        )
    return found


def union(*groups: Terms) -> Terms:
    """The terms of several groups, each once, with any intercept first."""
    terms = dict.fromkeys(functools.reduce(operator.add, groups))
    return tuple(sorted(terms, key=lambda term: str(term) != "1"))
