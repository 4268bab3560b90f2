"""Finished batches on disk, one file each, so that an interrupted run can go on."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from gmmjax._errors import InputError
from gmmjax._numerics.arrays import tolerances
from gmmjax._results import archive
from gmmjax._simulation.job import Draws, Job, Span
from gmmjax._typing import FilePath

_KIND, _VERSION = "checkpoint", 1
_REPEATED = 8  # stored replications that are run again, to recognise the design


class Checkpoint:
    """A design is recognised by what it does: on resuming, a few stored replications are run
    again and must come out the same. That holds across versions of JAX, and catches a changed
    constant as surely as changed code."""

    def __init__(self, folder: FilePath, job: Job, labels: list[str]) -> None:
        self.folder = Path(folder)
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"`checkpoint` must be a folder, but {self.folder} is a file.")
        self.folder.mkdir(parents=True, exist_ok=True)
        self.identity: dict[str, list[object]] = {
            "key": [job.batch.generator, job.key_data.tolist()],
            "outputs": [
                [label, list(x.shape[1:]), x.dtype.name]
                for label, x in zip(labels, job.empty(0), strict=True)
            ],
        }

    def _refuse(self, cause: str) -> InputError:
        return InputError(
            f"The checkpoint in {self.folder} comes from another {cause}. It was left as it is: "
            "choose another folder, or delete that one to start again."
        )

    def save(self, span: Span, draws: Draws) -> None:
        arrays = {f"output{i}": x for i, x in enumerate(draws)}
        header = {**self.identity, "first": span.first, "count": span.length}
        path = self.folder / f"batch-{span.first:010d}-{span.length}.npz"
        archive.write(path, _KIND, _VERSION, header, arrays)

    def load(self, run: Callable[[Span], Draws], size: int) -> Iterator[tuple[Span, Draws]]:
        """The intact batches. `run` computes up to `size` replications of the present design."""
        repeated = 0
        for path in sorted(self.folder.glob("batch-*.npz")):
            try:
                header, arrays = archive.read(path, _KIND, _VERSION)
            except archive.DamagedFile:
                continue
            if header["key"] != self.identity["key"]:
                raise self._refuse("seed")
            if header["outputs"] != self.identity["outputs"]:
                raise self._refuse("design, with other estimators, parameters or precision")
            draws = [arrays.get(f"output{i}") for i in range(len(header["outputs"]))]
            intact = [x for x in draws if x is not None]
            if len(intact) < len(draws):
                continue
            if repeated < _REPEATED:
                count = min(header["count"], _REPEATED - repeated, size)
                if not all(map(_agree, run(Span(header["first"], count)), intact)):
                    raise self._refuse("design: its replications now give other results")
                repeated += count
            yield Span(header["first"], header["count"]), intact


def _agree(new: np.ndarray, stored: np.ndarray) -> bool:
    """Equal up to rounding, which differs between machines and ways of batching."""
    size = np.max(np.abs(stored.astype(float)), axis=0, where=np.isfinite(stored), initial=0)
    room = 10 * tolerances().noise
    return bool(
        np.isclose(new, stored[: len(new)], rtol=room, atol=room * size, equal_nan=True).all()
    )
