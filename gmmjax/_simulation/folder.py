"""The files of a checkpoint, which one process at a time may change.

Each file holds some replications at one point of a grid, under a header that describes their run.
"""

import contextlib
import hashlib
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gmmjax._errors import InputError
from gmmjax._results import archive
from gmmjax._simulation.job import Finished, united
from gmmjax._simulation.points import GridPoint

# Version 2 adds the point of a grid. Version 3 adds the design, and lists its replications.
_KIND = "checkpoint"
_VERSION = 3
_DIGEST_LENGTH = 16  # it only sorts the files: each one's header holds its whole point
# This many files of similar size are merged, so a replication is written only a few times.
_MERGED_AT_ONCE = 32
_MAX_FILES_BEFORE_TIDYING = 64  # beyond this, each complete point is merged into a single file


class StoredFile(NamedTuple):
    header: dict[str, Any]
    finished: Finished


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make the folder and keep other runs out of it. The lock ends with the process."""
    import filelock  # Slow to import, and few runs need it.

    if folder.exists() and not folder.is_dir():
        raise InputError(f"`checkpoint` must be a folder, but {folder} is a file.")
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / ".lock"
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(filelock.FileLock(path, timeout=0))
        except filelock.Timeout:
            raise InputError(
                f"Another run is using the checkpoint in {folder}. Wait for it to end, or give "
                "each job a folder of its own."
            ) from None
        except (OSError, NotImplementedError):
            pass  # A disk may be read-only or have no locks. Digests still reveal mixed runs.
        else:
            stack.callback(_remove, path)
            for abandoned in folder.glob(f".*{archive.PARTIAL}"):
                _remove(abandoned)
        yield


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):  # Windows refuses while it is open
        path.unlink()


def _prefix(point: GridPoint) -> str:
    """How the names of a point's files begin."""
    if not point.coordinates:
        return "batch"
    digest = hashlib.sha256(json.dumps(point.identity()).encode()).hexdigest()
    return f"batch-{digest[:_DIGEST_LENGTH]}"


def _read(path: Path) -> StoredFile | None:
    try:
        header, arrays = archive.read(path, _KIND, _VERSION)
        draws = [arrays[f"output{i}"] for i in range(len(header["outputs"]))]
        if "first" in header:
            return StoredFile(header, Finished(header["first"] + np.arange(header["count"]), draws))
        return StoredFile(header, Finished(arrays["replications"], draws))
    except archive.DamagedFile:
        return None


class Folder:
    """Reads, writes and merges a checkpoint's files.

    A damaged file counts as missing. Files of earlier versions are never changed.
    """

    def __init__(self, path: Path, points: Sequence[GridPoint]) -> None:
        self._path = path
        self._prefixes = {point: _prefix(point) for point in points}
        self._found: dict[str, list[Path]] = {}
        for file in sorted(path.glob("batch-*.npz")):
            self._found.setdefault(file.name.rsplit("-", 2)[0], []).append(file)
        # The files that may be merged, with their numbers of replications.
        self._counts: dict[GridPoint, dict[Path, int]] = {point: {} for point in points}

    def any_file(self) -> StoredFile | None:
        files = (file for files in self._found.values() for file in files)
        return next(filter(None, map(_read, files)), None)

    def entries(self, point: GridPoint) -> Iterator[StoredFile]:
        for file in self._found.get(self._prefixes[point], []):
            entry = _read(file)
            if entry is not None and entry.header.get("point", {}) == point.identity():
                if entry.header["version"] == _VERSION:
                    self._counts[point][file] = len(entry.finished.replications)
                yield entry

    def _write(self, point: GridPoint, header: Mapping[str, object], finished: Finished) -> Path:
        first, count = finished.replications[0], len(finished.replications)
        file = self._path / f"{self._prefixes[point]}-{first:010d}-{count}.npz"
        arrays = {f"output{i}": x for i, x in enumerate(finished.draws)}
        arrays["replications"] = finished.replications
        archive.write(file, _KIND, _VERSION, {**header, "point": point.identity()}, arrays)
        self._counts[point][file] = count
        return file

    def _merge(self, point: GridPoint, header: Mapping[str, object], files: list[Path]) -> None:
        """Replace some files by one. An interruption may leave duplicates, which do no harm."""
        parts = [entry.finished for entry in map(_read, files) if entry is not None]
        merged = self._write(point, header, united(parts)) if parts else None
        for file in files:
            if file != merged:
                del self._counts[point][file]
                _remove(file)

    def add(self, point: GridPoint, header: Mapping[str, object], finished: Finished) -> None:
        """Write a new file, and merge files of similar size if there are many."""
        self._write(point, header, finished)
        while True:
            by_size: dict[int, list[Path]] = {}
            for file, count in self._counts[point].items():
                by_size.setdefault(int(math.log(count, _MERGED_AT_ONCE)), []).append(file)
            similar_files = max(by_size.values(), key=len, default=[])
            if len(similar_files) < _MERGED_AT_ONCE:
                return
            self._merge(point, header, similar_files)

    def tidy(self, point: GridPoint, header: Mapping[str, object]) -> None:
        """Merge the files of a point that is complete, if the folder holds many."""
        if (
            len(self._counts[point]) > 1
            and sum(map(len, self._counts.values())) > _MAX_FILES_BEFORE_TIDYING
        ):
            self._merge(point, header, list(self._counts[point]))
