"""The set in which parameters are sought: a box, and smooth equality constraints."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from gmmjax._numerics.arrays import epsilon, norm, positive_or_one
from gmmjax._numerics.linalg import independent, inverse, left_inverse, svd
from gmmjax._tracing.programs import Program, trace
from gmmjax._typing import AnyArray

_MAX_PROJECTION_STEPS = 60  # Newton steps on h(x) = 0


def _inverse_on_independent(matrix: Array) -> Array:
    """Invert a matrix that is near the identity, apart from zeros for dependent constraints."""
    return inverse(matrix + jnp.diag(jnp.where(jnp.diagonal(matrix) == 0, 1.0, 0)))


class Region(eqx.Module):
    """lower ≤ x ≤ upper and h(x) = 0. Equal bounds fix a coordinate.

    Wherever a method takes `scale`, distances are measured in the coordinates `scale * x`.
    """

    lower: Array | None = None  # both bounds are arrays, or both are None
    upper: Array | None = None
    constraint: Program | None = None
    #: How many coordinates are padding, which fills x up to a standard size and has no effect.
    padding: AnyArray | int | None = None

    @property
    def is_unrestricted(self) -> bool:
        """Whether there are no bounds and no constraints."""
        return self.lower is None and self.constraint is None

    @property
    def restrictions(self) -> int:
        """The number of equality constraints, of which some may follow from the others."""
        return 0 if self.constraint is None else self.constraint.output_size

    def with_constraint(self, restriction: Program, like: Array) -> "Region":
        """The region in which these further equations hold. `like` has the shape of x."""

        def joined(x: Array) -> list[Array]:
            return [jnp.concatenate([self.violation(x), restriction(x)[0]])]

        both = restriction if self.constraint is None else trace(joined, [like], 1)[0]
        return Region(self.lower, self.upper, both)

    def violation(self, x: Array) -> Array:
        """h(x), which is zero where the constraints hold."""
        assert self.constraint is not None
        return self.constraint(x)[0]

    def _constraint_jacobian(self, x: Array) -> Array:
        return jax.jacfwd(self.violation)(x)

    def _independent_rows(self, normals: Array) -> Array:
        """The constraints that do not follow from earlier ones, whatever the parameters' units."""
        if len(normals) == 1:
            return jnp.any(normals != 0, axis=1)
        normals /= positive_or_one(jnp.max(jnp.abs(normals), axis=1))[:, None]
        normals /= positive_or_one(jnp.max(jnp.abs(normals), axis=0))
        return independent(normals @ normals.T)

    def normals(self, x: Array) -> Array:
        """∂h/∂x', with zeros for the constraints that follow from earlier ones."""
        normals = self._constraint_jacobian(x)
        return jnp.where(self._independent_rows(lax.stop_gradient(normals))[:, None], normals, 0)

    def binding(self, x: Array) -> Array:
        """The constraints that are linearly independent of earlier ones at x."""
        return self._independent_rows(lax.stop_gradient(self._constraint_jacobian(x)))

    def rank(self, x: Array) -> Array | int:
        """The number of directions that the constraints take away at x, or that are padding."""
        if self.padding is not None:
            return jnp.asarray(self.padding)
        return 0 if self.constraint is None else self.binding(x).sum()

    def clip(self, x: Array) -> Array:
        return x if self.lower is None else jnp.clip(x, self.lower, self.upper)

    def on_bound(self, x: Array) -> Array:
        if self.lower is None or self.upper is None:
            return jnp.zeros(x.shape, bool)
        return (x <= self.lower) | (x >= self.upper)

    def _dual_normals(self, x: Array, scale: Array, held: Array) -> Array:
        """The r × k matrix whose row j is the shortest move that raises h_j by one."""
        weight, normals = jnp.where(held, 0, 1 / scale), self.normals(x)
        duals = left_inverse((normals * weight).T) * weight
        return jnp.where(jnp.any(normals != 0, axis=1)[:, None], duals, 0)

    def satisfied(self, x: Array, scale: Array, roundings: float = 2**16) -> Array:
        """Whether h(x) = 0, to within this many rounding errors.

        `project` uses a far tighter tolerance, so its result passes at any nearby scale.
        """
        if self.constraint is None:
            return jnp.array(True)
        size = norm(self._constraint_jacobian(x) / scale, axis=1) * norm(scale * x)
        return jnp.all(jnp.abs(self.violation(x)) <= min(roundings * epsilon(), 1e-4) * size)

    def project(self, x: Array, scale: Array) -> Array:
        """A nearby point of the region, by Newton's method on h."""
        if self.constraint is None:
            return self.clip(x)

        def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, held, count = state
            moved = x - self.violation(x) @ self._dual_normals(x, scale, held)
            return self.clip(moved), held | (self.clip(moved) != moved), count + 1

        def unfinished(state: tuple[Array, Array, Array]) -> Array:
            return ~self.satisfied(state[0], scale, 64) & (state[2] < _MAX_PROJECTION_STEPS)

        return lax.while_loop(unfinished, step, (self.clip(x), self.clip(x) != x, jnp.array(0)))[0]

    def active(self, x: Array, gradient: Array, scale: Array) -> Array:
        """The coordinates that the gradient presses against a bound."""
        if self.lower is None or self.upper is None:
            return self.on_bound(x)
        if self.constraint is not None:
            multipliers = self._dual_normals(x, scale, self.on_bound(x)) @ gradient
            gradient = gradient - multipliers @ self.normals(x)
        return ((x <= self.lower) & (gradient >= 0)) | ((x >= self.upper) & (gradient <= 0))

    def along(self, x: Array, matrix: Array, scale: Array, active: Array) -> Array:
        """`matrix` times the projector on the directions in which x may move."""
        matrix = jnp.where(active, 0, matrix)
        if self.constraint is None:
            return matrix
        normals = jnp.where(active, 0, self.normals(x) / scale)
        return matrix - matrix @ normals.T @ (self._dual_normals(x, scale, active) * scale)

    def constraint_curvature(self, x: Array, gradient: Array, scale: Array, active: Array) -> Array:
        """The curvature that following h(x) = 0 adds to a function with this gradient."""
        if self.constraint is None:
            return jnp.zeros((len(x), len(x)))
        multipliers = self._dual_normals(x, scale, active) @ gradient
        return -jax.hessian(lambda x: multipliers @ self.violation(x))(x)

    def basis(self, x: Array, scale: Array) -> Array:
        """Columns that span the tangent space of h(x) = 0, differentiable in x. They come last,
        after a column of zeros for each direction that the constraints take away."""
        normals = self.normals(x)
        scale, frozen = lax.stop_gradient((scale, normals / scale))
        frozen = frozen / positive_or_one(norm(frozen, axis=1))[:, None]
        right = svd(jnp.concatenate([frozen, jnp.zeros((len(x), len(x)))])).right
        along = right.T * (jnp.arange(len(x)) >= self.rank(x)) / scale[:, None]
        dual = self._dual_normals(lax.stop_gradient(x), scale, jnp.zeros(len(x), bool)).T
        return along - dual @ _inverse_on_independent(normals @ dual) @ normals @ along

    def conditions(self, x: Array, gradient: Array, scale: Array, active: Array) -> Array:
        """k equations that hold at a minimum over the region, given the active bounds.

        The Lagrange multipliers are solved out, and h(x) fills the equations that this frees.
        """
        if self.constraint is not None:
            frozen = lax.stop_gradient(self._dual_normals(x, scale, active))
            normals = self.normals(x)
            gradient = (
                gradient - _inverse_on_independent(frozen @ normals.T) @ frozen @ gradient @ normals
            )
            gradient = gradient + scale**2 * (self.violation(x) @ frozen)
        if self.lower is None or self.upper is None:
            return gradient
        bound = jnp.where(x <= self.lower, self.lower, self.upper)
        return jnp.where(active, scale**2 * (x - jnp.where(active, bound, 0)), gradient)
