"""Sequential estimation, and calibration followed by verification."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, TypedDict, Unpack

import numpy as np
from jax import Array, lax

from gmmjax._covariance.base import Covariance
from gmmjax._covariance.capabilities import as_covariance, is_homoskedastic
from gmmjax._covariance.robust import Robust
from gmmjax._errors import ConvergenceError, GMMError, InputError, Status, listing
from gmmjax._estimators.base import Method
from gmmjax._estimators.capabilities import can_be_stage
from gmmjax._estimators.gmm import Stepwise
from gmmjax._estimators.names import as_method
from gmmjax._estimators.sequential import Sequential
from gmmjax._fit import problem_setup
from gmmjax._fit.fit import fit
from gmmjax._fit.problem_setup import MomentModel
from gmmjax._fit.solver import SolverChoice
from gmmjax._inputs import functions, parameters, tables
from gmmjax._inputs.parameters import Layout
from gmmjax._inputs.weights import Weights
from gmmjax._inputs.wrappers import Instrumented
from gmmjax._keywords import checks_keywords
from gmmjax._numerics.arrays import is_traced, replace
from gmmjax._numerics.implicit import valid_if
from gmmjax._numerics.linalg import reflect_negative
from gmmjax._problem import Problem
from gmmjax._results.hypothesis import TestResult, chi2_or_hotelling
from gmmjax._results.result import Result
from gmmjax._solvers.criterion import first_failure
from gmmjax._structural.stacking import Stage, moments_of, stacked
from gmmjax._tracing import compiling
from gmmjax._typing import (
    Bounds,
    ByParameter,
    Data,
    ErrorForm,
    MethodName,
    Missing,
    Params,
    PyTree,
)


class _StageOptions(TypedDict):
    """The arguments that go to `fit` as they are."""

    cov: Covariance
    se: ErrorForm | None
    weights: Weights | None
    bounds: Bounds | None
    fixed: ByParameter | None
    missing: Missing
    solver: SolverChoice
    throw: bool
    progress: bool | None


def _checked_method(
    method: Method | MethodName, stage: Stage, problem: Problem, count: int
) -> Stepwise:
    """The method, bound to a stage that has `count` of the problem's moments."""
    method, size = as_method(method), len(stage.own)
    problem = replace(problem, moments=replace(problem.moments, count=count))
    if not can_be_stage(method):
        raise InputError(
            f'{method.label} cannot be the method of a stage. Use "onestep", "twostep", '
            '"iterated", gj.Diagonal() or gj.Selection(matrix).'
        )
    if count < size:
        raise InputError(
            f"There are {count} moments for {size} free parameters in {stage.label}, and each "
            "stage needs at least as many moments. Add moments, or use `fixed`."
        )
    is_only_tested = size == 0
    if count > size and (method.is_efficient or is_only_tested):
        problem_setup.check_invertible(problem)
    return method.bind(replace(problem, start=problem.start[stage.own]))


@compiling.jit_with("own", "first")
def _invalidate_saddle(
    jacobian: Array,
    at_bound: Array,
    status: Array,
    figures: PyTree,
    *,
    own: tuple[int, ...],
    first: int,
) -> tuple[Array, Array, PyTree]:
    """Whether a stage's loss is at a saddle point, and the status and figures that then apply.

    Args:
        figures: The estimates, followed by the arrays that a failure turns to NaN.
        own: The positions of the stage's parameters.
        first: The position of the stage's first moment.
    """
    columns = np.array(own)
    hessian = lax.stop_gradient(jacobian)[first : first + len(own), columns]
    is_interior = ~at_bound[columns]
    _, curves_down = reflect_negative(hessian * (is_interior & is_interior[:, None]))
    is_saddle = (status == Status.CONVERGED) & curves_down
    estimates, *rest = figures
    figures = valid_if(~is_saddle, estimates, keep_values=True), *valid_if(~is_saddle, rest)
    return is_saddle, first_failure((is_saddle, Status.NOT_A_MINIMUM), otherwise=status), figures


def _fail_at_saddle(result: Result, stage: Stage, first: int, throw: bool) -> Result:
    """Fail a fit in which a stage's score is zero where its loss curves downwards."""
    is_saddle, status, (estimates, statistic, vcov, std_errors) = _invalidate_saddle(
        result.jacobian,
        result.diagnostics.at_bound,
        result.status,
        (result.estimates, result.j_test.stat, result.vcov, result.flat_std_errors),
        own=tuple(result._layout.free[stage.own].tolist()),
        first=first,
    )
    result = replace(
        result,
        status=status,
        estimates=estimates,
        j_test=replace(result.j_test, stat=statistic),
        vcov=vcov,
        flat_std_errors=std_errors,
    )
    if throw and not is_traced(is_saddle) and is_saddle:
        raise ConvergenceError(
            f"The score of {stage.label} is zero at a saddle point or a maximum of its loss. If "
            "the function is a log-likelihood, pass its negative. Otherwise try another start.",
            result,
        )
    return result


def _stage_tests(
    result: Result, stages: Sequence[Stage], counts: Sequence[int]
) -> dict[str, TestResult]:
    """The J test of each overidentified stage. `counts` are the stages' numbers of moments."""
    return {
        stage.label: chi2_or_hotelling(
            valid_if(result.converged, statistic),
            df,
            result.diagnostics.cov_df,
            f"the {stage.label} moments hold",
            f"Test of {stage.label}",
        )
        for stage, count, (statistic, df) in zip(
            stages, counts, result._fit.estimate.stage_tests, strict=False
        )
        if count > len(stage.own)
    }


def _fit_stages(
    stages: Sequence[Stage],
    methods: Sequence[Method | MethodName],
    data: Data,
    start: Params,
    layout: Layout,
    **options: Unpack[_StageOptions],
) -> Result:
    """Fit the stages as one stack of moments, and label and test each stage's part."""
    if is_homoskedastic(as_covariance(options["cov"])):
        raise InputError("Homoskedastic() does not apply to stacked stages. Use gj.Robust().")
    parts = {stage.label: moments_of(stage, layout) for stage in stages}
    stack, dataset = stacked(parts, layout), tables.read(data)
    own_names = []
    for label, part in parts.items():
        try:
            own_names.append(functions.trace_moments(part, dataset, layout, dataset.rows).names)
        except KeyError as error:
            if error.args[0] not in start:
                raise
            raise InputError(
                f"The moments of {label} read {error}, which a later stage estimates. Reorder the "
                "stages, or estimate both together with gj.fit."
            ) from error
    problem = problem_setup.read(
        stack,
        dataset,
        start,
        cov=options["cov"],
        weights=options["weights"],
        fixed=options["fixed"],
        missing=options["missing"],
    ).problem
    method = Sequential(
        tuple(
            _checked_method(method, stage, problem, len(names))
            for method, stage, names in zip(methods, stages, own_names, strict=True)
        ),
        sizes=tuple(len(stage.own) for stage in stages),
        counts=tuple(map(len, own_names)),
        instrumented=tuple(isinstance(part, Instrumented) for part in parts.values()),
    )
    labels = [f"{key}.{x}" for key, names in zip(parts, own_names, strict=True) for x in names]
    try:
        result = fit(stack, dataset, start, method=method, **options)
    except GMMError as error:
        if error.result is not None:
            error.result = replace(error.result, moment_names=tuple(labels))
        raise
    for i, stage in enumerate(stages):
        if stage.is_score:
            result = _fail_at_saddle(result, stage, sum(method.counts[:i]), options["throw"])
    std_errors = f"{result._conventions.std_errors}; each stage allows for the earlier ones"
    conventions = dataclasses.replace(result._conventions, std_errors=std_errors)
    result = replace(result, moment_names=tuple(labels), _conventions=conventions)
    return result.annotate(tests=_stage_tests(result, stages, method.counts))


def _is_moments_and_start(pair: object) -> bool:
    return isinstance(pair, list | tuple) and len(pair) == 2 and isinstance(pair[1], Mapping)


@checks_keywords
def sequential(
    stages: Sequence[tuple[MomentModel, Mapping[str, PyTree]]],
    data: Data,
    *,
    method: Method | MethodName | Sequence[Method | MethodName] = "twostep",
    cov: Covariance = Robust(),  # noqa: B008 (immutable)
    se: ErrorForm | None = None,
    weights: Weights | None = None,
    bounds: Bounds | None = None,
    fixed: ByParameter | None = None,
    missing: Missing = "raise",
    solver: SolverChoice = None,
    throw: bool = True,
    progress: bool | None = None,
) -> Result:
    """Estimate in stages, with standard errors that allow for the earlier ones (Hansen, 2007).

    A later stage's moments have covariance V = B S B', with B = [-G₂₁ (A₁G₁₁)⁻¹ A₁, I], where the
    earlier stages solve A₁ ḡ₁ = 0. Two-step and iterated stages use the efficient weight V⁻¹. The
    result covers the parameters of all stages, and `result.tests["stage2"]` is the J test of an
    overidentified second stage. The other arguments are those of `fit`.

    Args:
        stages: A list of `(moments, start)` pairs. Each `start` is a dict of that stage's own
            parameters, and its moments receive a dict of those and all earlier ones. A `score`
            is taken in its own stage's parameters only.
        method: `"onestep"`, `"twostep"`, `"iterated"`, `Diagonal` or `Selection`, or a list with
            one for each stage.

    Example:
        >>> import gmmjax as gj
        >>> mean = (lambda p, x: x - p["mu"], {"mu": 0})
        >>> variance = (lambda p, x: (x - p["mu"]) ** 2 - p["sigma2"], {"sigma2": 1})
        >>> print(gj.sequential([mean, variance], [1.0, 2.0, 6.0]).estimates.round(4))
        [3.     4.6667]
    """
    pairs = list(stages) if isinstance(stages, list | tuple) else []
    if not pairs or not all(map(_is_moments_and_start, pairs)):
        raise InputError(
            "`stages` takes a list of (moments, start) pairs, each start a dict, as in "
            '[(probit, {"c": c0}), (wage, {"b": b0})].'
        )
    # `as_method` refuses whatever is neither a method nor a list of them.
    methods: list[Any] = list(method) if isinstance(method, list | tuple) else [method] * len(pairs)
    if len(methods) != len(pairs):
        raise InputError(f"`method` lists {len(methods)} estimators for {len(pairs)} stages.")
    start: dict[str, PyTree] = {}
    keys, ends = [], [0]
    for _, own in pairs:
        if repeated := [key for key in own if key in start]:
            raise InputError(
                f"{listing(map(repr, repeated))} is in the start of two stages. Give each "
                "parameter only to the stage that estimates it; later stages can read it."
            )
        start |= own
        keys.append(tuple(start))
        ends.append(len(parameters.read(start).names) if start else 0)
    layout = parameters.read(start, fixed)

    def stage(i: int) -> Stage:
        own = np.flatnonzero((layout.free >= ends[i]) & (layout.free < ends[i + 1]))
        return Stage(f"stage{i + 1}", pairs[i][0], lambda p: {k: p[k] for k in keys[i]}, own)

    return _fit_stages(
        [stage(i) for i in range(len(pairs))],
        methods,
        data,
        start,
        layout,
        cov=cov,
        se=se,
        weights=weights,
        bounds=bounds,
        fixed=fixed,
        missing=missing,
        solver=solver,
        throw=throw,
        progress=progress,
    )


@checks_keywords
def calibrate(
    moments: MomentModel,
    data: Data,
    start: Params,
    *,
    verify: MomentModel,
    method: Method | MethodName = "twostep",
    cov: Covariance = Robust(),  # noqa: B008 (immutable)
    se: ErrorForm | None = None,
    weights: Weights | None = None,
    bounds: Bounds | None = None,
    fixed: ByParameter | None = None,
    missing: Missing = "raise",
    solver: SolverChoice = None,
    throw: bool = True,
    progress: bool | None = None,
) -> Result:
    """Estimate from some moments, and test others that played no part (Hansen, 2007).

    `result.tests["verification"]` is n ḡ₂'(B S B')⁻¹ḡ₂, where B = [-G₂ (A₁G₁)⁻¹ A₁, I] allows for
    the estimate. It is chi-square, with a degree of freedom for each verified moment. The other
    arguments are those of `sequential`, and `start` may be any pytree.

    Args:
        moments: The moments that estimate the parameters.
        verify: The moments to test, in any form that `moments` can take.

    Example:
        >>> import gmmjax as gj
        >>> result = gj.calibrate(
        ...     lambda rate, y: y - rate, [0, 1, 1, 2, 9, 0, 3, 0], 1,
        ...     verify=lambda rate, y: (y - rate) ** 2 - rate,
        ... )
        >>> print(f"{result.params:.1f} {result.tests['verification'].df}")
        2.0 1
    """
    layout = parameters.read(start, fixed)
    stages = [
        Stage("calibration", moments, visible=lambda p: p, own=np.arange(len(layout.free))),
        Stage("verification", verify, visible=lambda p: p, own=np.arange(0)),
    ]
    result = _fit_stages(
        stages,
        [method, "onestep"],
        data,
        start,
        layout,
        cov=cov,
        se=se,
        weights=weights,
        bounds=bounds,
        fixed=fixed,
        missing=missing,
        solver=solver,
        throw=throw,
        progress=progress,
    )
    return result.annotate(title="Calibration and verification")
