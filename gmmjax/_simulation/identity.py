"""Tell whether stored replications come from the present design.

Every file has a *mark*, the digest of the traced program and its arrays. Neither a solver's
outcome, nor the batches, nor the processor has a part in it, so an equal mark settles the matter.
Another mark may only mean edited code or a new version of JAX. Then the simulator's numbers are
compared, and some replications are run again.
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from gmmjax._errors import Status
from gmmjax._numerics.arrays import epsilon, float_type, tolerances
from gmmjax._simulation.job import Draws, Job
from gmmjax._tracing.cache.digests import digest
from gmmjax._tracing.keys import array_key, as_numpy
from gmmjax._tracing.programs import Program

_MAX_LISTED = 256  # numbers of one array; a larger one is summed


class Identity(NamedTuple):
    """What a file's header says of the run that wrote it. A digest can be unknown."""

    mark: str | None
    simulator: str | None  # the digest of its operations, without their numbers
    numbers: list[float]  # all that it reads


def _numbers(array: Array) -> list[float]:
    values = as_numpy(array).ravel()
    values = (np.abs(values) if np.iscomplexobj(values) else values).astype(float)
    if values.size <= _MAX_LISTED:
        return values.tolist()
    # Unequal weights tell a change of order, and no cancellation leaves rounding error alone.
    return [float(np.nansum(np.abs(values) * np.linspace(1, 2, values.size)))]


def design_of(job: Job, simulator: Program | None) -> Identity:
    mark = digest((jax.__version__, job.batch.code, list(map(array_key, job.constants))))
    if simulator is None:
        return Identity(mark, None, [])
    numbers = [x for array in simulator.constants for x in _numbers(array)]
    return Identity(mark, digest(simulator.code), numbers)


def _are_close(new: np.ndarray, old: np.ndarray, room: np.ndarray | float = 0.0) -> np.ndarray:
    """Equal but for what another processor's rounding can add up to, and `room`."""
    relative = 1e-6 if float_type() == np.float64 else 1e-4
    return np.isclose(new, old, rtol=relative, atol=100 * epsilon() + room, equal_nan=True)


def changed_number(stored: Identity, own: Identity) -> tuple[float, float] | None:
    """The old and the new value of a number that differs, in simulators that are otherwise one."""
    if own.simulator is None or stored.simulator != own.simulator:
        return None
    changed = np.flatnonzero(~_are_close(np.array(own.numbers), np.array(stored.numbers)))
    return (stored.numbers[changed[0]], own.numbers[changed[0]]) if changed.size else None


def _spread(values: np.ndarray) -> np.ndarray:
    """Of each element over the replications: the median distance from its median."""
    finite = np.ma.masked_invalid(values)
    return np.ma.filled(np.ma.median(np.abs(finite - np.ma.median(finite, axis=0)), axis=0), 0)


def differ(names: Iterable[str], new: Draws, old: Draws) -> np.ndarray:
    """Which replications came out otherwise, by more than a solver leaves open.

    Where a fit failed both times, its last iterate and all that follows from it mean nothing.
    """
    count = len(old[0])
    moved, failed, flipped = np.zeros((3, count), bool)
    for name, now, before in zip(names, new, old, strict=True):
        if name.endswith("['status']"):
            failed |= before != Status.CONVERGED
            flipped |= (before == Status.CONVERGED) != (now == Status.CONVERGED)
        now, before = (x.astype(np.result_type(x, float)).reshape(count, -1) for x in (now, before))
        room = tolerances().stalled * _spread(before.real)
        moved |= ~_are_close(now, before, room).all(axis=1)
    return flipped | (moved & ~failed)
