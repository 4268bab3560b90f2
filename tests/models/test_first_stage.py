"""How weak a linear model's instruments are, and tests that allow for it."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import cases
import gmmjax as gj

WAGE = "lwage ~ exper + I(exper**2) + [educ ~ age + kidslt6 + kidsge6]"


@pytest.fixture(scope="module")
def workers():
    return cases.data("mroz").query("inlf == 1")


def residual(y, x):
    return np.asarray(y - x @ np.linalg.lstsq(x, y)[0])


def test_the_published_figures_for_the_wage_equation(workers):
    """Windmeijer's gfweakivtest, and the examples of ivreg2."""
    robust = gj.models.iv(WAGE, workers)
    assert_allclose(robust.details["Effective F"], 4.552, atol=5e-4)
    assert_allclose(robust.details["Critical effective F"], 9.957, atol=5e-4)
    assert_allclose(robust.tests["underidentification"].stat, 11.23, atol=5e-3)
    classical = gj.models.iv(WAGE, workers, cov=gj.Homoskedastic())
    assert_allclose(classical.tests["underidentification"].stat, 12.816, atol=5e-4)
    assert_allclose(classical.details["Cragg-Donald F"], 4.342, atol=5e-4)
    assert_allclose([classical.details[x] for x in ("R²", "RMSE")], [0.1556, 0.6638], atol=5e-5)
    assert "22.30 for 10% size" in classical.details["Stock-Yogo values"]
    assert "9.08 for 10% bias" in classical.details["Stock-Yogo values"]


def test_the_critical_value_for_one_instrument(workers):
    result = gj.models.iv("lwage ~ [educ ~ age]", workers)
    expected = scipy.stats.ncx2.ppf(0.95, 1, 10)  # the familiar 23.1
    assert_allclose(result.details["Critical effective F"], expected)


def test_the_effective_f_decides_the_note():
    """The one strong instrument has little weight in 2SLS, and the robust F does not see that."""
    rng = np.random.default_rng(0)
    group = np.arange(2000) % 5
    u, v = rng.normal(size=(2, 2000)) * np.where(group == 0, 0.02, 3)
    table = pd.DataFrame({"x": 0.05 * (group == 0) + u + v, "g": group}).eval("y = x + @u")
    result = gj.models.iv("y ~ 0 + [x ~ C(g)]", table)
    assert result.tests["first_stage_robust:x"].stat > 100 > 10 > result.details["Effective F"]
    assert "(effective F below" in " ".join(result.summary().split())


def test_first_stage_and_reduced_form(workers):
    result = gj.models.iv(WAGE, workers, first=True)
    for name, stage in [
        ("educ", result.model.first_stage["educ"]),
        ("lwage", result.model.reduced_form),
    ]:
        expected = gj.models.iv(f"{name} ~ exper + I(exper**2) + age + kidslt6 + kidsge6", workers)
        for term in expected.names:
            assert_allclose(stage.params[term], expected.params[term])
            assert_allclose(stage.std_errors[term], expected.std_errors[term])
    with pytest.raises(gj.InputError, match="first=True"):
        _ = gj.models.iv(WAGE, workers).model.reduced_form


def test_endog_and_orthog_of_ivreg2(workers):
    options = {"cov": gj.Homoskedastic()}
    exogenous = "lwage ~ exper + I(exper**2) + educ + [0 ~ age + kidslt6 + kidsge6]"
    assert_allclose(
        gj.c_test(gj.models.iv(exogenous, workers, **options), "educ").stat, 0.019, atol=5e-4
    )


@pytest.mark.long
def test_controls_are_partialled_out_where_their_cue_runs_off():
    card = cases.data("card")
    cell = card["region"] * 100 + card["educ"] + card["exper"] + 6
    formula = "lwage ~ exper + I(exper**2) + black + south + C(region) + [educ ~ nearc2 + nearc4]"
    result = gj.models.iv(formula, card, cov=gj.Cluster(cell))
    controls = np.column_stack(
        [card[["exper", "black", "south"]], card["exper"] ** 2, pd.get_dummies(card["region"])]
    ).astype(float)
    z, u = (
        residual(card[["nearc2", "nearc4"]].to_numpy(float), controls),
        residual(card["lwage"], controls),
    )
    sums = pd.DataFrame(z * u[:, None]).groupby(cell.to_numpy()).sum().to_numpy()
    expected = sums.sum(axis=0) @ np.linalg.solve(sums.T @ sums, sums.sum(axis=0))
    assert_allclose(gj.weak_id_test(result, {"educ": 0.0}, statistic="s").stat, expected)
    assert gj.weak_id_test(result, {"educ": 0.0}, statistic="clr").pvalue < 0.05


def test_marginal_effects_from_predict():
    mroz = cases.data("mroz")
    result = gj.models.probit("inlf ~ educ + age", mroz)
    more = mroz.assign(educ=mroz["educ"] + 1)

    def effect(params):
        return jnp.mean(
            result.model.predict(more, params=params) - result.model.predict(params=params)
        )

    x = np.column_stack([np.ones(len(mroz)), mroz[["educ", "age"]]])
    shifted, b, normal = x + np.array([0, 1, 0]), np.asarray(result.estimates), scipy.stats.norm
    gradient = (normal.pdf(shifted @ b) @ shifted - normal.pdf(x @ b) @ x) / len(x)
    found = gj.delta_method(result, effect)
    assert_allclose(found.estimates, np.mean(normal.cdf(shifted @ b) - normal.cdf(x @ b)))
    assert_allclose(found.std_errors, np.sqrt(gradient @ result.vcov @ gradient))


@pytest.mark.parametrize(
    ("formula", "options", "remedy"),
    [
        ("lwage ~ educ", {"cluster": "age"}, r"gj\.Cluster"),
        ("lwage ~ i.age", {}, r"C\(age\)"),
        ("ln(wage) ~ educ", {}, r"log\("),
        ("lwage ~ l.educ", {}, r"L\.educ"),
    ],
)
def test_statas_habits_are_answered_with_our_spelling(workers, formula, options, remedy):
    with pytest.raises(gj.InputError, match=remedy):
        gj.models.iv(formula, workers, **options)
