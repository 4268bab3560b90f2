"""The forms of the parameters' covariance matrix."""

import jax
import jax.numpy as jnp
from jax import Array

from gmmjax._numerics.arrays import matmul
from gmmjax._numerics.linalg import inverse
from gmmjax._problem import Estimate, Problem
from gmmjax._typing import ErrorForm

DESCRIPTIONS: dict[ErrorForm, str] = {
    "sandwich": "sandwich: the last weight, with G and S at the estimate",
    "efficient": "efficient: (G'S⁻¹G)⁻¹/n, with G and S at the estimate",
    "weight": "(G'WG)⁻¹/n, with the last weight",
    "windmeijer": "Windmeijer's correction for the estimated weight",
    "misspecification": "robust to misspecification, from the first-order conditions",
    "many": "for many weak moments: H⁻¹ D'S⁻¹D H⁻¹/n, with H the criterion's Hessian",
}


def sandwich(problem: Problem, theta: Array, jacobian: Array, root: Array, cov: Array) -> Array:
    """(G'WG)⁻¹ G'W S W G (G'WG)⁻¹ / n."""
    influence = problem.influence(theta, jacobian, root)
    return matmul(matmul(influence, cov), influence.T) / problem.moments.nobs


def _whitened_variance(estimate: Estimate, root: Array, is_filled: bool) -> Array:
    """The variance of root √n ḡ, if root'root is the efficient weight. It is the identity, less the
    augmentation, which is in the weight but is no part of the moments' variance."""
    identity, repair = jnp.eye(len(root)), estimate.screen.repair
    if not is_filled or repair is None:
        return identity
    return identity - (root @ repair.augmentation) @ (root @ repair.augmentation).T


def from_weight(problem: Problem, estimate: Estimate, root: Array, is_filled: bool) -> Array:
    """(G'WG)⁻¹ / n. `is_filled` says that W is the screen's efficient weight."""
    influence = problem.whitened_influence(estimate.theta, matmul(root, estimate.jacobian))
    variance = _whitened_variance(estimate, root, is_filled)
    return matmul(matmul(influence, variance), influence.T) / problem.moments.nobs


def windmeijer(problem: Problem, estimate: Estimate) -> Array:
    """Windmeijer's (2005) V₂ + D V₂ + V₂ D' + D V₁ D', where D = M (∂S/∂θ) W ḡ is the effect of
    the first step on the second. At an iterated estimate it is (I - D)⁻¹ V₂ (I - D)⁻¹'.

    D is applied to the factors of V₂ and V₁. Applied to those matrices themselves, it would lose
    twice as many digits to nearly collinear regressors.
    """
    moments, root, cov = problem.moments, estimate.root, estimate.cov
    first = estimate.theta if estimate.first_step is None else estimate.first_step
    if estimate.first_step is not None:
        cov = problem.cov.tuned(moments, first, estimate.screen.varying, unit_free=False)
    pull = root.T @ (root @ estimate.mean)
    change = root @ jax.jacfwd(lambda theta: cov.estimate(moments, theta, pull))(first)
    # D is `influence` times `change`.
    influence = problem.whitened_influence(estimate.theta, matmul(root, estimate.jacobian))
    variance = _whitened_variance(estimate, root, is_filled=True)
    feedback = change @ influence
    if estimate.first_root is None:
        total = influence @ inverse(jnp.eye(len(root)) - feedback)
        return total @ variance @ total.T / moments.nobs
    _, jacobian = moments.mean_and_jacobian(first)
    carried = change @ problem.influence(first, jacobian, estimate.first_root)
    shared = feedback @ variance
    middle = variance + shared + shared.T + carried @ cov.estimate(moments, first) @ carried.T
    return influence @ middle @ influence.T / moments.nobs
