"""A `Task` says what to run, and a `Schedule` says how often and where."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from jax import Array

from gmmjax._errors import InputError, check_count
from gmmjax._inputs.keys import as_key
from gmmjax._numerics.machine import tracing_for
from gmmjax._simulation.dask_pool import DaskCluster
from gmmjax._simulation.job import Job
from gmmjax._simulation.local import ThisMachine
from gmmjax._simulation.points import GridPoint
from gmmjax._simulation.pools import Site
from gmmjax._tracing.compiling import is_transformed
from gmmjax._tracing.programs import Program
from gmmjax._tracing.transforms.meshes import on_one_device, without_mesh
from gmmjax._typing import FilePath, Key, PyTree

if TYPE_CHECKING:
    import distributed


class Task(NamedTuple):
    """One program, and the points at which it runs."""

    function: Callable[..., PyTree]  # of a key, and of the floats that differ between the points
    job: Job
    points: Sequence[GridPoint]
    simulator: Callable[[], Program | None]  # traces the part that makes the data, if the user's


@dataclasses.dataclass(frozen=True, kw_only=True)
class Schedule:
    """Which replications to run, and where. The other fields are options of `monte_carlo`."""

    key: Array
    reps: int
    site: Site
    batch_size: int | None
    vectorize: bool | None
    progress: bool | None
    checkpoint: FilePath | None


@contextlib.contextmanager
def scheduled(
    *,
    key: Key,
    reps: int,
    batch_size: int | None,
    client: "distributed.Client | None",
    workers: int | None,
    **options: PyTree,
) -> Iterator[Schedule]:
    """Check the user's options. Code traced inside the block is made for one device of the site."""
    reps = check_count(
        "reps", reps, if_too_large="For more, make several runs with different keys."
    )
    if batch_size is not None:
        batch_size = check_count(
            "batch_size", batch_size, if_too_large="Leave it out for the default."
        )
    if workers is not None:
        workers = check_count("workers", workers, if_too_large="Leave it out for one on each core.")
    if is_transformed(key):
        raise InputError("This function schedules its own batches, so call it outside `jit`.")
    if client is not None and workers is not None:
        raise InputError("`workers` is for this machine. With `client`, scale the cluster instead.")
    site = ThisMachine(workers) if client is None else DaskCluster(client)
    with without_mesh(), tracing_for(site.target):
        key = on_one_device(as_key(key))
        yield Schedule(key=key, reps=reps, site=site, batch_size=batch_size, **options)
