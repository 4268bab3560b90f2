"""The rejection rates of a study's tests along its grid."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

import gmmjax as gj
from gmmjax._errors import listing, unknown
from gmmjax._keywords import checks_keywords
from gmmjax.plots._canvas import REFERENCE_LINE, Z95, as_label, axes_or_new, require_type

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STYLES = ("-", "--", "-.", (0, (1, 1)), (0, (5, 1, 1, 1, 1, 1)))
_MARKERS = "osD^v<>"  # 7 markers and 5 line styles are coprime, so they cycle through 35 pairs


def _horizontal_name(grid: Mapping[str, Sequence[object]], along: str | None) -> str:
    """The name of the grid that goes on the horizontal axis."""
    if along is not None:
        if along not in grid:
            raise unknown("name of the grid", along, grid)
        return along
    varying = [name for name, labels in grid.items() if len(labels) > 1] or list(grid)
    floats = [name for name in varying if all(isinstance(x, float) for x in grid[name])]
    candidates = floats or varying
    if len(candidates) > 1:
        raise gj.InputError(f"`along` must be one of {listing(map(repr, varying))}.")
    return candidates[0]


def _format_value(label: object) -> str:
    return f"{label:g}" if isinstance(label, float) else str(label)


@checks_keywords
def power(
    study: gj.Study, along: str | None = None, *, size: float = 0.05, ax: "Axes | None" = None
) -> "Axes":
    """Plot each test's rejection rate along one name of a study's grid, with a 95% band for the
    simulation error. A test has one colour, and a curve for each combination of the other names.

    Args:
        study: The output of `monte_carlo` with a `grid` and at least one test.
        along: The name on the horizontal axis. By default, the only one that varies, or else the
            only one whose values are floats.
        size: The nominal size, which a dotted line marks.

    Example:
        >>> import gmmjax as gj, jax
        >>> from matplotlib.figure import Figure
        >>> study = gj.monte_carlo(
        ...     lambda key, mu: mu + jax.random.normal(key, (100,)),
        ...     {"z": lambda x: gj.TestResult(100 * x.mean() ** 2, 1, "mu is zero")},
        ...     key=0, reps=200, grid={"mu": [0, 0.1, 0.2, 0.3]},
        ... )
        >>> gj.plots.power(study, ax=Figure().subplots()).get_xlabel()
        'mu'
    """
    require_type(study, gj.Study, "gj.monte_carlo")
    if study.grid is None:
        raise gj.InputError("A power curve needs a study over a grid. Pass `grid` to monte_carlo.")
    along, rates = _horizontal_name(study.grid, along), study.rejections(size)
    if rates.empty:
        raise gj.InputError("This study holds no test. Add an estimator that returns a TestResult.")
    labels = study.grid[along]
    is_numeric = all(type(x) in (int, float) and np.isfinite(x) for x in labels)
    positions = {x: x if is_numeric else i for i, x in enumerate(labels)}
    others = [name for name in study.grid if name != along and len(study.grid[name]) > 1]

    curves = defaultdict(list)
    for (*entries, test), row in zip(rates.index, rates.itertuples(), strict=True):
        point = dict(zip(study.grid, entries, strict=True))
        case = tuple(point[name] for name in others)
        curves[test, case].append(
            (positions[point[along]], row.rejection, row.rejection_mcse, row.failures)
        )
    tests = list(dict.fromkeys(test for test, _ in curves))
    cases = list(dict.fromkeys(case for _, case in curves))

    ax = axes_or_new(ax)
    for test, case in sorted(curves, key=lambda curve: tests.index(curve[0])):
        x, rate, mcse, failures = np.transpose(sorted(curves[test, case]))
        settings = [
            f"{name} = {_format_value(value)}" for name, value in zip(others, case, strict=True)
        ]
        failed = f" ({failures.sum():.0f} failed)" if failures.any() else ""
        color, number = f"C{tests.index(test)}", cases.index(case)
        ax.plot(
            x,
            rate,
            color=color,
            linestyle=_STYLES[number % len(_STYLES)],
            marker=_MARKERS[number % len(_MARKERS)],
            markersize=3.5,
            label=as_label(", ".join([test, *settings]) + failed),
        )
        low, high = np.clip([rate - Z95 * mcse, rate + Z95 * mcse], 0, 1)
        ax.fill_between(x, low, high, color=color, alpha=0.15, linewidth=0)
    ax.axhline(size, **REFERENCE_LINE)
    if not is_numeric:
        ax.set_xticks(range(len(labels)), [as_label(_format_value(x)) for x in labels])
    ax.set(xlabel=as_label(along), ylabel="Rejection rate", ylim=(-0.02, 1.02))
    ax.legend(frameon=False)
    return ax
