"""Show that a long direct call is at work."""

import contextlib
import contextvars
import threading
import time
from collections.abc import Callable, Iterator
from typing import TypeAlias, TypeVar

from jax import Array, lax
from tqdm import tqdm

from gmmjax._tracing.jaxprs import AnyJaxpr, inner_jaxpr

_State = TypeVar("_State")
_Figures: TypeAlias = tuple[Array, Array]

QUIET_SECONDS = 2  # a shorter job shows nothing, unless it is asked to
_REFRESH_SECONDS = 0.25


def watched_loop(
    is_running: Callable[[_State], Array],
    advance: Callable[[_State], _State],
    state: _State,
    figures: Callable[[_State], _Figures],
) -> _State:
    """`lax.while_loop`, for a solver. The state begins with its `figures`, the number of steps and
    the criterion, where the host can read them."""

    def _watched_test(loop: tuple[_Figures, _State]) -> Array:
        (steps, criterion), state = loop
        # The second term always holds. Later versions of JAX drop a state that nothing reads.
        return is_running(state) & ((steps == steps) | (criterion > 0))

    def body(loop: tuple[_Figures, _State]) -> tuple[_Figures, _State]:
        state = advance(loop[1])
        return figures(state), state

    return lax.while_loop(_watched_test, body, (figures(state), state))[1]


def is_watched(test: AnyJaxpr) -> bool:
    """Whether this is the test of a `watched_loop`."""
    return inner_jaxpr(test).debug_info.func_name == "_watched_test"


class _Display:
    """One line on standard error. A thread of its own writes it, as the caller's may be in XLA."""

    def __init__(self, delay: float) -> None:
        self.is_compiling, self.compile_seconds = False, 0.0
        self.step: tuple[int, float] | None = None
        self._delay, self._began = delay, time.perf_counter()
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._refresh, daemon=True)
        self._thread.start()

    def _text(self) -> str:
        state = "compiling" if self.is_compiling else "fitting"
        if self.step is not None and not self.is_compiling:
            state = f"step {self.step[0]}, criterion {self.step[1]:.6g}"
        spent = f"{time.perf_counter() - self._began:.0f} s"
        if self.compile_seconds and not self.is_compiling:
            spent += f", {self.compile_seconds:.0f} s of it compiling"
        return f"gmmjax: {state} ({spent})"

    def _refresh(self) -> None:
        if self._delay and self._done.wait(self._delay):
            return
        shown = self._text()
        with tqdm(desc=shown, bar_format="{desc}", leave=False) as line:
            is_done = line.disable  # by TQDM_DISABLE; such a bar has no other attribute
            while not is_done:
                is_done = self._done.wait(_REFRESH_SECONDS)
                if (text := self._text()) != shown:
                    line.set_description_str(text)
                    shown = text

    def close(self) -> None:
        self._done.set()
        self._thread.join()


_DISPLAY: contextvars.ContextVar[_Display | None] = contextvars.ContextVar("display", default=None)


@contextlib.contextmanager
def shown(progress: bool | None) -> Iterator[None]:
    """Show the work inside: at once, never, or with `None` once it has lasted a while."""
    display = None if progress is False else _Display(0 if progress else QUIET_SECONDS)
    token = _DISPLAY.set(display)
    try:
        yield
    finally:
        _DISPLAY.reset(token)
        if display is not None:
            display.close()


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    display, began = _DISPLAY.get(), time.perf_counter()
    if display is None or display.is_compiling:
        yield
        return
    display.is_compiling = True
    try:
        yield
    finally:
        display.compile_seconds += time.perf_counter() - began
        display.is_compiling = False


def report_step(steps: int, criterion: float) -> None:
    if (display := _DISPLAY.get()) is not None:
        display.step = steps, criterion
