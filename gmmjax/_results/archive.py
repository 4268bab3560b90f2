"""The container behind every file that gmmjax writes: NumPy arrays and a JSON header in a zip
archive. It holds no pickle, so opening one runs no code."""

import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gmmjax._errors import InputError


class DamagedFile(InputError):
    """A file that is cut short, corrupt or not an archive at all."""


def write(
    path: Path,
    kind: str,
    version: int,
    header: Mapping[str, object],
    arrays: Mapping[str, np.ndarray],
) -> None:
    """Write atomically: after a crash the file is whole, or as it was before."""
    text = json.dumps({"format": f"gmmjax {kind}", "version": version, **header})
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            np.savez(
                file, allow_pickle=False, header=np.frombuffer(text.encode(), np.uint8), **arrays
            )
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
    with path.open("rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(arrays.pop("header").tobytes())
            stored_kind, stored_version = header["format"], header["version"]
        except (
            OSError,
            ValueError,
            EOFError,
            KeyError,
            TypeError,
            RuntimeError,
            zlib.error,
            zipfile.BadZipFile,
        ) as error:
            raise DamagedFile(
                f"{path} is damaged, or was not written by gmmjax. Restore it from a copy, or run "
                "the job again."
            ) from error
    if stored_kind != f"gmmjax {kind}":
        raise InputError(f"{path} holds a {stored_kind}, not a gmmjax {kind}. Choose another file.")
    check_version(str(path), stored_version, version)
    return header, arrays
