"""The number of columns that each term of a formula will make, found without making them."""

import itertools
import math
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor  # type: ignore[import-untyped]
from formulaic.transforms import TRANSFORMS  # type: ignore[import-untyped]
from formulaic.utils.stateful_transforms import stateful_eval  # type: ignore[import-untyped]

from gmmjax.models._formula import Terms, name_of
from gmmjax.models._formulas import grammar
from gmmjax.models._formulas.expressions import MARK
from gmmjax.models._formulas.memory import TermSize


class Width(NamedTuple):
    """The number of columns of one factor of a term, or of levels if it is categorical."""

    size: int
    is_categorical: bool = False


def _levels_of_c(
    data: Any, contrasts: object = None, *, levels: Collection[object] | None = None, **_: object
) -> Width:
    """Stands in for formulaic's `C`."""
    count = pd.Series(data).nunique() if levels is None else len(levels)
    return Width(count, is_categorical=True)


def _levels_of_hashed(data: object, levels: int, **_: object) -> Width:
    """Stands in for formulaic's `hashed`."""
    return Width(levels, is_categorical=True)


_COUNTERS: dict[str, Callable[..., Width]] = {"C": _levels_of_c, "hashed": _levels_of_hashed}


def width_in_table(factor: Factor, table: pd.DataFrame, functions: Mapping[str, object]) -> Width:
    """The width of a factor as formulaic would evaluate it, with these further functions."""
    if grammar.is_column(factor):
        values = table[factor.expr]
    else:
        marked = {MARK + name: counter for name, counter in _COUNTERS.items()}
        scope = {**TRANSFORMS, **functions, **_COUNTERS, **marked, **table}
        values = stateful_eval(factor.expr, scope, None, {}, None)
    if isinstance(values, Width):
        return values
    if isinstance(values, dict):  # a spline's columns
        return Width(len(values))
    if isinstance(values, pd.Series | pd.Categorical) and values.dtype.kind == "O":
        return Width(pd.Series(values).nunique(), is_categorical=True)
    return Width(math.prod(np.shape(values)[1:]))


def _width_or_one(factor: Factor, width_of: Callable[[Factor], Width]) -> Width:
    """A factor's errors and warnings are left to the code that builds it, which explains them."""
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return width_of(factor)
    except Exception:
        return Width(1)


def term_sizes(terms: Terms, width_of: Callable[[Factor], Width]) -> list[TermSize]:
    """Count the columns of each term, without those that earlier terms already span.

    A categorical factor spans a constant and one contrast for each level but the first. So a term
    spans one block of columns for each subset of its categorical factors, and formulaic makes each
    block once.
    """
    factors = {f for term in terms for f in term.factors if not grammar.is_literal(f)}
    widths = {factor: _width_or_one(factor, width_of) for factor in factors}
    blocks_made: set[frozenset[Factor]] = set()
    sizes = []
    for term in terms:
        variables = [factor for factor in term.factors if factor in widths]
        categorical = [factor for factor in variables if widths[factor].is_categorical]
        numeric = [factor for factor in variables if factor not in categorical]
        numeric_columns = math.prod(widths[factor].size for factor in numeric)
        columns = 0
        for length in range(len(categorical) + 1):
            for subset in itertools.combinations(categorical, length):
                block = frozenset([*numeric, *subset])
                if block not in blocks_made:
                    blocks_made.add(block)
                    columns += numeric_columns * math.prod(widths[f].size - 1 for f in subset)
        sizes.append(TermSize(name_of(term).replace(MARK, ""), columns, bool(categorical)))
    return sizes
