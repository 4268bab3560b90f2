"""The set in which parameters are sought: a box, and smooth equality constraints."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from gmmjax._numerics.arrays import epsilon, norm, positive_or_one
from gmmjax._numerics.linalg import inverse, left_inverse, svd
from gmmjax._tracing.programs import Program

_PROJECTION_STEPS = 60


class Region(eqx.Module):
    """lower ≤ x ≤ upper and h(x) = 0. Equal bounds hold a coordinate still.

    Wherever a method takes `scale`, distances are measured in the coordinates `scale * x`.
    """

    lower: Array | None = None  # both bounds are arrays, or both are None
    upper: Array | None = None
    constraint: Program | None = None

    @property
    def is_everything(self) -> bool:
        return self.lower is None and self.constraint is None

    @property
    def restrictions(self) -> int:
        """The number of equality constraints."""
        return 0 if self.constraint is None else self.constraint.output_size

    def violation(self, x: Array) -> Array:
        assert self.constraint is not None
        return self.constraint(x)[0]

    def normals(self, x: Array) -> Array:
        return jax.jacfwd(self.violation)(x)

    def clip(self, x: Array) -> Array:
        return x if self.lower is None else jnp.clip(x, self.lower, self.upper)

    def on_bound(self, x: Array) -> Array:
        if self.lower is None or self.upper is None:
            return jnp.zeros(x.shape, bool)
        return (x <= self.lower) | (x >= self.upper)

    def _dual_normals(self, x: Array, scale: Array, held: Array) -> Array:
        """The r × k matrix whose row j is the shortest move that raises h_j by one."""
        weight = jnp.where(held, 0, 1 / scale)
        return left_inverse((self.normals(x) * weight).T) * weight

    def satisfied(self, x: Array, scale: Array, roundings: float = 2**16) -> Array:
        """Whether h(x) = 0. `project` aims far closer, so its result passes at any nearby scale."""
        if self.constraint is None:
            return jnp.array(True)
        size = norm(self.normals(x) / scale, axis=1) * norm(scale * x)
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
            return ~self.satisfied(state[0], scale, 64) & (state[2] < _PROJECTION_STEPS)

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

    def bending(self, x: Array, gradient: Array, scale: Array, active: Array) -> Array:
        """The curvature that following h(x) = 0 adds to a function with this gradient."""
        if self.constraint is None:
            return jnp.zeros((len(x), len(x)))
        multipliers = self._dual_normals(x, scale, active) @ gradient
        return -jax.hessian(lambda x: multipliers @ self.violation(x))(x)

    def basis(self, x: Array, scale: Array) -> Array:
        """Columns that span the tangent space of h(x) = 0, differentiable in x."""
        normals = self.normals(x)
        scale, anchor = lax.stop_gradient((scale, normals / scale))
        anchor = anchor / positive_or_one(norm(anchor, axis=1))[:, None]
        _, _, right = svd(jnp.concatenate([anchor, jnp.zeros((len(x), len(x)))]))
        along = right[len(normals) :].T / scale[:, None]
        dual = self._dual_normals(lax.stop_gradient(x), scale, jnp.zeros(len(x), bool)).T
        return along - dual @ inverse(normals @ dual) @ normals @ along

    def conditions(self, x: Array, gradient: Array, scale: Array, active: Array) -> Array:
        """k equations that hold at a minimum over the region, given the active bounds.

        The Lagrange multipliers are solved out, and h(x) fills the equations that this frees.
        """
        if self.constraint is not None:
            anchor = lax.stop_gradient(self._dual_normals(x, scale, active))
            normals = self.normals(x)
            gradient = gradient - inverse(anchor @ normals.T) @ anchor @ gradient @ normals
            gradient = gradient + scale**2 * (self.violation(x) @ anchor)
        if self.lower is None or self.upper is None:
            return gradient
        bound = jnp.where(x <= self.lower, self.lower, self.upper)
        return jnp.where(active, scale**2 * (x - jnp.where(active, bound, 0)), gradient)
