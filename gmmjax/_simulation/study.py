"""The draws of a simulation study, and their summaries."""

import dataclasses
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gmmjax._errors import Status
from gmmjax._results import archive
from gmmjax._results.tails import check_level, critical_value
from gmmjax._typing import FilePath, Scalar

if TYPE_CHECKING:
    import pandas

_KIND, _VERSION = "study", 1
_Z95 = 1.96  # the normal quantile of a two-sided 95% interval


class _Measured(NamedTuple):
    """A figure from the replications, with its Monte Carlo standard error."""

    value: float
    error: float


def _mean(values: np.ndarray) -> _Measured:
    if len(values) < 2:
        return _Measured(float(values[0]) if len(values) else np.nan, np.nan)
    return _Measured(float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values))))


def _median(values: np.ndarray) -> _Measured:
    """The error comes from the order statistics that bound the median with 95% chance."""
    if not len(values):
        return _Measured(np.nan, np.nan)
    # The share of the values that fall below the true median has a deviation of 1 / (2√n).
    reach = min(_Z95 / 2 / np.sqrt(len(values)), 0.5)
    low, middle, high = np.quantile(values, [0.5 - reach, 0.5, 0.5 + reach])
    return _Measured(float(middle), float((high - low) / (2 * _Z95)))


def _root_mean_square(values: np.ndarray) -> _Measured:
    """The error is that of the mean square, by the delta method."""
    square = _mean(values**2)
    root = square.value**0.5
    return _Measured(root, square.error / (2 * root or np.nan))


def _share_below(values: np.ndarray, limits: Scalar) -> _Measured:
    known = ~np.isnan(values - limits)
    return _mean(np.asarray(values < limits)[known].astype(float))


def _with_errors(**figures: _Measured) -> dict[str, float]:
    values = {name: figure.value for name, figure in figures.items()}
    return values | {f"{name}_mcse": figure.error for name, figure in figures.items()}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Study:
    """The outcome of `monte_carlo`.

    Attributes:
        draws: For each name, NumPy arrays with one row for each replication. A fit has
            `estimates`, `std_errors`, `status`, `j_stat`, `j_df` and `j_pvalue`; a test has `stat`
            and `pvalue`; an array has `value`.
        names: For each fit, its parameters' names.
        truth: For each fit, their true values, with NaN where none was given.
        compile_seconds: The time spent tracing and compiling.
        run_seconds: The time spent on replications.
    """

    draws: dict[str, dict[str, np.ndarray]]
    names: dict[str, tuple[str, ...]]
    truth: dict[str, np.ndarray]
    compile_seconds: float
    run_seconds: float

    @property
    def reps(self) -> int:
        return len(next(x for draws in self.draws.values() for x in draws.values()))

    def _row(self, estimator: str, index: int) -> dict[str, str | float]:
        draws, truth = self.draws[estimator], self.truth[estimator][index]
        ok = draws["status"] == Status.CONVERGED
        error, se = draws["estimates"][ok, index] - truth, draws["std_errors"][ok, index]
        df = draws["df_resid"][ok] if "df_resid" in draws else None
        median = _median(error)
        typical = _median(se).value or np.nan
        causes = Counter(Status(code).name for code in draws["status"][~ok].tolist())
        figures = _with_errors(
            bias=_mean(error),
            median_bias=median,
            relative_median_bias=_Measured(median.value / typical, median.error / typical),
            median_abs_error=_median(np.abs(error)),
            rmse=_root_mean_square(error),
            coverage90=_share_below(np.abs(error), critical_value(0.90, df) * se),
            coverage95=_share_below(np.abs(error), critical_value(0.95, df) * se),
            j_rejection=_share_below(draws["j_pvalue"][ok], 0.05),
        )
        return {
            "estimator": estimator,
            "parameter": self.names[estimator][index],
            "truth": truth,
            "reps": len(ok),
            "failures": int(np.sum(~ok)),
            "failure_causes": ", ".join(f"{name} {n}" for name, n in causes.most_common()),
            **figures,
        }

    def summary(self) -> "pandas.DataFrame":
        """One row for each estimator and parameter.

        The figures are taken over the fits that converged; `failures` and `failure_causes` count
        the rest. `relative_median_bias` is the median bias over the median standard error,
        `j_rejection` is at 5%, and a column ending in `_mcse` is a Monte Carlo standard error.
        """
        import pandas

        rows = [self._row(key, i) for key, own in self.names.items() for i in range(len(own))]
        columns = None if rows else ["estimator", "parameter"]
        return pandas.DataFrame(rows, columns=columns).set_index(["estimator", "parameter"])

    def rejections(self, size: float = 0.05) -> "pandas.DataFrame":
        """How often each test rejects at this nominal size. A NaN p-value counts as a failure."""
        import pandas

        check_level(size, "size")
        rows = {
            name: {"reps": self.reps, "failures": int(np.isnan(draws["pvalue"]).sum())}
            | _with_errors(rejection=_share_below(draws["pvalue"], size))
            for name, draws in self.draws.items()
            if "pvalue" in draws
        }
        return pandas.DataFrame.from_dict(rows, orient="index").rename_axis("test")

    def save(self, path: FilePath) -> None:
        """Write the study to one file, in a versioned format that uses no pickle."""
        header = {
            "draws": {name: list(draws) for name, draws in self.draws.items()},
            "names": self.names,
            "compile_seconds": self.compile_seconds,
            "run_seconds": self.run_seconds,
        }
        arrays: dict[str, np.ndarray] = {}
        for i, (name, draws) in enumerate(self.draws.items()):
            arrays |= {f"{i}.{field}": values for field, values in draws.items()}
            if name in self.truth:
                arrays[f"{i}.truth"] = self.truth[name]
        archive.write(Path(path), _KIND, _VERSION, header, arrays)

    @classmethod
    def load(cls, path: FilePath) -> "Study":
        """Read a file that `save` wrote, in this or any earlier release."""
        header, arrays = archive.read(Path(path), _KIND, _VERSION)
        places = {name: i for i, name in enumerate(header["draws"])}
        return cls(
            draws={
                name: {field: arrays[f"{places[name]}.{field}"] for field in fields}
                for name, fields in header["draws"].items()
            },
            names={name: tuple(own) for name, own in header["names"].items()},
            truth={name: arrays[f"{places[name]}.truth"] for name in header["names"]},
            compile_seconds=header["compile_seconds"],
            run_seconds=header["run_seconds"],
        )

    def __repr__(self) -> str:
        return f"<Study of {', '.join(self.draws)}: {self.reps:,} replications. See summary().>"
