"""Indirect inference."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._errors import InputError, check_count
from gmmjax._fit.solver import SolverChoice
from gmmjax._inputs import functions, parameters
from gmmjax._inputs.keys import as_key
from gmmjax._keywords import checks_keywords
from gmmjax._numerics.arrays import is_traced, replace
from gmmjax._results.result import Result
from gmmjax._structural import frequencies
from gmmjax._structural.minimum_distance import WeightName, minimum_distance
from gmmjax._tracing.retracing import traced_afresh
from gmmjax._typing import (
    Bounds,
    ByParameter,
    Data,
    Key,
    Matrix,
    Params,
    ParamsFunction,
    Scalar,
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
    **options: object,  # all are refused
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
    matching_key, cov_key = jax.random.split(as_key(key))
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

    @traced_afresh
    def estimates(params: Params, key: Array, count: int) -> Array:
        samples = jax.vmap(lambda key: simulate(params, key))(jax.random.split(key, count))
        return jax.vmap(estimate)(samples)

    def binding_function(params: Params) -> dict[str, Array]:
        return dict(zip(names, estimates(params, matching_key, draws).mean(axis=0), strict=True))

    @eqx.filter_jit
    @traced_afresh
    def weighted_size(params: Params) -> Array:
        def size(key: Array) -> Scalar:
            result = _auxiliary_fit(auxiliary, simulate(params, key))
            return frequencies.effective_size(result, is_simulated=True)

        # Variances add, so sets of unequal sizes count at their harmonic mean.
        each = jax.vmap(size)(jax.random.split(matching_key, draws))
        return jax.lax.stop_gradient(1 / jnp.mean(1 / jnp.asarray(each)))

    def relative_length(params: Params) -> Scalar:
        """c, the length of a simulated data set over that of the observed one."""
        # Without weights the size is a number of rows, recorded when the simulator was traced.
        is_unweighted = isinstance(sizes[0], int)
        simulated_size = sizes[0] if is_unweighted else weighted_size(params)
        return simulated_size / observed_size

    def inflation(length: Scalar) -> Scalar:
        """The factor on V for simulation noise."""
        return 1 + 1 / (draws * length)

    def match_estimates(vcov: Array, length: Scalar, start: Params) -> Result:
        inflated = inflation(length) * vcov
        return minimum_distance(
            binding_function,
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

    functions.trace_of_parameters(binding_function, parameters.read(start), "The simulator")
    assert observed.vcov is not None
    if cov_draws is not None:
        check_count("cov_draws", cov_draws, len(free) + 2)
    vcov, source = observed.vcov[np.ix_(free, free)], "the auxiliary fit's"
    layout = parameters.read(start, fixed)
    first_length = relative_length(layout.unflatten(layout.values))
    result = match_estimates(vcov, first_length, start)
    length = relative_length(result.params)
    if cov_draws is not None:
        simulated = eqx.filter_jit(estimates)(result.params, cov_key, cov_draws)
        vcov = jnp.atleast_2d(jnp.cov(simulated, rowvar=False)) * length
        if not is_traced(vcov) and not jnp.isfinite(vcov).all():
            raise InputError(
                "The auxiliary fit failed on a data set that was simulated for `cov_draws`. Use a "
                "simpler auxiliary model, or leave `cov_draws` out."
            )
        source = f"from {cov_draws} simulated data sets"
    # Simulated weights can depend on θ.
    length_has_changed = not isinstance(sizes[0], int) and (
        is_traced(length) or length != first_length
    )
    if cov_draws is not None or length_has_changed:
        result = match_estimates(vcov, length, result.params)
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
