"""The dynamic-panel study against its NumPy version."""

from pathlib import Path

import distributed
import jax
import numpy as np
import pandas as pd
import pytest

import gmmjax as gj
from bench import panel_numpy
from gmmjax.__main__ import main
from gmmjax.studies import panel
from synthetic import run_python

pytestmark = pytest.mark.long

BASELINE = pd.read_csv(Path(panel_numpy.__file__).with_name("panel_numpy_10000.csv"))
BASELINE = BASELINE.set_index(["T", "estimator"])

WIDE = """
import jax, jax.numpy as jnp, numpy as np
from bench import panel_numpy
from gmmjax.studies import panel
from synthetic import figures

def fit(y):
    results = panel.estimate(y).values()
    return jnp.stack([figures(r) for r in results]), jnp.stack([r.converged for r in results])

panels = jax.vmap(lambda key: panel.simulate(key, 11))(jax.random.split(jax.random.key(0), 256))
panels = panels.at[7, 3, 5].set(jnp.nan)
wide, converged = map(np.asarray, jax.jit(jax.vmap(fit))(panels))
assert not converged[7].any() and np.isnan(wide[7, :, 1:]).all()
good = np.arange(256) != 7
assert converged[good].all()
single = jax.jit(fit)
np.testing.assert_allclose(wide[good], [single(y)[0] for y in panels[good]], rtol=1e-8)
oracle = [panel_numpy.replicate(np.array(y).T) for y in panels[8:40]]
np.testing.assert_allclose(wide[8:40, :, :2].reshape(-1, 4), oracle, rtol=1e-6)
print("agree")
"""


def test_a_wide_vmap_finishes_and_equals_single_fits_and_numpy():
    """Batched LAPACK calls can deadlock, hence the subprocess and its time limit."""
    assert run_python(WIDE, XLA_FLAGS="").strip() == "agree"


def assert_within_monte_carlo_error(table):
    baseline = BASELINE.loc[table.index]
    for column in ("median_bias", "median_abs_error", "coverage90", "coverage95"):
        error = table[f"{column}_mcse"] * np.sqrt(1 + table["reps"] / 10_000)
        assert np.all(np.abs(table[column] - baseline[column]) < 4 * error), column


def test_the_command_line_writes_the_table_and_the_figure(tmp_path, capsys):
    out = tmp_path / "new" / "study.csv"
    assert main(["panel-study", "--reps", "600", "--periods", "4", "--out", str(out)]) == 0
    assert_within_monte_carlo_error(pd.read_csv(out, index_col=["T", "estimator"]))
    assert out.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
    assert "coverage90" in capsys.readouterr().out


def test_the_command_line_explains_bad_options(tmp_path, capsys):
    assert main(["panel-study", "--estimators", "twostp", "--out", str(tmp_path)]) == 1
    assert "Did you mean 'twostep'" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
    with pytest.raises(SystemExit):
        main(["panel-study", "--periods", "2"])
    assert "from 3 up" in capsys.readouterr().err


def test_the_first_period_is_stationary():
    y = panel.simulate(jax.random.key(0), 5, 40_000)
    np.testing.assert_allclose(y.var(axis=0), 0.09 / 0.01 + 0.09 / 0.19, rtol=0.02)
    np.testing.assert_allclose(np.diff(y).var(axis=0), 2 * 0.09 / 1.9, rtol=0.02)


@pytest.mark.slow
def test_the_full_study():
    table = panel.table(range(3, 12), progress=False)
    assert_within_monte_carlo_error(table)
    assert table["failures"].sum() <= 0.0002 * 90_000


@pytest.mark.slow
def test_the_command_line_adds_intervals_and_takes_a_scheduler(tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster:
        arguments = ["--periods", "3", "--reps", "200", "--scheduler", cluster.scheduler_address]
        assert main(["panel-study", *arguments, "--intervals", "--out", str(tmp_path)]) == 0
    table, intervals = (
        pd.read_csv(tmp_path / f"panel-study{x}.csv", index_col=1) for x in ("", "-intervals")
    )
    wald = ["twostep", "et"]
    np.testing.assert_allclose(intervals["coverage90"][wald], table["coverage90"][wald])
    assert 0.83 < intervals["coverage90"]["k"] < 0.97


def test_tilting_finds_the_minimum_next_to_the_two_step_estimate_in_a_short_panel():
    """At T = 3 the differenced equation is weak, and the criterion often has a second minimum."""
    study = gj.monte_carlo(
        lambda key: panel.simulate(key, 3),
        lambda y: panel.estimate(y, ["et"]) | {"y": y},
        key=0,
        reps=200,
        progress=False,
    )
    oracle = np.array([panel_numpy.replicate(y.T)[2] for y in study.draws["y"]["value"]])
    assert np.mean(np.abs(study.draws["et"]["estimates"][:, 0] - oracle) < 1e-6) >= 0.99
