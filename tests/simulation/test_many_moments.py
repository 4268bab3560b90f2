"""A study takes short cuts with many moments. They save Gram matrices, and change no answer."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import core
from numpy.testing import assert_allclose

import gmmjax as gj
from bench import panel_numpy
from gmmjax._simulation import job as jobs
from gmmjax._simulation import pools
from gmmjax._tracing.optimise import cse
from gmmjax.studies import panel

pytestmark = pytest.mark.long

KEY, REPS = jax.random.key(5), 6
PERIODS, MOMENTS, ROWS, INSTRUMENTS = 8, 27, 600, 14


def samples(simulate):
    return [simulate(jax.random.fold_in(KEY, i)) for i in range(REPS)]


def simulate_panel(key):
    return panel.simulate(key, PERIODS)


def simulate_counts(key):
    noise = jax.random.normal(key, (ROWS, INSTRUMENTS + 1))
    z, x = noise[:, 1:].at[:, 0].set(1), 0.2 * noise[:, 2:].sum(axis=1)
    return {"y": jnp.exp(0.2 + 0.3 * x) + noise[:, 0], "x": x + 0.3 * noise[:, 1], "z": z}


def counts(p, d):
    return d["z"] * (d["y"] - jnp.exp(p[0] + p[1] * d["x"]))


def job_of(simulate, estimate, vectorize=False):
    def replication(key):
        fits = estimate(simulate(key)).values()
        return [(x.estimates, x.flat_std_errors, x.status, x.j_test.stat) for x in fits]

    return jobs.prepare(replication, KEY, np.zeros((1, 0)), 4, vectorize)


def test_the_panel_matches_numpy():
    draws = gj.monte_carlo(simulate_panel, panel.estimate, key=KEY, reps=REPS).draws
    ours = [draws[name][field] for name in draws for field in ("estimates", "std_errors")]
    expected = [panel_numpy.replicate(np.asarray(y).T) for y in samples(simulate_panel)]
    assert_allclose(np.hstack(ours), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("twostep", {}),
        ("cue", {}),
        ("et", {"weights": 1 + np.arange(ROWS) % 3}),
        ("el", {"cov": gj.Cluster(np.arange(ROWS) // 2)}),
    ],
)
def test_a_study_matches_newtons_method_alone(method, options):
    def fit(data, **more):
        return gj.fit(counts, data, [0.0, 0.0], method=method, **options, **more)

    draws = gj.monte_carlo(simulate_counts, fit, key=KEY, reps=REPS).draws["fit"]
    for i, data in enumerate(samples(simulate_counts)):
        # A global search takes no head start, and a direct call forms every matrix.
        expected = fit(data, solver=gj.Solver(starts=[[0.1, 0.1]]))
        assert draws["status"][i] == 0
        assert_allclose(draws["estimates"][i], expected.estimates, rtol=1e-8)
        assert_allclose(draws["std_errors"][i], expected.flat_std_errors, rtol=1e-8)
        assert_allclose(draws["j_stat"][i], expected.j_test.stat, rtol=1e-8)


@pytest.mark.parametrize("method", ["cue", "et"])
def test_newtons_method_only_has_to_confirm_the_head_start(method):
    for y in samples(simulate_panel):
        # Two of these are the linear solves of the two-step estimate.
        assert gj.fit(panel.MOMENTS, y, 0.0, method=method).diagnostics.steps == 3


def gram_matrices(jaxpr, within=()):
    """For each product of the moments with themselves, the loops and branches around it."""
    for equation in jaxpr.eqns:
        name, shapes = equation.primitive.name, [x.aval.shape for x in equation.invars]
        if name == "dot_general" and all(sorted(x) == [MOMENTS, panel.UNITS] for x in shapes):
            yield within
        for inner in core.jaxprs_in_params(equation.params):
            yield from gram_matrices(
                inner, (*within, name) if name in ("while", "cond") else within
            )


def test_a_panel_forms_one_gram_matrix_for_each_weight_and_each_newton_step():
    batch = job_of(simulate_panel, panel.estimate).batch
    jaxpr = cse.without_repeats(batch.code.jaxpr, batch.equal_constants)
    assert sorted(set(x) for x in gram_matrices(jaxpr)) == [set(), set(), {"while"}]


@pytest.mark.parametrize(("method", "most_waits"), [("twostep", 0), ("cue", 1), ("et", 3)])
def test_a_batch_on_cuda_has_few_open_loops_and_no_large_svd(method, most_waits):
    def estimate(data):
        linear = gj.Instrumented(lambda p, d: d["y"] - p[0] - p[1] * d["x"], lambda d: d["z"])
        return {"fit": gj.fit(linear, data, [0.0, 0.0], method=method)}

    def simulate(key):
        noise = jax.random.normal(key, (ROWS, 42))
        return {"y": noise[:, 0], "x": noise[:, 1:].sum(axis=1), "z": noise[:, 2:]}

    job = job_of(simulate, estimate, vectorize=True)
    lowered = jax.jit(job.batch.__call__).trace(*job.arguments(jobs.Span(0, 4)))
    text = lowered.lower(lowering_platforms=("cuda",)).as_text()
    shapes = re.findall(r"gesvd.*: \(tensor<([\dx]+)xf64>\)", text)
    assert set(shapes) == {"4x2x2"}
    # A loop of fixed length only compares its counter. Any other asks whether a lane is running.
    conditions = re.findall(r"cond \{(.*?)\} do \{", text, re.DOTALL)
    assert sum("stablehlo.reduce" in condition for condition in conditions) == most_waits


def test_vectorised_batches_are_of_even_width():
    job = jobs.prepare(jax.random.normal, KEY, np.zeros((1, 0)), 1000, True)
    assert [pools.equalise_batches(job, reps).batch.size for reps in (10, 1001, 3000)] == [
        10,
        501,
        1000,
    ]
