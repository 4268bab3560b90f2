"""The specification tests of a dynamic panel, from a finished fit."""

import jax
import numpy as np

import gmmjax as gj
from gmmjax._numerics import least_squares
from gmmjax._numerics.arrays import is_traced, namespace
from gmmjax._numerics.host import known
from gmmjax._numerics.linalg import gram_root, gram_whitener
from gmmjax._typing import AnyArray
from gmmjax.models._panel.equations import differences
from gmmjax.models._panel.instruments import NONLINEAR_GROUP, STANDARD_GROUP
from gmmjax.models._panel.operators import shifted
from gmmjax.models._panel.prepared import PreparedPanel


def _sargan(model: PreparedPanel, theta: AnyArray, free: AnyArray) -> gj.TestResult:
    """The first step's criterion over σ², for the linear moments."""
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
    """For each unit, the sum of `values` over the units that it is not independent of."""
    if model.clusters is None:
        return values
    values, count = values * model.weights, len(values)
    if not is_traced((values, model.clusters)):
        codes = np.unique(model.clusters, return_inverse=True)[1]
        return np.bincount(codes, values)[codes]
    codes = jax.numpy.unique(model.clusters, return_inverse=True, size=count)[1]
    return jax.ops.segment_sum(values, codes, count)[codes]


def _serial_correlation(
    model: PreparedPanel, theta: AnyArray, vcov: AnyArray, influence: AnyArray
) -> dict[str, gj.TestResult]:
    """Arellano and Bond's (1991) tests. With c_i the unit's sum of products of differenced
    residuals and -q its derivative through the later one, the variance of Σ c_i is
    Σ c_i² - 2 q' cov(θ̂, Σ c_i) + q'Vq."""
    equations, units, weights = model.equations, model.units, model.weights
    changes = differences(equations.residuals(theta, units), units.usable)
    xp, count = namespace((changes, vcov)), equations.periods
    differencing = differences(np.eye(count), np.ones(count))
    earlier = [shifted(changes, order, 0.0) for order in (1, 2)]
    products = [(changes * lagged).sum(axis=1) for lagged in earlier]
    totals = xp.stack([_cluster_totals(own, model) * weights for own in products], axis=1)
    blocks = equations.blocks(units, totals)
    covariances = sum(total.T @ equations.moments(theta, block) for block, total in blocks)
    tests = {}
    for j, (lagged, own) in enumerate(zip(earlier, products, strict=True)):
        pull = (lagged * units.usable[:, 1:] * units.usable[:, :-1]) @ differencing.T
        pull = pull * weights[:, None]
        slope = xp.concatenate(
            [xp.einsum("nkt,nt->k", units.x, pull), equations.deterministic @ pull.sum(axis=0)]
        )
        shared = slope @ influence @ covariances[j] / weights.sum()  # type: ignore[index]
        variance = own @ totals[:, j] - 2 * shared + slope @ vcov @ slope
        tests[f"ar{j + 1}"] = gj.TestResult(
            weights @ own / xp.sqrt(xp.where(variance > 0, variance, np.nan)),
            None,
            f"the differenced errors have no correlation at lag {j + 1}",
            name=f"Arellano-Bond AR({j + 1}) test",
            distribution="normal",
        )
    return tests


def _groups(model: PreparedPanel) -> dict[str, np.ndarray]:
    """The sets of moments that are tested, where enough are left without them."""
    groups = model.moment_groups
    suspects = {"levels": [group.kind == "levels" for group in groups]}
    for group in groups:
        if group.kind == "gmm":  # with the same variable's instruments for the equation in levels
            suspects[str(group)] = [other.variable == group.variable for other in groups]
    for group in (STANDARD_GROUP, NONLINEAR_GROUP):
        suspects[str(group)] = [other == group for other in groups]
    return {
        name: np.array(flags)
        for name, flags in suspects.items()
        if any(flags) and flags.count(False) >= len(model.names)
    }


def _differences_in_hansen(
    model: PreparedPanel, mean: AnyArray, jacobian: AnyArray, root: AnyArray
) -> dict[str, gj.TestResult]:
    """Giving each suspect moment a free mean is the same as leaving it out and weighting the
    others by the inverse of their block of S."""
    xp, tests = namespace((mean, jacobian, root)), {}
    _, full, rank = least_squares.least_quadratic(mean, jacobian, root)
    for group, suspect in _groups(model).items():
        widened = xp.concatenate([jacobian, np.eye(len(suspect))[:, suspect]], axis=1)
        _, rest, wider = least_squares.least_quadratic(mean, widened, root)
        tests[f"hansen:{group}"] = gj.TestResult(
            model.weights.sum() * (full - rest),
            wider - rank,
            "these moments hold, given that the others do",
            name=f"Difference in Hansen, {group}",
        )
    return tests


def of_result(
    result: gj.Result, model: PreparedPanel, *, is_efficient: bool, is_restricted: bool
) -> dict[str, gj.TestResult]:
    fields = result.estimates, result.vcov, result.mean_moments, result.jacobian, result.weight
    theta, vcov, mean, jacobian, weight = known(fields)
    xp = namespace(fields)
    theta = xp.where(known(result.converged), theta, np.nan)
    # The columns of the covariance span the directions that any restrictions leave free.
    free = vcov if is_restricted else np.eye(len(theta))
    jacobian = jacobian @ free
    root = gram_root(weight)
    influence = -free @ least_squares.sensitivity(jacobian, root)
    tests = {"sargan": _sargan(model, theta, free)}
    tests |= _serial_correlation(model, theta, vcov, influence)
    efficient_root = root if is_efficient else gram_whitener(known(result.moment_cov))
    mean = xp.where(xp.isnan(known(result.j_test.stat)), np.nan, mean)
    return tests | _differences_in_hansen(model, mean, jacobian, efficient_root)
