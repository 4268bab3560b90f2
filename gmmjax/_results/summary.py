"""A result as text and as HTML."""

import html
import re
import textwrap
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Self

import numpy as np

from gmmjax._details import ABSORBED, EFFECTIVE_F, OBSERVATIONS
from gmmjax._errors import Status, listing
from gmmjax._results import advice
from gmmjax._results.spelling import printable
from gmmjax._solvers.criterion import Optima
from gmmjax._typing import AnyArray, PyTree, Scalar

if TYPE_CHECKING:
    from gmmjax._results.result import Result

_WIDTH = 88
_MAX_ROWS = 200


class Summary(str):
    """Text that a notebook shows as HTML."""

    html: str

    def __new__(cls, text: str, html: str = "") -> Self:
        self = super().__new__(cls, text)
        self.html = html
        return self

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


def number(value: Scalar, digits: int = 5) -> str:
    values = np.ravel(value)
    if len(values) != 1:
        return listing(number(x, digits) for x in values)
    x = float(values[0])
    if not np.isfinite(x):
        return "." if np.isnan(x) else str(x)
    return f"{x:,.0f}" if x == round(x) and abs(x) < 1e15 else f"{x:.{digits}g}"


def measured(value: Scalar, digits: int = 5) -> str:
    """An estimate, with its trailing zeros, so that a column shows one precision."""
    x = float(value)
    return f"{x:#.{digits}g}".replace(".e", "e").rstrip(".") if np.isfinite(x) else number(x)


def _as_text(
    title: str,
    facts: Sequence[Sequence[str]],
    table: Sequence[Sequence[str]],
    paragraphs: Sequence[str],
) -> str:
    # Spelling changes widths, so it comes first.
    title, *paragraphs = map(printable, (title, *paragraphs))
    facts, table = ([list(map(printable, row)) for row in rows] for rows in (facts, table))
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    rows = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in table
    ]
    indent = max((len(label) for label, _ in facts), default=0) + 2
    rule = "-" * max(map(len, rows))
    lines = [title, "=" * len(rule)] if title else []
    for label, text in facts:
        lines += textwrap.wrap(label.ljust(indent) + text, _WIDTH, subsequent_indent=" " * indent)
    lines += [rule, rows[0], rule, *rows[1:], rule]
    lines += [textwrap.fill(text, _WIDTH, subsequent_indent="  ") for text in paragraphs]

    return "\n".join(lines)


def render(
    title: str,
    facts: Sequence[tuple[str, str]],
    table: Sequence[Sequence[str]],
    paragraphs: Sequence[str],
) -> Summary:
    """Lay out a title, labelled facts, a table whose first row is its header, and notes."""

    def cells(row: Sequence[str], tag: str, align: str) -> str:
        head, *rest = map(html.escape, row)
        style = f"text-align:{align};padding-left:1em"
        others = "".join(f'<{tag} style="{style}">{x}</{tag}>' for x in rest)
        return f'<tr><th style="text-align:left">{head}</th>{others}</tr>'

    heading = (
        f"<p><strong>{html.escape(title)}</strong></p>"
        f"<table>{''.join(cells(fact, 'td', 'left') for fact in facts)}</table>"
    )
    markup = (
        f"<div>{heading if title else ''}"
        f"<table><thead>{cells(table[0], 'th', 'right')}</thead>"
        f"<tbody>{''.join(cells(row, 'td', 'right') for row in table[1:])}</tbody></table>"
        f"{''.join(f'<p>{html.escape(text)}</p>' for text in paragraphs)}</div>"
    )
    return Summary(_as_text(title, facts, table, paragraphs), markup)


def named(names: Sequence[str], flags: AnyArray) -> str:
    """The names whose flag is set."""
    return listing(names[i] for i in np.flatnonzero(flags).tolist())


def _jump_bandwidth(result: "Result") -> str | None:
    reach, errors = result.diagnostics.jump_bandwidth, np.asarray(result.flat_std_errors)
    if reach is None or not np.any(reach):
        return None
    if not (errors > 0).any():
        return number(reach)
    ratios = np.asarray(reach)[errors > 0] / errors[errors > 0]
    ends = dict.fromkeys(f"{x:.2g}" for x in (ratios.min(), ratios.max()))
    return f"{' to '.join(ends)} standard errors"


def _facts(result: "Result") -> Iterator[tuple[str, str]]:
    conventions, diagnostics = result._conventions, result.diagnostics
    if conventions.title:
        yield "Estimator", conventions.method
    dropped = (
        f" ({number(diagnostics.dropped)} dropped for missing values)"
        if diagnostics.dropped
        else ""
    )
    # A panel's rows are units, and it says so itself. Minimum distance has no rows.
    if OBSERVATIONS not in result.details and not np.isnan(result.nobs):
        yield "Observations", number(result.nobs, 8) + dropped
    if diagnostics.clusters is not None:
        yield "Clusters", number(diagnostics.clusters)
    yield "Moments", number(np.sum(~np.asarray(diagnostics.redundant)))
    for label, value in result.details.items():
        yield label, value if isinstance(value, str) else number(value)
    yield "Weight", conventions.weight
    if conventions.shows_criterion:
        mean, weight = np.asarray(result.mean_moments), np.asarray(result.weight)
        yield "Criterion", f"n ḡ'Wḡ = {number(float(result.nobs) * (mean @ weight @ mean), 6)}"
    covariance = conventions.covariance
    if conventions.chooses_bandwidth and diagnostics.bandwidth is not None:
        covariance += f"; bandwidth {number(diagnostics.bandwidth)}"
    if diagnostics.cov_df is not None:
        covariance += f"; {number(diagnostics.cov_df)} degrees of freedom"
    yield "Covariance", covariance
    yield "Std. errors", conventions.std_errors
    if (bandwidth := _jump_bandwidth(result)) is not None:
        yield "Jacobian", f"central differences, as the moments jump; bandwidth {bandwidth}"
    status = Status(int(result.status))
    outcome = "converged" if result.converged else f"FAILED ({status.name})"
    steps = f"{int(diagnostics.steps)} step{'s' * (int(diagnostics.steps) != 1)}"
    length = float(diagnostics.optimality)
    last = f", the last {length:.0e} standard errors long" if 0 < length < np.inf else ""
    if bandwidth is not None and last:
        last = f", to within jumps of {length:.1g} standard errors"
    elif conventions.uses_secants:
        last += "; judged by first derivatives alone, as the moments hold a solver"
    yield "Solver", f"{outcome} after {steps}{last}"


def redundancy_note(result: "Result") -> str | None:
    if not np.asarray(result.diagnostics.redundant).any():
        return None
    return (
        "These moments are redundant, being zero or combinations of earlier ones, and were left "
        f"out: {named(result.moment_names, result.diagnostics.redundant)}."
    )


def thin_note(result: "Result") -> str | None:
    if not np.asarray(result.diagnostics.thin).any():
        return None
    units = "observations" if result.diagnostics.clusters is None else "clusters"
    return (
        f"These moments rest on too few {units} for their covariance to be estimated, and were "
        "left out of the efficient weight and of J: "
        f"{named(result.moment_names, result.diagnostics.thin)}."
    )


def no_variance_note(result: "Result") -> str | None:
    if not np.asarray(result.diagnostics.no_variance).any():
        return None
    return (
        f"The clustered variance of {named(result.names, result.diagnostics.no_variance)} is zero, "
        "because the estimate makes the residuals cancel within every cluster that bears on it. "
        "Its standard error means nothing. Use more clusters, or cluster at a finer level."
    )


def coarse_note(result: "Result") -> str | None:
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
    hits, value = np.asarray(optima.hits), 2 * np.asarray(optima.value)
    minima = f"{np.sum(hits > 0)} distinct minim{'um' if np.sum(hits > 0) == 1 else 'a'}"
    yield (
        f"{hits.sum()} of {len(hits)} starts converged, to {minima} with criterion "
        f"{number(value[hits > 0])}. See result.optima()."
    )
    if 2 * optima.lowest < value[0] - 1e-3 * max(value[0], 1):
        yield (
            f"A start that failed reached a lower criterion, {number(2 * optima.lowest)}, "
            "so the estimate is a local minimum only."
        )
    if int(result.j_test.df) > 0:
        yield (
            "Andrews' stopping rule is met: J is below its 5% critical value."
            if result.diagnostics.stopping_rule
            else "Andrews' stopping rule is not met: J exceeds its 5% critical value, "
            "so either a lower minimum exists or the model is misspecified."
        )


def _notes(result: "Result") -> Iterator[str | None]:
    diagnostics = result.diagnostics
    if not result.converged:
        yield "The fit failed. These values are the last iterate, not an estimate."
    elif result.vcov is None:
        yield "Standard errors are not defined: there are more parameters than moments."
    else:
        yield coarse_note(result)
    if np.asarray(diagnostics.at_bound).any():
        yield (
            f"On a bound: {named(result.names, diagnostics.at_bound)}. The standard errors and "
            "tests ignore bounds, and the usual distributions do not hold there."
        )
    if (
        result.converged
        and diagnostics.next_step is not None
        and float(diagnostics.next_step) > 0.5
    ):
        yield (
            f"One more step would move the estimate by {float(diagnostics.next_step):.2g} "
            'standard errors, so it depends on the first weight. Try method="iterated" or "cue".'
        )
    if np.asarray(diagnostics.exact).any():
        yield (
            "These moments have no variance, and hold exactly: "
            f"{named(result.moment_names, diagnostics.exact)}. The standard error of a parameter "
            "that one of them fixes leaves out the noise in the rows that it rests on."
        )
    yield redundancy_note(result)
    yield thin_note(result)
    yield no_variance_note(result)
    yield repair_note(result)
    if result._optima is not None:
        yield from _search_notes(result, result._optima)
    yield from result._conventions.notes
    yield advice.note(result)


def _shown_rows(names: Sequence[str]) -> list[int]:
    """If there are too many, those of the largest families, such as dummies, are the ones to go."""
    families = [re.sub(r"\[.*?\]", "", name) for name in names]
    sizes = Counter(families)
    return sorted(sorted(range(len(names)), key=lambda i: sizes[families[i]])[:_MAX_ROWS])


def of_result(result: "Result", level: float) -> Summary:
    columns = result._columns(level)
    ratio = "z" if result.df_resid is None else "t"
    table = [
        ["", "Estimate", "Std. error", ratio, f"P>|{ratio}|", f"[{100 * level:g}%", "interval]"]
    ]
    shown = _shown_rows(result.names)
    for i in shown:
        name = result.names[i]
        estimate, error, stat, pvalue, lower, upper = (column[i] for column in columns.values())
        if i in result._layout.fixed:
            table.append([name, number(estimate, 6), "(fixed)", "", "", "", ""])
            continue
        tests = ["." if np.isnan(stat) else text for text in (f"{stat:.2f}", f"{pvalue:.3f}")]
        table.append(
            [name, measured(estimate, 6), measured(error), *tests, *map(measured, (lower, upper))]
        )
    paragraphs = [str(result.j_test)] if int(result.j_test.df) > 0 else []
    if int(result.j_test.df) == 0:
        paragraphs = ["The model is exactly identified, so there is no J test."]
    paragraphs += [str(test) for test in result.tests.values()]
    if len(result.names) > len(shown):
        paragraphs.append(f"{len(result.names) - len(shown)} more rows are in result.to_frame().")
    paragraphs += [f"Note: {note}" for note in _notes(result) if note]
    title = result._conventions.title or result._conventions.method
    return render(title, list(_facts(result)), table, paragraphs)


TABLE_LABELS = {
    "Units": "Units",
    "n_clusters": "Clusters",
    ABSORBED: ABSORBED,
    "first_stage_f": "First-stage F",
    EFFECTIVE_F: EFFECTIVE_F,
    "moments": "Moments",
    "Instruments": "Instruments",
    "j_stat": "Over-identification test",
    "j_pvalue": "p-value",
    "ar2": "AR(2) p-value",
    "method": "Estimator",
}


def _first_stage_f(result: "Result") -> float | None:
    """The least of any endogenous regressor, by the test that allows for the most."""
    for kind in ("first_stage_conditional:", "first_stage_robust:", "first_stage:"):
        if stats := [test.stat for key, test in result.tests.items() if key.startswith(kind)]:
            return float(np.min(stats))
    return None


def table_statistics(result: "Result") -> dict[str, str | float | None]:
    """What a table of several results can show below the coefficients, by maketables' keys."""
    diagnostics, tested = result.diagnostics, bool(int(result.j_test.df) > 0)
    figures: dict[str, PyTree] = {
        "N": result.details.get(OBSERVATIONS, result.nobs),
        "moments": np.sum(~np.asarray(diagnostics.redundant)),
        "j_stat": result.j_test.stat if tested else None,
        "j_pvalue": result.j_test.pvalue if tested else None,
        "n_clusters": None if diagnostics.clusters is None else np.min(diagnostics.clusters),
        "first_stage_f": _first_stage_f(result),
        "method": result._conventions.method,
        "se_type": result._conventions.covariance_kind,
        **result.details,
        **{key: test.pvalue for key, test in result.tests.items()},
    }
    return {
        key: np.asarray(x).item() if np.ndim(x) == 0 else number(x) for key, x in figures.items()
    }
