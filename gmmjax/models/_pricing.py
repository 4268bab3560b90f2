"""Asset pricing."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import jax.numpy as jnp
import numpy as np

import gmmjax as gj
from gmmjax.models import _formula, _hansen_jagannathan, _linalg
from gmmjax.models._checks import (
    as_list,
    check_options,
    is_traced,
    known,
    listing,
    method_among,
    namespace,
    starting,
    vector,
)
from gmmjax.models._formula import Design
from gmmjax.models._panel.grid import shifted
from gmmjax.models._sample import Sample
from gmmjax.models._table import Table


def _read(data: Any, cov: Any, options: Any, **roles: Any) -> tuple[Sample, list[Design]]:
    """Each role is a list of columns or terms. Only instruments may be absent."""
    names, terms = Table(data).names, []
    for role, given in roles.items():
        terms.append(_formula.parse([f"`{x}`" if str(x) in names else x for x in as_list(given)]))
        if not terms[-1] and role != "instruments":
            raise gj.InputError(f"`{role}` is empty. Name at least one column.")
    sample = Sample(data, _formula.union(*terms), cov, options)
    for name, values in sample.columns.items():
        if hasattr(values, "isna"):
            sample.columns[name] = sample.table.numbers(name)
    return sample, [sample.design(own) for own in terms]


def _marked(sample: Sample, design: Design) -> Any:
    return namespace(design.values, sample.keep).where(sample.keep[:, None], design.values, np.nan)


def _pricing_moments(errors: Any, assets: Any, instruments: Any) -> gj.Instrumented:
    def named(d: Any) -> dict[str, Any]:
        return dict(zip(["1", *instruments], jnp.append(1.0, d["<z>"]), strict=True))

    return gj.Instrumented(
        lambda p, d: dict(zip(assets, errors(p, d), strict=True)),
        lambda d: dict.fromkeys(assets, named(d)),
    )


def euler(
    data: Any,
    *,
    returns: Any,
    growth: str,
    instruments: Any = (),
    lags: int = 1,
    start: Mapping[str, Any] | None = None,
    method: Any = "twostep",
    cov: Any = gj.Robust(),  # noqa: B008 (immutable)
    **options: Any,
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
        method: As in `fit`.
        cov: As in `fit`.
        **options: The other arguments of `fit`.

    Example:
        >>> import gmmjax as gj
        >>> hall = gj.datasets.load("hall")
        >>> result = gj.models.euler(hall, returns="ewr", growth="consrat", lags=2)
        >>> print(f"{result.params['beta']:.3f} {result.params['gamma']:.2f}")
        0.992 1.32
    """
    check_options(options, "returns", "growth", "instruments", "lags", "start")
    sample, (r, g, z) = _read(
        data, cov, options, returns=returns, growth=growth, instruments=instruments
    )
    if not isinstance(lags, Integral) or not 0 <= lags < sample.table.rows:
        raise gj.InputError(f"`lags` must be from 0 to {sample.table.rows - 1}, not {lags!r}.")
    _formula.one_column(g)
    xp = namespace(r.values, g.values, z.values)
    series, names = xp.concatenate([g.values, r.values], axis=1), (*g.names, *r.names)
    if not is_traced(series):
        net = np.nanmedian(series, axis=0) < 0.5
        net[0] |= np.nanmin(series[:, 0]) <= 0
        if net.any():
            raise gj.InputError(
                f"{listing(np.array(names)[net])} must be gross rates, such as 1.01, with growth "
                "above zero. Add 1 to net rates."
            )
    past = [shifted(series.T, lag).T for lag in range(1, lags + 1)]
    labels = [*(f"L{lag}.{name}" for lag in range(1, lags + 1) for name in names), *z.names]
    columns = {"<r>": _marked(sample, r), "<g>": g.values, "<z>": xp.hstack([*past, z.values])}
    if sample.weights is not None:
        sample.options["weights"] = sample.weights[lags:]
    if isinstance(cov := sample.cov, gj.Cluster):
        cov = gj.Cluster(*(group[lags:] for group in cov.groups), center=cov.center)
    result = gj.fit(
        _pricing_moments(
            lambda p, d: p["beta"] * d["<r>"] * d["<g>"] ** -p["gamma"] - 1, r.names, labels
        ),
        {name: values[lags:] for name, values in columns.items()},
        starting({"beta": 1.0, "gamma": 1.0}, start),
        method=method,
        cov=cov,
        **sample.options,
    )
    return result.annotate(title="Consumption Euler equation")


def _payoff_weight(sample: Sample, returns: Design, instruments: Design) -> Any:
    """The inverse second moments of the returns, each scaled by each instrument."""
    r, z, mass = sample.filled(returns.values), sample.filled(instruments.values), sample.mass
    z = namespace(z).hstack([np.ones((len(z), 1)), z])
    payoffs = (r[:, :, None] * z[:, None]).reshape(len(r), -1)
    return _linalg.inverse((payoffs.T * mass) @ payoffs / mass.sum())


def discount_factor(
    model: Any,
    data: Any,
    *,
    returns: Any,
    excess: bool = True,
    instruments: Any = (),
    start: Any = None,
    method: Any = "twostep",
    cov: Any = gj.Robust(center=True),  # noqa: B008 (immutable)
    **options: Any,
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
        method: `"hj"`, or any method of `fit`.
        cov: As in `fit`. The default is centred, since pricing errors are seldom zero.
        **options: The other arguments of `fit`.

    Example:
        >>> import gmmjax as gj
        >>> french = gj.datasets.load("french")
        >>> excess = [f"I({name} - RF)" for name in french.filter(regex="S.V.")]
        >>> factors = ["MktRF", "SMB", "HML"]
        >>> result = gj.models.discount_factor(factors, french, returns=excess, method="hj")
        >>> print(f"{result.tests['hj'].stat:.4f}")
        0.2102
    """
    check_options(options, "returns", "excess", "instruments", "start")
    method = method_among(method, ["hj"])
    factors = {} if callable(model) else {"model": model}
    sample, (r, z, *f) = _read(
        data, cov, options, returns=returns, instruments=instruments, **factors
    )
    if callable(model):
        if start is None:
            raise gj.InputError("Pass `start`, the parameters that the function `model` takes.")
        discount, columns = model, sample.table.as_dict()
    else:
        names, columns = f[0].names, {"<f>": f[0].values}
        level = {} if excess else {_formula.INTERCEPT: 1.0}
        start = starting(level | dict.fromkeys(names, 0.0), start)

        def discount(p: Any, d: Any) -> Any:
            return (1 if excess else p[_formula.INTERCEPT]) - d["<f>"] @ vector(p, names)

    price = 0 if excess else 1
    moments = _pricing_moments(lambda p, d: discount(p, d) * d["<r>"] - price, r.names, z.names)
    columns |= {"<r>": _marked(sample, r), "<z>": z.values}
    is_distance = isinstance(method, str) and method == "hj"
    if is_distance and callable(model) and sample.drop:
        raise gj.InputError(
            'With method="hj" and a function, remove incomplete rows first: the weight must be '
            "computed from the same rows as the fit."
        )
    method = gj.OneStep(_payoff_weight(sample, r, z)) if is_distance else method
    result = gj.fit(moments, columns, start, method=method, cov=sample.cov, **sample.options)
    result = result.annotate(
        title=f"{'' if callable(model) else 'Linear '}discount factor".capitalize()
    )
    if not is_distance:
        return result
    test = _hansen_jagannathan.test(result, bool(options.get("fixed") or options.get("constraint")))
    return result.annotate(tests={"hj": test}, details={"Given weight": "(E RR')⁻¹"})


def risk_premia(
    factors: Any,
    data: Any,
    *,
    returns: Any,
    cov: Any = gj.Robust(),  # noqa: B008 (immutable)
    **options: Any,
) -> gj.Result:
    """Two-pass regressions as one exactly identified system (Cochrane, 2005, chapter 12).

    The first pass is R_t = α + B f_t + e_t, and the second is B'(R_t - Bλ) = 0, so the errors of
    λ allow for B being estimated. A premium is named by its factor, and the other parameters are
    `"alpha:asset"` and `"beta:asset:factor"`. `result.tests["alpha"]` tests that α = 0, which the
    model implies if the factors are themselves excess returns.

    Args:
        factors: The columns of factors.
        data: A table or a dict of arrays, with one row for each period.
        returns: The columns of excess returns.
        cov: As in `fit`.
        **options: The other arguments of `fit`.

    Example:
        >>> import gmmjax as gj
        >>> excess = ["I(S1V1 - RF)", "I(S5V5 - RF)"]
        >>> result = gj.models.risk_premia("MktRF", gj.datasets.load("french"), returns=excess)
        >>> print(f"{result.params['MktRF']:.4f}")
        0.0044
    """
    method = options.pop("method", "twostep")
    check_options(options, "returns")
    sample, (r, f) = _read(data, cov, options, returns=returns, factors=factors)
    if len(r.names) < len(f.names):
        raise gj.InputError(f"{len(f.names)} factors need at least as many columns in `returns`.")
    alphas = [f"alpha:{asset}" for asset in r.names]
    betas = [f"beta:{asset}:{factor}" for asset in r.names for factor in f.names]

    def moments(p: Any, d: Any) -> dict[str, Any]:
        beta = vector(p, betas).reshape(len(alphas), -1)
        error = d["r"] - vector(p, alphas) - beta @ d["f"]
        pricing = beta.T @ (d["r"] - beta @ vector(p, f.names))
        return {"time_series": jnp.outer(error, jnp.append(1.0, d["f"])), "pricing": pricing}

    y, x, mass = sample.filled(r.values), sample.filled(f.values), sample.mass
    xp = namespace(y, x, mass)
    first = _linalg.coefficients(y, xp.hstack([np.ones((len(x), 1)), x]), mass)
    premia = _linalg.coefficients(mass @ y / mass.sum(), first[1:].T, 1.0)
    values = xp.concatenate([premia, first[0], first[1:].T.ravel()])
    start = dict(zip([*f.names, *alphas, *betas], values, strict=True))
    columns = {"r": _marked(sample, r), "f": f.values}
    result = gj.fit(moments, columns, start, method=method, cov=sample.cov, **sample.options)
    where = slice(len(f.names), len(f.names) + len(alphas))
    estimates, vcov = known((result.estimates, result.vcov))
    weight = _linalg.inverse(vcov[where, where])
    stat, df = estimates[where] @ weight @ estimates[where], (weight.diagonal() > 0).sum()
    test = gj.TestResult(stat, df, "all the alphas are zero", name="Wald test")
    return result.annotate(title="Two-pass risk premia", tests={"alpha": test})
