"""Asset pricing: the Euler equation, discount factors and risk premia."""

from collections.abc import Sequence
from numbers import Integral
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

import gmmjax as gj
from gmmjax._errors import InputError, listing
from gmmjax._estimators.capabilities import is_tilting
from gmmjax._estimators.names import as_method
from gmmjax._inputs import tables
from gmmjax._inputs.weights import Weights
from gmmjax._keywords import checks_keywords
from gmmjax._numerics import least_squares
from gmmjax._numerics.arrays import epsilon, is_traced, namespace
from gmmjax._numerics.host import known
from gmmjax._numerics.linalg import gram_inverse, independent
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
    Observation,
    Params,
    ParamsFunction,
)
from gmmjax.models import _formula, _hansen_jagannathan
from gmmjax.models._coefficients import Start, coefficient_vector, starting_values
from gmmjax.models._formulas import matrices
from gmmjax.models._formulas.frame import ModelFrame
from gmmjax.models._formulas.matrices import Design
from gmmjax.models._options import (
    FitOptions,
    SolverChoice,
    Strings,
    as_list,
    method_name,
)
from gmmjax.models._panel.operators import shifted

_CENTRED_COV = gj.Robust(center=True)
_MIN_GROSS_RATE = 0.5  # gross rates are near 1 and net rates near 0, so a median below this is net


def _read_roles(
    data: Data, options: FitOptions, **roles: Strings
) -> tuple[ModelFrame, list[Design]]:
    """Build a design matrix for each keyword, such as `returns`, from its columns or terms. Only
    `instruments` may be empty."""
    table = tables.read_table(data)
    terms = []
    for role, given in roles.items():
        quoted = [f"`{x}`" if str(x) in table.spellings else x for x in as_list(given)]
        if role == "instruments":  # a constant is always added later
            quoted = [text for text in quoted if text not in ("1", 1)]
        terms.append(_formula.parse(quoted))
        if not terms[-1] and role != "instruments":
            raise InputError(f"`{role}` is empty. Name at least one column.")
    frame = ModelFrame(table, _formula.union(*terms), options)
    # No role takes categories, so a column that holds some must hold numbers as well.
    frame.variables = {name: table.floats(name) for name in frame.variables}
    return frame, frame.designs(*terms)


def _pricing_moments(
    pricing_errors: MomentFunction, assets: Sequence[str], instruments: Sequence[str]
) -> gj.Instrumented:
    """Each asset's pricing error times a constant and each instrument."""

    def named(d: Observation) -> dict[str, Array]:
        return dict(zip(["1", *instruments], jnp.append(1.0, d["<z>"]), strict=True))

    return gj.Instrumented(
        lambda p, d: dict(zip(assets, pricing_errors(p, d), strict=True)),
        lambda d: dict.fromkeys(assets, named(d)),
    )


@checks_keywords
@precise
def euler(
    data: Data,
    *,
    returns: Strings,
    growth: str,
    instruments: Strings = (),
    lags: int = 1,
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
    """The consumption Euler equation with power utility (Hansen and Singleton, 1982).

    The moments are z_t (β R_t g_t^-γ - 1) for each return, in the parameters `beta` and `gamma`.

    Args:
        data: A table or a dict of arrays, with one row for each period, in order.
        returns: The columns of gross real returns, such as 1.01.
        growth: The column of gross consumption growth over the same period.
        instruments: Further columns, known before the row's period. They are not lagged.
        lags: How many lags of growth and the returns are instruments, beside a constant. That
            many rows are lost at the start.
        start: Starting values. The default is one for both.
        **options: Unknown arguments, which are refused. Those not listed here are as in `fit`.

    Example:
        >>> import gmmjax as gj
        >>> hall = gj.datasets.load("hall")
        >>> result = gj.models.euler(hall, returns="ewr", growth="consrat", lags=2)
        >>> print(f"{result.params['beta']:.3f} {result.params['gamma']:.2f}")
        0.992 1.32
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
    frame, (r, g, z) = _read_roles(
        data, fit_options, returns=returns, growth=growth, instruments=instruments
    )
    if not isinstance(lags, Integral) or not 0 <= lags < frame.table.rows:
        raise InputError(f"`lags` must be from 0 to {frame.table.rows - 1}, not {lags!r}.")
    matrices.require_one_column(g)
    xp = namespace((r.values, g.values, z.values))
    series, names = xp.concatenate([g.values, r.values], axis=1), (*g.names, *r.names)
    if not is_traced(series):
        is_net_rate = np.nanmedian(series, axis=0) < _MIN_GROSS_RATE
        is_net_rate[0] |= np.nanmin(series[:, 0]) <= 0
        if is_net_rate.any():
            raise InputError(
                f"{listing(np.array(names)[is_net_rate])} must be gross rates, such as 1.01, "
                "with growth above zero. Add 1 to net rates."
            )
    if lags and fit_options.cov.sampling.is_serial and not fit_options.cov.sampling.needs_row_order:
        raise InputError(
            "`lags` are taken from the order of the rows, which HAC with `time` does not use. Sort "
            "the table and leave `time` out, or pass lags=0 with lagged columns as `instruments`."
        )
    past = [shifted(series.T, lag).T for lag in range(1, lags + 1)]
    labels = [*(f"L{lag}.{name}" for lag in range(1, lags + 1) for name in names), *z.names]
    columns = {
        "<r>": frame.with_nan_rows(r.values),
        "<g>": g.values,
        "<z>": xp.hstack([*past, z.values]),
    }
    later_weights = None if frame.weights is None else frame.weights[lags:]
    later_clusters = [codes[lags:] for codes in frame.clusters]
    result = fit_options.for_rows(later_weights, later_clusters).fit(
        _pricing_moments(
            lambda p, d: p["beta"] * d["<r>"] * d["<g>"] ** -p["gamma"] - 1, r.names, labels
        ),
        {name: values[lags:] for name, values in columns.items()},
        starting_values({"beta": 1.0, "gamma": 1.0}, start),
        method,
    )
    return result.annotate(title="Consumption Euler equation")


def _check_periods(payoffs: AnyArray) -> None:
    """Refuse more linearly independent payoffs than there are periods."""
    periods, count = payoffs.shape
    if count > periods and (is_traced(payoffs) or independent(payoffs @ payoffs.T).all()):
        raise InputError(
            f"There are {count} payoffs but only {periods} periods, so their second moments have "
            "no inverse and the Hansen-Jagannathan distance does not exist. Use fewer returns or "
            'instruments, or method="onestep".'
        )


def _payoff_weight(frame: ModelFrame, returns: Design, instruments: Design) -> AnyArray:
    """The Hansen-Jagannathan weight: the inverse second moments of the payoffs, which are the
    returns times the instruments."""
    r = frame.filled(returns.values)
    z = frame.filled(instruments.values)
    row_weights = frame.row_weights
    z = namespace(z).hstack([np.ones((len(z), 1)), z])
    payoffs = (r[:, :, None] * z[:, None]).reshape(len(r), -1)
    _check_periods(payoffs if is_traced(row_weights) else payoffs[row_weights > 0])
    root = least_squares.span(payoffs, row_weights / row_weights.sum()).mixing
    return root.T @ root


@checks_keywords
@precise
def discount_factor(
    model: Strings | MomentFunction,
    data: Data,
    *,
    returns: Strings,
    excess: bool = True,
    instruments: Strings = (),
    start: Params | None = None,
    method: gj.Method | MethodName | Literal["hj"] = "twostep",
    cov: gj.Covariance = _CENTRED_COV,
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
    """A stochastic discount factor m that prices some assets: E z (m R - price) = 0.

    The price of an excess return is 0, and that of a gross return is 1. With `method="hj"` the
    weight is (E RR')⁻¹, and `result.tests["hj"]` holds the distance δ = √(ḡ'Wḡ) of Hansen and
    Jagannathan (1997) with the p-value of Jagannathan and Wang (1996).

    Args:
        model: Columns of factors f, for m = 1 - b'f with excess returns and m = Intercept - b'f
            with gross ones. Or a function `(params, observation)` that returns m. Excess returns
            do not fix its scale, so the function must.
        data: A table or a dict of arrays, with one row for each period.
        returns: The columns of returns.
        excess: Whether they are excess returns, and not gross ones.
        instruments: Columns known before the row's period, which scale the returns.
        start: Starting values, which a function needs.
        method: `"hj"`, or any method of `fit` but LIML.
        cov: As in `fit`. The default is centred, since pricing errors are seldom zero. The EL
            family centres by its own probabilities.
        **options: Unknown arguments, which are refused. Those not listed here are as in `fit`.

    Example:
        >>> import gmmjax as gj
        >>> french = gj.datasets.load("french")
        >>> excess = [f"I({name} - RF)" for name in french.filter(regex="S.V.")]
        >>> factors = ["MktRF", "SMB", "HML"]
        >>> result = gj.models.discount_factor(factors, french, returns=excess, method="hj")
        >>> print(f"{result.tests['hj'].stat:.4f}")
        0.2102
    """
    is_hansen_jagannathan = method_name(method, ["hj"]) == "hj"
    if cov is _CENTRED_COV and not is_hansen_jagannathan and is_tilting(as_method(method)):
        cov = gj.Robust()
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
    factors = {} if callable(model) else {"model": model}
    frame, (r, z, *f) = _read_roles(
        data, fit_options, returns=returns, instruments=instruments, **factors
    )
    if callable(model):
        if start is None:
            raise InputError("Pass `start`, the parameters that the function `model` takes.")
        discount, columns = model, frame.table.as_dict()
    else:
        names, columns = f[0].names, {"<f>": f[0].values}
        intercept = {} if excess else {_formula.INTERCEPT: 1.0}
        start = starting_values(intercept | dict.fromkeys(names, 0.0), start)

        def discount(p: Params, d: Observation) -> Array:
            return (1 if excess else p[_formula.INTERCEPT]) - d["<f>"] @ coefficient_vector(
                p, names
            )

    price = 0 if excess else 1
    moments = _pricing_moments(lambda p, d: discount(p, d) * d["<r>"] - price, r.names, z.names)
    columns |= {"<r>": frame.with_nan_rows(r.values), "<z>": z.values}
    if is_hansen_jagannathan and callable(model) and frame.drop:
        raise InputError(
            'With method="hj" and a function, remove incomplete rows first: the weight must be '
            "computed from the same rows as the fit."
        )
    estimator = (
        gj.OneStep(_payoff_weight(frame, r, z)) if is_hansen_jagannathan else as_method(method)
    )
    result = frame.options.fit(moments, columns, start, estimator)
    title = "Discount factor" if callable(model) else "Linear discount factor"
    result = result.annotate(title=title)
    if not is_hansen_jagannathan:
        return result
    test = _hansen_jagannathan.test(result, fit_options.is_restricted)
    return result.annotate(tests={"hj": test}, details={"Given weight": "(E RR')⁻¹"})


def _test_alphas(
    alphas: AnyArray, vcov: AnyArray, factors: AnyArray, returns: AnyArray, row_weights: AnyArray
) -> gj.TestResult:
    """The Wald test that all alphas are zero. An asset that is a portfolio of the factors and the
    other assets adds no restriction, and is left out."""
    xp = namespace((alphas, vcov, factors, returns, row_weights))
    columns = namespace((factors, returns)).hstack([factors, returns])
    is_tested = least_squares.span(columns, row_weights).keep[factors.shape[1] :]
    vcov = xp.where(is_tested & is_tested[:, None], vcov, 0)
    # The covariance has been through several products, and so has more than the usual rounding.
    has_inverse = (independent(vcov, rounding=epsilon() ** 0.6) == is_tested).all()
    stat = xp.where(has_inverse, alphas @ gram_inverse(vcov) @ alphas, np.nan)[()]
    return gj.TestResult(stat, is_tested.sum(), "all the alphas are zero", name="Wald test")


@checks_keywords
@precise
def risk_premia(
    factors: Strings,
    data: Data,
    *,
    returns: Strings,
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
    """Two-pass regressions as one just identified system (Cochrane, 2005, chapter 12).

    The first pass is R_t = α + B f_t + e_t, and the second is B'(R_t - Bλ) = 0, so the standard
    errors of λ allow for B being estimated. A premium is named by its factor, and the other
    parameters are `"alpha:asset"` and `"beta:asset:factor"`. `result.tests["alpha"]` tests that
    α = 0, which the model implies if the factors are themselves excess returns.

    Args:
        factors: The columns of factors.
        data: A table or a dict of arrays, with one row for each period.
        returns: The columns of excess returns.
        **options: Unknown arguments, which are refused. Those not listed here are as in `fit`.

    Example:
        >>> import gmmjax as gj
        >>> excess = ["I(S1V1 - RF)", "I(S5V5 - RF)"]
        >>> result = gj.models.risk_premia("MktRF", gj.datasets.load("french"), returns=excess)
        >>> print(f"{result.params['MktRF']:.4f}")
        0.0044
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
    frame, (r, f) = _read_roles(data, fit_options, returns=returns, factors=factors)
    if len(r.names) < len(f.names):
        raise InputError(f"{len(f.names)} factors need at least as many columns in `returns`.")
    alphas = [f"alpha:{asset}" for asset in r.names]
    betas = [f"beta:{asset}:{factor}" for asset in r.names for factor in f.names]

    def moments(p: Params, d: Observation) -> dict[str, Array]:
        beta = coefficient_vector(p, betas).reshape(len(alphas), -1)
        error = d["r"] - coefficient_vector(p, alphas) - beta @ d["f"]
        pricing = beta.T @ (d["r"] - beta @ coefficient_vector(p, f.names))
        return {"time_series": jnp.outer(error, jnp.append(1.0, d["f"])), "pricing": pricing}

    y, x, row_weights = frame.filled(r.values), frame.filled(f.values), frame.row_weights
    xp = namespace((y, x, row_weights))
    first = least_squares.coefficients(y, xp.hstack([np.ones((len(x), 1)), x]), row_weights)
    premia = least_squares.coefficients(row_weights @ y / row_weights.sum(), first[1:].T, 1.0)
    values = xp.concatenate([premia, first[0], first[1:].T.ravel()])
    start = dict(zip([*f.names, *alphas, *betas], values, strict=True))
    columns = {"r": frame.with_nan_rows(r.values), "f": f.values}
    result = frame.options.fit(moments, columns, start, method)
    alpha_positions = slice(len(f.names), len(f.names) + len(alphas))
    estimates, vcov = known((result.estimates, result.vcov))
    test = _test_alphas(
        estimates[alpha_positions], vcov[alpha_positions, alpha_positions], x, y, row_weights
    )
    notes = []
    if not is_traced(test) and result.converged and np.isnan(test.stat):
        notes.append(
            f"The test of the alphas is not available: the covariance of {len(alphas)} alphas has "
            "no inverse with so few periods or clusters. Test fewer assets, or portfolios of them."
        )
    return result.annotate(title="Two-pass risk premia", tests={"alpha": test}, notes=notes)
