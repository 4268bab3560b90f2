"""Tables and pytrees as a list of named columns that are converted only when used."""

import dataclasses
import functools
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np

from gmmjax._errors import InputError, listing, unknown
from gmmjax._inputs import chunks, columns, non_data
from gmmjax._inputs.row import Row, repeated_name_error
from gmmjax._typing import AnyArray, Column, ColumnSource, Data, Observation

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True)
class Dataset:
    """The user's data before conversion."""

    columns: Sequence[Column]
    labels: Sequence[str]  # how messages name each column
    names: Sequence[Hashable]  # how options name them; empty unless the data has named columns
    build: Callable[[Sequence[AnyArray], bool], Observation]  # see `factors.Build`
    may_be_chunks: bool = False  # whether it is a pytree of tables with the same columns

    @property
    def rows(self) -> int:
        return len(self.columns[0])

    def shape(self, index: int) -> tuple[int, ...]:
        column = self.columns[index]
        return tuple(getattr(column, "shape", (len(column),)))

    @functools.cached_property
    def index(self) -> "pd.Index | None":
        """The index of the rows, if they come from pandas."""
        return next((column.index for column in self.columns if _has_index(column)), None)

    @functools.cached_property
    def named(self) -> list[tuple[Hashable, Column]]:
        """What a name can refer to: the columns, and the named levels of the index."""
        pairs = list(zip(self.names, self.columns, strict=False))
        if self.index is not None:
            for position, name in enumerate(self.index.names):
                if name is not None and name not in self.names:
                    pairs.append((name, self.index.get_level_values(position)))
        return pairs

    @functools.cached_property
    def spellings(self) -> list[str]:
        """The names in `named` as strings, which is how a formula writes them."""
        return [str(name) for name, _ in self.named]

    @functools.cached_property
    def is_arrays(self) -> bool:
        """Whether some column is traced or has several dimensions, as none in a table can."""
        has_matrix = any(len(self.shape(i)) > 1 for i in range(len(self.columns)))
        return has_matrix or any(isinstance(column, jax.core.Tracer) for column in self.columns)

    def as_dict(self) -> dict[Hashable, Column]:
        """The named columns as they are. A name that repeats is left out."""
        counts = Counter(name for name, _ in self.named)
        return {name: column for name, column in self.named if counts[name] == 1}

    def resolve(self, source: ColumnSource, role: str | None = None) -> tuple[Column, str]:
        """Find a column that is given by name or as an array. Returns it with its label for
        messages, in which `role` says what it is for."""
        if not isinstance(source, str | int):
            label = f"The array of {role}"
            if not non_data.has_rows(source) and not non_data.is_single_value(source):
                raise InputError(f"{label} {non_data.advice(source)}")
            if _has_index(source):
                check_alignment([*self.columns, source], [*self.labels, label])
            return _as_list(source), label
        if not self.named:
            raise InputError(f"The data has no named columns. Pass {role} as an array.")
        matches = [column for name, column in self.named if name == source]
        matches = matches or [column for name, column in self.named if str(name) == str(source)]
        if len(matches) > 1:
            raise repeated_name_error(source)
        if not matches:
            kind = "column" if role is None else f"column for {role}"
            raise unknown(kind, source, (name for name, _ in self.named))
        return matches[0], f"Column {source!r}"

    def floats(self, name: str) -> AnyArray:
        """The named column as floats."""
        return columns.floats(*self.resolve(name))


def check_shape(values: AnyArray, label: str, rows: int, *, allow_matrix: bool = False) -> None:
    shape = values.shape[:1] if allow_matrix else values.shape
    if shape != (rows,):
        raise InputError(
            f"{label} has shape {values.shape}, but needs one value for each of {rows} rows."
        )


def check_alignment(values: Sequence[Column], labels: Sequence[str]) -> None:
    """Refuse pandas objects with different indexes. pandas would match their rows by index, while a
    fit matches them by position."""
    indexed = [(v, label) for v, label in zip(values, labels, strict=True) if _has_index(v)]
    for value, label in indexed[1:]:
        first = indexed[0][0].index
        if len(first) == len(value) and not first.equals(value.index):
            raise InputError(
                f"{label} has a different index from {_lower_first(indexed[0][1])}, so it is "
                "unclear which rows belong together. Reindex it, or use `.to_numpy()` to go by "
                "position."
            )


def _lower_first(label: str) -> str:
    return label[0].lower() + label[1:]


def _has_index(value: object) -> bool:
    return columns.is_pandas(value, "Series", "DataFrame")


def _table_columns(data: Data) -> list[tuple[Hashable, Column]] | None:
    """The (name, column) pairs of a table, or `None` if `data` is not one."""
    if columns.is_pandas(data, "DataFrame"):
        return list(data.items())
    if isinstance(data, np.ndarray) and data.dtype.names:
        return [(name, data[name]) for name in data.dtype.names]
    if columns.library_of(data) == "pyarrow" and hasattr(data, "column_names"):
        return list(zip(data.column_names, data.columns, strict=True))
    if hasattr(type(data), "columns") and columns.is_leaf(data):
        if columns.library_of(data).startswith("dask"):  # narwhals needs a plug-in for it
            return list(data.compute().items()) if data.ndim == 2 else None
        import narwhals

        frame = narwhals.from_native(data, pass_through=True)
        if isinstance(frame, narwhals.LazyFrame):
            frame = frame.collect()
        if isinstance(frame, narwhals.DataFrame):
            return [(series.name, series.to_native()) for series in frame.iter_columns()]
    return None


def _as_list(column: Column) -> Column:
    return list(column) if isinstance(column, tuple) else column


def _is_column(value: object) -> bool:
    return columns.is_number_list(value) or columns.is_leaf(value)


def _as_column(value: Column, label: str) -> Column:
    """Convert one leaf of the data: a table to a matrix, and a list to an array. Refuse anything
    that has no rows."""
    parts = _table_columns(value)
    if parts is not None:
        return np.column_stack([columns.numeric(c, f"Column {name!r}") for name, c in parts])
    if isinstance(value, list | range):
        return columns.raw_values(value, label)
    if non_data.is_single_value(value) and not non_data.is_file_name(value):
        raise InputError(
            f"{label} is a single value, but everything in `data` needs one row for each "
            "observation. Let the moment function close over constants instead."
        )
    if not non_data.has_rows(value):
        raise InputError(f"{label} {non_data.advice(value)}")
    return value


def _column_names(value: object) -> frozenset[Hashable] | None:
    """The names in a table or in a dict of columns, or `None` for anything else."""
    if isinstance(value, Mapping):
        return frozenset(value)
    if isinstance(value, np.ndarray):
        return frozenset(value.dtype.names) if value.dtype.names else None
    if hasattr(type(value), "collect_schema"):  # Polars, which warns if a lazy frame is asked
        return frozenset(value.collect_schema())  # type: ignore[attr-defined]
    for attribute in ("column_names", "columns"):
        if hasattr(type(value), attribute):
            return frozenset(getattr(value, attribute))
    return None


def are_chunks(data: Data) -> bool:
    """Whether `data` is a list, tuple or dict of tables that all have the same column names."""
    parts = list(data.values()) if isinstance(data, Mapping) else data
    if not isinstance(parts, list | tuple) or not parts:
        return False
    names = _column_names(parts[0])
    return bool(names) and all(_column_names(part) == names for part in parts)


def _checked(dataset: Dataset, data: Data) -> Dataset:
    """Check the columns. If they fail and the data look like chunks, advise joining those."""
    try:
        return _with_checked_columns(dataset, data)
    except InputError as error:
        if are_chunks(data):
            raise chunks.error(error) from None
        raise


def _with_checked_columns(dataset: Dataset, data: Data) -> Dataset:
    """The data set, if its columns all have the same positive length."""
    values, labels = dataset.columns, dataset.labels
    if not values:
        raise InputError("The data has no columns. Pass a table, or a pytree of arrays.")
    if not columns.is_pandas(data, "DataFrame"):
        check_alignment(values, labels)
        values = [_as_column(value, label) for value, label in zip(values, labels, strict=True)]
    first_of_length: dict[int, str] = {}
    for value, label in zip(values, labels, strict=True):
        first_of_length.setdefault(len(value), label)
    if len(first_of_length) > 1:
        counts = listing(f"{_lower_first(label)} has {n}" for n, label in first_of_length.items())
        raise InputError(
            f"The arrays in `data` have different numbers of rows: {counts}. Give each one row "
            "for each observation, and let the moment function close over anything else."
        )
    if 0 in first_of_length:
        raise InputError("The data has 0 rows. Check the filter that selected the sample.")
    return dataclasses.replace(dataset, columns=values)


def read_table(data: Data) -> Dataset:
    """Read data that must have named columns: a table, or a dict of columns."""
    if isinstance(data, Dataset):
        return data
    pairs = _table_columns(data)
    if pairs is None:
        non_data.refuse(data)
    if pairs is None and isinstance(data, Mapping):
        pairs = [(name, _as_list(column)) for name, column in data.items()]
    if pairs is None and are_chunks(data):
        raise chunks.error()
    if pairs is None:
        raise InputError(
            "`data` takes a pandas, Polars or Arrow table, or a dict of arrays keyed by name, not "
            f"{type(data).__name__}."
        )
    return _checked(_from_named_columns(pairs), data)


def _from_named_columns(pairs: Sequence[tuple[Hashable, Column]]) -> Dataset:
    names = [name for name, _ in pairs]
    repeated = tuple(name for name, count in Counter(names).items() if count > 1)

    def build(leaves: Sequence[Column], whole: bool) -> Row:
        return Row(zip(names, leaves, strict=True), whole, repeated)

    labels = [f"Column {name!r}" for name in names]
    return Dataset([column for _, column in pairs], labels, names, build)


def _from_tree(data: Data) -> Dataset:
    leaves, structure = jax.tree.flatten_with_path(data, is_leaf=columns.is_number_list)

    def build(values: Sequence[AnyArray], whole: bool) -> Observation:
        return jax.tree.unflatten(structure, values)

    labels = [f"The array data{jax.tree_util.keystr(path)}" for path, _ in leaves]
    return Dataset([leaf for _, leaf in leaves], labels, [], build, are_chunks(data))


def read(data: Data) -> Dataset:
    """Read a table, or any pytree of arrays."""
    if isinstance(data, Dataset):
        return data
    pairs = _table_columns(data)
    if pairs is None:
        non_data.refuse(data)
    if pairs is None and isinstance(data, Mapping) and all(map(_is_column, data.values())):
        pairs = list(data.items())
    return _checked(_from_tree(data) if pairs is None else _from_named_columns(pairs), data)
