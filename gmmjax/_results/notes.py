"""The notes at the foot of a summary. A fit also issues some of them as warnings."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from gmmjax._errors import listing
from gmmjax._results import advice
from gmmjax._results.formatting import format_number
from gmmjax._solvers.criterion import Optima
from gmmjax._typing import AnyArray

if TYPE_CHECKING:
    from gmmjax._results.result import Result

_LARGE_NEXT_STEP = 0.5  # standard errors that one more step would move a two-step estimate
_CRITERION_TOLERANCE = 1e-3  # the relative difference below which two criteria count as equal


def flagged_names(names: Sequence[str], flags: AnyArray) -> str:
    """The names whose flag is set."""
    return listing(names[i] for i in np.flatnonzero(flags).tolist())


def redundancy_note(result: "Result") -> str | None:
    if not np.asarray(result.diagnostics.redundant).any():
        return None
    return (
        "These moments are redundant, being zero or combinations of earlier ones, and were left "
        f"out: {flagged_names(result.moment_names, result.diagnostics.redundant)}."
    )


def thin_note(result: "Result") -> str | None:
    if not np.asarray(result.diagnostics.thin).any():
        return None
    units = "observations" if result.diagnostics.clusters is None else "clusters"
    return (
        f"These moments rest on too few {units} for their covariance to be estimated, and were "
        "left out of the efficient weight and of J: "
        f"{flagged_names(result.moment_names, result.diagnostics.thin)}."
    )


def no_variance_note(result: "Result") -> str | None:
    if not np.asarray(result.diagnostics.no_variance).any():
        return None
    names = flagged_names(result.names, result.diagnostics.no_variance)
    return (
        f"The clustered variance of {names} is zero, because the estimate makes the residuals "
        "cancel within every cluster that bears on it. Its standard error means nothing. Use more "
        "clusters, or cluster at a finer level."
    )


def large_jumps_note(result: "Result") -> str | None:
    if result.vcov is None or result.diagnostics.has_std_errors:
        return None
    return (
        "Standard errors are not defined: the moments jump by too much at the estimate, as when an "
        "outcome has many ties, a dummy has few rows or a grid is coarse. Break the ties with "
        "small noise, or refine the grid."
    )


def repair_note(result: "Result") -> str | None:
    if not result.diagnostics.repaired:
        return None
    return (
        "A covariance matrix was not positive semidefinite, and was repaired by changing the sign "
        "of its negative eigenvalues. The standard errors may be unreliable: use more clusters, "
        'or the "bartlett", "parzen" or "qs" kernel.'
    )


def _search_notes(result: "Result", optima: Optima) -> Iterator[str]:
    """What a search from many starting values found."""
    hits, value = np.asarray(optima.hits), 2 * np.asarray(optima.value)
    count = np.sum(hits > 0)
    minima = "1 distinct minimum" if count == 1 else f"{count} distinct minima"
    yield (
        f"{hits.sum()} of {len(hits)} starts converged, to {minima} with criterion "
        f"{format_number(value[hits > 0])}. See result.optima()."
    )
    if 2 * optima.lowest < value[0] - _CRITERION_TOLERANCE * max(value[0], 1):
        yield (
            f"A start that failed reached a lower criterion, {format_number(2 * optima.lowest)}, "
            "so the estimate is a local minimum only."
        )
    if int(result.j_test.df) > 0:
        yield (
            "Andrews' stopping rule is met: J is below its 5% critical value."
            if result.diagnostics.stopping_rule
            else "Andrews' stopping rule is not met: J exceeds its 5% critical value, "
            "so either a lower minimum exists or the model is misspecified."
        )


def all_notes(result: "Result") -> Iterator[str | None]:
    """Every note in order, with `None` for one that does not apply."""
    diagnostics = result.diagnostics
    if not result.converged:
        yield "The fit failed. These values are the last iterate, not an estimate."
    elif result.vcov is None:
        yield "Standard errors are not defined: there are more parameters than moments."
    else:
        yield large_jumps_note(result)
    if np.asarray(diagnostics.at_bound).any():
        yield (
            f"On a bound: {flagged_names(result.names, diagnostics.at_bound)}. The standard errors "
            "and tests ignore bounds, and the usual distributions do not hold there."
        )
    next_step = 0.0 if diagnostics.next_step is None else float(diagnostics.next_step)
    if result.converged and next_step > _LARGE_NEXT_STEP:
        yield (
            f"One more step would move the estimate by {next_step:.2g} "
            'standard errors, so it depends on the first weight. Try method="iterated" or "cue".'
        )
    if np.asarray(diagnostics.exact).any():
        yield (
            "These moments have no variance, and hold exactly: "
            f"{flagged_names(result.moment_names, diagnostics.exact)}. The standard error of a "
            "parameter that one of them fixes leaves out the noise in the rows that it rests on."
        )
    yield redundancy_note(result)
    yield thin_note(result)
    yield no_variance_note(result)
    yield repair_note(result)
    if result._optima is not None:
        yield from _search_notes(result, result._optima)
    yield from result._conventions.notes
    yield advice.note(result)
