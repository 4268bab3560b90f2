"""The draws of a simulation study."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

import gmmjax as gj
from gmmjax._errors import listing, unknown
from gmmjax._keywords import checks_keywords
from gmmjax.plots._canvas import REFERENCE_LINE, Z95, as_label, axes_or_new, require_type

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True)
class _ConvergedFits:
    """One estimator's converged fits, for one parameter."""

    estimates: np.ndarray
    std_errors: np.ndarray
    df_resid: np.ndarray | float
    truth: float


def _converged_fits(
    study: gj.Study, parameter: str | None
) -> tuple[str | None, dict[str, _ConvergedFits]]:
    """The parameter to plot, and each estimator's converged fits keyed by its label in the
    legend."""
    require_type(study, gj.Study, "gj.monte_carlo")
    if study.grid is not None:
        point = ", ".join(f"{name}={labels[0]!r}" for name, labels in study.grid.items())
        raise gj.InputError(f"This plot shows one point of a grid. Pass, say, study.at({point}).")
    names = list(dict.fromkeys(name for own_names in study.names.values() for name in own_names))
    if parameter is None and len(names) == 1:
        parameter = names[0]
    if parameter is None and names:
        raise gj.InputError(f"`parameter` must be one of {listing(map(repr, names))}.")
    if parameter is not None and not names:
        raise gj.InputError("This study holds no fit, and so no parameter. Leave out `parameter`.")
    if parameter is not None and parameter not in names:
        raise unknown("parameter", parameter, names)
    fits = {}
    for estimator, own_names in study.names.items():
        draws = study.draws[estimator]
        converged = draws["status"] == gj.Status.CONVERGED
        if parameter in own_names and converged.any():
            i = own_names.index(parameter)
            label = estimator if converged.all() else f"{estimator} ({np.sum(~converged)} failed)"
            df = draws["df_resid"][converged] if "df_resid" in draws else np.inf
            fits[label] = _ConvergedFits(
                estimates=draws["estimates"][converged, i],
                std_errors=draws["std_errors"][converged, i],
                df_resid=df,
                truth=study.truth[estimator][i],
            )
    return parameter, fits


@checks_keywords
def sampling_distribution(
    study: gj.Study, parameter: str | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Plot a histogram of each estimator's estimates of one parameter, with the true value. The
    outer 0.5% on each side is out of view, since some estimators have very long tails.

    Example:
        >>> import gmmjax as gj, jax
        >>> from matplotlib.figure import Figure
        >>> study = gj.monte_carlo(
        ...     lambda key: 1 + jax.random.normal(key, (100,)),
        ...     {"mean": lambda x: gj.fit(lambda mu, x: x - mu, x, 0)},
        ...     key=0, reps=1000, truth=1.0,
        ... )
        >>> gj.plots.sampling_distribution(study, ax=Figure().subplots()).get_xlabel()
        'theta'
    """
    parameter, fits = _converged_fits(study, parameter)
    if not fits:
        raise gj.InputError("This study holds no converged fit. See `study.summary()`.")
    limits = [np.quantile(draws.estimates, [0.005, 0.995]) for draws in fits.values()]
    bins = int(np.clip(np.sqrt(study.reps), 10, 60))
    edges = np.histogram_bin_edges(np.ravel(limits), bins)
    ax = axes_or_new(ax)
    for label, draws in fits.items():
        density = np.histogram(draws.estimates, edges)[0] / len(draws.estimates) / np.diff(edges)
        ax.stairs(density, edges, label=as_label(label), linewidth=1.5)
    for truth in {draws.truth for draws in fits.values() if np.isfinite(draws.truth)}:
        ax.axvline(truth, **REFERENCE_LINE, label="Truth")
    ax.set(xlabel=as_label(parameter), ylabel="Density")
    ax.legend(frameon=False)
    return ax


@checks_keywords
def coverage(study: gj.Study, parameter: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Plot actual against nominal coverage, with a 95% band for the simulation error.

    There is a curve for each estimator's Wald interval, and one for each test in the study. A test
    is taken to be of a true null, so its curve is the share that it does not reject.

    Example:
        >>> import gmmjax as gj, jax
        >>> from matplotlib.figure import Figure
        >>> study = gj.monte_carlo(
        ...     lambda key: 1 + jax.random.normal(key, (100,)),
        ...     {"mean": lambda x: gj.fit(lambda mu, x: x - mu, x, 0)},
        ...     key=0, reps=1000, truth=1.0,
        ... )
        >>> gj.plots.coverage(study, ax=Figure().subplots()).get_ylabel()
        'Actual coverage'
    """
    from scipy.special import stdtr

    _, fits = _converged_fits(study, parameter)
    with np.errstate(divide="ignore", invalid="ignore"):
        pvalues = {
            label: 2 * stdtr(draws.df_resid, -abs(draws.estimates - draws.truth) / draws.std_errors)
            for label, draws in fits.items()
        }
    pvalues |= study._pvalues()
    pvalues = {label: p[~np.isnan(p)] for label, p in pvalues.items() if not np.isnan(p).all()}
    if not pvalues:
        raise gj.InputError("Coverage needs a test in the study, or its `truth`. Pass that.")
    ax = axes_or_new(ax)
    levels = np.linspace(0.5, 0.99, 50)
    half_width = Z95 * np.sqrt(levels * (1 - levels) / study.reps)
    ax.fill_between(
        levels, levels - half_width, np.minimum(levels + half_width, 1), color="0.9", linewidth=0
    )
    ax.plot(levels, levels, **REFERENCE_LINE)
    for label, p in pvalues.items():
        ax.plot(levels, np.mean(p[:, None] > 1 - levels, axis=0), label=as_label(label))
    ax.set(xlabel="Nominal coverage", ylabel="Actual coverage")
    ax.legend(frameon=False)
    return ax
