import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import distributed
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gmmjax as gj
from synthetic import environment, run_python

KEY, REPS = jax.random.key(7), 2000


def simulate(key):
    return 1 + jax.random.normal(key, (100, 2))


def estimate(x):
    fit = gj.fit(lambda p, x: x - p["mu"], x, {"mu": 0})
    ratio = (fit.params["mu"] - 1) / fit.std_errors["mu"]
    return {"gmm": fit, "z": gj.TestResult(ratio**2, 1, "mu is 1"), "first": x[0]}


def run(reps=REPS, key=KEY, simulate=simulate, **options):
    options.setdefault("progress", False)
    return gj.monte_carlo(simulate, estimate, key=key, reps=reps, truth={"mu": 1}, **options)


@pytest.fixture(scope="module")
def study():
    return run()


def assert_same_draws(other, study):
    assert list(other.draws) == list(study.draws)
    for name, draws in other.draws.items():
        for field, values in draws.items():
            np.testing.assert_allclose(values, study.draws[name][field][: other.reps], rtol=1e-9)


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


@pytest.mark.parametrize("options", [{"batch_size": 7}, {"vectorize": True}])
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
    with pytest.raises(gj.InputError, match="The simulation passes a JAX value to NumPy"):
        run(2, simulate=lambda key: np.exp(simulate(key)))


def test_a_checkpoint_extends_and_heals(study, tmp_path):
    run(100, checkpoint=tmp_path)
    files = sorted(tmp_path.glob("batch-*"))
    files[0].write_bytes(files[0].read_bytes()[:200])
    flipped = bytearray(files[1].read_bytes())
    flipped[flipped.index(b"output0.npy") + 200] ^= 1
    files[1].write_bytes(flipped)
    untouched = files[2].stat().st_mtime_ns
    assert_same_draws(run(250, checkpoint=tmp_path), study)
    assert files[2].stat().st_mtime_ns == untouched
    assert_same_draws(run(30, checkpoint=tmp_path), study)


def test_a_checkpoint_of_another_seed_or_design_is_refused(tmp_path):
    run(20, checkpoint=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(gj.InputError, match="another seed"):
        run(40, key=8, checkpoint=tmp_path)
    with pytest.raises(gj.InputError, match="another design"):
        run(40, simulate=lambda key: 1.001 * simulate(key), checkpoint=tmp_path)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


LONG = """
import sys, jax, gmmjax as gj
gj.monte_carlo(
    lambda key: jax.random.normal(key, (50_000,)), {"mean": lambda x: x.mean()},
    key=0, reps=int(sys.argv[2]), checkpoint=sys.argv[1],
)
"""


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_run_resumes(how, tmp_path):
    command = [sys.executable, "-c", LONG, str(tmp_path), "1000000"]
    restore = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    command[2] = restore + LONG  # a shell's background job starts with Ctrl-C ignored
    with subprocess.Popen(command, env=environment(), stderr=subprocess.DEVNULL) as process:
        try:
            deadline = time.monotonic() + 120
            while len(list(tmp_path.glob("batch-*"))) < 2 and time.monotonic() < deadline:
                time.sleep(0.02)
            process.send_signal(how)
            assert process.wait(60) != 0
        finally:
            process.kill()
    finished = {path: path.stat().st_mtime_ns for path in tmp_path.glob("batch-*")}
    assert len(finished) >= 2

    def means(**options):
        return gj.monte_carlo(
            lambda key: jax.random.normal(key, (50_000,)),
            {"mean": lambda x: x.mean()},
            key=0,
            reps=32 * len(finished) + 50,
            progress=False,
            **options,
        )

    assert_same_draws(means(checkpoint=tmp_path), means())
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in finished.items())


def test_several_devices_give_the_same_draws(study):
    code = f"""
import json, jax, sys
sys.path.insert(0, {str(Path(__file__).parent)!r})
from test_monte_carlo import run
assert jax.local_device_count() == 3
print(json.dumps(run(100).draws["gmm"]["estimates"].tolist()))
"""
    printed = json.loads(run_python(code, JAX_NUM_CPU_DEVICES="3"))
    np.testing.assert_allclose(printed, study.draws["gmm"]["estimates"][:100], rtol=1e-9)


def test_a_cluster_compiles_once_on_each_worker_and_survives_a_death(study, tmp_path):
    class DieOnce(distributed.WorkerPlugin):
        def transition(self, key, start, finish, **_):
            import os

            if finish == "executing" and str(key).startswith("_run"):
                try:
                    (tmp_path / "died").touch(exist_ok=False)
                except FileExistsError:
                    return
                os._exit(1)

    def compilations():
        from gmmjax._simulation import dask_pool

        return dask_pool._executable.cache_info().misses

    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        client.register_plugin(DieOnce())
        assert_same_draws(run(client=client), study)
        assert (tmp_path / "died").exists()
        assert max(client.run(compilations).values()) == 1
        fit = estimate(simulate(KEY))["gmm"]
        remote, local = (gj.bootstrap(fit, key=0, reps=64, client=x) for x in (client, None))
        np.testing.assert_allclose(remote.conf_int(), local.conf_int(), rtol=1e-9)


def test_a_study_saves_and_loads(study, tmp_path):
    study.save(tmp_path / "study")
    loaded = gj.Study.load(tmp_path / "study")
    assert_same_draws(loaded, study)
    assert loaded.summary().equals(study.summary())
    (tmp_path / "cut").write_bytes((tmp_path / "study").read_bytes()[:-40])
    with pytest.raises(gj.InputError, match="damaged"):
        gj.Study.load(tmp_path / "cut")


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
