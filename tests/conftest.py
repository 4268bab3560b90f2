import gc
import os
from importlib.metadata import version
from pathlib import Path

import jax
import pytest

# The tests compile hundreds of small programs, so XLA's optimiser is turned down. An unknown flag
# is fatal, and the second one left XLA after jaxlib 0.10.
_FLAGS = "--xla_backend_optimization_level=0"
if version("jaxlib").startswith("0.10."):
    _FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _FLAGS)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import gmmjax  # noqa: E402, F401  Turns on float64 before any test module makes an array.

pytest.register_assert_rewrite("cases", "synthetic")


@pytest.fixture(autouse=True)
def _release_compiled_code():
    """Each compiled kernel takes memory mappings, and Linux allows a process 65,530 of them."""
    yield
    mappings = Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()
        gc.collect()
