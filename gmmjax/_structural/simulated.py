"""The method of simulated moments, and indirect inference."""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._covariance.base import Covariance
from gmmjax._covariance.robust import Robust
from gmmjax._errors import InputError, check_count
from gmmjax._estimators.base import Method
from gmmjax._fit import problem_setup
from gmmjax._fit.fit import fit
from gmmjax._fit.problem_setup import MomentModel
from gmmjax._fit.solver import SolverChoice
from gmmjax._inputs import functions, outputs, parameters, tables, trees
from gmmjax._inputs.keys import as_key
from gmmjax._inputs.weights import Weights
from gmmjax._inputs.wrappers import Gradient, Instrumented, WholeSample, sees_whole_sample
from gmmjax._keywords import checks_keywords
from gmmjax._numerics.arrays import is_traced, replace
from gmmjax._results.result import Result
from gmmjax._structural import frequencies
from gmmjax._structural.minimum_distance import WeightName, minimum_distance
from gmmjax._typing import (
    Bounds,
    ByParameter,
    Data,
    ErrorForm,
    Instruments,
    Key,
    Matrix,
    MethodName,
    Missing,
    Observation,
    Params,
    ParamsFunction,
    PyTree,
    Scalar,
)

#: A moment function that also takes a random key.
SimulatedFunction: TypeAlias = Callable[[Params, Observation, Array], PyTree]


def _averaged(function: Callable[[Array], PyTree], key: Array, draws: int) -> PyTree:
    """The mean of a tree over independent draws, with its dicts in their own order."""
    structures = []

    def leaves(key: Array) -> list[Array]:
        values, _, structure = trees.flatten(function(key), "g")
        structures.append(structure)
        return [jnp.asarray(leaf) * 1.0 for leaf in values]

    stacks = jax.vmap(leaves)(jax.random.split(key, draws))
    return jax.tree.unflatten(structures[0], [stack.mean(axis=0) for stack in stacks])


def _numbered(data: Data) -> tables.Dataset:
    """The same data, in which an observation is a pair of the user's and its row number."""
    dataset = tables.read(data)
    return dataclasses.replace(
        dataset,
        columns=[*dataset.columns, np.arange(dataset.rows)],
        labels=[*dataset.labels, "The row number"],
        build=lambda leaves, whole: (dataset.build(leaves[:-1], whole), leaves[-1]),
    )


def _unwrapped(moments: SimulatedFunction | Instrumented | WholeSample) -> Callable[..., PyTree]:
    function = moments.residual if isinstance(moments, Instrumented) else moments
    return function.function if isinstance(function, WholeSample) else function


def _of_pairs(instruments: Instruments | WholeSample) -> Instruments | WholeSample:
    """The same instruments, for `_numbered` data."""
    if isinstance(instruments, WholeSample):
        return WholeSample(lambda pair: instruments.function(pair[0]))
    return lambda pair: outputs.evaluate_instruments(instruments, pair[0])


@checks_keywords
def simulated_moments(
    moments: SimulatedFunction | Instrumented | WholeSample,
    data: Data,
    start: Params,
    *,
    key: Key,
    draws: int = 10,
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
    **options: object,
) -> Result:
    """GMM on moments that are averaged over simulation draws (McFadden, 1989).

    It fits g_i(θ) = (1/R) Σ_r g(θ, observation_i, key_ir). Each row has its own keys, which stay
    the same as θ moves, and the sample covariance of g_i includes the
    simulation noise. For statistics less their simulated values, that is the factor 1 + 1/R. The
    other arguments are those of `fit`.

    Args:
        moments: A function `(params, observation, key)` whose mean over keys and observations is
            zero at the truth. It may jump with the parameters, as a simulated choice does. The
            function in an `Instrumented` or a `WholeSample` takes the key in the same way.
        key: A random key, or a seed. Row i splits its keys from `jax.random.fold_in(key, i)`.
        draws: R. Any number gives a consistent estimate.
        weights: As in `fit`. If rows are independent and some frequency is above one, each row
            is repeated that often, so that every observation has its own draws.

    Example:
        >>> import gmmjax as gj, jax, numpy as np
        >>> def gap(scale, y, key):
        ...     return y - scale * jax.random.exponential(key)
        >>> y = np.random.default_rng(0).exponential(2.0, 5000)
        >>> print(f"{gj.simulated_moments(gap, y, 1.0, key=0).params:.0f}")
        2
    """
    root_key = as_key(key)
    check_count("draws", draws)
    function = _unwrapped(moments)
    if not callable(function) or isinstance(function, Gradient):
        raise InputError(
            f"`moments` must be a function (params, observation, key), but it is {type(function)}."
        )

    def by_row(params: Params, pair: tuple[Observation, Array]) -> PyTree:
        own = jax.random.fold_in(root_key, pair[1].astype(jnp.uint32))
        return _averaged(lambda key: function(params, pair[0], key), own, draws)

    def at_once(params: Params, pair: tuple[Data, Array]) -> PyTree:
        return _averaged(lambda key: function(params, pair[0], key), root_key, draws)

    is_whole_sample = sees_whole_sample(moments)
    residual = WholeSample(at_once) if is_whole_sample else by_row
    averaged: MomentModel = residual
    if isinstance(moments, Instrumented):
        averaged = Instrumented(residual, _of_pairs(moments.instruments))
    dataset, notes = tables.read(data), []
    counts = frequencies.to_repeat(
        dataset, weights, problem_setup.as_covariance(cov), is_whole_sample
    )
    if counts is not None:
        # Any complaint about the data should name the user's own rows.
        problem_setup.read(
            averaged, _numbered(dataset), start, cov=cov, weights=weights, missing=missing
        )
        dataset, weights = frequencies.repeated(dataset, counts)
        notes.append("Each row is repeated as often as its weight says, with draws of its own.")
    result = fit(
        averaged,
        _numbered(dataset),
        start,
        method=method,
        cov=cov,
        se=se,
        weights=weights,
        bounds=bounds,
        fixed=fixed,
        constraint=constraint,
        missing=missing,
        solver=solver,
        throw=throw,
        progress=progress,
    )
    return result.annotate(
        title="Method of simulated moments",
        details={"Simulation": f"{draws} for each observation, whose noise the errors include"},
        notes=notes,
    )


def _auxiliary_fit(auxiliary: Callable[[Data], Result], data: Data) -> Result:
    result = auxiliary(data) if callable(auxiliary) else auxiliary
    if not (callable(auxiliary) and isinstance(result, Result)) or result.vcov is None:
        raise InputError(
            "`auxiliary` must be a function from data to a result with standard errors, as in "
            "lambda data: gj.fit(moments, data, start)."
        )
    return result


@checks_keywords
def indirect_inference(
    simulate: Callable[[Params, Array], Data],
    auxiliary: Callable[[Data], Result],
    data: Data,
    start: Params,
    *,
    key: Key,
    draws: int = 10,
    cov_draws: int | None = None,
    weight: WeightName | Matrix = "optimal",
    bounds: Bounds | None = None,
    fixed: ByParameter | None = None,
    constraint: ParamsFunction | None = None,
    solver: SolverChoice = None,
    throw: bool = True,
    progress: bool | None = None,
    **options: object,
) -> Result:
    """Choose θ so that an auxiliary model gives the same estimate on simulated and observed data
    (Gouriéroux, Monfort and Renault, 1993).

    It is minimum distance between β̂ and the mean of β̂_r(θ) over R simulated data sets, with
    covariance (1 + 1/R) V, where V is that of β̂. Simulated sets that are c times as long as the
    data count as cR. With weights in the auxiliary fit, a length is the sum of the observed
    frequencies, and otherwise (Σw)² / Σw². Derivatives pass through the inner fits, and a θ at
    which one fails is treated as infeasible. The other arguments are those of `minimum_distance`.

    Args:
        simulate: `(params, key)` to a data set.
        auxiliary: A function from a data set to a `Result`.
        key: A random key, or a seed. The same keys are used at every θ.
        draws: R.
        cov_draws: Estimate V from this many further data sets, simulated at a first estimate.
            By default V is the auxiliary fit's `vcov`, which is too large if the simulations
            reuse observed regressors and the auxiliary model is misspecified given them.

    Example:
        >>> import gmmjax as gj, jax, numpy as np
        >>> result = gj.indirect_inference(
        ...     lambda scale, key: scale * jax.random.exponential(key, (5000,)),
        ...     lambda y: gj.fit(lambda mean, y: y - mean, y, 0),
        ...     np.random.default_rng(0).exponential(2.0, 5000), 1.0, key=0,
        ... )
        >>> print(f"{result.params:.0f}")
        2
    """
    check_count("draws", draws)
    if not callable(simulate):
        raise InputError(f"`simulate` must be a function (params, key), not {type(simulate)}.")
    matching, spreading = jax.random.split(as_key(key))
    observed = _auxiliary_fit(auxiliary, data)
    free, names = observed._layout.free, observed._layout.free_names
    if not is_traced(observed) and not observed.converged:
        raise InputError("The auxiliary fit failed on the data. Run it alone to see why.", observed)
    observed_size, sizes = frequencies.effective_size(observed, is_simulated=False), []

    def estimate(sample: Data) -> Array:
        result = _auxiliary_fit(auxiliary, sample)
        sizes.append(frequencies.effective_size(result, is_simulated=True))
        # `jit` may have sorted the observed fit's parameters.
        order = np.array([result.names.index(name) for name in names])
        return jnp.where(result.converged, result.estimates[order], jnp.nan)

    def estimates(params: Params, key: Array, count: int) -> Array:
        samples = jax.vmap(lambda key: simulate(params, key))(jax.random.split(key, count))
        return jax.vmap(estimate)(samples)

    def binding(params: Params) -> dict[str, Array]:
        return dict(zip(names, estimates(params, matching, draws).mean(axis=0), strict=True))

    @eqx.filter_jit
    def weighted_size(params: Params) -> Array:
        def size(key: Array) -> Scalar:
            result = _auxiliary_fit(auxiliary, simulate(params, key))
            return frequencies.effective_size(result, is_simulated=True)

        # Variances add, so sets of unequal sizes count at their harmonic mean.
        each = jax.vmap(size)(jax.random.split(matching, draws))
        return jax.lax.stop_gradient(1 / jnp.mean(1 / jnp.asarray(each)))

    def length_at(params: Params) -> Scalar:
        """c. Tracing `binding` has counted the simulated rows, if they have no weights."""
        return (sizes[0] if isinstance(sizes[0], int) else weighted_size(params)) / observed_size

    def inflation(length: Scalar) -> Scalar:
        """The factor on V for simulation noise."""
        return 1 + 1 / (draws * length)

    def matched(vcov: Array, length: Scalar, start: Params) -> Result:
        inflated = inflation(length) * vcov
        return minimum_distance(
            binding,
            observed.estimates[free],
            inflated,
            start,
            weight=weight,
            bounds=bounds,
            fixed=fixed,
            constraint=constraint,
            solver=solver,
            throw=throw,
            progress=progress,
        )

    functions.trace_of_parameters(binding, parameters.read(start), "The simulator")
    assert observed.vcov is not None
    if cov_draws is not None:
        check_count("cov_draws", cov_draws, len(free) + 2)
    vcov, source = observed.vcov[np.ix_(free, free)], "the auxiliary fit's"
    layout = parameters.read(start, fixed)
    first_length = length_at(layout.unflatten(layout.values))
    result = matched(vcov, first_length, start)
    length = length_at(result.params)
    if cov_draws is not None:
        spread = eqx.filter_jit(estimates)(result.params, spreading, cov_draws)
        vcov = jnp.atleast_2d(jnp.cov(spread, rowvar=False)) * length
        if not is_traced(vcov) and not jnp.isfinite(vcov).all():
            raise InputError(
                "The auxiliary fit failed on a data set that was simulated for `cov_draws`. Use a "
                "simpler auxiliary model, or leave `cov_draws` out."
            )
        source = f"from {cov_draws} simulated data sets"
    # Simulated weights can depend on θ.
    has_moved = not isinstance(sizes[0], int) and (is_traced(length) or length != first_length)
    if cov_draws is not None or has_moved:
        result = matched(vcov, length, result.params)
    factor = "a factor" if is_traced(length) else f"{inflation(length):.4g}"
    conventions = dataclasses.replace(
        result._conventions,
        method="Indirect inference",
        covariance=f"V is {source}, times {factor} for simulation noise",
        covariance_kind=f"V is {source}",
    )
    return replace(result, nobs=observed.nobs, _conventions=conventions).annotate(
        details={"Auxiliary": observed._conventions.method, "Simulation": f"{draws} data sets"}
    )
