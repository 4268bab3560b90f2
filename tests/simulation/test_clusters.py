import asyncio

import distributed
import jax
import numpy as np
import pytest

import gmmjax as gj
from gmmjax._simulation import dask_pool, dask_worker
from gmmjax._simulation.dask_worker import Software
from small_study import KEY, assert_same_draws, estimate, run, simulate

pytestmark = pytest.mark.long

LOOPBACK = {
    "host": "127.0.0.1",
    "scheduler_port": 0,
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
}
TWO_WORKERS = {"n_workers": 2, "threads_per_worker": 1, **LOOPBACK}
IN_THIS_PROCESS = {"processes": False, "protocol": "tcp", **TWO_WORKERS}


@pytest.fixture(scope="module")
def study():
    return run()


@pytest.fixture
def client():
    with (
        distributed.LocalCluster(**IN_THIS_PROCESS) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def pretend(monkeypatch, client, **changes):
    """Change what the last worker says of itself."""
    usual = client.run

    def run_on_workers(function, *args, **options):
        answers = usual(function, *args, **options)
        if function is dask_worker.describe:
            answers[max(answers)] = answers[max(answers)]._replace(**changes)
        return answers

    monkeypatch.setattr(client, "run", run_on_workers)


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
        from gmmjax._simulation import dask_worker

        return dask_worker._executable.cache_info().misses

    with (
        distributed.LocalCluster(**TWO_WORKERS) as cluster,
        distributed.Client(cluster) as client,
    ):
        client.register_plugin(DieOnce())
        assert_same_draws(run(client=client), study)
        assert (tmp_path / "died").exists()
        assert max(client.run(compilations).values()) == 1
        fit = estimate(simulate(KEY))["gmm"]
        remote, local = (gj.bootstrap(fit, key=0, reps=64, client=x) for x in (client, None))
        np.testing.assert_allclose(remote.conf_int(), local.conf_int(), rtol=1e-9)


def test_vectorised_batches_reach_every_worker(study, client):
    assert_same_draws(run(client=client, vectorize=True), study)

    def batches(dask_worker):
        log = dask_worker.state.log
        return sum(str(event[0]).startswith("_run") and "executing" in event for event in log)

    assert min(client.run(batches).values()) > 0


def test_an_asynchronous_client_works_from_a_thread(study):
    async def main():
        async with (
            distributed.LocalCluster(asynchronous=True, **IN_THIS_PROCESS) as cluster,
            distributed.Client(cluster, asynchronous=True) as client,
        ):
            with pytest.raises(gj.InputError, match=r"asyncio\.to_thread"):
                run(20, client=client)
            return await asyncio.to_thread(run, 20, client=client)

    assert_same_draws(asyncio.run(main()), study)


@pytest.mark.parametrize(
    ("software", "message"),
    [
        (Software(False, jax.__version__), "another precision, float32"),
        (Software(True, "0.9.2.dev1"), r"has JAX 0\.9\.2"),
    ],
)
def test_an_unsuitable_worker_is_named_before_any_work(software, message, client, monkeypatch):
    pretend(monkeypatch, client, software=software)
    with pytest.raises(gj.InputError, match=f"The worker at tcp://127.0.0.1.*{message}"):
        run(client=client)


def test_a_later_jax_is_used_if_it_can_load_the_program(study, client, monkeypatch):
    pretend(monkeypatch, client, software=Software(True, "99.0.0"))
    assert_same_draws(run(20, client=client), study)
    assert not dask_worker.can_load(b"no program")


def test_a_cpu_makes_wide_programs_for_gpu_workers(study, client, monkeypatch):
    """The program has both platforms, so the workers here can still run it."""
    sent, export = [], dask_pool._export

    def exported(job, platforms):
        sent.append((job, platforms))
        return export(job, platforms)

    def widest(memory):
        with monkeypatch.context() as patch:
            patch.setattr(dask_pool, "_export", exported)
            pretend(patch, client, platform="cuda", memory=memory)
            assert_same_draws(run(client=client), study)
        job, platforms = sent[-1]
        assert job.batch.vectorize and platforms == ["cpu", "cuda"]
        return job.batch.size

    assert widest(1e6) < widest(1e10) == 2000 // 8
