"""Files that a release wrote must open, whole, in every later one. Never regenerate these."""

import json
import pickle
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.stats import norm

import gmmjax as gj

HERE = Path(__file__).parent
X = np.array([[1.0, 4.0], [2.0, 6.0], [0.0, 5.0], [9.0, 1.0]])


def moments(p, x):
    return x - p["mean"] - p["gap"]["first"] * np.array([1, 0])


def the_result():
    start = {"mean": 0, "gap": {"first": 0}}
    options = {
        "bounds": {"mean": (0, 9)},
        "solver": gj.Solver(starts=2),
        "cov": gj.Cluster([*"abcd"]),
    }
    result = gj.fit(moments, X, start, method="el", fixed={"gap": -0.5}, **options)
    test = gj.TestResult(2.0, 1, "nothing", df_denominator=9)
    return result.annotate(
        title="Title", tests={"f": test}, details={"a": "b", "c": 1.5}, notes=["N"]
    )


def the_study(reps, **options):
    def estimate(x):
        fit = gj.fit(lambda mu, x: x - mu, x, 0.0)
        return {"fit": fit, "test": fit.j_test, "first": x[0]}

    def simulate(key):
        return jax.random.normal(key, (20, 2))

    return gj.monte_carlo(simulate, estimate, key=0, reps=reps, truth=0, batch_size=4, **options)


def test_a_pickled_result_of_version_1():
    result = pickle.loads((HERE / "result-1.pickle").read_bytes())
    mean = result.params["mean"]
    assert result.names == ("mean", "gap.first") and result.params["gap"] == {"first": -0.5}
    np.testing.assert_allclose(result.probabilities @ X, [mean - 0.5, mean])
    np.testing.assert_allclose(result.j_test.stat, -2 * np.log(4 * result.probabilities).sum())
    np.testing.assert_allclose(result.optima()["mean"][0], mean)
    np.testing.assert_allclose(result.vcov[0, 0], 1 / (4 * result.weight.sum()))
    assert result.details == {"a": "b", "c": 1.5} and result.tests["f"].df_denominator == 9
    assert all(text in result.summary() for text in ("Title", "(fixed)", "Note: N", "Clusters"))
    np.testing.assert_allclose(
        gj.wald_test(result, lambda p: p["mean"]).stat, mean**2 / result.vcov[0, 0]
    )


def the_degenerate_result():
    """Row 0 has a parameter of its own, and the last two moments rest on row 1 alone."""

    def degenerate(p, d):
        own, rare = d["row"] == 0, d["row"] == 1
        residuals = d["x"] - p["mean"] - p["own"] * own
        return jax.numpy.concatenate([residuals[:1], residuals[:1] * own, residuals * rare])

    data = {"x": np.random.default_rng(0).normal(size=(30, 2)), "row": np.arange(30)}
    return gj.fit(degenerate, data, {"mean": 0, "own": 0}), data["x"][:, 0]


def test_a_pickled_result_of_version_2():
    result, x = pickle.loads((HERE / "result-2.pickle").read_bytes())
    np.testing.assert_allclose(result.estimates, [x[1:].mean(), x[0] - x[1:].mean()])
    np.testing.assert_allclose(result.flat_std_errors[0], x[1:].std() / 29**0.5)
    assert result.diagnostics.exact.tolist() == [False, True, False, False]
    assert result.diagnostics.thin.tolist() == [False, False, True, True]
    assert "too few observations" in " ".join(result.summary().split())


def test_a_study_and_a_checkpoint_of_version_1(tmp_path):
    stored = gj.Study.load(HERE / "study-1.npz")
    shutil.copytree(HERE / "checkpoint-1", tmp_path / "run")
    before = set((tmp_path / "run").iterdir())
    resumed = the_study(8, checkpoint=tmp_path / "run")
    assert set((tmp_path / "run").iterdir()) == before
    assert stored.names == resumed.names and list(stored.draws) == ["fit", "test", "first"]
    for name, draws in stored.draws.items():
        for field, values in draws.items():
            np.testing.assert_allclose(values, resumed.draws[name][field])
    assert stored.summary()["truth"].tolist() == [0]


def the_grid(**options):
    def estimate(x):
        mean = gj.Estimates(x.mean(axis=0), std_errors=x.std(axis=0) / 20**0.5)
        return {"mean": mean, "test": gj.TestResult(20 * x[:, 0].mean() ** 2, 1, "zero")}

    return gj.monte_carlo(
        lambda key, mu, k: mu + jax.random.normal(key, (20, k)),
        estimate,
        key=0,
        reps=2,
        grid={"mu": [0, 0.5], "k": [1, 2]},
        truth=lambda mu, k: np.full(k, mu),
        vectorize=True,
        **options,
    )


def test_a_grid_and_its_checkpoint_of_version_2(tmp_path):
    stored = gj.Study.load(HERE / "study-2.npz")
    shutil.copytree(HERE / "checkpoint-2", tmp_path / "run")
    before = {path: path.stat().st_mtime_ns for path in (tmp_path / "run").iterdir()}
    resumed = the_grid(checkpoint=tmp_path / "run")
    assert {path: path.stat().st_mtime_ns for path in (tmp_path / "run").iterdir()} == before
    assert stored.grid == {"mu": (0.0, 0.5), "k": (1, 2)} and stored.names == resumed.names
    assert stored.summary()["truth"].tolist() == [0, 0, 0, 0.5, 0.5, 0.5]
    second = 0.5 + jax.random.normal(jax.random.fold_in(jax.random.key(0), 1), (20, 2))
    for study in (stored, resumed):
        np.testing.assert_allclose(study.draws[0.5, 2]["mean"]["estimates"][1], second.mean(axis=0))
    assert stored.rejections().equals(resumed.rejections())


def test_a_study_without_a_grid_still_writes_version_1(tmp_path):
    def header(path):
        with np.load(path) as archive:
            stored = json.loads(archive["header"].tobytes())
            return {k: v for k, v in stored.items() if not k.endswith("seconds")}, archive.files

    the_study(64).save(tmp_path / "study.npz")
    assert header(tmp_path / "study.npz") == header(HERE / "study-1.npz")


@pytest.mark.parametrize("version", [1, 3])
def test_a_stored_checkpoint_is_extended_and_left_as_it_was(version, tmp_path):
    shutil.copytree(HERE / f"checkpoint-{version}", tmp_path / "run")
    before = {path: path.read_bytes() for path in (tmp_path / "run").iterdir()}
    extended = the_study(12, checkpoint=tmp_path / "run")
    assert all(path.read_bytes() == content for path, content in before.items())
    added = set((tmp_path / "run").iterdir()) - set(before)
    assert min(added).name.startswith("batch-0000000008")
    for name, draws in the_study(12).draws.items():
        for field, values in draws.items():
            np.testing.assert_allclose(extended.draws[name][field], values)


def the_models():
    mroz, firms = gj.datasets.load("mroz").dropna(), gj.datasets.load("empluk")
    firms = firms[firms["sector"] <= 2].assign(
        n=lambda t: np.log(t["emp"]), w=lambda t: np.log(t["wage"])
    )
    options = {"unit": "firm", "time": "year", "gmm": {"n": (2, 3)}, "iv": ["w"], "collapse": True}
    return (
        gj.models.iv("lwage ~ np.log(age) + [educ ~ motheduc]", mroz.head(40)),
        gj.models.dynamic_panel("n ~ L1.n + w", firms, time_effects=False, **options),
    )


def test_pickled_ready_models_of_version_1():
    iv, panel = pickle.loads((HERE / "models-1.pickle").read_bytes())
    rows, (constant, age, educ) = gj.datasets.load("mroz").head(40), iv.estimates
    expected = constant + age * np.log(rows["age"].to_numpy()) + educ * rows["educ"].to_numpy()
    np.testing.assert_allclose(iv.model.predict(), expected)
    np.testing.assert_allclose(iv.model.predict(rows.head(3)), expected[:3])
    long_run = panel.model.long_run(panel.params)["w"]
    np.testing.assert_allclose(long_run, panel.params["w"] / (1 - panel.params["L1.n"]))
    assert "Arellano-Bond" in panel.summary()


def test_pickled_nonlinear_models_and_systems_of_version_1():
    counts, choices, system = pickle.loads((HERE / "models-nonlinear-1.pickle").read_bytes())
    mroz = gj.datasets.load("mroz")
    rows, b = mroz.iloc[::10], counts.params
    index = b["Intercept"] + b["np.log(age)"] * np.log(rows["age"].to_numpy())
    index += b["C(inlf)[T.1]"] * rows["inlf"].to_numpy() + b["educ"] * rows["educ"].to_numpy()
    np.testing.assert_allclose(counts.model.predict(), np.exp(index))
    np.testing.assert_allclose(counts.model.predict(rows.head(3)), np.exp(index[:3]))

    index = rows.assign(one=1)[["one", "educ", "kidslt6"]].to_numpy(float) @ choices.estimates
    np.testing.assert_allclose(choices.model.residuals(rows), rows["inlf"] - norm.cdf(index))
    # The kind of covariance, and that a rule chose its bandwidth, were stored only as text.
    assert f"bandwidth {choices.diagnostics.bandwidth:.5g}" in " ".join(choices.summary().split())
    assert choices.__maketables_stat__("se_type") == "HAC"

    rows = mroz.dropna().head(40).assign(one=1)
    wage = rows[["one", "educ", "exper"]].to_numpy(float) @ system.estimates[:3]
    np.testing.assert_allclose(system.model["wage"].predict(rows), wage)


def the_result_with_jumps():
    x = np.random.default_rng(0).normal(size=(101, 2))
    return gj.fit(lambda median, x: (x <= median) - 0.5, x, 0.0, method="onestep"), x


def test_a_pickled_result_of_version_3():
    result, x = pickle.loads((HERE / "result-3.pickle").read_bytes())
    np.testing.assert_allclose(
        result.mean_moments, np.mean(x <= float(result.params), axis=0) - 0.5
    )
    assert 1 < result.diagnostics.jump_bandwidth[0] / result.std_errors < 5
    assert f"n ḡ'Wḡ = {101 * np.sum(result.mean_moments**2):.6g}" in result.summary()


def the_applied_models():
    firms = gj.datasets.load("empluk").query("sector == 1")
    timing, effects = {"unit": "firm", "time": "year"}, {"absorb": ["firm", "year"]}
    return (
        gj.models.iv("emp ~ [wage ~ L.wage]", firms, first=True, **timing, **effects),
        gj.models.exponential("emp ~ log(wage)", firms, **effects),
        gj.models.dynamic_panel("emp ~ L1.emp", firms, collapse=True, **timing),
    )


def test_pickled_models_with_effects_and_lags_of_version_3():
    firms = gj.datasets.load("empluk").query("sector == 1")
    stored = pickle.loads((HERE / "models-3.pickle").read_bytes())
    for old, new in zip(stored, the_applied_models(), strict=True):
        np.testing.assert_allclose(old.model.predict(firms), new.model.predict(firms), rtol=1e-6)
    model = stored[0].model
    ratio = model.reduced_form.estimates / model.first_stage["wage"].estimates
    np.testing.assert_allclose(stored[0].estimates, ratio)


def the_result_with_cosines():
    x = np.random.default_rng(0).normal(size=(60, 2))
    return gj.fit(lambda mean, x: x - mean, x, 0.0, cov=gj.EWC(8)), x


def test_a_pickled_result_of_version_4():
    result, x = pickle.loads((HERE / "result-4.pickle").read_bytes())
    np.testing.assert_allclose(result.mean_moments, x.mean(axis=0) - float(result.params))
    assert (result.diagnostics.cov_df, result.diagnostics.periods, result.df_resid) == (8, 60, 7)
    assert "F(1, 8)" in str(result.j_test) and "F(1, 7)" in str(gj.wald_test(result, {"theta": 0}))


def test_estimates_open_from_the_module_that_first_defined_them():
    stored = pickle.dumps(gj.Estimates([1.0], [[4.0]]), protocol=2)  # which names modules in text
    older = stored.replace(b"gmmjax._results.estimates", b"gmmjax._inference.delta")
    assert older != stored
    assert pickle.loads(older).std_errors.tolist() == [2.0]
