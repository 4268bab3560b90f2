"""From the arguments of a fit to a checked `Problem`."""

import dataclasses
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax._covariance.base import Covariance
from gmmjax._covariance.capabilities import (
    as_covariance,
    has_finite_df,
    is_estimated,
    label_sources,
)
from gmmjax._errors import InputError, choose, warn
from gmmjax._estimators.base import Method
from gmmjax._estimators.capabilities import has_other_estimated_weight
from gmmjax._fit import failures
from gmmjax._fit.solver import SolverChoice, minimiser
from gmmjax._inputs import functions, missing_values, parameters, sample, tables
from gmmjax._inputs.functions import TracedMoments
from gmmjax._inputs.parameters import Layout
from gmmjax._inputs.weights import Weights
from gmmjax._inputs.wrappers import Absorbed, Instrumented, WholeSample
from gmmjax._moments import binding
from gmmjax._numerics.arrays import epsilon, is_traced, replace
from gmmjax._problem import Problem
from gmmjax._solvers.region import Region
from gmmjax._tracing.analysis.dependence import Dependence
from gmmjax._tracing.analysis.indices import check_indices
from gmmjax._typing import (
    ERROR_FORMS,
    Bounds,
    ByParameter,
    Data,
    ErrorForm,
    Missing,
    MomentFunction,
    Params,
    ParamsFunction,
)

_MAX_AVERAGES = 50  # a longer vector is more likely one moment for each of some groups

MomentModel: TypeAlias = MomentFunction | Instrumented | WholeSample


@dataclasses.dataclass(frozen=True)
class Setup:
    problem: Problem
    layout: Layout
    sample: sample.Sample
    moment_names: tuple[str, ...]
    is_linear_equation: bool


def _region(layout: Layout, bounds: Bounds | None, constraint: ParamsFunction | None) -> Region:
    lower, upper = (None, None) if bounds is None else parameters.read_bounds(layout, bounds)
    if constraint is None:
        return Region(lower, upper)
    return Region(lower, upper, functions.trace_of_parameters(constraint, layout, "The constraint"))


def read(
    moments: MomentModel | Absorbed,
    data: Data,
    start: Params,
    *,
    cov: Covariance,
    weights: Weights | None = None,
    bounds: Bounds | None = None,
    fixed: ByParameter | None = None,
    constraint: ParamsFunction | None = None,
    missing: Missing = "raise",
    solver: SolverChoice = None,
) -> Setup:
    cov, dataset, absorbed = as_covariance(cov), tables.read(data), None
    if isinstance(moments, Absorbed):
        absorbed, moments = np.asarray(moments.count), moments.moments
    layout = parameters.read(start, fixed)
    if not len(layout.free):
        raise InputError(
            "Every parameter is fixed, so there is nothing to estimate. To evaluate the model at "
            "a point, use gj.criterion(moments, data, params)."
        )
    traced = functions.trace_moments(moments, dataset, layout, dataset.rows)
    _warn_of_averages(traced, dataset.rows)
    binding.check_memory(traced, dataset.rows, len(layout.free))
    rows = sample.read(
        dataset,
        traced,
        weights,
        label_sources(cov),
        drop=missing_values.are_dropped(missing),
        are_times=cov.sampling.is_serial,
        keep_gaps=cov.sampling.needs_row_order,
        rows=binding.output_rows(traced, dataset.rows),
    )
    count = dataset.rows if rows.kept is None else len(rows.kept)
    if traced.whole and count != dataset.rows:
        traced = functions.trace_moments(moments, dataset, layout, count)
    check_indices(traced.program, rows.data, "The moment function", traced.whole)
    bound = binding.bind(traced, rows, count)
    if absorbed is not None:  # the loop that solves for the effects is known to end smoothly
        bound = replace(
            bound, absorbed=absorbed, dependence=min(bound.dependence, Dependence.SMOOTH)
        )
    region = _region(layout, bounds, constraint)
    problem = Problem(
        bound,
        cov.bind(bound, rows.groups),
        region,
        layout.start,
        minimiser(solver, layout, region, traced.as_written, bound.dependence),
    )
    return Setup(problem, layout, rows, traced.names, traced.is_linear_equation)


def check_rank(problem: Problem) -> None:
    """Refuse to invert a covariance that cannot have full rank."""
    rank, what = problem.cov.max_rank(problem.moments)
    if rank < problem.moments.count:
        raise InputError(failures.too_many_moments(problem.moments.count, rank, what))


def check_invertible(problem: Problem) -> None:
    """`check_rank` for a fit, in which the moments that hold exactly will not count."""
    if not problem.may_invert:
        check_rank(problem)


def warn_of_fractions(problem: Problem) -> None:
    """Warn of frequency weights that are not whole numbers."""
    weights = problem.moments.weights
    if weights is None or problem.moments.is_sampled or not is_estimated(problem.cov):
        return
    if is_traced(weights) or not weights.is_fully_addressable:
        return
    values = np.asarray(weights)
    if not np.allclose(values, np.round(values), rtol=8 * epsilon(), atol=0):
        warn(
            "The weights are not whole numbers, but they count as frequencies: their sum, "
            f"{values.sum():.6g}, is taken for the number of observations. For survey weights "
            "(Stata's pweight or aweight), pass weights=gj.SamplingWeights(...)."
        )


def _warn_of_averages(traced: TracedMoments, rows: int) -> None:
    """A function for SciPy returns the m mean moments, which would be read as m observations."""
    returned = binding.output_rows(traced, rows)
    is_short = len(traced.names) == 1 and returned <= min(rows / 4, _MAX_AVERAGES)
    if is_short or returned == 1 < rows:
        warn(
            f"The WholeSample function returns {returned} rows for {rows} rows of data, and each "
            "is taken for an observation. If these are averaged moments, return the moments of "
            "every observation instead, as an n × m array."
        )


def check_counts(problem: Problem, method: Method) -> None:
    count = problem.moments.count
    if count < problem.dimension and not problem.solver.allows_more_parameters:
        raise InputError(
            f"There are {count} moments for {problem.dimension} free parameters, and GMM needs at "
            "least as many moments. Add moments, or hold parameters still with `fixed`. To train "
            "a network without standard errors, pass an optax optimiser as `solver`."
        )
    if method.is_efficient and not problem.is_just_identified:
        check_invertible(problem)
    if (
        has_finite_df(problem.cov)
        and not problem.is_just_identified
        and has_other_estimated_weight(method)
    ):
        raise InputError(
            f"The tests of {problem.cov.name} do not allow for the weight that {method.label} "
            'estimates. Use method="onestep", or gj.fit with "twostep", "iterated" or "cue".'
        )


def check_errors_for_jumps(se: ErrorForm, problem: Problem) -> None:
    jumps = problem.moments.dependence == Dependence.JUMPING
    if jumps and se == "misspecification" and not problem.is_just_identified:
        raise InputError(
            'se="misspecification" does not apply to an overidentified model with discontinuous '
            "moments: a misspecified estimate is then not asymptotically normal (Hong and Li, "
            "2024). Omit it."
        )
    if jumps and se == "many" and not problem.is_just_identified:
        raise InputError(
            'se="many" needs second derivatives, which discontinuous moments lack. Omit it.'
        )


def checked_se(given: object, method: Method, problem: Problem) -> ErrorForm:
    allowed = [form for form in method.errors if form in problem.cov.errors]
    if not allowed:
        raise InputError(
            f"{method.label} has no form of standard error that {problem.cov.name} allows. "
            "Change `method` or `cov`."
        )
    if given is None:
        return allowed[0]
    se = choose("value of `se`", given, ERROR_FORMS)
    if se not in allowed:
        cause = f"with {problem.cov.name}" if se in method.errors else f"by {method.label}"
        raise InputError(
            f'se="{se}" does not apply to this fit {cause}. '
            f"Use one of {', '.join(map(repr, allowed))}."
        )
    if problem.moments.count < problem.dimension:
        raise InputError(f'se="{se}" is not defined with more parameters than moments. Omit it.')
    if se == "many" and problem.region.constraint is not None:
        raise InputError(
            'se="many" cannot be used with `constraint`. Write the moments in terms of the '
            "parameters that remain free, or use `fixed`."
        )
    if se == "many" and method.is_efficient and not problem.cov.is_bilinear:
        raise InputError(
            'se="many" needs the covariance of the moments with their derivatives, which '
            f"{problem.cov.name} does not give. Change `cov` or `se`."
        )
    if se == "efficient" and not problem.is_just_identified:
        check_invertible(problem)
    check_errors_for_jumps(se, problem)
    return se


def is_valid(problem: Problem, unchecked: tuple[jax.Array, ...]) -> jax.Array:
    """The checks that are made on the device, where values may not be known beforehand."""
    moments, region = problem.moments, problem.region
    checks = [problem.start == region.clip(problem.start)]
    for rows in {len(x) for x in unchecked}:  # a long reduction takes kernels, so columns share one
        columns = [x.reshape(rows, -1) for x in unchecked if len(x) == rows]
        checks.append(jnp.stack([jnp.isfinite(x).all(axis=1) for x in columns]).all(axis=0))
    if moments.weights is not None:
        checks += [moments.weights >= 0, jnp.isfinite(moments.mass.sum()), moments.nobs > 0]
    checks.append(jnp.asarray(problem.cov.sampling.has_enough_units(moments)))
    return jnp.stack([check.all() for check in checks]).all()


def check_columns(setup: Setup) -> None:
    """Bring the columns that were on a device to the host, to name any bad value."""
    for array, label in zip(setup.sample.unchecked, setup.sample.labels, strict=True):
        if array.is_fully_addressable:
            missing_values.check_finite(np.asarray(array), label)


def explain_invalid(setup: Setup) -> InputError:
    check_columns(setup)
    return InputError(
        "The data holds NaN or infinity, or the rows that have any weight form a single cluster. "
        "Correct the data, or cluster at a finer level."
    )
