"""Global search: one local minimiser from many points."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from gmmjax._errors import Status
from gmmjax._numerics.arrays import tolerances
from gmmjax._numerics.machine import on_cpu
from gmmjax._solvers.criterion import SAME_ROUGH_POINT, Criterion, Minimiser, Optima, Solution, code
from gmmjax._solvers.newton import Newton
from gmmjax._solvers.region import Region


class MultiStart(Minimiser):
    """Runs `local` from the start and from each row of `points`, and keeps the lowest minimum."""

    local: Minimiser
    points: Array

    @property
    def allows_more_parameters(self) -> bool:
        return self.local.allows_more_parameters

    @property
    def uses_secants(self) -> bool:
        return self.local.uses_secants

    def within(self, region: Region) -> Minimiser:
        return MultiStart(self.local.within(region) or Newton(), region.clip(self.points))

    def for_part(self, part: slice) -> Minimiser:
        return MultiStart(self.local.for_part(part), self.points[:, part])

    def blank(self, start: Array, criterion: Criterion | None = None) -> Solution:
        runs = len(self.points) + 1
        optima = Optima(
            jnp.zeros((runs, len(start))), jnp.zeros(runs), code(jnp.zeros(runs)), jnp.zeros(())
        )
        return super().blank(start, criterion)._replace(optima=optima)

    def minimise(self, criterion: Criterion, start: Array, region: Region) -> Solution:
        def run(point: Array) -> Solution:
            return self.local.minimise(criterion, point, region)

        # On a CPU a wide batch overflows the cache, and waits for its slowest run.
        points = jnp.concatenate([start[None], self.points])
        runs = lax.map(run, points) if on_cpu() else jax.vmap(run)(points)

        converged = runs.status == Status.CONVERGED
        value = jnp.where(converged, runs.value, jnp.inf)
        order = jnp.argsort(value, stable=True)
        x, spread, converged = runs.x[order], runs.spread[order], converged[order]
        # Two runs reached the same minimum if they differ by little more than the solver's
        # tolerance.
        tolerance = jnp.where(runs.is_nonsmooth.any(), SAME_ROUGH_POINT, 10 * tolerances().stalled)
        tolerance *= jnp.minimum(spread[:, None], spread)
        is_close = jnp.all(jnp.abs(x[:, None] - x) <= tolerance, axis=-1)
        is_same_minimum = is_close & converged & converged[:, None]
        hits = jnp.zeros(len(x), jnp.int32)
        hits = hits.at[jnp.argmax(is_same_minimum, axis=1)].add(code(converged))
        lowest = jnp.min(jnp.where(jnp.isfinite(runs.value), runs.value, jnp.inf))
        best = jax.tree.map(lambda leaf: leaf[order[0]], runs)
        optima = Optima(x, value[order], hits, lowest)
        return best._replace(steps=code(runs.steps.sum()), optima=optima)
