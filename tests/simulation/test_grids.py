import csv
import functools
import io

import distributed
import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from scipy import stats

import gmmjax as gj
from gmmjax._tracing.cache import executables

pytestmark = pytest.mark.long

GRID, REPS = {"mu": [0, 0.25, 0.5], "n": [40, 10]}, 400


def simulate(key, mu, n):
    return mu + jax.random.normal(key, (n,))


def estimate(x, mu):
    return {
        "mean": gj.Estimates(x.mean(), std_errors=len(x) ** -0.5),
        "of zero": gj.TestResult(len(x) * x.mean() ** 2, 1, "zero"),
        "of mu": gj.TestResult(len(x) * (x.mean() - mu) ** 2, 1, "mu"),
    }


def run(grid=GRID, simulate=simulate, estimate=estimate, **options):
    defaults = {"key": 0, "reps": REPS, "progress": False, "truth": lambda mu: mu}
    return gj.monte_carlo(simulate, estimate, grid=grid, **defaults | options)


def values(grid, simulate, estimate=lambda x: x, **options):
    """The array that each point gives in its first replication."""
    study = run(grid, simulate, estimate, **{"reps": 2, "truth": None} | options)
    return {point: draws["fit"]["value"][0] for point, draws in study.draws.items()}


@pytest.fixture(scope="module")
def study():
    return run()


@pytest.fixture
def compilations():
    executables._KEPT.cache_clear()
    return executables._KEPT.cache_info


def assert_same_means(other, study):
    for point, draws in other.draws.items():
        expected = study.draws[point]["mean"]["estimates"][: other.reps]
        np.testing.assert_allclose(draws["mean"]["estimates"], expected, atol=1e-12)


def first_noise(shape=()):
    return jax.random.normal(jax.random.fold_in(jax.random.key(0), 0), shape)


def test_each_point_is_the_study_that_it_would_be_alone(study):
    alone = run(None, lambda key: simulate(key, 0.25, 10), lambda x: estimate(x, 0.25), truth=0.25)
    point = study.at(mu=0.25, n=10)
    assert point.grid is None and point.reps == study.reps == REPS
    pandas.testing.assert_frame_equal(point.summary(), alone.summary())
    pandas.testing.assert_frame_equal(point.rejections(), alone.rejections())
    pandas.testing.assert_frame_equal(study.summary().loc[0.25, 10], alone.summary())


def test_power_follows_the_noncentral_chi_square(study):
    rates = study.rejections()
    assert rates.index.names == ["mu", "n", "test"]
    assert list(study.draws) == [(mu, n) for mu in GRID["mu"] for n in GRID["n"]]
    for mu, n in study.draws:
        for test, shift in (("of zero", mu), ("of mu", 0)):
            power = stats.ncx2.sf(stats.chi2.isf(0.05, 1), 1, n * shift**2)
            error = (power * (1 - power) / REPS) ** 0.5
            assert abs(rates.loc[(mu, n, test), "rejection"] - power) < 3.5 * error


def test_a_part_of_a_grid(study):
    part = study.at(n=10)
    assert part.grid == {"mu": (0.0, 0.25, 0.5)}
    assert part.summary()["truth"].tolist() == [0, 0.25, 0.5]
    assert part.at(mu=0.25 + 1e-16).draws is study.draws[0.25, 10]
    with pytest.raises(gj.InputError, match=r"Unknown value of mu 0\.3"):
        study.at(mu=0.3)
    with pytest.raises(gj.InputError, match="Did you mean 'mu'"):
        study.at(muu=0)
    with pytest.raises(gj.InputError, match="no grid"):
        part.at(mu=0).at(mu=0)


@pytest.mark.parametrize("mu", [[0, 0.5, 1], np.linspace(0, 1, 3), jnp.linspace(0, 1, 3)])
def test_floats_share_a_program(mu, compilations):
    draws = values({"mu": mu, "n": np.array([1, 2])}, simulate)
    assert compilations() == 2
    np.testing.assert_allclose(draws[0.5, 2], 0.5 + first_noise((2,)))


def test_a_traced_float_keeps_single_precision():
    draws = values({"mu": [0.5]}, lambda key, mu: mu * jax.random.normal(key, (), jnp.float32))
    assert draws[(0.5,)].dtype == np.float32


@pytest.mark.parametrize(
    "use",
    [
        lambda a: 2.0 if a > 0.5 else 1.0,
        lambda a: jnp.ones(int(2 * a)).sum(),
        lambda a: {0.5: 1.0, 1.0: 2.0}[a],
    ],
)
def test_only_the_floats_that_cannot_be_traced_are_static(use):
    seen = set()

    def simulate(key, a, b):
        draw = use(a) + b * jax.random.normal(key)
        seen.add((a, isinstance(b, jax.Array)))
        return draw

    draws = values({"a": [0.5, 1.0], "b": [1.0, 2.0, 3.0]}, simulate)
    assert {(0.5, True), (1.0, True)} <= seen
    for (a, b), draw in draws.items():
        np.testing.assert_allclose(draw, 2 * a + b * first_noise())


def test_a_float_in_the_name_of_an_output_is_spelt_out():
    study = run({"mu": [0.5], "n": [1]}, estimate=lambda x, mu: {f"at {mu}": x}, reps=2)
    assert list(study.draws[0.5, 1]) == ["at 0.5"]


def test_other_values_and_their_labels():
    def simulate(key, draw, scale):
        return draw(key) * (1 if scale is None else jnp.sum(jnp.asarray(scale)))

    draws = values({"draw": [jax.random.normal], "scale": [None, 0.5, (1, 2)]}, simulate)
    assert list(draws) == [("normal", "None"), ("normal", 0.5), ("normal", "(1, 2)")]
    np.testing.assert_allclose(list(draws.values()), first_noise() * np.array([1, 0.5, 3]))

    lambdas = [lambda key: jax.random.normal(key), lambda key: -jax.random.normal(key)]
    draws = values({"draw": lambdas, "scale": {"low": 0.5}}, simulate)
    np.testing.assert_allclose(draws["<lambda> 2", "low"], -0.5 * first_noise())


def test_estimators_get_the_entries_that_they_name():
    def shifted(n, mu):  # the data has the name of an entry
        return n.size + mu

    estimators = {
        "named": shifted,
        "preset": functools.partial(shifted, mu=7.0),
        "all": lambda x, **point: point["n"] * point["mu"],
    }
    draws = run({"mu": [0.5], "n": [3]}, estimate=estimators, reps=1).draws[0.5, 3]
    assert [x["value"][0] for x in draws.values()] == [3.5, 10, 1.5]


def test_the_number_of_parameters_may_change(tmp_path):
    def simulate(key, k):
        return jnp.arange(k) + jax.random.normal(key, (20, k))

    def means(x):
        return gj.Estimates(x.mean(axis=0), std_errors=x.std(axis=0))

    study = run({"k": [1, 2]}, simulate, means, reps=4, truth=lambda k: np.arange(k))
    assert study.summary()["truth"].to_dict() == {
        (1, "fit", "theta[0]"): 0,
        (2, "fit", "theta[0]"): 0,
        (2, "fit", "theta[1]"): 1,
    }
    assert study.rejections().empty and study.rejections().index.names == ["k", "test"]
    by_name = run({"k": [1, 2]}, simulate, means, reps=4, truth={"theta[1]": 1})
    np.testing.assert_array_equal(by_name.summary()["truth"], [np.nan, np.nan, 1])
    study.save(tmp_path / "study")
    loaded = gj.Study.load(tmp_path / "study")
    assert loaded.grid == study.grid and loaded.summary().equals(study.summary())


def test_degenerate_samples_are_examined_at_their_own_point():
    def simulate(key, rows):
        noise = jax.random.normal(key, (2, 30))
        x = jnp.column_stack([jnp.ones(30), jnp.arange(30) < rows])
        return {"y": noise[0], "x": x, "z": jnp.column_stack([x, noise[1]])}

    def fit(data):
        moments = gj.Instrumented(lambda b, d: d["y"] - d["x"] @ b, lambda d: d["z"])
        result = gj.fit(moments, data, np.zeros(2))
        return {"fit": result, "exact": result.diagnostics.exact.any()}

    study = run({"rows": [9.0, 1.0]}, simulate, fit, reps=1, truth=None)
    for (rows,), draws in study.draws.items():
        direct = fit(simulate(jax.random.fold_in(jax.random.key(0), 0), rows))
        assert draws["exact"]["value"][0] == direct["exact"] == (rows == 1)
        np.testing.assert_allclose(draws["fit"]["estimates"][0], direct["fit"].estimates)


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({}, "is empty"),
        ([0.1], "must be a dict"),
        ({"mu": [], "n": [5]}, "no values for 'mu'"),
        ({"mu": 0.1, "n": [5]}, "list of values for 'mu'"),
        ({"mu": "abc", "n": [5]}, "list of values for 'mu'"),
        ({"mu": [1, 0.5, 1.0], "n": [5]}, "repeats mu=1.0"),
        ({"mu": [np.nan], "n": [5]}, "NaN"),
        ({"test": [1]}, "level 'test'"),
        ({"nu": [0.1], "n": [5]}, "'nu', which the simulator does not take"),
        ({"mu": [0.1]}, "The simulator cannot be called.*'n'"),
    ],
)
def test_a_bad_grid_is_refused(grid, message):
    with pytest.raises(gj.InputError, match=message):
        run(grid)


def test_faults_of_the_functions_are_named():
    with pytest.raises(gj.InputError, match=r"`truth` cannot be called.*'nu'"):
        run(truth=lambda nu: nu)
    with pytest.raises(gj.InputError, match=r"estimator 'a' cannot be called.*'nu'"):
        run(estimate={"a": lambda x, nu: x})
    with pytest.raises(ZeroDivisionError, match=r"at the point mu=0\.0, n=10"):
        run(estimate=lambda x, n: x * (1 / (n - 10)))


def test_vectorising_changes_nothing_and_there_is_one_bar(study, capsys):
    assert_same_means(run(reps=50, vectorize=True, progress=True), study)
    bar = capsys.readouterr().err
    assert "300/300" in bar and bar.count("\n") == 1


def test_a_cluster_runs_a_grid(study):
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert_same_means(run(reps=20, client=client), study)


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in folder.iterdir()}


def test_a_checkpoint_knows_its_points_in_a_changed_grid(study, tmp_path):
    run({"mu": [0.5, 0.25], "n": [10]}, reps=12, checkpoint=tmp_path)
    before = stamps(tmp_path)
    run({"n": [10], "mu": [0.25]}, reps=12, checkpoint=tmp_path)
    assert stamps(tmp_path) == before
    assert_same_means(run(reps=20, checkpoint=tmp_path), study)
    assert before.items() < stamps(tmp_path).items()


def test_points_whose_first_draws_agree_are_not_confused(tmp_path):
    def rare(key, share):
        return jax.random.uniform(key) < share

    def count(share, **options):
        study = run({"share": [share]}, rare, lambda x: x, reps=300, truth=None, **options)
        return study.draws[(share,)]["fit"]["value"]

    assert not count(0.0, checkpoint=tmp_path).any()
    assert count(0.02).any() and not count(0.02)[:8].any()
    np.testing.assert_array_equal(count(0.02, checkpoint=tmp_path), count(0.02))


def test_a_checkpoint_of_another_run_is_refused_untouched(tmp_path):
    run({"mu": [0.5], "n": [10]}, reps=4, checkpoint=tmp_path)
    before = stamps(tmp_path)
    with pytest.raises(gj.InputError, match="another seed"):
        run({"mu": [0.1], "n": [10]}, key=1, checkpoint=tmp_path)
    with pytest.raises(gj.InputError, match="now give other results"):
        run(simulate=lambda key, mu, n: simulate(key, 2 * mu, n), checkpoint=tmp_path)
    with pytest.raises(gj.InputError, match="a grid over mu, n"):
        values(None, jax.random.normal, checkpoint=tmp_path)
    lambdas = {"f": [lambda x: x, lambda x: -x]}
    with pytest.raises(gj.InputError, match="Label them"):
        values(lambdas, lambda key, f: f(jax.random.normal(key)), checkpoint=tmp_path)
    assert stamps(tmp_path) == before


def test_a_table_holds_the_figures_of_the_study(study):
    *rows, footer = csv.DictReader(io.StringIO(gj.table(study, format="csv")))
    assert len(rows) == 18 and list(footer.values())[::8] == ["Replications", "400"]
    summary, rates = study.summary(), study.rejections()
    for row in rows:
        key = (float(row["mu"]), int(row["n"]), row["Estimator"])
        if row["Parameter"]:
            expected = summary.loc[(*key, "theta"), ["bias", "rmse", "coverage95"]]
            shown = [float(row[x]) for x in ("Bias", "RMSE", "95% coverage")]
            np.testing.assert_allclose(shown, expected.astype(float), rtol=1e-3)
        else:
            assert float(row["Rejects at 5%"]) == pytest.approx(rates.loc[key, "rejection"])


def test_a_table_in_each_format(study):
    point = study.at(mu=0.5, n=10)
    rate = f"{point.rejections().loc['of zero', 'rejection']:.2f}"
    options = {"columns": ["rejection"], "digits": 2}
    assert gj.table(point, **options).splitlines()[3].split() == ["of", "zero", rate]
    assert f">{rate}</td>" in gj.table(point, format="html", **options)
    latex = gj.table(study.at(n=10), format="latex", **options).splitlines()
    assert latex[0] == r"\begin{tabular}{llr}" and latex[2] == r"mu & Test & Rejects at 5\% \\"
    assert latex[8] == rf"0.5 & of zero & {rate} \\" and latex[9].startswith(" & of mu")
    with pytest.raises(gj.InputError, match="Did you mean 'rmse'"):
        gj.table(study, columns=["rmsd"])
