"""Exceptions, the warning class and the status codes of a fit."""

import difflib
import enum
import importlib
import numbers
import sys
import warnings
from collections.abc import Iterable
from types import FrameType, ModuleType
from typing import Any, TypeVar

from gmmjax._typing import Params

_MAX_COUNT = 2**31 - 1

Choice = TypeVar("Choice", bound=str)


class GMMError(Exception):
    """Base class of every error that gmmjax raises.

    Attributes:
        result: After a failed fit, the result at the last iterate. Otherwise `None`.
    """

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result

    @property
    def params(self) -> Params:
        """The last iterate, shaped like `start`, or `None` if no fit ran."""
        return None if self.result is None else self.result.params


class InputError(GMMError, ValueError):
    """The data, the moment function or an option cannot be used as given."""


class ConvergenceError(GMMError):
    """The solver did not reach a minimum."""


class IdentificationError(GMMError):
    """The moments do not determine the parameters, or their covariance has no inverse."""


class GMMWarning(UserWarning):
    """A result is valid, but something was dropped or repaired to obtain it."""


class Status(enum.IntEnum):
    """The outcome of a fit. `Result.status` holds one of these codes as an integer array."""

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NOT_A_MINIMUM = 3
    NOT_FINITE = 4
    UNIDENTIFIED = 5
    SINGULAR_COVARIANCE = 6
    OUTSIDE_CONVEX_HULL = 7
    CYCLING = 8
    INFEASIBLE_CONSTRAINT = 9
    INVALID_INPUT = 10
    FLAT_CRITERION = 11
    NEARLY_COLLINEAR = 12


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, separated by commas."""
    shown = [str(item) for item in items]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def unknown(kind: str, name: object, valid: Iterable[object]) -> InputError:
    """The error for a misspelt name, with the nearest valid one."""
    choices = list(valid)
    by_text = {str(choice).lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).lower(), by_text, n=1, cutoff=0.5)
    hint = f" Did you mean {by_text[nearest[0]]!r}?" if nearest else ""
    return InputError(
        f"Unknown {kind} {name!r}.{hint} The choices are {listing(map(repr, choices), 12)}."
    )


def _is_in_package(frame: FrameType) -> bool:
    return frame.f_globals.get("__name__", "").partition(".")[0] == "gmmjax"


def refuse_retired(option: object, retired: str) -> None:
    """Refuse a user's estimator or covariance that defines a member which nothing reads any more.

    Args:
        retired: Such members of its base class, with spaces between.
    """
    ours = [kind for kind in type(option).__mro__ if kind.__module__.startswith("gmmjax.")]
    defined = [name for name in retired.split() if hasattr(type(option), name)]
    unread = [name for name in defined if not any(hasattr(kind, name) for kind in ours)]
    if unread:
        raise InputError(
            f"{type(option).__name__} defines {listing(unread)}, which gmmjax no longer reads. See "
            '"Adding an estimator or a covariance" in the manual for what to subclass instead. If '
            "the name only happens to match, rename it."
        )


def warn(message: str) -> None:
    """Issue a `GMMWarning` at the user's own line, however many of our calls lie between."""
    frame, depth = sys._getframe(), 1
    while frame.f_back is not None and _is_in_package(frame):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, GMMWarning, stacklevel=depth)


def choose(kind: str, name: object, valid: Iterable[Choice]) -> Choice:
    """The one of `valid` that `name` spells, in any letter case."""
    choices = list(valid)
    for choice in choices:
        if isinstance(name, str) and name.lower() == choice:
            return choice
    raise unknown(kind, name, choices)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional library, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This feature needs {module.split('.')[0]}, which comes with gmmjax's {extra!r} "
            f'extra. In a checkout of gmmjax, run: pip install ".[{extra}]"'
        ) from error


def check_count(name: str, value: object, least: int = 1, *, if_too_large: str = "") -> int:
    """`value` as an `int`, if it is a whole number from `least` up that fits a 32-bit index."""
    if not isinstance(value, numbers.Integral) or int(value) < least:
        wanted = "a positive whole number" if least == 1 else f"a whole number, {least} or more"
        raise InputError(f"`{name}` must be {wanted}, not {value!r}.")
    if int(value) > _MAX_COUNT:
        message = f"`{name}` must be at most {_MAX_COUNT:,}, not {int(value):,}. {if_too_large}"
        raise InputError(message.strip())
    return int(value)
