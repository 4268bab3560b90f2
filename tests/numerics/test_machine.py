import os
import sys

import jax
import psutil
import pytest

import gmmjax as gj
from gmmjax._numerics import machine
from synthetic import run_python

UNLIMITED = str(2**63 - 4096)


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/", {"memory.max": "1000000"}),
        (
            "0::/slurm/job/step",
            {"slurm/job/memory.max": "1000000", "slurm/job/step/memory.max": "max"},
        ),
        ("4:memory:/docker/a1\n1:cpu,cpuacct:/", {"memory/memory.limit_in_bytes": "1000000"}),
        (
            "4:memory:/slurm/job",
            {
                "memory/memory.limit_in_bytes": UNLIMITED,
                "memory/slurm/job/memory.limit_in_bytes": "1000000",
            },
        ),
    ],
    ids=["docker", "slurm", "docker, version 1", "slurm, version 1"],
)
def test_a_limit_on_memory_is_found(groups, files, tmp_path):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert machine.host_bytes(tmp_path) == 1_000_000


def test_without_cgroups_all_memory_counts(tmp_path):
    assert machine.host_bytes(tmp_path) == psutil.virtual_memory().total


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_a_limit_on_the_address_space_is_read_at_each_call():
    run_python("""
import resource
import numpy as np, psutil
from gmmjax._numerics import machine

machine.available_bytes()
limit = psutil.Process().memory_info().vms + 900_000_000
resource.setrlimit(resource.RLIMIT_AS, (limit, resource.getrlimit(resource.RLIMIT_AS)[1]))
before = machine.available_bytes()
assert 6e8 < before < 9.5e8, before
held = np.empty(400_000_000, np.uint8)
assert machine.available_bytes() < before - 3.5e8
""")


def test_a_study_runs_without_the_functions_that_windows_lacks(monkeypatch):
    for name in ("sysconf", "sched_getaffinity"):
        monkeypatch.delattr(os, name, raising=False)
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "resource", None)
        patch.setattr(sys, "platform", "win32")
        machine._physical_bytes.cache_clear()
        assert 0 < machine.host_bytes() <= psutil.virtual_memory().total
    assert gj.monte_carlo(jax.random.normal, lambda x: x, key=0, reps=20).reps == 20
