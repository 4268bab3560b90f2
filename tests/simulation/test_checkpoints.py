import shutil
import signal
import subprocess
import sys
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from gmmjax._results import archive
from gmmjax._simulation import checkpoint, folder, identity, local
from small_study import assert_same_draws, run, simulate
from synthetic import environment, run_python

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def study():
    return run(300)


@pytest.fixture
def batches(monkeypatch):
    """The batches that are run."""
    started, usual = [], local.LocalPool._run

    def watched(self, span):
        started.append(span)
        return usual(self, span)

    monkeypatch.setattr(local.LocalPool, "_run", watched)
    return started


@pytest.fixture
def a_file_for_each_batch(monkeypatch):
    monkeypatch.setattr(checkpoint, "_WRITING_SECONDS", np.inf)


def values(simulate, estimate=lambda x: x, reps=64, **options):
    study = gj.monte_carlo(simulate, estimate, key=0, reps=reps, progress=False, **options)
    return study.draws["fit"]["value"]


def test_a_checkpoint_extends_and_heals(study, tmp_path, a_file_for_each_batch):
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


@pytest.mark.parametrize("how", ["SIGINT", "SIGKILL"])
def test_an_interrupted_run_resumes(how, tmp_path):
    if sys.platform == "win32":
        pytest.skip("Windows cannot send these signals to one process")
    command = [sys.executable, "-c", LONG, str(tmp_path), "1000000"]
    restore = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    command[2] = restore + LONG  # a shell's background job starts with Ctrl-C ignored
    with subprocess.Popen(command, env=environment(), stderr=subprocess.DEVNULL) as process:
        try:
            deadline = time.monotonic() + 120
            while len(list(tmp_path.glob("batch-*"))) < 2 and time.monotonic() < deadline:
                time.sleep(0.02)
            process.send_signal(getattr(signal, how))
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


def test_the_same_program_resumes_without_running_anything(study, tmp_path, batches):
    run(100, checkpoint=tmp_path, vectorize=True)
    batches.clear()
    assert_same_draws(run(100, checkpoint=tmp_path, batch_size=7), study)
    assert batches == []


def test_rewritten_code_and_another_solver_resume(study, tmp_path):
    def by_another_solver(x):
        fit = gj.fit(lambda p, x: x - p["mu"], x, {"mu": 5}, solver=gj.Solver(max_steps=77))
        z = gj.wald_test(fit, {"mu": 1})
        return {"gmm": fit, "z": z, "first": x[0]}

    run(100, checkpoint=tmp_path)
    resumed = gj.monte_carlo(
        lambda key: jax.random.normal(key, (100, 2)) + 0.5 + 0.5,
        by_another_solver,
        key=7,
        reps=200,
        checkpoint=tmp_path,
    )
    assert_same_draws(resumed, study)


def test_a_changed_number_is_refused_though_no_stored_draw_shows_it(tmp_path):
    def rare(share):
        return values(lambda key: jax.random.uniform(key) < share, checkpoint=tmp_path)

    assert not rare(1e-4).any()
    with pytest.raises(gj.InputError, match=r"was 0\.0001, not 0\.0002"):
        rare(2e-4)


def test_a_changed_estimator_is_refused(tmp_path):
    values(simulate, lambda x: jnp.clip(x, -1, 3).mean(), checkpoint=tmp_path)
    with pytest.raises(gj.InputError, match="now give other results"):
        values(simulate, lambda x: jnp.clip(x, -1, 3.1).mean(), checkpoint=tmp_path)


SINGLE = """
import sys, jax, gmmjax as gj
def run(simulate):
    fit = lambda x: gj.fit(lambda m, x: x - m, x, 0)
    gj.monte_carlo(simulate, fit, key=0, reps=40, checkpoint=sys.argv[1])
noise = lambda key: 0.1 * jax.random.normal(key, (400,))
run(lambda key: 0.8 + noise(key))
for simulate in [
    lambda key: 0.801 + noise(key),
    lambda key: 0.4 + noise(key) + 0.401,
    lambda key: 0.4 + noise(key)[::-1] + 0.4,
]:
    try:
        run(simulate)
        print("resumed")
    except gj.InputError:
        print("refused")
"""


def test_float32_tells_a_fifth_of_a_standard_error_from_rounding(tmp_path):
    assert run_python(SINGLE, tmp_path, JAX_ENABLE_X64="0").split() == ["refused"] * 2 + ["resumed"]


def test_the_last_iterate_of_a_failed_fit_is_not_compared():
    names = ["['a']['estimates']", "['a']['status']"]
    old = [np.arange(4.0), np.array([0, 0, 1, 1])]
    new = [np.array([1e-5, 1.01, 9, 3]), np.array([0, 0, 2, 0])]
    assert identity.differing_replications(names, new, old).tolist() == [False, True, False, True]


@pytest.mark.parametrize("is_marked", [True, False])
def test_a_mixture_of_two_designs_is_refused(is_marked, tmp_path, a_file_for_each_batch):
    for mu in (0, 10):
        values(lambda key, mu=mu: mu + simulate(key)[0], reps=512, checkpoint=tmp_path / str(mu))
    shutil.copy(max((tmp_path / "10").iterdir()), tmp_path / "0")
    for path in [] if is_marked else list((tmp_path / "0").iterdir()):
        header, arrays = archive.read(path, "checkpoint", 3)
        rows = arrays.pop("replications").tolist()
        header = {name: header[name] for name in ("key", "outputs")}
        archive.write(
            path, "checkpoint", 1, header | {"first": rows[0], "count": len(rows)}, arrays
        )
    with pytest.raises(gj.InputError, match="another design"):
        values(lambda key: 0 + simulate(key)[0], reps=512, checkpoint=tmp_path / "0")


def test_a_folder_in_use_is_refused(tmp_path):
    with folder.locked(tmp_path), pytest.raises(gj.InputError, match="Another run is using"):
        run(8, checkpoint=tmp_path)
    assert run(8, checkpoint=tmp_path).reps == 8


@pytest.mark.parametrize("grid", [None, {"mu": [0.5 * i for i in range(20)]}])
def test_many_batches_make_few_files(grid, tmp_path, a_file_for_each_batch, batches):
    def draws(**options):
        return gj.monte_carlo(
            lambda key, mu=0.0: mu + jax.random.normal(key),
            lambda x: x,
            key=0,
            reps=25 if grid else 1100,
            grid=grid,
            **options,
        ).draws

    draws(checkpoint=tmp_path, batch_size=1)
    assert len(list(tmp_path.iterdir())) <= 64 + 20
    batches.clear()
    stored = draws(checkpoint=tmp_path)
    assert batches == []
    np.testing.assert_equal(stored, draws())


def test_slow_writing_gathers_batches_and_loses_none_to_an_error(tmp_path, monkeypatch, study):
    usual = local.LocalPool._run

    def failing(self, span):
        if span.first == 50:
            time.sleep(0.5)
            raise RuntimeError("the device is lost")
        return usual(self, span)

    with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="lost"):
        patch.setattr(checkpoint, "_WRITING_SECONDS", -np.inf)
        patch.setattr(local.LocalPool, "_run", failing)
        run(100, checkpoint=tmp_path, batch_size=10, workers=1)
    assert [path.name for path in tmp_path.iterdir()] == ["batch-0000000000-50.npz"]
    assert_same_draws(run(100, checkpoint=tmp_path), study)


def test_ctrl_c_starts_nothing_and_saves_what_was_running(tmp_path, monkeypatch, batches):
    usual, both = local.LocalPool._run, threading.Barrier(2)

    def interrupted(self, span):
        if both.wait(60) == 0:
            signal.raise_signal(signal.SIGINT)
        while signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            time.sleep(0.01)
        return usual(self, span)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(local.LocalPool, "_run", interrupted)
            run(300, checkpoint=tmp_path, workers=2)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert sorted(span.first for span in batches) == [0, 32]
    run(64, checkpoint=tmp_path)
    assert len(batches) == 2
