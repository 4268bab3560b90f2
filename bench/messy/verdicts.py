"""Put one problem to gmmjax and to the oracle, and say how gmmjax did."""

import enum
import re
import warnings
from typing import NamedTuple

import numpy as np

import gmmjax as gj
from bench.messy import expected, observed
from bench.messy.calls import Case
from bench.messy.designs import TILTED, Design
from bench.messy.expected import Values
from bench.messy.observed import Figures
from bench.messy.oracle.algebra import Unsolved
from bench.messy.oracle.estimators import Solution

# In standard errors for estimates, and relative for errors and for statistics above one.
TOLERANCE, TREND_TOLERANCE = 1e-4, 1e-3
MAX_DRAWS = 40


class Outcome(enum.StrEnum):
    RIGHT = "right"
    RIGHTLY_REFUSED = "rightly refused"
    SILENTLY_WRONG = "silently wrong"
    WRONGLY_REFUSED = "wrongly refused"
    WRONG_CAUSE = "refused for the wrong cause"
    CRASHED = "raised something other than a GMMError"
    UNSOLVED = "not solved by the oracle"


class Verdict(NamedTuple):
    """How gmmjax did on one problem.

    Attributes:
        redraws: How many data sets were set aside first, because the oracle could not solve them.
        used_twin: Whether some figures were checked by an invariance and not by the oracle.
    """

    outcome: Outcome
    detail: str = ""
    redraws: int = 0
    used_twin: bool = False

    @property
    def is_failure(self) -> bool:
        return self.outcome not in (Outcome.RIGHT, Outcome.RIGHTLY_REFUSED)


class Answer(NamedTuple):
    """The figures of a fit and its inference, and all that it said in warnings and its summary."""

    figures: Figures
    warnings: str
    summary: str


def judge(design: Design, rng: np.random.Generator) -> Verdict:
    """Draw a data set of the design. The oracle goes first, so gmmjax has no say in which."""
    if design.cause:
        return _judge_refusal(Case.draw(design, rng))
    for redraws in range(MAX_DRAWS):
        case = Case.draw(design, rng)
        try:
            solution, values = _solve(case)
        except (Unsolved, np.linalg.LinAlgError) as error:
            reason = str(error)
        else:
            return _judge_answer(case, solution, values)._replace(redraws=redraws)
    return Verdict(Outcome.UNSOLVED, reason, MAX_DRAWS)


def _solve(case: Case, start: np.ndarray | None = None) -> tuple[Solution, Values]:
    with np.errstate(all="ignore"):
        solution = Solution(case.sample, case.design.method, start)
        values = expected.fit(solution, case)
        values |= getattr(expected, case.design.inference)(solution, case)
    return solution, {} if case.design.cov == "automatic" else values


def _ask(case: Case) -> Answer:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = case.fit()
        if not result.converged:
            raise gj.ConvergenceError(f"The status is {gj.Status(int(result.status)).name}.")
        figures = observed.fit(result, case)
        figures |= getattr(observed, case.design.inference)(result, case)
        summary = str(result.summary())
    said = [str(w.message) for w in caught if issubclass(w.category, gj.GMMWarning)]
    return Answer(figures, " ".join(said), " ".join(summary.split()))


def _describe(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"


def _judge_refusal(case: Case) -> Verdict:
    cause = case.design.cause
    try:
        _ask(case)
    except gj.GMMError as error:
        if re.search(cause, str(error)):
            return Verdict(Outcome.RIGHTLY_REFUSED)
        return Verdict(Outcome.WRONG_CAUSE, f"does not say {cause!r}. {_describe(error)}")
    except Exception as error:
        return Verdict(Outcome.CRASHED, _describe(error))
    return Verdict(Outcome.SILENTLY_WRONG, f"was not refused with {cause!r}")


def _judge_answer(case: Case, solution: Solution, values: Values) -> Verdict:
    try:
        answer = _ask(case)
        gaps = _gaps(case, answer.figures, values)
        if gaps and (other := _other_minimum(case, solution, answer.figures)):
            gaps = _gaps(case, answer.figures, other)
        if gaps:
            return _judge_gaps(answer, gaps)
        if unsaid := _unsaid(case, solution, answer):
            return Verdict(Outcome.SILENTLY_WRONG, f"says nothing of {unsaid}")
        unchecked = {k: f.value for k, f in answer.figures.items() if k not in values}
        if unchecked and (gaps := _gaps(case, _ask(case.twin()).figures, unchecked)):
            return Verdict(Outcome.SILENTLY_WRONG, f"in other units or order, {_listing(gaps)}")
    except gj.GMMError as error:
        return Verdict(Outcome.WRONGLY_REFUSED, _describe(error))
    except Exception as error:
        return Verdict(Outcome.CRASHED, _describe(error))

    absent = [name for name, figure in answer.figures.items() if np.isnan(figure.value)]
    if absent and not (answer.warnings or re.search("not available|Note", answer.summary)):
        return Verdict(Outcome.SILENTLY_WRONG, f"{', '.join(absent)} is NaN without a word")
    return Verdict(Outcome.RIGHT, used_twin=bool(unchecked))


def _gaps(case: Case, figures: Figures, values: Values) -> dict[str, tuple[float, float, float]]:
    """For each figure that is out of tolerance: its gap, its value and the right value."""
    tolerance, gaps = TREND_TOLERANCE if case.design.trend else TOLERANCE, {}
    for name in [name for name in figures if name in values]:
        (value, scale), right = figures[name], values[name]
        gap = abs(value - right) / scale
        if not (gap <= tolerance or np.array_equal(value, right, equal_nan=True)):
            gaps[name] = (gap, value, right)
    return gaps


def _listing(gaps: dict[str, tuple[float, float, float]]) -> str:
    name = next(iter(gaps))  # estimates come first, and explain the rest
    gap, value, right = gaps[name]
    others = f", and {len(gaps) - 1} more figures differ" if len(gaps) > 1 else ""
    return f"{name} is {value:.7g} for {right:.7g} (a gap of {gap:.2g}){others}"


def _judge_gaps(answer: Answer, gaps: dict[str, tuple[float, float, float]]) -> Verdict:
    is_withheld = all(np.isnan(value) for _, value, _ in gaps.values())
    is_admitted = answer.warnings or "not available" in answer.summary
    outcome = Outcome.WRONGLY_REFUSED if is_withheld and is_admitted else Outcome.SILENTLY_WRONG
    return Verdict(outcome, _listing(gaps))


def _other_minimum(case: Case, solution: Solution, figures: Figures) -> Values | None:
    """The oracle's values at the local minimum or fixed point next to gmmjax's estimate."""
    if case.design.method not in ("iterated", "cue", *TILTED):
        return None
    estimates = {name: figures[name].value for name in solution.estimates if name in figures}
    try:
        other, values = _solve(case, solution.moved(estimates)[0])
        return values if other.is_minimum() else None
    except (Unsolved, np.linalg.LinAlgError):
        return None


def _unsaid(case: Case, solution: Solution, answer: Answer) -> str:
    """What the fit had to warn of and did not. Under `jit` it cannot warn."""
    design, model = case.design, solution.model
    if design.is_jitted:
        return ""
    thin = np.array(model.z_names)[~model.efficient]
    # Of a panel's collinear instruments, either may be the one that is kept.
    if not all(name.partition(":")[0] in answer.warnings for name in thin):
        return "the moments that rest on too few units"
    if design.weights == "fractional" and "SamplingWeights" not in answer.warnings:
        return "fractional frequencies"
    # A long list of dropped columns is cut short.
    is_named = re.search(r"copy|collinear.* and \d+ more", answer.warnings + answer.summary)
    if design.repeated and not is_named:
        return "the repeated column"
    return ""
