"""One nonlinear fit in every way that it can run, beside the same estimator in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import gmmjax as gj

# The other tests turn XLA's optimiser down, and users' machine code is made with it.
OPTIMISED = {"xla_backend_optimization_level": 3}
if jax.__version__.startswith("0.10."):
    OPTIMISED["xla_cpu_use_fusion_emitters"] = True


def simulate(key):
    return jax.random.exponential(key, (100,)) * 2


def moments(log_mean, x, xp=jnp):
    return xp.stack([x - xp.exp(log_mean), x**2 - 2 * xp.exp(2 * log_mean)])


def in_numpy(x):
    """The two-step estimate and its standard error."""

    def jacobian(b):
        return -np.array([np.exp(b), 4 * np.exp(2 * b)])

    def covariance(b):
        return moments(b, x, np) @ moments(b, x, np).T / len(x)

    def minimiser(weight):
        def condition(b):
            return jacobian(b) @ weight @ moments(b, x, np).mean(axis=1)

        return scipy.optimize.brentq(condition, 0, 2, xtol=1e-14)

    weight = np.linalg.inv(covariance(minimiser(np.eye(2))))
    b = minimiser(weight)
    influence = jacobian(b) @ weight / (jacobian(b) @ weight @ jacobian(b))
    return np.array([b, np.sqrt(influence @ covariance(b) @ influence / len(x))])


def fit(x):
    return gj.fit(moments, x, 0.5)


def figures(x):
    result = fit(x)
    return jnp.stack([result.params, result.std_errors])


SAMPLES = np.stack([simulate(jax.random.fold_in(jax.random.key(0), i)) for i in range(4)])
EXPECTED = np.stack([in_numpy(x) for x in SAMPLES])


def test_a_direct_call():
    np.testing.assert_allclose([figures(x) for x in SAMPLES], EXPECTED, rtol=1e-7)


def test_optimised_machine_code_under_jit_and_vmap_with_one_bad_lane():
    samples = np.concatenate([SAMPLES, np.full((1, 100), np.nan)])
    found = jax.jit(jax.vmap(figures), compiler_options=OPTIMISED)(samples)
    np.testing.assert_allclose(found[:-1], EXPECTED, rtol=1e-7)
    assert np.isnan(found[-1, 1])


def test_the_gradient_of_a_t_ratio():
    x, direction = SAMPLES[0], np.cos(np.arange(100))
    gradient = jax.jit(jax.grad(lambda x: jnp.divide(*figures(x))))(x)
    ahead, behind = (np.divide(*in_numpy(x + step * direction)) for step in (1e-5, -1e-5))
    np.testing.assert_allclose(gradient @ direction, (ahead - behind) / 2e-5, rtol=1e-5)


def test_a_study():
    draws = gj.monte_carlo(simulate, fit, key=0, reps=4).draws["fit"]
    np.testing.assert_allclose(np.c_[draws["estimates"], draws["std_errors"]], EXPECTED, rtol=1e-7)
