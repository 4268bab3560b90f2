"""Finished replications on disk, so that an interrupted run can go on."""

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
from gmmjax._simulation.identity import Identity
from gmmjax._simulation.job import Finished, Job, spans_of, united
from gmmjax._simulation.points import GridPoint
from gmmjax._simulation.pools import RerunPool
from gmmjax._simulation.stopping import Stop
from gmmjax._simulation.tasks import Task
from gmmjax._typing import FilePath

# Of the replications with another mark, so many are run again. A few may differ, since rounding
# can send a solver to another local minimum.
_REPEATED, _SHARE_THAT_MAY_DIFFER = 32, 1 / 16
# Files without marks may be a mixture, so of up to this many, a pair from each is run again too.
_FILES_SAMPLED = 64
# Batches are gathered in memory while writing has taken more than this, plus a share of the run.
_WRITING_SECONDS, _WRITING_SHARE = 0.5, 0.05


def _outputs(job: Job) -> list[list[object]]:
    return [[name, list(x.shape), x.dtype.name] for name, x in job.outputs.items()]


class Checkpoint:
    """A point of a grid is known by its values, so the grid may gain, lose or reorder them."""

    def __init__(self, path: Path, tasks: Sequence[Task]) -> None:
        job, points = tasks[0].job, [point for task in tasks for point in task.points]
        self._path, self._folder = path, Folder(path, points)
        self._key = [job.batch.generator, job.key_data.tolist()]
        self._names = sorted(points[0].coordinates)
        self._headers: dict[GridPoint, dict[str, object]] = {}
        self._unwritten: dict[GridPoint, list[Finished]] = {}
        self._began, self._writing_seconds = time.perf_counter(), 0.0
        # The folder may belong to another run with which this one has no point in common.
        if entry := self._folder.any_entry():
            self._require_same_run(entry.header)

    def _refuse(self, cause: str) -> InputError:
        return InputError(
            f"The checkpoint in {self._path} comes from another {cause}. It was left as it is: "
            "choose another folder, or delete that one to start again."
        )

    def _require_same_run(self, header: dict[str, Any]) -> None:
        if header["key"] != self._key:
            raise self._refuse("seed")
        names = sorted(header.get("point", {}))
        if names != self._names:
            grid = f"a grid over {listing(names)}" if names else "no grid"
            raise self._refuse(f"design, with {grid}")

    def _require_same_results(
        self, entries: Sequence[StoredFile], job: Job, point: int, pool: RerunPool
    ) -> None:
        stored = united([entry.finished for entry in entries])
        unmarked = [entry for entry in entries if "design" not in entry.header]
        step = len(unmarked) // _FILES_SAMPLED + 1
        pairs = [entry.finished.replications[:2] for entry in unmarked[::step]]
        leading = stored.replications[:_REPEATED]
        stored = stored.taken(np.isin(stored.replications, np.concatenate([leading, *pairs])))
        spans = list(spans_of(stored.replications, pool.batch.size, point))
        again = united([finished for _, finished in pool.map(spans, Stop())])
        differing = stored.replications[identity.differ(job.outputs, again.draws, stored.draws)]
        has_foreign_file = any(np.isin(pair, differing).all() for pair in pairs)
        if has_foreign_file or np.isin(leading, differing).mean() > _SHARE_THAT_MAY_DIFFER:
            raise self._refuse("design: its replications now give other results")

    def _by_mark(
        self, point: GridPoint, job: Job, design: Identity
    ) -> dict[str | None, list[StoredFile]]:
        """A point's files, if nothing in their headers belongs to another design."""
        groups: dict[str | None, list[StoredFile]] = {}
        for entry in self._folder.entries(point):
            self._require_same_run(entry.header)
            if entry.header["outputs"] != _outputs(job):
                raise self._refuse("design, with other estimators, parameters or precision")
            stored = Identity(*entry.header.get("design", (None, None, [])))
            if change := identity.changed_number(stored, design):
                old, new = change
                raise self._refuse(
                    f"design: a number in the simulator was {old:.7g}, not {new:.7g}"
                )
            groups.setdefault(stored.mark, []).append(entry)
        return groups

    def load(self, task: Task, pool: Callable[[], RerunPool]) -> Iterator[tuple[int, Finished]]:
        """What is stored for each point of a task. `pool` runs the present design."""
        design = identity.design_of(task.job, task.simulator())
        for index, point in enumerate(task.points):
            groups = self._by_mark(point, task.job, design)
            for mark, entries in groups.items():
                if design.mark is None or mark != design.mark:
                    self._require_same_results(entries, task.job, index, pool())
                yield from ((index, entry.finished) for entry in entries)
            # A program with no digest takes the mark of the files that it has just agreed with.
            mark = design.mark or next(filter(None, groups), uuid.uuid4().hex)
            self._headers[point] = {
                "key": self._key,
                "outputs": _outputs(task.job),
                "design": design._replace(mark=mark),
            }

    def save(self, point: GridPoint, finished: Finished, *, is_last: bool) -> None:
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
    """However the run ends, what it has finished is written."""
    if folder is None:
        yield None
        return
    with locked(Path(folder)):
        store = Checkpoint(Path(folder), tasks)
        try:
            yield store
        finally:
            store.flush()
