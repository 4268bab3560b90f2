"""Optimal instruments and the efficiency bound for E[u(θ) | x] = 0.

Without serial correlation in u, both need D(x) = E[∂u/∂θ' | x] and Ω(x) = E[uu' | x], which are
estimated on a basis b(x). D is a linear regression. Ω is written as a modified Cholesky factor
(Pourahmadi, 1999), which keeps it positive definite: each residual is regressed on the earlier ones
with slopes that are linear in b(x), and the variance of that regression's error is
exponential in b(x).
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._covariance.robust import Robust
from gmmjax._errors import IdentificationError, InputError, check_count
from gmmjax._fit import problem_setup
from gmmjax._fit.fit import fit
from gmmjax._inputs import outputs
from gmmjax._inputs.factors import factors_of
from gmmjax._inputs.parameters import Layout
from gmmjax._inputs.weights import Weights
from gmmjax._inputs.wrappers import Instrumented, WholeSample
from gmmjax._instruments import serial
from gmmjax._keywords import checks_keywords
from gmmjax._moments.kinds import InstrumentedMoments
from gmmjax._numerics.arrays import all_finite, epsilon, is_traced
from gmmjax._numerics.implicit import valid_if
from gmmjax._numerics.linalg import independent, whitener
from gmmjax._problem import Problem
from gmmjax._tracing import compiling
from gmmjax._typing import (
    ByParameter,
    Data,
    Instruments,
    Missing,
    MomentFunction,
    Observation,
    Params,
)


class _ConditionalMoments(NamedTuple):
    """D(x) and Ω(x), as coefficients on K basis terms, for q residuals and k parameters."""

    slopes: Array  # q × k × K, of D
    loadings: Array  # q × q × K, of the strictly lower triangle of the factor
    logs: Array  # q × K, of the log variances
    variances: Array  # q, their overall levels

    def whitened(self, basis: Array) -> tuple[Array, Array]:
        """R D and R at one point, where R'R = Ω⁻¹."""
        factor = jnp.eye(len(self.logs)) - self.loadings @ basis
        root = factor * jax.lax.rsqrt(self.variances * jnp.exp(self.logs @ basis))[:, None]
        return root @ (self.slopes @ basis), root


def _orthonormaliser(regressors: Array, mass: Array) -> Array:
    """The matrix that makes the regressors orthonormal, and turns collinear ones to zero."""
    gram = (regressors * mass) @ regressors.T / mass.sum()
    return whitener(gram, independent(gram))


def _regression(regressors: Array, outcomes: Array, mass: Array) -> Array:
    root = _orthonormaliser(regressors, mass)
    return (outcomes * mass) @ (root @ regressors).T @ root / mass.sum()


def _log_variance(basis: Array, squares: Array, mass: Array) -> Array:
    """Gamma regression of squares whose mean is one, shrunk by the weight of one observation."""
    root, nobs = _orthonormaliser(basis, mass), mass.sum()

    def score(slopes: Array, row: tuple[Array, Array]) -> Array:
        regressors, square = row
        return regressors * (1 - square * jnp.exp(-regressors @ slopes)) + slopes / nobs

    result = fit(score, ((root @ basis).T, squares), jnp.zeros(len(basis)), weights=mass)
    return valid_if(result.converged, result.estimates @ root)


def _inverse(information: Array) -> Array:
    root = whitener(information, jnp.ones(len(information), bool))
    return root.T @ root


@compiling.jit
def _estimate_conditional(
    problem: Problem, unchecked: tuple[Array, ...]
) -> tuple[_ConditionalMoments, Array]:
    """D(x) and Ω(x) at the problem's start, and the efficiency bound that they imply."""
    moments = problem.moments
    assert isinstance(moments, InstrumentedMoments)
    theta, mass = jnp.asarray(problem.start), moments.mass
    count = moments.equation[-1] + 1
    residuals, basis = moments.outputs(theta)
    basis = basis[: len(basis) // count]  # every equation has the same one
    derivatives = jax.jacfwd(lambda theta: moments.outputs(theta)[0])(theta)
    loadings, logs, variances = jnp.zeros((count, count, len(basis))), [], []
    for j, innovation in enumerate(residuals):
        if j:
            earlier = (residuals[:j, None] * basis).reshape(-1, moments.rows)
            coefficients = _regression(earlier, innovation, mass)
            loadings = loadings.at[j, :j].set(coefficients.reshape(j, -1))
            innovation = innovation - coefficients @ earlier
        variance = innovation**2 @ mass / moments.nobs
        varies = variance > epsilon() * (residuals[j] ** 2 @ mass) / moments.nobs
        variances.append(valid_if(varies, variance))
        logs.append(_log_variance(basis, innovation**2 / variance, mass))
    slopes = _regression(basis, derivatives.swapaxes(1, 2), mass)
    model = _ConditionalMoments(
        slopes=slopes, loadings=loadings, logs=jnp.stack(logs), variances=jnp.stack(variances)
    )
    model = valid_if(problem_setup.is_valid(problem, unchecked), model)
    whitened, _ = jax.vmap(model.whitened, in_axes=1)(basis)
    return model, _inverse(jnp.einsum("n,nqk,nql->kl", mass, whitened, whitened))


@compiling.jit_with("order")
def _estimate_serial(
    problem: Problem, unchecked: tuple[Array, ...], *, order: int
) -> tuple[serial.FilteredInstruments, Array]:
    """The instruments for moving-average residuals, and the efficiency bound that they imply."""
    assert isinstance(problem.moments, InstrumentedMoments)
    found = serial.estimate_instruments(problem.moments, jnp.asarray(problem.start), order)
    model, information = valid_if(problem_setup.is_valid(problem, unchecked), found)
    return model, _inverse(information)


class _InstrumentEstimate(NamedTuple):
    """The model of the optimal instruments, as estimated at a first estimate of θ."""

    model: _ConditionalMoments | serial.FilteredInstruments
    bound: Array  # the efficiency bound of the free parameters
    flat: Instrumented  # the residuals and the basis, each as one vector
    layout: Layout


def _estimate_instruments(
    moments: Instrumented | MomentFunction,
    data: Data,
    params: Params,
    basis: Instruments | None,
    *,
    weights: Weights | None,
    fixed: ByParameter | None,
    missing: Missing,
    ma_order: int,
) -> _InstrumentEstimate:
    order = check_count("ma_order", ma_order, least=0)
    residual = moments.residual if isinstance(moments, Instrumented) else moments
    terms = moments.instruments if basis is None and isinstance(moments, Instrumented) else basis
    if isinstance(residual, WholeSample) or isinstance(terms, WholeSample):
        raise InputError(
            "Optimal instruments need a residual of one observation, not a gj.WholeSample "
            "function. Fit with the basis itself as the instruments."
        )
    if not callable(residual) or terms is None:
        raise InputError(
            "Conditional moments need a residual and a basis. Pass gj.Instrumented(residual, "
            'instruments), or the residual function with basis=gj.spline_basis("x", data).'
        )

    def vector(observation: Observation) -> Array:
        values = outputs.evaluate_instruments(terms, observation)
        return outputs.as_vector(values, "z")[0]

    flat = Instrumented(lambda p, d: outputs.as_vector(residual(p, d), "u")[0], vector)
    given = problem_setup.read(
        flat, data, params, cov=Robust(), weights=weights, fixed=fixed, missing=missing
    )
    problem = given.problem
    if problem.moments.count >= problem.moments.rows:
        raise InputError(
            f"The basis gives {problem.moments.count} terms for {problem.moments.rows} "
            "observations. Use a lower degree or fewer knots."
        )
    model: _ConditionalMoments | serial.FilteredInstruments
    if not order:
        model, bound = _estimate_conditional(problem, given.sample.unchecked)
    elif problem.moments.weights is None:
        model, bound = _estimate_serial(problem, given.sample.unchecked, order=order)
    else:
        raise InputError(
            "`ma_order` needs a series without `weights`, and inside jit or vmap without "
            'missing="drop". Cut off the incomplete rows first.'
        )
    if not is_traced(bound) and not all_finite(bound):
        problem_setup.check_columns(given)
        if all_finite(*model):
            raise IdentificationError(
                "The basis does not identify the parameters: the residual's expected derivatives "
                "are collinear. Add variables to the basis, or use `fixed`."
            )
        raise IdentificationError(
            "The residual's conditional variance could not be estimated. Check that the "
            "residuals are finite at `params` and that none is a combination of the others, or "
            "use a smaller basis."
        )
    return _InstrumentEstimate(model=model, bound=bound, flat=flat, layout=given.layout)


class _OptimalMoments(eqx.Module):
    """The moments D(x)'Ω(x)⁻¹u(θ), named after the parameters."""

    source: Instrumented
    model: _ConditionalMoments
    names: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, params: Params, observation: Observation) -> dict[str, Array]:
        residuals, features, _, _ = factors_of(self.source, params, lambda *_: observation, [])
        features = features[: len(features) // len(residuals)]  # every equation has the same ones
        whitened, root = self.model.whitened(features)
        values = (root @ residuals) @ whitened
        return dict(zip(self.names, jnp.unstack(values), strict=True))


@checks_keywords
def optimal_instruments(
    moments: Instrumented | MomentFunction,
    data: Data,
    params: Params,
    *,
    basis: Instruments | None = None,
    weights: Weights | None = None,
    fixed: ByParameter | None = None,
    missing: Missing = "raise",
    ma_order: int = 0,
) -> MomentFunction | WholeSample:
    """The efficient moments D(x)'Ω(x)⁻¹u(θ) for E[u(θ) | x] = 0 (Newey, 1993).

    D = E[∂u/∂θ' | x] and Ω = E[uu' | x] are estimated by series regression at a first estimate.
    Their estimation does not change the limiting distribution, so `fit`'s standard errors apply.

    Args:
        moments: An `Instrumented`, or its residual function alone.
        params: A consistent estimate, such as that of a first `fit`.
        basis: Functions of x that span a constant, in any form that instruments take, such as
            `spline_basis`. The default is the instruments of `moments`. All equations share it,
            so every residual must have mean zero given all of it.
        weights: As in `fit`, like `fixed` and `missing`. Give the next fit the same ones.
        ma_order: For a time series, the last lag at which u is correlated with itself. Zero suits
            independent rows and martingale differences. Above it, the rows must be in time order,
            u must have mean zero given the basis in its own and all earlier rows, and its
            autocovariances must not depend on those. The moments are then Hansen's (1985): u is
            filtered forwards into white noise, whose derivatives are forecast from the basis and
            its lags.

    Returns:
        A moment function for `fit`, with one moment for each free parameter.

    Example:
        >>> import gmmjax as gj, numpy as np
        >>> x, e = np.random.default_rng(0).normal(size=(2, 500))
        >>> data = {"x": x, "y": 1 + np.exp(x) * e}
        >>> level = gj.Instrumented(lambda mean, d: d["y"] - mean, ["1", "x"])
        >>> best = gj.optimal_instruments(level, data, 1.0)
        >>> print(f"{gj.fit(best, data, 0.0).params:.1f}")
        1.0
    """
    estimate = _estimate_instruments(
        moments,
        data,
        params,
        basis,
        weights=weights,
        fixed=fixed,
        missing=missing,
        ma_order=ma_order,
    )
    names = tuple(estimate.layout.free_names)
    if isinstance(estimate.model, serial.FilteredInstruments):
        return WholeSample(serial.FilteredMoments(estimate.flat, estimate.model, names))
    return _OptimalMoments(estimate.flat, estimate.model, names)


@checks_keywords
def efficiency_bound(
    moments: Instrumented | MomentFunction,
    data: Data,
    params: Params,
    *,
    basis: Instruments | None = None,
    weights: Weights | None = None,
    fixed: ByParameter | None = None,
    missing: Missing = "raise",
    ma_order: int = 0,
) -> Array:
    """The smallest covariance that any instruments can give under E[u(θ) | x] = 0.

    It is (E[D'Ω⁻¹D])⁻¹/n (Chamberlain, 1987). With `ma_order`, u is the filtered residual (Hansen,
    1985).

    Compare it with a fit's `vcov`, whose order of parameters it shares. It is estimated as in
    `optimal_instruments`, which takes the same arguments.

    Example:
        >>> import gmmjax as gj, numpy as np
        >>> x, e = np.random.default_rng(0).normal(size=(2, 500))
        >>> data = {"x": x, "y": 1 + np.exp(x) * e}
        >>> level = gj.Instrumented(lambda mean, d: d["y"] - mean, ["1", "x"])
        >>> print(f"{np.sqrt(gj.efficiency_bound(level, data, 1.0)[0, 0]):.2f}")
        0.01
    """
    estimate = _estimate_instruments(
        moments,
        data,
        params,
        basis,
        weights=weights,
        fixed=fixed,
        missing=missing,
        ma_order=ma_order,
    )
    free, size = estimate.layout.free, len(estimate.layout.names)
    return jnp.zeros((size, size)).at[np.ix_(free, free)].set(estimate.bound)
