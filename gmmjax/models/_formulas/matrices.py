"""The matrices that a formula's terms make of a table or of arrays."""

import keyword
import math
import pickle
import re
from collections.abc import Container, Mapping
from types import ModuleType
from typing import NamedTuple, TypeAlias

import formulaic  # type: ignore[import-untyped]
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term  # type: ignore[import-untyped]
from formulaic.transforms import TRANSFORMS  # type: ignore[import-untyped]

from gmmjax._errors import InputError
from gmmjax._inputs import categories
from gmmjax._inputs.missing_values import missing_rows
from gmmjax._inputs.tables import Dataset
from gmmjax._numerics.arrays import is_traced, namespace
from gmmjax._typing import AnyArray
from gmmjax.models import _formula
from gmmjax.models._formula import Recipe, Terms
from gmmjax.models._formulas import counting, grammar, memory
from gmmjax.models._formulas.expressions import BUILTINS, MARK, Backticks, Expression

#: Floats, or a pandas column of categories.
Variable: TypeAlias = AnyArray | pd.Series

_ARRAY_FUNCTIONS = ("log", "log2", "log10", "exp", "exp2")
_MARKED_FUNCTIONS = {MARK + name: function for name, function in (BUILTINS | TRANSFORMS).items()}


class Design(NamedTuple):
    """A design matrix, with the name and the term of each column."""

    values: AnyArray  # with the columns along the second axis
    names: tuple[str, ...]
    column_terms: Terms  # the term of each column
    recipe: Recipe

    def select(self, keep: AnyArray) -> "Design":
        """The design with only the columns for which `keep` is true."""
        if np.all(keep):
            return self
        index = np.flatnonzero(keep)
        return self._replace(
            values=self.values[:, index],
            names=tuple(self.names[i] for i in index),
            column_terms=tuple(self.column_terms[i] for i in index),
        )

    def belongs_to(self, terms: Terms) -> np.ndarray:
        """A mask of the columns that these terms make."""
        return np.array([owner in terms for owner in self.column_terms], bool)

    def without_intercept(self) -> "Design":
        return self.select(~self.belongs_to((_formula.CONSTANT,)))


def read_variable(table: Dataset, name: str, categorical: bool = False) -> Variable:
    """Read one column, as categories if it is asked for or holds them, and otherwise as floats."""
    if name not in table.spellings and re.fullmatch(r"(L\d*D?|D\d*)\.\w+", name):
        raise InputError(
            f'{name} needs the time of each row. In `iv`, pass time="year" and any `unit`.'
        )
    if not table.is_arrays:
        column, label = table.resolve(name)
        if categorical or categories.is_categorical(column, label):
            return categories.as_series(column, label)
    return table.floats(name)


def missing_rows_of(variable: Variable, name: str, drop: bool) -> AnyArray:
    """A mask of the rows in which a variable is missing. Any is an error unless `drop`."""
    if isinstance(variable, pd.Series):
        variable = np.where(variable.isna(), np.nan, 0)
    return missing_rows(variable, f"Column {name!r}", drop)


def read_variables(
    table: Dataset,
    terms: Terms,
    drop: bool,
    known_categories: Container[str] = (),
    lags: Container[str] = (),
) -> tuple[dict[str, Variable], AnyArray]:
    """Read the variables of some terms, with a mask of the rows in which any is missing. The
    variables named in `lags` may be missing even without `drop`."""
    variables = {}
    missing: AnyArray = np.zeros(table.rows, bool)
    for name, categorical in _formula.variables(terms, table.spellings).items():
        variables[name] = read_variable(table, name, categorical or name in known_categories)
        missing = missing | missing_rows_of(variables[name], name, drop or name in lags)
    return variables, missing


def read_outcome(table: Dataset, terms: Terms) -> dict[str, Variable]:
    """Read the variables of the dependent variable. A plain column must be numeric, while an
    expression may compare labels."""
    names = _formula.variables(terms, table.spellings)
    if grammar.is_column(terms[0].factors[0]):
        return {name: table.floats(name) for name in names}
    return {name: read_variable(table, name) for name in names}


def _keyword_columns(variables: Mapping[str, Variable]) -> dict[str, Variable]:
    """The columns with names such as `yield`, as disambiguated code refers to them."""
    return {MARK + name: values for name, values in variables.items() if keyword.iskeyword(name)}


def _disambiguated(term: Term, columns: Container[str]) -> Term:
    """The term with its code rewritten so that no function and column share a name."""
    factors = []
    for factor in term.factors:
        if grammar.is_code(factor):
            factor = Factor(Expression(factor.expr).disambiguated(columns), eval_method="python")
        factors.append(factor)
    return Term(factors)


def _evaluate(factor: Factor, arrays: Mapping[str, AnyArray], xp: ModuleType) -> AnyArray:
    """Evaluate one factor on arrays, with `xp` in the place of NumPy."""
    if grammar.is_column(factor):
        return arrays[factor.expr]
    functions = {name: getattr(xp, name) for name in _ARRAY_FUNCTIONS}
    functions |= {"np": xp, "I": lambda x: x, "abs": abs}
    code = Backticks(Expression(factor.expr).disambiguated(arrays))
    scope = {"__builtins__": {}, **functions, **arrays, **_keyword_columns(arrays)}
    scope |= {MARK + name: function for name, function in functions.items()}
    scope |= {alias: arrays[name] for alias, name in code.columns.items()}
    try:
        return eval(code.text.strip(), scope)  # a formula is code, as it is to formulaic
    except NameError as error:
        raise InputError(
            f"The term {factor.expr} needs a table. With arrays, a formula can use names, "
            "products, I(), log, exp and np. Pass other terms as columns of a matrix."
        ) from error


def _term_columns(
    term: Term, arrays: Mapping[str, AnyArray], rows: int, xp: ModuleType
) -> AnyArray:
    """The columns of one term: every product of one column from each of its factors."""
    product = None
    for factor in term.factors:
        values = xp.asarray(_evaluate(factor, arrays, xp), float)
        matrix = values.reshape(rows if values.ndim else 1, -1)
        if product is not None:
            matrix = product[:, None, :] * matrix[:, :, None]
        product = matrix.reshape(len(matrix), -1)
    assert product is not None
    return xp.broadcast_to(product, (rows, product.shape[1]))


def _from_arrays(terms: Terms, arrays: Mapping[str, AnyArray], keep: AnyArray) -> Design:
    """Build a design without formulaic, from arrays that may be matrices or be traced."""
    xp, rows = namespace(arrays), len(keep)
    with np.errstate(all="ignore"):
        blocks = [_term_columns(term, arrays, rows, xp) for term in terms]
    names, column_terms = [], []
    for term, block in zip(terms, blocks, strict=True):
        name, width = _formula.name_of(term), block.shape[1]
        names += [name] if width == 1 else [f"{name}[{j}]" for j in range(width)]
        column_terms += [term] * width
    # NumPy works on one column at a time, so each is kept contiguous.
    values = xp.concatenate([xp.zeros((0, rows)), *(block.T for block in blocks)]).T
    if is_traced(keep) or not keep.all():
        values = namespace((values, keep)).where(keep, values.T, np.nan).T
    return Design(values, tuple(names), tuple(column_terms), Recipe(terms))


def _check_row_order(terms: Terms, keep: AnyArray) -> None:
    """Refuse lags across incomplete rows. formulaic sees only the complete rows, and so would take
    the wrong neighbour."""
    rows = np.flatnonzero(keep)
    if _formula.uses_row_order(terms) and (np.diff(rows) > 1).any():
        raise InputError(
            "A lag or difference in the formula would jump over the rows that have a missing "
            'value. Make it a column of the table first, as with table["x"].shift().'
        )


def _complete_rows(variables: Mapping[str, Variable], keep: AnyArray) -> pd.DataFrame:
    """The table that formulaic reads: the rows in `keep`, and only the levels that they have."""
    table = pd.DataFrame({**variables, **_keyword_columns(variables)}, pd.RangeIndex(len(keep)))
    table = table[keep].reset_index(drop=True).infer_objects()
    for name in table.select_dtypes("category"):
        table[name] = table[name].cat.remove_unused_categories()
    return table


def _from_table(
    terms: Terms,
    variables: Mapping[str, Variable],
    keep: AnyArray,
    spec: formulaic.ModelSpec | None,
) -> Design:
    """Build a design with formulaic, which knows categories, splines and the like."""
    _check_row_order(terms, keep)
    table = _complete_rows(variables, keep)
    rewritten = [_disambiguated(term, variables) for term in terms]
    maker = formulaic.Formula(rewritten, _ordering="none") if spec is None else spec
    with grammar.explained(" + ".join(map(str, terms))):
        matrix = maker.get_model_matrix(
            table, context=_MARKED_FUNCTIONS, na_action="ignore", output="numpy"
        )
        values = np.full((len(keep), matrix.shape[1]), np.nan)
        values[keep] = np.asarray(matrix, float)
    spec = matrix.model_spec
    column_terms: list[Term] = []
    for term, where in spec.term_indices.items():
        # Not by a dict: an unpickled term keeps the hash that it had in another process.
        column_terms += [terms[rewritten.index(term)]] * len(where)
    names = tuple(name.replace("`", "").replace(MARK, "") for name in spec.column_names)
    return Design(values, names, tuple(column_terms), Recipe(terms, spec, pickle.dumps(spec)))


def _needs_formulaic(terms: Terms, variables: Mapping[str, Variable], keep: AnyArray) -> bool:
    """Whether the terms have code or categories, and their variables can form a pandas table."""
    has_code = any(grammar.is_code(factor) for term in terms for factor in term.factors)
    has_categories = any(isinstance(x, pd.Series) for x in variables.values())
    are_vectors = all(x.ndim == 1 for x in variables.values())
    return are_vectors and not is_traced((variables, keep)) and (has_code or has_categories)


def term_sizes(
    terms: Terms,
    variables: Mapping[str, Variable],
    keep: AnyArray,
    spec: formulaic.ModelSpec | None = None,
) -> list[memory.TermSize]:
    """How many columns `build` would make for each term, given the same arguments."""
    if spec is not None:
        return [
            memory.TermSize(_formula.name_of(term).replace(MARK, ""), len(where), False)
            for term, where in spec.term_indices.items()
        ]
    variables = {name: variables[name] for name in _formula.variables(terms, variables)}
    if _needs_formulaic(terms, variables, keep):
        table = _complete_rows(variables, keep)
        return counting.term_sizes(
            tuple(_disambiguated(term, variables) for term in terms),
            lambda factor: counting.width_in_table(factor, table, _MARKED_FUNCTIONS),
        )
    # One row of ones shows the width, and adds nothing to a trace.
    first_row = {name: np.ones((1, *x.shape[1:])) for name, x in variables.items()}
    return counting.term_sizes(
        terms, lambda factor: counting.Width(math.prod(np.shape(_evaluate(factor, first_row, np))))
    )


def build(
    terms: Terms,
    variables: Mapping[str, Variable],
    keep: AnyArray,
    spec: formulaic.ModelSpec | None = None,
) -> Design:
    """The matrix of some terms, with NaN in the rows outside `keep`.

    Args:
        variables: What `read_variable` gives, for at least the variables of the terms.
        keep: The rows from which categories, and means for centring and the like, are taken.
        spec: From the recipe of an earlier design, whose categories and means are then used.
    """
    variables = {name: variables[name] for name in _formula.variables(terms, variables)}
    if spec is not None or _needs_formulaic(terms, variables, keep):
        design = _from_table(terms, variables, keep, spec)
    else:
        design = _from_arrays(terms, variables, keep)
    _check_names(design)
    return design


def _check_names(design: Design) -> None:
    """Refuse different columns with one name, which would share a coefficient. Identical ones are
    harmless, since one is later dropped as collinear."""
    first: dict[str, int] = {}
    for j, name in enumerate(design.names):
        if first.setdefault(name, j) == j:
            continue
        pair = design.values[:, first[name]], design.values[:, j]
        if is_traced(pair) or not np.array_equal(*pair, equal_nan=True):
            raise InputError(f"Two of the formula's columns are called {name!r}. Rename one.")


def require_one_column(design: Design) -> Design:
    if len(design.names) != 1:
        raise InputError(
            f"{' + '.join(map(str, design.recipe.terms))!r} must be one numeric variable, but it "
            f"makes {len(design.names)} columns. Name them one at a time."
        )
    return design
