"""Quasi-Bayesian inference: a GMM criterion in place of a log likelihood."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._covariance.capabilities import has_automatic_bandwidth
from gmmjax._errors import InputError, Status, check_count, import_extra, listing, warn
from gmmjax._estimators.capabilities import has_own_criterion
from gmmjax._fit.fit import model_of
from gmmjax._inference import guards, outcomes
from gmmjax._inference.objective import Objective, bounds_of, own_objective
from gmmjax._inference.quasi_bayes import chains as samplers
from gmmjax._inputs import functions, parameters
from gmmjax._inputs.keys import as_key
from gmmjax._inputs.parameters import Layout
from gmmjax._keywords import checks_keywords
from gmmjax._numerics.implicit import valid_if
from gmmjax._results.result import Result
from gmmjax._results.spelling import printable
from gmmjax._results.tails import check_level
from gmmjax._tracing import compiling
from gmmjax._tracing.analysis.dependence import Dependence
from gmmjax._tracing.programs import Program
from gmmjax._typing import Key, Params, ParamsFunction, Scalar

if TYPE_CHECKING:
    import pandas

# Chains that disagree by more than this, or hold fewer effective draws, do not pin down a quantile.
_MAX_RHAT = 1.05
_MIN_ESS = 100
_MIN_DRAWS = samplers.TUNING_ROUNDS  # so that no round of tuning is empty


class _Density(eqx.Module):
    """The log quasi-posterior as a function of θ."""

    objective: Objective
    prior: Program | None
    valid: Array

    def __call__(self, theta: Array) -> Array:
        value = -self.objective.value(theta) / 2
        if self.prior is not None:
            value += self.prior(theta)[0][0]
        inside = jnp.all(self.objective.problem.region.clip(theta) == theta)
        return valid_if(self.valid, jnp.where(inside & ~jnp.isnan(value), value, -jnp.inf))


_objective = compiling.jit(own_objective)
_density_at = compiling.jit(_Density.__call__)


def _density(result: Result, prior: ParamsFunction | None) -> _Density:
    fitted = model_of(result)
    guards.require_efficient(fitted, "A quasi-posterior")
    if fitted.problem.region.constraint is not None:
        raise InputError(
            "A quasi-posterior has no density on the surface that `constraint` defines. Write the "
            "moments in terms of the parameters that remain free."
        )
    # A criterion that holds no estimated weight is valid wherever the solver stopped.
    needs_estimate = not has_own_criterion(fitted.method) or has_automatic_bandwidth(
        fitted.problem.cov
    )
    is_unusable = (result.status == Status.INVALID_INPUT) | (needs_estimate & ~result.converged)
    if outcomes.is_known_true(is_unusable):
        guards.require_converged(result, "A quasi-posterior with an estimated weight")
    log_prior = None
    if prior is not None:
        log_prior = functions.trace_of_parameters(prior, result._layout, "The prior")
        if log_prior.output_size != 1:
            raise InputError("The prior must return one number, its log density. Sum the terms.")
    return _Density(_objective(fitted), log_prior, ~is_unusable)


@checks_keywords
def quasi_log_density(
    result: Result, *, prior: ParamsFunction | None = None
) -> Callable[[Params], Array]:
    """The function log π(θ) - Q(θ) / 2, for any sampler (Chernozhukov and Hong, 2003).

    Q is the result's criterion on the chi-square scale: n ḡ'Wḡ with its last weight, the
    continuously updated criterion, or the likelihood ratio. With `"etel"` this is Schennach's
    (2005) Bayesian exponentially tilted empirical likelihood. The function takes parameters shaped
    like `start`, reads only the free ones, is differentiable, and is -∞ outside the fit's `bounds`.

    Args:
        result: A fit with an efficient weight.
        prior: A JAX function from the parameters to their log density. The default is flat.

    Example:
        >>> import gmmjax as gj
        >>> result = gj.fit(lambda mean, x: x - mean, [1.0, 2.0, 6.0], 0)
        >>> print(f"{gj.quasi_log_density(result)(1.0):.4f}")
        -1.2857
    """
    density, layout = _density(result, prior), result._layout

    def log_density(params: Params) -> Array:
        given = parameters.read(params)
        if sorted(given.names) != sorted(layout.names):
            raise InputError(
                f"The parameters are {listing(layout.names)}, not {listing(given.names)}. Pass "
                "them shaped like `start`."
            )
        order = np.array([given.names.index(name) for name in layout.free_names])
        return _density_at(density, given.values[order])

    return log_density


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Posterior:
    """The outcome of `quasi_bayes`. Vectors follow `names`, and are NaN for a fixed parameter.

    Attributes:
        draws: An array with the axes chain, draw and parameter.
        rhat: The rank-normalised split R̂, which should be close to 1.
        ess: The effective number of draws.
        acceptance: The mean probability of accepting a proposal.
        divergences: The number of trajectories that diverged.
    """

    draws: np.ndarray
    rhat: np.ndarray
    ess: np.ndarray
    acceptance: float
    divergences: int
    _layout: Layout

    @property
    def names(self) -> tuple[str, ...]:
        return self._layout.names

    @property
    def params(self) -> Params:
        """The quasi-posterior mean, shaped like `start`."""
        return self._layout.unflatten(self.draws.mean(axis=(0, 1)))

    @property
    def std_errors(self) -> Params:
        """The quasi-posterior standard deviation, shaped like `start`."""
        return self._layout.unflatten(self.draws.std(axis=(0, 1), ddof=1))

    @property
    def converged(self) -> bool:
        """Whether R̂ is below 1.05, the effective size above 100, and under 1% of draws diverged."""
        free = self._layout.free
        mixed = (self.rhat[free] < _MAX_RHAT) & (self.ess[free] > _MIN_ESS)
        return bool(mixed.all()) and self.divergences < self.draws[..., 0].size / 100

    @checks_keywords
    def conf_int(self, level: float = 0.95) -> np.ndarray:
        """Equal-tailed intervals: one row (low, high) for each of `names`."""
        check_level(level)
        return np.quantile(self.draws, [(1 - level) / 2, (1 + level) / 2], axis=(0, 1)).T

    @checks_keywords
    def to_frame(self, level: float = 0.95) -> "pandas.DataFrame":
        """Means, medians, standard deviations, intervals and diagnostics, indexed by name."""
        import pandas

        pooled = self.draws.reshape(-1, len(self.names))
        lower, upper = self.conf_int(level).T
        columns = {
            "mean": pooled.mean(axis=0),
            "median": np.median(pooled, axis=0),
            "std_error": pooled.std(axis=0, ddof=1),
            "lower": lower,
            "upper": upper,
            "rhat": self.rhat,
            "ess": self.ess,
        }
        return pandas.DataFrame(columns, pandas.Index(self.names, name="parameter"))

    def __repr__(self) -> str:
        chains, draws, _ = self.draws.shape
        state = "converged" if self.converged else "NOT CONVERGED"
        table = self.to_frame().to_string(float_format="{:.5g}".format)
        return printable(f"Quasi-posterior: {chains} chains of {draws:,} draws, {state}\n{table}")


@checks_keywords
def quasi_bayes(
    result: Result,
    *,
    key: Key,
    prior: ParamsFunction | None = None,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
) -> Posterior:
    """Sample from `quasi_log_density` with blackjax, which the `bayes` extra installs.

    With an efficient weight the quantiles are valid confidence limits in large samples
    (Chernozhukov and Hong, 2003). The sampler is NUTS, or random-walk Metropolis for
    discontinuous moments. A warning says when the chains have not mixed. The continuously updated
    criterion is bounded, so give it `bounds` or a proper prior.

    Args:
        result: A fit with an efficient weight. The chains start around its estimate. A fit by
            CUE or the EL family need not have converged, which suits discontinuous moments.
        key: A random key, or a seed.
        prior: As in `quasi_log_density`.
        draws: The draws kept from each chain.
        warmup: The draws that tune each chain.
        chains: The number of chains, at least two.

    Example:
        >>> import gmmjax as gj, numpy as np
        >>> result = gj.fit(lambda mean, x: x - mean, np.arange(100.0), 0)
        >>> posterior = gj.quasi_bayes(result, key=0)
        >>> print(posterior.converged, abs(posterior.params - 49.5) < 0.5)
        True True
    """
    import_extra("blackjax", "bayes")
    density, layout = _density(result, prior), result._layout
    result._require_single("The sampler")
    sizes = {"draws": draws, "warmup": warmup, "chains": chains}
    for name, least in (("draws", _MIN_DRAWS), ("warmup", _MIN_DRAWS), ("chains", 2)):
        if check_count(name, sizes[name]) < least:
            raise InputError(f"`{name}` must be at least {least}, not {sizes[name]}.")
    problem, centre = density.objective.problem, density.objective.centre
    if not jnp.isfinite(_density_at(density, centre)):
        raise InputError(
            "The log density is not finite at the estimate, where the chains start. Fit with "
            "`bounds` that match the prior's support, or from a better `start`."
        )
    vcov = np.full((len(centre), len(centre)), np.nan)
    if result.vcov is not None:
        vcov = np.asarray(result.vcov)[np.ix_(layout.free, layout.free)]
    coordinates = samplers.coordinates_around(
        centre, vcov, *map(jnp.asarray, bounds_of(problem.region, centre))
    )
    is_smooth = problem.moments.dependence < Dependence.JUMPING
    run = samplers.sample(density, coordinates, as_key(key), is_smooth=is_smooth, **sizes)
    run = jax.device_get(run)

    def with_fixed(values: np.ndarray, fixed: Scalar) -> np.ndarray:
        full = np.array(np.broadcast_to(fixed, (*values.shape[:-1], len(layout.names))))
        full[..., layout.free] = values
        return full

    posterior = Posterior(
        draws=with_fixed(run.draws, result.estimates),
        rhat=with_fixed(run.rhat, np.nan),
        ess=with_fixed(run.ess, np.nan),
        acceptance=float(run.acceptance),
        divergences=int(run.divergences),
        _layout=layout,
    )
    if not posterior.converged:
        warn(
            f"The chains have not converged: R̂ is up to {run.rhat.max():.3g}, the effective size "
            f"is down to {run.ess.min():.0f}, and {posterior.divergences} draws diverged. Raise "
            "`draws` and `warmup`, or give `bounds` or a proper prior."
        )
    return posterior
