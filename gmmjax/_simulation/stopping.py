"""Handle Ctrl-C gracefully: start no new batch, keep those that finish, and then stop."""

import contextlib
import signal
import threading
from collections.abc import Iterator

#: How long the main thread may wait for others. On Windows it handles no signal while it waits.
POLL_SECONDS = 0.05


class StopFlag:
    """Whether Ctrl-C was pressed. A signal handler must not take a `threading.Event`'s lock."""

    is_requested = False


@contextlib.contextmanager
def deferred_interrupt() -> Iterator[StopFlag]:
    """Delay the first Ctrl-C until the block ends. A second one interrupts at once.

    A program that has installed its own handler keeps it.
    """
    stop, default_handler = StopFlag(), signal.default_int_handler
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not default_handler:
        yield stop
        return

    def request_stop(*_: object) -> None:
        stop.is_requested = True
        signal.signal(signal.SIGINT, default_handler)

    signal.signal(signal.SIGINT, request_stop)
    try:
        yield stop
    finally:
        signal.signal(signal.SIGINT, default_handler)
    if stop.is_requested:
        raise KeyboardInterrupt
