"""Parameters that enter linearly are found, and need no start."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gmmjax as gj
from gmmjax._fit import problem_setup

RNG = np.random.default_rng(0)
T = RNG.uniform(0, 3, 200)
DATA = {"t": T, "y": 1 + 4 * np.exp(-1.5 * T) + 0.1 * RNG.normal(size=200)}


def linearity(function, **options):
    given = problem_setup.read(
        lambda b, d: function(b, d["t"]), DATA, np.ones(4), cov=gj.Robust(), **options
    )
    return tuple(given.problem.solver.linearity)


@pytest.mark.parametrize(
    ("function", "positions", "is_additive"),
    [
        (lambda b, t: b[0] + t * b[1] + jnp.exp(b[2] * t) + b[3] ** 2, (0, 1), True),
        (lambda b, t: b[:2] @ jnp.exp(b[2:] * t), (0, 1), False),
        (lambda b, t: b[0] * (b[1] + t * b[2]) + t / b[3], (1, 2), False),
        (lambda b, t: b[np.array([3, 1])].sum() + jnp.sin(b[::2]).sum(), (1, 3), True),
        (lambda b, t: (jnp.eye(2).at[0].set(b[:2]) ** 2).sum() + b[-1] * t + b[2], (2, 3), True),
        (lambda b, t: jnp.where(t > b[0], b[1], b[2]) + b[3] * b[3], (1, 2), False),
        (lambda b, t: jax.lax.map(lambda s: b[0] * s + jnp.tanh(b[1:] * s), t[None]), (0,), True),
        (lambda b, t: jax.lax.fori_loop(0, 3, lambda _, x: b[0] * x + b[1], t), (1,), False),
        (lambda b, t: jnp.exp(b[t.astype(int)]) + b[3], (), True),
    ],
)
def test_what_enters_linearly_is_read_from_the_function(function, positions, is_additive):
    assert linearity(function) == (positions, is_additive)


def test_a_bounded_or_fixed_parameter_is_not_solved_out():
    def function(b, t):
        return b[0] + b[1] * t + b[2] * t**2 + jnp.exp(b[3] * t)

    options = {"bounds": {"theta[1]": (0, None)}, "fixed": {"theta[0]": 1}}
    assert linearity(function, **options) == ((1,), True)


@pytest.mark.parametrize("start", [(0, 0), (1e12, -1e9)])
@pytest.mark.parametrize("has_amplitude", [True, False])
def test_estimates_and_errors_are_those_of_the_joint_search(start, has_amplitude):
    def residual(p, d):
        other = (
            p[1] * jnp.exp(-p[2] * d["t"])
            if has_amplitude
            else p[1] * d["t"] + 4 / jnp.exp(p[2] * d["t"])
        )
        return d["y"] - p[0] - other

    moments = gj.Instrumented(residual, lambda d: d["t"] ** jnp.arange(5))
    result = gj.fit(moments, DATA, [*start, 0.5])
    joint = gj.fit(moments, DATA, [1, 1, 1.5], bounds={"theta": (-99, 99)})
    assert_allclose(result.estimates, joint.estimates, rtol=1e-8)
    assert_allclose(result.vcov, joint.vcov, rtol=1e-7)


def test_a_parameter_that_a_linear_one_absorbs_is_not_identified():
    moments = gj.Instrumented(
        lambda p, d: d["y"] - p["a"] - jnp.exp(p["b"]), lambda d: d["t"] ** jnp.arange(3)
    )
    with pytest.raises(gj.IdentificationError, match="identify a, b"):
        gj.fit(moments, DATA, {"a": 0, "b": 0})
