"""The method of moments for some distributions."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma

import gmmjax as gj
from gmmjax.models import _formula
from gmmjax.models._checks import (
    as_list,
    check_options,
    choose,
    is_traced,
    listing,
    namespace,
    starting,
)
from gmmjax.models._sample import Sample

_STATISTICS: dict[str, Callable[[Any], Any]] = {
    "x": lambda x: x,
    "x^2": jnp.square,
    "log(x)": jnp.log,
    "1/x": jnp.reciprocal,
}
_FREQUENCIES = np.array([0.5, 1.0, 1.5, 2.0])  # over the standard deviation


class _Family(NamedTuple):
    expectations: Mapping[str, Callable[[Any], Any]]  # of each statistic
    default: tuple[str, ...]
    start: Callable[[Any, Any], dict[str, Any]]  # from the mean and the variance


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


def _mixture(x: Any, mass: Any, mean: Any, variance: Any) -> tuple[Any, dict[str, Any]]:
    """The moments of a mixture, and a start from the two sides of the mean. Sines and cosines
    are bounded, so a few extreme rows cannot dominate them as they do high powers."""
    t = _FREQUENCIES / variance**0.5

    def moments(p: Any, x: Any) -> dict[str, Any]:
        found = {}
        for name, wave in {"cos": jnp.cos, "sin": jnp.sin}.items():
            one, two = (
                wave(t * (p[f"mean{j}"] - mean)) * jnp.exp(-((t * p[f"sd{j}"]) ** 2) / 2)
                for j in (1, 2)
            )
            found[name] = wave(t * (x - mean)) - p["share"] * one - (1 - p["share"]) * two
        return found

    start = {"share": mass @ (x <= mean) / mass.sum()}
    for j, side in ((1, mass * (x <= mean)), (2, mass * (x > mean))):
        start[f"mean{j}"] = centre = side @ x / side.sum()
        start[f"sd{j}"] = (side @ (x - centre) ** 2 / side.sum() + variance / 100) ** 0.5
    return moments, start


def distribution(
    family: str,
    data: Any,
    *,
    column: str | None = None,
    moments: Sequence[str] | None = None,
    start: Mapping[str, Any] | None = None,
    method: Any = "twostep",
    cov: Any = gj.Robust(),  # noqa: B008 (immutable)
    **options: Any,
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
        method: As in `fit`.
        cov: As in `fit`.
        **options: The other arguments of `fit`.

    Example:
        >>> import gmmjax as gj
        >>> print(gj.models.distribution("inverse_gaussian", [1.0, 2.0, 4.0]).estimates.round(3))
        [2.333 6.462]
    """
    check_options(options, "column", "moments", "start")
    family = choose("family", family, [*_FAMILIES, "normal_mixture"])
    if column is None:
        if isinstance(data, Mapping) or hasattr(data, "columns") or np.ndim(data) != 1:
            raise gj.InputError("Pass one array of values, or a table and the name of a `column`.")
        data, column = {"x": data}, "x"
    terms = _formula.parse(f"`{column}`")
    sample = Sample(data, terms, cov, options)
    values = sample.outcome(terms).values[:, 0]
    x, mass, xp = sample.filled(values), sample.mass, namespace(values, sample.mass)
    mean = mass @ x / mass.sum()
    variance = mass @ (x - mean) ** 2 / mass.sum()
    if xp is np and np.ptp(x[mass > 0]) == 0:
        raise gj.InputError(f"Column {column!r} has a single value, which no {family} law fits.")
    if family in ("gamma", "inverse_gaussian") and not is_traced(values) and (values <= 0).any():
        raise gj.InputError(
            f"The {family} distribution needs positive values, but column {column!r} has others "
            f"in rows {listing(np.flatnonzero(values <= 0), 5)}."
        )

    if family == "normal_mixture":
        if moments is not None:
            raise gj.InputError("The normal mixture has fixed moments. Leave `moments` out.")
        function, guess = _mixture(x, mass, mean, variance)
        limits = {"share": (0, 1), "sd1": (0, None), "sd2": (0, None)}
        sample.options["bounds"] = limits | dict(options.get("bounds") or {})
    else:
        expectations, default, from_moments = _FAMILIES[family]
        chosen = [choose("moment", name, expectations) for name in as_list(moments or default)]
        if family == "gamma" and "1/x" in chosen:  # start where E 1/x exists
            variance = xp.minimum(variance, mean**2 / 1.5)
        guess = from_moments(mean, variance)

        def function(p: Any, x: Any) -> dict[str, Any]:  # type: ignore[misc]
            return {name: _STATISTICS[name](x) - expectations[name](p) for name in chosen}

    start = starting(guess, start)
    result = gj.fit(function, values, start, method=method, cov=sample.cov, **sample.options)
    return result.annotate(
        title=f"{family.replace('_', ' ').capitalize()} distribution".replace("gauss", "Gauss")
    )
