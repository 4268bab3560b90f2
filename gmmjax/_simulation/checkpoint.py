"""Finished batches on disk, one file each, so that an interrupted run can go on."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from gmmjax._errors import InputError, listing
from gmmjax._numerics.arrays import tolerances
from gmmjax._results import archive
from gmmjax._simulation.job import Draws, Job, Span
from gmmjax._simulation.points import GridPoint
from gmmjax._simulation.pools import Amending
from gmmjax._typing import FilePath

# Version 2 adds the point of a grid. A run without one still writes version 1.
_KIND, _VERSION, _VERSION_WITHOUT_GRID = "checkpoint", 2, 1
_REPEATED = 8  # stored replications that are run again at each point, to recognise the design
_DIGEST_LENGTH = 16  # it only sorts the files: each one's header holds its whole point


def _prefix(point: GridPoint) -> str:
    """How the names of a point's files begin."""
    if not point.coordinates:
        return "batch"
    digest = hashlib.sha256(json.dumps(point.identity()).encode()).hexdigest()
    return f"batch-{digest[:_DIGEST_LENGTH]}"


def _outputs(job: Job) -> list[list[object]]:
    """The name, shape and type of each output."""
    leaves = jax.tree.leaves_with_path(jax.tree.unflatten(job.structure, job.empty(0)))
    return [[jax.tree_util.keystr(path), list(x.shape[1:]), x.dtype.name] for path, x in leaves]


def _undamaged(paths: Sequence[Path]) -> Iterator[tuple[dict[str, Any], Draws]]:
    for path in paths:
        try:
            header, arrays = archive.read(path, _KIND, _VERSION)
        except archive.DamagedFile:
            continue
        names = [f"output{i}" for i in range(len(header["outputs"]))]
        if all(name in arrays for name in names):
            yield header, [arrays[name] for name in names]


class Checkpoint:
    """A design is recognised by what it does: on resuming, a few stored replications are run
    again and must come out the same. That holds across versions of JAX, and catches a changed
    constant as surely as changed code.

    A point of a grid is known by its values, so the grid may gain, lose or reorder them.
    """

    def __init__(self, folder: FilePath, job: Job, points: Sequence[GridPoint]) -> None:
        self.folder = Path(folder)
        self._key = [job.batch.generator, job.key_data.tolist()]
        self._names = sorted(points[0].coordinates)
        self._prefixes = {point: _prefix(point) for point in points}
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"`checkpoint` must be a folder, but {self.folder} is a file.")
        self.folder.mkdir(parents=True, exist_ok=True)
        paths = sorted(self.folder.glob("batch-*.npz"))
        self._files: dict[str, list[Path]] = {}
        for path in paths:
            self._files.setdefault(path.name.rsplit("-", 2)[0], []).append(path)
        # The folder may belong to another run with which this one has no point in common.
        if first := next(_undamaged(paths), None):
            self._require_same_run(first[0])

    def _refuse(self, cause: str) -> InputError:
        return InputError(
            f"The checkpoint in {self.folder} comes from another {cause}. It was left as it is: "
            "choose another folder, or delete that one to start again."
        )

    def _require_same_run(self, header: dict[str, Any]) -> None:
        if header["key"] != self._key:
            raise self._refuse("seed")
        names = sorted(header.get("point", {}))
        if names != self._names:
            grid = f"a grid over {listing(names)}" if names else "no grid"
            raise self._refuse(f"design, with {grid}")

    def holds(self, point: GridPoint) -> bool:
        return self._prefixes[point] in self._files

    def save(self, job: Job, point: GridPoint, span: Span, draws: Draws) -> None:
        arrays = {f"output{i}": x for i, x in enumerate(draws)}
        header: dict[str, object] = {"key": self._key, "outputs": _outputs(job)}
        header |= {"first": span.first, "count": span.length}
        version = _VERSION_WITHOUT_GRID
        if point.coordinates:
            version, header["point"] = _VERSION, point.identity()
        path = self.folder / f"{self._prefixes[point]}-{span.first:010d}-{span.length}.npz"
        archive.write(path, _KIND, version, header, arrays)

    def load(
        self, job: Job, points: Sequence[GridPoint], pool: Amending
    ) -> Iterator[tuple[Span, Draws]]:
        """The intact batches at the points of one job. `pool` runs the present design."""
        outputs = _outputs(job)
        for index, point in enumerate(points):
            repeated = 0
            for header, draws in _undamaged(self._files.get(self._prefixes[point], [])):
                self._require_same_run(header)
                if header.get("point", {}) != point.identity():
                    continue
                if header["outputs"] != outputs:
                    raise self._refuse("design, with other estimators, parameters or precision")
                if repeated < _REPEATED:
                    count = min(header["count"], _REPEATED - repeated, pool.batch.size)
                    ((_, again),) = pool.map([Span(header["first"], count, index)])
                    if not all(map(_agree, again, draws)):
                        raise self._refuse("design: its replications now give other results")
                    repeated += count
                yield Span(header["first"], header["count"], index), draws


def _agree(new: np.ndarray, stored: np.ndarray) -> bool:
    """Equal up to rounding, which differs between machines and ways of batching."""
    size = np.max(np.abs(stored.astype(float)), axis=0, where=np.isfinite(stored), initial=0)
    room = 10 * tolerances().noise
    return bool(
        np.isclose(new, stored[: len(new)], rtol=room, atol=room * size, equal_nan=True).all()
    )
