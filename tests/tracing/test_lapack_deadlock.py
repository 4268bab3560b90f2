"""No program may give LAPACK a batch on a CPU, where that can hang."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from jax import lax
from jax.scipy import linalg

import gmmjax as gj
from gmmjax._tracing.programs import trace
from gmmjax._tracing.transforms.autodiff import differentiable
from synthetic import run_python

pytestmark = pytest.mark.long

RNG = np.random.default_rng(0)
NOISE = RNG.normal(size=(2, 3, 4, 4))
MATRICES = NOISE @ NOISE.swapaxes(-1, -2) + np.eye(4)
ONES = np.ones(4)


def batch_axes(function, *args):
    """How many each call of LAPACK has."""
    text = jax.jit(function).lower(*args).as_text()
    calls = re.findall(r"custom_call @lapack.*", text)
    assert calls
    return {int(re.search(r'num_batch_dims = "(\d+)"', call)[1]) for call in calls}


@jax.custom_jvp
def solves_in_its_rule(a):
    return jnp.trace(a @ a)


solves_in_its_rule.defjvps(lambda da, _, a: 2 * jnp.trace(jnp.linalg.inv(a) @ a @ a @ da))


@jax.custom_vjp
def solves_backwards(a):
    return jnp.trace(a @ a)


solves_backwards.defvjp(
    lambda a: (jnp.trace(a @ a), a), lambda a, g: (2 * g * jnp.linalg.solve(a, a @ a).T,)
)


def in_a_loop(a):
    def step(state):
        return state[0] + 1, jnp.linalg.solve(a, state[1])

    return lax.while_loop(lambda state: state[0] < 2, step, (0, jnp.asarray(ONES)))[1]


def fixed_point(a):
    """Its derivative solves a linear system."""
    solver = optimistix.FixedPointIteration(1e-12, 1e-12)
    return optimistix.fixed_point(lambda x, a: jnp.cos(a @ x / 50), solver, ONES, a).value


def by_custom_root(a):
    """From JAX 0.12 this is one operation, which hides its factorisations."""

    def solve(matvec, right):
        return jnp.linalg.solve(jax.jacfwd(matvec)(right), right)

    return lax.custom_root(lambda x: a @ x - 1, ONES, lambda *_: jnp.linalg.solve(a, ONES), solve)


DIFFERENTIABLE = {
    "custom_root": by_custom_root,
    "solve": lambda a: jnp.linalg.solve(a, ONES),
    "cholesky": lambda a: linalg.cho_solve(linalg.cho_factor(a), ONES),
    "slogdet": lambda a: jnp.linalg.slogdet(a)[1],
    "eigh": lambda a: jnp.linalg.eigh(a)[1] ** 2,
    "eigvals": lambda a: jnp.abs(jnp.linalg.eigvals(a)),
    "qr": lambda a: jnp.linalg.qr(a)[0],
    "pinv": jnp.linalg.pinv,
    "tridiagonal_solve": lambda a: lax.linalg.tridiagonal_solve(
        a[0].at[0].set(0), 9 + a[1], a[2].at[-1].set(0), a
    ),
    "scan": lambda a: lax.scan(lambda x, _: (jnp.linalg.solve(a, x), None), ONES, length=2)[0],
    "while": in_a_loop,
    "cond": lambda a: lax.cond(a[0, 0] > 4, jnp.linalg.inv, jnp.linalg.cholesky, a),
    "custom_jvp": solves_in_its_rule,
    "custom_vjp": solves_backwards,
    "optimistix": fixed_point,
}
OTHERS = {
    "schur": lambda a: linalg.schur(a)[0],
    "hessenberg": lambda a: linalg.hessenberg(a, calc_q=True)[1],
    "tridiagonal": lambda a: lax.linalg.tridiagonal(a)[1],
    "pivoted qr": lambda a: linalg.qr(a, pivoting=True)[1],
}


def both_forms(function):
    def plain(a):
        return jnp.sum(jnp.sin(function(a)))

    program = differentiable(trace(lambda a: [plain(a)], [MATRICES[0, 0]], 1)[0])
    return plain, lambda a: program(a)[0]


@pytest.mark.parametrize("name", DIFFERENTIABLE)
def test_derivatives_under_vmap_take_one_matrix_at_a_time(name):
    plain, safe = both_forms(DIFFERENTIABLE[name])
    gradients = jax.vmap(jax.vmap(jax.value_and_grad(safe)))
    assert batch_axes(gradients, MATRICES) == {0}
    values, slopes = jax.jit(gradients)(MATRICES)
    mode = jax.jacfwd if name == "while" else jax.grad
    value, slope = jax.jit(lambda a: (plain(a), mode(plain)(a)))(MATRICES[1, 2])
    np.testing.assert_allclose(values[1, 2], value)
    np.testing.assert_allclose(slopes[1, 2], slope, atol=1e-12)


@pytest.mark.parametrize("name", ["solve", "eigh", "custom_jvp", "custom_vjp", "optimistix"])
def test_second_derivatives_of_a_sum_over_rows(name):
    def hessian(function):
        return jax.hessian(
            lambda t: jax.vmap(function)(MATRICES[0] + t * np.diag(NOISE[0, 0, 0]) ** 2).sum()
        )

    plain, safe = both_forms(DIFFERENTIABLE[name])
    assert batch_axes(hessian(plain), 1.0) != {0}
    assert batch_axes(hessian(safe), 1.0) == {0}
    np.testing.assert_allclose(jax.jit(hessian(safe))(1.0), jax.jit(hessian(plain))(1.0))


@pytest.mark.parametrize("name", OTHERS)
def test_factorisations_without_derivatives(name):
    plain, safe = map(jax.vmap, both_forms(OTHERS[name]))
    assert batch_axes(safe, MATRICES[0]) == {0}
    np.testing.assert_allclose(jax.jit(safe)(MATRICES[0]), plain(MATRICES[0]))


def test_gls_has_its_closed_form_and_derivative_under_transformations():
    covs = MATRICES.reshape(-1, 4, 4)
    x, y = RNG.normal(size=(2, len(covs), 4))

    def slope(y):
        def moment(b, d):
            return d["x"] @ jnp.linalg.solve(d["cov"], d["y"] - b * d["x"])

        return gj.fit(moment, {"x": x, "y": y, "cov": covs}, 0.0).params

    weighted = np.linalg.solve(covs, x[..., None])[..., 0]
    effect = weighted / np.sum(weighted * x)
    np.testing.assert_allclose(slope(y), np.sum(effect * y))
    gradients = jax.vmap(jax.grad(slope))
    assert batch_axes(gradients, np.stack([y, -y])) == {0}
    np.testing.assert_allclose(jax.jit(gradients)(np.stack([y, -y])), [effect, effect])


REPEATED = """
import jax, jax.numpy as jnp, numpy as np, gmmjax as gj

def simulate(key):
    t, x, u = jax.random.normal(key, (3, 1000, 8))
    covs = jnp.exp(-jnp.abs(t[:, :, None] - t[:, None, :])) + jnp.eye(8)
    return {"cov": covs, "x": x, "y": x + (jnp.linalg.cholesky(covs) @ u[..., None])[..., 0]}

def fit(data):
    return gj.fit(lambda b, d: d["x"] @ jnp.linalg.solve(d["cov"], d["y"] - b * d["x"]), data, 0.0)

result = fit(simulate(jax.random.key(0)))
for key in range(5):
    study = gj.monte_carlo(simulate, fit, key=key, reps=8, workers=4)
    resampled = gj.bootstrap(result, key=key, reps=8, workers=4)
    print(study.draws["fit"]["estimates"].mean(), resampled.draws["estimates"].mean())
"""


def test_studies_and_bootstraps_that_factorise_in_each_row_never_hang():
    """The hang is a race. Without the guards, it came in the first round."""
    means = np.array(run_python(REPEATED, timeout=240).split(), float)
    np.testing.assert_allclose(means, np.ones(10), atol=0.1)
