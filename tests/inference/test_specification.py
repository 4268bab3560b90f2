"""Tests of the moments, against reference values and NumPy."""

import numpy as np
import pytest
from scipy import stats

import cases
import gmmjax as gj


def mroz_with(instruments, **options):
    moments, table, start = cases.mroz()
    columns = ["const", "exper", "expersq", *instruments]
    return gj.fit(gj.Instrumented(moments.residual, columns), table, start, **options)


def test_c_test_matches_the_reference(mroz):
    case = cases.load("mroz_c_test")
    cases.assert_test(gj.c_test(mroz, "huseduc"), case["huseduc_valid"], "C")
    larger = mroz_with(["motheduc", "fatheduc", "huseduc", "educ"])
    cases.assert_test(gj.c_test(larger, [-1]), case["educ_exogenous"], "C")


def test_c_is_j_when_the_trusted_moments_just_identify(mroz):
    outcome = gj.c_test(mroz, ["motheduc", "huseduc"])
    assert outcome.df == 2
    np.testing.assert_allclose(outcome.stat, mroz.j_test.stat, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cue", "el", "etel"])
def test_c_is_a_difference_of_own_criteria(method):
    full = mroz_with(["motheduc", "fatheduc", "huseduc"], method=method)
    trusted = mroz_with(["motheduc", "fatheduc"], method=method)
    expected = full.j_test.stat - trusted.j_test.stat
    np.testing.assert_allclose(gj.c_test(full, "huseduc").stat, expected, rtol=1e-7)


def test_c_test_refuses_what_cannot_be_tested(mroz):
    with pytest.raises(gj.InputError, match="3 remain for 4"):
        gj.c_test(mroz, [3, 4, 5])
    with pytest.raises(gj.InputError, match="Did you mean 'huseduc'"):
        gj.c_test(mroz, "husedu")
    moments, table, start = cases.mroz()
    with pytest.warns(gj.GMMWarning):
        repeated = gj.fit(moments, table.assign(huseduc=2 * table["motheduc"]), start)
    for suspect in ("motheduc", "huseduc"):
        with pytest.raises(gj.InputError, match="repeat trusted ones"):
            gj.c_test(repeated, suspect)
    np.testing.assert_allclose(gj.c_test(repeated, "fatheduc").stat, repeated.j_test.stat)


@pytest.mark.parametrize(
    "name", ["el", *(pytest.param(x, marks=pytest.mark.slow) for x in ("et", "etel", "hd"))]
)
def test_the_el_family_s_three_tests_match_the_reference(name):
    result = gj.fit(*cases.mroz(), method={"hd": "hellinger"}.get(name, name))
    for form in ("LR", "LM", "J"):
        cases.assert_test(gj.overid_test(result, statistic=form), cases.load(f"mroz_{name}"), form)


def test_gmm_has_only_the_j_form(mroz):
    assert gj.overid_test(mroz) is mroz.j_test
    with pytest.raises(gj.InputError, match="EL family"):
        gj.overid_test(mroz, statistic="lm")


def test_j_and_t_ratios_after_an_inefficient_weight(arrays):
    result = gj.fit(*cases.mroz(), method="onestep")
    y, x, z, n = arrays.y, arrays.x, arrays.z, arrays.n
    fitted = z @ np.linalg.lstsq(z, x)[0]
    error = y - x @ np.linalg.solve(fitted.T @ x, fitted.T @ y)
    # Each moment's influence, less that of the estimate on it.
    scores = (z - fitted @ np.linalg.solve(x.T @ fitted, x.T @ z)) * error[:, None]
    mean, cov = z.T @ error / n, scores.T @ scores / n**2
    ratios = gj.moment_tests(result)
    assert ratios.names[3:] == ("motheduc", "fatheduc", "huseduc")
    assert np.isnan(ratios.stat[:3]).all()
    np.testing.assert_allclose(ratios.stat[3:], (mean / np.sqrt(np.diag(cov)))[3:], rtol=1e-7)
    expected = mean[3:5] @ np.linalg.solve(cov[3:5, 3:5], mean[3:5])
    np.testing.assert_allclose(result.j_test.stat, expected, rtol=1e-7)


def test_selection_criteria(mroz):
    j = cases.load("mroz_twostep")["J"]["stat"]
    criteria = gj.selection_criteria(mroz)
    expected = [j - 2 * np.log(428), j - 4, j - 4.2 * np.log(np.log(428))]
    np.testing.assert_allclose([criteria[name] for name in ("bic", "aic", "hqic")], expected)


def test_hausman_is_the_textbook_contrast_under_homoskedasticity():
    iv, ols = (mroz_with([z], cov=gj.Homoskedastic()) for z in ("fatheduc", "educ"))
    expected = (iv.estimates[3] - ols.estimates[3]) ** 2 / (iv.vcov[3, 3] - ols.vcov[3, 3])
    np.testing.assert_allclose(gj.hausman_test(iv, ols, "theta[3]").stat, expected, rtol=1e-8)
    whole = gj.hausman_test(iv, ols)
    assert whole.df == 1
    np.testing.assert_allclose(whole.stat, expected, rtol=1e-2)
    with pytest.raises(gj.InputError, match="same influence"):
        gj.hausman_test(iv, iv)
    with pytest.raises(gj.InputError, match="differ in `cov`"):
        gj.hausman_test(iv, gj.fit(*cases.mroz()))


def test_hausman_for_two_means_is_the_paired_test(fit_mean):
    a, b = np.random.default_rng(0).normal(size=(2, 100))
    outcome = gj.hausman_test(fit_mean(a), fit_mean(a + b))
    np.testing.assert_allclose(outcome.stat, 100 * b.mean() ** 2 / b.var())
    np.testing.assert_allclose(outcome.pvalue, stats.chi2.sf(outcome.stat, 1))
