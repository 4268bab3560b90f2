import json
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
from scipy import stats

import gmmjax as gj
from gmmjax._simulation import local
from small_study import KEY, REPS, assert_same_draws, estimate, run, simulate
from synthetic import run_python

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def study():
    return run()


def test_replication_i_draws_from_the_key_folded_with_i(study):
    for i in (0, 1999):
        data = simulate(jax.random.fold_in(KEY, i))
        np.testing.assert_allclose(study.draws["first"]["value"][i], data[0])
        np.testing.assert_allclose(
            study.draws["gmm"]["estimates"][i], estimate(data)["gmm"].estimates
        )


def test_the_summary_matches_theory_and_its_own_errors(study):
    row, sd = study.summary().loc["gmm", "mu"], 200**-0.5
    theory = {
        "bias": (0, sd),
        "median_bias": (0, sd * (np.pi / 2) ** 0.5),
        "relative_median_bias": (0, (np.pi / 2) ** 0.5),
        "median_abs_error": (0.6745 * sd, sd / (4 * stats.norm.pdf(0.6745))),
        "rmse": (sd, sd / 2**0.5),
        "coverage90": (0.9, 0.3),
        "coverage95": (0.95, 0.218),
        "j_rejection": (0.05, 0.218),
    }
    for name, (value, spread) in theory.items():
        assert abs(row[name] - value) < 4 * spread / REPS**0.5, name
        np.testing.assert_allclose(row[f"{name}_mcse"], spread / REPS**0.5, rtol=0.3, err_msg=name)
    np.testing.assert_allclose(study.rejections().loc["z", "rejection"], 1 - row["coverage95"])


@pytest.mark.parametrize("options", [{"batch_size": 7}, {"vectorize": True}, {"workers": 3}])
def test_batching_does_not_change_the_draws(study, options):
    assert_same_draws(run(100, **options), study)


def test_failures_are_counted_by_cause(capsys):
    def spoil(key):
        x = simulate(key)
        return jnp.where(x[0, 0] > 2, jnp.nan, jnp.where(x[0, 0] < 0, 0 * x, x))

    study = run(300, simulate=spoil, progress=True)
    first = study.draws["first"]["value"][:, 0]
    invalid, flat = np.isnan(first).sum(), np.sum(first == 0)
    row = study.summary().iloc[0]
    assert row["reps"] == 300 and row["failures"] == invalid + flat
    assert f"INVALID_INPUT {invalid}" in row["failure_causes"]
    assert f"UNIDENTIFIED {flat}" in row["failure_causes"]
    assert np.isfinite(row["rmse"]) and "300/300" in capsys.readouterr().err


def test_bad_arguments():
    with pytest.raises(gj.InputError, match="Did you mean 'mu'"):
        gj.monte_carlo(simulate, estimate, key=KEY, reps=2, truth={"mue": 1})
    with pytest.raises(gj.InputError, match="`reps` must be a positive whole number"):
        run(0)
    with pytest.raises(gj.InputError, match="`workers` must be a positive whole number"):
        run(workers=0)
    with pytest.raises(gj.InputError, match="scale the cluster"):
        run(workers=2, client=object())
    with pytest.raises(gj.InputError, match="The simulation passes a JAX value to NumPy"):
        run(2, simulate=lambda key: np.exp(simulate(key)))


def test_several_devices_give_the_same_draws(study):
    code = """
import json, jax
from small_study import run
assert jax.local_device_count() == 3
print(json.dumps(run(100).draws["gmm"]["estimates"].tolist()))
"""
    printed = json.loads(run_python(code, JAX_NUM_CPU_DEVICES="3"))
    np.testing.assert_allclose(printed, study.draws["gmm"]["estimates"][:100], rtol=1e-9)


def test_a_study_saves_and_loads(study, tmp_path):
    study.save(tmp_path / "study")
    loaded = gj.Study.load(tmp_path / "study")
    assert_same_draws(loaded, study)
    assert loaded.summary().equals(study.summary())
    (tmp_path / "cut").write_bytes((tmp_path / "study").read_bytes()[:-40])
    with pytest.raises(gj.InputError, match="damaged"):
        gj.Study.load(tmp_path / "cut")


def test_no_flipped_bit_in_a_saved_study_goes_unnoticed(tmp_path):
    """NumPy can stop short of an array's end, where the checksum is compared."""
    study = gj.monte_carlo(lambda key: jax.random.normal(key, (30,)), lambda x: x, key=0, reps=256)
    path = tmp_path / "study.npz"
    study.save(path)
    raw = path.read_bytes()
    start = raw.index(b"0.value")
    refused = 0
    for at in [*range(start - 30, start + 180), *range(len(raw) - 160, len(raw))]:
        for bit in (1, 4, 32):
            path.write_bytes(raw[:at] + bytes([raw[at] ^ bit]) + raw[at + 1 :])
            try:
                assert_same_draws(gj.Study.load(path), study)
            except gj.InputError:
                refused += 1
    assert refused > 3 * 128


def test_workers_limits_the_batches_that_run_at_a_time(monkeypatch):
    threads, usual = set(), local.LocalPool._run

    def watched(self, span):
        threads.add(threading.get_ident())
        return usual(self, span)

    monkeypatch.setattr(local.LocalPool, "_run", watched)
    run(200, workers=1)
    assert len(threads) == 1


def test_overlapping_studies_restore_the_threads_of_blas(monkeypatch):
    """The second begins after the first, and ends after it."""
    first_runs, second_runs, usual = threading.Event(), threading.Event(), local.LocalPool._run

    def paced(self, span):
        if span.length == 1:
            first_runs.set()
            assert second_runs.wait(60)
        else:
            second_runs.set()
            first.result(60)
        return usual(self, span)

    def blas_threads():
        return threadpoolctl.ThreadpoolController().select(user_api="blas").info()

    run(1)
    monkeypatch.setattr(local.LocalPool, "_run", paced)
    with threadpoolctl.threadpool_limits(2, "blas"), ThreadPoolExecutor() as pool:
        before, first = blas_threads(), pool.submit(run, 1)
        assert first_runs.wait(60)
        run(8, workers=1)
        assert blas_threads() == before


def with_a_rare_dummy(key):
    """In about half the samples the dummy has a single row."""
    noise = jax.random.normal(key, (3, 40))
    dummy = (np.arange(40) < 1 + 5 * (noise[0, 0] > 0)) * 1.0
    x = jax.numpy.column_stack([noise[0] + noise[1], dummy])
    return {"y": x[:, 0] + noise[2], "x": x, "z": jax.numpy.column_stack([*noise[:2], dummy])}


def fit_with_dummy(data):
    moments = gj.Instrumented(lambda b, d: d["y"] - d["x"] @ b, lambda d: d["z"])
    return gj.fit(moments, data, np.zeros(2))


def test_degenerate_replications_get_the_answer_of_a_direct_fit():
    study = gj.monte_carlo(with_a_rare_dummy, fit_with_dummy, key=0, reps=12, batch_size=2)
    keys = [jax.random.fold_in(jax.random.key(0), i) for i in range(12)]
    direct = [fit_with_dummy(with_a_rare_dummy(key)) for key in keys]
    assert 2 < sum(result.diagnostics.exact.any() for result in direct) < 10
    np.testing.assert_allclose(study.draws["fit"]["estimates"], [r.estimates for r in direct])
    np.testing.assert_allclose(study.draws["fit"]["j_stat"], [r.j_test.stat for r in direct])


def test_a_design_that_changes_when_traced_again_is_refused():
    rng = np.random.default_rng(0)

    def simulate(key):
        data = with_a_rare_dummy(key)
        return data | {"y": data["y"] + rng.normal(size=40)}

    with pytest.raises(gj.InputError, match="draw from NumPy"):
        gj.monte_carlo(simulate, fit_with_dummy, key=0, reps=12)


def test_a_simulator_with_a_callback_can_be_traced_again_for_reruns():
    def simulate(key):
        x = jax.random.normal(key, (30,))
        return jax.pure_callback(lambda x: np.exp(x), x, x)

    def repeated(x):
        return gj.fit(lambda mean, x: [x - mean, 2 * (x - mean)], x, 0.0)

    draws = gj.monte_carlo(simulate, repeated, key=0, reps=2).draws["fit"]
    means = [simulate(jax.random.fold_in(jax.random.key(0), i)).mean() for i in range(2)]
    np.testing.assert_allclose(draws["estimates"][:, 0], means)
