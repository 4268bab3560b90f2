"""A list of tables with the same columns, which is usually one table in chunks.

It is also a valid pytree, in which row i of every table belongs to observation i. So it is refused
only when that reading fails, as it does when the moment function asks for a column by name.
"""

import re

from gmmjax._errors import InputError
from gmmjax._inputs.non_data import JOIN_CHUNKS

_INDEXED_BY_NAME = re.compile(r"(list|tuple) indices must be integers or slices, not (str|list)")


def error(cause: Exception | None = None) -> InputError:
    """The advice to join the chunks, with the error that they gave when read as they are."""
    found = "`data` holds tables with the same columns, which look like chunks of one."
    detail = "" if cause is None else f" As they stand: {cause}"
    return InputError(f"{found} {JOIN_CHUNKS}{detail}")


def is_indexing_by_name(failure: Exception) -> bool:
    """Whether the failure is Python's for a list or a tuple that was indexed by column names."""
    return isinstance(failure, TypeError) and _INDEXED_BY_NAME.fullmatch(str(failure)) is not None
