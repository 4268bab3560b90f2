"""One equation with instruments, and a mean that is linear, exponential or a probit."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

import gmmjax as gj
from gmmjax.models import _first_stage, _formula, _linalg
from gmmjax.models._checks import (
    check_options,
    choose,
    is_traced,
    known,
    listing,
    method_among,
    namespace,
    starting,
    vector,
)
from gmmjax.models._formula import Design, Equation
from gmmjax.models._sample import Regression, Sample


class _Model(NamedTuple):
    sample: Sample
    equation: Equation
    y: Design
    x: Design
    z: Design


def _read(equation: Equation, data: Any, cov: Any, options: Mapping[str, Any]) -> _Model:
    check_options(options, "start")
    sample = Sample(data, _formula.union(*equation), cov, options)
    y = sample.outcome(equation.outcome)
    x, z = sample.design(equation.regressors), sample.design(equation.instruments)
    x = sample.pruned(x, "regressors")
    z = z.only(np.isin(z.names, x.names) | z.of(equation.excluded))
    z = sample.pruned(z, "instruments")
    if not x.names:
        raise gj.InputError("The formula has no regressors. Write at least `y ~ 1`.")
    if len(z.names) < len(x.names):
        endogenous = np.array(x.names)[x.of(equation.endogenous)]
        raise gj.InputError(
            f"There are {z.of(equation.excluded).sum()} excluded instruments for the "
            f"{len(endogenous)} endogenous regressors {listing(endogenous)}, and each needs one. "
            f"Add instruments after the ~ in the brackets. {' '.join(sample.notes)}"
        )
    return _Model(sample, equation, y, x, z)


def _fit(
    model: _Model,
    residual: Callable[[Any, Any], Any],
    start: Mapping[str, Any],
    method: Any,
    mean: Any = None,
) -> gj.Result:
    """Fit E z residual(y, x'b) = 0."""
    sample, _, y, x, z = model
    moments = gj.Instrumented(
        lambda p, d: residual(d["y"], d["x"] @ vector(p, x.names)),
        lambda d: dict(zip(z.names, d["z"], strict=True)),
    )
    xp = namespace(y.values, sample.keep)
    data = {"y": xp.where(sample.keep, y.values[:, 0], np.nan), "x": x.values, "z": z.values}
    result = gj.fit(moments, data, dict(start), method=method, cov=sample.cov, **sample.options)
    return result.annotate(model=Regression(result.estimates, y, x, mean), notes=sample.notes)


def iv(
    formula: str,
    data: Any,
    *,
    method: Any = "2sls",
    cov: Any = gj.Robust(),  # noqa: B008 (immutable)
    **options: Any,
) -> gj.Result:
    """Linear regression with instruments: E z (y - x'b) = 0.

    The summary tests the strength of each first stage, and says so if an F statistic is below 10
    (Staiger and Stock, 1997). `result.model` has `predict(data=None)` and `residuals(data=None)`.

    Args:
        formula: `"y ~ 1 + w + [x ~ z1 + z2]"`, where x is endogenous and z1 and z2 are its
            instruments. Terms follow formulaic, as in `C(region)`, `log(x)`, `I(x**2)` and `a:b`.
        data: A table, or a dict of arrays. Those may be matrices, and may be traced.
        method: `"2sls"`, `"ols"` (which ignores the instruments), `"liml"`, `"fuller"` (with a
            constant of 1; see `gj.LIML` for others), or any method of `fit`.
        cov: As in `fit`.
        **options: The other arguments of `fit`, such as `se`, `weights` and `missing`.

    Example:
        >>> import gmmjax as gj
        >>> formula = "lwage ~ 1 + exper + I(exper**2) + [educ ~ motheduc + fatheduc + huseduc]"
        >>> result = gj.models.iv(formula, gj.datasets.load("mroz").dropna())
        >>> print(f"{result.params['educ']:.4f} {result.tests['first_stage:educ'].stat:.1f}")
        0.0804 104.3
    """
    method = method_among(method, ["ols", "2sls", "liml", "fuller"])
    name, equation = method if isinstance(method, str) else None, _formula.equation(formula)
    if name == "ols":
        equation = Equation(equation.outcome, equation.regressors, (), ())
    model = _read(equation, data, cov, options)
    # Under homoskedasticity a second step changes nothing, and shows that the weight is efficient.
    two_stage = "twostep" if isinstance(cov, gj.Homoskedastic) else "onestep"
    method = {"ols": "onestep", "2sls": two_stage, "fuller": gj.LIML(1.0)}.get(name or "", method)
    start = {name: 0.0 for name in model.x.names}
    for key, (low, high) in _limits(options.get("bounds")):
        if key in start:
            start[key] = np.clip(0.0, -np.inf if low is None else low, high)
    result = _fit(model, lambda y, index: y - index, start, method)
    title = "Instrumental variables" if equation.excluded else "Least squares"
    title = "Two-stage least squares" if name == "2sls" and equation.excluded else title
    result = result.annotate(title=f"{title}: {model.y.names[0]}")
    if (kappa := known(result.diagnostics.kappa)) is not None:
        result = result.annotate(details={"Kappa": kappa})
        if name == "liml" and isinstance(cov, gj.Homoskedastic):
            stat, df = known(result.nobs) * namespace(kappa).log(kappa), result.j_test.df
            test = gj.TestResult(stat, df, result.j_test.null, name="Anderson-Rubin n log κ")
            result = result.annotate(tests={"anderson_rubin": test})
    return _first_stage.annotate(result, *model)


def _limits(bounds: Any) -> list[tuple[Any, Any]]:
    """The entries of `bounds` that are pairs. `fit` explains what is wrong with any others."""
    entries = bounds.items() if isinstance(bounds, Mapping) else ()
    return [(key, pair) for key, pair in entries if np.shape(pair) == (2,)]


def _check_range(model: _Model, high: float, remedy: str) -> None:
    values = model.sample.filled(model.y.values[:, 0])
    if not is_traced(values) and (outside := (values < 0) | (values > high)).any():
        raise gj.InputError(
            f"{model.y.names[0]} is outside [0, {high:g}] in rows "
            f"{listing(np.flatnonzero(outside), 5)}. {remedy}"
        )


def exponential(
    formula: str,
    data: Any,
    *,
    error: str = "additive",
    start: Mapping[str, Any] | None = None,
    method: Any = "twostep",
    cov: Any = gj.Robust(),  # noqa: B008 (immutable)
    **options: Any,
) -> gj.Result:
    """An exponential mean with instruments, for counts and other outcomes that are not negative.

    The moments are z (y - exp(x'b)) for an additive error, which without instruments is Poisson
    regression, and z (y exp(-x'b) - 1) for a multiplicative one (Mullahy, 1997).

    Args:
        formula: As in `iv`.
        data: As in `iv`.
        error: `"additive"` or `"multiplicative"`.
        start: Starting values for some terms. The default is a model with an intercept alone.
        method: As in `fit`.
        cov: As in `fit`.
        **options: The other arguments of `fit`.

    Example:
        >>> import gmmjax as gj
        >>> result = gj.models.exponential("y ~ x", {"y": [1, 3, 5, 7], "x": [0, 0, 1, 1]})
        >>> print(result.model.predict().round(3))
        [2. 2. 6. 6.]
    """
    residual = {
        "additive": lambda y, index: y - jnp.exp(index),
        "multiplicative": lambda y, index: y * jnp.exp(-index) - 1,
    }[choose("error", error, ["additive", "multiplicative"])]
    model = _read(_formula.equation(formula), data, cov, options)
    _check_range(model, np.inf, "An exponential mean needs an outcome that is not negative.")
    y, x, mass = *map(model.sample.filled, (model.y.values, model.x.values)), model.sample.mass
    xp, mean = namespace(y, x, mass), mass @ y[:, 0] / mass.sum()
    level = xp.log(xp.where(mean > 0, mean, 1)) * xp.ones(len(y))
    flat = dict(zip(model.x.names, _linalg.coefficients(level, x, mass), strict=True))
    result = _fit(model, residual, starting(flat, start), method, _exp)
    return result.annotate(title=f"Exponential mean, {error.lower()} error: {model.y.names[0]}")


def probit(
    formula: str,
    data: Any,
    *,
    start: Mapping[str, Any] | None = None,
    method: Any = "twostep",
    cov: Any = gj.Robust(),  # noqa: B008 (immutable)
    **options: Any,
) -> gj.Result:
    """A probit mean with instruments, for a binary or fractional outcome: E z (y - Φ(x'b)) = 0.

    These moments (Avery, Hansen and Hotz, 1983) make the error additive. They do not hold if a
    regressor is correlated with the error of a latent index, which needs a control function.

    Args:
        formula: As in `iv`.
        data: As in `iv`.
        start: Starting values for some terms. The default is zero.
        method: As in `fit`.
        cov: As in `fit`.
        **options: The other arguments of `fit`.

    Example:
        >>> import gmmjax as gj
        >>> result = gj.models.probit("inlf ~ educ + kidslt6", gj.datasets.load("mroz"))
        >>> print(f"{result.model.predict().mean():.4f}")
        0.5684
    """
    model = _read(_formula.equation(formula), data, cov, options)
    _check_range(model, 1, "Code it as 0 and 1, or as a share.")
    zeros = starting({name: 0.0 for name in model.x.names}, start)
    result = _fit(model, lambda y, index: y - ndtr(index), zeros, method, _normal_cdf)
    return result.annotate(title=f"Probit mean: {model.y.names[0]}")


# Functions of this module, since a result must survive pickling.
def _exp(index: Any) -> Any:
    return jnp.exp(index)


def _normal_cdf(index: Any) -> Any:
    return ndtr(index)
