"""The method of moments for distributions."""

import numpy as np
import pytest
import scipy.stats

import cases
import gmmjax as gj

SAMPLE = np.random.default_rng(0).gamma(3.0, 2.0, 200)


def test_the_default_moments_give_maximum_likelihood():
    shape, _, scale = scipy.stats.gamma.fit(SAMPLE, floc=0)
    np.testing.assert_allclose(
        gj.models.distribution("gamma", SAMPLE).estimates, [shape, 1 / scale]
    )
    normal = gj.models.distribution("normal", {"wage": SAMPLE}, column="wage")
    np.testing.assert_allclose(normal.estimates, [SAMPLE.mean(), SAMPLE.var()])


@pytest.mark.slow
def test_inverse_gaussian_with_an_overidentifying_restriction():
    x = np.random.default_rng(0).wald(2.0, 5.0, 20_000)
    result = gj.models.distribution("inverse_gaussian", x, moments=["x", "x^2", "1/x"])
    assert np.all(np.abs(result.estimates - np.array([2, 5])) < 4 * cases.errors(result))
    assert result.j_test.df == 1 and result.j_test.pvalue > 0.001


@pytest.mark.slow
@pytest.mark.parametrize("pair", cases.load("greene_gamma")["pairs"])
def test_greenes_pairs_of_gamma_moments(pair):
    names = {"y": "x", "y2": "x^2", "logy": "log(x)", "invy": "1/x"}
    moments = [names[name] for name in pair.split("+")]
    result = gj.models.distribution("gamma", cases.data("greene_income")["income"], moments=moments)
    cases.assert_matches(result, cases.load("greene_gamma")["pairs"][pair])


def test_a_normal_mixture_is_recovered_in_any_units():
    rng = np.random.default_rng(0)
    for share, mean, sd in [(0.3, 4.0, 2.0), (0.7, 3.0, 0.5), (0.5, 2.5, 1.0)]:
        x = np.where(rng.random(4000) < share, rng.normal(0, 1, 4000), rng.normal(mean, sd, 4000))
        result = gj.models.distribution("normal_mixture", 1000 + 50 * x)
        truth = np.array([share, 1000, 50, 1000 + 50 * mean, 50 * sd])
        assert np.all(np.abs(result.estimates - truth) < 4 * cases.errors(result))
        assert result.j_test.pvalue > 0.001


@pytest.mark.parametrize(
    ("family", "data", "options", "message"),
    [
        ("gama", SAMPLE, {}, "Did you mean 'gamma'"),
        ("gamma", [1.0, 0.0, 2.0], {}, "positive values.*rows 1"),
        ("normal", [1, 1, 1], {}, "single value"),
        ("normal", {"a": SAMPLE}, {}, "`column`"),
        ("normal", SAMPLE, {"moments": ["x", "1/x"]}, "Unknown moment '1/x'"),
        ("gamma", SAMPLE, {"start": {"scale": 1}}, "Unknown parameter"),
    ],
)
def test_refusals(family, data, options, message):
    with pytest.raises(gj.InputError, match=message):
        gj.models.distribution(family, data, **options)
