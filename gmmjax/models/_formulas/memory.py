"""The check that a model's design matrices fit in memory, made before any of them is built."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from gmmjax._errors import InputError
from gmmjax._numerics import machine
from gmmjax._numerics.arrays import float_type

# The counts of copies are lower bounds, so that no fit that could run is refused. Least squares
# holds two designs, and its measured peak is about five times the size of one.
_COPIES_IN_FIT = 2  # of every design: the model's own, and the one that `fit` keeps
_COPIES_IN_BUILDING = 2  # of one design, besides the finished matrix
# Matrices with a row and a column for each column of the design, as `fit` counts them for moments.
_SQUARE_MATRICES = 10

ABSORB_DUMMIES = (
    "If they are fixed effects, take the term out of the formula and name its columns in `absorb`, "
    'as in absorb="firm" or absorb="firm:year", which makes no dummies. Otherwise merge rare '
    "levels, or drop the term."
)
PANEL_DUMMIES = (
    "The model already allows for an effect of each unit, so it needs no dummies for units. "
    "Otherwise merge rare levels, or drop the term."
)
FEWER_DUMMIES = "Merge rare levels, or drop the term."


class TermSize(NamedTuple):
    """The number of columns that one term of a formula makes."""

    name: str
    columns: int
    has_dummies: bool


@contextlib.contextmanager
def checked(
    rows: int, designs: Sequence[Sequence[TermSize]], remedy_for_dummies: str, *, is_traced: bool
) -> Iterator[None]:
    """Refuse design matrices that cannot be held together, before the block that builds them.

    Other things also use memory, so an allocation may still fail. That gets the same advice.

    Args:
        designs: The terms of each matrix.
        is_traced: Whether the matrices are built in compiled code, which need not copy them.
    """
    widths = [sum(term.columns for term in design) for design in designs]
    total, widest = sum(widths), max(widths, default=0)
    columns_held = widest
    if not is_traced:
        columns_held = max(_COPIES_IN_FIT * total, total + _COPIES_IN_BUILDING * widest)
    needed = (rows * columns_held + _SQUARE_MATRICES * widest**2) * float_type().itemsize
    is_on_device = is_traced or machine.on_cpu()
    available = machine.available_bytes() if is_on_device else machine.host_bytes()

    def refusal(shortage: str) -> InputError:
        largest = max((term for own in designs for term in own), key=lambda term: term.columns)
        if largest.has_dummies:
            kind, remedy = "columns of dummies", remedy_for_dummies
        else:
            kind, remedy = "columns", "Use fewer terms or interactions, or fewer rows."
        return InputError(
            f"The formula makes a matrix of {rows:,} rows and {widest:,} columns. The model needs "
            f"at least {needed / 1e9:,.1f} GB of memory, and {shortage}. The largest term is "
            f"{largest.name}, with {largest.columns:,} {kind}. {remedy}"
        )

    if needed > available:
        raise refusal(f"there are {available / 1e9:,.1f} GB")
    try:
        yield
    except MemoryError as error:
        raise refusal("too little is free") from error
