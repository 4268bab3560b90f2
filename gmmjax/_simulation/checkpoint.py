"""Keep finished replications on disk, so that an interrupted run can resume."""

import contextlib
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gmmjax._errors import InputError, listing
from gmmjax._simulation import identity
from gmmjax._simulation.folder import Folder, StoredFile, locked
from gmmjax._simulation.identity import Fingerprint
from gmmjax._simulation.job import Finished, Job, spans_of, united
from gmmjax._simulation.points import GridPoint
from gmmjax._simulation.pools import RerunPool
from gmmjax._simulation.stopping import StopFlag
from gmmjax._simulation.tasks import Task
from gmmjax._typing import FilePath

# Stored replications whose program has another digest are checked by running some of them again.
_REPLICATIONS_RERUN = 32
_SHARE_THAT_MAY_DIFFER = 1 / 16  # since rounding can send a solver to another local minimum
# Files of formats without a digest may mix designs, so two replications from each are rerun too.
_MAX_FILES_SAMPLED = 64

# Batches wait in memory while the time spent writing exceeds the sum of these two allowances.
_WRITING_SECONDS = 0.5
_WRITING_SHARE = 0.05  # of the time that the run has taken


def _output_signature(job: Job) -> list[list[object]]:
    return [[name, list(x.shape), x.dtype.name] for name, x in job.outputs.items()]


class Checkpoint:
    """Loads and saves a run's replications, and refuses a folder that another design wrote.

    A point of a grid is identified by its values, so the grid may gain, lose or reorder points.
    """

    def __init__(self, path: Path, tasks: Sequence[Task]) -> None:
        job, points = tasks[0].job, [point for task in tasks for point in task.points]
        self._path, self._folder = path, Folder(path, points)
        self._key = [job.batch.generator, job.key_data.tolist()]
        self._names = sorted(points[0].coordinates)
        self._headers: dict[GridPoint, dict[str, object]] = {}
        self._unwritten: dict[GridPoint, list[Finished]] = {}
        self._began, self._writing_seconds = time.perf_counter(), 0.0
        # The folder may belong to another run with which this one has no point in common.
        if entry := self._folder.any_file():
            self._require_same_run(entry.header)

    def _mismatch_error(self, cause: str) -> InputError:
        return InputError(
            f"The checkpoint in {self._path} comes from another {cause}. It was left as it is: "
            "choose another folder, or delete that one to start again."
        )

    def _require_same_run(self, header: dict[str, Any]) -> None:
        if header["key"] != self._key:
            raise self._mismatch_error("seed")
        names = sorted(header.get("point", {}))
        if names != self._names:
            grid = f"a grid over {listing(names)}" if names else "no grid"
            raise self._mismatch_error(f"design, with {grid}")

    def _require_same_results(
        self, entries: Sequence[StoredFile], job: Job, point: int, pool: RerunPool
    ) -> None:
        """Run some stored replications again, and refuse the checkpoint if their results differ."""
        stored = united([entry.finished for entry in entries])
        without_digest = [entry for entry in entries if "design" not in entry.header]
        step = len(without_digest) // _MAX_FILES_SAMPLED + 1
        pairs = [entry.finished.replications[:2] for entry in without_digest[::step]]
        leading = stored.replications[:_REPLICATIONS_RERUN]
        stored = stored.taken(np.isin(stored.replications, np.concatenate([leading, *pairs])))
        spans = list(spans_of(stored.replications, pool.batch.size, point))
        rerun = united([finished for _, finished in pool.map(spans, StopFlag())])
        differs = identity.differing_replications(job.outputs, rerun.draws, stored.draws)
        differing = stored.replications[differs]
        has_foreign_file = any(np.isin(pair, differing).all() for pair in pairs)
        too_many_differ = np.isin(leading, differing).mean() > _SHARE_THAT_MAY_DIFFER
        if has_foreign_file or too_many_differ:
            raise self._mismatch_error("design: its replications now give other results")

    def _files_by_digest(
        self, point: GridPoint, job: Job, design: Fingerprint
    ) -> dict[str | None, list[StoredFile]]:
        """A point's files, grouped by their program's digest, once their headers are checked."""
        groups: dict[str | None, list[StoredFile]] = {}
        for entry in self._folder.entries(point):
            self._require_same_run(entry.header)
            if entry.header["outputs"] != _output_signature(job):
                raise self._mismatch_error("design, with other estimators, parameters or precision")
            stored = Fingerprint(*entry.header.get("design", (None, None, [])))
            if change := identity.first_changed_number(stored, design):
                old, new = change
                raise self._mismatch_error(
                    f"design: a number in the simulator was {old:.7g}, not {new:.7g}"
                )
            groups.setdefault(stored.program_digest, []).append(entry)
        return groups

    def load(self, task: Task, pool: Callable[[], RerunPool]) -> Iterator[tuple[int, Finished]]:
        """Yield the stored replications of a task, each with the index of its point.

        `pool` gives workers for the present design, in case some replications must be run again.
        """
        design = identity.fingerprint_of(task.job, task.simulator())
        for index, point in enumerate(task.points):
            groups = self._files_by_digest(point, task.job, design)
            for program_digest, entries in groups.items():
                if design.program_digest is None or program_digest != design.program_digest:
                    self._require_same_results(entries, task.job, index, pool())
                yield from ((index, entry.finished) for entry in entries)
            # A program with no digest takes that of the files which it has just agreed with.
            program_digest = design.program_digest or next(filter(None, groups), uuid.uuid4().hex)
            self._headers[point] = {
                "key": self._key,
                "outputs": _output_signature(task.job),
                "design": design._replace(program_digest=program_digest),
            }

    def save(self, point: GridPoint, finished: Finished, *, is_last: bool) -> None:
        """Add a finished batch. `is_last` says that it completes its point."""
        self._unwritten.setdefault(point, []).append(finished)
        began = time.perf_counter()
        allowed = _WRITING_SECONDS + _WRITING_SHARE * (began - self._began)
        if is_last or self._writing_seconds < allowed:
            self.flush()
            if is_last:
                self._folder.tidy(point, self._headers[point])
            self._writing_seconds += time.perf_counter() - began

    def flush(self) -> None:
        for point, parts in list(self._unwritten.items()):
            self._folder.add(point, self._headers[point], united(parts))
            del self._unwritten[point]


@contextlib.contextmanager
def checkpoint_in(folder: FilePath | None, tasks: Sequence[Task]) -> Iterator[Checkpoint | None]:
    """Open and lock a checkpoint, if there is one. However the run ends, finished work is saved."""
    if folder is None:
        yield None
        return
    with locked(Path(folder)):
        store = Checkpoint(Path(folder), tasks)
        try:
            yield store
        finally:
            store.flush()
