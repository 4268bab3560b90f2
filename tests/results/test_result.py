"""What a result shows, and what survives pickling."""

import copy
import csv
import io
import pickle
from html.parser import HTMLParser

import equinox as eqx
import jax
import maketables
import numpy as np
import pytest
from scipy import stats

import cases
import gmmjax as gj
from gmmjax._results import storage

AWKWARD = ["z<b>&_1", "=SUM(A1)", "café"]
X = np.random.default_rng(0).normal(size=(30, 4)) + np.array([1, 2, 3, 3])


def means(p, x):
    return x - jax.numpy.stack([p[name] for name in (*AWKWARD, "café")])


@pytest.fixture(scope="module")
def result():
    return gj.fit(means, X, dict.fromkeys(AWKWARD, 0), method="EL")


def test_tables_keep_the_order_of_keys(result):
    assert list(result.names) == list(result.params) == list(result.to_frame().index) == AWKWARD
    assert np.all(np.abs(result.estimates - np.array([1, 2, 3])) < 0.5)


def test_intervals_and_pvalues(result):
    frame, errors = result.to_frame(0.9), cases.errors(result)
    expected = np.transpose(stats.norm.interval(0.9, result.estimates, errors))
    np.testing.assert_allclose(result.conf_int(0.9), expected)
    np.testing.assert_allclose(frame[["lower", "upper"]], expected)
    np.testing.assert_allclose(frame["pvalue"], 2 * stats.norm.sf(frame["stat"].abs()))
    with pytest.raises(gj.InputError, match="between 0 and 1"):
        result.conf_int(95)


def test_small_sample_intervals_use_t_with_and_without_jit(result):
    small = gj.with_se(result, small_sample=True)
    errors = cases.errors(result) * (30 / 27) ** 0.5
    expected = np.transpose(stats.t.interval(0.95, 27, result.estimates, errors))
    np.testing.assert_allclose(small.conf_int(), expected)
    np.testing.assert_allclose(jax.jit(gj.Result.conf_int)(small), expected)
    assert "P>|t|" in small.summary()


def test_the_summary_states_its_conventions(result):
    text = " ".join(result.summary().split())
    for phrase in ("Empirical likelihood", "uncentred", "no small-sample factor", "chi2(1)"):
        assert phrase in text


def cells(markup):
    texts = []
    parser = HTMLParser()
    parser.handle_data = texts.append
    parser.feed(markup)
    return texts


def test_names_stay_text(result):
    assert set(AWKWARD) <= set(cells(result._repr_html_()))
    assert {*AWKWARD, "<i>"} <= set(cells(gj.table({"<i>": result}, format="html")))
    assert r"z\textless{}b\textgreater{}\&\_1 &" in gj.table([result], format="latex")
    rows = list(csv.reader(io.StringIO(gj.table({"@x": result}, format="csv"))))
    assert [rows[0][1], rows[1][0], rows[3][0]] == ["'@x", "z<b>&_1", "'=SUM(A1)"]
    np.testing.assert_allclose(float(rows[3][1]), result.estimates[1], rtol=1e-3)


@pytest.mark.parametrize("name", ["x\r=2*3", "x\n@y", "x\r\n+y", 'x",=y', "\n=y", "\r=y"])
def test_a_name_stays_in_its_csv_cell(result, name):
    def read(heading):
        text = gj.table({heading: result}, format="csv")
        return list(csv.reader(io.StringIO(text, newline="")))

    header, *rest = read(name)
    assert header == ["", name if name.startswith("x") else f"'{name}"]
    assert rest == read("plain")[1:]


def test_maketables_reads_results(result):
    mroz = gj.fit(*cases.mroz())
    table = maketables.ETable([mroz, result])
    latex = table.make(type="tex")
    assert f"{mroz.params[3]:.3f}" in latex and f"({mroz.std_errors[3]:.3f})" in latex
    assert "428" in latex and f"{mroz.j_test.stat:.3f}" in latex


def test_pickling_keeps_everything_shown(result):
    test = gj.TestResult(2.0, 1, "nothing", df_denominator=9)
    full = result.annotate(title="T", tests={"f": test}, details={"a": "b", "c": 1.5}, notes=["N"])
    opened = pickle.loads(pickle.dumps(full))
    assert opened.summary() == full.summary() and list(opened.params) == AWKWARD
    for field in ("vcov", "probabilities", "multipliers", "jacobian", "weight", "moment_cov"):
        np.testing.assert_array_equal(getattr(opened, field), getattr(full, field))
    with pytest.raises(gj.InputError, match="fit the model again"):
        gj.with_se(opened, "sandwich")
    assert gj.with_se(copy.deepcopy(full)).converged


def test_a_batch_of_results_pickles_and_has_no_summary():
    batch = jax.vmap(lambda x: gj.fit(lambda p, x: x - p["mu"], x, {"mu": 0}))(X.T)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(batch)).params["mu"], X.mean(axis=0))
    with pytest.raises(gj.InputError, match="pick one fit"):
        batch.summary()
    assert "Observations  30" in jax.tree.map(lambda x: x[1], batch).summary()


def test_parameters_of_a_class_that_cannot_be_pickled_come_back_by_name():
    class Local(eqx.Module):
        mu: float

    result = gj.fit(lambda p, x: x - p.mu, X[:, 0], Local(0.0))
    with pytest.warns(gj.GMMWarning, match="dict by name"):
        opened = pickle.loads(pickle.dumps(result))
    assert opened.params == {"mu": result.params.mu}


def test_a_pickle_from_a_later_release_is_refused(result, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(storage, "VERSION", 99)
        data = pickle.dumps(result)
    with pytest.raises(gj.InputError, match="Upgrade gmmjax"):
        pickle.loads(data)


@pytest.mark.parametrize("small_sample", [False, True])
def test_flat_errors_ratios_and_p_values_work_under_jit_and_vmap(small_sample):
    samples = np.random.default_rng(0).normal(0.3, size=(2, 12))

    def figures(x):
        start = {"mean": 0.0, "held": 2.0}
        result = gj.fit(lambda p, x: x - p["mean"], x, start, fixed={"held": 2.0})
        result = gj.with_se(result, small_sample=small_sample)
        return result.flat_std_errors, result.stat, result.pvalue

    errors, ratios, pvalues = jax.jit(jax.vmap(figures))(samples)
    expected = samples.std(axis=1, ddof=small_sample) / np.sqrt(12)
    distribution = stats.t(11) if small_sample else stats.norm()
    np.testing.assert_allclose(errors, np.column_stack([expected, [0, 0]]))
    np.testing.assert_allclose(ratios[:, 0], samples.mean(axis=1) / expected)
    np.testing.assert_allclose(pvalues[:, 0], 2 * distribution.sf(np.abs(ratios[:, 0])))
    assert np.isnan(ratios[:, 1]).all() and np.isnan(pvalues[:, 1]).all()
