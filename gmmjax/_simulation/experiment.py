"""A simulator and its estimators, traced to as few programs as the grid allows."""

import contextlib
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
from jax import Array

from gmmjax._errors import InputError, listing
from gmmjax._numerics.arrays import is_traced
from gmmjax._results.estimates import Estimates
from gmmjax._results.result import Result
from gmmjax._simulation import job as jobs
from gmmjax._simulation.points import GridPoint, accepted_names, names_to_pass
from gmmjax._simulation.records import Output, Records, record
from gmmjax._simulation.tasks import Schedule, Task
from gmmjax._tracing.analysis.randomness import reads_key
from gmmjax._tracing.programs import Program
from gmmjax._typing import Data

_Returned = TypeVar("_Returned")
Estimators: TypeAlias = (
    Mapping[str, Callable[..., Output]] | Callable[..., Output | Mapping[str, Output]]
)


class OutputLayout(NamedTuple):
    """The names and kinds of a replication's outputs, as tracing shows them."""

    order: list[str]  # of the records, which JAX would sort
    names: dict[str, tuple[str, ...]]  # the parameters of each output that has any
    fits: list[str]  # the outputs that are a `Result`


@contextlib.contextmanager
def noting_point(point: GridPoint) -> Iterator[None]:
    """Add a note to any exception, saying at which point of the grid it arose."""
    try:
        yield
    except Exception as error:
        if point.coordinates:
            error.add_note(f"This happened at the point {point} of the grid.")
        raise


class Experiment:
    """The user's simulator and estimators, with the names of the grid that are passed to them."""

    def __init__(
        self, simulate: Callable[..., Data], estimators: Estimators, names: Collection[str]
    ) -> None:
        self._simulate, self._estimators, self._names = simulate, estimators, names
        taken = accepted_names(simulate, names, 1)
        if refused := [name for name in names if name not in taken]:
            keywords = ", ".join(f"{name}=..." for name in names)
            raise InputError(
                f"`grid` has {listing(map(repr, refused))}, which the simulator does not take. It "
                f"is called as simulate(key, {keywords}). Correct the name, or add the parameter, "
                "even if only an estimator uses it."
            )
        if names:
            names_to_pass(simulate, names, 1, "The simulator")

    def _apply(
        self,
        subject: str,
        function: Callable[..., _Returned],
        data: Data,
        values: Mapping[str, object],
    ) -> _Returned:
        wanted = names_to_pass(function, self._names, 1, subject) if self._names else []
        return function(data, **{entry: values[entry] for entry in wanted})

    def _outputs(self, key: Array, values: Mapping[str, object]) -> dict[str, Output]:
        data = self._simulate(key, **values)
        if isinstance(self._estimators, Mapping):
            outputs = {
                name: self._apply(f"The estimator {name!r}", estimator, data, values)
                for name, estimator in self._estimators.items()
            }
        else:
            returned = self._apply("`estimators`", self._estimators, data, values)
            outputs = dict(returned) if isinstance(returned, Mapping) else {"fit": returned}
        if not outputs:
            raise InputError("There are no estimators. Pass at least one function of the data.")
        return {str(name): output for name, output in outputs.items()}

    def _trace_task(
        self, points: list[GridPoint], traced: list[str], schedule: Schedule
    ) -> tuple[Task, OutputLayout]:
        """One program for the first point, and for the others that differ only in `traced`."""
        first = points[0]
        layout = OutputLayout(order=[], names={}, fits=[])

        def replication(key: Array, *floats: Array) -> Records:
            outputs = self._outputs(key, first.values | dict(zip(traced, floats, strict=True)))
            # A name such as f"test at {slope}" holds a tracer's text. The error makes the caller
            # trace again with that value as a constant.
            if any(str(x) in name for x in floats for name in outputs):
                raise InputError("The name of an output holds a traced value.")
            records: Records = {}
            for name, output in outputs.items():
                records |= record(name, output)
                if isinstance(output, Result | Estimates):
                    layout.names[name] = output.names
            layout.order[:] = records
            layout.fits[:] = [name for name, x in outputs.items() if isinstance(x, Result)]
            return records

        def simulated(key: Array, *floats: Array) -> list[Array]:
            data = self._simulate(key, **first.values | dict(zip(traced, floats, strict=True)))
            return [x for x in jax.tree.leaves(data) if is_traced(x)]

        def simulator() -> Program:
            return jobs.traced(simulated, schedule.key, len(traced))

        members = [point for point in points if first.shares_program(point, traced)]
        floats = np.array([[point.values[name] for name in traced] for point in members])
        job = jobs.prepare(
            replication, schedule.key, floats, schedule.batch_size, schedule.vectorize
        )
        return Task(replication, job, members, simulator), layout

    def _task_with_most_floats(
        self, points: list[GridPoint], schedule: Schedule
    ) -> tuple[Task, OutputLayout]:
        """Trace as many of the grid's floats as the user's functions allow, so that points share a
        program. The others become constants.

        A traced value may fail in any way: as a condition, a shape, a dict's key or an option. So
        those exceptions are suppressed. A fault in the functions themselves is raised when no value
        is traced.
        """
        floats = points[0].floats
        if floats:
            with contextlib.suppress(Exception):
                return self._trace_task(points, floats, schedule)
        traced: list[str] = []
        best = self._trace_task(points, traced, schedule)
        for name in floats:
            if [*traced, name] != floats:
                with contextlib.suppress(Exception):
                    best = self._trace_task(points, [*traced, name], schedule)
                    traced = [*traced, name]
        return best

    def _require_randomness(self, simulator: Program | None) -> None:
        if simulator is not None and not reads_key(simulator):
            raise InputError(
                "The simulator ignores its key, so every replication would be the same sample. It "
                "is traced once, and a draw from NumPy or from a fixed key becomes a constant. "
                "Draw from the key that it is given, as in jax.random.normal(key, (100,))."
            )

    def tasks(self, points: list[GridPoint], schedule: Schedule) -> list[tuple[Task, OutputLayout]]:
        """Trace programs until every point is covered by exactly one."""
        tasks = []
        while points:
            with noting_point(points[0]):
                task, layout = self._task_with_most_floats(points, schedule)
                # Constant outputs are no fault if they come from a fixed part of random data.
                if not task.job.reads_key:
                    self._require_randomness(task.simulator())
            tasks.append((task, layout))
            covered = set(task.points)
            points = [point for point in points if point not in covered]
        return tasks
