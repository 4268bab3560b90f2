"""Rejection rates, in small versions of the designs behind the published size table."""

import functools

import numpy as np
import pytest

import gmmjax as gj
from bench import hard_designs, size
from gmmjax.studies import panel, panel_intervals
from synthetic import assert_nominal

pytestmark = pytest.mark.long


def test_robust_tests_keep_their_size_with_irrelevant_instruments():
    def tests(data):
        moments = gj.Instrumented(lambda slope, d: d["y"] - slope * d["x"], lambda d: d["z"])
        result, truth = gj.fit(moments, data, 0.0), {"theta": 1.0}
        outcome = {x: gj.weak_id_test(result, truth, statistic=x) for x in ("s", "k", "jk", "clr")}
        return outcome | {"wald": gj.wald_test(result, truth)}

    def simulate(key, false):
        return size.sample(key, 150, strength=0.13 * false, endogeneity=0.9, slope=1 - 0.7 * false)

    table = size.rates(size.Design(simulate, tests), 500)
    robust = table.loc[["s", "k", "jk", "clr"]]
    assert_nominal(robust["size"], 500)
    assert robust["power"].min() > 0.9
    assert table.loc["wald", "size"] > 0.5
    assert table["failures"].sum() == 0


def test_only_robust_errors_cover_a_pseudo_true_value():
    tests = functools.partial(size.misspecified, methods=["twostep"])
    usual, robust = size.rates(size.DESIGNS["misspecified"]._replace(tests=tests), 1000)["size"]
    assert usual > 0.09
    assert_nominal(robust, 1000)


def test_classical_tests_have_size_and_power():
    def tests(data):
        result = gj.fit(size.IV, data, size.START)
        return {"wald": gj.wald_test(result, size.curved), "c": gj.c_test(result, 4)}

    def simulate(key, false):
        return size.sample(key, 250, slope=1 + 0.3 * false, leak=0.3 * false)

    table = size.rates(size.Design(simulate, tests), 400)
    assert_nominal(table["size"], 400)
    assert table["power"].min() > 0.8


def test_the_panel_study_reports_each_interval():
    table = panel_intervals.coverage(panel_intervals.run(3, reps=400, progress=False))
    assert list(table.index) == ["twostep", "windmeijer", "et", "lr", "k"]
    assert_nominal(1 - table.loc["k", "coverage95"], 400)
    assert (table["coverage90"] <= table["coverage95"]).all()


@pytest.mark.slow
def test_the_panel_s_wald_coverage_is_that_of_the_main_study():
    table = panel_intervals.coverage(panel_intervals.run(8, reps=500, progress=False))
    summary = panel.run(8, reps=500, progress=False).summary()
    np.testing.assert_allclose(table["coverage90"][["twostep", "et"]], summary["coverage90"])
    assert table.loc["k", "coverage90"] > table.loc["twostep", "coverage90"] + 0.1


@pytest.mark.slow
@pytest.mark.parametrize("name", hard_designs.DESIGNS)
def test_every_remedy_for_a_hard_sample(name):
    """Apart from the bootstrap of the skewed moments' test, which the manual shows to miss."""
    table = size.rates(hard_designs.DESIGNS[name], 4000)
    remedies = table[table.index.str.contains("EWC|few|Wild|many|mean, bootstrap")]
    assert len(remedies) and remedies["size"].between(0.035, 0.075).all()
    assert remedies["power"].min() > 0.4


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(size.DESIGNS.keys() - hard_designs.DESIGNS.keys()))
def test_every_design_of_the_size_table(name):
    table = size.rates(size.DESIGNS[name], 1000)
    outside_theory = {"irrelevant": "Wald", "misspecified": "usual|, el,"}.get(name, "usual")
    invalid = table.index.str.contains(outside_theory)
    assert_nominal(table["size"][~invalid], 1000)
    assert table["power"][~invalid].min() > 0.25
