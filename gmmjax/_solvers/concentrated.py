"""Least squares with the parameters that enter linearly solved out (Golub and Pereyra, 1973).

The solver searches over the others alone, so the linear ones need no start. Only the search sees
this: the Jacobian, and so the standard errors, are those of all the parameters together.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._errors import Status
from gmmjax._numerics.arrays import epsilon, norm, tolerances
from gmmjax._numerics.linalg import among, left_inverse
from gmmjax._solvers import quadratic_model as model
from gmmjax._solvers.criterion import Expansion, LeastSquares, Solution, code, first_failure
from gmmjax._solvers.region import Region
from gmmjax._tracing.analysis.linearity import Linearity


class _Whole(NamedTuple):
    """All the parameters, with the linear ones at their best, and the source there."""

    x: Array
    local: Expansion
    projector: Array  # the left inverse of the linear ones' columns


class Concentrated(LeastSquares):
    """`source` as a function of the parameters that are not linear. `start` holds all of them."""

    source: LeastSquares
    start: Array
    linearity: Linearity = eqx.field(static=True)

    @property
    def linear(self) -> np.ndarray:
        return np.array(self.linearity.positions)

    @property
    def others(self) -> np.ndarray:
        return np.delete(np.arange(len(self.start)), self.linear)

    @property
    def size(self) -> Array:
        return self.source.size

    @property
    def equations(self) -> int:
        return self.source.equations

    def within(self, region: Region) -> Region:
        """The part of a box that bounds the others."""
        if region.lower is None or region.upper is None:
            return region
        return Region(region.lower[self.others], region.upper[self.others])

    def _solved(self, x: Array, count: Array) -> _Whole:
        """One step solves for the linear ones. Their columns stay as they are, and the others'
        do if the model is additive."""
        local = self.source.local(x, self.source.first_carry(x), count)
        columns = local.root[:, self.linear]
        projector = left_inverse(columns)
        step = -projector @ local.residual
        residual = local.residual + columns @ step
        local = local._replace(residual=residual, value=residual @ residual / 2)
        return _Whole(x.at[self.linear].add(step), local, projector)

    def _predicted(self, x: Array, near: _Whole) -> Array:
        shift = near.local.root[:, self.others] @ (x - near.x[self.others])
        return near.x.at[self.others].set(x).at[self.linear].add(-near.projector @ shift)

    def value(self, x: Array) -> Array:
        return self._solved(self.start.at[self.others].set(x), code(0)).local.value

    def first_carry(self, x: Array) -> _Whole:
        # The step from a distant start loses digits, so it is taken before any value is compared.
        return self._solved(self.start.at[self.others].set(x), code(0))

    def local(self, x: Array, carry: _Whole, count: Array) -> Expansion:
        whole = self._solved(self._predicted(x, carry), count)
        if not self.linearity.is_additive:
            whole = whole._replace(local=self.source.local(whole.x, whole.local.carry, count))
        root, residual = whole.local.root, whole.local.residual
        given = root[:, self.others]
        left = given - root[:, self.linear] @ (whole.projector @ given)
        # The solver would take what rounding leaves of a column, or of a perfect fit, for real.
        left = jnp.where(norm(left, axis=0) <= tolerances().rank * norm(given, axis=0), 0, left)
        rounding = 16 * epsilon() * jnp.abs(root) @ jnp.abs(whole.x)
        residual = jnp.where(jnp.all(jnp.abs(residual) <= rounding), 0, residual)
        return whole.local._replace(
            root=left, residual=residual, slope=jnp.zeros_like(x), carry=whole
        )

    def curvature(self, x: Array, local: Expansion) -> Array:
        """From the Schur complement of the whole Hessian, whose linear block has no curvature."""
        whole = local.carry
        curvature = self.source.curvature(whole.x, whole.local._replace(residual=local.residual))
        own, given = curvature[np.ix_(self.others, self.others)], whole.local.root[:, self.others]
        if not self.linearity.is_additive:
            cross = whole.projector.T @ curvature[np.ix_(self.linear, self.others)]
            own -= cross.T @ given + given.T @ cross + cross.T @ cross
        is_absorbed = jnp.all(local.root == 0, axis=0) & jnp.any(given != 0, axis=0)
        return among(own, ~is_absorbed)

    def variance(self, x: Array, local: Expansion, combinations: Array) -> Array:
        return self.source.variance(local.carry.x, local.carry.local, combinations)

    def inner(self, x: Array, carry: _Whole) -> _Whole:
        return carry._replace(x=self._predicted(x, carry))

    def completed(self, solution: Solution, region: Region) -> Solution:
        """A solution of this criterion as one of the source."""
        x, local, _ = solution.inner
        if not self.linearity.is_additive:
            x = self._solved(x, solution.steps).x
        x = jnp.where(jnp.isfinite(solution.value) & jnp.isfinite(x).all(), x, self.start)
        first = model.first_order(x, local, region, 0.0)
        is_deficient = (solution.status == Status.CONVERGED) & model.is_deficient(x, first, region)
        return solution._replace(
            x=x,
            inner=None,
            status=first_failure((is_deficient, Status.UNIDENTIFIED), otherwise=solution.status),
            spread=jnp.sqrt(self.source.variance(x, local, first.influence)),
            scale=first.scale,
            active=first.active,
        )
