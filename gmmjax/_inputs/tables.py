"""Tables and pytrees as a list of named columns that are converted only when used."""

import dataclasses
import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax._errors import InputError, listing, unknown
from gmmjax._inputs import columns


@jax.jit
def join(*parts: Any) -> jax.Array:
    """Scalars and vectors as one vector. Being compiled, it is traced once and not on each fit."""
    return jnp.hstack(parts)


@jax.tree_util.register_pytree_node_class
class Row(dict[Any, Any]):
    """What a moment function sees of a table: `d["x"]` is a column, `d[["x", "z"]]` several."""

    def __init__(self, items: Any, whole: bool = False, repeated: tuple[Any, ...] = ()) -> None:
        super().__init__(items)
        self._whole, self._repeated = whole, repeated

    def __getitem__(self, name: Any) -> Any:
        if isinstance(name, list | np.ndarray) or columns.is_pandas(name, "Index"):
            parts = [self[one] for one in name]
            if not parts:
                return jnp.zeros((*next(iter(self.values())).shape[: self._whole], 0))
            return jnp.column_stack(parts) if self._whole else join(*parts)
        if name in self._repeated:
            raise _repeated_name(name)
        if name not in self:
            raise unknown("column", name, self)
        return super().__getitem__(name)

    def tree_flatten(self) -> tuple[Any, Any]:
        return tuple(self.values()), (tuple(self), self._whole, self._repeated)

    @classmethod
    def tree_unflatten(cls, static: Any, values: Any) -> "Row":
        return cls(zip(static[0], values, strict=True), *static[1:])


def _repeated_name(name: Any) -> InputError:
    return InputError(f"The table has more than one column named {name!r}. Rename or drop one.")


@dataclasses.dataclass(frozen=True)
class Dataset:
    """The user's data before conversion."""

    columns: Sequence[Any]
    labels: Sequence[str]  # how messages name each column
    names: Sequence[Any]  # how options name them; empty unless the data has named columns
    build: Callable[[Sequence[Any], bool], Any]  # (values, whole sample?) -> the user's structure

    @property
    def rows(self) -> int:
        return len(self.columns[0])

    def shape(self, index: int) -> tuple[int, ...]:
        column = self.columns[index]
        return tuple(getattr(column, "shape", (len(column),)))

    def resolve(self, source: Any, role: str) -> tuple[Any, str]:
        """A column, given by name or as an array, and its label."""
        if isinstance(source, str | int):
            if list(self.names).count(source) > 1:
                raise _repeated_name(source)
            if source not in self.names:
                if not self.names:
                    raise InputError(f"The data has no named columns. Pass {role} as an array.")
                raise unknown(f"column for {role}", source, self.names)
            index = list(self.names).index(source)
            return self.columns[index], self.labels[index]
        label = f"The array of {role}"
        if _has_index(source):
            check_alignment([*self.columns, source], [*self.labels, label])
        return source, label


def check_alignment(values: Sequence[Any], labels: Sequence[str]) -> None:
    """pandas matches rows by index and an array by position, so the two must agree."""
    indexed = [(v, label) for v, label in zip(values, labels, strict=True) if _has_index(v)]
    for value, label in indexed[1:]:
        first = indexed[0][0].index
        if len(first) == len(value) and not first.equals(value.index):
            raise InputError(
                f"{label} has a different index from {_inline(indexed[0][1])}, so it is unclear "
                "which rows belong together. Reindex it, or use `.to_numpy()` to go by position."
            )


def _inline(label: str) -> str:
    return label[0].lower() + label[1:]


def _has_index(value: Any) -> bool:
    return columns.is_pandas(value, "Series", "DataFrame")


def _table_columns(data: Any) -> list[tuple[Any, Any]] | None:
    """The (name, column) pairs of a table, or `None` if `data` is not one."""
    if columns.is_pandas(data, "DataFrame"):
        return list(data.items())
    if isinstance(data, np.ndarray) and data.dtype.names:
        return [(name, data[name]) for name in data.dtype.names]
    if columns.library_of(data) == "pyarrow" and hasattr(data, "column_names"):
        return list(zip(data.column_names, data.columns, strict=True))
    if columns.library_of(data) in ("polars", "narwhals") and hasattr(type(data), "columns"):
        import narwhals

        frame = narwhals.from_native(data)
        frame = frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame
        return [(series.name, series.to_native()) for series in frame.iter_columns()]
    return None


def _is_column(value: Any) -> bool:
    return columns.is_number_list(value) or jax.tree_util.all_leaves([value])


def _as_column(value: Any, label: str) -> Any:
    """Tables inside a pytree become matrices, and lists become arrays."""
    parts = _table_columns(value)
    if parts is not None:
        return np.column_stack([columns.numeric(c, f"Column {name!r}") for name, c in parts])
    if isinstance(value, list | range):
        return columns.raw_values(value, label)
    if isinstance(value, str) or not hasattr(value, "__len__") or getattr(value, "ndim", 1) == 0:
        raise InputError(
            f"{label} is a single value, but everything in `data` needs one row for each "
            "observation. Let the moment function close over constants instead."
        )
    return value


def read(data: Any) -> Dataset:
    """Find the columns of `data` and check that they have the same, positive, length."""
    if isinstance(data, Dataset):
        return data
    if isinstance(data, str | os.PathLike):
        raise InputError(
            f"`data` takes a table, not the name {str(data)!r}. Read it first, as with "
            "pandas.read_csv or gj.datasets.load."
        )
    pairs = _table_columns(data)
    if pairs is None and isinstance(data, Mapping) and all(map(_is_column, data.values())):
        pairs = list(data.items())
    if pairs is not None:
        names, values = [name for name, _ in pairs], [value for _, value in pairs]
        labels = [f"Column {name!r}" for name in names]
        repeated = tuple(name for name, count in Counter(names).items() if count > 1)

        def build(leaves: Sequence[Any], whole: bool) -> Any:
            return Row(zip(names, leaves, strict=True), whole, repeated)
    else:
        found, structure = jax.tree.flatten_with_path(data, is_leaf=columns.is_number_list)
        names, values = [], [value for _, value in found]
        labels = [f"The array data{jax.tree_util.keystr(path)}" for path, _ in found]

        def build(leaves: Sequence[Any], whole: bool) -> Any:
            return jax.tree.unflatten(structure, leaves)

    if not values:
        raise InputError("The data has no columns. Pass a table, or a pytree of arrays.")
    if not columns.is_pandas(data, "DataFrame"):
        check_alignment(values, labels)
        values = [_as_column(value, label) for value, label in zip(values, labels, strict=True)]
    lengths = {len(value): label for value, label in zip(values[::-1], labels[::-1], strict=True)}
    if len(lengths) > 1:
        counts = listing(f"{_inline(label)} has {n}" for n, label in lengths.items())
        raise InputError(
            f"The arrays in `data` have different numbers of rows: {counts}. Give each one row "
            "for each observation, and let the moment function close over anything else."
        )
    if 0 in lengths:
        raise InputError("The data has 0 rows. Check the filter that selected the sample.")
    return Dataset(values, labels, names, build)
