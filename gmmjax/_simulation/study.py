"""The draws of a simulation study, and their summaries."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gmmjax._errors import InputError, unknown
from gmmjax._inputs.trees import element_names
from gmmjax._keywords import checks_keywords
from gmmjax._results import archive
from gmmjax._results.spelling import printable
from gmmjax._results.tails import check_level
from gmmjax._simulation import performance
from gmmjax._simulation.points import Label, label_of
from gmmjax._typing import FilePath

if TYPE_CHECKING:
    import pandas

# Version 2 adds grids. A study without one is still written as version 1.
_KIND = "study"
_VERSION = 2
_VERSION_WITHOUT_GRID = 1
_LABEL_TOLERANCE = 1e-7  # a typed 0.3 finds the 0.3 of `linspace`, even in single precision


def _matching_label(name: str, value: object, labels: Sequence[Label]) -> Label:
    """The label of the grid that equals a value, allowing for rounding in floats."""
    wanted = label_of(value)
    if wanted in labels:
        return wanted
    if isinstance(wanted, int | float):
        floats = [x for x in labels if isinstance(x, float) and math.isfinite(x)]
        # Rounding leaves a remainder, where zero was meant, in proportion to the other values.
        near_zero = np.finfo(float).eps * max(map(abs, floats), default=0)
        close = [
            x
            for x in floats
            if math.isclose(x, wanted, rel_tol=_LABEL_TOLERANCE, abs_tol=near_zero)
        ]
        if len(close) == 1:
            return close[0]
    raise unknown(f"value of {name}", value, labels)


def _frame(rows: Mapping[tuple[Label, ...], Mapping], levels: Sequence[str]) -> "pandas.DataFrame":
    """Rows under a MultiIndex whose levels keep their order, so that pandas finds it sorted."""
    import pandas

    columns = [pandas.Index([key[i] for key in rows]) for i in range(len(levels))]
    codes, labels = zip(*(column.factorize() for column in columns), strict=True)
    return pandas.DataFrame(list(rows.values()), pandas.MultiIndex(labels, codes, names=levels))


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Study:
    """The outcome of `monte_carlo`.

    On a grid, `draws`, `names` and `truth` have one more level on the outside, whose keys are the
    points as tuples: `study.draws[0.1, 100]` is `study.at(slope=0.1, n=100).draws`.

    Attributes:
        draws: For each name, NumPy arrays with one row for each replication. A fit or an
            `Estimates` has `estimates`, `std_errors`, `status`, `j_stat`, `j_df` and `j_pvalue`; a
            test has `stat` and `pvalue`; an array has `value`.
        names: For each fit, its parameters' names.
        truth: For each fit, their true values, with NaN where none was given.
        compile_seconds: The time spent tracing and compiling, for the whole run.
        run_seconds: The time spent on replications, for the whole run.
        grid: For each name of the grid, its values as the tables label them. `None` without a grid.
    """

    draws: dict[Any, Any]
    names: dict[Any, Any]
    truth: dict[Any, Any]
    compile_seconds: float
    run_seconds: float
    grid: dict[str, tuple[Label, ...]] | None = None

    def _points(self) -> dict[tuple[Label, ...], "Study"]:
        """The ordinary study at each point. Without a grid there is one, at ()."""
        if self.grid is None:
            return {(): self}
        return {
            point: dataclasses.replace(
                self, draws=draws, names=self.names[point], truth=self.truth[point], grid=None
            )
            for point, draws in self.draws.items()
        }

    def _pvalues(self) -> dict[str, np.ndarray]:
        """The p-values of each test at one point. An array of tests is taken apart."""
        pvalues: dict[str, np.ndarray] = {}
        for name, draws in self.draws.items():
            if "pvalue" in draws:
                elements = draws["pvalue"].reshape(self.reps, -1).T
                shape = draws["pvalue"].shape[1:] if len(elements) != 1 else ()
                pvalues |= zip(element_names([name], [shape]), elements, strict=True)
        return pvalues

    @property
    def reps(self) -> int:
        """The number of replications, at each point of a grid."""
        outputs = self.draws if self.grid is None else next(iter(self.draws.values()))
        return len(next(x for draws in outputs.values() for x in draws.values()))

    def at(self, /, **point: object) -> "Study":
        """The part of a grid with these values. With a value for every name, it has no grid.

        Example:
            >>> import gmmjax as gj, jax
            >>> study = gj.monte_carlo(
            ...     lambda key, mu, n: mu + jax.random.normal(key, (n,)),
            ...     {"mean": lambda x: x.mean()},
            ...     key=0, reps=100, grid={"mu": [0.0, 0.5], "n": [10, 40]},
            ... )
            >>> study.at(n=40).grid
            {'mu': (0.0, 0.5)}
            >>> study.at(mu=0.5, n=40).draws["mean"]["value"].shape
            (100,)
        """
        if self.grid is None:
            raise InputError("This study has no grid, and so no points to choose from.")
        for name in point:
            if name not in self.grid:
                raise unknown("name of the grid", name, self.grid)
        chosen = {
            name: _matching_label(name, value, self.grid[name]) for name, value in point.items()
        }
        remaining = {name: labels for name, labels in self.grid.items() if name not in chosen}
        studies, parts = self._points(), {}
        for labels in itertools.product(*remaining.values()):
            whole = chosen | dict(zip(remaining, labels, strict=True))
            parts[labels] = studies[tuple(whole[name] for name in self.grid)]
        return join_points(parts, remaining)

    def summary(self) -> "pandas.DataFrame":
        """One row for each estimator and parameter, under a level for each name of a grid.

        The figures are taken over the fits that converged; `failures` and `failure_causes` count
        the rest. `relative_median_bias` is the median bias over the median standard error,
        `j_rejection` is at 5%, and a column ending in `_mcse` is a Monte Carlo standard error.
        """
        import pandas

        rows = {
            (*point, key, name): performance.estimator_row(study.draws[key], i, study.truth[key][i])
            for point, study in self._points().items()
            for key, own in study.names.items()
            for i, name in enumerate(own)
        }
        levels = [*(self.grid or ()), "estimator", "parameter"]
        if self.grid is not None:
            return _frame(rows, levels)
        index = pandas.MultiIndex.from_tuples(list(rows), names=levels)
        return pandas.DataFrame(list(rows.values()), index, columns=None if rows else [])

    @checks_keywords
    def rejections(self, size: float = 0.05) -> "pandas.DataFrame":
        """How often each test rejects at this nominal size, under a level for each name of a grid.

        A NaN p-value counts as a failure. An array of tests has a row for each element.
        """
        import pandas

        check_level(size, "size")
        rows = {
            (*point, name): performance.rejection_row(pvalues, size)
            for point, study in self._points().items()
            for name, pvalues in study._pvalues().items()
        }
        if self.grid is not None:
            return _frame(rows, [*self.grid, "test"])
        by_name = {name: row for (name,), row in rows.items()}
        return pandas.DataFrame.from_dict(by_name, orient="index").rename_axis("test")

    def save(self, path: FilePath) -> None:
        """Write the study to one file, in a versioned format that uses no pickle."""
        header: dict[str, object]
        if self.grid is None:
            version = _VERSION_WITHOUT_GRID
            header, arrays = _pack(self, "")
        else:
            version = _VERSION
            parts = [_pack(study, f"{i}.") for i, study in enumerate(self._points().values())]
            header = {"grid": self.grid, "points": [contents for contents, _ in parts]}
            arrays = {name: x for _, own in parts for name, x in own.items()}
        header |= {"compile_seconds": self.compile_seconds, "run_seconds": self.run_seconds}
        archive.write(Path(path), _KIND, version, header, arrays)

    @classmethod
    def load(cls, path: FilePath) -> "Study":
        """Read a file that `save` wrote, in this or any earlier release."""
        header, arrays = archive.read(Path(path), _KIND, _VERSION)
        if "grid" not in header:
            return _unpack(header, arrays, "")
        grid = {name: tuple(labels) for name, labels in header["grid"].items()}
        parts = [_unpack(header | own, arrays, f"{i}.") for i, own in enumerate(header["points"])]
        return join_points(dict(zip(itertools.product(*grid.values()), parts, strict=True)), grid)

    def __repr__(self) -> str:
        outputs = dict.fromkeys(name for study in self._points().values() for name in study.draws)
        where = f" at {len(self.draws):,} points of {', '.join(self.grid)}" if self.grid else ""
        has_fits = any(study.names for study in self._points().values())
        size, table = f"{self.reps:,} replications{where}", "summary" if has_fits else "rejections"
        text = f"<Study of {', '.join(outputs)}: {size}. See {table}().>"
        return printable(text)


def join_points(
    studies: Mapping[tuple[Label, ...], Study], grid: dict[str, tuple[Label, ...]]
) -> Study:
    """One study of a grid, from the ordinary study at each of its points."""
    if not grid:
        return studies[()]
    return dataclasses.replace(
        next(iter(studies.values())),
        draws={point: study.draws for point, study in studies.items()},
        names={point: study.names for point, study in studies.items()},
        truth={point: study.truth for point, study in studies.items()},
        grid=grid,
    )


def _pack(study: Study, prefix: str) -> tuple[dict[str, object], dict[str, np.ndarray]]:
    """The header and the arrays of a study without a grid."""
    fields = {name: list(draws) for name, draws in study.draws.items()}
    arrays: dict[str, np.ndarray] = {}
    for i, (name, draws) in enumerate(study.draws.items()):
        arrays |= {f"{prefix}{i}.{field}": values for field, values in draws.items()}
        if name in study.truth:
            arrays[f"{prefix}{i}.truth"] = study.truth[name]
    return {"draws": fields, "names": study.names}, arrays


def _unpack(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray], prefix: str) -> Study:
    """Rebuild a study without a grid from what `_pack` gave."""
    places = {name: f"{prefix}{i}" for i, name in enumerate(header["draws"])}
    return Study(
        draws={
            name: {field: arrays[f"{places[name]}.{field}"] for field in fields}
            for name, fields in header["draws"].items()
        },
        names={name: tuple(own) for name, own in header["names"].items()},
        truth={name: arrays[f"{places[name]}.truth"] for name in header["names"]},
        compile_seconds=header["compile_seconds"],
        run_seconds=header["run_seconds"],
    )
