"""The method of simulated moments."""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._covariance.base import Covariance
from gmmjax._covariance.capabilities import as_covariance
from gmmjax._covariance.robust import Robust
from gmmjax._errors import InputError, check_count
from gmmjax._estimators.base import Method
from gmmjax._fit import problem_setup
from gmmjax._fit.fit import fit
from gmmjax._fit.problem_setup import MomentModel
from gmmjax._fit.solver import SolverChoice
from gmmjax._inputs import outputs, tables, trees
from gmmjax._inputs.keys import as_key
from gmmjax._inputs.weights import Weights
from gmmjax._inputs.wrappers import Gradient, Instrumented, WholeSample, sees_whole_sample
from gmmjax._keywords import checks_keywords
from gmmjax._results.result import Result
from gmmjax._structural import frequencies
from gmmjax._typing import (
    Bounds,
    ByParameter,
    Data,
    ErrorForm,
    Instruments,
    Key,
    MethodName,
    Missing,
    Observation,
    Params,
    ParamsFunction,
    PyTree,
)

#: A moment function that also takes a random key.
SimulatedFunction: TypeAlias = Callable[[Params, Observation, Array], PyTree]


def _mean_over_draws(function: Callable[[Array], PyTree], key: Array, draws: int) -> PyTree:
    """The mean of a tree over independent draws, with its dicts in their own order."""
    structures = []

    def leaves(key: Array) -> list[Array]:
        values, _, structure = trees.flatten(function(key), "g")
        structures.append(structure)
        return [jnp.asarray(leaf) * 1.0 for leaf in values]

    stacks = jax.vmap(leaves)(jax.random.split(key, draws))
    return jax.tree.unflatten(structures[0], [stack.mean(axis=0) for stack in stacks])


def _with_row_numbers(data: Data) -> tables.Dataset:
    """The data with each observation replaced by the pair (observation, row number)."""
    dataset = tables.read(data)
    return dataclasses.replace(
        dataset,
        columns=[*dataset.columns, np.arange(dataset.rows)],
        labels=[*dataset.labels, "The row number"],
        build=lambda leaves, whole: (dataset.build(leaves[:-1], whole), leaves[-1]),
    )


def _unwrapped(moments: SimulatedFunction | Instrumented | WholeSample) -> Callable[..., PyTree]:
    """The user's function, out of any `Instrumented` or `WholeSample`."""
    function = moments.residual if isinstance(moments, Instrumented) else moments
    return function.function if isinstance(function, WholeSample) else function


def _ignoring_row_numbers(instruments: Instruments | WholeSample) -> Instruments | WholeSample:
    """The instruments as a function of the pair (observation, row number)."""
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
    **options: object,  # all are refused
) -> Result:
    """GMM on moments that are averaged over simulation draws (McFadden, 1989).

    It fits g_i(θ) = (1/R) Σ_r g(θ, observation_i, key_ir). Each row has its own keys, which stay
    the same as θ moves, and the sample covariance of g_i includes the simulation noise. For
    statistics minus their simulated values, that is the factor 1 + 1/R. The other
    arguments are those of `fit`.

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
        return _mean_over_draws(lambda key: function(params, pair[0], key), own, draws)

    def whole_sample(params: Params, pair: tuple[Data, Array]) -> PyTree:
        return _mean_over_draws(lambda key: function(params, pair[0], key), root_key, draws)

    is_whole_sample = sees_whole_sample(moments)
    residual = WholeSample(whole_sample) if is_whole_sample else by_row
    averaged: MomentModel = residual
    if isinstance(moments, Instrumented):
        averaged = Instrumented(residual, _ignoring_row_numbers(moments.instruments))
    dataset, notes = tables.read(data), []
    counts = frequencies.repeat_counts(dataset, weights, as_covariance(cov), is_whole_sample)
    if counts is not None:
        # Check the data before repeating it, so that an error names the user's own rows.
        problem_setup.read(
            averaged, _with_row_numbers(dataset), start, cov=cov, weights=weights, missing=missing
        )
        dataset, weights = frequencies.repeat_rows(dataset, counts)
        notes.append("Each row is repeated as often as its weight says, with draws of its own.")
    result = fit(
        averaged,
        _with_row_numbers(dataset),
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
        details={"Simulation": f"{draws} for each observation; standard errors include the noise"},
        notes=notes,
    )
