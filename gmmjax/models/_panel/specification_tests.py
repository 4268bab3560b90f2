"""The specification tests of a dynamic panel, from a finished fit."""

from typing import Any

import jax
import numpy as np

import gmmjax as gj
from gmmjax.models import _linalg
from gmmjax.models._checks import is_traced, known, namespace
from gmmjax.models._panel.equations import differences
from gmmjax.models._panel.grid import shifted
from gmmjax.models._panel.instruments import NONLINEAR_GROUP, STANDARD_GROUP
from gmmjax.models._panel.model import Model


def _sargan(model: Model, theta: Any, free: Any) -> gj.TestResult:
    """The first step's criterion over σ², for the linear moments."""
    slopes = model.cross[:, :-1]
    mean = model.cross[:, -1] - slopes @ theta
    step, value, rank = _linalg.least_quadratic(mean, -slopes @ free, model.inverse)
    return gj.TestResult(
        model.weights.sum() * value / model.error_variance(theta + free @ step),
        (model.inverse.diagonal() > 0).sum() - rank,
        "the instruments are valid, and the errors are homoskedastic",
        name="Sargan's test",
    )


def _cluster_totals(values: Any, model: Model) -> Any:
    """For each unit, the sum of `values` over the units that it is not independent of."""
    if model.clusters is None:
        return values
    values, count = values * model.weights, len(values)
    if not is_traced((values, model.clusters)):
        codes = np.unique(model.clusters, return_inverse=True)[1]
        return np.bincount(codes, values)[codes]
    codes = jax.numpy.unique(model.clusters, return_inverse=True, size=count)[1]
    return jax.ops.segment_sum(values, codes, count)[codes]


def _serial_correlation(model: Model, theta: Any, vcov: Any, influence: Any) -> dict[str, Any]:
    """Arellano and Bond's (1991) tests. With c_i the unit's sum of products of differenced
    residuals and -q its derivative through the later one, the variance of Σ c_i is
    Σ c_i² - 2 q' cov(θ̂, Σ c_i) + q'Vq."""
    equations, units, weights = model.equations, model.units, model.weights
    changes = differences(equations.residuals(theta, units), units.usable)
    xp, count = namespace(changes, vcov), equations.periods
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


def _groups(model: Model) -> dict[str, np.ndarray]:
    """The sets of moments that are tested, where enough are left without them."""
    groups = [z.group for z in model.equations.instruments]
    own = np.array(groups + [NONLINEAR_GROUP] * (len(model.moment_names) - len(groups)))
    found = {"levels": np.char.startswith(own, "levels(")}
    for group in dict.fromkeys(g for g in groups if g.startswith("gmm(")):
        found[group] = (own == group) | (own == f"levels{group.removeprefix('gmm')}")
    found |= {group: own == group for group in (STANDARD_GROUP, NONLINEAR_GROUP)}
    return {k: v for k, v in found.items() if v.any() and (~v).sum() >= len(model.names)}


def _differences_in_hansen(model: Model, mean: Any, jacobian: Any, weight: Any) -> dict[str, Any]:
    """Giving each suspect moment a free mean is the same as leaving it out and weighting the
    others by the inverse of their block of S."""
    xp, tests = namespace(mean, jacobian, weight), {}
    _, full, rank = _linalg.least_quadratic(mean, jacobian, weight)
    for group, suspect in _groups(model).items():
        widened = xp.concatenate([jacobian, np.eye(len(suspect))[:, suspect]], axis=1)
        _, rest, wider = _linalg.least_quadratic(mean, widened, weight)
        tests[f"hansen:{group}"] = gj.TestResult(
            model.weights.sum() * (full - rest),
            wider - rank,
            "these moments hold, given that the others do",
            name=f"Difference in Hansen, {group}",
        )
    return tests


def of_result(
    result: gj.Result, model: Model, *, is_efficient: bool, is_restricted: bool
) -> dict[str, gj.TestResult]:
    fields = result.estimates, result.vcov, result.mean_moments, result.jacobian, result.weight
    theta, vcov, mean, jacobian, weight = known(fields)
    xp = namespace(fields)
    theta = xp.where(known(result.converged), theta, np.nan)
    # The columns of the covariance span the directions that any restrictions leave free.
    free = vcov if is_restricted else np.eye(len(theta))
    jacobian = jacobian @ free
    influence = -free @ _linalg.inverse(jacobian.T @ weight @ jacobian) @ jacobian.T @ weight
    tests = {"sargan": _sargan(model, theta, free)}
    tests |= _serial_correlation(model, theta, vcov, influence)
    efficient = weight if is_efficient else _linalg.inverse(known(result.moment_cov))
    mean = xp.where(xp.isnan(known(result.j_test.stat)), np.nan, mean)
    return tests | _differences_in_hansen(model, mean, jacobian, efficient)
