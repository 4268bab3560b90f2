"""The forms of the parameters' covariance matrix."""

import jax
import jax.numpy as jnp
from jax import Array

from gmmjax._numerics.linalg import inverse
from gmmjax._problem import Estimate, Problem
from gmmjax._typing import ErrorForm

DESCRIPTIONS: dict[ErrorForm, str] = {
    "sandwich": "sandwich: the last weight, with G and S at the estimate",
    "efficient": "efficient: (G'S⁻¹G)⁻¹/n, with G and S at the estimate",
    "weight": "(G'WG)⁻¹/n, with the last weight",
    "windmeijer": "Windmeijer's correction for the estimated weight",
    "misspecification": "robust to misspecification, from the first-order conditions",
}


def sandwich(problem: Problem, theta: Array, jacobian: Array, root: Array, cov: Array) -> Array:
    """(G'WG)⁻¹ G'W S W G (G'WG)⁻¹ / n."""
    influence = problem.influence(theta, jacobian, root)
    return influence @ cov @ influence.T / problem.moments.nobs


def from_weight(problem: Problem, estimate: Estimate, root: Array, is_filled: bool) -> Array:
    """(G'WG)⁻¹ / n. `is_filled` says that W is the screen's efficient weight."""
    influence = problem.whitened_influence(estimate.theta, root @ estimate.jacobian)
    vcov = influence @ influence.T
    if is_filled and estimate.screen.repair is not None:
        # The filler is in the weight but is no part of the moments' variance.
        filled = influence @ root @ estimate.screen.repair.filler
        vcov -= filled @ filled.T
    return vcov / problem.moments.nobs


def windmeijer(problem: Problem, estimate: Estimate) -> Array:
    """Windmeijer's (2005) V₂ + D V₂ + V₂ D' + D V₁ D', where D = M (∂S/∂θ) W ḡ is the effect of
    the first step on the second. At an iterated estimate it is (I - D)⁻¹ V₂ (I - D)⁻¹'."""
    moments, root, cov = problem.moments, estimate.root, estimate.cov
    first = estimate.theta if estimate.first_step is None else estimate.first_step
    if estimate.first_step is not None:
        cov = problem.cov.tuned(moments, first, estimate.keep, unit_free=False)
    pull = root.T @ (root @ estimate.mean)
    change = jax.jacfwd(lambda theta: cov.estimate(moments, theta, pull))(first)
    effect = problem.influence(estimate.theta, estimate.jacobian, root) @ change
    second = from_weight(problem, estimate, root, is_filled=True)
    if estimate.first_root is None:
        total = inverse(jnp.eye(len(first)) - effect)
        return total @ second @ total.T
    _, jacobian = moments.mean_and_jacobian(first)
    earlier = sandwich(problem, first, jacobian, estimate.first_root, cov.estimate(moments, first))
    return second + effect @ second + second @ effect.T + effect @ earlier @ effect.T
