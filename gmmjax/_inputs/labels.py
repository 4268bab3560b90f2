"""Labels that put rows into groups: clusters, and the units of a panel."""

import jax
import numpy as np

from gmmjax._errors import InputError
from gmmjax._inputs import cells, columns
from gmmjax._inputs.tables import Dataset
from gmmjax._numerics.arrays import is_traced, ranks
from gmmjax._typing import AnyArray, Column, ColumnSource

MISSING = -1  # the code of a row without a label


def as_codes(column: Column, label: str) -> AnyArray:
    """Labels of any type as integers. Traced labels are returned as they are."""
    values = columns.raw_values(column, label)
    if isinstance(values, jax.core.Tracer):
        return values
    values = np.asarray(values)
    if values.dtype.kind in "biu":
        return ranks(values)
    if columns.may_merge_integers(values):
        raise InputError(
            f"{label} holds labels too large for {values.dtype} to keep apart, so some may have "
            'merged. Read them as text or integers, as in pandas.read_csv(..., dtype={"id": str}).'
        )
    import pandas

    codes, distinct = pandas.factorize(values.ravel())
    if values.dtype.kind in "OSUT":
        codes = np.where(np.isin(codes, _blank_labels(distinct.tolist(), label)), MISSING, codes)
    return codes.reshape(values.shape)


def read(dataset: Dataset, source: ColumnSource, are_times: bool) -> tuple[AnyArray, str]:
    """Read the cluster labels or times of a covariance. Returns their integer codes, and the name
    of the column for messages."""
    column, label = dataset.resolve(source, "times" if are_times else "cluster labels")
    if not are_times:
        return as_codes(column, label), label
    from gmmjax._inputs import periods  # It needs pandas, which is slow to import.

    return periods.as_codes(column, label), label


def with_nan(codes: AnyArray) -> AnyArray:
    """The codes, with NaN where a label is missing, as in any other column."""
    return codes if is_traced(codes) else np.where(codes == MISSING, np.nan, codes)


def _blank_labels(distinct: list[object], label: str) -> list[int]:
    """The positions of labels that stand for a missing one. Labels that differ only in type,
    spacing or the encoding of accents are ambiguous, and refused."""
    are_numbers = all(cells.as_number(value) is not None for value in distinct)
    blank: list[int] = []
    label_of_text: dict[str, object] = {}
    for position, value in enumerate(distinct):
        is_missing_number = (
            are_numbers and isinstance(value, str) and cells.marks_missing_number(value)
        )
        if cells.is_blank(value) or is_missing_number:
            blank.append(position)
        elif label_of_text.setdefault(text := cells.normalise_text(str(value)), value) is not value:
            raise InputError(
                f"{label} has both {label_of_text[text]!a} and {value!a}, which may or may not "
                "be the same group. If they are, write them alike, as with "
                "`.astype(str).str.strip()`. If not, rename one."
            )
    return blank
