"""Measurements of how a fit went."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from gmmjax._covariance.cluster import Cluster
from gmmjax._covariance.hac import HAC
from gmmjax._numerics.arrays import norm, positive_or_one
from gmmjax._numerics.linalg import reciprocal, svd
from gmmjax._problem import Estimate, Problem


class Diagnostics(eqx.Module):
    """How a fit went. Vectors follow `Result.names` or `Result.moment_names`.

    Attributes:
        steps: The solver's steps, over all stages.
        optimality: The last Newton step that was measured, in standard errors.
        rank: The rank of the Jacobian, with that of any constraints.
        condition: The condition number of the Jacobian, free of units.
        unidentified: The parameters that can move without changing the mean moments.
        at_bound: The parameters that lie on a bound.
        redundant: The moments that were left out as combinations of earlier ones.
        repaired: Whether a covariance matrix was made positive semidefinite.
        has_std_errors: Whether standard errors are defined for this kind of fit.
        dropped: The number of rows dropped for missing values.
        updates: How often the weight was estimated.
        next_step: After two-step GMM, how far one more step would move, in standard errors.
        kappa: After `LIML`, the κ of the k-class.
        bandwidth: Under `HAC`, the bandwidth behind `Result.moment_cov`.
        clusters: Under `Cluster`, their number in each dimension.
        stopping_rule: After a search from many starts, whether Andrews' (1997) rule is met.
    """

    _: dataclasses.KW_ONLY
    steps: Any
    optimality: Any
    rank: Any
    condition: Any
    unidentified: Any
    at_bound: Any
    redundant: Any
    repaired: Any
    has_std_errors: Any
    dropped: Any = 0
    updates: Any = None
    next_step: Any = None
    kappa: Any = None
    bandwidth: Any = None
    clusters: Any = None
    stopping_rule: Any = None


def identification(problem: Problem, estimate: Estimate, root: Array) -> dict[str, Array]:
    """The rank of the Jacobian, and the parameters that its null space involves.

    The Jacobian must have full rank both when freed of units and as the weight sees it.
    """
    jacobian = jnp.where(estimate.keep[:, None], estimate.jacobian, 0)
    matrices = [jacobian / estimate.row_scale[:, None], root @ estimate.jacobian]
    found = []
    for matrix in matrices:
        scale = positive_or_one(norm(matrix, axis=0))
        matrix = matrix / scale
        if problem.region.constraint is not None:
            normals = problem.region.normals(estimate.theta) / scale
            normals /= positive_or_one(norm(normals, axis=1))[:, None]
            matrix = jnp.concatenate([matrix, normals])
        _, values, right = svd(matrix)
        live = reciprocal(values) > 0
        found.append((live.sum(), 1 - live @ right**2 > 1e-4, values[0] / values[-1]))
    (rank, involved, condition), (weighted_rank, weighted_involved, _) = found
    return {
        "rank": jnp.minimum(rank, weighted_rank),
        "condition": condition,
        "unidentified": jnp.where(rank <= weighted_rank, involved, weighted_involved),
    }


def of_covariance(problem: Problem, estimate: Estimate) -> dict[str, Array]:
    if isinstance(estimate.cov, HAC):
        return {"bandwidth": estimate.cov.width}
    if isinstance(estimate.cov, Cluster):
        return {"clusters": estimate.cov.counts(problem.moments)}
    return {}
