"""Padded rows and columns let fits share programs, and change nothing else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from gmmjax._fit import padding, running

pytestmark = pytest.mark.long

MODEL = gj.Instrumented(lambda b, d: d["y"] - jnp.exp(b[0] + b[1] * d["x"]), ["1", "z", "v"])


def sample(rows):
    rng = np.random.default_rng(0)
    z, v, w, u = rng.normal(size=(rows, 4)).T
    x = (z + v + u) / 3
    table = {"y": np.exp(x / 2) + u / 2, "x": x, "z": z, "v": v, "w": w}
    return table | {"count": 1 + np.arange(rows) % 3, "group": np.arange(rows) // 3}


@pytest.fixture
def both(monkeypatch):
    def call(function):
        padded = function()
        with monkeypatch.context() as patch:
            patch.setattr(padding, "_MAX_COPIED", 0)
            return padded, function()

    return call


def assert_same(padded, plain):
    assert jax.tree.structure(padded) == jax.tree.structure(plain)
    for own, other in zip(jax.tree.leaves(padded), jax.tree.leaves(plain), strict=True):
        np.testing.assert_allclose(own, other, rtol=1e-7, atol=1e-7, strict=True)


@pytest.mark.parametrize(
    "options",
    [
        {"cov": gj.HAC(prewhiten=True, center=True)},
        {"method": "el", "cov": gj.HAC("qs", 12.0)},  # its filter is longer than the sample
        {"method": "et", "cov": gj.Cluster("group"), "weights": gj.SamplingWeights("count")},
        {"cov": gj.Homoskedastic(), "weights": "count", "se": "misspecification"},
    ],
    ids=["prewhitened", "smoothed", "clustered", "homoskedastic"],
)
def test_padded_rows_change_no_part_of_a_result(both, options):
    assert_same(*both(lambda: gj.fit(MODEL, sample(75), np.zeros(2), **options)))


@pytest.mark.parametrize(
    ("instruments", "options"),
    [
        ("z", {}),
        ("z + v", {"cov": gj.HAC(), "method": "twostep", "se": "windmeijer"}),
        ("z + v", {"cov": gj.Homoskedastic(), "weights": "count"}),
        ("z + v", {"cov": gj.Cluster("group")}),
    ],
)
def test_padded_columns_change_no_part_of_a_result(both, monkeypatch, instruments, options):
    sizes, solve = [], running.Runner.solve
    monkeypatch.setattr(
        running.Runner, "solve", lambda *x: sizes.append(x[1].dimension) or solve(*x)
    )
    formula = f"y ~ w + [x ~ {instruments}]"
    assert_same(*both(lambda: gj.models.iv(formula, sample(150), **options)))
    assert sizes == [32, 3]


def test_padded_columns_do_not_hide_an_unidentified_parameter():
    data = {"y": np.arange(100.0), "x": np.tile([1.0, -1], 50), "z": np.tile([1.0, 1, -1, -1], 25)}
    result = gj.models.iv("y ~ [x ~ z]", data, throw=False)
    assert result.status == gj.Status.UNIDENTIFIED
    assert result.diagnostics.unidentified.tolist() == [False, True]


@pytest.mark.parametrize(
    "options",
    [{}, {"cov": gj.HAC(lags=2)}, {"cov": gj.Cluster("group"), "weights": "count"}],
    ids=["rows", "blocks", "clusters"],
)
def test_padded_rows_change_no_resample(both, compilations, options):
    def draws(rows=75):
        result = gj.fit(lambda mean, d: d["y"] - mean, sample(rows), 0.0, **options)
        return gj.bootstrap(result, key=1, reps=20).draws

    assert_same(*both(draws))
    compilations.clear()
    draws(126)
    assert not compilations


def test_other_sizes_and_specifications_need_no_new_program(new_programs, compilations):
    def work(rows, controls):
        result = gj.fit(MODEL, sample(rows), np.zeros(2))
        gj.weak_id_test(result, {"theta[0]": 0.0, "theta[1]": 0.5}), gj.with_se(result, "efficient")
        return str(result), str(gj.models.iv(f"y ~ {controls} + [x ~ z + v]", sample(rows)))

    work(130, "w")
    new_programs.clear(), compilations.clear()
    work(256, "w + C(count)")
    assert not new_programs and not compilations
