"""What is compiled again, and what is not."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pandas as pd
import pytest
import scipy.signal
from jax.experimental.ode import odeint
from jax.extend import core
from jax.interpreters import batching, mlir

import gmmjax as gj
from gmmjax._tracing import retracing
from gmmjax._tracing.cache.memory import Recent
from gmmjax._tracing.programs import trace
from gmmjax._tracing.transforms.autodiff import differentiable
from synthetic import START, plain, sample

pytestmark = pytest.mark.long

X = np.array([1.0, 2.0, 6.0])
SHIFT = 0.0


def test_new_data_and_a_fresh_lambda_do_not_compile_again(compilations, new_programs):
    def fit(seed):
        scale = np.full(4, 1.0 + seed)
        return gj.fit(lambda p, d: scale * plain(p, d), sample(seed, 77), {"a": seed / 10, "b": 0})

    first = fit(0)
    compilations.clear(), new_programs.clear()
    second = fit(1)
    assert not compilations and not new_programs
    assert first.params != second.params
    assert START.keys() == second.params.keys()


def test_a_changed_global_or_closure_is_used():
    global SHIFT
    scale = np.ones(1)

    def moments(mu, x):
        return x * scale + SHIFT - mu

    before = gj.fit(moments, X, 0)
    SHIFT, scale[0] = 10.0, 2.0
    np.testing.assert_allclose([before.params, gj.fit(moments, X, 0).params], [3, 16])


def shifted(carry, _=None):
    return carry + SHIFT, None


def shift_only(x):
    return x + SHIFT


NESTED = {
    "scan": lambda x: jax.lax.scan(shifted, x, length=1)[0],
    "cond": lambda x: jax.lax.cond(x > 0, shift_only, jnp.negative, x),
    "jit": jax.jit(shift_only),
    "inlined jit": jax.jit(shift_only, inline=True),
    "checkpoint": jax.checkpoint(shift_only),
    "while": lambda x: jax.lax.while_loop(lambda s: s[1] < 1, once, (x, 0))[0],
}


def once(state):
    return state[0] + SHIFT, state[1] + 1


@pytest.mark.parametrize("name", NESTED)
def test_a_global_in_a_nested_function_is_data(name, monkeypatch, new_programs):
    for value in (1.0, 10.0, 0.0):
        monkeypatch.setitem(globals(), "SHIFT", value)
        new_programs.clear()
        result = gj.fit(lambda mu, x: NESTED[name](x) - mu, X, 0)
        np.testing.assert_allclose(result.estimates, [3 + value])
    assert not new_programs


def test_studies_that_differ_in_floats_share_a_program(compilations):
    def mean(slope, offset):
        def simulate(key):
            def step(y, shock):
                return (slope * y + shock,) * 2

            return jax.lax.scan(step, 0.0, jax.random.normal(key, (4,)))[1]

        estimators = {"m": lambda y: gj.fit(lambda mu, y: y + offset - mu, y, 0.0)}
        return gj.monte_carlo(simulate, estimators, key=0, reps=2).draws["m"]["estimates"][0, 0]

    shocks = np.asarray(jax.random.normal(jax.random.fold_in(jax.random.key(0), 0), (4,)))
    mean(0.3, 0.7)
    compilations.clear()
    for slope, offset in ((1.0, 2.0), (0.0, 1.5), (-0.5, 1.0)):
        expected = scipy.signal.lfilter([1], [1, -slope], shocks).mean() + offset
        np.testing.assert_allclose(mean(slope, offset), expected)
    assert not compilations


def test_a_study_follows_the_setting_of_the_generator():
    def first_draw():
        study = gj.monte_carlo(jax.random.normal, {"x": lambda x: x}, key=0, reps=2)
        return study.draws["x"]["value"][0]

    for setting in (True, False):
        with jax.threefry_partitionable(setting):
            expected = jax.random.normal(jax.random.fold_in(jax.random.key(0), 0))
            np.testing.assert_allclose(first_draw(), expected)


def test_a_changed_rule_for_the_second_derivative_is_used():
    def curvature(factor):
        inner, outer = jax.custom_jvp(lambda x: jnp.exp(x)), jax.custom_jvp(lambda x: jnp.exp(x))
        inner.defjvp(lambda x, dx: (inner(x[0]), factor * jnp.exp(x[0]) * dx[0]))
        outer.defjvp(lambda x, dx: (outer(x[0]), inner(x[0]) * dx[0]))
        return jax.hessian(
            lambda b: gj.criterion(lambda b, x: x - outer(b), X, b, method="onestep")
        )

    for factor in (2.0, 1.0):  # the criterion is 3 (3 - exp b)²
        np.testing.assert_allclose(curvature(factor)(0.0), 6 * (1 - 2 * factor))


def test_a_local_function_for_optimistix_is_not_compiled_again(compilations, new_programs):
    def moments(m, x):
        def update(y, m):
            return 0.5 * y + m

        solver = optimistix.FixedPointIteration(1e-12, 1e-12)
        return x - optimistix.fixed_point(update, solver, jnp.zeros(()), m).value

    gj.fit(moments, X, 0.0)
    compilations.clear(), new_programs.clear()
    np.testing.assert_allclose(gj.fit(moments, X, 0.0).estimates, [1.5])
    # optimistix converts two constants of its own each time that it is traced.
    assert set(compilations) <= {"jit(convert_element_type)"} and not new_programs


def contraction(y, m):
    return 0.5 * y + m + SHIFT


def test_a_global_that_a_library_calls_for_is_read_again(monkeypatch):
    def root(m):
        solver = optimistix.FixedPointIteration(1e-12, 1e-12)
        return optimistix.fixed_point(contraction, solver, jnp.zeros(()), m).value

    for value in (0.0, 1.0):
        monkeypatch.setitem(globals(), "SHIFT", value)
        gap = gj.criterion(lambda m, x: x - root(m), X, 0.0, method="onestep")
        np.testing.assert_allclose(gap, 3 * (3 - 2 * value) ** 2)


CALIBRATION = pd.Series({"rate": 1.0})


def supply(b):
    return CALIBRATION["rate"] * b


def excess(price, b):
    return price - supply(b)


def growth(y, t, b):
    return supply(b)


@jax.custom_vjp
def with_rule(b):
    return supply(b)


compiled_supply = jax.jit(lambda b: supply(b))
with_rule.defvjp(lambda b: (supply(b), None), lambda _, g: (compiled_supply(g),))

with_sparse_rule = jax.custom_jvp(lambda b, other: supply(b) + 0 * other)
with_sparse_rule.defjvp(
    lambda x, dx: (supply(x[0]), compiled_supply(1.0) * dx[0]), symbolic_zeros=True
)

CALLERS = {
    "symbolic zeros": lambda b: with_sparse_rule(b, jnp.asarray(X)[0]),
    "optimistix": lambda b: (
        optimistix.root_find(excess, optimistix.Newton(1e-12, 1e-12), jnp.ones(()), b).value
    ),
    "piecewise": lambda b: jnp.piecewise(b, [b > 0], [compiled_supply, compiled_supply]),
    "odeint": lambda b: odeint(growth, 0.0, jnp.array([0.0, 1.0]), b)[1],
    "custom_vjp": with_rule,
}


@pytest.mark.parametrize("name", CALLERS)
def test_a_changed_object_or_a_redefined_function_is_used(name, monkeypatch):
    def check(rate):
        result = gj.fit(lambda b, x: x - CALLERS[name](b), X, 1.0)
        np.testing.assert_allclose(result.params, 3 / rate, rtol=1e-6)
        np.testing.assert_allclose(result.jacobian, -rate, rtol=1e-6)

    check(1)
    monkeypatch.setitem(CALIBRATION, "rate", 2.0)
    check(2)
    monkeypatch.setitem(globals(), "supply", lambda b: 4 * b)
    check(4)


@pytest.mark.parametrize("name", ["custom_vjp", "symbolic zeros"])
def test_a_result_keeps_the_rule_with_which_it_was_fitted(name, monkeypatch):
    def fit(function):
        return gj.fit(lambda b, x: [x - function(b), x**2 - 1.5 * function(b) ** 2], X, 1.0)

    expected = gj.lm_test(fit(lambda b: b), {"theta": 2.0}).stat
    results = [fit(CALLERS[name]) for _ in range(2)]  # the second traces no fit
    monkeypatch.setitem(CALIBRATION, "rate", 0.0)
    np.testing.assert_allclose(gj.lm_test(results[1], {"theta": 2.0}).stat, expected)


def test_a_changed_formula_for_the_parameters_alone_is_used(monkeypatch):
    function = jax.custom_jvp(lambda b, x: x - 2 * b)

    def rule(primals, tangents):
        db, dx = tangents
        is_sparse = isinstance(dx, jax.custom_derivatives.SymbolicZero)
        return function(*primals), -supply(db) if is_sparse else dx - 2 * db

    function.defjvp(rule, symbolic_zeros=True)
    for rate in (2.5, 2.0):
        monkeypatch.setitem(CALIBRATION, "rate", rate)
        np.testing.assert_allclose(gj.fit(function, X, 0.0, throw=False).jacobian, -rate)


def test_a_changed_rule_that_only_a_second_derivative_uses_makes_another_program(monkeypatch):
    sine, cosine = jax.custom_jvp(jnp.sin), jax.custom_jvp(jnp.cos)
    sine.defjvps(lambda db, _, b: cosine(b) * db)
    cosine.defjvps(lambda db, _, b: -supply(jnp.sin(b)) * db)

    def code(rate):
        monkeypatch.setitem(CALIBRATION, "rate", rate)
        return differentiable(trace(lambda b: [sine(b)], [1.0], 1)[0]).code

    assert code(1.0) == code(1.0) != code(2.0)


def test_a_changed_rule_for_vmap_is_used(monkeypatch):
    """Only the rule changes, and a compiled helper holds the change."""
    function = jax.custom_batching.custom_vmap(lambda x: 2 * x)
    function.def_vmap(lambda size, batched, x: (compiled_supply(x), True))

    def simulate(key):
        return function(jnp.sign(jax.random.uniform(key)))

    for rate in (1.0, 2.0):
        monkeypatch.setitem(CALIBRATION, "rate", rate)
        np.testing.assert_allclose(gj.fit(lambda mu, x: function(x) - mu, X, 0).params, 3 * rate)
        study = gj.monte_carlo(simulate, lambda x: x, key=0, reps=2, vectorize=True)
        np.testing.assert_allclose(study.draws["fit"]["value"], rate)


def test_a_schedule_is_read_again(monkeypatch):
    solver = gj.Solver(optax.sgd(lambda count: SHIFT), max_steps=1)

    def estimate(rate):
        monkeypatch.setitem(globals(), "SHIFT", rate)
        return gj.fit(lambda mu, x: x - mu, X, 0, solver=solver, throw=False).params

    assert estimate(0.0) == 0 < estimate(0.5)


def test_a_primitive_of_the_users_own_is_compiled_again(monkeypatch):
    shift = core.Primitive("copy")  # the name of one of JAX's
    shift.def_abstract_eval(lambda x: x)
    batching.primitive_batchers[shift] = lambda args, axes: (shift.bind(*args), axes[0])
    mlir.register_lowering(shift, mlir.lower_fun(lambda x: x + SHIFT, multiple_results=False))
    for value in (1.0, 5.0):
        monkeypatch.setitem(globals(), "SHIFT", value)
        result = gj.fit(lambda mu, x: shift.bind(x) - mu, X, 0)
        np.testing.assert_allclose(result.params, 3 + value)


def test_a_covariance_of_the_users_own_is_read_again(monkeypatch):
    class Inflated(gj.Robust):
        def estimate(self, moments, theta, times=None):
            return (1 + SHIFT) * super().estimate(moments, theta, times)

    for value in (0.0, 3.0):
        monkeypatch.setitem(globals(), "SHIFT", value)
        result = gj.fit(lambda mu, x: x - mu, X, 0, cov=Inflated())
        np.testing.assert_allclose(result.vcov, (1 + value) * X.var() / 3)


def trace_as_user():
    trace(lambda x: [jnp.sin(x)], [1.0], 1)


def trace_as_engine():
    retracing.retrace_engine()
    with retracing.reusing_engine_traces():
        jax.make_jaxpr(lambda x: jnp.sin(x))(1.0)


@pytest.mark.parametrize("trace_once", [trace_as_user, trace_as_engine])
def test_tracing_afresh_leaves_nothing_behind(trace_once):
    def jaxprs_after(count):
        for _ in range(count):
            trace_once()
        gc.collect()
        return sum(type(x) is core.Jaxpr for x in gc.get_objects())

    # JAX's other caches are full by then.
    before = jaxprs_after(2500)
    assert jaxprs_after(1000) < before + 200


def test_old_programs_are_dropped():
    kept = Recent(10, len)
    for name in ("one", "three", "one", "four"):
        kept.get(name, name.upper)
    assert kept.cache_keys() == ["one", "four"]
    jax.clear_caches()
    assert not kept.cache_keys()


def test_a_changed_derivative_rule_is_used():
    def error(slope):
        identity = jax.custom_jvp(lambda x: x)
        identity.defjvp(lambda x, dx: (x[0], slope * dx[0]))
        return jax.grad(
            lambda mu: gj.criterion(lambda m, x: x - identity(m), X, mu, method="onestep")
        )(1.0)

    np.testing.assert_allclose(error(2.0), 2 * error(1.0))


@pytest.mark.parametrize(
    "bend",
    [
        lambda b: b * b,
        lambda b: 4 / (5 - b),
        lambda b: jnp.maximum(b, 2 * b - 1),
        lambda b: jnp.where(b > 1, 2 * b, b + 1),
    ],
)
def test_only_affine_moments_take_the_closed_form(bend):
    result = gj.fit(lambda b, x: x - bend(b), X, 0.5)
    np.testing.assert_allclose(bend(result.params), 3.0)


def test_the_data_is_released_with_the_result():
    def copies():
        gc.collect()
        return sum(array.shape == (77, 4) for array in jax.live_arrays())

    before = copies()
    result = gj.fit(lambda p, d: np.ones(4) * plain(p, d), sample(0, 77), START)
    assert copies() == before + 1
    del result
    assert copies() == before
