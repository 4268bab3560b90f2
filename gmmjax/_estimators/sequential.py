"""Estimation in stages, each with its own block of moments and of parameters (Hansen, 2007).

Each stage is an ordinary fit to a part of the stacked moments, under a covariance that includes
the earlier stages' sampling error. Together they solve A ḡ(θ) = 0 for a block-diagonal A, so the
usual sandwich with that selection matrix gives the corrected standard errors.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag

from gmmjax._covariance.base import Covariance, combine
from gmmjax._covariance.capabilities import inverse_root
from gmmjax._covariance.sampling import Sampling
from gmmjax._errors import InputError, Status
from gmmjax._estimators import degeneracy, just_identified, weight_matrices
from gmmjax._estimators.base import InStages, Method
from gmmjax._estimators.gmm import Stepwise, TwoWeights, describe
from gmmjax._estimators.quadratic import overidentification
from gmmjax._estimators.steps import Path
from gmmjax._moments.base import Moments
from gmmjax._numerics.arrays import diagonal, positive_or_one, replace
from gmmjax._numerics.linalg import independent, left_inverse
from gmmjax._problem import Estimate, Problem, Screen
from gmmjax._solvers.criterion import code, first_failure
from gmmjax._solvers.region import Region
from gmmjax._typing import PyTree


class Part(Moments):
    """One stage's moments as a function of its parameters: a slice of `source`, from moment
    `first`, with the parameters `before` and `after` held fixed."""

    source: Moments
    before: Array
    after: Array
    first: int = eqx.field(static=True)

    def all_parameters(self, theta: Array) -> Array:
        return jnp.concatenate([self.before, theta, self.after])

    def row_data(self) -> dict[str, PyTree]:
        return self.source.row_data()

    def with_rows(self, data: dict[str, PyTree], rows: int) -> Self:
        source = self.source.with_rows(data, rows)
        return replace(
            self, source=source, weights=source.weights, frequency=source.frequency, rows=rows
        )

    def contributions(self, theta: Array) -> Array:
        return self.source.contributions(self.all_parameters(theta))[
            self.first : self.first + self.count
        ]

    def sums(self, theta: Array, weights: Array) -> Array:
        return self.source.sums(self.all_parameters(theta), weights)[
            self.first : self.first + self.count
        ]


def _part(source: Moments, rows: slice, before: Array, after: Array) -> Part:
    return Part(
        source=source,
        before=before,
        after=after,
        first=rows.start,
        count=rows.stop - rows.start,
        **source.weighting(),
        rows=source.rows,
        dependence=source.dependence,
        block_rows=source.block_rows,
        in_place=source.in_place,
    )


class Corrected(Covariance):
    """The covariance of a stage's moments at estimated earlier parameters: B S B', where
    B = [-G₂₁ (A₁G₁₁)⁻¹ A₁, I] and A₁ is the earlier stages' `selection`."""

    base: Covariance
    selection: Array

    def _through_this_stage(self, part: Moments, theta: Array) -> tuple[Moments, Array]:
        """The moments and the parameters of this stage together with all the earlier ones."""
        assert isinstance(part, Part)
        moments = _part(part.source, slice(0, part.first + part.count), jnp.zeros(0), part.after)
        return moments, jnp.concatenate([part.before, theta])

    def estimate(self, moments: Moments, theta: Array, times: Array | None = None) -> Array:
        stack, parameters = self._through_this_stage(moments, theta)
        size, count = self.selection.shape
        jacobian = stack.mean_and_jacobian(parameters)[1][:, :size]
        effect = jacobian[count:] @ left_inverse(self.selection @ jacobian[:count]) @ self.selection
        correction = jnp.concatenate([-effect, jnp.eye(moments.count)], axis=1)
        return combine(times, correction @ self.base.estimate(stack, parameters) @ correction.T)

    def tuned(self, moments: Moments, theta: Array, keep: Array, unit_free: bool) -> Self:
        keep = jnp.concatenate([jnp.ones(self.selection.shape[1], bool), keep])
        return replace(
            self, base=self.base.tuned(*self._through_this_stage(moments, theta), keep, unit_free)
        )

    @property
    def sampling(self) -> Sampling:
        return self.base.sampling

    @property
    def is_definite(self) -> bool:
        return self.base.is_definite

    def max_rank(self, moments: Moments) -> tuple[int, str]:
        return self.base.max_rank(moments)

    def describe(self) -> str:
        return self.base.describe()


class _StageFit(NamedTuple):
    path: Path | None
    theta: Array
    selection: Array
    screen: Screen
    statistic: Array
    root: Array  # of the efficient weight


def _test_only_stage(problem: Problem, usable: Array) -> _StageFit:
    """A stage without parameters, which only tests its moments."""
    moments, no_parameters = problem.moments, problem.start
    cov = problem.cov.tuned(moments, no_parameters, usable, True)
    moment_cov = cov.estimate(moments, no_parameters)
    # A moment that the earlier stages fit exactly is left with rounding error for a variance.
    varies = diagonal(moment_cov) > jnp.finfo(no_parameters.dtype).eps ** 0.6 * moments.mean_square(
        no_parameters
    )
    keep = degeneracy.without_collinear(problem, no_parameters, Screen.of(usable & varies)).keep
    keep &= independent(moment_cov, keep) | (not cov.is_definite)
    root, selection = inverse_root(cov, moment_cov, keep), jnp.zeros((0, moments.count))
    whitened = root @ moments.mean(no_parameters)
    return _StageFit(
        None, no_parameters, selection, Screen.of(keep), moments.nobs * whitened @ whitened, root
    )


def _estimate_stage(method: Method, problem: Problem, path: Path) -> _StageFit:
    estimate = just_identified.estimate(method, problem, path)
    root = (
        jnp.diag(1 / estimate.row_scale)
        if just_identified.solves_equations(problem)
        else estimate.root
    )
    selection = problem.influence(estimate.theta, estimate.jacobian, root)
    # Any scale gives the same estimate. This one frees the rows of the parameters' units.
    selection /= positive_or_one(jnp.abs(selection) @ estimate.row_scale)[:, None]
    efficient = estimate.root if method.is_efficient else estimate.efficient_root
    return _StageFit(
        path, estimate.theta, selection, estimate.screen, estimate.statistic, efficient
    )


class Sequential(InStages):
    """Fit each block of parameters to its own block of moments, with the earlier blocks fixed.

    Attributes:
        methods: Each stage's estimator.
        sizes: Each stage's number of free parameters.
        counts: Each stage's number of moments.
        instrumented: Whether each stage has instruments, and so begins with 2SLS.
    """

    methods: tuple[Stepwise, ...]
    sizes: tuple[int, ...] = eqx.field(static=True)
    counts: tuple[int, ...] = eqx.field(static=True)
    instrumented: tuple[bool, ...] = eqx.field(static=True)

    @property
    def label(self) -> str:
        return "Sequential GMM"

    @property
    def has_estimated_weight(self) -> bool:
        stages = zip(self.methods, self.counts, self.sizes, strict=True)
        return any(
            count > size > 0 and (method.is_efficient or isinstance(method, TwoWeights))
            for method, count, size in stages
        )

    @property
    def stages(self) -> tuple[tuple[int, bool], ...]:
        parts = zip(self.methods, self.counts, self.sizes, strict=True)
        return tuple((size, method.is_efficient or count == size) for method, count, size in parts)

    def describe_weight(self, problem: Problem) -> str:
        def describe_stage(i: int) -> str:
            if self.counts[i] == self.sizes[i]:
                return "solves its equations"
            return f"is {self.methods[i].label}" if self.sizes[i] else "is only tested"

        stages = "; ".join(f"stage {i + 1} {describe_stage(i)}" for i in range(len(self.sizes)))
        return f"{stages}. An estimated weight allows for the earlier stages"

    def objective(self, problem: Problem, theta: Array) -> Array:
        raise InputError(f"{self.label} has no single criterion. Use a Wald test or the bootstrap.")

    def _stage_slices(self, i: int) -> tuple[slice, slice]:
        """The moments and the parameters of a stage."""
        first, low = sum(self.counts[:i]), sum(self.sizes[:i])
        return slice(first, first + self.counts[i]), slice(low, low + self.sizes[i])

    def _stage_problem(self, problem: Problem, i: int, earlier: list[_StageFit]) -> Problem:
        (rows, columns), region = self._stage_slices(i), problem.region
        before = jnp.concatenate([jnp.zeros(0), *(stage.theta for stage in earlier)])
        moments = _part(
            problem.moments, rows, before, lax.stop_gradient(problem.start[columns.stop :])
        )
        cov = problem.cov
        if len(before):
            cov = Corrected(cov, block_diag(*(stage.selection for stage in earlier)))
        if region.lower is not None and region.upper is not None:
            region = Region(region.lower[columns], region.upper[columns])
        solver = problem.solver.for_part(columns)
        start = jnp.asarray(problem.start[columns])
        return Problem(
            moments, cov, region, start, solver, handles_degeneracy=problem.handles_degeneracy
        )

    def _fit_stages(
        self, problem: Problem, path_of: Callable[[int, Method, Problem], Path]
    ) -> list[_StageFit]:
        """Fit the stages in order. `path_of` runs a stage's search, or looks up its result."""
        if problem.region.constraint is not None or problem.moments.count != sum(self.counts):
            raise InputError(
                f"{self.label} cannot be fitted again under a constraint or to fewer moments. Use "
                "a Wald test, or the stages' own tests in result.tests."
            )
        instruments = weight_matrices.instrument_matrix(problem.moments, problem.start)
        earlier: list[_StageFit] = []
        for i, method in enumerate(self.methods):
            part, rows = self._stage_problem(problem, i, earlier), self._stage_slices(i)[0]
            usable = jnp.ones(self.counts[i], bool)
            if self.instrumented[i] and instruments is not None:
                usable = independent(instruments[rows, rows])
                root = weight_matrices.two_stage_root(instruments[rows, rows], usable)
                method = method.with_instruments(root.T @ root)
            if self.sizes[i]:
                earlier.append(_estimate_stage(method, part, path_of(i, method, part)))
            else:
                earlier.append(_test_only_stage(part, usable))
        return earlier

    def _search_stages(self, problem: Problem) -> list[_StageFit]:
        return self._fit_stages(
            problem, lambda _, method, part: just_identified.search(method, part)
        )

    def approach(self, problem: Problem) -> Array:
        return jnp.concatenate([stage.theta for stage in self._search_stages(problem)])

    def search(self, problem: Problem) -> tuple[Path | None, ...]:
        return tuple(stage.path for stage in self._search_stages(problem))

    def estimate(self, problem: Problem, searched: tuple[Path, ...]) -> Estimate:
        stages = self._fit_stages(problem, lambda i, *_: searched[i])
        theta = jnp.concatenate([stage.theta for stage in stages])
        selection = block_diag(*(stage.selection for stage in stages))
        screen = _join_screens([stage.screen for stage in stages])
        path = _join_paths([path for path in searched if path is not None], screen)
        estimate = describe(problem, path, theta, selection)
        tests = tuple(
            (stage.statistic, stage.screen.keep.sum() - len(stage.theta)) for stage in stages
        )
        statistic, roots = _j_statistic(problem, estimate), tuple(stage.root for stage in stages)
        return replace(estimate, statistic=statistic, stage_tests=tests, stage_roots=roots)


def _j_statistic(problem: Problem, estimate: Estimate) -> Array:
    """The J statistic of all the stages together.

    Stacked moments often have a singular S. It is replaced by an invertible matrix that agrees with
    it on the overidentifying restrictions.
    """
    jacobian, moment_cov = estimate.jacobian, estimate.moment_cov
    if estimate.cov.max_rank(problem.moments)[0] < problem.moments.count - problem.dimension:
        return jnp.array(jnp.nan)
    fitted = jacobian @ problem.influence(estimate.theta, jacobian, estimate.root)
    residual_maker = jnp.eye(len(fitted)) - fitted
    scaled = jacobian / estimate.row_scale[:, None]
    augmentation = jacobian / jnp.sqrt(positive_or_one(jnp.sum(scaled**2, axis=0)))
    root = inverse_root(
        estimate.cov,
        residual_maker @ moment_cov @ residual_maker.T + augmentation @ augmentation.T,
        estimate.keep,
    )
    return overidentification(problem, estimate.theta, estimate.mean, jacobian, root)


def _join_screens(screens: list[Screen]) -> Screen:
    """The stages' screens as one. It needs no repair, since `_j_statistic` augments S itself."""
    return Screen(
        keep=jnp.concatenate([screen.keep for screen in screens]),
        redundant=jnp.concatenate([screen.redundant for screen in screens]),
        exact=jnp.concatenate([screen.exact for screen in screens]),
        may_be_degenerate=jnp.stack([screen.may_be_degenerate for screen in screens]).any(),
        is_imprecise=jnp.stack([screen.is_imprecise for screen in screens]).any(),
    )


def _join_paths(paths: list[Path], screen: Screen) -> Path:
    """The stages' searches as one, with the first failure and the last stage's optima."""
    ends = [path.last for path in paths]
    solution = ends[-1]._replace(
        x=jnp.concatenate([end.x for end in ends]),
        spread=jnp.concatenate([end.spread for end in ends]),
        scale=jnp.concatenate([end.scale for end in ends]),
        active=jnp.concatenate([end.active for end in ends]),
        status=first_failure(*((end.status != Status.CONVERGED, end.status) for end in ends)),
        steps=code(sum(end.steps for end in ends)),
        optimality=jnp.max(jnp.stack([end.optimality for end in ends])),
        is_nonsmooth=jnp.any(jnp.stack([end.is_nonsmooth for end in ends])),
        is_coarse=jnp.any(jnp.stack([end.is_coarse for end in ends])),
    )
    if (optima := solution.optima) is not None:
        points = jnp.tile(solution.x, (len(optima.x), 1)).at[:, -len(ends[-1].x) :].set(optima.x)
        solution = solution._replace(optima=optima._replace(x=points))
    updates = jnp.sum(jnp.stack([path.updates for path in paths]))
    return Path(solution, solution, paths[-1].root, screen, updates)
