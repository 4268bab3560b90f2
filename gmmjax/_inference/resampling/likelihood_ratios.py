"""The EL family's likelihood ratios in small samples, by the bootstrap.

Samples are drawn with the implied probabilities, under which the moments hold at the estimate
(Brown and Newey, 2002). The ratios' own quantiles then replace the chi-square's. For EL that is
as accurate as Bartlett's factor, and it also serves ET and the others, which have no such factor.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gmmjax._covariance.resamplers import RowResampler
from gmmjax._errors import InputError, check_count
from gmmjax._estimators.capabilities import is_tilting
from gmmjax._fit.fitted import Fitted
from gmmjax._inference.objective import own_objective
from gmmjax._inference.resampling.recentring import implied_probabilities
from gmmjax._inputs.keys import as_key
from gmmjax._numerics.arrays import float_type, positive_or_one, replace
from gmmjax._tracing import compiling
from gmmjax._tracing.programs import Program, trace
from gmmjax._typing import Key


def _counts(key: Array, fitted: Fitted, probabilities: Array, mass: Array) -> Array:
    """How often each unit comes up in a sample of the same size."""
    problem, size = fitted.problem, jnp.round(mass.sum())
    has_frequencies = problem.moments.weights is not None and not problem.moments.is_sampled
    if has_frequencies and not problem.cov.sampling.has_clusters:
        # There may be more draws than rows.
        return jax.random.multinomial(key, size, probabilities)
    return RowResampler(probabilities, len(mass), size, len(mass)).counts(key, len(mass))


def _draw_ratios(
    fitted: Fitted, restriction: Program | None, key: Array, *, tested: tuple[int, ...], reps: int
) -> Array:
    problem, objective = fitted.problem, own_objective(fitted)
    probabilities = implied_probabilities(fitted)
    mass, theta = problem.cov.sampling.units(problem.moments).mass, fitted.estimate.theta

    def replication(key: Array) -> Array:
        frequency = problem.cov.sampling.by_row(
            _counts(key, fitted, probabilities, mass) / positive_or_one(mass)
        )
        drawn = replace(problem, moments=problem.moments.drawn(frequency)).prepared()
        resampled = replace(objective, problem=drawn)
        lowest = resampled.minimum(problem.region, [theta]).stat
        if tested:
            return resampled.concentrated(tested, theta[np.array(tested)]).stat - lowest
        return lowest if restriction is None else resampled.restricted(restriction).stat - lowest

    return lax.map(replication, jax.random.split(key, reps))


_compiled_ratios = compiling.jit(_draw_ratios, "tested", "reps")


def _shifted_to_hold(restriction: Program, theta: Array) -> Program:
    """The restriction, shifted so that it holds at θ."""
    (offset,) = restriction(theta)
    shape = np.zeros(len(theta), float_type())
    return trace(lambda x: [restriction(x)[0] - offset], [shape], 1)[0]


def resample(
    fitted: Fitted,
    key: Key,
    reps: int,
    tested: tuple[int, ...] = (),
    restriction: Program | None = None,
) -> Array:
    """Bootstrap draws of the likelihood ratio for the `tested` parameters, for a `restriction` or,
    given neither, for the overidentifying restrictions."""
    if not is_tilting(fitted.method):
        raise InputError(
            f"`key` resamples the likelihood ratios of the EL family, and {fitted.method.label} "
            "has none. Leave out `key`, or use gj.wild_test or gj.bootstrap."
        )
    if fitted.problem.cov.sampling.is_serial:
        raise InputError(
            "`key` draws independent rows or clusters, which a time series does not have. Fit "
            'with method="cue" and cov=gj.EWC(), or use gj.bootstrap.'
        )
    fitted = lax.stop_gradient(fitted) if compiling.is_transformed(fitted) else fitted
    shifted = None
    if restriction is not None and not tested:
        shifted = _shifted_to_hold(restriction, fitted.estimate.theta)
    return _compiled_ratios(
        fitted, shifted, as_key(key), tested=tested, reps=int(check_count("reps", reps))
    )
