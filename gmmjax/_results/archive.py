"""The container behind every file that gmmjax writes: NumPy arrays and a JSON header in a zip
archive. It holds no pickle, so opening one runs no code."""

import io
import json
import os
import uuid
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gmmjax._errors import InputError

PARTIAL = ".partial"  # the ending of a file that is being written


class DamagedFile(InputError):
    """A file that is cut short, corrupt or not an archive at all."""


def _damaged(path: Path) -> DamagedFile:
    return DamagedFile(
        f"{path} is damaged, or was not written by gmmjax. Restore it from a copy, or run the job "
        "again."
    )


class _Members(dict[str, np.ndarray]):
    """The arrays of an archive, by name. A missing one means damage to the archive's index, which
    no checksum detects."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def __missing__(self, name: str) -> np.ndarray:
        raise _damaged(self._path)


def _write_members(file: BinaryIO, arrays: Mapping[str, np.ndarray]) -> None:
    """Write arrays as `np.savez` does. That function can refuse pickles only from NumPy 2.2."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def write(
    path: Path,
    kind: str,
    version: int,
    header: Mapping[str, object],
    arrays: Mapping[str, np.ndarray],
) -> None:
    """Write atomically: after a crash the file is whole, or as it was before."""
    text = json.dumps({"format": f"gmmjax {kind}", "version": version, **header})
    partial = path.with_name(f".{uuid.uuid4().hex}{PARTIAL}")
    try:
        with partial.open("xb") as file:
            _write_members(file, {"header": np.frombuffer(text.encode(), np.uint8), **arrays})
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def check_version(what: str, stored: int, newest: int) -> None:
    if stored > newest:
        raise InputError(
            f"{what} has format version {stored}, and this gmmjax reads up to version {newest}. "
            "Upgrade gmmjax."
        )


def read(path: Path, kind: str, version: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays, each of which has been checked against its checksum."""
    arrays = _Members(path)
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                for name in archive.namelist():
                    # The checksum is compared at a member's end, which `np.load` may never reach.
                    content = io.BytesIO(archive.read(name))
                    arrays[name.removesuffix(".npy")] = np.lib.format.read_array(content)
            header = json.loads(arrays.pop("header").tobytes())
            stored_kind, stored_version = header["format"], header["version"]
        except MemoryError:
            raise
        except Exception as error:  # each field of a zip file fails in its own way
            raise _damaged(path) from error
    if stored_kind != f"gmmjax {kind}":
        raise InputError(f"{path} holds a {stored_kind}, not a gmmjax {kind}. Choose another file.")
    check_version(str(path), stored_version, version)
    return header, arrays
