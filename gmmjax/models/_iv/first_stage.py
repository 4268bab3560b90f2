"""The strength of instruments, and tests that go with linear IV."""

from typing import Any, TypeAlias

import numpy as np

import gmmjax as gj
from gmmjax._details import EFFECTIVE_F
from gmmjax._errors import listing
from gmmjax._numerics import least_squares
from gmmjax._numerics.arrays import is_traced, namespace
from gmmjax.models._equation import SingleEquation
from gmmjax.models._iv import weakness
from gmmjax.models._iv.exclusion import Exclusion

_Details: TypeAlias = dict[str, Any]  # numbers, and some texts

_WEAK = 10  # Staiger and Stock's (1997) rule of thumb


def _weak(tests: dict[str, gj.TestResult], details: _Details, endogenous: list[str]) -> str | None:
    """Why the instruments are weak, if they are."""
    if np.isfinite(limit := details.get(weakness.CRITICAL, np.nan)):
        # With two instruments 2SLS may have little bias, and its intervals still be too short.
        limit = max(limit, _WEAK)
        is_weak = details[EFFECTIVE_F] < limit
        return f"{endogenous[0]} are weak (effective F below {limit:.3g})" if is_weak else None

    def weakest(name: str) -> float:
        classical = tests[f"first_stage:{name}"]
        robust = tests.get(f"first_stage_robust:{name}", classical)
        return np.fmin(classical.stat, tests.get(f"first_stage_conditional:{name}", robust).stat)

    weak = [name for name in endogenous if weakest(name) < _WEAK]
    return f"{listing(weak)} are weak (F below {_WEAK})" if weak else None


def _notes(tests: dict[str, gj.TestResult], details: _Details, endogenous: list[str]) -> list[str]:
    if is_traced(tests):
        return []
    notes = []
    if reason := _weak(tests, details, endogenous):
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
    """The result with tests of its first stages and of the regressors' exogeneity."""
    frame, equation, y, x, z, _ = model
    inside, outside = x.of(equation.endogenous), z.of(equation.excluded)
    if not inside.any():
        return result
    outcome, regressors, instruments = map(frame.filled, (y.values[:, 0], x.values, z.values))
    endogenous = [x.names[j] for j in np.flatnonzero(inside)]
    mass, diagnostics = frame.mass, result.diagnostics
    instrumented = least_squares.span(instruments[:, np.argsort(outside, kind="stable")], mass)
    stage = Exclusion(instrumented, int((~outside).sum()), frame, diagnostics)
    tests: dict[str, gj.TestResult] = {}
    details: _Details = {}
    with np.errstate(all="ignore"):  # a first stage can fit perfectly
        for j, name in zip(np.flatnonzero(inside), endogenous, strict=True):
            target = regressors[:, j]
            null = f"the excluded instruments do not predict {name}"
            details[f"Partial R², {name}"] = stage.partial_r_squared(target)
            tests[f"first_stage:{name}"] = stage.classical(target, "First-stage F", null)
            if not frame.options.cov.is_homoskedastic:
                test = stage.under_cov(target, "Robust first-stage F", null)
                tests[f"first_stage_robust:{name}"] = test
            if len(endogenous) > 1:
                others = regressors[:, np.arange(len(inside)) != j]
                slopes = least_squares.two_stage(
                    target, least_squares.span(others, mass), instrumented
                )
                tests[f"first_stage_conditional:{name}"] = stage.under_cov(
                    target - others @ slopes,
                    "Sanderson-Windmeijer F",
                    f"{null} apart from the other regressors",
                    lost=len(endogenous) - 1,
                )
        if len(endogenous) == 1:
            robust = tests.get(f"first_stage_robust:{endogenous[0]}")
            exists = robust is None or ~namespace(robust.stat).isnan(robust.stat)
            details |= weakness.effective_f(stage, outcome, regressors[:, inside][:, 0], exists)
        tests["underidentification"], figures = weakness.rank_tests(stage, regressors[:, inside])
        details |= figures
        predicted = instrumented.fitted_values(regressors[:, inside])
        both = namespace(predicted).vstack([regressors.T, predicted.T]).T
        augmented = Exclusion(least_squares.span(both, mass), len(inside), frame, diagnostics)
        null = f"{listing(endogenous)} can be treated as exogenous"
        tests["endogeneity"] = augmented.under_cov(outcome, "Wu-Hausman test", null)
    return result.annotate(tests=tests, details=details, notes=_notes(tests, details, endogenous))
