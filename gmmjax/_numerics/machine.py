"""The processors and the memory that a program may use, here or where it will be sent."""

import contextlib
import contextvars
import functools
import math
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import jax
import psutil

# For each version of cgroups, by its name in /proc/self/cgroup: the folder, and the limit's file.
_MEMORY_LIMITS = {"": ("", "memory.max"), "memory": ("memory", "memory.limit_in_bytes")}


class Target(NamedTuple):
    """The device for which a program is traced."""

    is_cpu: bool
    memory: float  # in bytes


_TARGET: contextvars.ContextVar[Target | None] = contextvars.ContextVar("target", default=None)


@contextlib.contextmanager
def tracing_for(target: Target) -> Iterator[None]:
    """Within the block, `on_cpu` and `available_bytes` describe this device."""
    token = _TARGET.set(target)
    try:
        yield
    finally:
        _TARGET.reset(token)


def cores() -> int:
    """The cores that this process may use, within the limits that a container or SLURM sets."""
    import loky  # Slow to import, and `fit` never needs it.

    return loky.cpu_count()


def _cgroup_files(root: Path) -> Iterator[Path]:
    """The files that may hold memory limits for this process's cgroups and their parents.

    SLURM sets its limit on a parent, and a container sees its own group at the top.
    """
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        group = PurePosixPath(path.lstrip("/"))
        for controller in _MEMORY_LIMITS.keys() & controllers.split(","):
            folder, name = _MEMORY_LIMITS[controller]
            yield from (root / "sys/fs/cgroup" / folder / x / name for x in (group, *group.parents))


@functools.cache
def _physical_bytes(root: Path) -> float:
    """The memory of this machine, or less if a container or a job's allocation says so."""
    limits = [psutil.virtual_memory().total]
    for file in _cgroup_files(root):
        with contextlib.suppress(OSError, ValueError):  # no file, or the word "max"
            limits.append(int(file.read_text()))
    return min(limits)


def _free_address_space() -> float:
    """The bytes that the process may still map under `ulimit -v`, which some schedulers set.

    The result is not cached, since it falls with every allocation and the limit can be changed.
    """
    # Windows has no such limit. On macOS the mapped size says little about what can be allocated.
    if sys.platform == "win32" or sys.platform == "darwin":
        return math.inf
    import resource

    soft_limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    if soft_limit == resource.RLIM_INFINITY:
        return math.inf
    return max(soft_limit - psutil.Process().memory_info().vms, 0)


def host_bytes(root: Path = Path("/")) -> float:
    """The memory that this process may use, within every limit that is set on it."""
    return min(_physical_bytes(root), _free_address_space())


def on_cpu() -> bool:
    target = _TARGET.get()
    return jax.default_backend() == "cpu" if target is None else target.is_cpu


def available_bytes() -> float:
    """The memory of the device, or that of the host if the device does not report any."""
    if (target := _TARGET.get()) is not None:
        return target.memory
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit") or host_bytes()
