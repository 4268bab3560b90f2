"""Empirical likelihood, exponential tilting and the rest of the Cressie-Read family."""

import math
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from gmmjax._covariance.capabilities import check_tilting
from gmmjax._errors import InputError, Status
from gmmjax._estimators.base import PLAIN_ERRORS, register_as_subclass
from gmmjax._estimators.continuous import Continuous, Descent
from gmmjax._estimators.gel.dual import Dual
from gmmjax._estimators.gel.profile import Profile, TiltedLikelihood
from gmmjax._moments.base import Moments
from gmmjax._moments.kinds import prepared
from gmmjax._numerics.arrays import epsilon, positive_or_one, replace
from gmmjax._numerics.linalg import whitener
from gmmjax._problem import Estimate, Problem, Screen
from gmmjax._solvers.criterion import Solution, first_failure, follow
from gmmjax._solvers.saddle import SaddleFunction
from gmmjax._typing import ErrorForm

# Outside the convex hull the criterion is infinite and shows no way in. A ridge on λ makes it
# finite, and as the ridge shrinks its minimum moves to where the hull is nearest to zero.
# The problem without a ridge is tried again after each.
_RIDGES = (0.0, 1e-1, 0.0, 1e-3, 0.0, 1e-5, 0.0, 1e-8, 0.0)

_NAMES = {
    -1.0: "Empirical likelihood",
    -0.5: "Minimum Hellinger distance",
    0.0: "Exponential tilting",
}


class Tilting(Continuous):
    """The base of the Cressie-Read family and of ETEL, which reweight the observations."""

    gamma: float = eqx.field(static=True, converter=float)

    profile: ClassVar[type[Profile]] = Profile

    def __check_init__(self) -> None:
        if not math.isfinite(self.gamma):
            raise InputError(f"`gamma` must be a finite number, not {self.gamma}.")

    @property
    def label(self) -> str:
        return _NAMES.get(self.gamma, f"Cressie-Read estimator with γ = {self.gamma:g}")

    @property
    def test_name(self) -> str:
        return "Likelihood-ratio test"

    @property
    def has_positive_probabilities(self) -> bool:
        return self.gamma <= 0

    @property
    def errors(self) -> tuple[ErrorForm, ...]:
        return ("efficient", *(form for form in PLAIN_ERRORS if form != "efficient"), "many")

    def describe_weight(self, problem: Problem) -> str:
        return (
            f"implied probabilities on {problem.cov.sampling.unit_name}, which also weight G and S"
        )

    def bind(self, problem: Problem) -> Self:
        check_tilting(problem.cov)
        return self

    def criterion(self, problem: Problem, screen: Screen) -> Profile:
        units = prepared(problem.cov.sampling.units(problem.moments), len(problem.start))
        dual = Dual.of(units, screen, self.gamma, problem.moments.nobs)
        return self.profile(dual, jnp.zeros(units.count))

    def _likelihood_ratios(self, problem: Problem, theta: Array) -> tuple[Array, Array, Array]:
        """Whether zero is inside the hull, the likelihood ratio if so, and its continuation.

        The continuation is n (4 - log(1 - ḡ'S⁻¹ḡ)). Its second term is the likelihood ratio for the
        mean of a normal sample. Its first puts it above the ratios of ET and the Hellinger
        distance, which stay below 2n and 4n up to the edge of the hull.
        """
        problem, screen = self._at(problem, theta)
        profile = self.criterion(problem, screen)
        (multipliers, is_inside), units = profile.dual.solve_or_zero(theta), profile.dual.units
        whitened = whitener(units.gram(theta) / units.nobs, screen.keep) @ units.mean(theta)
        continuation = units.nobs * (4 - jnp.log(jnp.maximum(1 - whitened @ whitened, epsilon())))
        return is_inside, 2 * profile.outer(theta, multipliers), continuation

    def objective(self, problem: Problem, theta: Array) -> Array:
        """The likelihood ratio. Where it is infinite, it has the continuation's derivatives."""
        is_inside, ratio, continuation = self._likelihood_ratios(problem, theta)
        return jnp.where(is_inside, ratio, continuation + jnp.inf)

    def finite_objective(self, problem: Problem, theta: Array) -> Array:
        """`objective`, continued to where it is infinite."""
        # EL's ratio grows without limit towards the edge, so the lesser of the two is continuous.
        is_inside, ratio, continuation = self._likelihood_ratios(problem, theta)
        return jnp.where(is_inside & (ratio < continuation), ratio, continuation)

    def saddle_function(self, problem: Problem, screen: Screen) -> SaddleFunction | None:
        return self.criterion(problem, screen).dual

    def minimise(self, problem: Problem, start: Array, root: Array, screen: Screen) -> Solution:
        start, guess = self.head_start(problem, start, root, screen)
        criterion = replace(self.criterion(problem, screen), guess=guess)
        units, ridges = criterion.dual.units, jnp.array(_RIDGES)

        def attempt(state: tuple[Array, Solution]) -> tuple[Array, Solution]:
            index, old = state
            scale = lax.cond(
                ridges[index] > 0, lambda: units.mean_square(start), lambda: jnp.zeros(units.count)
            )
            dual = replace(criterion.dual, ridge=ridges[index] * units.nobs * scale)
            new = problem.minimise(replace(criterion, dual=dual), old.x)
            return index + 1, new._replace(steps=old.steps + new.steps)

        def unfinished(state: tuple[Array, Solution]) -> Array:
            index, solution = state
            outside = (solution.status == Status.NOT_FINITE) & (index < len(ridges))
            return (index % 2 == 0) | outside

        blank = problem.solver.blank(start, criterion)
        _, solution = lax.while_loop(unfinished, attempt, (jnp.array(0), blank))
        outside = (solution.status == Status.NOT_FINITE, Status.OUTSIDE_CONVEX_HULL)
        return solution._replace(status=first_failure(outside, otherwise=solution.status))

    def gradient_variance(self, problem: Problem, estimate: Estimate, directions: Array) -> Array:
        """The implied probabilities take the regression out of the Jacobian, and the gradient is
        D'λ. The limit theory puts -S⁻¹ḡ for λ, but with many moments λ is much the longer, so the
        variance is scaled up by the ratio of their squares. That tends to one, and is one for CUE.
        """
        assert estimate.multipliers is not None
        criterion, theta = self.criterion(problem, estimate.screen), estimate.theta
        gram, nobs = criterion.dual.units.gram(theta), problem.moments.nobs
        root = whitener(gram + criterion.dual.penalty, estimate.keep)
        mass = criterion.gradient_scale(theta, estimate.multipliers)
        weighted = root.T @ root @ estimate.jacobian @ directions * (mass * nobs)
        first_order_square = jnp.sum((nobs * root @ estimate.mean) ** 2)
        penalised_gram = gram + criterion.dual.penalty
        multiplier_square = estimate.multipliers @ penalised_gram @ estimate.multipliers
        inflation = jnp.where(
            first_order_square > epsilon(),
            multiplier_square / positive_or_one(first_order_square),
            1,
        )
        return inflation * weighted.T @ gram @ weighted

    def with_weight_from_last_step(self, estimate: Estimate) -> Estimate | None:
        """The solver's factor of Ω serves only under exponential tilting, where Ω is a multiple of
        S."""
        return replace(estimate, root=estimate.solution.factor) if self.gamma == 0 else None

    def estimate(self, problem: Problem, searched: Descent) -> Estimate:
        problem, screen = self.tuned(problem, searched.preliminary), searched.preliminary.screen
        criterion = self.criterion(problem, screen)
        theta, multipliers = follow(criterion, problem.region, searched.solution)
        dual = criterion.dual

        def term(block: Moments, mass: Array) -> tuple[Array, Array]:
            tilt = dual.terms(block, mass, theta, multipliers)[1]
            return tilt.sum(), block.sums_and_jacobian(theta, tilt)[1]

        mass, jacobian = dual.units.total(term)
        # Means over units become means over observations.
        factor = dual.units.nobs / problem.moments.nobs / mass
        moment_cov = factor * dual.tilted_gram(theta, multipliers)
        return Estimate(
            theta=theta,
            mean=problem.moments.mean(theta),
            jacobian=factor * jacobian,
            moment_cov=moment_cov,
            root=whitener(screen.filled(moment_cov), screen.keep),
            screen=screen,
            statistic=2 * criterion.outer(theta, multipliers),
            cov=problem.cov,
            solution=searched.solution,
            multipliers=multipliers,
            probabilities=dual.probabilities(theta, multipliers),
        )


class CressieRead(Tilting):
    """Generalised empirical likelihood: minimise over θ the maximum over λ of Σ ρ(λ'g_i(θ)), with
    ρ(v) = (1 - (1 + γv)^((γ+1)/γ)) / (γ + 1) (Newey and Smith, 2004).

    The implied probabilities are proportional to (1 + γλ'g_i)^(1/γ). For γ > 0 some can be
    negative. `j_test` is the likelihood ratio 2 Σ ρ.

    Args:
        gamma: -1 for empirical likelihood, -1/2 for the Hellinger distance, 0 for exponential
            tilting and 1 for CUE.

    Example:
        >>> import gmmjax as gj, numpy as np
        >>> data = np.array([[1.0, 4.0], [2.0, 6.0], [0.0, 5.0], [9.0, 1.0]])
        >>> result = gj.fit(lambda mean, x: x - mean, data, 0, method=gj.CressieRead(1))
        >>> print(f"{result.params:.3f}")
        3.664
    """


class EL(Tilting):
    """Empirical likelihood: maximise Σ log p_i subject to Σ p_i g_i(θ) = 0 (Qin and Lawless, 1994).

    Example:
        >>> import gmmjax as gj, numpy as np
        >>> data = np.array([[1.0, 4.0], [2.0, 6.0], [0.0, 5.0], [9.0, 1.0]])
        >>> result = gj.fit(lambda mean, x: x - mean, data, 0, method=gj.EL())
        >>> print(np.allclose(result.probabilities @ data, result.params))
        True
    """

    def __init__(self) -> None:
        self.gamma = -1.0


class ET(Tilting):
    """Exponential tilting: minimise Σ p_i log p_i subject to Σ p_i g_i(θ) = 0 (Kitamura and
    Stutzer, 1997; Imbens, Spady and Johnson, 1998).

    Example:
        >>> import gmmjax as gj, numpy as np
        >>> data = np.array([[1.0, 4.0], [2.0, 6.0], [0.0, 5.0], [9.0, 1.0]])
        >>> result = gj.fit(lambda mean, x: x - mean, data, 0, method=gj.ET())
        >>> print(np.allclose(result.probabilities @ data, result.params))
        True
    """

    def __init__(self) -> None:
        self.gamma = 0.0


class ETEL(Tilting):
    """Exponentially tilted empirical likelihood: maximise Σ log p_i(θ), with the probabilities of
    exponential tilting (Schennach, 2007). `j_test` is -2 Σ log(n p_i).

    Example:
        >>> import gmmjax as gj, numpy as np
        >>> data = np.array([[1.0, 4.0], [2.0, 6.0], [0.0, 5.0], [9.0, 1.0]])
        >>> result = gj.fit(lambda mean, x: x - mean, data, 0, method=gj.ETEL())
        >>> print(np.isclose(result.j_test.stat, -2 * np.log(4 * result.probabilities).sum()))
        True
    """

    profile: ClassVar[type[Profile]] = TiltedLikelihood

    def __init__(self) -> None:
        self.gamma = 0.0

    @property
    def label(self) -> str:
        return "Exponentially tilted empirical likelihood"

    def slopes(self, problem: Problem, screen: Screen) -> None:
        """ETEL is no saddle-point problem: its θ does not minimise what its λ maximises."""


register_as_subclass(CressieRead, EL, ET, ETEL)
