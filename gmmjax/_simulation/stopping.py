"""Ctrl-C as a request: start nothing new, keep what finishes, and then stop."""

import contextlib
import signal
import threading
from collections.abc import Iterator

#: How long the main thread may wait for others. On Windows it handles no signal while it waits.
POLL_SECONDS = 0.05


class Stop:
    """A plain flag, since a signal's handler must not take the lock of a `threading.Event`."""

    is_asked = False


@contextlib.contextmanager
def orderly() -> Iterator[Stop]:
    """The first Ctrl-C is raised at the end, and a second at once. A program that has a handler of
    its own keeps it."""
    stop, usual = Stop(), signal.default_int_handler
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not usual:
        yield stop
        return

    def ask(*_: object) -> None:
        stop.is_asked = True
        signal.signal(signal.SIGINT, usual)

    signal.signal(signal.SIGINT, ask)
    try:
        yield stop
    finally:
        signal.signal(signal.SIGINT, usual)
    if stop.is_asked:
        raise KeyboardInterrupt
