"""Moment functions that JAX can differentiate in one mode only, or only once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from jax.scipy import special

import gmmjax as gj
from gmmjax._tracing.programs import trace
from gmmjax._tracing.transforms.autodiff import differentiable
from synthetic import figures

pytestmark = pytest.mark.long

X = np.random.default_rng(0).gamma(4.0, size=40)


def by_loop(a):
    """√a by Heron's method, which has forward derivatives only."""

    def step(state):
        return (state[0] + a / state[0]) / 2, state[1] + 1

    return jax.lax.while_loop(lambda state: state[1] < 30, step, (jnp.ones_like(a), 0))[0]


@jax.custom_vjp
def by_rule(a):
    """The same fixed point with a reverse rule only."""
    return by_loop(a)


by_rule.defvjp(lambda a: (by_rule(a),) * 2, lambda root, g: (g / (2 * root),))


def outputs(sqrt, x):
    def moments(theta, x):
        return jnp.stack([sqrt(theta * x) - 2, theta * x - 4.2])

    return figures(gj.fit(moments, x, 1.0))


def both(sqrt):
    return jax.jit(jax.jacrev(lambda x: (outputs(sqrt, x),) * 2, has_aux=True))(X)


@pytest.fixture(scope="module")
def closed_form():
    return both(jnp.sqrt)


@pytest.mark.parametrize(
    "sqrt",
    [
        by_loop,
        by_rule,
        pytest.param(jax.jit(lambda a: by_rule(by_loop(a * a))), marks=pytest.mark.slow),
    ],
    ids=["while_loop", "custom_vjp", "both"],
)
def test_the_fit_and_its_gradient_match_the_closed_form(sqrt, closed_form):
    for actual, expected in zip(both(sqrt), closed_form, strict=True):
        np.testing.assert_allclose(actual, expected, rtol=1e-7, atol=1e-10)


def test_a_whole_sample_function_that_mixes_both_kinds():
    moments = gj.WholeSample(lambda theta, x: by_rule(theta) * by_loop(x * theta) - 2)
    np.testing.assert_allclose(gj.fit(moments, X, 1.0).params, 2 / np.sqrt(X).mean(), rtol=1e-9)


def test_a_loss_with_a_loop_has_a_score():
    loss = gj.score(lambda theta, x: (by_loop(theta) - x) ** 2)
    np.testing.assert_allclose(gj.fit(loss, X, 9.0).params, X.mean() ** 2, rtol=1e-9)


def in_numpy(function, a):
    return jax.pure_callback(function, a, a, vmap_method="expand_dims")


@jax.custom_jvp
def by_callback(a):
    return in_numpy(np.sqrt, a)


by_callback.defjvps(lambda da, _, a: da * in_numpy(lambda a: 0.5 / np.sqrt(a), a))


def radius(a, xp=jnp):
    return xp.abs(xp.linalg.eigvals(xp.array([[a, 0.1], [0.2, 0.3]]))).max()


# Each function, and the same in NumPy.
FIRST_DERIVATIVE_ONLY = {
    "gammainc": (
        lambda a: 5 * special.gammaincc(a, 2.0),
        lambda a: 5 * scipy.special.gammaincc(a, 2),
    ),
    "eigvals": (radius, lambda a: radius(a, np)),
    "callback": (by_callback, np.sqrt),
}


def fit_of(function, x, method):
    return gj.fit(lambda a, x: [x - function(a), x**2 - 1.25 * function(a) ** 2], x, 3.0, **method)


@pytest.mark.parametrize("method", ["twostep", "cue"])
@pytest.mark.parametrize("name", FIRST_DERIVATIVE_ONLY)
def test_a_function_with_only_a_first_derivative(name, method):
    """The estimators do not depend on how the parameter is written."""
    function, reference = FIRST_DERIVATIVE_ONLY[name]
    result, direct = (fit_of(f, X, {"method": method}) for f in (function, lambda mean: mean))
    root = scipy.optimize.brentq(lambda a: reference(a) - float(direct.params), 0.5, 50)
    slope = (reference(root + 1e-5) - reference(root - 1e-5)) / 2e-5
    np.testing.assert_allclose(result.params, root, rtol=1e-6)
    np.testing.assert_allclose(result.std_errors, direct.std_errors / slope, rtol=1e-5)


def test_the_gradient_of_such_a_fit():
    def mean(function):
        return jax.jit(jax.grad(lambda x: function(fit_of(function, x, {}).params)))(X)

    function, _ = FIRST_DERIVATIVE_ONLY["gammainc"]
    np.testing.assert_allclose(mean(function), mean(lambda mean: mean), rtol=1e-4)


def test_a_function_with_no_derivative_is_refused_by_name():
    with pytest.raises(gj.InputError, match=r"no first derivative.*incomplete_beta.*custom_jvp"):
        gj.fit(lambda a, x: (x < 4) - special.betainc(a, 2.0, 0.5), X, 1.0)


@pytest.mark.parametrize(("unit", "shift"), [(1e-9, 0), (1e-6, 0), (1e6, 0), (1, 3 - 1e-13)])
def test_differences_depend_on_neither_the_unit_nor_the_origin(unit, shift):
    def function(a):
        return [special.gammaincc(a / unit + shift, 2.0)]

    point = (3.0 - shift) * unit
    program = differentiable(trace(function, [point], 1)[0])
    found = jax.jit(jax.grad(jax.grad(lambda a: program(a)[0])))(point) * unit**2
    values = scipy.special.gammaincc(3 + 1e-3 * np.arange(-1, 2), 2)
    np.testing.assert_allclose(found, np.diff(values, 2)[0] / 1e-6, rtol=1e-4)
