"""Global search: one local minimiser from many points."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gmmjax._errors import Status
from gmmjax._numerics.arrays import tolerances
from gmmjax._solvers.criterion import Criterion, Minimiser, Solution, code
from gmmjax._solvers.region import Region


class Optima(NamedTuple):
    """The end point of each run, best first."""

    x: Array
    value: Array  # infinite where the run failed
    hits: Array  # how many runs reached this optimum; zero for a repeat or a failure
    lowest: Array  # the lowest value that any run saw, failed ones included


class MultiStart(Minimiser):
    """Runs `local` from the start and from each row of `points`, and keeps the lowest minimum."""

    local: Minimiser
    points: Array

    def blank(self, start: Array, inner: Any = None) -> Solution:
        runs = len(self.points) + 1
        optima = Optima(
            jnp.zeros((runs, len(start))), jnp.zeros(runs), code(jnp.zeros(runs)), jnp.zeros(())
        )
        return Solution.blank(start, inner, optima)

    def minimise(self, criterion: Criterion, start: Array, region: Region) -> Solution:
        def run(point: Array) -> Solution:
            return self.local.minimise(criterion, point, region)

        # On a CPU a wide batch leaves the cache and waits for its slowest run.
        points = jnp.concatenate([start[None], self.points])
        on_cpu = jax.default_backend() == "cpu"
        runs = lax.map(run, points) if on_cpu else jax.vmap(run)(points)

        found = runs.status == Status.CONVERGED
        value = jnp.where(found, runs.value, jnp.inf)
        order = jnp.argsort(value, stable=True)
        x, spread, found = runs.x[order], runs.spread[order], found[order]
        reach = 10 * tolerances().stalled * jnp.minimum(spread[:, None], spread)
        same = jnp.all(jnp.abs(x[:, None] - x) <= reach, axis=-1) & found & found[:, None]
        hits = jnp.zeros(len(x), jnp.int32).at[jnp.argmax(same, axis=1)].add(code(found))
        lowest = jnp.min(jnp.where(jnp.isfinite(runs.value), runs.value, jnp.inf))
        best = jax.tree.map(lambda leaf: leaf[order[0]], runs)
        optima = Optima(x, value[order], hits, lowest)
        return best._replace(steps=code(runs.steps.sum()), optima=optima)
