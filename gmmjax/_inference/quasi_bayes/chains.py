"""Markov chains on blackjax, in coordinates that are unbounded and close to standard normal."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gmmjax._errors import import_extra
from gmmjax._numerics.arrays import epsilon
from gmmjax._numerics.linalg import whitener
from gmmjax._tracing import compiling
from gmmjax._typing import AnyArray

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

_THINNING_PER_PARAMETER = 10  # steps of the random walk for each parameter and kept draw
TUNING_ROUNDS = 20  # in which the random walk's proposal is adapted
# For a normal target the best acceptance rate falls from 0.44 in one dimension to 0.23 in many, and
# the best proposal has 2.38² / k times the target's covariance (Gelman, Roberts and Gilks, 1996).
_TARGET_ACCEPTANCE = 0.3
_OPTIMAL_SCALE = 2.38
_TUNING_GAIN = 4  # the rise in the proposal's log variance for each unit of excess acceptance
_START_DISPERSION = 2  # standard deviations: R̂ needs chains that start wider apart than the target

LogDensity: TypeAlias = Callable[[Array], Array]
#: blackjax has a record of its own for each sampler. All have a `position`.
_SamplerState: TypeAlias = Any


class Coordinates(NamedTuple):
    """θ = bound(origin + factor z), where `bound` maps the line onto each parameter's range."""

    origin: Array
    factor: Array
    lower: Array
    upper: Array

    def theta(self, z: Array) -> tuple[Array, Array]:
        """θ, and the log of the map's Jacobian up to a constant."""
        x = self.origin + self.factor @ z
        has_lower, has_upper = jnp.isfinite(self.lower), jnp.isfinite(self.upper)
        lower, upper = jnp.where(has_lower, self.lower, 0), jnp.where(has_upper, self.upper, 0)
        distance = jnp.exp(jnp.where(has_lower ^ has_upper, x, 0))
        cases = [has_lower & has_upper, has_lower, has_upper]
        between = lower + (upper - lower) * jax.nn.sigmoid(x)
        theta = jnp.select(cases, [between, lower + distance, upper - distance], x)
        log_jacobian = jnp.select(
            cases, [jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x), x, x], 0.0
        )
        return jnp.clip(theta, self.lower, self.upper), log_jacobian.sum()


def coordinates_around(
    centre: AnyArray, vcov: np.ndarray, lower: AnyArray, upper: AnyArray
) -> Coordinates:
    """Coordinates in which the estimate is near zero and its covariance is near the identity."""
    centre, lower, upper = np.asarray(centre), np.asarray(lower), np.asarray(upper)
    if not np.isfinite(vcov).all():
        # Guess standard errors of a tenth of each estimate. Tuning corrects the guess.
        vcov = np.diag(np.maximum(np.abs(centre), 1e-2) / 10) ** 2
    std_errors = np.sqrt(np.diagonal(vcov))
    # An estimate on a bound has no coordinate, so the origin is moved inside.
    margin = np.minimum(std_errors, (upper - lower) / 4)
    inside = np.clip(centre, lower + margin, upper - margin)
    to_bounds = np.stack([inside - lower, upper - inside])
    logs = np.log(np.where(np.isfinite(to_bounds), to_bounds, 1))
    has_lower, has_upper = np.isfinite(to_bounds)
    sign = np.where(has_upper & ~has_lower, -1, 1)
    origin = np.where(has_lower | has_upper, sign * (logs[0] - logs[1]), inside)
    slope = np.where(has_lower | has_upper, sign * (1 / to_bounds).sum(axis=0), 1)
    spread = slope * margin
    correlation = vcov / std_errors / std_errors[:, None] + epsilon() ** 0.5 * np.eye(
        len(std_errors)
    )
    factor = spread[:, None] * np.linalg.cholesky(correlation)
    return Coordinates(*(jnp.asarray(x, float) for x in (origin, factor, lower, upper)))


class Chains(NamedTuple):
    """The draws of θ from all chains, and their convergence diagnostics."""

    draws: Array
    rhat: Array
    ess: Array
    acceptance: Array
    divergences: Array


class _Steps(NamedTuple):
    """What is recorded at each step of a chain."""

    position: Array
    acceptance: Array
    divergent: Array | bool


def _run(
    step: Callable[..., tuple[_SamplerState, Any]], state: _SamplerState, key: Array, count: int
) -> tuple[_SamplerState, _Steps]:
    """The last state, and the steps that led to it."""

    def advance(state: _SamplerState, key: Array) -> tuple[_SamplerState, _Steps]:
        state, info = step(key, state)
        divergent = getattr(info, "is_divergent", False)  # a random walk has no trajectories
        return state, _Steps(state.position, info.acceptance_rate, divergent)

    return lax.scan(advance, state, jax.random.split(key, count))


def _nuts(density: LogDensity, start: Array, key: Array, warmup: int, draws: int) -> _Steps:
    blackjax = import_extra("blackjax", "bayes")
    tune, draw = jax.random.split(key)
    adaptation = blackjax.window_adaptation(blackjax.nuts, density)
    (state, settings), _ = adaptation.run(tune, start, num_steps=warmup)
    return _run(blackjax.nuts(density, **settings).step, state, draw, draws)[1]


def _random_walk(density: LogDensity, start: Array, key: Array, warmup: int, draws: int) -> _Steps:
    """Each round of tuning gives the proposal the shape of that round's draws, and a length that
    moves the acceptance rate towards its best value."""
    blackjax = import_extra("blackjax", "bayes")
    tune, draw = jax.random.split(key)
    size, thinning = len(start), _THINNING_PER_PARAMETER * len(start)

    def kernel(cov: Array) -> "SamplingAlgorithm":
        factor = cov @ whitener(cov, jnp.ones(size, bool)).T
        return blackjax.additive_step_random_walk.normal_random_walk(density, factor)

    def one_round(
        carry: tuple[_SamplerState, Array], key: Array
    ) -> tuple[tuple[_SamplerState, Array], None]:
        state, cov = carry
        state, (path, rates, _) = _run(
            kernel(cov).step, state, key, warmup * thinning // TUNING_ROUNDS
        )
        from_draws = jnp.atleast_2d(jnp.cov(path, rowvar=False)) * _OPTIMAL_SCALE**2 / size
        rescaled = cov * jnp.exp(_TUNING_GAIN * (rates.mean() - _TARGET_ACCEPTANCE))
        return (state, (rescaled + from_draws) / 2), None

    first = (kernel(jnp.eye(size)).init(start), jnp.eye(size))
    (state, cov), _ = lax.scan(one_round, first, jax.random.split(tune, TUNING_ROUNDS))
    path = _run(kernel(cov).step, state, draw, draws * thinning)[1]
    return jax.tree.map(lambda x: x[::thinning], path)


@compiling.jit_with("is_smooth", "draws", "warmup", "chains")
def sample(
    density: LogDensity,
    coordinates: Coordinates,
    key: Array,
    *,
    is_smooth: bool,
    draws: int,
    warmup: int,
    chains: int,
) -> Chains:
    """Run the chains: NUTS for a smooth density, and otherwise random-walk Metropolis."""
    diagnostics = import_extra("blackjax", "bayes").diagnostics

    def standardised(z: Array) -> Array:
        theta, log_jacobian = coordinates.theta(z)
        return density(theta) + log_jacobian

    def chain(key: Array) -> _Steps:
        scatter, key = jax.random.split(key)
        start = _START_DISPERSION * jax.random.normal(scatter, coordinates.origin.shape)
        start = jnp.where(jnp.isfinite(standardised(start)), start, 0)
        sampler = _nuts if is_smooth else _random_walk
        return sampler(standardised, start, key, warmup, draws)

    path, acceptance, divergent = lax.map(chain, jax.random.split(key, chains))
    theta = jax.vmap(jax.vmap(coordinates.theta))(path)[0]
    rhat, ess = jnp.atleast_1d(diagnostics.rhat(theta), diagnostics.ess_bulk(theta))
    return Chains(
        draws=theta,
        rhat=rhat,
        ess=ess,
        acceptance=acceptance.mean(),
        divergences=jnp.sum(divergent),
    )
