"""Finding a data set by name, and reading or describing it."""

from __future__ import annotations

from importlib import resources
from typing import TYPE_CHECKING

from gmmjax._errors import choose
from gmmjax.datasets._catalogue import CATALOGUE

if TYPE_CHECKING:
    import pandas as pd


def load(name: str) -> pd.DataFrame:
    """Read a data set that ships with gmmjax. Each call returns a new table.

    Args:
        name: `"hall"`, `"mroz"`, `"card"`, `"empluk"`, `"dahlberg"` or `"french"`, in any
            letter case. `describe` explains the columns and says whom to credit.

    Raises:
        InputError: If no data set has that name.

    Examples:
        >>> from gmmjax import datasets
        >>> hall = datasets.load("hall")
        >>> len(hall), list(hall.columns)
        (467, ['month', 'consrat', 'ewr', 'vwr'])
    """
    import pandas as pd  # Slow to import, and fits on arrays never need it.

    file = resources.files("gmmjax.datasets") / "data" / f"{_resolve(name)}.csv"
    with file.open("rb") as stream:
        return pd.read_csv(stream)


def describe(name: str) -> str:
    """The columns, origin, credit and terms of a data set, as text to print.

    Args:
        name: A name that `load` accepts.

    Raises:
        InputError: If no data set has that name.

    Examples:
        >>> from gmmjax import datasets
        >>> print(datasets.describe("hall"))
        hall: Consumption growth and asset returns, monthly, 1959-02 to 1997-12
        ...
        Credit: A. R. Hall (2005), Generalized Method of Moments
        ...
    """
    name = _resolve(name)
    entry = CATALOGUE[name]
    width = max(map(len, entry.columns))
    return "\n".join(
        [
            f"{name}: {entry.title}",
            "",
            "Columns:",
            *(f"  {column:<{width}}  {meaning}" for column, meaning in entry.columns.items()),
            "",
            f"Origin: {entry.origin}",
            f"Credit: {entry.credit}",
            f"Terms:  {entry.licence} is the licence of the package that the file came from.",
            "        The original provider's own terms have not been checked.",
        ]
    )


def _resolve(name: str) -> str:
    """The catalogue's spelling of `name`."""
    return choose("data set", name, CATALOGUE)
