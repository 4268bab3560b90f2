"""The strength of instruments, and tests that go with linear IV."""

from typing import Any, TypeAlias

import numpy as np

import gmmjax as gj
from gmmjax._covariance.capabilities import is_homoskedastic
from gmmjax._details import EFFECTIVE_F
from gmmjax._errors import listing
from gmmjax._numerics import least_squares
from gmmjax._numerics.arrays import is_traced, namespace
from gmmjax.models._equation import SingleEquation
from gmmjax.models._iv import weakness
from gmmjax.models._iv.exclusion import ExclusionTests

_Details: TypeAlias = dict[str, Any]  # numbers, and some texts

_WEAK_F = 10  # Staiger and Stock's (1997) rule of thumb


def _weakness_reason(
    tests: dict[str, gj.TestResult], details: _Details, endogenous: list[str]
) -> str | None:
    """The part of a note that says whose instruments are weak, or `None` if none are."""
    if np.isfinite(critical_value := details.get(weakness.CRITICAL_EFFECTIVE_F, np.nan)):
        # With two instruments 2SLS may have little bias, and its intervals still be too short.
        critical_value = max(critical_value, _WEAK_F)
        is_weak = details[EFFECTIVE_F] < critical_value
        return (
            f"{endogenous[0]} are weak (effective F below {critical_value:.3g})"
            if is_weak
            else None
        )

    def smallest_f(name: str) -> float:
        classical = tests[f"first_stage:{name}"]
        robust = tests.get(f"first_stage_robust:{name}", classical)
        return np.fmin(classical.stat, tests.get(f"first_stage_conditional:{name}", robust).stat)

    weak = [name for name in endogenous if smallest_f(name) < _WEAK_F]
    return f"{listing(weak)} are weak (F below {_WEAK_F})" if weak else None


def _notes(tests: dict[str, gj.TestResult], details: _Details, endogenous: list[str]) -> list[str]:
    """Notes on weak instruments and on tests that are not available."""
    if is_traced(tests):
        return []
    notes = []
    if reason := _weakness_reason(tests, details, endogenous):
        notes.append(
            f"The instruments for {reason}, so the estimate may be biased and its intervals too "
            "short. Use gj.weak_id_test and gj.confidence_set."
        )
    if absent := [test.name for test in tests.values() if np.isnan(test.stat) and test.df > 0]:
        notes.append(
            f"Not available: {listing(dict.fromkeys(absent))}. The covariance of what is tested "
            "cannot be estimated: there are too few clusters or rows for it, or the instruments "
            "single out one of them."
        )
    return notes


def annotate(result: gj.Result, model: SingleEquation) -> gj.Result:
    """Add to a result the first-stage tests and the test of the regressors' exogeneity."""
    frame, equation, y, x, z, _ = model
    is_endogenous, is_excluded = x.belongs_to(equation.endogenous), z.belongs_to(equation.excluded)
    if not is_endogenous.any():
        return result
    outcome, regressors, instruments = map(frame.filled, (y.values[:, 0], x.values, z.values))
    endogenous = [x.names[j] for j in np.flatnonzero(is_endogenous)]
    row_weights, diagnostics = frame.row_weights, result.diagnostics
    instrument_space = least_squares.span(
        instruments[:, np.argsort(is_excluded, kind="stable")], row_weights
    )
    first_stage = ExclusionTests(instrument_space, int((~is_excluded).sum()), frame, diagnostics)
    tests: dict[str, gj.TestResult] = {}
    details: _Details = {}
    with np.errstate(all="ignore"):  # a first stage can fit perfectly
        for j, name in zip(np.flatnonzero(is_endogenous), endogenous, strict=True):
            target = regressors[:, j]
            null = f"the excluded instruments do not predict {name}"
            details[f"Partial R², {name}"] = first_stage.partial_r_squared(target)
            tests[f"first_stage:{name}"] = first_stage.classical(target, "First-stage F", null)
            if not is_homoskedastic(frame.options.cov):
                test = first_stage.robust(target, "Robust first-stage F", null)
                tests[f"first_stage_robust:{name}"] = test
            if len(endogenous) > 1:
                others = regressors[:, np.arange(len(is_endogenous)) != j]
                slopes = least_squares.two_stage(
                    target, least_squares.span(others, row_weights), instrument_space
                )
                tests[f"first_stage_conditional:{name}"] = first_stage.robust(
                    target - others @ slopes,
                    "Sanderson-Windmeijer F",
                    f"{null} apart from the other regressors",
                    df_lost=len(endogenous) - 1,
                )
        if len(endogenous) == 1:
            robust = tests.get(f"first_stage_robust:{endogenous[0]}")
            is_defined = robust is None or ~namespace(robust.stat).isnan(robust.stat)
            details |= weakness.effective_f(
                first_stage, outcome, regressors[:, is_endogenous][:, 0], is_defined
            )
        tests["underidentification"], rank_details = weakness.rank_tests(
            first_stage, regressors[:, is_endogenous]
        )
        details |= rank_details
        predicted = instrument_space.fitted_values(regressors[:, is_endogenous])
        with_predicted = namespace(predicted).vstack([regressors.T, predicted.T]).T
        augmented = ExclusionTests(
            least_squares.span(with_predicted, row_weights), len(is_endogenous), frame, diagnostics
        )
        null = f"{listing(endogenous)} can be treated as exogenous"
        tests["endogeneity"] = augmented.robust(outcome, "Wu-Hausman test", null)
    return result.annotate(tests=tests, details=details, notes=_notes(tests, details, endogenous))
