"""Advice for things that are passed as data and are not: file names, readers, chunks and so on."""

import io
import os
import re
from collections.abc import Iterable, Iterator, Mapping, MappingView, Set

from gmmjax._errors import InputError
from gmmjax._inputs import columns

JOIN_CHUNKS = (
    "A fit needs all rows in memory, so join the chunks into one table first, as with "
    "pandas.concat, polars.concat or pyarrow.concat_tables."
)
_READ_FILE = "Read it first, as with pandas.read_csv or gj.datasets.load."
_FILE_SUFFIX = re.compile(
    r".+\.(csv|tsv|txt|dta|sav|sas7bdat|xlsx?|parquet|feather|arrow|json|npy|npz|pkl|gz|zip)", re.I
)
# The methods by which readers and lazy objects of Arrow, Dask, Polars and others load their rows.
_LOADING_METHODS = ("to_table", "compute", "collect", "to_pandas", "toarray", "read")


def has_rows(value: object) -> bool:
    """Whether a value is a sequence of known length, as every column must be."""
    is_text = isinstance(value, str | bytes)
    is_collection = isinstance(value, Set | MappingView)
    if is_text or is_collection or _is_grouped(value) or columns.is_pandas(value, "HDFStore"):
        return False
    try:
        len(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):  # Dask raises the second for an array of unknown length
        return False
    return True


def _is_grouped(value: object) -> bool:
    return type(value).__name__.endswith("GroupBy")


def is_file_name(value: object) -> bool:
    has_suffix = isinstance(value, str) and _FILE_SUFFIX.fullmatch(value) is not None
    return has_suffix or isinstance(value, os.PathLike)


def is_single_value(value: object) -> bool:
    """Whether a value is one number, word or date, or an array with no axes."""
    shape = getattr(value, "shape", None)
    return columns.is_plain_value(value) or (isinstance(shape, tuple) and not shape)


def advice(value: object) -> str:
    """What a value without rows is, and how to make data of it, as the end of a sentence."""
    kind = type(value).__name__
    if is_file_name(value):
        return f"is the name of a file, {str(value)!r}. {_READ_FILE}"
    if is_single_value(value):
        return "is a single value. Pass a table, or an array with one row for each observation."
    if isinstance(value, io.IOBase | bytes):
        return f"is an open file or its contents. {_READ_FILE}"
    if columns.is_pandas(value, "ExcelFile", "HDFStore"):
        return "is a file of tables. Read one first, with pandas.read_excel or pandas.read_hdf."
    if _is_grouped(value):
        return "is a grouped table. Pass the table itself, or fit each group in a loop."
    if isinstance(value, Set):
        return f"is a {kind}, whose values have no order and no repeats. Pass a list or an array."
    if isinstance(value, Iterator) and columns.library_of(value) == "pandas":
        return (
            f"is a reader of a file in chunks. {JOIN_CHUNKS} Or read the file without `chunksize`."
        )
    if hasattr(type(value), "read_all"):  # Arrow's readers
        return "is a reader of chunks. Join them into one table with .read_all() first."
    for method in _LOADING_METHODS:
        if hasattr(type(value), method):
            return (
                f"is of type {kind}, which is not a table or a dense array in memory. Load all of "
                f"it with .{method}() first."
            )
    if isinstance(value, Iterable) and not isinstance(value, Mapping):
        return (
            f"is of type {kind}, which gives its items one at a time. {JOIN_CHUNKS} If the items "
            "are rows or numbers, collect them with pandas.DataFrame(...) or list(...)."
        )
    if callable(value):
        return (
            "is a function. If it returns the data, call it and pass the result. Otherwise check "
            "the order of the arguments."
        )
    return f"is of type {kind}. Pass a pandas, Polars or Arrow table, or a dict of arrays."


def refuse(data: object) -> None:
    """Raise if the whole of `data`, which is not a table, is a common stand-in for one."""
    if data is None:
        raise InputError(
            "`data` is None. Pass a table or arrays. A pandas method that is called with "
            "inplace=True returns None."
        )
    if isinstance(data, str | os.PathLike):
        raise InputError(f"`data` takes a table, not the name {str(data)!r}. {_READ_FILE}")
    if isinstance(data, list | tuple) and data and all(map(is_file_name, data)):
        raise InputError(
            "`data` takes a table, not a list of file names. Read each first, as with "
            f"pandas.read_csv. {JOIN_CHUNKS}"
        )
    if isinstance(data, list | tuple) and data and all(map(_is_record, data)):
        raise InputError(
            "`data` is a sequence of rows, but it must hold columns. Convert it "
            "with pandas.DataFrame(data) or numpy.array(data)."
        )
    if isinstance(data, tuple) and data and all(map(is_single_value, data)):
        raise InputError("`data` is a tuple of numbers. Pass them as a list or an array.")
    if columns.is_leaf(data) and not has_rows(data):
        raise InputError(f"`data` {advice(data)}")


def _is_record(value: object) -> bool:
    """Whether a value is one row of a table, as a database or a JSON file gives it."""
    if not isinstance(value, Mapping | tuple):
        return False
    fields = value.values() if isinstance(value, Mapping) else value
    return bool(fields) and all(map(is_single_value, fields))
