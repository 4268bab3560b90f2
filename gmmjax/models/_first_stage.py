"""The strength of instruments, and tests that go with linear IV."""

import numpy as np

import gmmjax as gj
from gmmjax._errors import listing
from gmmjax._numerics import least_squares
from gmmjax._numerics.arrays import epsilon, is_traced, namespace
from gmmjax._numerics.host import known
from gmmjax._numerics.least_squares import ColumnSpace
from gmmjax._numerics.linalg import gram_inverse
from gmmjax._typing import AnyArray
from gmmjax.models._design import Design
from gmmjax.models._formula import Equation
from gmmjax.models._frame import ModelFrame
from gmmjax.models._options import quietly

_WEAK = 10  # Staiger and Stock's (1997) rule of thumb


def _is_one(leverage: AnyArray) -> AnyArray:
    return leverage > 1 - epsilon() ** 0.5


def _singles_out_a_cluster(basis: AnyArray, controls: int, labels: AnyArray) -> bool:
    """Whether more combinations of these orthonormal columns than of the first few are zero
    outside one cluster. Each gives the cluster's rows a singular value of one."""

    def confined(rows: AnyArray) -> int:
        return int(_is_one(np.linalg.svd(rows, compute_uv=False) ** 2).sum())

    codes = np.unique(labels, return_inverse=True)[1]
    leverages = np.bincount(codes, (basis**2).sum(axis=1))
    blocks = (basis[codes == code] for code in np.flatnonzero(_is_one(leverages)))
    return any(confined(rows) > confined(rows[:, :controls]) for rows in blocks)


class _Exclusion:
    """Regressions on controls and candidates, for F tests of the candidates.

    Args:
        columns: The controls, and then the candidates. Those that repeat others do not count.
        controls: How many are controls.
        clusters: Their number in each dimension, if the fit has any.
    """

    def __init__(
        self, columns: ColumnSpace, controls: int, frame: ModelFrame, clusters: AnyArray | None
    ) -> None:
        self.columns, self.controls, self.clusters = columns, controls, clusters
        self.mass, self.nobs = frame.mass, frame.mass.sum()
        self.options = frame.options.for_rows(self.mass, frame.clusters)
        self.count = columns.keep[controls:].sum()
        self.df = self.nobs - columns.keep.sum()
        self.has_lone_unit = not self.options.cov.is_homoskedastic and self._has_lone_unit(frame)

    def _has_lone_unit(self, frame: ModelFrame) -> AnyArray | np.bool_:
        """Whether the candidates fit one row or cluster exactly. Its residuals then say nothing
        about its variance, and a robust test would take that for zero."""
        basis = self.columns.basis * self.mass[:, None] ** 0.5
        with_all, with_controls = (basis**2).sum(axis=1), (basis[:, : self.controls] ** 2).sum(1)
        has_lone_row = (_is_one(with_all) & ~_is_one(with_controls)).any()
        if len(frame.clusters) != 1 or is_traced((basis, frame.clusters)):
            return has_lone_row
        return has_lone_row | _singles_out_a_cluster(basis, self.controls, frame.clusters[0])

    def _regression(self, target: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The target's coordinates on the candidates, and its residual."""
        coordinates = self.columns.coordinates(target)
        return coordinates[self.controls :], target - self.columns.basis @ coordinates

    def partial_r_squared(self, target: AnyArray) -> AnyArray:
        coordinates, residual = self._regression(target)
        explained = coordinates @ coordinates
        return explained / (explained + self.mass @ residual**2)

    def _test(self, wald: AnyArray, lost: int, df: AnyArray, name: str, null: str) -> gj.TestResult:
        count = self.count - lost
        exists = (count > 0) & (self.df > 0)
        stat = namespace((wald, exists)).where(exists, wald / count, np.nan)[()]
        return gj.TestResult(stat, count, null, name=name, df_denominator=df)

    def classical(self, target: AnyArray, name: str, null: str, lost: int = 0) -> gj.TestResult:
        coordinates, residual = self._regression(target)
        wald = coordinates @ coordinates / (self.mass @ residual**2) * self.df
        return self._test(wald, lost, self.df, name, null)

    def under_cov(self, target: AnyArray, name: str, null: str, lost: int = 0) -> gj.TestResult:
        """The Wald test over its degrees of freedom, with the small-sample factors of Stata."""
        cov, weights = self.options.cov, self.options.weights
        if cov.is_homoskedastic:
            return self.classical(target, name, null, lost)
        coordinates, residual = self._regression(target)
        scores = self.columns.basis[:, self.controls :] * residual[:, None]
        with quietly():
            variance = self.nobs * known(gj.long_run_cov(scores, cov, weights=weights))
        xp, weight = namespace(variance), gram_inverse(variance)
        # With orthonormal candidates, each variance is of the order of the residual's. One that
        # is far smaller, given the other candidates, is rounding error.
        usual = xp.maximum(self.mass @ residual**2 / self.nobs, variance.diagonal().max())
        varies = (weight.diagonal() > 0) & (weight.diagonal() * usual < epsilon() ** -0.6)
        exists = (varies.sum() == self.count) & xp.logical_not(self.has_lone_unit)
        df, factor = self.df, self.df / self.nobs
        if self.clusters is not None:
            df = self.clusters.min() - 1
            factor = self.df / (self.nobs - 1) * df / (df + 1)
        wald = xp.where(exists, coordinates @ weight @ coordinates * factor, np.nan)
        return self._test(wald, lost, df, name, null)


def _notes(tests: dict[str, gj.TestResult], endogenous: list[str]) -> list[str]:
    if is_traced(tests):
        return []

    def weakest(name: str) -> float:
        classical = tests[f"first_stage:{name}"]
        robust = tests.get(f"first_stage_robust:{name}", classical)
        return np.fmin(classical.stat, tests.get(f"first_stage_conditional:{name}", robust).stat)

    notes = []
    if weak := [name for name in endogenous if weakest(name) < _WEAK]:
        notes.append(
            f"The instruments for {listing(weak)} are weak (F below {_WEAK}), so the estimate may "
            "be biased and its intervals too short. Use gj.weak_id_test and gj.confidence_set."
        )
    if absent := [test.name for test in tests.values() if np.isnan(test.stat) and test.df > 0]:
        notes.append(
            f"Not available: {listing(dict.fromkeys(absent))}. The covariance of what is tested "
            "cannot be estimated: there are too few clusters or rows for it, or the instruments "
            "single out one of them."
        )
    return notes


def annotate(
    result: gj.Result, frame: ModelFrame, equation: Equation, y: Design, x: Design, z: Design
) -> gj.Result:
    """The result with tests of its first stages and of the regressors' exogeneity."""
    inside, outside = x.of(equation.endogenous), z.of(equation.excluded)
    if not inside.any():
        return result
    outcome, regressors, instruments = map(frame.filled, (y.values[:, 0], x.values, z.values))
    endogenous = [x.names[j] for j in np.flatnonzero(inside)]
    mass, clusters = frame.mass, known(result.diagnostics.clusters)
    instrumented = least_squares.span(instruments[:, np.argsort(outside, kind="stable")], mass)
    stage = _Exclusion(instrumented, int((~outside).sum()), frame, clusters)
    tests, details = {}, {}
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
        predicted = instrumented.fitted_values(regressors[:, inside])
        both = namespace(predicted).hstack([regressors, predicted])
        augmented = _Exclusion(least_squares.span(both, mass), len(inside), frame, clusters)
        null = f"{listing(endogenous)} can be treated as exogenous"
        tests["endogeneity"] = augmented.under_cov(outcome, "Wu-Hausman test", null)
    return result.annotate(tests=tests, details=details, notes=_notes(tests, endogenous))
