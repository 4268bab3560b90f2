"""Moments that hold a solver, against the same models in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from jax import lax
from numpy.testing import assert_allclose

import gmmjax as gj
from gmmjax._tracing.programs import trace
from gmmjax._tracing.transforms.autodiff import differentiable

pytestmark = pytest.mark.long

RNG = np.random.default_rng(0)
X = RNG.uniform(1, 2, 100)
DATA = {"x": X, "y": 1 + X**0.8 + 0.1 * RNG.normal(size=100)}


def iterated(step, x, most=500, tolerance=1e-13):
    def advance(state):
        new = step(state[0])
        return new, jnp.max(jnp.abs(new - state[0])), state[2] + 1

    return lax.while_loop(lambda s: (s[1] > tolerance) & (s[2] < most), advance, (x, jnp.inf, 0))[0]


def towards_root(a):
    return lambda x: x + (a - x**2) / 10


def by_custom_root(a):
    def solve(_, x):
        return iterated(towards_root(a), x)

    return lax.custom_root(lambda x: x**2 - a, jnp.ones_like(a), solve, lambda f, y: y / f(1.0))


def by_optimistix(a):
    solver = optimistix.FixedPointIteration(0, 1e-13)
    return optimistix.fixed_point(
        lambda x, _: towards_root(a)(x), solver, jnp.ones_like(a), max_steps=500, throw=False
    ).value


def by_diffrax(a):
    """dx/dt = x log(a) / 2, from one."""
    import diffrax

    term = diffrax.ODETerm(lambda t, x, rate: rate * x)
    control = diffrax.PIDController(1e-10, 1e-10)
    return diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0, 1, 0.1, 1.0, jnp.log(a) / 2, stepsize_controller=control
    ).ys[0]


def by_loop(a):
    return iterated(towards_root(a), jnp.ones_like(a))


def fit(sqrt, data=DATA, **options):
    moments = gj.Instrumented(
        lambda p, d: d["y"] - p["level"] - sqrt(d["x"] ** p["power"]),
        lambda d: d["x"] ** jnp.arange(4),
    )
    return gj.fit(moments, data, {"level": 0.0, "power": 1.0}, **options)


@pytest.mark.parametrize(
    ("sqrt", "method"),
    [
        (by_loop, "twostep"),
        (by_loop, "cue"),
        (by_custom_root, "twostep"),
        (by_optimistix, "onestep"),
        (by_diffrax, "onestep"),
        pytest.param(by_diffrax, "el", marks=pytest.mark.slow),
    ],
)
def test_each_spelling_gives_the_closed_form(sqrt, method):
    result, expected = fit(sqrt, method=method), fit(jnp.sqrt, method=method)
    assert_allclose(result.estimates, expected.estimates, rtol=1e-6)
    assert_allclose(result.vcov, expected.vcov, rtol=1e-5)
    said = "first derivatives alone" in " ".join(result.summary().split())
    assert said == (method in ("onestep", "twostep"))


def test_the_gradient_of_a_fit_passes_through_a_fixed_point():
    def slopes(sqrt):
        def power(y):
            return fit(sqrt, DATA | {"y": y}, method="onestep").params["power"]

        return jax.jit(jax.grad(power))(DATA["y"])

    assert_allclose(slopes(by_loop), slopes(jnp.sqrt), rtol=1e-5)


def decayed(a):
    """It ends near zero, and has not reached that fixed point."""

    def goes_on(state):
        return (state[1] < 20) & (state[0] > 1e-300)

    return jnp.log(lax.while_loop(goes_on, lambda s: (s[0] / a, s[1] + 1), (1.0, 0))[0])


@pytest.mark.parametrize(
    ("function", "shape"),
    [
        (by_loop, (3,)),
        (decayed, ()),
        (lambda a: jnp.log(1 - iterated(lambda x: 1 - (1 - x) / a, 0.0, most=25)), ()),
        (lambda a: iterated(towards_root(a), jnp.ones(()), most=3), ()),
        (lambda a: lax.while_loop(lambda x: x < 100, lambda x: x * a, a), ()),
        (lambda a: iterated(lambda x: (x + x[::-1]) / 2, a), (2,)),
        (lambda a: iterated(lambda x: a + jnp.roll(x, 1, axis=0) / 2, a), (20, 4)),
    ],
    ids=[
        *("a fixed point", "decay to zero", "decay to one", "stopped early", "a barrier"),
        *("many fixed points", "linked markets"),
    ],
)
def test_a_loop_is_differentiated_round_by_round(function, shape):
    a = jnp.asarray(RNG.uniform(1.5, 2, shape))
    program = differentiable(trace(lambda a: [function(a)], [a], 1)[0])
    slope = jax.jit(lambda a: jax.jvp(lambda a: program(a)[0], (a,), (a,))[1])(a)
    assert_allclose(slope, jax.jvp(function, (a,), (a,))[1], rtol=1e-9)


def test_the_delta_method_follows_a_decaying_loop():
    result = gj.fit(lambda a, x: x + 0.3 - a, X, 1.0)
    expected = 20 / result.params * result.std_errors
    assert_allclose(gj.delta_method(result, decayed).std_errors, expected)


def test_a_loop_that_the_user_has_mapped_over_rows():
    def residuals(p, d):
        return d["y"] - p["level"] - jax.vmap(by_loop)(d["x"] ** p["power"])

    moments = gj.Instrumented(gj.WholeSample(residuals), lambda d: d["x"] ** jnp.arange(4))
    result = gj.fit(moments, DATA, {"level": 0.0, "power": 1.0})
    assert_allclose(result.estimates, fit(jnp.sqrt).estimates, rtol=1e-6)


def by_bisection(a):
    def halve(_, ends):
        middle = ends.mean()
        return jnp.where(middle**2 < a, ends.at[0].set(middle), ends.at[1].set(middle))

    return lax.fori_loop(0, 60, halve, jnp.array([0.0, 4.0])).mean()


def test_a_bisection_in_a_function_of_the_parameters():
    def figures(sqrt):
        free, restricted = (
            gj.fit(lambda b, d: [d["x"] - b[0], d["y"] / 2 - b[1]], DATA, [1.0, 1.0], constraint=c)
            for c in (None, lambda b: sqrt(b[0]) - b[1])
        )
        return [
            *gj.delta_method(free, lambda b: sqrt(b[0]) + b[1]).std_errors,
            gj.wald_test(free, lambda b: sqrt(b[0]) - 1.2).stat,
            *restricted.estimates,
            *restricted.std_errors,
        ]

    assert_allclose(figures(by_bisection), figures(jnp.sqrt), rtol=1e-5)


def test_a_jump_beside_the_estimate_does_not_pass_for_a_slope():
    result = gj.fit(lambda mean, x: x - mean, X, 0.0)
    stepped = gj.delta_method(result, lambda mean: mean + (mean > X.mean() + 1e-6))
    assert_allclose(stepped.std_errors, result.std_errors)
