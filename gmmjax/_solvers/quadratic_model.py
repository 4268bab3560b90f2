"""The quadratic model of a criterion at one point: its steps, and the distance to its minimum.

In *scaled* coordinates each column of the criterion's root has unit length, so nothing depends on
the units of a parameter. In *whitened* coordinates the Gauss-Newton Hessian is the identity.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._numerics.arrays import diagonal, epsilon, matmul, matvec, norm, positive_or_one, vecmat
from gmmjax._numerics.linalg import eigh, svd
from gmmjax._solvers.criterion import Criterion, Expansion
from gmmjax._solvers.region import Region
from gmmjax._typing import AnyArray

# Levenberg-Marquardt dampings. The scaled singular values are at most about one, so the first
# gives a short gradient step, and the last is below the square of any that counts as non-zero.
_DAMPINGS = 4.0 ** np.arange(3.0, -46.0, -1)[:, None]
_MAX_MULTIPLE = 64  # of the Gauss-Newton step, to try where the curvature is negative


class FirstOrder(NamedTuple):
    """The Gauss-Newton model, from the singular value decomposition U diag(s) V' of the root."""

    scale: Array  # the length of each column of the root
    active: Array  # the coordinates held by a bound
    left: Array  # U
    values: Array  # s
    inverse_values: Array  # with zero for directions that have no effect on the criterion
    right: Array  # V'
    to_x: Array  # row j is the move in x for a unit step in whitened coordinate j
    descent: Array  # the negative gradient when whitened, which is the Gauss-Newton step

    def step(self, whitened: Array) -> Array:
        """Convert a move in whitened coordinates to a move in x."""
        return vecmat(whitened, self.to_x)

    @property
    def influence(self) -> Array:
        """The matrix that maps the residual to minus the Gauss-Newton step."""
        return matmul(self.left, self.to_x).T

    @property
    def change(self) -> Array:
        """What the Gauss-Newton step adds to the residual."""
        return matvec(self.left, self.descent)


class SecondOrder(NamedTuple):
    """The Newton model, and the test of convergence that it gives."""

    hessian: Array  # in the whitened coordinates of `FirstOrder.descent`
    newton: Array  # the Newton step in those coordinates, with negative curvature reflected
    escape: Array  # a move in x that leaves a saddle or maximum; zero at a minimum
    spread: Array  # the standard errors of x
    optimality: Array  # the step that remains, in those standard errors
    is_flat: Array  # whether the curvature is zero in some direction that changes the residual

    @classmethod
    def skipped(cls, first: FirstOrder) -> "SecondOrder":
        """The Gauss-Newton model in this form, for a point whose curvature was not computed."""
        zeros = jnp.zeros_like(first.scale)
        return cls(
            hessian=jnp.eye(len(first.values)),
            newton=first.descent,
            escape=zeros,
            spread=zeros + 1,
            optimality=jnp.array(jnp.inf),
            is_flat=jnp.array(False),
        )


def gradient(local: Expansion) -> Array:
    return vecmat(local.residual, local.root) + local.slope


def first_order(x: Array, local: Expansion, region: Region, min_scale: Array | float) -> FirstOrder:
    """The Gauss-Newton model at x, in the directions that the region allows. No parameter's scale
    is taken to be less than `min_scale`."""
    scale = positive_or_one(jnp.maximum(norm(local.root, axis=0), min_scale))
    active = region.active(x, gradient(local), scale)
    left, values, inverse_values, right = svd(region.along(x, local.root / scale, scale, active))
    if region.constraint is not None:
        # The projection leaves rounding error in the directions that it removes.
        free = len(x) - region.rank(x) - active.sum()
        inverse_values = jnp.where(jnp.arange(len(values)) < free, inverse_values, 0)
    to_x = jnp.where(active, 0, inverse_values[:, None] * right / scale)
    descent = -vecmat(local.residual, left) - matvec(to_x, jnp.where(active, 0, local.slope))
    return FirstOrder(
        scale=scale,
        active=active,
        left=left,
        values=values,
        inverse_values=inverse_values,
        right=right,
        to_x=to_x,
        descent=jnp.where(inverse_values > 0, descent, 0),
    )


def is_rank_deficient(x: Array, first: FirstOrder, region: Region) -> Array:
    """Whether the Jacobian is rank deficient: some direction in which x may move has no effect."""
    return jnp.sum(first.inverse_values > 0) < jnp.sum(~first.active) - region.rank(x)


def within_rounding(x: Array, root: Array, change: Array) -> Array:
    """Whether a change in the residual is less than the rounding of x makes."""
    return jnp.all(jnp.abs(change) <= 16 * epsilon() * matvec(jnp.abs(root), jnp.abs(x)))


def in_standard_errors(step: Array, spread: Array) -> Array:
    """The longest component of a step, in the standard errors `spread`.

    Rounding can move a coordinate that a constraint holds fixed, but it then gives that coordinate
    a standard error of the same order.
    """
    return jnp.max(jnp.where(step == 0, 0, jnp.abs(step) / spread), initial=0)


def second_order(
    criterion: Criterion, x: Array, local: Expansion, region: Region, first: FirstOrder
) -> SecondOrder:
    """Add the criterion's curvature to the Gauss-Newton model, and measure the remaining step."""
    # The curvature is taken at the residual that a Gauss-Newton step would leave. At a minimum that
    # is the actual residual. On the wall of a narrow valley the actual one would swamp the result.
    residual = local.residual + first.change
    curvature, variance = criterion.curvature_and_variance(x, local, residual, first.influence)
    if region.constraint is not None:
        curvature += region.constraint_curvature(x, gradient(local), first.scale, first.active)
    is_usable = jnp.isfinite(curvature) & ~first.active & ~first.active[:, None]
    curvature = jnp.where(is_usable, curvature, 0)
    hessian = jnp.eye(len(first.values)) + matmul(matmul(first.to_x, curvature), first.to_x.T)
    values, vectors = eigh(hessian)
    reflected = jnp.maximum(jnp.abs(values), epsilon() ** 0.5)
    newton = matvec(vectors, vecmat(first.descent, vectors) / reflected)

    # Along curvature c < 0 the model loses half the criterion's value at distance √(value / -c).
    def escape_length(c: Array) -> Array:
        return jnp.sqrt(jnp.abs(local.value) / positive_or_one(-c))

    noise = 100 * epsilon() ** 0.5  # in an eigenvalue, of which the Gauss-Newton part is one
    is_saddle = (values[0] < -noise) & criterion.knows_curvature
    escape = jnp.where(is_saddle, first.step(vectors[:, 0]) * escape_length(values[0]), 0)
    if region.constraint is None and criterion.knows_curvature:
        # A parameter with no first-order effect, such as σ at zero in a model of σ².
        own_curvature = diagonal(curvature)
        escape += jnp.where(
            jnp.all(local.root == 0, axis=0) & (own_curvature < 0), escape_length(own_curvature), 0
        )

    # Both the Newton and the Gauss-Newton step must be short. Where the criterion flattens towards
    # an asymptote, the Newton step stays finite while the standard errors grow without limit, and
    # only the Gauss-Newton step shows that this is no minimum.
    spread = jnp.sqrt(variance)
    longer = jnp.maximum(jnp.abs(first.step(newton)), jnp.abs(first.step(first.descent)))
    is_rounding_error = within_rounding(x, local.root, first.change)
    optimality = jnp.where(is_rounding_error, 0, in_standard_errors(longer, spread))
    return SecondOrder(
        hessian=hessian,
        newton=newton,
        escape=escape,
        spread=spread,
        optimality=jnp.maximum(optimality, local.pending),
        is_flat=(jnp.abs(values[0]) <= noise) & criterion.knows_curvature,
    )


def predicted_decrease(first: FirstOrder, second: SecondOrder, step: Array) -> Array:
    """The decrease in the criterion that the model predicts for a step in x."""
    whitened = _nonzero_values(first) * matvec(first.right, first.scale * step)
    return jnp.sum(whitened * (first.descent - matvec(second.hessian, whitened) / 2))


def _nonzero_values(first: FirstOrder) -> Array:
    return jnp.where(first.inverse_values > 0, first.values, 0)


def _damped(first: FirstOrder, damping: AnyArray) -> Array:
    """The Levenberg-Marquardt step for one damping, or for each in a column."""
    return first.descent * first.values**2 / (first.values**2 + damping)


def shortest_step(first: FirstOrder, decrease: Array) -> Array:
    """The shortest step for which the Gauss-Newton model promises this decrease, or NaN."""
    dampings = jnp.asarray(np.append(_DAMPINGS, np.nan), float)  # the last, if no other will do
    steps = _damped(first, dampings[:, None])
    is_enough = jnp.sum(steps * (first.descent - steps / 2), axis=1) >= decrease
    return first.step(_damped(first, dampings[jnp.argmax(is_enough | jnp.isnan(dampings))]))


def step_within(first: FirstOrder, second: SecondOrder, radius: Array) -> Array:
    """The step of scaled length at most `radius` with the largest predicted decrease.

    The candidates are Newton's step, Levenberg-Marquardt steps for a range of dampings, which
    cost next to nothing given the decomposition, and the Gauss-Newton direction taken as far as
    allowed, for where the curvature is negative.
    """
    damped = _damped(first, _DAMPINGS)
    candidates = jnp.vstack([second.newton, damped, first.descent * _MAX_MULTIPLE])
    share = jnp.minimum(1, radius / positive_or_one(norm(candidates * first.inverse_values, 1)))
    curved = share[:, None] * matmul(candidates, second.hessian) / 2
    best = jnp.argmax(share * jnp.sum(candidates * (first.descent - curved), axis=1))
    return first.step(share[best] * candidates[best])
