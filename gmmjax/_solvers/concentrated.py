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


class _FullPoint(NamedTuple):
    """All the parameters, with the linear ones at their optimum, and `source`'s expansion there."""

    x: Array
    local: Expansion
    projector: Array  # the left inverse of the Jacobian's columns for the linear parameters


class Concentrated(LeastSquares):
    """`source` as a function of the parameters that are not linear. `start` holds all of them."""

    source: LeastSquares
    start: Array
    linearity: Linearity = eqx.field(static=True)

    @property
    def linear(self) -> np.ndarray:
        return np.array(self.linearity.positions)

    @property
    def nonlinear(self) -> np.ndarray:
        return np.delete(np.arange(len(self.start)), self.linear)

    @property
    def size(self) -> Array:
        return self.source.size

    @property
    def equations(self) -> int:
        return self.source.equations

    def within(self, region: Region) -> Region:
        """The bounds on the nonlinear parameters."""
        if region.lower is None or region.upper is None:
            return region
        return Region(region.lower[self.nonlinear], region.upper[self.nonlinear])

    def _solve_linear(self, x: Array, count: Array) -> _FullPoint:
        """Solve for the linear parameters, which takes one Gauss-Newton step.

        The step leaves their columns of the Jacobian unchanged. It leaves the other columns
        unchanged too if the model is additive.
        """
        local = self.source.local(x, self.source.first_carry(x), count)
        columns = local.root[:, self.linear]
        projector = left_inverse(columns)
        step = -projector @ local.residual
        residual = local.residual + columns @ step
        local = local._replace(residual=residual, value=residual @ residual / 2)
        return _FullPoint(x.at[self.linear].add(step), local, projector)

    def _extrapolate(self, x: Array, near: _FullPoint) -> Array:
        """All the parameters at nonlinear values x, with the linear ones predicted from `near`."""
        shift = near.local.root[:, self.nonlinear] @ (x - near.x[self.nonlinear])
        return near.x.at[self.nonlinear].set(x).at[self.linear].add(-near.projector @ shift)

    def value(self, x: Array) -> Array:
        return self._solve_linear(self.start.at[self.nonlinear].set(x), code(0)).local.value

    def first_carry(self, x: Array) -> _FullPoint:
        # The step from a distant start loses digits, so it is taken before any value is compared.
        return self._solve_linear(self.start.at[self.nonlinear].set(x), code(0))

    def local(self, x: Array, carry: _FullPoint, count: Array) -> Expansion:
        full = self._solve_linear(self._extrapolate(x, carry), count)
        if not self.linearity.is_additive:
            full = full._replace(local=self.source.local(full.x, full.local.carry, count))
        root, residual = full.local.root, full.local.residual
        columns = root[:, self.nonlinear]
        projected = columns - root[:, self.linear] @ (full.projector @ columns)
        # A column that the linear parameters absorb, or the residual of a perfect fit, is rounding
        # error. It is set to zero so that the solver does not follow it.
        projected = jnp.where(
            norm(projected, axis=0) <= tolerances().rank * norm(columns, axis=0), 0, projected
        )
        rounding = 16 * epsilon() * jnp.abs(root) @ jnp.abs(full.x)
        residual = jnp.where(jnp.all(jnp.abs(residual) <= rounding), 0, residual)
        return full.local._replace(
            root=projected, residual=residual, slope=jnp.zeros_like(x), carry=full
        )

    def curvature(self, x: Array, local: Expansion) -> Array:
        """The Schur complement of the full Hessian, whose linear block has no curvature."""
        full = local.carry
        curvature = self.source.curvature(full.x, full.local._replace(residual=local.residual))
        reduced = curvature[np.ix_(self.nonlinear, self.nonlinear)]
        columns = full.local.root[:, self.nonlinear]
        if not self.linearity.is_additive:
            cross = full.projector.T @ curvature[np.ix_(self.linear, self.nonlinear)]
            reduced -= cross.T @ columns + columns.T @ cross + cross.T @ cross
        is_absorbed = jnp.all(local.root == 0, axis=0) & jnp.any(columns != 0, axis=0)
        return among(reduced, ~is_absorbed)

    def variance(self, x: Array, local: Expansion, combinations: Array) -> Array:
        return self.source.variance(local.carry.x, local.carry.local, combinations)

    def inner(self, x: Array, carry: _FullPoint) -> _FullPoint:
        return carry._replace(x=self._extrapolate(x, carry))

    def completed(self, solution: Solution, region: Region) -> Solution:
        """Extend a solution of this criterion to one of `source`, in all the parameters."""
        x, local, _ = solution.inner
        if not self.linearity.is_additive:
            x = self._solve_linear(x, solution.steps).x
        x = jnp.where(jnp.isfinite(solution.value) & jnp.isfinite(x).all(), x, self.start)
        first = model.first_order(x, local, region, 0.0)
        is_rank_deficient = (solution.status == Status.CONVERGED) & model.is_rank_deficient(
            x, first, region
        )
        return solution._replace(
            x=x,
            inner=None,
            status=first_failure(
                (is_rank_deficient, Status.UNIDENTIFIED), otherwise=solution.status
            ),
            spread=jnp.sqrt(self.source.variance(x, local, first.influence)),
            scale=first.scale,
            active=first.active,
        )
