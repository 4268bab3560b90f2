"""The cache on disk: a private folder of files, each of which can be lost at any time.

An entry is code, so one is read only if nobody else could have written it. Whatever goes wrong with
the folder or a file, the entry is simply missing.
"""

import contextlib
import functools
import hashlib
import os
import platform
import stat
import sys
import tempfile
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import platformdirs

from gmmjax._tracing.switch import is_set, shortcuts_are_on

SWITCH = "GMMJAX_NO_CACHE"
MAX_BYTES = 256 * 2**20

_HEADER = b"gmmjax cache 2\n"
_SUFFIX = ".program"


def _source_digest() -> bytes | None:
    """`None` if the package's source is not there to be read."""
    try:
        texts = [path.read_bytes() for path in sorted(Path(__file__).parents[2].rglob("*.py"))]
    except OSError:
        return None
    return hashlib.sha256(b"\0".join(texts)).digest() if texts else None


# Read on import, since an upgrade may replace the files under a running process.
_SOURCE = _source_digest()


def _processor() -> str:
    """A home folder can be shared by machines that have different instructions."""
    with contextlib.suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        wanted = ("model name", "flags", "Features", "CPU implementer", "CPU part")
        if lines := [line for line in first if line.startswith(wanted)]:
            return "\n".join(lines)
    return platform.node()


@functools.cache
def _environment() -> bytes:
    """All that a program depends on, other than what it computes and JAX's settings."""
    device = jax.local_devices()[0]
    versions = [module.__version__ for module in (jax, jax.lib, np, eqx)]
    machine = [platform.machine(), _processor(), device.device_kind, device.client.platform_version]
    flags = os.environ.get("XLA_FLAGS")
    return repr([_SOURCE, sys.version, versions, machine, jax.device_count(), flags]).encode()


def _is_private(status: os.stat_result) -> bool:
    if sys.platform == "win32":  # its access lists keep a user's own cache folder private
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _is_safe_parent(status: os.stat_result) -> bool:
    """Whether nobody else can replace what it holds. Many systems give each user a group."""
    if sys.platform == "win32":
        return True
    others = stat.S_IWOTH if status.st_gid == os.geteuid() else stat.S_IWOTH | stat.S_IWGRP
    is_open = status.st_mode & others and not status.st_mode & stat.S_ISVTX
    return status.st_uid in (0, os.geteuid()) and not is_open


def folder() -> Path | None:
    """Where the entries are, or `None` if the cache must not be used."""
    if is_set(SWITCH) or not shortcuts_are_on() or _SOURCE is None:
        return None
    try:
        base = Path(os.environ.get("XDG_CACHE_HOME", ""))
        path = base / "gmmjax" if base.is_absolute() else platformdirs.user_cache_path("gmmjax")
        path = path.resolve()
        for missing in (x for x in (*reversed(path.parents), path) if not x.exists()):
            missing.mkdir(mode=0o700, exist_ok=True)
        parents = all(_is_safe_parent(parent.stat()) for parent in path.parents)
        return path if parents and _is_private(path.stat()) else None
    except (OSError, RuntimeError):  # the second, if there is no home folder
        return None


def _path(name: str) -> Path | None:
    if (where := folder()) is None:
        return None
    return where / (hashlib.sha256(_environment() + name.encode()).hexdigest() + _SUFFIX)


def _preamble(path: Path, content: bytes) -> bytes:
    """The checksum covers the name too, so that no entry passes for another."""
    return _HEADER + hashlib.sha256(path.name.encode() + content).digest()


def read(name: str) -> bytes | None:
    if (path := _path(name)) is None:
        return None
    try:
        with path.open("rb") as file:
            stored = file.read() if _is_private(os.fstat(file.fileno())) else b""
    except OSError:
        return None
    content = stored[len(_preamble(path, b"")) :]
    if not stored.startswith(_preamble(path, content)):
        return None
    with contextlib.suppress(OSError):
        path.touch()  # so that it is the last to go
    return content


def write(name: str, content: bytes) -> None:
    if (path := _path(name)) is None or len(content) > MAX_BYTES / 4:
        return
    with contextlib.suppress(OSError):
        _make_room(path.parent, len(content))
        handle, draft = tempfile.mkstemp(_SUFFIX, dir=path.parent)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_preamble(path, content) + content)
            os.replace(draft, path)  # another process sees all of it, or none
        finally:
            Path(draft).unlink(missing_ok=True)


def _make_room(where: Path, needed: int) -> None:
    """Remove the entries that were used longest ago."""
    entries = []
    for entry in os.scandir(where):
        with contextlib.suppress(OSError):  # another process may remove it first
            if entry.name.endswith(_SUFFIX):
                entries.append((entry.stat().st_mtime, entry.stat().st_size, entry.path))
    excess = needed + sum(size for _, size, _ in entries) - MAX_BYTES
    for _, size, path in sorted(entries):
        if excess <= 0:
            return
        Path(path).unlink(missing_ok=True)
        excess -= size
