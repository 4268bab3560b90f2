"""A nonlinear two-step fit under a user's own transformation, beside the same in plain JAX.

The plain version has no safeguards, so it is a floor for the cost and not a rival.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

import gmmjax as gj
from bench.job import Job, Task

ROWS, MOMENTS, PARAMETERS, LANES = 500, 8, 3, 64

Data = dict[str, Array]
Estimator = Callable[[Data], tuple[Array, Array]]  # to estimates and standard errors


def simulate(key: Array) -> Data:
    noise = jax.random.normal(key, (ROWS, 9))
    z, u = jnp.c_[jnp.ones(ROWS), noise[:, :7]], noise[:, 7]
    x = jnp.c_[z[:, :2], 0.3 * z[:, 2:].sum(axis=1) + 0.3 * u + 0.3 * noise[:, 8]]
    return {"y": jnp.exp(x @ jnp.array([0.1, 0.3, -0.2]) + 0.4 * u - 0.08), "x": x, "z": z}


def moments(b: Array, d: Data) -> Array:
    return d["z"] * (d["y"] * jnp.exp(-d["x"] @ b) - 1)


def with_gmmjax(data: Data, method: str = "twostep") -> tuple[Array, Array]:
    result = gj.fit(moments, data, jnp.zeros(PARAMETERS), method=method)
    return result.params, result.std_errors


def in_plain_jax(data: Data) -> tuple[Array, Array]:
    def rows(b: Array) -> Array:
        return jax.vmap(moments, (None, 0))(b, data)

    def mean(b: Array) -> Array:
        return rows(b).mean(axis=0)

    def minimise(weight: Array, start: Array) -> Array:
        def gauss_newton_step(state: tuple[Array, Array]) -> tuple[Array, Array]:
            b, jacobian = state[0], jax.jacfwd(mean)(state[0])
            move = jnp.linalg.solve(jacobian.T @ weight @ jacobian, jacobian.T @ weight @ mean(b))
            return b - move, jnp.abs(move).max()

        def descend(_: object, b: Array) -> Array:
            return lax.while_loop(lambda state: state[1] > 1e-10, gauss_newton_step, (b, 1.0))[0]

        def solve(linear: Callable[[Array], Array], y: Array) -> Array:
            return jnp.linalg.solve(jax.jacfwd(linear)(y), y)

        gradient = jax.grad(lambda b: mean(b) @ weight @ mean(b))
        return lax.custom_root(gradient, start, descend, solve)

    first = minimise(jnp.eye(MOMENTS), jnp.zeros(PARAMETERS))
    weight = jnp.linalg.inv(rows(first).T @ rows(first) / ROWS)
    b = minimise(weight, first)
    jacobian = jax.jacfwd(mean)(b)
    influence = rows(b) @ jnp.linalg.solve(jacobian.T @ weight @ jacobian, jacobian.T @ weight).T
    return b, jnp.linalg.norm(influence, axis=0) / ROWS


def transformed(kind: str, estimator: Estimator) -> tuple[Any, Any]:
    """The compiled function for "jit", "grad" or "vmap", and its argument."""
    key = jax.random.key(0)
    if kind == "vmap":
        return jax.jit(jax.vmap(estimator)), jax.vmap(simulate)(jax.random.split(key, LANES))
    data = simulate(key)
    if kind == "jit":
        return jax.jit(estimator), data

    def t_ratio(y: Array) -> Array:
        estimates, std_errors = estimator(data | {"y": y})
        return estimates[-1] / std_errors[-1]

    return jax.jit(jax.grad(t_ratio)), data["y"]


def job(kind: str, title: str, method: str = "twostep") -> Job:
    def program(estimator: Estimator) -> Callable[[], Task]:
        def prepare() -> Task:
            function, argument = transformed(kind, estimator)
            jax.block_until_ready(argument)
            return Task(
                lambda: jax.block_until_ready(function(argument)),
                # A gradient has no standard errors, so its gap is the plain difference.
                answer=lambda out: (out, jnp.ones_like(out)) if kind == "grad" else out,
            )

        return prepare

    programs = {"gmmjax": program(functools.partial(with_gmmjax, method=method))}
    if method == "twostep":
        programs["plain JAX"] = program(in_plain_jax)
    name = "Two-step" if method == "twostep" else method.upper()
    return Job(f"{name}, n = {ROWS}, {title}", programs, repeats=50, in_processor_time=True)
