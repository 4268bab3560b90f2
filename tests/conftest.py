import jax
import pytest

import gmmjax  # noqa: F401  Turns on float64 before any test module makes an array.
from gmmjax._tracing import compiling

pytest.register_assert_rewrite("cases", "small_study", "synthetic")


@pytest.fixture
def compilations():
    """The names of the functions that XLA compiles."""
    names = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def new_programs(monkeypatch):
    """The names of gmmjax's functions that are called in a way that the process has not seen."""
    names, make = [], compiling._Specialisation

    def listen(signature):
        names.append(signature.function.__name__)
        return make(signature)

    monkeypatch.setattr(compiling, "_Specialisation", listen)
    return names
