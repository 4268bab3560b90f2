"""The strength of instruments, and tests that go with linear IV."""

from typing import Any

import numpy as np

import gmmjax as gj
from gmmjax.models import _linalg
from gmmjax.models._checks import is_traced, known, listing, namespace
from gmmjax.models._formula import Design, Equation
from gmmjax.models._sample import Sample

_WEAK = 10  # Staiger and Stock's (1997) rule of thumb


class _Exclusion:
    """The regression of `target` on controls and candidates, for F tests of the candidates."""

    def __init__(self, target: Any, controls: Any, candidates: Any, mass: Any, lost: int = 0):
        target, self.candidates = (
            x - _linalg.fitted(x, controls, mass) for x in (target, candidates)
        )
        self.residual = target - _linalg.fitted(target, self.candidates, mass)
        self.mass, self.nobs = mass, mass.sum()
        self.mean = (mass * target) @ self.candidates / self.nobs
        self.count = candidates.shape[1] - lost
        self.df = self.nobs - controls.shape[1] - candidates.shape[1]
        self.total, self.unexplained = mass @ target**2, mass @ self.residual**2

    def _test(self, stat: Any, df: Any, name: str, null: str) -> gj.TestResult:
        return gj.TestResult(stat, self.count, null, name=name, df_denominator=df)

    def classical(self, name: str, null: str) -> gj.TestResult:
        ratio = self.total / self.unexplained - 1
        return self._test(ratio * self.df / self.count, self.df, name, null)

    def under(self, cov: Any, clusters: Any, name: str, null: str) -> gj.TestResult:
        """The Wald test over its degrees of freedom, with the small-sample factors of Stata."""
        if isinstance(cov, gj.Homoskedastic):
            return self.classical(name, null)
        scores = self.candidates * self.residual[:, None]
        variance = known(gj.long_run_cov(scores, cov, weights=self.mass))
        weight, df, factor = _linalg.inverse(variance), self.df, self.df / self.nobs
        if clusters is not None:
            df = clusters.min() - 1
            factor = self.df / (self.nobs - 1) * df / (df + 1)
        wald = self.nobs * self.mean @ weight @ self.mean
        wald = namespace(wald).where((weight.diagonal() > 0).all(), wald, np.nan)
        return self._test(wald * factor / self.count, df, name, null)


def annotate(
    result: gj.Result, sample: Sample, equation: Equation, y: Design, x: Design, z: Design
) -> gj.Result:
    """The result with tests of its first stages and of the regressors' exogeneity."""
    inside, outside = x.of(equation.endogenous), z.of(equation.excluded)
    if not inside.any():
        return result
    outcome, regressors, instruments = map(sample.filled, (y.values[:, 0], x.values, z.values))
    mass, under = sample.mass, (sample.cov, known(result.diagnostics.clusters))
    controls, excluded = instruments[:, ~outside], instruments[:, outside]
    is_robust = not isinstance(sample.cov, gj.Homoskedastic)
    tests, details, weak = {}, {}, []
    with np.errstate(all="ignore"):  # a first stage can fit perfectly
        for j in np.flatnonzero(inside):
            name, target = x.names[j], regressors[:, j]
            null = f"the excluded instruments do not predict {name}"
            stage = _Exclusion(target, controls, excluded, mass)
            details[f"Partial R², {name}"] = 1 - stage.unexplained / stage.total
            test = tests[f"first_stage:{name}"] = stage.classical("First-stage F", null)
            if is_robust:
                test = stage.under(*under, "Robust first-stage F", null)
                tests[f"first_stage_robust:{name}"] = test
            if inside.sum() > 1:
                others = regressors[:, np.arange(len(inside)) != j]
                target = target - others @ _linalg.two_stage(target, others, instruments, mass)
                stage = _Exclusion(target, controls, excluded, mass, int(inside.sum()) - 1)
                null += " apart from the other regressors"
                test = stage.under(*under, "Sanderson-Windmeijer F", null)
                tests[f"first_stage_conditional:{name}"] = test
            stat = test.stat
            if not is_traced(stat) and np.fmin(stat, tests[f"first_stage:{name}"].stat) < _WEAK:
                weak.append(name)
        predicted = _linalg.fitted(regressors[:, inside], instruments, mass)
        null = f"{listing(np.array(x.names)[inside])} can be treated as exogenous"
        stage = _Exclusion(outcome, regressors, predicted, mass)
        tests["endogeneity"] = stage.under(*under, "Wu-Hausman test", null)
    note = (
        f"The instruments for {listing(weak)} are weak (F below {_WEAK}), so the estimate may be "
        "biased and its intervals too short. Use gj.weak_id_test and gj.confidence_set."
    )
    return result.annotate(tests=tests, details=details, notes=[note] if weak else [])
