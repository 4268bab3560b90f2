"""The `solver=` option."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._errors import InputError, listing
from gmmjax._inputs import parameters
from gmmjax._inputs.parameters import Layout
from gmmjax._numerics.arrays import is_traced
from gmmjax._solvers.criterion import Minimiser
from gmmjax._solvers.external import Optax, Optimistix, update_key
from gmmjax._solvers.multistart import MultiStart
from gmmjax._solvers.newton import Newton
from gmmjax._solvers.region import Region
from gmmjax._tracing.analysis.dependence import Dependence, has_inner_solver
from gmmjax._tracing.analysis.linearity import Linearity, linear_elements
from gmmjax._tracing.programs import Program
from gmmjax._typing import Optimizer, Params


class Solver(eqx.Module):
    """Settings for the minimisation at each step of a fit.

    Args:
        optimizer: An optax optimiser or an optimistix minimiser. The default is Newton's method.
            Either may also be passed as `solver=` directly.
        max_steps: The most steps in one minimisation: 500 for Newton's method, otherwise 20,000.
        tolerance: The longest remaining Newton step, in standard errors, that counts as converged.
        starts: Further starting points, tried at every step with that step's weight held fixed.
            A list of trees like `start`, or how many to place on a Sobol design within `bounds`.

    Example:
        >>> import gmmjax as gj, numpy as np
        >>> x = np.array([3.0, 4.0, 5.0])
        >>> solver = gj.Solver(starts=8)
        >>> result = gj.fit(lambda s, x: x - s**2, x, 1, bounds={"theta": (-5, 5)}, solver=solver)
        >>> print(sorted(result.optima()["theta"].round(6)))
        [-2.0, 2.0]
    """

    optimizer: Optimizer | None = None
    max_steps: int | None = eqx.field(static=True, default=None, kw_only=True)
    tolerance: float | None = eqx.field(static=True, default=None, kw_only=True)
    starts: int | Sequence[Params] | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        for name in ("max_steps", "tolerance"):
            if getattr(self, name) is not None and not getattr(self, name) > 0:
                raise InputError(f"`{name}` must be positive, not {getattr(self, name)!r}.")


SolverChoice: TypeAlias = Solver | Optimizer | None


def _sobol(count: int, layout: Layout, region: Region) -> Array:
    from scipy.stats import qmc

    if count < 1:
        raise InputError(f"`starts` must be at least 1, not {count}.")
    names = layout.free_names
    unbounded = names
    if region.lower is not None and region.upper is not None:
        width = region.upper - region.lower
        unbounded = (
            [names[i] for i in np.flatnonzero(np.isinf(width))] if not is_traced(width) else []
        )
    if unbounded:
        raise InputError(
            f"A Sobol design needs finite bounds, but {listing(unbounded)} has none. Pass "
            "`bounds`, or give `starts` as a list of points."
        )
    design = qmc.Sobol(len(names), seed=0).random_base2((count - 1).bit_length())[:count]
    assert region.lower is not None
    return region.lower + design * width


def _points(starts: int | Sequence[Params], layout: Layout, region: Region) -> Array:
    if isinstance(starts, int | np.integer):
        return _sobol(int(starts), layout, region)
    points = [parameters.read(point) for point in starts]
    if not points or any(sorted(point.names) != sorted(layout.names) for point in points):
        raise InputError(
            f"`starts` must be a number, or a list of points that give {listing(layout.names)}."
        )
    rows = [
        jnp.asarray(p.values)[np.array([p.names.index(x) for x in layout.free_names])]
        for p in points
    ]
    return region.clip(jnp.stack(rows))


def _linearity(program: Program, dependence: Dependence, region: Region, size: int) -> Linearity:
    """The parameters to solve out: those that enter linearly and are known to have no bounds."""
    if dependence <= Dependence.AFFINE or is_traced((region.lower, region.upper)):
        return Linearity()
    is_free = np.ones(size, bool)
    if region.lower is not None and region.upper is not None:
        is_free = np.isinf(np.asarray(region.lower)) & np.isinf(np.asarray(region.upper))
    found = linear_elements(program, is_free.tolist())
    return found if len(found.positions) < size else Linearity()


def minimiser(
    solver: SolverChoice, layout: Layout, region: Region, program: Program, dependence: Dependence
) -> Minimiser:
    """The engine's minimiser for the user's `solver`, and for the moments of this program."""
    solver = solver if isinstance(solver, Solver) else Solver(solver)
    settings: dict[str, Any] = {"tolerance": solver.tolerance}
    if solver.max_steps is not None:
        settings["max_steps"] = solver.max_steps
    optimizer = solver.optimizer
    local: Minimiser
    if optimizer is not None and region.constraint is not None:
        raise InputError("`constraint` needs the default solver. Leave out the optimiser.")
    if any(cls.__module__.startswith("optimistix") for cls in type(optimizer).__mro__):
        if region.lower is not None:
            raise InputError(
                "optimistix solvers ignore `bounds`. Transform the parameters, as with jnp.exp, "
                "or use the default solver."
            )
        local = Optimistix(optimizer, dependence >= Dependence.KINKED, **settings)
    elif hasattr(optimizer, "init") and hasattr(optimizer, "update"):
        local = Optax(optimizer, update_key(optimizer, len(layout.free)), **settings)
    elif optimizer is not None:
        raise InputError(
            f"`solver` cannot be {optimizer!r}. Pass gj.Solver(...), an optax optimiser such as "
            "optax.lbfgs(), or an optimistix minimiser."
        )
    else:
        linearity = _linearity(program, dependence, region, len(layout.free))
        local = Newton(**settings, linearity=linearity, by_secants=has_inner_solver(program))
    if solver.starts is None:
        return local
    return MultiStart(local, jnp.asarray(_points(solver.starts, layout, region), float))
