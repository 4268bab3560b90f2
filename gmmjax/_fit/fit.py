"""`fit`: prepare the inputs, run an estimator, judge the outcome."""

import dataclasses

from gmmjax._covariance.base import Covariance
from gmmjax._covariance.capabilities import (
    has_automatic_bandwidth,
    has_finite_df,
    is_estimated,
    is_homoskedastic,
)
from gmmjax._covariance.robust import Robust
from gmmjax._errors import InputError, Status
from gmmjax._estimators import just_identified
from gmmjax._estimators.base import Method
from gmmjax._estimators.capabilities import has_fixed_weight, has_own_criterion
from gmmjax._estimators.names import as_method
from gmmjax._fit import failures, problem_setup, standard_errors
from gmmjax._fit.fitted import Fitted
from gmmjax._fit.padding import padded
from gmmjax._fit.problem_setup import MomentModel
from gmmjax._fit.report import report
from gmmjax._fit.running import Runner
from gmmjax._fit.solver import SolverChoice
from gmmjax._inputs.weights import Weights
from gmmjax._keywords import checks_keywords
from gmmjax._numerics.arrays import is_traced, replace
from gmmjax._problem import Problem
from gmmjax._results import notes
from gmmjax._results.conventions import Conventions
from gmmjax._results.result import Result
from gmmjax._tracing import compiling
from gmmjax._tracing.progress import shown
from gmmjax._typing import (
    Bounds,
    ByParameter,
    Data,
    ErrorForm,
    MethodName,
    Missing,
    Params,
    ParamsFunction,
)

_report = compiling.jit(report, "fixed", "small_sample")


def _describe_errors(
    problem: Problem, method: Method, se: ErrorForm, small_sample: bool = False
) -> str:
    text = standard_errors.DESCRIPTIONS[se]
    for_any_variance = se == "misspecification" and is_homoskedastic(problem.cov)
    if se == "many" and not method.is_efficient:
        text = "for many instruments, by the sandwich of X̃'(P - αI)u = 0"
    elif just_identified.solves_equations(problem) and se != "weight" and not for_any_variance:
        text = "G⁻¹ S G⁻¹'/n at the estimate"
    if has_finite_df(problem.cov):
        has_factor = method.is_efficient and not problem.is_just_identified
        return f"{text}; {'times (K + J) / (K - q); ' * has_factor}t and F for the noise in S"
    return f"{text}; {'with a' if small_sample else 'no'} small-sample factor"


def _conventions(problem: Problem, method: Method, se: ErrorForm) -> Conventions:
    remarks = []
    if problem.region.restrictions:
        count = problem.region.restrictions
        remarks.append(f"The parameters satisfy {count} constraint{'s' * (count > 1)}.")
    covariance = problem.cov.describe()
    if has_automatic_bandwidth(problem.cov) and method.is_unit_free:
        covariance += "; the rule sees standardised moments"
    if problem.moments.is_sampled:
        covariance += "; sampling weights"
    elif problem.moments.weights is not None:
        covariance += "; weights count as frequencies"
    weight = method.describe_weight(problem)
    if just_identified.is_solved(method, problem):
        weight = "irrelevant, as the estimate solves the moment equations"
    return Conventions(
        method=method.label,
        weight=weight,
        covariance=covariance,
        std_errors=_describe_errors(problem, method, se),
        covariance_kind=problem.cov.kind,
        chooses_bandwidth=has_automatic_bandwidth(problem.cov),
        shows_criterion=has_fixed_weight(method) and not just_identified.is_solved(method, problem),
        uses_secants=problem.solver.uses_secants
        and (just_identified.is_solved(method, problem) or not has_own_criterion(method)),
        is_efficient=method.is_efficient,
        error_form=se if is_estimated(problem.cov) else None,
        allows_many="many" in method.errors,
        notes=tuple(remarks),
    )


@checks_keywords
def fit(
    moments: MomentModel,
    data: Data,
    start: Params,
    *,
    method: Method | MethodName = "twostep",
    cov: Covariance = Robust(),  # noqa: B008 (immutable)
    se: ErrorForm | None = None,
    weights: Weights | None = None,
    bounds: Bounds | None = None,
    fixed: ByParameter | None = None,
    constraint: ParamsFunction | None = None,
    missing: Missing = "raise",
    solver: SolverChoice = None,
    throw: bool = True,
    progress: bool | None = None,
) -> Result:
    """Estimate θ from the moment conditions E g(θ, observation) = 0 (Hansen, 1982).

    It runs under `jax.jit`, `jax.vmap`, `jax.grad` and `jax.jacfwd`, standard errors and tests
    included. There it cannot raise on values: a failed fit has `converged` false, and NaN errors
    and derivatives.

    Args:
        moments: A pure function `(params, observation)` that returns an array, or a dict or list
            of arrays; or an `Instrumented` or `WholeSample` wrapper.
        data: A pandas, Polars or Arrow table, or a pytree of arrays that share a leading axis.
        start: Starting values: a number, array, list, dict, any pytree, or an Equinox module.
        method: `"onestep"`, `"twostep"`, `"iterated"`, `"cue"`, `"el"`, `"et"`, `"hellinger"`,
            `"etel"` or `"liml"`, or an estimator such as `TwoStep(weight)`.
        cov: How the moments are dependent: `Robust`, `Homoskedastic`, `Cluster`, `HAC` or `EWC`.
        se: `"sandwich"`, `"efficient"`, `"weight"`, `"windmeijer"`, `"misspecification"` or
            `"many"`. The default is `"sandwich"`, and `"efficient"` for the EL family.
        weights: How often each row occurs: a column name or an array. For the weights of a
            survey, wrap them in `SamplingWeights`.
        bounds: Limits by parameter, as in `{"gamma": (0, None)}`.
        fixed: Values to hold parameters at, as in `{"beta": 0.99}`.
        constraint: A function of the parameters that must equal zero.
        missing: `"raise"`, or `"drop"` to leave out rows with a missing value in a used column.
        solver: A `Solver`, an optax optimiser or an optimistix minimiser.
        throw: Whether a failed fit raises. If false, it is returned with its `status`.
        progress: Whether a direct call shows that it is compiling, and then its steps and
            criterion, on standard error. By default it does once it has lasted two seconds.

    Raises:
        InputError: The data, the moment function or an option cannot be used.
        IdentificationError: The moments do not determine the parameters.
        ConvergenceError: The solver did not reach a minimum.

    Example:
        >>> import gmmjax as gj
        >>> def normal(p, x):
        ...     return {"mean": x - p["mu"], "variance": (x - p["mu"]) ** 2 - p["sigma2"]}
        >>> result = gj.fit(normal, [1.0, 2.0, 6.0], {"mu": 0, "sigma2": 1})
        >>> print(result.estimates.round(4))
        [3.     4.6667]
    """
    method = as_method(method)
    given = problem_setup.read(
        moments,
        data,
        start,
        cov=cov,
        weights=weights,
        bounds=bounds,
        fixed=fixed,
        constraint=constraint,
        missing=missing,
        solver=solver,
    )
    problem, layout = given.problem, given.layout
    method = method.bind(problem)
    problem_setup.check_counts(problem, method)
    se = problem_setup.checked_se(se, method, problem)

    runner = Runner(
        method=method,
        se=se,
        values=layout.values,
        fixed=layout.fixed,
        unchecked=given.sample.unchecked,
        is_linear_equation=given.is_linear_equation,
    )
    if compiling.is_transformed((problem, runner)):
        problem, attempt = runner.traced(problem)
    else:
        problem_setup.warn_of_fractions(problem)
        with shown(progress):
            problem, attempt = runner.directly(problem)
    figures, searched, estimate = attempt
    problem_setup.check_errors_for_jumps(se, problem)
    diagnostics = replace(figures.diagnostics, dropped=given.sample.dropped)
    result = figures._replace(diagnostics=diagnostics).as_result(
        fitted=Fitted(problem, method, searched, estimate, se),
        layout=layout,
        conventions=_conventions(problem, method, se),
        moment_names=given.moment_names,
        rows=given.sample.mask,
    )
    if is_traced(result):
        return result
    status = int(result.status)
    if status == Status.INVALID_INPUT:
        raise problem_setup.explain_invalid(given)
    if status == Status.SINGULAR_COVARIANCE:
        problem_setup.check_rank(problem)
    if status != Status.CONVERGED and throw:
        raise failures.error_for(result, problem, given.sample.kept)
    if status == Status.CONVERGED:
        failures.warn_of(notes.redundancy_note(result), notes.repair_note(result))
        failures.warn_of(notes.thin_note(result), notes.no_variance_note(result))
        failures.warn_of(failures.restricted_score_note(result, problem))
        failures.warn_of(
            notes.large_jumps_note(result) or failures.jump_note(given.problem, problem)
        )
    return result


def model_of(result: Result) -> Fitted:
    """The model and data behind one result."""
    if not isinstance(result, Result):
        raise InputError(f"This function takes the result of gj.fit, not {type(result)}.")
    if result._fit is None:
        raise InputError(
            "This result has no moment function or data. Minimum distance and indirect inference "
            "have none. If it was unpickled, fit the model again, with start=result.params."
        )
    if result.status.ndim:
        raise InputError("This is a batch of results. Apply the function to each with jax.vmap.")
    return result._fit


@checks_keywords
def with_se(result: Result, se: ErrorForm | None = None, *, small_sample: bool = False) -> Result:
    """The same fit with another form of standard errors. Nothing is estimated again.

    Args:
        result: A fit.
        se: As in `fit`. The default keeps the result's own form.
        small_sample: Multiply the covariance by n / (n - k), or with C clusters by
            C / (C - 1) · (n - 1) / (n - k), and refer tests and intervals to t and F
            distributions with n - k, or C - 1, degrees of freedom.

    Example:
        >>> import gmmjax as gj
        >>> result = gj.fit(lambda mean, x: x - mean, [1.0, 2.0, 6.0], 0)
        >>> print(f"{gj.with_se(result, small_sample=True).std_errors:.4f}")
        1.5275
    """
    fitted, layout = model_of(result), result._layout
    if small_sample and has_finite_df(fitted.problem.cov):
        raise InputError(
            f"{fitted.problem.cov.name} has a small-sample factor and t and F distributions of its "
            "own. Leave out `small_sample`."
        )
    if se is not None:
        fitted = replace(fitted, se=problem_setup.checked_se(se, fitted.method, fitted.problem))
    figures = _report(
        padded(fitted),
        layout.values,
        result.converged,
        fixed=layout.fixed,
        small_sample=small_sample,
    )
    text = _describe_errors(fitted.problem, fitted.method, fitted.se, small_sample)
    form = None if result._conventions.error_form is None else fitted.se
    changed = replace(
        result,
        vcov=figures.vcov,
        flat_std_errors=figures.flat_std_errors,
        df_resid=figures.df_resid,
        diagnostics=replace(
            result.diagnostics,
            no_variance=figures.diagnostics.no_variance,
            repaired=figures.diagnostics.repaired,
        ),
        _conventions=dataclasses.replace(result._conventions, std_errors=text, error_form=form),
        _fit=fitted,
    )
    if not is_traced(changed) and not result.diagnostics.repaired:
        failures.warn_of(notes.repair_note(changed))
    return changed
