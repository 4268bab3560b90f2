"""The cache on disk saves work, and is never the cause of a crash or a wrong number."""

import errno
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from gmmjax._tracing import compiling
from gmmjax._tracing.cache import disk, executables
from gmmjax._tracing.transforms import literals

pytestmark = pytest.mark.long

X = np.array([1.0, 2.0, 6.0])
SECRET = np.array([0.123456789, 0.987654321, 0.192837465])

SCRIPT = """
import json, sys, jax, jax.numpy as jnp, numpy as np, gmmjax as gj
from gmmjax._tracing import compiling
work, trace = [], compiling._Specialisation._trace
compiling._Specialisation._trace = lambda self: work.append("trace") or trace(self)
def listen(event, duration, **details):
    if "backend_compile" in event and "__call__" in details["fun_name"]:
        work.append("compile")
jax.monitoring.register_event_duration_secs_listener(listen)
rows, shift = int(sys.argv[1]), float(sys.argv[2])
def factor(x):
    return jnp.linalg.cholesky(jnp.eye(3) * (x**2 + shift))[0, 0]
study = gj.monte_carlo(jax.random.normal, {"f": factor}, key=0, reps=2)
result = gj.fit(lambda mean, x: x + shift - mean, np.arange(rows), 0)
print(json.dumps([work, float(result.params), study.draws["f"]["value"][0] ** 2 - shift]))
"""


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    forget()
    return tmp_path / "gmmjax"


def forget():
    for kept in (compiling._PROGRAMS, executables._KEPT, literals._GENERAL):
        kept.cache_clear()


@pytest.fixture
def traces(monkeypatch):
    seen, trace = [], compiling._Specialisation._trace
    monkeypatch.setattr(
        compiling._Specialisation, "_trace", lambda self: seen.append(1) or trace(self)
    )
    return seen


def is_traced_again(traces):
    """Whether a right answer, with nothing in memory, takes any tracing."""
    forget(), traces.clear()
    assert gj.criterion(lambda mean, x: x - mean, X, 1.0, method="onestep") == pytest.approx(12)
    return bool(traces)


def test_processes_at_once_and_a_later_one_with_other_numbers(cache):
    def start(rows, shift):
        command = [sys.executable, "-c", SCRIPT, str(rows), str(shift)]
        return subprocess.Popen(command, stdout=subprocess.PIPE)

    first, second = (json.loads(p.communicate(timeout=300)[0]) for p in [start(9, 1), start(9, 1)])
    later = json.loads(start(11, 2.5).communicate(timeout=300)[0])
    assert {"trace", "compile"} <= {*first[0], *second[0]}
    assert first[1:] == second[1:]
    assert later == [[], pytest.approx(7.5), pytest.approx(first[2])]


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:-9] + b"?" + b[-8:]]
)
def test_a_damaged_entry_is_replaced(cache, traces, damage):
    assert is_traced_again(traces) and not is_traced_again(traces)
    for entry in cache.iterdir():
        entry.write_bytes(damage(entry.read_bytes()))
    assert is_traced_again(traces) and not is_traced_again(traces)


def test_an_entry_does_not_pass_for_another(cache):
    disk.write("one", b"1"), disk.write("two", b"2")
    disk._path("one").replace(disk._path("two"))
    assert disk.read("two") is None


def test_another_processor_or_version_has_its_own_entries(cache, traces, monkeypatch):
    assert is_traced_again(traces)
    monkeypatch.setattr(disk, "_environment", disk._environment.__wrapped__)
    monkeypatch.setattr(disk, "_processor", lambda: "another")
    assert is_traced_again(traces)
    monkeypatch.setattr(jax, "__version__", "99")
    assert is_traced_again(traces)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
@pytest.mark.parametrize("opened", ["entry", "folder", "parent"])
def test_it_is_not_used_if_others_can_write(cache, traces, opened):
    assert is_traced_again(traces)
    paths = {"entry": list(cache.iterdir()), "folder": [cache], "parent": [cache.parent]}
    for path in paths[opened]:
        path.chmod(0o777)
    assert is_traced_again(traces)


@pytest.mark.parametrize("step", [(tempfile, "mkstemp"), (os, "replace")])
def test_a_full_or_read_only_disk_costs_only_time(cache, traces, monkeypatch, step):
    def refuse(*args, **kwargs):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(*step, refuse)
    assert is_traced_again(traces) and is_traced_again(traces)
    assert not list(cache.iterdir())


def test_it_can_be_turned_off(cache, traces, monkeypatch):
    monkeypatch.setenv("GMMJAX_NO_CACHE", "1")
    assert is_traced_again(traces) and not cache.exists()


def test_the_entries_used_longest_ago_go_first(cache, monkeypatch):
    monkeypatch.setattr(disk, "MAX_BYTES", 4500)
    for age, name in enumerate("abcd"):
        disk.write(name, bytes(1000))
        os.utime(disk._path(name), (age, age))
    disk.read("a"), disk.write("e", bytes(1000))
    assert [name for name in "abcde" if disk.read(name)] == list("acde")


def in_a_rule(x):
    same = jax.custom_jvp(lambda x: x)
    same.defjvp(lambda x, dx: (x[0], dx[0] + 0 * jnp.sum(dx[0] * SECRET)))
    return same(x)


@pytest.mark.parametrize(
    "use",
    [
        lambda x: x + 0 * jnp.sum(x * SECRET),
        jax.jit(lambda x: x + 0 * jnp.sum(x * SECRET)),
        in_a_rule,
    ],
    ids=["closure", "jit", "rule"],
)
def test_it_holds_none_of_the_users_arrays(cache, use):
    def fit(data):
        return gj.fit(lambda mean, x: x - use(mean), data, 0.0)

    assert fit(SECRET).params == pytest.approx(SECRET.mean())
    gj.monte_carlo(lambda key: SECRET + jax.random.normal(key), {"fit": fit}, key=0, reps=2)
    stored = b"".join(entry.read_bytes() for entry in cache.iterdir())
    assert stored and not any(x.tobytes() in stored for x in SECRET)


def test_a_class_of_the_users_is_not_stored_since_it_may_change(cache):
    class Doubled(gj.Robust):
        def estimate(self, moments, theta, times=None):
            return 2 * super().estimate(moments, theta, times)

    np.testing.assert_allclose(gj.long_run_cov(X, Doubled()), [[2 * 41 / 3]])
    assert not cache.exists()


def test_an_edit_anywhere_in_the_package_changes_the_names_of_entries(monkeypatch):
    read, before = Path.read_bytes, disk._source_digest()
    edited = Path(gj.__file__)
    monkeypatch.setattr(Path, "read_bytes", lambda path: read(path) + b"#" * (path == edited))
    assert disk._source_digest() != before
