"""Markov chains on blackjax, in coordinates that are unbounded and close to standard normal."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gmmjax._errors import import_extra
from gmmjax._numerics.arrays import epsilon
from gmmjax._numerics.linalg import whitener

_THINNING = 10  # steps of the random walk for each parameter and kept draw
_ROUNDS = 20  # in which the random walk is tuned
_BEST_ACCEPTANCE = 0.3


class Frame(NamedTuple):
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
        stretch = jnp.select(cases, [jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x), x, x], 0.0)
        return jnp.clip(theta, self.lower, self.upper), stretch.sum()


def frame(centre: Any, vcov: np.ndarray, lower: Any, upper: Any) -> Frame:
    """Coordinates from the estimate and its covariance, or a guess at one if it has none."""
    centre, lower, upper = np.asarray(centre), np.asarray(lower), np.asarray(upper)
    if not np.isfinite(vcov).all():
        vcov = np.diag(np.maximum(np.abs(centre), 1e-2) / 10) ** 2
    errors = np.sqrt(np.diagonal(vcov))
    margin = np.minimum(errors, (upper - lower) / 4)
    inside = np.clip(centre, lower + margin, upper - margin)
    gaps = np.stack([inside - lower, upper - inside])
    logs = np.log(np.where(np.isfinite(gaps), gaps, 1))
    has_lower, has_upper = np.isfinite(gaps)
    sign = np.where(has_upper & ~has_lower, -1, 1)
    origin = np.where(has_lower | has_upper, sign * (logs[0] - logs[1]), inside)
    slope = np.where(has_lower | has_upper, sign * (1 / gaps).sum(axis=0), 1)
    spread = slope * np.minimum(errors, (upper - lower) / 4)
    correlation = vcov / errors / errors[:, None] + epsilon() ** 0.5 * np.eye(len(errors))
    factor = spread[:, None] * np.linalg.cholesky(correlation)
    return Frame(*(jnp.asarray(x, float) for x in (origin, factor, lower, upper)))


class Chains(NamedTuple):
    draws: Array
    rhat: Array
    ess: Array
    acceptance: Array
    divergences: Array


def _run(step: Callable[..., Any], state: Any, key: Array, count: int) -> tuple[Any, Any]:
    """The last state, and each step's position, acceptance probability and divergence."""

    def advance(state: Any, key: Array) -> tuple[Any, Any]:
        state, info = step(key, state)
        return state, (state.position, info.acceptance_rate, getattr(info, "is_divergent", False))

    return lax.scan(advance, state, jax.random.split(key, count))


def _nuts(density: Any, start: Array, key: Array, warmup: int, draws: int) -> Any:
    blackjax, (tune, draw) = import_extra("blackjax", "bayes"), jax.random.split(key)
    adaptation = blackjax.window_adaptation(blackjax.nuts, density)
    (state, settings), _ = adaptation.run(tune, start, num_steps=warmup)
    return _run(blackjax.nuts(density, **settings).step, state, draw, draws)[1]


def _random_walk(density: Any, start: Array, key: Array, warmup: int, draws: int) -> Any:
    """Each round of tuning gives the proposal the shape of that round's draws, and a length that
    moves the acceptance rate towards its best value."""
    blackjax, (tune, draw) = import_extra("blackjax", "bayes"), jax.random.split(key)
    size, thinning = len(start), _THINNING * len(start)

    def kernel(cov: Array) -> Any:
        factor = cov @ whitener(cov, jnp.ones(size, bool)).T
        return blackjax.additive_step_random_walk.normal_random_walk(density, factor)

    def one_round(carry: tuple[Any, Array], key: Array) -> tuple[Any, None]:
        state, cov = carry
        state, (path, rates, _) = _run(kernel(cov).step, state, key, warmup * thinning // _ROUNDS)
        seen = jnp.atleast_2d(jnp.cov(path, rowvar=False)) * 2.38**2 / size
        return (state, (cov * jnp.exp(4 * (rates.mean() - _BEST_ACCEPTANCE)) + seen) / 2), None

    first = (kernel(jnp.eye(size)).init(start), jnp.eye(size))
    (state, cov), _ = lax.scan(one_round, first, jax.random.split(tune, _ROUNDS))
    path = _run(kernel(cov).step, state, draw, draws * thinning)[1]
    return jax.tree.map(lambda x: x[::thinning], path)


@functools.partial(jax.jit, static_argnames=("smooth", "draws", "warmup", "chains"))
def sample(
    density: Any, frame: Frame, key: Array, *, smooth: bool, draws: int, warmup: int, chains: int
) -> Chains:
    diagnostics = import_extra("blackjax", "bayes").diagnostics

    def standardised(z: Array) -> Array:
        theta, stretch = frame.theta(z)
        return density(theta) + stretch

    def chain(key: Array) -> Any:
        scatter, key = jax.random.split(key)
        start = 2 * jax.random.normal(scatter, frame.origin.shape)
        start = jnp.where(jnp.isfinite(standardised(start)), start, 0)
        return (_nuts if smooth else _random_walk)(standardised, start, key, warmup, draws)

    path, acceptance, divergent = lax.map(chain, jax.random.split(key, chains))
    theta = jax.vmap(jax.vmap(frame.theta))(path)[0]
    rhat, ess = jnp.atleast_1d(diagnostics.rhat(theta), diagnostics.ess_bulk(theta))
    return Chains(theta, rhat, ess, acceptance.mean(), divergent.sum())
