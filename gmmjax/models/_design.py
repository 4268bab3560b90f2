"""The matrices that a formula's terms make of a table or of arrays."""

import pickle
from collections.abc import Mapping
from types import ModuleType
from typing import NamedTuple, TypeAlias

import formulaic  # type: ignore[import-untyped]
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term  # type: ignore[import-untyped]

from gmmjax._errors import InputError
from gmmjax._inputs import categories
from gmmjax._inputs.missing_values import missing_rows
from gmmjax._inputs.tables import Dataset
from gmmjax._numerics.arrays import is_traced, namespace
from gmmjax._typing import AnyArray
from gmmjax.models import _formula
from gmmjax.models._formula import Recipe, Terms

#: Floats, or a pandas column of categories.
Variable: TypeAlias = AnyArray | pd.Series

_ARRAY_FUNCTIONS = ("log", "log2", "log10", "exp", "exp2")


class Design(NamedTuple):
    values: AnyArray  # with the columns along the second axis
    names: tuple[str, ...]
    owners: Terms  # the term of each column
    recipe: Recipe

    def only(self, keep: AnyArray) -> "Design":
        index = np.flatnonzero(keep)
        return self._replace(
            values=self.values[:, index],
            names=tuple(self.names[i] for i in index),
            owners=tuple(self.owners[i] for i in index),
        )

    def of(self, terms: Terms) -> np.ndarray:
        """Which columns belong to these terms."""
        return np.array([owner in terms for owner in self.owners], bool)

    def without_intercept(self) -> "Design":
        return self.only(~self.of((_formula.CONSTANT,)))


def read_variable(table: Dataset, name: str, categorical: bool = False) -> Variable:
    if not table.is_arrays:
        series = categories.as_series(*table.resolve(name))
        if categorical or categories.is_categorical(series):
            return series.infer_objects()
    return table.floats(name)


def absent_rows(variable: Variable, name: str, drop: bool) -> AnyArray:
    """`missing_rows`, for numbers or categories."""
    if isinstance(variable, pd.Series):
        variable = np.where(variable.isna(), np.nan, 0)
    return missing_rows(variable, f"Column {name!r}", drop)


def read_variables(
    table: Dataset, terms: Terms, drop: bool
) -> tuple[dict[str, Variable], AnyArray]:
    """The variables of some terms, and the rows in which any of them is missing."""
    variables = {}
    missing: AnyArray = np.zeros(table.rows, bool)
    for name, categorical in _formula.variables(terms, table.spellings).items():
        variables[name] = read_variable(table, name, categorical)
        missing = missing | absent_rows(variables[name], name, drop)
    return variables, missing


def read_outcome(table: Dataset, terms: Terms) -> dict[str, Variable]:
    """A column that is itself the outcome must be numeric. An expression may compare labels."""
    names = _formula.variables(terms, table.spellings)
    if _formula.is_column(terms[0].factors[0]):
        return {name: table.floats(name) for name in names}
    return {name: read_variable(table, name) for name in names}


def _evaluate(factor: Factor, arrays: Mapping[str, AnyArray], xp: ModuleType) -> AnyArray:
    """A factor of arrays, computed with `xp` in the place of NumPy."""
    if _formula.is_column(factor):
        return arrays[factor.expr]
    code, quoted = _formula.unquoted(factor.expr)
    scope = {name: getattr(xp, name) for name in _ARRAY_FUNCTIONS}
    scope |= {"np": xp, "I": lambda x: x, "__builtins__": {"abs": abs}}
    scope |= arrays
    scope |= {alias: arrays[name] for alias, name in quoted.items()}
    try:
        return eval(code, scope)  # a formula is code, as it is to formulaic
    except NameError as error:
        raise InputError(
            f"The term {factor.expr} needs a table. With arrays, a formula can use names, "
            "products, I(), log, exp and np. Pass other terms as columns of a matrix."
        ) from error


def _product(term: Term, arrays: Mapping[str, AnyArray], rows: int, xp: ModuleType) -> AnyArray:
    """Each column of each factor times each column of the others."""
    product = xp.ones((rows, 1))
    for factor in term.factors:
        values = xp.asarray(_evaluate(factor, arrays, xp), float)
        matrix = values.reshape(rows if values.ndim else 1, -1)
        product = (product[:, None, :] * matrix[:, :, None]).reshape(rows, -1)
    return product


def _from_arrays(terms: Terms, arrays: Mapping[str, AnyArray], keep: AnyArray) -> Design:
    xp, rows = namespace(arrays), len(keep)
    with np.errstate(all="ignore"):
        blocks = [_product(term, arrays, rows, xp) for term in terms]
    names, owners = [], []
    for term, block in zip(terms, blocks, strict=True):
        name, width = _formula.name_of(term), block.shape[1]
        names += [name] if width == 1 else [f"{name}[{j}]" for j in range(width)]
        owners += [term] * width
    values = xp.concatenate([xp.zeros((rows, 0)), *blocks], axis=1)
    values = namespace((values, keep)).where(keep[:, None], values, np.nan)
    return Design(values, tuple(names), tuple(owners), Recipe(terms))


def _from_table(
    terms: Terms,
    variables: Mapping[str, Variable],
    keep: AnyArray,
    spec: formulaic.ModelSpec | None,
) -> Design:
    table = pd.DataFrame(variables, pd.RangeIndex(len(keep)))[keep].reset_index(drop=True)
    for name in table.select_dtypes("category"):
        table[name] = table[name].cat.remove_unused_categories()
    formula = formulaic.Formula(list(terms), _ordering="none")
    with _formula.explained(formula):
        maker = formula if spec is None else spec
        matrix = maker.get_model_matrix(table, context={}, na_action="ignore", output="numpy")
    spec = matrix.model_spec
    values = np.full((len(keep), matrix.shape[1]), np.nan)
    values[keep] = np.asarray(matrix, float)
    owners = tuple(term for term, where in spec.term_indices.items() for _ in where)
    names = tuple(name.replace("`", "") for name in spec.column_names)
    return Design(values, names, owners, Recipe(terms, spec, pickle.dumps(spec)))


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
    has_code = any(_formula.is_code(factor) for term in terms for factor in term.factors)
    has_categories = any(isinstance(x, pd.Series) for x in variables.values())
    fits_in_table = not is_traced((variables, keep)) and all(
        x.ndim == 1 for x in variables.values()
    )
    if spec is not None or (fits_in_table and (has_code or has_categories)):
        return _from_table(terms, variables, keep, spec)
    return _from_arrays(terms, variables, keep)


def one_column(design: Design) -> Design:
    if len(design.names) != 1:
        raise InputError(
            f"{' + '.join(map(str, design.recipe.terms))!r} must be one numeric variable, but it "
            f"makes {len(design.names)} columns. Name them one at a time."
        )
    return design
