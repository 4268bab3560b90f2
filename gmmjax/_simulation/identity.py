"""Tell whether stored replications come from the present design.

Every file holds a digest of the traced program and its arrays. That does not depend on a solver's
outcome, the batches or the processor, so equal digests mean the same design. A different digest may
only mean edited code or a new version of JAX. Then the simulator's numbers are compared, and some
replications are run again.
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


class Fingerprint(NamedTuple):
    """What a file's header says of the design, as a list in this order. A digest can be unknown."""

    program_digest: str | None
    simulator: str | None  # the digest of the simulator's operations, without their constants
    numbers: list[float]  # the simulator's constants


def _summary_numbers(array: Array) -> list[float]:
    values = as_numpy(array).ravel()
    values = (np.abs(values) if np.iscomplexobj(values) else values).astype(float)
    if values.size <= _MAX_LISTED:
        return values.tolist()
    # Unequal weights detect a change of order. Absolute values cannot cancel to mere rounding
    # error.
    return [float(np.nansum(np.abs(values) * np.linspace(1, 2, values.size)))]


def fingerprint_of(job: Job, simulator: Program | None) -> Fingerprint:
    program_digest = digest((jax.__version__, job.batch.code, list(map(array_key, job.constants))))
    if simulator is None:
        return Fingerprint(program_digest, None, [])
    numbers = [x for array in simulator.constants for x in _summary_numbers(array)]
    return Fingerprint(program_digest, digest(simulator.code), numbers)


def _are_close(
    new: np.ndarray, old: np.ndarray, extra_tolerance: np.ndarray | float = 0.0
) -> np.ndarray:
    """Whether values are equal up to another processor's rounding, plus `extra_tolerance`."""
    relative = 1e-6 if float_type() == np.float64 else 1e-4
    return np.isclose(
        new, old, rtol=relative, atol=100 * epsilon() + extra_tolerance, equal_nan=True
    )


def first_changed_number(stored: Fingerprint, current: Fingerprint) -> tuple[float, float] | None:
    """The old and new value of a changed constant, if two simulators have the same operations."""
    if current.simulator is None or stored.simulator != current.simulator:
        return None
    changed = np.flatnonzero(~_are_close(np.array(current.numbers), np.array(stored.numbers)))
    return (stored.numbers[changed[0]], current.numbers[changed[0]]) if changed.size else None


def _median_absolute_deviation(values: np.ndarray) -> np.ndarray:
    """The median absolute deviation of each element over the replications, ignoring NaN."""
    finite = np.ma.masked_invalid(values)
    return np.ma.filled(np.ma.median(np.abs(finite - np.ma.median(finite, axis=0)), axis=0), 0)


def differing_replications(names: Iterable[str], new: Draws, old: Draws) -> np.ndarray:
    """Which replications gave results that differ by more than the solver's tolerance.

    Where a fit failed both times, its last iterate and all that follows from it mean nothing.
    """
    count = len(old[0])
    has_changed, had_failed, status_has_changed = np.zeros((3, count), bool)
    for name, now, before in zip(names, new, old, strict=True):
        if name.endswith("['status']"):
            had_failed |= before != Status.CONVERGED
            status_has_changed |= (before == Status.CONVERGED) != (now == Status.CONVERGED)
        now, before = (x.astype(np.result_type(x, float)).reshape(count, -1) for x in (now, before))
        extra_tolerance = tolerances().stalled * _median_absolute_deviation(before.real)
        has_changed |= ~_are_close(now, before, extra_tolerance).all(axis=1)
    return status_has_changed | (has_changed & ~had_failed)
