"""The specification tests of a dynamic panel, from a finished fit."""

from collections.abc import Callable

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import gmmjax as gj
from gmmjax._numerics import hotelling, least_squares
from gmmjax._numerics.arrays import is_traced, namespace, ranks
from gmmjax._numerics.host import known
from gmmjax._numerics.linalg import among, gram_root, gram_whitener
from gmmjax._typing import AnyArray, Scalar
from gmmjax.models._options import FitOptions
from gmmjax.models._panel.equations import differences
from gmmjax.models._panel.instruments import NONLINEAR_GROUP, STANDARD_GROUP
from gmmjax.models._panel.operators import shifted
from gmmjax.models._panel.prepared import PreparedPanel


def _free_directions(model: PreparedPanel, theta: AnyArray, options: FitOptions) -> AnyArray:
    """Columns that span the directions which any restrictions leave free. Some may be zero."""
    if not options.is_restricted:
        return model.directions
    slopes = np.eye(len(theta))[options.is_fixed(model.names)]
    if (constraint := options.constraint) is not None:

        def flat(theta: AnyArray) -> AnyArray:
            return ravel_pytree(constraint(dict(zip(model.names, theta, strict=True))))[0]

        constraint_slopes = known(jax.jit(jax.jacfwd(flat))(theta))
        slopes = namespace(constraint_slopes).concatenate([slopes, constraint_slopes])
    return model.directions @ least_squares.null_space(slopes @ model.directions)


def _sargan(model: PreparedPanel, theta: AnyArray, free: AnyArray) -> gj.TestResult:
    """Sargan's test: the one-step criterion of the linear moments over σ²."""
    slopes = model.cross[:, :-1]
    mean = model.cross[:, -1] - slopes @ theta
    step, value, rank = least_squares.least_quadratic(mean, -slopes @ free, model.root)
    return gj.TestResult(
        model.weights.sum() * value / model.error_variance(theta + free @ step),
        least_squares.rank_of(model.root) - rank,
        "the instruments are valid, and the errors are homoskedastic",
        name="Sargan's test",
    )


def _cluster_totals(values: AnyArray, model: PreparedPanel) -> AnyArray:
    """For each unit, the weighted sum of `values` over the units that it is not independent of."""
    if model.clusters is None:
        # A frequency stands for independent copies, and a sampling weight scales one unit.
        return values * model.weights if model.is_sampled else values
    values, count = values * model.weights, len(values)
    if not is_traced((values, model.clusters)):
        codes = ranks(np.asarray(model.clusters))
        return np.bincount(codes, values)[codes]
    codes = jax.numpy.unique(model.clusters, return_inverse=True, size=count)[1]
    return jax.ops.segment_sum(values, codes, count)[codes]


def _robust_terms(
    model: PreparedPanel, theta: AnyArray, products: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Robust estimates of the variance of Σ c_i, and of its covariance with the sum of the moments.
    `products` holds the c_i of `_serial_correlation`."""
    totals = _cluster_totals(products, model) * model.weights
    blocks = model.equations.blocks(model.units, totals)
    covariance = sum(total @ model.equations.moments(theta, block) for block, total in blocks)
    return products @ totals, covariance  # type: ignore[return-value]


def _classical_terms(model: PreparedPanel, earlier: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The variance of Σ c_i and its covariance with the sum of the moments, if the errors are as
    the first weight assumes. `earlier` holds the lagged differenced residuals."""
    equations, variance = model.equations, model.error_variance(model.start)
    own, shared = equations.differenced_error_covariances(model.settings.first_weight)
    blocks = equations.blocks(model.units, earlier * model.weights[:, None])
    covariance = sum(
        equations.instrumented(values @ shared * equations.has_rows(block.usable), block).sum(0)
        for block, values in blocks
    )
    return variance * model.weights @ (earlier @ own * earlier).sum(axis=1), variance * covariance


def _serial_correlation(
    model: PreparedPanel,
    theta: AnyArray,
    variance_of: Callable[[AnyArray], AnyArray],
    influence: AnyArray,
    is_classical: bool,
) -> dict[str, gj.TestResult]:
    """Arellano and Bond's (1991) tests of serial correlation. Let c_i be the unit's sum of products
    of differenced residuals and their lags, and -q the derivative of Σ c_i through the later
    residual. The variance of Σ c_i is then var(Σ c_i) - 2 q' cov(θ̂, Σ c_i) + q'Vq.

    Args:
        variance_of: From q to q'Vq.
    """
    equations, units, weights = model.equations, model.units, model.weights
    changes = differences(equations.residuals(theta, units), units.usable)
    xp, count = namespace((changes, influence)), equations.periods
    differencing = differences(np.eye(count), np.ones(count))
    tests = {}
    for order in range(1, model.settings.ar_tests + 1):
        if order > 2 and order > count - 2 - model.first_period:  # no unit has such a pair
            break
        earlier = shifted(changes, order, 0.0) * units.usable[:, 1:] * units.usable[:, :-1]
        products = (changes * earlier).sum(axis=1)
        if is_classical:
            products_variance, covariance = _classical_terms(model, earlier)
        else:
            products_variance, covariance = _robust_terms(model, theta, products)
        lagged_weights = earlier @ differencing.T * weights[:, None]
        slope = xp.concatenate(
            [
                xp.einsum("nkt,nt->k", units.x, lagged_weights),
                equations.deterministic @ lagged_weights.sum(axis=0),
            ]
        )
        variance = (
            products_variance
            - 2 * slope @ influence @ covariance / weights.sum()
            + variance_of(slope)
        )
        tests[f"ar{order}"] = gj.TestResult(
            weights @ products / xp.sqrt(xp.where(variance > 0, variance, np.nan)),
            None,
            f"the differenced errors have no correlation at lag {order}",
            name=f"Arellano-Bond AR({order}) test",
            distribution="normal",
        )
    return tests


def _testable_groups(model: PreparedPanel) -> dict[str, np.ndarray]:
    """A mask of the moments in each group that can be tested, because the model is identified
    without it."""
    groups = model.moment_groups
    members = {"levels": [group.kind == "levels" for group in groups]}
    for group in groups:
        if group.kind == "gmm":  # with the same variable's instruments for the equation in levels
            members[str(group)] = [other.variable == group.variable for other in groups]
    for group in (STANDARD_GROUP, NONLINEAR_GROUP):
        members[str(group)] = [other == group for other in groups]
    return {
        name: np.array(flags)
        for name, flags in members.items()
        if any(flags) and flags.count(False) >= len(model.names)
    }


def _efficient_root(result: gj.Result, model: PreparedPanel, jacobian: AnyArray) -> AnyArray:
    """The root of the weight that a second step would use.

    It leaves out thin moments. Adding G (G'W₁G)⁻¹G' to S changes no criterion's minimum (Rao,
    1971), and gives S an inverse where some moments hold exactly.
    """
    diagnostics = result.diagnostics
    cov, thin, redundant = known((result.moment_cov, diagnostics.thin, diagnostics.redundant))
    augmentation = gram_whitener(jacobian.T @ model.first_weight() @ jacobian) @ jacobian.T
    return gram_whitener(among(cov + augmentation.T @ augmentation, ~(thin | redundant)))


def _differences_in_hansen(
    model: PreparedPanel, mean: AnyArray, jacobian: AnyArray, root: AnyArray, cov_df: Scalar | None
) -> dict[str, gj.TestResult]:
    """The difference-in-Hansen test of each group of moments. Giving each tested moment a free mean
    is the same as leaving it out, and weighting the others by the inverse of their block of S."""
    xp, tests = namespace((mean, jacobian, root)), {}
    count = root.any(axis=1).sum()
    mean, jacobian, identity = root @ mean, root @ jacobian, np.eye(len(root))
    _, j_with, rank = least_squares.least_quadratic(mean, jacobian, identity)
    for group, is_tested in _testable_groups(model).items():
        shifts = root[:, is_tested]
        if model.mixing is not None:
            is_integer = np.ones(is_tested.sum(), bool)
            shifts = least_squares.span(root @ model.mixing[:, is_tested], 1.0, is_integer).basis
        with_free_means = xp.concatenate([jacobian, shifts], axis=1)
        _, j_without, wider_rank = least_squares.least_quadratic(mean, with_free_means, identity)
        units, df, df_denominator = model.weights.sum(), wider_rank - rank, None
        stat = units * (j_with - j_without)
        if cov_df is not None:
            factor, df_left = hotelling.conditioned(cov_df, units * j_without, count - wider_rank)
            stat, df_denominator = hotelling.f_form(stat / factor, df, df_left)
        tests[f"hansen:{group}"] = gj.TestResult(
            stat,
            df,
            "these moments hold, given that the others do",
            name=f"Difference in Hansen, {group}",
            df_denominator=df_denominator,
        )
    return tests


def all_tests(
    result: gj.Result,
    model: PreparedPanel,
    options: FitOptions,
    vcov_in_directions: Callable[[AnyArray], AnyArray],
    *,
    is_efficient: bool,
    is_classical: bool,
) -> dict[str, gj.TestResult]:
    """Sargan's test, the tests of serial correlation and the difference-in-Hansen tests.

    Args:
        vcov_in_directions: From some directions, one in each column, to the covariance of the
            estimate's coordinates in them.
        is_classical: Whether the fit's standard errors assume the first weight to be efficient.
    """
    fields = result.estimates, result.vcov, result.mean_moments, result.jacobian, result.weight
    theta, vcov, mean, jacobian, weight = known(fields)
    xp = namespace(fields)
    free = _free_directions(model, theta, options)
    theta = xp.where(known(result.converged), theta, np.nan)
    jacobian, root = jacobian @ free, gram_root(weight)
    influence = -free @ least_squares.sensitivity(jacobian, root)
    axes: AnyArray = np.eye(len(theta))
    if model.is_ill_conditioned and xp is np and result.converged:
        # The terms of q'Vq would cancel to nothing but rounding error.
        axes = free[:, free.any(axis=0)]
        vcov = vcov_in_directions(axes)

    def variance_of(slope: AnyArray) -> AnyArray:
        return (slope @ axes) @ vcov @ (slope @ axes)

    tests = {"sargan": _sargan(model, theta, free)}
    tests |= _serial_correlation(model, theta, variance_of, influence, is_classical)
    efficient_root = root if is_efficient else _efficient_root(result, model, jacobian)
    mean = xp.where(xp.isnan(known(result.j_test.stat)), np.nan, mean)
    cov_df = known(result.diagnostics.cov_df)
    return tests | _differences_in_hansen(model, mean, jacobian, efficient_root, cov_df)
