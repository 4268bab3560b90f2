"""Each figure shows the numbers that it is given."""

import dataclasses
import io
from xml.etree import ElementTree

import jax
import matplotlib
import numpy as np
import pandas
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import cases
import gmmjax as gj
from gmmjax.studies import panel

pytestmark = pytest.mark.long


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.savefig(io.BytesIO(), format="png")


@pytest.fixture(scope="module")
def result():
    return gj.with_se(gj.fit(*cases.mroz()), "weight")


@pytest.fixture(scope="module")
def study():
    return gj.monte_carlo(
        lambda key: 1 + jax.random.normal(key, (100,)),
        {"mean": lambda x: gj.fit(lambda mu, x: x - mu, x, 0)},
        key=0,
        reps=1000,
        truth=1.0,
    )


def labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_linear_profile_is_the_squared_z_ratio(result, ax):
    gj.plots.criterion(result, 3, ax=ax)
    x, y = ax.lines[0].get_data()
    np.testing.assert_allclose(y, ((x - result.params[3]) / result.std_errors[3]) ** 2, atol=1e-8)
    (span,) = ax.patches
    ends = [span.get_x(), span.get_x() + span.get_width()]
    np.testing.assert_allclose(ends, result.conf_int()[3], rtol=1e-7)


def test_the_outline_of_a_joint_set_is_its_ellipse(result, ax):
    gj.plots.criterion(result, [0, 3], points=21, ax=ax)
    gaps = ax.collections[-1].get_paths()[0].vertices - np.asarray(result.estimates)[None, ::3]
    distances = np.sum(gaps @ np.linalg.inv(result.vcov[::3, ::3]) * gaps, axis=1)
    np.testing.assert_allclose(distances, 5.991, rtol=0.1)


def test_p_value_curves_say_when_a_set_is_unbounded(ax):
    result = gj.fit(lambda mean, x: x - mean, [1.0, 2.0, 6.0], 0)
    region = gj.confidence_set(result, "theta", statistic="s")
    gj.plots.pvalues(region, ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), region.pvalues)
    assert "95% set, unbounded" in labels(ax)


def test_moments_show_their_ratios_by_name(result, ax):
    gj.plots.moments(result, ax=ax)
    assert tuple(label.get_text() for label in ax.get_yticklabels()) == result.moment_names
    ratios = np.asarray(gj.moment_tests(result).stat)
    np.testing.assert_allclose(ax.lines[1].get_xdata(), ratios[~np.isnan(ratios)])


def test_probabilities_are_relative_to_uniform_on_a_new_figure():
    pyplot.switch_backend("agg")
    ax = gj.plots.probabilities(gj.fit(*cases.mroz(), method="el"))
    pyplot.close(ax.figure)
    expected = 428 * np.array(cases.load("mroz_el")["prob_first5"])
    np.testing.assert_allclose(ax.lines[0].get_ydata()[:5], expected, rtol=1e-6)


def test_the_histogram_holds_all_but_the_tails(study, ax):
    density, edges, _ = gj.plots.sampling_distribution(study, ax=ax).patches[0].get_data()
    np.testing.assert_allclose(density @ np.diff(edges), 0.99)
    assert labels(ax) == ["mean", "Truth"]


def test_coverage_agrees_with_the_summary(study, ax):
    levels, shares = gj.plots.coverage(study, ax=ax).lines[1].get_data()
    expected = study.summary()[["coverage90", "coverage95"]].iloc[0]
    np.testing.assert_allclose(np.interp([0.9, 0.95], levels, shares), expected)


NAMES = ["a_$_b_$", "$x$", "_hidden", r"c\$d", "one\r\ntwo\rthree\tfour"]
SHOWN = ["a_$_b_$", "$x$", "_hidden", r"c\$d", "one", "two", "three four"]


def drawn(figure):
    """Each line of plain text in the figure, as an SVG file has it."""
    out = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(out, format="svg")
    texts = ElementTree.fromstring(out.getvalue()).iter("{http://www.w3.org/2000/svg}text")
    return {(element.text or "").strip() for element in texts}


@pytest.mark.parametrize("parse_math", [True, False])
@pytest.mark.parametrize("plot", [gj.plots.sampling_distribution, gj.plots.coverage])
def test_estimators_names_stay_text(study, plot, parse_math):
    renamed = dataclasses.replace(
        study,
        draws=dict.fromkeys(NAMES, study.draws["mean"]),
        names=dict.fromkeys(NAMES, ("theta",)),
        truth=dict.fromkeys(NAMES, study.truth["mean"]),
    )
    with matplotlib.rc_context({"text.parse_math": parse_math}):
        ax = plot(renamed, ax=Figure().subplots())
        assert set(SHOWN) <= drawn(ax.figure)
        ax.legend(loc="upper left")
        assert set(SHOWN) <= drawn(ax.figure)


def test_parameters_and_moments_names_stay_text(study):
    def moments(p, x):
        return {name: x[i] - p[NAMES[i % 2]] for i, name in enumerate(NAMES)}

    def shown(plot, *args, **options):
        return drawn(plot(*args, **options, ax=Figure().subplots()).figure)

    first, second = NAMES[:2]
    data = np.random.default_rng(0).normal(size=(50, len(NAMES)))
    result = gj.fit(moments, data, {first: 0.0, second: 0.0})
    assert set(SHOWN) <= shown(gj.plots.moments, result)
    assert first in shown(gj.plots.criterion, result, first, points=5)
    assert {first, second} <= shown(gj.plots.criterion, result, [first, second], points=5)
    renamed = dataclasses.replace(study, names={"mean": (first,)})
    assert first in shown(gj.plots.sampling_distribution, renamed)


def test_names_in_the_panel_figure_stay_text(study):
    row = study.summary().reset_index(drop=True)
    rows = pandas.concat({(3, name): row for name in NAMES}, names=["T", "estimator"])
    assert set(SHOWN) <= drawn(panel.figure(rows))


def test_wrong_inputs_are_refused(result, study):
    with pytest.raises(gj.InputError, match='method="el"'):
        gj.plots.probabilities(result)
    with pytest.raises(gj.InputError, match=r"gj\.confidence_set"):
        gj.plots.pvalues(result)
    with pytest.raises(gj.InputError, match=r"Unknown parameter 'mu'.*'theta'"):
        gj.plots.coverage(study, "mu")
