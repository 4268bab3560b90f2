"""Settings for every test, the examples in docstrings included."""

import atexit
import gc
import os
import shutil
import tempfile

import pytest

from bench.xla_flags import compile_quickly

# A run starts with an empty cache of its own, which its workers and subprocesses inherit.
if "PYTEST_XDIST_WORKER" not in os.environ:
    os.environ["XDG_CACHE_HOME"] = tempfile.mkdtemp(prefix="gmmjax-tests-")
    atexit.register(shutil.rmtree, os.environ["XDG_CACHE_HOME"], ignore_errors=True)
os.environ.pop("GMMJAX_NO_CACHE", None)
os.environ.pop("GMMJAX_PLAIN", None)

compile_quickly()
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Each example in a docstring traces a program of its own."""
    for item in items:
        if isinstance(item, pytest.DoctestItem):
            item.add_marker("long")


def pytest_collection_finish():
    """Tracing makes millions of objects, and by default an eighth of the run goes on collecting
    them. What has been imported by now never needs collecting."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)
