"""The switch that turns off every shortcut, to check a result or to isolate a fault."""

import os

PLAIN_PATH = "GMMJAX_PLAIN"


def is_set(variable: str) -> bool:
    return os.environ.get(variable, "0") not in ("", "0")


def shortcuts_are_on() -> bool:
    """Whether to use the interpreter, the rewrites for speed, padding and the caches.

    Without them each call is traced as it is written and compiled whole.
    """
    return not is_set(PLAIN_PATH)
