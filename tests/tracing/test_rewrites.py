"""The rewrites of a study's program change its cost and never its values."""

from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gmmjax._tracing.jaxprs import evaluate, primitive_names
from gmmjax._tracing.keys import first_equals
from gmmjax._tracing.optimise import barriers, cse, terms, threefry
from gmmjax._tracing.programs import trace

KEY = jax.random.key(3)


def traced(function, *args):
    program, _ = trace(lambda *xs: jax.tree.leaves(function(*xs)), args, len(args))
    return program.code.jaxpr, [*program.constants, *args]


def run(jaxpr, args):
    return jax.jit(lambda *xs: evaluate(jaxpr, *xs))(*args)


def counts(jaxpr):
    return Counter(primitive_names(jaxpr))


DRAWS = {
    "64 bits": lambda key: jax.random.bits(key, (7, 101), jnp.uint64),
    "8 bits": lambda key: jax.random.bits(key, (1001,), jnp.uint8),
    "float32": lambda key: jax.random.uniform(key, (33, 31), jnp.float32),
    "integers": lambda key: jax.random.randint(key, (600,), 0, 600),
    "many keys": lambda key: jax.vmap(lambda k: jax.random.uniform(k, (3,)))(
        jax.random.split(key, 300)
    ),
    "in a loop": lambda key: jax.lax.map(
        lambda k: jax.random.bernoulli(k, 0.3, (900,)), jax.random.split(key, 3)
    ),
}


@pytest.mark.parametrize("is_partitionable", [True, False])
@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
def test_the_unrolled_generator_gives_the_same_bits(draw, is_partitionable):
    with jax.threefry_partitionable(is_partitionable):
        jaxpr, args = traced(lambda key: draw(key), KEY)
        unrolled = threefry.unrolled(jaxpr)
        assert counts(unrolled)["random_bits"] == counts(unrolled)["threefry2x32"] == 0
        np.testing.assert_array_equal(run(unrolled, args)[0], draw(KEY))


def test_other_generators_are_left_alone():
    jaxpr, _ = traced(DRAWS["64 bits"], jax.random.key(3, impl="rbg"))
    assert threefry.unrolled(jaxpr) is jaxpr


def test_draws_that_a_loop_over_periods_reads_are_stored():
    def simulate(key):
        noise, path = jax.random.normal(key, (30, 500)), [jnp.zeros(500)]
        for shock in noise:
            path.append(0.9 * path[-1] + shock)
        return jnp.stack(path)

    jaxpr, args = traced(simulate, KEY)
    stored = barriers.computed_once(jaxpr)
    # The draws, and every few periods of the recursion, but not each one.
    assert 3 < counts(stored)["optimization_barrier"] < 15
    np.testing.assert_allclose(run(stored, args)[0], simulate(KEY), rtol=0, atol=1e-14)


def test_repeated_work_is_done_once_and_different_work_is_not():
    same, again, other = np.eye(3), np.eye(3), 2 * np.eye(3)

    def factor(x, ridge, power):
        doubled = jax.lax.fori_loop(0, 3, lambda _, y: power * y, x)
        return jnp.linalg.cholesky(doubled @ doubled.T + ridge)

    def function(x):
        return (
            factor(x, same, 2.0),
            factor(x, again, 2.0),
            factor(x, other, 2.0),
            factor(x, same, 3.0),
        )

    x = jnp.arange(6.0).reshape(3, 2)
    jaxpr, args = traced(function, x)
    merged = cse.without_repeats(jaxpr, first_equals(args[:-1]))
    assert (counts(jaxpr)["cholesky"], counts(merged)["cholesky"]) == (4, 3)
    assert counts(merged)["scan"] == 2
    np.testing.assert_allclose(run(merged, args), function(x), rtol=1e-12)


def test_an_effect_is_never_merged():
    calls = []

    def function(x):
        for _ in range(2):
            jax.debug.callback(calls.append, x)
        return x + 1

    jaxpr, args = traced(function, jnp.ones(()))
    run(cse.without_repeats(jaxpr, ()), args)
    jax.effects_barrier()
    assert len(calls) == 2


@pytest.mark.parametrize(("axes", "has_terms"), [((1, 2), True), ((2, 1), False)])
def test_terms_are_not_read_through_a_transposing_broadcast(axes, has_terms):
    def function(theta, x):
        return [jax.lax.broadcast_in_dim(theta * x, (1, 2, 2), axes).ravel()]

    program, _ = trace(function, [1.0, np.ones((2, 2))], 2)
    assert (terms.as_terms(program) is not None) == has_terms
