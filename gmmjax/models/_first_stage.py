"""The strength of instruments, and tests that go with linear IV."""

import numpy as np

import gmmjax as gj
from gmmjax._errors import listing
from gmmjax._numerics import least_squares
from gmmjax._numerics.arrays import is_traced, namespace
from gmmjax._numerics.host import known
from gmmjax._numerics.linalg import gram_inverse
from gmmjax._typing import AnyArray
from gmmjax.models._design import Design
from gmmjax.models._formula import Equation
from gmmjax.models._frame import ModelFrame

_WEAK = 10  # Staiger and Stock's (1997) rule of thumb


class _Exclusion:
    """The regression of `target` on controls and candidates, for F tests of the candidates."""

    def __init__(
        self,
        target: AnyArray,
        controls: AnyArray,
        candidates: AnyArray,
        mass: AnyArray,
        lost: int = 0,
    ) -> None:
        target = target - least_squares.fitted_values(target, controls, mass)
        self.candidates = candidates - least_squares.fitted_values(candidates, controls, mass)
        self.residual = target - least_squares.fitted_values(target, self.candidates, mass)
        self.mass, self.nobs = mass, mass.sum()
        self.mean = (mass * target) @ self.candidates / self.nobs
        self.count = candidates.shape[1] - lost
        self.df = self.nobs - controls.shape[1] - candidates.shape[1]
        self.total, self.unexplained = mass @ target**2, mass @ self.residual**2

    def _test(self, stat: AnyArray, df: AnyArray, name: str, null: str) -> gj.TestResult:
        return gj.TestResult(stat, self.count, null, name=name, df_denominator=df)

    def classical(self, name: str, null: str) -> gj.TestResult:
        ratio = self.total / self.unexplained - 1
        return self._test(ratio * self.df / self.count, self.df, name, null)

    def under(
        self, cov: gj.Covariance, clusters: AnyArray | None, name: str, null: str
    ) -> gj.TestResult:
        """The Wald test over its degrees of freedom, with the small-sample factors of Stata."""
        if cov.is_homoskedastic:
            return self.classical(name, null)
        scores = self.candidates * self.residual[:, None]
        variance = known(gj.long_run_cov(scores, cov, weights=self.mass))
        weight = gram_inverse(variance)
        df, factor = self.df, self.df / self.nobs
        if clusters is not None:
            df = clusters.min() - 1
            factor = self.df / (self.nobs - 1) * df / (df + 1)
        wald = self.nobs * self.mean @ weight @ self.mean
        wald = namespace(wald).where((weight.diagonal() > 0).all(), wald, np.nan)
        return self._test(wald * factor / self.count, df, name, null)


def annotate(
    result: gj.Result, frame: ModelFrame, equation: Equation, y: Design, x: Design, z: Design
) -> gj.Result:
    """The result with tests of its first stages and of the regressors' exogeneity."""
    inside, outside = x.of(equation.endogenous), z.of(equation.excluded)
    if not inside.any():
        return result
    outcome, regressors, instruments = map(frame.filled, (y.values[:, 0], x.values, z.values))
    mass, cov = frame.mass, frame.options.cov
    clusters = known(result.diagnostics.clusters)
    controls, excluded = instruments[:, ~outside], instruments[:, outside]
    tests, details, weak = {}, {}, []
    with np.errstate(all="ignore"):  # a first stage can fit perfectly
        for j in np.flatnonzero(inside):
            name, target = x.names[j], regressors[:, j]
            null = f"the excluded instruments do not predict {name}"
            stage = _Exclusion(target, controls, excluded, mass)
            details[f"Partial R², {name}"] = 1 - stage.unexplained / stage.total
            test = tests[f"first_stage:{name}"] = stage.classical("First-stage F", null)
            if not cov.is_homoskedastic:
                test = stage.under(cov, clusters, "Robust first-stage F", null)
                tests[f"first_stage_robust:{name}"] = test
            if inside.sum() > 1:
                others = regressors[:, np.arange(len(inside)) != j]
                target = target - others @ least_squares.two_stage(
                    target, others, instruments, mass
                )
                stage = _Exclusion(target, controls, excluded, mass, int(inside.sum()) - 1)
                null += " apart from the other regressors"
                test = stage.under(cov, clusters, "Sanderson-Windmeijer F", null)
                tests[f"first_stage_conditional:{name}"] = test
            stat = test.stat
            if not is_traced(stat) and np.fmin(stat, tests[f"first_stage:{name}"].stat) < _WEAK:
                weak.append(name)
        predicted = least_squares.fitted_values(regressors[:, inside], instruments, mass)
        null = f"{listing(np.array(x.names)[inside])} can be treated as exogenous"
        stage = _Exclusion(outcome, regressors, predicted, mass)
        tests["endogeneity"] = stage.under(cov, clusters, "Wu-Hausman test", null)
    note = (
        f"The instruments for {listing(weak)} are weak (F below {_WEAK}), so the estimate may be "
        "biased and its intervals too short. Use gj.weak_id_test and gj.confidence_set."
    )
    return result.annotate(tests=tests, details=details, notes=[note] if weak else [])
