"""What the host computes in NumPy is what XLA computes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

import gmmjax as gj
from gmmjax._tracing import compiling
from gmmjax._tracing.interpreter import costs, translation
from synthetic import START, plain, sample

pytestmark = pytest.mark.long

ODD = np.array([0.0, -0.0, 1.0, -1.5, 2.5, 0.3, 1e30, -1e30, np.inf, -np.inf, np.nan, 7.0])
WHOLE = np.array([0, 1, -1, 7, -7, 2, 100, -3, 5, 0, 3, -2], np.int32)
CUBE = np.random.default_rng(0).normal(size=(3, 4, 5))
SQUARE = CUBE[0] @ CUBE[0].T
ROWS = np.array([2, -9, 0, 2, 7])


def of_each(*functions):
    return lambda *x: [function(*x) for function in functions]


def with_modes(function):
    return lambda x, i: [function(x, i, mode) for mode in ("clip", "fill")]


# Arguments, and then a function of them that the host can run without XLA.
CASES = {
    "one operand": (
        ODD,
        of_each(
            *(lax.neg, lax.abs, lax.sign, lax.floor, lax.ceil, lax.is_finite, lax.sqrt, lax.rsqrt),
            *(lax.cbrt, lax.exp, lax.exp2, lax.expm1, lax.log, lax.log1p, lax.logistic, lax.tanh),
            *(lax.square, jnp.round, lax.asin, lax.acos, lax.atan, lax.sinh, lax.cosh),
            *(lax.erf, lax.erfc, lax.erf_inv, special.gammaln),
        ),
    ),
    "angles": (CUBE, of_each(lax.sin, lax.cos, lax.tan)),
    "two operands": (
        ODD[:, None],
        ODD[None],
        of_each(
            *(lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.max, lax.min, lax.atan2, lax.pow),
            *(lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge),
            lambda x, y: lax.clamp(y[0, 3], x, y[0, 4]),
        ),
    ),
    "tails": (
        np.array([0.5, 1, 30])[:, None],
        np.array([0, 0.2, 1, np.nan]),
        of_each(special.gammainc, special.gammaincc, lambda a, x: special.betainc(a, a, x)),
    ),
    "integers": (
        WHOLE[:, None],
        WHOLE[None],
        of_each(lax.div, lax.rem, jnp.floor_divide, jnp.bitwise_xor, lambda x, y: ~x & y | x),
    ),
    "powers": (ODD, WHOLE, lambda x, n: [*(x**k for k in range(-3, 6)), n**3, lax.pow(x, n)]),
    "types": (ODD, lambda x: [x.astype(t) for t in (bool, np.int32, np.uint8, int, np.float32)]),
    "reductions": (
        ODD.reshape(3, 4),
        lambda x: [
            f(x, axis)
            for f in (jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.any, jnp.all, jnp.argmax, jnp.argmin)
            for axis in (0, 1, None)
        ],
    ),
    "running": (
        CUBE,
        lambda x: [
            f(x, 1, reverse)
            for f in (lax.cumsum, lax.cumprod, lax.cummax, lax.cummin)
            for reverse in (False, True)
        ],
    ),
    "sorting": (ODD, WHOLE % 2, lambda x, n: [jnp.argsort(x), jnp.lexsort((x, n)), jnp.sort(x)]),
    "shapes": (
        CUBE,
        lambda x: [
            *(
                x.T,
                x[::-1, 1:, ::2],
                x.reshape(12, 5),
                jnp.tile(x, (2, 1, 2)),
                jnp.stack([x, x], 2),
            ),
            *(jnp.broadcast_to(x[:, :1], (2, 3, 6, 5)), jnp.concatenate([x, x], 1), jnp.eye(40)),
            *(jnp.split(x, [1, 3], 2), jnp.unstack(x, axis=1), jnp.diagonal(x[0])),
            lax.pad(x, 9.0, [(1, -1, 0), (-2, 2, 1), (0, 1, 2)]),
        ],
    ),
    "windows": (
        CUBE,
        ROWS,
        lambda x, i: [
            lax.dynamic_slice(x, i[2:], (2, 3, 2)),
            lax.dynamic_update_slice(x, -x[:2, :1], i[2:]),
        ],
    ),
    "gather": (CUBE, ROWS, with_modes(lambda x, i, mode: x.at[i, 1:3, i[::-1]].get(mode=mode))),
    "gather in lanes": (
        CUBE,
        ROWS[1:4],
        lambda x, i: [
            jax.vmap(lambda x, i: x[i])(x, i),
            jax.vmap(lambda x, i: lax.dynamic_slice_in_dim(x, i, 2, 1))(x, i),
            jnp.take_along_axis(x, jnp.argsort(x, 1), 1),
        ],
    ),
    "scatter": (CUBE, ROWS, with_modes(lambda x, i, mode: x.at[:, i[:3]].set(1.0, mode=mode))),
    "scatter-add": (CUBE, ROWS, with_modes(lambda x, i, mode: x.at[i, 1].add(x[0, 0], mode=mode))),
    "scatter in lanes": (CUBE, ROWS[2:], jax.vmap(lambda x, i: x.at[i, 1:].add(x[0, :4]))),
    "products": (
        CUBE,
        lambda x: [
            *(
                jnp.einsum(s, x, x)
                for s in ("abc,dbe->ecad", "abc,adc->dab", "abc,abc->", "abc,abc->cb")
            ),
            *(x[0, 0] @ x[1, 1], (x[0] > 0) @ x[1].T, jnp.tensordot(x[0], x[1], 0)),
        ],
    ),
    "factors": (
        SQUARE,
        lambda a: [
            *(jnp.linalg.cholesky(a), jnp.linalg.cholesky(-a)),
            *map(jnp.abs, (*jnp.linalg.eigh(a), *jnp.linalg.svd(a[:3], full_matrices=False))),
            *(
                lax.linalg.triangular_solve(a, a[:, :2], left_side=True, lower=low, transpose_a=t)
                for low in (False, True)
                for t in (False, True)
            ),
        ],
    ),
    "transforms": (CUBE, lambda x: jnp.fft.irfft(jnp.fft.rfft(x, 8) * jnp.fft.fft(x).conj(), 8)),
    "scan": (
        CUBE,
        lambda x: [
            lax.scan(lambda c, row: (c / 2 + row * x[0], c.sum()), x[1], x, reverse=reverse)
            for reverse in (False, True)
        ],
    ),
    "branches": (ROWS, lambda i: [lax.switch(k, [jnp.abs, jnp.sign, jnp.square], i) for k in i]),
    "loop in lanes": (
        np.abs(CUBE[0]) * 9,
        jax.vmap(lambda x: lax.while_loop(lambda x: x.sum() > 9, lambda x: x / 1.5, x)),
    ),
}


def assert_same(actual, expected):
    for own, other in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        rtol = 1e-11 if other.dtype == np.float64 else 1e-5
        np.testing.assert_allclose(own, other, rtol=rtol, strict=True)


@pytest.mark.parametrize("name", CASES)
def test_an_operation_gives_what_xla_gives(name, compilations):
    *arguments, function = CASES[name]
    actual = compiling.jit(function)(*arguments)
    assert not compilations
    assert_same(actual, jax.jit(function)(*arguments))


def test_a_broadcast_may_transpose():
    x = np.arange(6.0).reshape(2, 3)
    found = compiling.jit(lambda x: lax.broadcast_in_dim(x, (3, 2), (1, 0)))(x)
    np.testing.assert_array_equal(found, x.T)


def test_float32_stays_float32():
    for name in ("angles", "running", "products", "transforms"):
        x, function = CASES[name]
        own, other = (jit(function)(x.astype(np.float32)) for jit in (compiling.jit, jax.jit))
        for a, b in zip(jax.tree.leaves(own), jax.tree.leaves(other), strict=True):
            np.testing.assert_allclose(a, b, atol=1e-4, strict=True)


def test_other_operations_are_compiled_by_themselves_and_once(compilations):
    def function(key, a):
        inverses = [jnp.linalg.inv(a + shift) for shift in range(3)]
        return inverses, jax.random.normal(key, (2,)), a.at[0].apply(jnp.exp)

    key = jax.random.key(3)
    compilations.clear()
    actual = compiling.jit(function)(key, SQUARE)
    assert len(compilations) <= 3
    assert_same(actual, jax.jit(function)(key, SQUARE))


def test_a_long_loop_goes_on_in_compiled_form(compilations):
    count = compiling.jit(jax.vmap(lambda n: lax.while_loop(lambda i: i < n, lambda i: i + 1, 0)))
    assert count(np.array([3, 0])).tolist() == [3, 0] and not compilations
    assert count(np.array([3, 10**6])).tolist() == [3, 10**6] and len(compilations) == 1


def test_an_array_that_xla_would_never_form_is_not_formed(compilations, monkeypatch):
    monkeypatch.setattr(translation, "_MAX_ARRAY_SIZE", 100)
    total = compiling.jit(lambda x: jnp.abs(x[:, None] - x).sum())(np.arange(20.0))
    assert float(total) == 2660 and len(compilations) == 1


def test_a_result_does_not_share_the_memory_of_an_argument():
    arrays = [np.zeros(64) for _ in range(16)]  # some are aligned as JAX would like them
    results = compiling.jit(lambda x: x)(arrays)
    assert not any(np.shares_memory(np.asarray(a), b) for a, b in zip(results, arrays, strict=True))


@pytest.mark.parametrize("options", [{"method": "cue", "cov": gj.HAC()}, {"method": "el"}], ids=str)
def test_a_fit_that_is_repeated_is_compiled_and_gives_the_same(options, compilations, monkeypatch):
    def fit():
        return gj.fit(lambda p, d: jnp.cbrt(8.0) * plain(p, d), sample(0, 77), START, **options)

    first = fit()
    assert not compilations
    monkeypatch.setattr(costs, "PATIENCE", 1e-6)
    monkeypatch.setattr(compiling, "_MAX_UNINTERRUPTED", np.inf)
    fit()
    last = fit()
    assert compilations
    assert jax.tree.structure(first) == jax.tree.structure(last)
    for own, other in zip(jax.tree.leaves(first), jax.tree.leaves(last), strict=True):
        np.testing.assert_allclose(own, other, rtol=1e-6, atol=1e-7, strict=True)
