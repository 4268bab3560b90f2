"""Counts that are too large, draws that do not fit in memory, and a disabled progress bar."""

import re

import jax
import numpy as np
import pytest

import gmmjax as gj
from gmmjax._simulation import job as jobs
from gmmjax._simulation import local, replicate
from synthetic import run_python


def run(**options):
    return gj.monte_carlo(jax.random.normal, lambda x: x, **{"key": 0, "reps": 20} | options)


@pytest.fixture
def one_gigabyte(monkeypatch):
    """The host has 1 GB, and allocating any draws is an error."""
    monkeypatch.setattr(replicate, "host_bytes", lambda: 1e9)
    monkeypatch.setattr(jobs.Job, "empty", lambda *_: pytest.fail("The draws were allocated."))


@pytest.mark.parametrize("name", ["reps", "batch_size", "workers"])
@pytest.mark.parametrize("count", [2**31, np.int64(10**10), 10**30])
def test_a_count_that_is_too_large_is_told_its_limit(name, count):
    with pytest.raises(gj.InputError, match=f"`{name}` must be at most 2,147,483,647, not"):
        run(**{name: count})


def test_draws_that_cannot_fit_are_refused_before_allocation(one_gigabyte, tmp_path):
    def simulate(key):
        return jax.random.normal(key, (1000,))

    with pytest.raises(gj.InputError, match=r"need about 8\.0 GB.*1\.0 GB.*Lower `reps`") as caught:
        gj.monte_carlo(simulate, lambda x: x, key=0, reps=10**6, checkpoint=tmp_path / "run")
    suggested = re.search(r"under ([\d,]*\d)", str(caught.value))[1]
    assert 0.99e9 < 8000 * int(suggested.replace(",", "")) < 1e9
    assert not (tmp_path / "run").exists()


def test_every_point_of_a_grid_counts_towards_the_draws(one_gigabyte):
    def simulate(key, mean, n):
        return mean + jax.random.normal(key, (n,))

    grid = {"mean": [0.0, 1.0], "n": [400, 600]}
    with pytest.raises(gj.InputError, match=r"each of 4 points need about 1\.6 GB.*smaller `grid`"):
        gj.monte_carlo(simulate, lambda x: x, key=0, reps=10**5, grid=grid)


def test_a_bootstrap_whose_draws_cannot_fit_is_refused(one_gigabyte):
    result = gj.fit(lambda mean, x: x - mean, np.arange(9.0), 0.0)
    with pytest.raises(gj.InputError, match=r"GB of memory.*Lower `reps`"):
        gj.bootstrap(result, key=0, reps=10**9)


def test_a_batch_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(local, "available_bytes", lambda: 1e9)
    with pytest.raises(gj.InputError, match="Lower `batch_size`"):
        run(batch_size=2**31 - 1)


def test_more_workers_than_a_process_can_start_change_no_draw():
    assert local.ThisMachine(2**31 - 1).workers <= 1024
    draws = [run(workers=workers).draws["fit"]["value"] for workers in (1, 2**31 - 1)]
    np.testing.assert_array_equal(*draws)


def test_tqdm_disable_hides_the_default_bar_but_not_one_that_is_asked_for():
    run_python("""
import contextlib, io, os
os.environ["TQDM_DISABLE"] = "1"
import jax, gmmjax as gj
from gmmjax._simulation import replicate

replicate.QUIET_SECONDS = 0
for progress in (None, False, True):
    with contextlib.redirect_stderr(io.StringIO()) as shown:
        study = gj.monte_carlo(jax.random.normal, lambda x: x, key=0, reps=20, progress=progress)
    assert study.reps == 20 and ("20/20" in shown.getvalue()) == bool(progress), progress
""")
