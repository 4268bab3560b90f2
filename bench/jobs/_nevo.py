"""Nevo's (2000) demand for cereal on pyblp's copy of his data, by one-step GMM.

The shares are inverted by the contraction of Berry, Levinsohn and Pakes (1995), to 1e-13.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bench.job import Job, NotInstalled, Task

TOLERANCE, MAX_ROUNDS = 1e-13, 5000
CHARACTERISTICS = ["one", "prices", "sugar", "mushy"]
DEMOGRAPHICS = ["income", "income_squared", "age", "child"]
# Nevo's starting values. The zeros are held at zero.
SIGMA = np.array([0.3302, 2.4526, 0.0163, 0.2441])
PI = np.array(
    [
        [5.4819, 0, 0.2037, 0],
        [15.8935, -1.2, 0, 2.6342],
        [-0.2506, 0, 0.0511, 0],
        [1.265, 0, -0.8091, 0],
    ]
)

#: From the gap in log shares as a function of the mean utilities, and a guess, to its zero.
Inversion = Callable


def _tables() -> tuple[pd.DataFrame, pd.DataFrame]:
    try:
        from pyblp import data
    except ImportError as error:
        raise NotInstalled("pyblp") from error
    return pd.read_csv(data.NEVO_PRODUCTS_LOCATION), pd.read_csv(data.NEVO_AGENTS_LOCATION)


def by_loop(gap, guess):
    import jax.numpy as jnp
    from jax import lax

    def step(state):
        change = gap(state[0])
        return state[0] + change, jnp.abs(change).max(), state[2] + 1

    def unfinished(state):
        return (state[1] > TOLERANCE) & (state[2] < MAX_ROUNDS)

    return lax.while_loop(unfinished, step, (guess, jnp.inf, 0))[0]


def by_custom_root(gap, guess):
    import jax
    import jax.numpy as jnp

    return jax.lax.custom_root(
        gap, guess, by_loop, lambda linear, y: jnp.linalg.solve(jax.jacfwd(linear)(y), y)
    )


def by_optimistix(gap, guess):
    import optimistix

    solver = optimistix.FixedPointIteration(rtol=0, atol=TOLERANCE)
    return optimistix.fixed_point(
        lambda delta, _: delta + gap(delta), solver, guess, max_steps=MAX_ROUNDS, throw=False
    ).value


def _gmmjax_task(invert: Inversion) -> Task:
    import jax
    import jax.numpy as jnp

    import gmmjax as gj

    products, agents = _tables()
    brands = pd.get_dummies(products["product_ids"])
    tables = {
        "shares": products["shares"],
        "brands": brands,
        "x": products.assign(one=1)[CHARACTERISTICS],
        "z": pd.concat([products.filter(like="demand_instruments"), brands], axis=1),
        "nodes": agents.filter(like="nodes"),
        "demographics": agents[DEMOGRAPHICS],
    }
    count = products["market_ids"].nunique()
    markets = {k: x.to_numpy(float).reshape(count, -1, *x.shape[1:]) for k, x in tables.items()}

    def quality(p, market):
        pi = jnp.zeros(PI.shape).at[PI.nonzero()].set(p["pi"])
        tastes = market["x"] @ (p["sigma"] * market["nodes"] + market["demographics"] @ pi.T).T

        def gap(delta):
            odds = jnp.exp(delta[:, None] + tastes)
            return jnp.log(market["shares"] / (odds / (1 + odds.sum(axis=0))).mean(axis=1))

        delta = invert(gap, jnp.log(market["shares"] / (1 - market["shares"].sum())))
        return delta - p["price"] * market["x"][:, 1] - market["brands"] @ p["brand"]

    def residuals(p, markets):
        return jax.vmap(lambda market: quality(p, market))(markets).ravel()

    moments = gj.Instrumented(gj.WholeSample(residuals), ["z"])
    start = {"price": 0.0, "sigma": SIGMA, "pi": PI[PI != 0], "brand": np.zeros(brands.shape[1])}
    shown = 1 + len(SIGMA) + np.count_nonzero(PI)  # pyblp absorbs the brands
    return Task(
        run=lambda: gj.fit(moments, markets, start, method="onestep", progress=False),
        answer=lambda result: (result.estimates[:shown], result.flat_std_errors[:shown]),
    )


def _pyblp_task() -> Task:
    products, agents = _tables()
    import pyblp

    pyblp.options.verbose = False
    formulations = (
        pyblp.Formulation("0 + prices", absorb="C(product_ids)"),
        pyblp.Formulation("1 + prices + sugar + mushy"),
    )
    of_agents = pyblp.Formulation("0 + " + " + ".join(DEMOGRAPHICS))

    def run():
        """The settings of pyblp's own tutorial on these data."""
        problem = pyblp.Problem(formulations, products, of_agents, agents)
        optimization = pyblp.Optimization("bfgs", {"gtol": 1e-5})
        return problem.solve(np.diag(SIGMA), PI, optimization=optimization, method="1s")

    def flat(beta, sigma, pi):
        return np.concatenate([beta.ravel(), np.diagonal(sigma), pi[PI != 0]])

    return Task(run, lambda r: (flat(r.beta, r.sigma, r.pi), flat(r.beta_se, r.sigma_se, r.pi_se)))


def job(spelling: str, invert: Inversion) -> Job:
    return Job(
        f"Nevo's demand model, 38 parameters, with {spelling}",
        {"gmmjax": lambda: _gmmjax_task(invert), "pyblp": _pyblp_task},
        repeats=2,
    )
