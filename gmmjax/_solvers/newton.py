"""The default solver, which chooses the form of Newton's method that suits a criterion."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from gmmjax._errors import Status
from gmmjax._numerics.arrays import all_finite, matvec, norm, replace, tolerances
from gmmjax._solvers import quadratic_model as model
from gmmjax._solvers.concentrated import Concentrated
from gmmjax._solvers.criterion import (
    Criterion,
    LeastSquares,
    Minimiser,
    Solution,
    code,
    first_failure,
)
from gmmjax._solvers.region import Region
from gmmjax._solvers.secants import BySecants
from gmmjax._solvers.trust_region import TrustRegion
from gmmjax._tracing.analysis.linearity import Linearity


def _solve_linear(criterion: Criterion, start: Array, region: Region) -> Solution:
    """One step to the minimum of a quadratic, and one to remove that step's rounding error."""
    local = criterion.local(jnp.zeros_like(start), None, jnp.zeros((), jnp.int32))
    first = model.first_order(start, local, region, 0.0)
    influence = first.influence
    x = -matvec(influence, local.residual)
    x -= matvec(influence, local.residual + matvec(local.root, x))
    residual = local.residual + matvec(local.root, x)
    finite = all_finite(local.value, first.scale)
    return Solution.blank(jnp.where(finite, x, start))._replace(
        value=jnp.sum(residual**2) / 2,
        status=first_failure(
            (~finite, Status.NOT_FINITE),
            (model.is_rank_deficient(x, first, region), Status.UNIDENTIFIED),
        ),
        steps=code(1),
        spread=norm(influence, axis=1),
        scale=first.scale,
    )


class Newton(Minimiser):
    """The default solver: a trust-region Newton method.

    Attributes:
        linearity: The parameters to solve out of a least-squares criterion. They have no bounds.
        by_secants: Whether to do without the second derivatives of such a criterion.
    """

    max_steps: int = eqx.field(static=True, default=500)
    tolerance: float | None = eqx.field(static=True, default=None)
    linearity: Linearity = eqx.field(static=True, default=Linearity())
    by_secants: bool = eqx.field(static=True, default=False)

    @property
    def uses_secants(self) -> bool:
        return self.by_secants

    def within(self, region: Region) -> Minimiser:
        return self if region.is_unrestricted else replace(self, linearity=Linearity())

    def for_part(self, part: slice) -> Minimiser:
        return replace(self, linearity=Linearity())

    @property
    def is_quick(self) -> bool:
        return True

    def minimise(self, criterion: Criterion, start: Array, region: Region) -> Solution:
        if criterion.is_quadratic and region.is_unrestricted:
            return _solve_linear(criterion, start, region)
        if not isinstance(criterion, LeastSquares):
            return self._iterate(criterion, start, region)
        if self.by_secants:
            criterion = criterion.in_one_pass()
        if not self.linearity.positions or region.constraint is not None:
            return self._minimise_squares(criterion, start, region)
        reduced = Concentrated(criterion, jnp.asarray(start), self.linearity)
        solution = self._minimise_squares(reduced, start[reduced.nonlinear], reduced.within(region))
        return reduced.completed(solution, region)

    def _minimise_squares(self, criterion: LeastSquares, start: Array, region: Region) -> Solution:
        return self._iterate(BySecants(criterion) if self.by_secants else criterion, start, region)

    def _iterate(self, criterion: Criterion, start: Array, region: Region) -> Solution:
        tolerance = self.tolerance or tolerances().converged
        return TrustRegion(criterion, region, start, tolerance, self.max_steps).solve()
