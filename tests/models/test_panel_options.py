"""Dynamic panels: AR tests of any order, instruments for one equation, products and forecasts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cases
import gmmjax as gj

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def firms():
    table = cases.data("empluk")
    return table.assign(n=np.log(table["emp"]), w=np.log(table["wage"]), g=table["firm"] % 2)


def fit(formula, table, **options):
    return gj.models.dynamic_panel(formula, table, unit="firm", time="year", **options)


def test_the_third_ar_test_is_that_of_plm(firms):
    result = fit("n ~ L1.n", firms, time_effects=False, ar_tests=20)
    assert_allclose(result.tests["ar3"].stat, 0.757929242, rtol=1e-6)
    assert np.isfinite(result.tests["ar6"].stat)
    assert "ar7" not in result.tests  # seven differences have no pair that far apart


def test_instruments_for_one_equation_make_up_the_usual_ones(firms):
    options = {"system": True, "collapse": True}
    usual = fit("n ~ L1.n + w", firms, gmm={"n": (2, 4), "w": (2, 3)}, **options)
    parts = [(2, 3, "transformed"), (1, 1, "levels")]
    both = fit("n ~ L1.n + w", firms, gmm={"n": (2, 4), "w": parts}, **options)
    assert_allclose(both.estimates, usual.estimates)
    for part, count in zip(parts, (1, 2), strict=True):
        result = fit("n ~ L1.n + w", firms, gmm={"n": (2, 4), "w": part}, **options)
        assert len(usual.moment_names) - len(result.moment_names) == count
    with pytest.raises(gj.InputError, match="system=True"):
        fit("n ~ L1.n", firms, gmm={"n": (1, 1, "levels")})


def test_a_product_with_a_category_is_a_variable_for_each_level(firms):
    table = firms.assign(w0=firms["w"] * (1 - firms["g"]), w1=firms["w"] * firms["g"])
    expected = fit("n ~ L1.n + w0 + w1", table, gmm={"n": (2, 3), "w0": (1, 2), "w1": (1, 2)})
    result = fit("n ~ L1.n + C(g):w", table, gmm={"n": (2, 3), "C(g):w": (1, 2)})
    assert_allclose(result.estimates, expected.estimates)


@pytest.mark.parametrize("system", [False, True])
def test_prediction_on_new_data(firms, system):
    result = fit("n ~ L1.n + w", firms, iv=["w"], system=system)
    model = result.model
    assert_allclose(model.predict(firms), model.predict())
    assert_allclose(model.residuals(firms), model.residuals(), atol=1e-12)
    is_chosen = (firms["firm"] < 5).to_numpy()
    raised = firms[is_chosen].assign(w=lambda table: table["w"] + 1)
    assert_allclose(model.predict(raised), model.predict()[is_chosen] + result.params["w"])


def test_a_forecast_needs_no_outcome_but_does_need_its_time_effect(firms):
    new = firms.query("firm == 1").tail(2).assign(year=[1990, 1991], n=[2.0, np.nan])
    result = fit("n ~ L1.n", firms, time_effects=False)
    assert_allclose(result.model.predict(new), [np.nan, 2 * result.params["L1.n"]])
    assert np.isnan(fit("n ~ L1.n", firms).model.predict(new)).all()
