import gc
from pathlib import Path

import jax
import pytest

import gmmjax  # noqa: F401  Turns on float64 before any test module makes an array.

pytest.register_assert_rewrite("cases", "synthetic")


@pytest.fixture(autouse=True)
def _release_compiled_code():
    """Each compiled kernel takes memory mappings, and Linux allows a process 65,530 of them."""
    yield
    mappings = Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()
        gc.collect()
