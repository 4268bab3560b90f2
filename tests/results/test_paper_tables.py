"""`gj.table` as a paper needs it."""

import csv
import io
import re

import numpy as np
import pandas as pd
import pytest

import cases
import gmmjax as gj


@pytest.fixture(scope="module")
def fits():
    card, formula = cases.data("card"), "lwage ~ exper + black + [educ ~ nearc2 + nearc4]"
    return {
        "Dummies": gj.models.iv(formula + " + C(region)", card),
        "Absorbed": gj.models.iv(formula, card, absorb="region", cov=gj.Cluster("exper")),
    }


def rows(results, **options):
    lines = csv.reader(io.StringIO(gj.table(results, format="csv", **options)))
    return {name: cells for name, *cells in lines if name}


def test_terms_are_kept_dropped_ordered_and_labelled(fits):
    def terms(**options):
        return list(rows(fits, statistics=[], **options))

    assert terms(keep=["educ", "ex*"]) == ["educ", "exper"]
    assert terms(drop=["C(region)", "Intercept"], order="educ") == ["educ", "exper", "black"]
    assert terms(keep="educ", labels={"educ": "Schooling"}) == ["Schooling"]
    for option in ({"keep": "edu"}, {"labels": {"edu": "Schooling"}}):
        with pytest.raises(gj.InputError, match="educ"):
            terms(**option)


def test_stars_follow_the_p_values(fits):
    shown, result = rows(fits, stars=True), fits["Dummies"]
    for name, pvalue in zip(result.names, result.pvalue, strict=True):
        assert shown[name][0].count("*") == sum(pvalue < x for x in (0.1, 0.05, 0.01))
    assert "$^{***}$" in gj.table(fits, stars=True, format="latex")
    assert "*" not in gj.table(fits)


def test_each_model_is_shown_with_what_it_is_judged_by(fits):
    firms = cases.data("empluk")
    panel = gj.models.dynamic_panel("emp ~ L1.emp", firms, unit="firm", time="year")
    shown = rows({**fits, "Panel": panel})
    assert shown["Observations"] == ["3,010", "3,010", "751"]
    assert shown["Clusters"][:2] == ["", "24"]
    assert shown["Absorbed effects"] == ["", "region (9)", ""]
    first_stage = fits["Dummies"].tests["first_stage_robust:educ"].stat
    assert float(shown["First-stage F"][0]) == pytest.approx(first_stage, rel=1e-3)
    assert float(shown["AR(2) p-value"][2]) == pytest.approx(panel.tests["ar2"].pvalue, rel=1e-3)
    assert shown["Instruments"][2] == str(len(panel.moment_names))
    assert float(rows(fits, statistics=["R²"])["R²"][0]) == pytest.approx(
        fits["Dummies"].details["R²"], rel=1e-3
    )


def test_dummies_do_not_hide_the_regressor_of_interest():
    z, e, v = np.random.default_rng(0).normal(size=(3, 630))
    table = pd.DataFrame({"firm": np.arange(630) // 3, "z": z, "price": z + e + v, "y": z + e})
    text = str(gj.models.iv("y ~ [price ~ z] + C(firm)", table).summary())
    assert re.search(r"^price +-?\d", text, re.MULTILINE)
