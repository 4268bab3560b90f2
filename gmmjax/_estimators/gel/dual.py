"""The inner problem of the EL family: for given moments, maximise L(λ) = Σ w_i ρ(λ'g_i).

The notation follows Newey and Smith (2004). With v = λ'g, the unnormalised implied probability is
π = -ρ'(v) and the curvature is d = -ρ''(v), both 1 at v = 0. Then ∂L/∂λ = -Σ w π g and
∂²L/∂λ∂λ' = -Ω, where Ω = Σ w d g g'.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gmmjax._moments.base import Moments
from gmmjax._moments.kinds import evaluated
from gmmjax._numerics.arrays import all_finite, epsilon, replace, tolerances, vecmat
from gmmjax._numerics.implicit import implicit_root
from gmmjax._numerics.linalg import whitener
from gmmjax._problem import Screen
from gmmjax._solvers.saddle import Curvatures

_MAX_STEPS = 100  # Newton steps in λ
_MAX_HALVINGS = 40  # of one step, in the line search
_SUFFICIENT_GAIN = 0.1  # Armijo's share of the predicted gain (Boyd and Vandenberghe, 2004, 9.2)


def cressie_read(gamma: float, v: Array) -> tuple[Array, Array, Array]:
    """ρ(v) = (1 - (1 + γv)^((γ+1)/γ)) / (γ + 1), with π and d. They are NaN outside the domain.

    For γ > 0 the power is continued to 1 + γv < 0 as an absolute value. That keeps ρ concave and
    lets probabilities be negative, as they can be for CUE, which is γ = 1.
    """
    if gamma == 0:
        tilt = jnp.exp(v)
        return 1 - tilt, tilt, tilt
    if gamma == 1:
        return -v - v * v / 2, 1 + v, jnp.ones_like(v)
    base = 1 + gamma * v
    logarithm = jnp.log1p(gamma * v) if gamma < 0 else jnp.log(jnp.abs(base))
    if gamma == -1:
        return logarithm, 1 / base, 1 / base**2
    curvature = jnp.exp((1 / gamma - 1) * logarithm)
    return -jnp.expm1((1 + 1 / gamma) * logarithm) / (1 + gamma), curvature * base, curvature


class Iterate(NamedTuple):
    """L near a point λ."""

    multipliers: Array
    value: Array
    step: Array  # the Newton step in λ
    root: Array  # of Ω⁻¹
    decrement: Array  # twice the gain that the step predicts; NaN if L has no maximum
    mass: Array  # Σ w π
    steps: Array


class Dual(eqx.Module):
    """L(θ, λ), less a penalty Σ ridge_j λ_j² / 2 that gives it a maximum at every θ.

    Moments that hold exactly add the penalty |F'λ|² / 2, where F is the screen's augmentation
    scaled to a sum. It is to L what adding FF' to S is to GMM, and it is zero at the estimate.
    """

    units: Moments
    keep: Array
    ridge: Array
    gamma: float = eqx.field(static=True)
    augmentation: Array | None = None

    @classmethod
    def of(cls, units: Moments, screen: Screen, gamma: float, nobs: Array) -> "Dual":
        """The problem without a ridge, for units that hold this many observations."""
        augmentation = (
            None if screen.repair is None else jnp.sqrt(nobs) * screen.repair.augmentation
        )
        return cls(units, screen.keep, jnp.zeros(units.count), gamma, augmentation)

    @property
    def penalty(self) -> Array:
        """The matrix of both penalties."""
        ridge = jnp.diag(self.ridge)
        if self.augmentation is None:
            return ridge
        return ridge + self.augmentation @ self.augmentation.T

    def penalty_gradient(self, multipliers: Array) -> Array:
        """The gradient of the penalties in λ, which is `penalty @ multipliers`."""
        gradient = self.ridge * multipliers
        if self.augmentation is None:
            return gradient
        return gradient + self.augmentation @ (multipliers @ self.augmentation)

    def terms(self, block: Moments, mass: Array, theta: Array, multipliers: Array) -> list[Array]:
        """w ρ, w π and w d for each row of a block."""
        v = jnp.where(mass > 0, block.combined(theta, multipliers), 0)
        return [mass * term for term in cressie_read(self.gamma, v)]

    def value(self, theta: Array, multipliers: Array) -> Array:
        total = self.units.total(lambda b, mass: self.terms(b, mass, theta, multipliers)[0].sum())
        return total - self.penalty_gradient(multipliers) @ multipliers / 2

    def score(self, theta: Array, multipliers: Array) -> Array:
        """∂L/∂λ, with λ_j = 0 in place of the equation for a redundant moment."""

        def term(block: Moments, mass: Array) -> Array:
            return block.sums(theta, self.terms(block, mass, theta, multipliers * self.keep)[1])

        sums = self.units.total(term) + self.penalty_gradient(multipliers * self.keep)
        return -jnp.where(self.keep, sums, multipliers)

    def slopes(self, theta: Array, multipliers: Array) -> tuple[Array, Array]:
        """∂L/∂θ and ∂L/∂λ, which are NaN outside the domain of L."""

        def term(block: Moments, mass: Array) -> tuple[Array, Array]:
            def value(x: Array) -> tuple[Array, Array]:
                gain, tilt, _ = self.terms(block, mass, x, multipliers)
                return gain.sum(), tilt

            # Reverse mode would give ∂L/∂λ too, but by transposing the moments.
            in_theta, tilt = jax.grad(value, has_aux=True)(theta)
            is_inside = (self.gamma >= 0) | jnp.all(tilt >= 0)
            return in_theta, -block.sums(theta, tilt) * jnp.where(is_inside, 1, jnp.nan)

        in_theta, in_multipliers = self.units.total(term)
        return in_theta, in_multipliers - self.penalty_gradient(multipliers)

    def derivatives(self, theta: Array, multipliers: Array) -> tuple[Array, Array, Array]:
        """Σ w π ∂g/∂θ', then -∂²L/∂λ∂θ' and -∂²L/∂θ∂θ'."""

        def term(block: Moments, mass: Array) -> tuple[Array, Array, Array]:
            _, tilt, curvature = self.terms(block, mass, theta, multipliers)
            _, jacobian = block.sums_and_jacobian(theta, tilt)
            slopes = jax.jacfwd(lambda t: block.combined(t, multipliers))(theta).T
            reweighting = jax.vmap(lambda w: block.sums(theta, w), out_axes=1)(slopes * curvature)
            second = (slopes * curvature) @ slopes.T + block.curvature(theta, multipliers, tilt)
            return jacobian, jacobian + reweighting, second

        return self.units.total(term)

    def curvatures(self, theta: Array, multipliers: Array) -> Curvatures:
        jacobian, cross, second = self.derivatives(theta, multipliers)
        return Curvatures(-vecmat(multipliers, jacobian), -cross, -second)

    def tilted_gram(self, theta: Array, multipliers: Array) -> Array:
        """Σ w π g g'."""

        def term(block: Moments, mass: Array) -> Array:
            values = block.contributions(theta)
            return (values * self.terms(block, mass, theta, multipliers)[1]) @ values.T

        return self.units.total(term)

    def probabilities(self, theta: Array, multipliers: Array) -> Array:
        tilts = self.units.collect(lambda b: self.terms(b, b.mass, theta, multipliers)[1])
        return self.units.shares(tilts)

    def _newton(self, units: Moments, theta: Array, multipliers: Array, steps: Array) -> Iterate:
        """Evaluate L at λ, with its Newton step."""

        def term(block: Moments, mass: Array) -> tuple[Array, ...]:
            gain, tilt, curvature = self.terms(block, mass, theta, multipliers)
            scaled = block.contributions(theta) * jnp.sqrt(curvature)
            no_gain = jnp.sum((gain <= 0) & (mass > 0))
            return gain.sum(), tilt.sum(), block.sums(theta, tilt), scaled @ scaled.T, no_gain

        value, mass, sums, gram, rows_without_gain = units.total(term)
        root = whitener(gram + self.penalty, self.keep)
        whitened = root @ (sums + self.penalty_gradient(multipliers))
        # If λ'g < 0 in every row, a plane separates the moments from zero.
        is_separated = rows_without_gain == 0
        is_unpenalised = jnp.all(self.penalty_gradient(multipliers) == 0)
        is_outside_hull = is_separated & is_unpenalised & (self.gamma <= 0)
        decrement = jnp.where(is_outside_hull, jnp.nan, whitened @ whitened)
        value -= self.penalty_gradient(multipliers) @ multipliers / 2
        return Iterate(
            multipliers=multipliers,
            value=value,
            step=-whitened @ root,
            root=root,
            decrement=decrement,
            mass=mass,
            steps=steps + 1,
        )

    def _step_length(self, theta: Array, old: Iterate) -> Array:
        """The longest of 1, 1/2, 1/4, ... at which the step gains enough, or zero."""
        rounding = 64 * epsilon() * (jnp.abs(old.mass) + jnp.abs(old.value))

        def is_enough(length: Array) -> Array:
            gain = self.value(theta, old.multipliers + length * old.step) - old.value
            return gain >= _SUFFICIENT_GAIN * length * old.decrement - rounding

        def one_by_one() -> Array:
            # Skip a step that cannot gain, or under `vmap` the whole batch would wait while it is
            # halved.
            can_gain = all_finite(old.step) & jnp.any(old.step != 0)
            length, accepted = lax.while_loop(
                lambda search: ~search[1] & (search[0] > 0.5**_MAX_HALVINGS),
                lambda search: (search[0] / 2, is_enough(search[0] / 2)),
                (jnp.where(can_gain, 2.0, 0.0), jnp.array(False)),
            )
            return jnp.where(accepted, length, 0)

        def all_at_once() -> Array:
            lengths = jnp.asarray(0.5 ** np.arange(_MAX_HALVINGS + 1), float)
            return jnp.max(jnp.where(jax.vmap(is_enough)(lengths), lengths, 0))

        # A GPU would wait for the host after each trial.
        return lax.platform_dependent(cpu=one_by_one, default=all_at_once)

    def maximise(self, theta: Array, guess: Array, tolerance: Array | float) -> Iterate:
        """Damped Newton steps from λ = 0, the first towards `guess`, until the decrement for each
        unit of mass is below `tolerance`. The last step is measured but not taken."""
        units = evaluated(self.units, theta)
        at_theta = replace(self, units=units)
        min_tolerance = (tolerances().converged / 10) ** 2 / units.nobs
        tolerance = jnp.maximum(tolerance, min_tolerance)

        def advance(state: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
            old = state[0]
            length = at_theta._step_length(theta, old)
            accepted = length > 0
            moved = old.multipliers + jnp.where(accepted, length * old.step, 0)
            new = self._newton(units, theta, moved, old.steps)
            is_small = new.decrement <= jnp.abs(new.mass) * epsilon() ** 0.75
            at_rounding = is_small & (new.decrement >= old.decrement / 2) & (old.steps > 0)
            finished = (new.decrement <= tolerance * jnp.abs(new.mass)) | at_rounding
            has_failed = (~accepted & (old.steps > 0)) | (new.steps >= _MAX_STEPS)
            new = new._replace(decrement=jnp.where(has_failed & ~finished, jnp.nan, new.decrement))
            return new, finished | jnp.isnan(new.decrement)

        zero, count = jnp.zeros(()), len(guess)
        origin = Iterate(
            multipliers=jnp.zeros(count),
            value=zero,
            step=guess,
            root=jnp.zeros((count, count)),
            decrement=zero,
            mass=units.nobs,
            steps=jnp.array(0),
        )
        return lax.while_loop(lambda state: ~state[1], advance, (origin, jnp.array(False)))[0]

    def _maximiser(self, theta: Array) -> Array:
        dual, point = lax.stop_gradient((self, theta))
        last = dual.maximise(point, jnp.zeros(len(self.keep)), 0.0)
        return jnp.where(jnp.isnan(last.decrement), jnp.nan, last.multipliers + last.step)

    def _with_derivatives(self, theta: Array, multipliers: Array) -> Array:
        return implicit_root(lambda x, args: args[0].score(args[1], x), multipliers, (self, theta))

    def solve(self, theta: Array) -> Array:
        """λ(θ), differentiable in θ and the data. NaN if L has no maximum."""
        return self._with_derivatives(theta, self._maximiser(theta))

    def solve_or_zero(self, theta: Array) -> tuple[Array, Array]:
        """λ(θ) as from `solve`, and whether L has a maximum.

        If it has none, λ is zero with finite derivatives, so that an unused branch of a `where`
        puts no NaN in a gradient.
        """
        multipliers = self._maximiser(theta)
        exists = all_finite(multipliers)
        return self._with_derivatives(theta, jnp.where(exists, multipliers, 0)), exists
