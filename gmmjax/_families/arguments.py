"""Checks that several families share."""

from typing import Any

import numpy as np

from gmmjax._errors import InputError


def check_count(count: Any, name: str, least: int = 1) -> None:
    if not isinstance(count, int | np.integer) or count < least:
        raise InputError(f"`{name}` must be a whole number, {least} or more, not {count!r}.")
