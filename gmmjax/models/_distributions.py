"""The method of moments for some distributions."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Literal, NamedTuple, TypeAlias, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import digamma

import gmmjax as gj
from gmmjax._errors import InputError, choose, listing
from gmmjax._inputs import chunks, non_data, tables
from gmmjax._inputs.weights import Weights
from gmmjax._keywords import checks_keywords
from gmmjax._numerics.arrays import is_traced, namespace
from gmmjax._numerics.precision import precise
from gmmjax._typing import (
    AnyArray,
    Bounds,
    ByParameter,
    Data,
    ErrorForm,
    MethodName,
    Missing,
    MomentFunction,
    Params,
    ParamsFunction,
)
from gmmjax.models import _formula
from gmmjax.models._coefficients import Start, starting_values
from gmmjax.models._formulas.frame import ModelFrame
from gmmjax.models._options import FitOptions, SolverChoice, as_list

_FamilyName: TypeAlias = Literal["normal", "gamma", "inverse_gaussian", "normal_mixture"]

_TITLES = {
    "normal": "Normal",
    "gamma": "Gamma",
    "inverse_gaussian": "Inverse Gaussian",
    "normal_mixture": "Normal mixture",
}
_STATISTICS: dict[str, Callable[[Array], Array]] = {
    "x": lambda x: x,
    "x^2": jnp.square,
    "log(x)": jnp.log,
    "1/x": jnp.reciprocal,
}
# Where a mixture's characteristic function is matched, in units of one over the standard deviation.
_FREQUENCIES = np.array([0.5, 1.0, 1.5, 2.0])
_ADDED_VARIANCE_DIVISOR = 100  # adding the variance over this keeps a component's start above zero
_MIN_GAMMA_SHAPE = 1.5  # at the start, if 1/x is matched: its mean exists only above 1


class _Family(NamedTuple):
    """A distribution: the mean of each statistic, the default statistics and a start."""

    expectations: Mapping[str, ParamsFunction]  # of each statistic
    default: tuple[str, ...]
    start: Callable[[AnyArray, AnyArray], Start]  # from the mean and the variance


_FAMILIES = {
    "normal": _Family(
        {"x": lambda p: p["mean"], "x^2": lambda p: p["mean"] ** 2 + p["variance"]},
        ("x", "x^2"),
        lambda mean, variance: {"mean": mean, "variance": variance},
    ),
    "gamma": _Family(
        {
            "x": lambda p: p["shape"] / p["rate"],
            "x^2": lambda p: p["shape"] * (p["shape"] + 1) / p["rate"] ** 2,
            "log(x)": lambda p: digamma(p["shape"]) - jnp.log(p["rate"]),
            "1/x": lambda p: p["rate"] * jnp.exp(-jnp.log(p["shape"] - 1)),  # needs shape > 1
        },
        ("x", "log(x)"),
        lambda mean, variance: {"shape": mean**2 / variance, "rate": mean / variance},
    ),
    "inverse_gaussian": _Family(
        {
            "x": lambda p: p["mean"],
            "x^2": lambda p: p["mean"] ** 2 + p["mean"] ** 3 / p["shape"],
            "1/x": lambda p: 1 / p["mean"] + 1 / p["shape"],
        },
        ("x", "1/x"),
        lambda mean, variance: {"mean": mean, "shape": mean**3 / variance},
    ),
}


def _mixture_moments(
    x: AnyArray, row_weights: AnyArray, mean: AnyArray, variance: AnyArray
) -> tuple[MomentFunction, Start]:
    """The moments of a mixture of two normals, and a start that splits the rows at the mean.

    The moments match the characteristic function. Sines and cosines are bounded, so a few extreme
    rows cannot dominate them as they do high powers.
    """
    t = _FREQUENCIES / variance**0.5

    def moments(p: Params, x: Array) -> dict[str, Array]:
        deviations = {}
        for name, wave in {"cos": jnp.cos, "sin": jnp.sin}.items():
            one, two = (
                wave(t * (p[f"mean{j}"] - mean)) * jnp.exp(-((t * p[f"sd{j}"]) ** 2) / 2)
                for j in (1, 2)
            )
            deviations[name] = wave(t * (x - mean)) - p["share"] * one - (1 - p["share"]) * two
        return deviations

    start = {"share": row_weights @ (x <= mean) / row_weights.sum()}
    for j, side in ((1, row_weights * (x <= mean)), (2, row_weights * (x > mean))):
        start[f"mean{j}"] = centre = side @ x / side.sum()
        side_variance = side @ (x - centre) ** 2 / side.sum()
        start[f"sd{j}"] = (side_variance + variance / _ADDED_VARIANCE_DIVISOR) ** 0.5
    return moments, start


@checks_keywords
@precise
def distribution(
    family: _FamilyName,
    data: Data,
    *,
    column: str | None = None,
    moments: Sequence[str] | None = None,
    start: Start | None = None,
    method: gj.Method | MethodName = "twostep",
    cov: gj.Covariance = gj.Robust(),  # noqa: B008 (immutable)
    se: ErrorForm | None = None,
    weights: Weights | None = None,
    bounds: Bounds | None = None,
    fixed: ByParameter | None = None,
    constraint: ParamsFunction | None = None,
    missing: Missing = "raise",
    solver: SolverChoice = None,
    throw: bool = True,
    progress: bool | None = None,
    **options: object,
) -> gj.Result:
    """Fit a distribution by matching the means of some statistics: E h(x) = μ(θ).

    | `family` | Parameters | `moments`, with the default first |
    |---|---|---|
    | `"normal"` | `mean`, `variance` | `"x"`, `"x^2"` |
    | `"gamma"` | `shape`, `rate` | `"x"`, `"log(x)"`; also `"x^2"`, `"1/x"` |
    | `"inverse_gaussian"` | `mean`, `shape` | `"x"`, `"1/x"`; also `"x^2"` |
    | `"normal_mixture"` | `share`, `mean1`, `sd1`, `mean2`, `sd2` | Fixed |

    The defaults of the first three give maximum likelihood (Greene, *Econometric Analysis*,
    chapter 13). The mixture matches its characteristic function at four points.

    Args:
        family: The distribution.
        data: One array, which may be traced, or a table.
        column: The column of a table.
        moments: The statistics to match. With more than two, J tests the distribution.
        start: Starting values for some parameters.
        **options: Unknown arguments, which are refused. Those not listed here are as in `fit`.

    Example:
        >>> import gmmjax as gj
        >>> print(gj.models.distribution("inverse_gaussian", [1.0, 2.0, 4.0]).estimates.round(3))
        [2.333 6.462]
    """
    fit_options = FitOptions(
        cov=cov,
        se=se,
        weights=weights,
        bounds=bounds,
        fixed=fixed,
        constraint=constraint,
        missing=missing,
        solver=solver,
        throw=throw,
        progress=progress,
    )
    family = choose("family", family, get_args(_FamilyName))
    if column is None:
        is_table = isinstance(data, Mapping) or hasattr(type(data), "columns")
        if isinstance(data, tuple):
            data = list(data)
        if not is_table:
            non_data.refuse(data)
        if tables.are_chunks(data):
            raise chunks.error()
        if is_table or np.ndim(data) != 1:
            raise InputError("Pass one array of values, or a table and the name of a `column`.")
        data, column = {"x": data}, "x"
    terms = _formula.parse(f"`{column}`")
    frame = ModelFrame(data, terms, fit_options)
    values = frame.outcome(terms).values[:, 0]
    x, row_weights = frame.filled(values), frame.row_weights
    xp = namespace((values, row_weights))
    mean = row_weights @ x / row_weights.sum()
    variance = row_weights @ (x - mean) ** 2 / row_weights.sum()
    if xp is np and np.ptp(x[row_weights > 0]) == 0:
        raise InputError(
            f"Column {column!r} has a single value, which no {family} distribution fits."
        )
    needs_positive_values = family in ("gamma", "inverse_gaussian")
    if needs_positive_values and not is_traced(values) and (values <= 0).any():
        raise InputError(
            f"The {family} distribution needs positive values, but column {column!r} has others "
            f"in rows {listing(np.flatnonzero(values <= 0), 5)}."
        )

    if family == "normal_mixture":
        if moments is not None:
            raise InputError("The normal mixture has fixed moments. Leave `moments` out.")
        function, default_start = _mixture_moments(x, row_weights, mean, variance)
        limits = {"share": (0, 1), "sd1": (0, None), "sd2": (0, None)}
        frame.options = dataclasses.replace(frame.options, bounds=limits | dict(bounds or {}))
    else:
        expectations, default, from_moments = _FAMILIES[family]
        chosen = [choose("moment", name, expectations) for name in as_list(moments or default)]
        if family == "gamma" and "1/x" in chosen:
            variance = xp.minimum(variance, mean**2 / _MIN_GAMMA_SHAPE)
        default_start = from_moments(mean, variance)

        def function(p: Params, x: Array) -> dict[str, Array]:  # type: ignore[misc]
            return {name: _STATISTICS[name](x) - expectations[name](p) for name in chosen}

    start = starting_values(default_start, start)
    result = frame.options.fit(function, values, start, method)
    return result.annotate(title=f"{_TITLES[family]} distribution")
