"""The method of simulated moments, and indirect inference."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._errors import InputError, check_count
from gmmjax._fit.entry import fit
from gmmjax._inputs import functions, outputs, parameters, tables, trees
from gmmjax._inputs.wrappers import Gradient, Instrumented, WholeSample
from gmmjax._numerics.arrays import is_traced, replace
from gmmjax._results.result import Result
from gmmjax._simulation.job import as_key
from gmmjax._structural.minimum_distance import minimum_distance


def _averaged(function: Callable[[Array], Any], key: Array, draws: int) -> Any:
    """The mean of a tree over independent draws, with its dicts in their own order."""
    structures = []

    def leaves(key: Array) -> list[Array]:
        found, _, structure = trees.flatten(function(key), "g")
        structures.append(structure)
        return [jnp.asarray(leaf) * 1.0 for leaf in found]

    stacks = jax.vmap(leaves)(jax.random.split(key, draws))
    return jax.tree.unflatten(structures[0], [stack.mean(axis=0) for stack in stacks])


def _numbered(data: Any) -> tables.Dataset:
    """The same data, in which an observation is a pair of the user's and its row number."""
    dataset = tables.read(data)
    return dataclasses.replace(
        dataset,
        columns=[*dataset.columns, np.arange(dataset.rows)],
        labels=[*dataset.labels, "The row number"],
        build=lambda leaves, whole: (dataset.build(leaves[:-1], whole), leaves[-1]),
    )


def simulated_moments(
    moments: Any, data: Any, start: Any, *, key: Any, draws: int = 10, **options: Any
) -> Result:
    """GMM on moments that are averaged over simulation draws (McFadden, 1989).

    It fits g_i(θ) = (1/R) Σ_r g(θ, observation_i, key_ir). Each row has its own keys, which stay
    the same as θ moves, so the criterion is smooth and the sample covariance of g_i includes the
    simulation noise. For statistics less their simulated values, that is the factor 1 + 1/R.

    Args:
        moments: A function `(params, observation, key)` whose mean over keys and observations is
            zero at the truth. It must be differentiable in the parameters for a given key. The
            function in an `Instrumented` or a `WholeSample` takes the key in the same way.
        key: A random key, or a seed. Row i splits its keys from `jax.random.fold_in(key, i)`.
        draws: R. Any number gives a consistent estimate.
        **options: Those of `fit`.

    Example:
        >>> import gmmjax as gj, jax, numpy as np
        >>> def gap(scale, y, key):
        ...     return y - scale * jax.random.exponential(key)
        >>> y = np.random.default_rng(0).exponential(2.0, 5000)
        >>> print(f"{gj.simulated_moments(gap, y, 1.0, key=0).params:.0f}")
        2
    """
    key = as_key(key)
    check_count("draws", draws)
    function: Any = moments.function if isinstance(moments, WholeSample) else moments
    function = moments.residual if isinstance(moments, Instrumented) else function
    if not callable(function) or isinstance(function, Gradient):
        raise InputError(
            f"`moments` must be a function (params, observation, key), but it is {type(function)}."
        )

    def by_row(params: Any, pair: tuple[Any, Array]) -> Any:
        own = jax.random.fold_in(key, pair[1].astype(jnp.uint32))
        return _averaged(lambda key: function(params, pair[0], key), own, draws)

    averaged: Any = by_row
    if isinstance(moments, WholeSample):
        averaged = WholeSample(
            lambda params, pair: _averaged(lambda key: function(params, pair[0], key), key, draws)
        )
    elif isinstance(moments, Instrumented):
        averaged = Instrumented(
            by_row, lambda pair: outputs.evaluate_instruments(moments.instruments, pair[0])
        )
    return fit(averaged, _numbered(data), start, **options).annotate(
        title="Method of simulated moments",
        details={"Simulation": f"{draws} for each observation, whose noise the errors include"},
    )


def _auxiliary_fit(auxiliary: Callable[[Any], Result], data: Any) -> Result:
    result = auxiliary(data) if callable(auxiliary) else auxiliary
    if not (callable(auxiliary) and isinstance(result, Result)) or result.vcov is None:
        raise InputError(
            "`auxiliary` must be a function from data to a result with standard errors, as in "
            "lambda data: gj.fit(moments, data, start)."
        )
    return result


def _rows(result: Result) -> int:
    return 1 if result._fit is None else result._fit.problem.moments.rows


def indirect_inference(
    simulate: Callable[[Any, Array], Any],
    auxiliary: Callable[[Any], Result],
    data: Any,
    start: Any,
    *,
    key: Any,
    draws: int = 10,
    cov_draws: int | None = None,
    **options: Any,
) -> Result:
    """Choose θ so that an auxiliary model gives the same estimate on simulated and observed data
    (Gouriéroux, Monfort and Renault, 1993).

    It is minimum distance between β̂ and the mean of β̂_r(θ) over R simulated data sets, with
    covariance (1 + 1/R) V, where V is that of β̂. Simulated sets that are c times as long as the
    data count as cR. Derivatives pass through the inner fits, and a θ at which one fails is
    treated as infeasible.

    Args:
        simulate: `(params, key)` to a data set, differentiable in the parameters for a given key.
        auxiliary: A function from a data set to a `Result`.
        key: A random key, or a seed. The same keys are used at every θ.
        draws: R.
        cov_draws: Estimate V from this many further data sets, simulated at a first estimate.
            By default V is the auxiliary fit's `vcov`, which is too large if the simulations
            reuse observed regressors and the auxiliary model is misspecified given them.
        **options: Those of `minimum_distance`.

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
    lengths = []

    def estimate(sample: Any) -> Array:
        result = _auxiliary_fit(auxiliary, sample)
        lengths.append(_rows(result) / _rows(observed))
        # `jit` may have sorted the observed fit's parameters.
        order = np.array([result.names.index(name) for name in names])
        return jnp.where(result.converged, result.estimates[order], jnp.nan)

    def estimates(params: Any, key: Array, count: int) -> Array:
        # The engine looks for jumps in the simulator, but not inside a checkpoint, where it would
        # mistake a fit's tests of convergence for them.
        samples = jax.vmap(lambda key: simulate(params, key))(jax.random.split(key, count))
        return jax.checkpoint(jax.vmap(estimate))(samples)

    def binding(params: Any) -> dict[str, Array]:
        return dict(zip(names, estimates(params, matching, draws).mean(axis=0), strict=True))

    def matched(vcov: Array, start: Any) -> Result:
        inflated = (1 + 1 / (draws * lengths[0])) * vcov
        return minimum_distance(binding, observed.estimates[free], inflated, start, **options)

    functions.trace_of_parameters(binding, parameters.read(start), "The simulator")
    assert observed.vcov is not None
    if cov_draws is not None:
        check_count("cov_draws", cov_draws, len(free) + 2)
    result, source = matched(observed.vcov[np.ix_(free, free)], start), "the auxiliary fit's"
    if cov_draws is not None:
        spread = eqx.filter_jit(estimates)(result.params, spreading, cov_draws)
        vcov = lengths[0] * jnp.atleast_2d(jnp.cov(spread, rowvar=False))
        if not is_traced(vcov) and not jnp.isfinite(vcov).all():
            raise InputError(
                "The auxiliary fit failed on a data set that was simulated for `cov_draws`. Use a "
                "simpler auxiliary model, or leave `cov_draws` out."
            )
        result, source = matched(vcov, result.params), f"from {cov_draws} simulated data sets"
    conventions = dataclasses.replace(
        result._conventions,
        method="Indirect inference",
        covariance=f"V is {source}, times {1 + 1 / (draws * lengths[0]):.4g} for simulation noise",
        covariance_kind=f"V is {source}",
    )
    return replace(result, nobs=observed.nobs, _conventions=conventions).annotate(
        details={"Auxiliary": observed._conventions.method, "Simulation": f"{draws} data sets"}
    )
