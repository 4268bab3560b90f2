"""Minimum distance."""

from collections.abc import Mapping
from typing import Literal, TypeAlias, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._covariance.robust import Given
from gmmjax._errors import GMMError, InputError, choose, listing
from gmmjax._estimators import just_identified, weight_matrices
from gmmjax._estimators.base import Method
from gmmjax._estimators.gmm import OneStep, TwoStep
from gmmjax._fit.fit import fit
from gmmjax._fit.solver import SolverChoice
from gmmjax._inference.diagnostics.sensitivity import sensitivity
from gmmjax._inputs import columns, functions, outputs, parameters
from gmmjax._inputs.wrappers import WholeSample
from gmmjax._keywords import checks_keywords
from gmmjax._numerics.arrays import is_traced, replace
from gmmjax._numerics.linalg import independent, whitener
from gmmjax._results.conventions import Conventions
from gmmjax._results.result import Result
from gmmjax._tracing import compiling
from gmmjax._typing import (
    Bounds,
    ByParameter,
    Column,
    Matrix,
    Params,
    ParamsFunction,
    PyTree,
    Scalar,
    Vector,
)

WeightName: TypeAlias = Literal["optimal", "diagonal", "identity"]
#: An array, a pandas Series, or a dict or list of arrays.
Target: TypeAlias = Scalar | Vector | Mapping[str, Scalar | Vector] | Column

_WEIGHT_DESCRIPTIONS: dict[WeightName, str] = {
    "optimal": "V⁻¹",
    "diagonal": "diag(V)⁻¹",
    "identity": "the identity",
}


@compiling.jit
def _sigma_points(target_cov: Array) -> Array:
    """2m points with mean zero and covariance V. Added to the target, with a total weight of one,
    they are a sample from which the engine gets convergence and standard errors as usual."""
    steps = jnp.sqrt(len(target_cov)) * weight_matrices.root_of(target_cov)
    return jnp.concatenate([steps, -steps])


@compiling.jit
def _inverse(target_cov: Array) -> Array:
    root = whitener(target_cov, independent(target_cov))
    return root.T @ root


def _method(
    weight: WeightName | Matrix, target_cov: Array, names: tuple[str, ...]
) -> tuple[Method, str]:
    """The estimator that applies this weight, and the weight's description for the summary."""
    if not isinstance(weight, str):
        return OneStep(weight), "the given matrix"
    weight = choose("weight", weight, _WEIGHT_DESCRIPTIONS)
    if weight == "identity":
        return OneStep(), _WEIGHT_DESCRIPTIONS[weight]
    variances = jnp.diagonal(target_cov)
    if not is_traced(variances) and not variances.all():
        constant_targets = listing(np.array(names)[np.asarray(variances) == 0])
        raise InputError(
            f"The variance of {constant_targets} is zero, so it has no {weight} weight. Remove it "
            "from the target, or impose it with `constraint`."
        )
    if weight == "optimal":
        # The second step changes nothing, but it refuses a V that is singular for the model.
        return TwoStep(_inverse(target_cov)), _WEIGHT_DESCRIPTIONS[weight]
    return OneStep(jnp.diag(1 / variances)), _WEIGHT_DESCRIPTIONS[weight]


def _read_target(target: Target) -> tuple[Array, tuple[str, ...] | None]:
    """The target as a vector, and its names if it has any."""
    if columns.is_pandas(target, "Series"):
        series: Column = target
        is_numbered = series.index.dtype.kind == "i"
        target = series.to_numpy() if is_numbered else dict(series.items())
    if isinstance(target, Result):
        raise InputError("`target` takes numbers. Pass result.params and result.vcov.")
    vector, names = outputs.as_vector(target, "target")
    keys = names if isinstance(target, Mapping) else None
    return weight_matrices.as_matrix(vector, "`target`"), keys


@checks_keywords
def minimum_distance(
    model: ParamsFunction,
    target: Target,
    target_cov: Matrix | Scalar,
    start: Params,
    *,
    weight: WeightName | Matrix = "optimal",
    bounds: Bounds | None = None,
    fixed: ByParameter | None = None,
    constraint: ParamsFunction | None = None,
    solver: SolverChoice = None,
    throw: bool = True,
    progress: bool | None = None,
) -> Result:
    """Minimise (π̂ - h(θ))' W (π̂ - h(θ)) for statistics π̂ with covariance V (Chamberlain, 1982).

    The covariance is Λ V Λ', where Λ = (H'WH)⁻¹H'W is what `sensitivity` returns and H = ∂h/∂θ'.
    The `j_test` is valid for any weight, and `mean_moments` is π̂ - h(θ̂). The result has no
    sample, so its `nobs` is NaN. The other arguments are those of `fit`.

    Args:
        model: h, a function of the parameters that returns an array, or a dict or list of arrays.
        target: π̂, in the same order as the model's output.
        target_cov: V, the covariance of π̂ itself, already divided by any sample size.
        weight: `"optimal"` for V⁻¹, `"diagonal"` for diag(V)⁻¹, `"identity"`, or a matrix.

    Example:
        >>> import gmmjax as gj, numpy as np
        >>> pooled = gj.minimum_distance(lambda b: [b, b], [1.0, 2.0], np.diag([1.0, 4.0]), 0)
        >>> print(f"{pooled.params:.2f} {pooled.std_errors:.3f} {pooled.j_test.stat:.2f}")
        1.20 0.894 0.20
    """
    target, keys = _read_target(target)
    count = len(target)
    if count == 1 and np.ndim(target_cov) == 0:
        target_cov = jnp.reshape(jnp.asarray(target_cov), (1, 1))
    target_cov = weight_matrices.checked_weight(cast(Matrix, target_cov), count, "`target_cov`")
    layout, recorded = parameters.read(start, fixed), []

    def recording_model(params: Params) -> PyTree:
        out = model(params)
        recorded.append((outputs.as_vector(out, "target")[1], isinstance(out, Mapping)))
        return out

    functions.trace_of_parameters(
        recording_model if callable(model) else model, layout, "The model"
    )
    names, is_named = recorded[0]
    if len(names) != count:
        raise InputError(
            f"The model returns {len(names)} values, but the target has {count}. Return one for "
            "each, in the same order."
        )
    if keys is not None and is_named and keys != names:
        raise InputError(
            f"The model returns {listing(names)}, but the target has {listing(keys)}. Give both "
            "the order of `target_cov`. Since `jit` sorts a dict's keys, pass an array there."
        )
    names = keys or names
    method, weight_text = _method(weight, target_cov, names)

    def moments(params: Params, steps: Array) -> dict[str, Array]:
        differences = target - outputs.as_vector(model(params), "target")[0] + steps
        return dict(zip(names, jnp.unstack(differences, axis=1), strict=True))

    def as_minimum_distance(result: Result) -> Result:
        is_just_identified = just_identified.solves_equations(result._fit.problem)
        conventions = Conventions(
            method="Minimum distance",
            weight="irrelevant, as the model is just identified"
            if is_just_identified
            else weight_text,
            covariance="V, as given",
            std_errors="sandwich: Λ V Λ' with Λ = (H'WH)⁻¹H'W",
            covariance_kind="V",
            notes=result._conventions.notes,
        )
        return replace(
            result,
            j_test=replace(result.j_test, null="the model matches the target"),
            nobs=jnp.array(jnp.nan),
            model={"sensitivity": sensitivity(result)},
            _conventions=conventions,
            _fit=None,  # its rows are not observations, so they must never be resampled
        )

    try:
        result = fit(
            WholeSample(moments),
            _sigma_points(target_cov),
            start,
            method=method,
            cov=Given(center=True),
            weights=np.full(2 * count, 1 / (2 * count)),
            bounds=bounds,
            fixed=fixed,
            constraint=constraint,
            solver=solver,
            throw=throw,
            progress=progress,
        )
    except GMMError as error:
        if error.result is not None:
            error.result = as_minimum_distance(error.result)
        raise
    return as_minimum_distance(result)
