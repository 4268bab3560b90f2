"""The figures of a study over a grid."""

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import gmmjax as gj

pytestmark = pytest.mark.long


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def study():
    def tests(x):
        return {"_z": gj.TestResult(len(x) * (x.mean() - np.array([0, 1])) ** 2, 1, "")}

    return gj.monte_carlo(
        lambda key, mu, n: mu + jax.random.normal(key, (n,)),
        tests,
        key=0,
        reps=100,
        grid={"n": {"few": 4, "many": 16}, "mu": [0.5, 0, 1]},
    )


def test_a_power_curve_shows_the_rejection_rates(study, ax):
    gj.plots.power(study, size=0.1, ax=ax)
    curves = {line.get_label().strip(): line.get_data() for line in ax.lines[:-1]}
    assert list(curves) == [f"_z[{i}], n = {n}" for i in (0, 1) for n in ("few", "many")]
    x, y = curves["_z[1], n = many"]
    rates = [np.mean(study.draws["many", mu]["_z"]["pvalue"][:, 1] < 0.1) for mu in (0, 0.5, 1)]
    np.testing.assert_allclose([x, y], [[0, 0.5, 1], rates])
    assert ax.get_xlabel() == "mu" and ax.lines[-1].get_ydata()[0] == 0.1


def test_labels_that_are_not_numbers_become_ticks(study, ax):
    gj.plots.power(study.at(mu=0.5), ax=ax)
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["few", "many"]


def test_coverage_has_a_curve_for_each_element_of_a_test(study, ax):
    gj.plots.coverage(study.at(n="many", mu=0), ax=ax)
    true_null, false_null = (line.get_ydata()[-1] for line in ax.lines[1:])
    assert true_null > 0.95 and false_null < 0.2


def test_a_plot_says_which_part_of_a_grid_it_needs(study):
    for plot in (gj.plots.coverage, gj.plots.sampling_distribution):
        with pytest.raises(gj.InputError, match=r"study\.at\(n='few', mu=0\.5\)"):
            plot(study)
    with pytest.raises(gj.InputError, match="needs a study over a grid"):
        gj.plots.power(study.at(n="few", mu=0))
    with pytest.raises(gj.InputError, match="Did you mean 'mu'"):
        gj.plots.power(study, "muu")
