"""How the estimates depend on each moment."""

import jax.numpy as jnp
from jax import Array

from gmmjax._errors import InputError
from gmmjax._fit.fit import model_of
from gmmjax._fit.fitted import Fitted
from gmmjax._fit.padding import padded
from gmmjax._keywords import checks_keywords
from gmmjax._numerics.arrays import positive_or_one, safe_sqrt
from gmmjax._numerics.implicit import valid_if
from gmmjax._results.result import Result
from gmmjax._tracing import compiling


def _sensitivity_matrix(
    fitted: Fitted, is_valid: Array, *, free: tuple[int, ...], size: int
) -> Array:
    estimate = fitted.estimate
    of_free = -fitted.problem.influence(estimate.theta, estimate.jacobian, fitted.root)
    if fitted.problem.moments.basis is not None:
        of_free = of_free @ fitted.problem.moments.basis.forward
    return valid_if(
        is_valid, jnp.zeros((size, len(estimate.mean))).at[jnp.array(free)].set(of_free)
    )


_compiled_sensitivity = compiling.jit(_sensitivity_matrix, "free", "size")


@compiling.jit
def _standardized(matrix: Array, moment_cov: Array) -> Array:
    std_errors = safe_sqrt(jnp.sum(matrix @ moment_cov * matrix, axis=1))
    return matrix * safe_sqrt(jnp.diagonal(moment_cov)) / positive_or_one(std_errors)[:, None]


@checks_keywords
def sensitivity(result: Result, *, standardize: bool = False) -> Array:
    """Λ = -(G'WG)⁻¹G'W, the change in each estimate for a unit rise in each mean moment (Andrews,
    Gentzkow and Shapiro, 2017).

    If the moments have mean δ at the truth, the estimate has bias Λδ, to first order. After
    `minimum_distance` or `indirect_inference` the moments are the targets. Like the standard
    errors, it respects constraints and fixed parameters and ignores bounds.

    Args:
        result: A fit.
        standardize: Measure both changes in standard errors.

    Returns:
        A row for each of `result.names` and a column for each of `result.moment_names`.

    Example:
        >>> import gmmjax as gj, numpy as np
        >>> pooled = gj.minimum_distance(lambda b: [b, b], [1.0, 2.0], np.diag([1.0, 4.0]), 0)
        >>> print(gj.sensitivity(pooled))
        [[0.8 0.2]]
    """
    # Minimum distance keeps the matrix, as it has no moment function to compute it from.
    stored = getattr(result, "model", None)
    if isinstance(stored, dict) and "sensitivity" in stored and result._fit is None:
        matrix = stored["sensitivity"]
    else:
        fitted, layout = model_of(result), result._layout
        if result.vcov is None:
            raise InputError("Sensitivity is not defined with more parameters than moments.")
        is_valid = result.converged & result.diagnostics.has_std_errors
        matrix = _compiled_sensitivity(
            padded(fitted), is_valid, free=tuple(layout.free.tolist()), size=len(layout.names)
        )
    if not standardize:
        return matrix
    return jnp.vectorize(_standardized, signature="(k,m),(m,m)->(k,m)")(matrix, result.moment_cov)
